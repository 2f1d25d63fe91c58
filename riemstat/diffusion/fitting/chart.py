"""Normal coordinates at the middle of the observations, in which the mean is sampled."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.cache import compiled
from riemstat._validation import finite_rows
from riemstat.diffusion.frames.normal_coordinates import logs
from riemstat.diffusion.schemes.integrator import Integrator
from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.moving_frame import moving_frame_of

_MOST_MOVES = 12


class ChartPoint(NamedTuple):
    """A point, its form as a target, and log J there: NaN if the chart does not reach it."""

    point: np.ndarray
    target: np.ndarray
    log_jacobian: float


class Chart(NamedTuple):
    """The centre, and the observations' coordinates, of shape (N, dim)."""

    centre: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def around(cls, integrator: Integrator, points: np.ndarray) -> "Chart":
        """Centre a chart near the Fréchet mean. Only the sampler's speed depends on how near."""
        if np.all(points == points[0]):
            raise InputError(
                "All of `observations` are the same point, so there is nothing to fit."
            )
        geometry, centre = integrator.geometry, points[len(points) // 2]
        coordinates = logs(geometry, points, centre)
        if not (is_reached := finite_rows(coordinates)).all():
            row = np.argmin(is_reached)
            raise ConvergenceError(
                f"No geodesic was found from row {len(points) // 2} of `observations` to row "
                f"{row}. They may lie in separate pieces of the manifold."
            )

        def moved(centre: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
            point, _, log_jacobian = _point_at(integrator.framed, centre, step)
            return (point, logs(geometry, points, point)) if np.isfinite(log_jacobian) else None

        return cls(*towards_frechet_mean(centre, coordinates, moved))

    @property
    def spread(self) -> float:
        """The root mean square distance of the observations from the centre."""
        return float(np.sqrt(np.mean(np.sum(self.coordinates**2, axis=1))))

    def point_at(self, integrator: Integrator, coordinates: np.ndarray) -> ChartPoint:
        """Return the point with these coordinates. Past the cut locus it would count twice."""
        point, target, log_jacobian = _point_at(integrator.framed, self.centre, coordinates)
        is_near = integrator.choice.is_shortest(np.asarray(np.linalg.norm(coordinates)))
        if integrator.scheme.has_cut_locus and np.isfinite(log_jacobian) and not is_near:
            shortest = np.linalg.norm(logs(integrator.geometry, point[None], self.centre))
            if not shortest >= 0.9999 * np.linalg.norm(coordinates) - 1e-6 * self.spread:
                log_jacobian = np.nan
        return ChartPoint(point, target, float(log_jacobian))


def towards_frechet_mean(
    centre: np.ndarray,
    coordinates: np.ndarray,
    moved: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray] | None],
) -> tuple[np.ndarray, np.ndarray]:
    """Take a few of Karcher's steps, from a centre and the points' normal coordinates there.

    `moved(centre, step)` returns those two after a step, or None if it reaches no point.
    """
    step_size = 1.0
    for _ in range(_MOST_MOVES):
        step = coordinates.mean(axis=0)
        if np.mean(step**2) < 1e-6 * np.mean(coordinates**2):
            break
        found = moved(centre, step_size * step)
        if found is not None and np.sum(found[1] ** 2) < np.sum(coordinates**2):
            centre, coordinates = found
        else:
            step_size /= 2
    return centre, coordinates


@compiled
def _point_at(
    geometry: CompiledGeometry, centre: Array, coordinates: Array
) -> tuple[Array, Array, Array]:
    velocity = frames.combine(coordinates, geometry.frame(centre))
    point = geometry.quick_projection(geometry.exp(velocity, centre))
    log_jacobian = jnp.log(geometry.exp_jacobian(velocity, centre))
    target = moving_frame_of(geometry).lift(point)[1]
    return point, target, jnp.where(geometry.contains(point), log_jacobian, jnp.nan)
