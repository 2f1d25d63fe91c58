"""`Hyperbolic`: the hyperboloid model, in closed form.

Far from the origin Minkowski's form is a small difference of large numbers. So time components
are never read: they follow from the others, and every sum below has terms of one sign.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._numerics import series
from riemstat._validation import as_count
from riemstat.geometry.compiler import Builder
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.manifold import Manifold, describe
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array


def _time(space: Array) -> Array:
    return jnp.sqrt(1 + jnp.sum(space**2))


def _lift(space: Array) -> Array:
    return jnp.concatenate([_time(space)[None], space])


def _lift_vector(space: Array, point: Array) -> Array:
    return jnp.concatenate([(jnp.sum(space * point[1:]) / _time(point[1:]))[None], space])


def _at_origin(space: Array, point: Array) -> Array:
    """Carry a tangent vector to the origin, where its coordinates are orthonormal."""
    time = _time(point[1:])
    return space - point[1:] * jnp.sum(space * point[1:]) / (time * (1 + time))


def _from_origin(coordinates: Array, point: Array) -> Array:
    stretch = jnp.sum(coordinates * point[1:]) / (1 + _time(point[1:]))
    return _lift_vector(coordinates + stretch * point[1:], point)


def _seen_from(point: Array, base_point: Array) -> Array:
    """Return the space part of `point`, translated so that `base_point` is the origin."""
    base, chord = base_point[1:], point[1:] - base_point[1:]
    time, other_time = _time(base), _time(point[1:])
    rise = jnp.sum(chord * (point[1:] + base)) / (time + other_time)
    seen = chord + base * (jnp.sum(base * chord) / (1 + time) - rise)
    # Far out, on the base point's side, that cancels. There the boost is written as a quotient.
    is_far = (jnp.sum(base**2) > 1) & (jnp.sum(base * point[1:]) > 0)
    radius = jnp.sqrt(jnp.where(is_far, jnp.sum(base**2), 1.0))
    along = jnp.sum(base * chord) / radius
    across = chord - along * base / radius
    ahead = along * (2 * radius + along) - radius**2 * jnp.sum(across**2)
    ahead /= jnp.where(is_far, time * (radius + along) + radius * other_time, 1.0)
    return jnp.where(is_far, across + ahead * base / radius, seen)


def _log_at_origin(point: Array, base_point: Array) -> Array:
    seen = _seen_from(point, base_point)
    return series.arcsine_ratio(jnp.sum(seen**2), -1) * seen


class Hyperbolic(Manifold, jax=True):
    """Hyperbolic space of curvature -1: the sheet t² - |x|² = 1, t > 0, with time first.

    Points have shape (dim + 1,). At a distance r from the origin they carry an error of about
    1e-16 exp(r), so keep data within r = 20 or so.

    Below, ⟨a, b⟩ = −a₀ b₀ + Σ aᵢ bᵢ is Minkowski's form, x is the base point, y another point, r
    their distance and v a tangent vector. The formulas are in Boumal, "An Introduction to
    Optimization on Smooth Manifolds".

    Parameters
    ----------
    dim : int

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> round(float(rs.Hyperbolic(2).dist([1, 0, 0], [np.cosh(2), np.sinh(2), 0])), 9)
    2.0
    """

    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def __init__(self, dim: int) -> None:
        super().__init__(dim, as_count(dim, "dim") + 1)

    def __repr__(self) -> str:
        return describe(self, self.dim)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return ⟨a, b⟩: the dot product, once both are carried to the origin."""
        return jnp.sum(_at_origin(a[1:], base_point) * _at_origin(b[1:], base_point))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        # The Euclidean projection: Minkowski's would magnify rounding by exp(2r).
        normal = jnp.concatenate([-base_point[:1], base_point[1:]])
        return vector - normal * jnp.sum(vector * normal) / jnp.sum(normal**2)

    def projection(self, point: Array) -> Array:
        # The nearest point is (cosh r, sinh r u), with u the direction of the space part, and r
        # the largest root of sinh 2r - t sinh r - |x| cosh r, which Newton nears from above.
        time, radius = point[0], jnp.sqrt(jnp.sum(point[1:] ** 2) + 1e-300)
        sine = radius + jnp.maximum(time, 0.0)

        def newton(sine: Array, _: Array) -> Array:
            cosine = jnp.sqrt(1 + sine**2)
            value, slope = 2 * sine - time * sine / cosine - radius, 2 - time / cosine**3
            return jnp.maximum(sine - value / slope, 0.0), None

        sine, _ = lax.scan(newton, jnp.where(time > 0, sine, 0.0), length=60)
        direction = jnp.where(radius > 1e-149, point[1:] / radius, jnp.eye(self.dim)[0])
        return _lift(sine * direction)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return Exp_x(v) = cosh|v| x + (sinh|v| / |v|) v."""
        squared = jnp.sum(_at_origin(tangent_vec[1:], base_point) ** 2)
        along = series.sine_ratio(squared, -1) * tangent_vec[1:]
        return _lift(series.cosine(squared, -1) * base_point[1:] + along)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return Log_x(y) = (r / sinh r) (y + ⟨x, y⟩ x), worked out with x moved to the origin."""
        return _from_origin(_log_at_origin(point, base_point), base_point)

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return r², where cosh r = −⟨x, y⟩."""
        return jnp.sum(_log_at_origin(point_a, point_b) ** 2)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return v + ⟨y, v⟩ (x + y) / (1 + cosh r)."""
        seen = _seen_from(end_point, base_point)
        share = jnp.sum(seen * _at_origin(tangent_vec[1:], base_point)) / (1 + _time(seen))
        return _lift_vector(tangent_vec[1:] + share * (base_point + end_point)[1:], end_point)

    def frame(self, base_point: Array) -> Array:
        """Return the space axes at the origin, carried to x."""
        return jax.vmap(_from_origin, (0, None))(jnp.eye(self.dim), base_point)

    def to_coords(self, point: Array) -> Array:
        """Return the space part."""
        return point[1:]

    def area_density(self, point: Array) -> Array:
        """Return 1 / x₀."""
        return 1 / _time(point[1:])

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return (sinh|v| / |v|)^(dim − 1)."""
        squared = jnp.sum(_at_origin(tangent_vec[1:], base_point) ** 2)
        return series.sine_ratio(squared, -1) ** (self.dim - 1)

    def scalar_curvature(self, point: Array) -> Array:
        """Return −dim (dim − 1)."""
        return jnp.asarray(-self.dim * (self.dim - 1.0))

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return the matrix that is 1 along Log_x(y), and r coth r across it."""
        log = self.to_frame_coords(self.log(point, base_point), base_point)
        return series.dist_hessian(log, -1)

    def meets_equations(self, point: Array) -> Array:
        return jnp.abs(point[0] - _time(point[1:])) < NEARNESS * point[0]

    def quick_projection(self, point: Array) -> Array:
        return _lift(point[1:])

    def sampling_coordinates(self) -> SamplingCoordinates:
        return _HalfSpaceCoordinates()

    def example_point(self, builder: Builder) -> np.ndarray:
        return Hyperbolic.draw_points(self, np.random.default_rng(0), 1)[0]

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        space = rng.standard_normal((count, self.dim))
        return np.column_stack([np.sqrt(1 + np.sum(space**2, axis=1)), space])

    def why_not_on(self, point: np.ndarray) -> str:
        time = np.sqrt(1 + np.sum(point[1:] ** 2))
        if abs(point[0] - time) < NEARNESS * time:
            return super().why_not_on(point)
        return f"its first entry, the time, is {point[0]:.7g}, but the others make it {time:.7g}."


class _HalfSpaceCoordinates(SamplingCoordinates, jax=True):
    """The upper half-space, with the log of the height first.

    There an isometry to any centre is affine, so the sampler's preconditioner can undo it.
    """

    def from_point(self, point: Array) -> Array:
        time, first, rest = _time(point[1:]), point[1], point[2:]
        height = jnp.where(first > 0, (time + first) / (1 + jnp.sum(rest**2)), 1 / (time - first))
        return jnp.concatenate([jnp.log(height)[None], height * rest])

    def to_point(self, position: Array) -> Array:
        height, offset = jnp.exp(position[0]), position[1:]
        first = jnp.sinh(position[0]) + jnp.sum(offset**2) / (2 * height)
        return _lift(jnp.concatenate([first[None], offset / height]))

    def log_volume(self, position: Array) -> Array:
        return -(len(position) - 1) * position[0]
