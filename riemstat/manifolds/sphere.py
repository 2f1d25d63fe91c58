"""`Sphere`: the unit sphere, in closed form."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense, series
from riemstat._validation import as_count
from riemstat.geometry._compile.build import Recording
from riemstat.geometry.derived.curvature import root
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Array

_ANTIPODAL = 1e-28  # |a + b|² below this is rounding, and gives no direction


def _squared_angle(a: Any, b: Any) -> Any:
    """Work from the chord to the nearer of b and -b: the arccosine loses half the digits."""
    apart, together = jnp.sum((a - b) ** 2), jnp.sum((a + b) ** 2)
    is_near = apart <= together
    chord_squared = jnp.where(is_near, apart, together)
    squared = chord_squared * series.arcsine_ratio(chord_squared / 4, 1) ** 2
    return jnp.where(is_near, squared, (jnp.pi - root(jnp.where(is_near, 1.0, squared))) ** 2)


def _across(vector: Any, unit: Any) -> Any:
    return vector - jnp.sum(vector * unit) * unit


class Sphere(LevelSet):
    """The unit sphere of dimension `dim`, with points of shape (dim + 1,).

    Parameters
    ----------
    dim : int

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.Sphere(2).log([0, 1, 0], [1, 0, 0]).round(4)
    array([0.    , 1.5708, 0.    ])
    """

    def __init__(self, dim: int) -> None:
        super().__init__(shape=as_count(dim, "dim") + 1, dim=dim)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"

    def constraint(self, x: Array) -> Array:
        return jnp.sum(x**2) - 1

    def projection(self, point: Array) -> Array:
        scaled = point / jnp.abs(point).max()
        unit = scaled / dense.length(scaled)
        return jnp.where(self._contains(unit), unit, jnp.nan)

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        return _across(vector, base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        squared = jnp.sum(tangent_vec**2)
        along = series.sine_ratio(squared, 1) * tangent_vec
        return series.cosine(squared, 1) * base_point + along

    def log(self, point: Array, base_point: Array) -> Array:
        is_near = jnp.sum(point * base_point) >= 0
        together = point + base_point
        sine_vector = _across(jnp.where(is_near, point - base_point, together), base_point)
        squared = _squared_angle(point, base_point)
        far_ratio = jnp.where(is_near, 1.0, squared) / jnp.where(
            is_near, 1.0, jnp.sum(sine_vector**2)
        )
        ratio = jnp.where(is_near, 1 / series.sine_ratio(squared, 1), jnp.sqrt(far_ratio))
        return jnp.where(jnp.sum(together**2) < _ANTIPODAL, jnp.nan, ratio * sine_vector)

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        return _squared_angle(point_a, point_b)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        middle = base_point + end_point
        squared = jnp.sum(middle**2)
        reflected = tangent_vec - 2 * jnp.sum(tangent_vec * middle) / squared * middle
        return jnp.where(squared < _ANTIPODAL, jnp.nan, _across(reflected, end_point))

    def frame(self, base_point: Array) -> Array:
        # The reflection that swaps the point with the farther of e0 and -e0.
        axes = jnp.eye(self._size)
        mirror = base_point + jnp.where(base_point[0] >= 0, 1.0, -1.0) * axes[0]
        return axes[1:] - jnp.outer(mirror[1:], mirror) * 2 / jnp.sum(mirror**2)

    def to_coords(self, point: Array) -> Array:
        return point[1:]

    def area_density(self, point: Array) -> Array:
        return 1 / jnp.abs(point[0])

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        return jnp.abs(series.sine_ratio(jnp.sum(tangent_vec**2), 1)) ** (self.dim - 1)

    def scalar_curvature(self, point: Array) -> Array:
        return jnp.asarray(self.dim * (self.dim - 1.0))

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        coordinates = dense.matmul(self.frame(base_point), self.log(point, base_point))
        return series.dist_hessian(coordinates, 1)

    def _shortest(self, point: Any, base_point: Any) -> tuple[Any, Any]:
        is_cut = jnp.sum((point + base_point) ** 2) < _ANTIPODAL
        axis = jnp.arange(self._size) == jnp.argmin(jnp.abs(base_point))
        any_way = _across(axis * 1.0, base_point)
        any_way *= jnp.pi / dense.length(any_way)
        velocity = self.log(jnp.where(is_cut, base_point, point), base_point)
        return jnp.where(is_cut, any_way, velocity), is_cut

    def _is_near(self, point: Any) -> Any:
        return jnp.abs(jnp.sum(point**2) - 1) < 2 * NEARNESS

    def _settle(self, point: Any) -> Any:
        return point / dense.length(point)

    def _survey(self, recording: Recording) -> RegularPoint:
        if self._is_restricted():
            return super()._survey(recording)
        return RegularPoint(Sphere._draw(self, np.random.default_rng(0), 1)[0], 1, np.array([2.0]))

    def _candidates(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for count in (16, 256, 4096):
            points = Sphere._draw(self, rng, count)
            yield points[self.belongs(points)] if self._is_restricted() else points

    def _arguments(self) -> dict[str, Any] | None:
        return {"dim": self.dim}

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        points = rng.standard_normal((count, self._size))
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    def _why_not_on(self, point: np.ndarray) -> str:
        length = np.linalg.norm(point)
        if abs(length - 1) < NEARNESS or self._is_users("constraint"):
            return super()._why_not_on(point)
        return f"its length is {length:.7g}, not 1. Normalize it, or use `projection`."
