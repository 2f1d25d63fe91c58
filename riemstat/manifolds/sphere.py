"""`Sphere`: the unit sphere, in closed form.

`jnp` is JAX's copy of NumPy. It cannot branch on a value, so `jnp.where` stands for `if`.
"""

import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense, series
from riemstat._validation import as_count
from riemstat.geometry.compiler import nan_outside
from riemstat.geometry.derived.curvature import root
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.expansion import ParameterExpansion
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import describe
from riemstat.geometry.markers import follows
from riemstat.geometry.signatures import Array
from riemstat.manifolds._orthogonal import MOST_CONSTRAINED

_ANTIPODAL = 1e-28  # |x + y|² below this is rounding, and gives no direction


class Sphere(LevelSet, jax=True):
    """The unit sphere of dimension `dim`, with points of shape (dim + 1,).

    Below, x is the base point, y another point, θ the angle between them and v a tangent vector.
    The formulas are in Boumal, "An Introduction to Optimization on Smooth Manifolds".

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
        return describe(self, self.dim)

    def constraint(self, x: Array) -> Array:
        """Return |x|² − 1."""
        return jnp.sum(x**2) - 1

    def projection(self, point: Array) -> Array:
        """Return y / |y|."""
        y = point / jnp.abs(point).max()  # so that no square overflows
        return nan_outside(self, y / dense.length(y))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return v − ⟨x, v⟩ x."""
        return _tangent_part(vector, base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return Exp_x(v) = cos|v| x + (sin|v| / |v|) v."""
        cosine, sine_ratio = _cosine_and_sine_ratio(tangent_vec)
        return cosine * base_point + sine_ratio * tangent_vec

    def log(self, point: Array, base_point: Array) -> Array:
        """Return Log_x(y) = θ u / |u|, where u = y − ⟨x, y⟩ x, so that |u| = sin θ."""
        u = _tangent_part(_shorter_chord(point, base_point), base_point)
        log = _angle_over_sine(point, base_point, u) * u
        return jnp.where(_are_antipodal(point, base_point), jnp.nan, log)

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return θ², where θ = 2 arcsin(|x − y| / 2)."""
        return _squared_angle(point_a, point_b)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return v − 2 ⟨v, m⟩ m / |m|², where m = x + y: the reflection that takes x to −y."""
        m = base_point + end_point
        reflected = tangent_vec - 2 * jnp.sum(tangent_vec * m) / jnp.sum(m**2) * m
        carried = _tangent_part(reflected, end_point)  # which removes only rounding
        return jnp.where(_are_antipodal(end_point, base_point), jnp.nan, carried)

    def frame(self, base_point: Array) -> Array:
        """Return the axes e₁, e₂, ... reflected along m = x ± e₀, with the sign of x₀."""
        axes = jnp.eye(len(base_point))
        m = base_point + jnp.where(base_point[0] >= 0, 1.0, -1.0) * axes[0]
        return axes[1:] - jnp.outer(m[1:], m) * 2 / jnp.sum(m**2)

    def to_coords(self, point: Array) -> Array:
        """Return all entries but the first, which are a chart of each hemisphere."""
        return point[1:]

    def area_density(self, point: Array) -> Array:
        """Return 1 / |x₀|."""
        return 1 / jnp.abs(point[0])

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return |sin|v| / |v||^(dim − 1)."""
        _, sine_ratio = _cosine_and_sine_ratio(tangent_vec)
        return jnp.abs(sine_ratio) ** (self.dim - 1)

    def scalar_curvature(self, point: Array) -> Array:
        """Return dim (dim − 1)."""
        return jnp.asarray(self.dim * (self.dim - 1.0))

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return the matrix that is 1 along Log_x(y), and θ cot θ across it."""
        log = dense.matmul(self.frame(base_point), self.log(point, base_point))
        return series.dist_hessian(log, curvature=1)

    # The rest are hooks: each only does faster what `LevelSet` would do by a solver.

    @follows("log")
    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        """Return Log_x(y), or at the antipode some tangent vector of length π."""
        is_cut = _are_antipodal(point, base_point)
        axis = jnp.arange(len(point)) == jnp.argmin(jnp.abs(base_point))
        any_way = _tangent_part(axis * 1.0, base_point)
        any_way *= jnp.pi / dense.length(any_way)
        log = self.log(jnp.where(is_cut, base_point, point), base_point)
        return jnp.where(is_cut, any_way, log), is_cut

    def meets_equations(self, point: Array) -> Array:
        return jnp.abs(jnp.sum(point**2) - 1) < 2 * NEARNESS

    def quick_projection(self, point: Array) -> Array:
        return point / dense.length(point)

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return uniform points: normal vectors, divided by their lengths."""
        points = rng.standard_normal((count, *self.shape))
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    def parameter_expansion(self) -> ParameterExpansion | None:
        return _Directions() if self.shape[0] > MOST_CONSTRAINED else None

    def regular_point(self) -> RegularPoint:
        point = Sphere.draw_points(self, np.random.default_rng(0), 1)[0]
        return RegularPoint(point, rank=1, gradient_norms=np.array([2.0]))

    def why_not_on(self, point: np.ndarray) -> str:
        length = np.linalg.norm(point)
        if abs(length - 1) < NEARNESS:
            return super().why_not_on(point)
        return f"its length is {length:.7g}, not 1. Normalize it, or use `projection`."


class _Directions(ParameterExpansion, jax=True):
    """x = z / |z|, which is uniform if z is standard normal."""

    def from_point(self, point: Array) -> Array:
        return point * np.sqrt(len(point))

    def to_point(self, position: Array) -> Array:
        return position / dense.length(position)

    def log_volume(self, position: Array) -> Array:
        return -jnp.sum(position**2) / 2


def _tangent_part(v: Array, x: Array) -> Array:
    return v - jnp.sum(v * x) * x


def _are_antipodal(y: Array, x: Array) -> Array:
    return jnp.sum((y + x) ** 2) < _ANTIPODAL


def _cosine_and_sine_ratio(v: Array) -> tuple[Array, Array]:
    """Return cos|v| and sin|v| / |v|, as functions of |v|², and so smooth at v = 0."""
    squared = jnp.sum(v**2)
    return series.cosine(squared, curvature=1), series.sine_ratio(squared, curvature=1)


def _shorter_chord(y: Array, x: Array) -> Array:
    """Return y − x or y + x. It has the tangent part of y, with less to cancel."""
    return jnp.where(jnp.sum(y * x) >= 0, y - x, y + x)


def _squared_angle(y: Array, x: Array) -> Array:
    """Work from the shorter chord, since arccos⟨x, y⟩ loses half the digits near 0 and π."""
    apart, together = jnp.sum((y - x) ** 2), jnp.sum((y + x) ** 2)
    is_acute = apart <= together
    chord_squared = jnp.where(is_acute, apart, together)
    squared = chord_squared * series.arcsine_ratio(chord_squared / 4, curvature=1) ** 2
    return jnp.where(is_acute, squared, (jnp.pi - root(jnp.where(is_acute, 1.0, squared))) ** 2)


def _angle_over_sine(y: Array, x: Array, u: Array) -> Array:
    """Return θ / sin θ: by a series that holds at θ = 0, or past a right angle as θ / |u|."""
    is_acute, squared = jnp.sum(y * x) >= 0, _squared_angle(y, x)
    obtuse = jnp.where(is_acute, 1.0, squared) / jnp.where(is_acute, 1.0, jnp.sum(u**2))
    return jnp.where(is_acute, 1 / series.sine_ratio(squared, curvature=1), jnp.sqrt(obtuse))
