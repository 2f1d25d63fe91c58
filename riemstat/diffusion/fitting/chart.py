"""Normal coordinates at the middle of the observations, in which the mean is sampled."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled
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
    def around(cls, geometry: CompiledGeometry, points: np.ndarray) -> "Chart":
        """Centre a chart near the Fréchet mean. Only the sampler's speed depends on how near."""
        if np.all(points == points[0]):
            raise InputError(
                "All of `observations` are the same point, so there is nothing to fit."
            )
        centre = points[len(points) // 2]
        chart, step_size = cls(centre, normal_coordinates(geometry, centre, points)), 1.0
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
            centre, _, log_jacobian = _point_at(geometry, chart.centre, step_size * move)
            moved = cls(centre, normal_coordinates(geometry, centre, points))
            if np.isfinite(log_jacobian) and moved.spread < chart.spread:
                chart = moved
            else:
                step_size /= 2
        return chart

    @property
    def spread(self) -> float:
        """The root mean square distance of the observations from the centre."""
        return float(np.sqrt(np.mean(np.sum(self.coordinates**2, axis=1))))

    def point_at(
        self, geometry: CompiledGeometry, coordinates: np.ndarray, has_cut_locus: bool
    ) -> ChartPoint:
        """Return the point with these coordinates. Past the cut locus it would count twice."""
        point, target, log_jacobian = _point_at(geometry, self.centre, coordinates)
        if has_cut_locus and np.isfinite(log_jacobian):
            shortest = np.linalg.norm(normal_coordinates(geometry, self.centre, point[None]))
            if not shortest >= 0.9999 * np.linalg.norm(coordinates) - 1e-6 * self.spread:
                log_jacobian = np.nan
        return ChartPoint(point, target, float(log_jacobian))


def normal_coordinates(
    geometry: CompiledGeometry, centre: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the normal coordinates of points."""
    return map_rows(_normal_coordinates, (geometry, centre), [points])


def _normal_coordinates(shared: tuple[CompiledGeometry, Array], point: Array) -> Array:
    geometry, centre = shared
    velocity, _ = geometry.shortest_geodesic(point, centre)
    return frames.coordinates(geometry, velocity, geometry.frame(centre), centre)


@compiled
def _point_at(
    geometry: CompiledGeometry, centre: Array, coordinates: Array
) -> tuple[Array, Array, Array]:
    velocity = frames.combine(coordinates, geometry.frame(centre))
    point = geometry.quick_projection(geometry.exp(velocity, centre))
    log_jacobian = jnp.log(geometry.exp_jacobian(velocity, centre))
    target = moving_frame_of(geometry).lift(point)[1]
    return point, target, jnp.where(geometry.contains(point), log_jacobian, jnp.nan)
