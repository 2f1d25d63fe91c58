"""Normal coordinates at the middle of the observations, in which the mean is sampled."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.cache import compiled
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
        chart, step_size = cls(centre, logs(geometry, points, centre)), 1.0
        if not np.isfinite(chart.spread):
            row = np.argmin(np.isfinite(chart.coordinates).all(axis=1))
            raise ConvergenceError(
                f"No geodesic was found from row {len(points) // 2} of `observations` to row "
                f"{row}. They may lie in separate pieces of the manifold."
            )
        for _ in range(_MOST_MOVES):
            move = chart.coordinates.mean(axis=0)
            if np.linalg.norm(move) < 1e-3 * chart.spread:
                break
            centre, _, log_jacobian = _point_at(integrator.framed, chart.centre, step_size * move)
            moved = cls(centre, logs(geometry, points, centre))
            if np.isfinite(log_jacobian) and moved.spread < chart.spread:
                chart = moved
            else:
                step_size /= 2
        return chart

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


@compiled
def _point_at(
    geometry: CompiledGeometry, centre: Array, coordinates: Array
) -> tuple[Array, Array, Array]:
    velocity = frames.combine(coordinates, geometry.frame(centre))
    point = geometry.quick_projection(geometry.exp(velocity, centre))
    log_jacobian = jnp.log(geometry.exp_jacobian(velocity, centre))
    target = moving_frame_of(geometry).lift(point)[1]
    return point, target, jnp.where(geometry.contains(point), log_jacobian, jnp.nan)
