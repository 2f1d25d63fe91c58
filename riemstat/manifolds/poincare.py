"""Poincaré's two models of hyperbolic space, in closed form."""

import jax.numpy as jnp

from riemstat._numerics import series
from riemstat.geometry.manifold import Manifold, describe
from riemstat.geometry.signatures import Array


class _Conformal(Manifold, jax=True):
    """Curvature -1, with a metric that is the Euclidean one measured in a local unit of length.

    Below, x is the base point, y another point, r their distance, v a tangent vector and λ the
    local unit. The metrics are in Cannon, Floyd, Kenyon and Parry, "Hyperbolic geometry".
    """

    def __repr__(self) -> str:
        return describe(self, self.dim)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return Σ aᵢ bᵢ / λ(x)²."""
        return jnp.sum(a * b) / self._local_unit(base_point) ** 2

    def frame(self, base_point: Array) -> Array:
        return self._local_unit(base_point) * jnp.eye(self.dim)

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return (sinh|v| / |v|)^(dim − 1)."""
        squared = jnp.sum((tangent_vec / self._local_unit(base_point)) ** 2)
        return series.sine_ratio(squared, -1) ** (self.dim - 1)

    def scalar_curvature(self, point: Array) -> Array:
        """Return −dim (dim − 1)."""
        return jnp.asarray(-self.dim * (self.dim - 1.0))

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return the matrix that is 1 along Log_x(y), and r coth r across it."""
        coordinates = self.log(point, base_point) / self._local_unit(base_point)
        return series.dist_hessian(coordinates, -1)

    def _local_unit(self, point: Array) -> Array:
        raise NotImplementedError

    def _separation(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        """Return sinh²(r / 2) and r / sinh r, for the distance r."""
        units = self._local_unit(point) * self._local_unit(base_point)
        squared = jnp.sum((point - base_point) ** 2) / (4 * units)
        return squared, series.arcsine_ratio(squared, -1) / jnp.sqrt(1 + squared)


class PoincareBall(_Conformal, jax=True):
    """Hyperbolic space as the open unit ball. Möbius addition carries the origin to a point."""

    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return x ⊕ tanh(|v| / 2) v / (λ(x) |v|), with λ(x) = (1 − |x|²) / 2 and Möbius's ⊕."""
        unit = self._local_unit(base_point)
        half = tangent_vec / (2 * unit)
        squared = jnp.sum(half**2)
        end = series.sine_ratio(squared, -1) / series.cosine(squared, -1) * half
        reach = jnp.sum(end**2)
        divisor = jnp.sum((base_point + end) ** 2) + 2 * unit * (1 - reach)
        return base_point + 2 * unit * (end + reach * base_point) / divisor

    def log(self, point: Array, base_point: Array) -> Array:
        """Return λ(x) (r / sinh r) ((y − x) / λ(y) − 2 sinh²(r / 2) x)."""
        squared, ratio = self._separation(point, base_point)
        unit = self._local_unit(base_point)
        chord = (point - base_point) / self._local_unit(point)
        return unit * ratio * (chord - 2 * squared * base_point)

    def _local_unit(self, point: Array) -> Array:
        return (1 - jnp.sum(point**2)) / 2

    def in_domain(self, point: Array) -> Array:
        return jnp.sum(point**2) < 1


class PoincareHalfSpace(_Conformal, jax=True):
    """Hyperbolic space as the points whose last entry, the height, is positive."""

    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return x + h s sideways, at the height h = λ(x) / (cosh|v| − sₙ).

        Here s = (sinh|v| / |v|) v / λ(x), and sₙ is its last entry.
        """
        height = base_point[-1]
        squared = jnp.sum((tangent_vec / height) ** 2)
        cosine = series.cosine(squared, -1)
        sine = series.sine_ratio(squared, -1) * tangent_vec / height
        across, up = sine[:-1], sine[-1]
        # The height is divided by cosine - up, which cancels on the way up.
        total = cosine + jnp.where(up > 0, up, -up)
        height /= jnp.where(up > 0, (1 + jnp.sum(across**2)) / total, total)
        return jnp.append(base_point[:-1] + height * across, height)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return λ(x) (r / sinh r) ((y − x) / λ(y) + 2 sinh²(r / 2) e), with e the last axis."""
        squared, ratio = self._separation(point, base_point)
        chord = (point - base_point) / point[-1]
        return base_point[-1] * ratio * (chord + 2 * squared * jnp.eye(self.dim)[-1])

    def _local_unit(self, point: Array) -> Array:
        return point[-1]

    def in_domain(self, point: Array) -> Array:
        return (point[-1] > 0) & jnp.isfinite(point).all()
