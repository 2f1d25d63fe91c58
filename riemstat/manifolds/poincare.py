"""Poincaré's two models of hyperbolic space, in closed form."""

from typing import Any

import jax.numpy as jnp

from riemstat._numerics import series
from riemstat.geometry.hooks import Traits
from riemstat.geometry.manifold import Array, Manifold


class _Conformal(Manifold):
    """Curvature -1, with a metric that is the Euclidean one measured in a local unit of length."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(a * b) / self._local_unit(base_point) ** 2

    def frame(self, base_point: Array) -> Array:
        return self._local_unit(base_point) * jnp.eye(self.dim)

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        squared = jnp.sum((tangent_vec / self._local_unit(base_point)) ** 2)
        return series.sine_ratio(squared, -1) ** (self.dim - 1)

    def scalar_curvature(self, point: Array) -> Array:
        return jnp.asarray(-self.dim * (self.dim - 1.0))

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        coordinates = self.log(point, base_point) / self._local_unit(base_point)
        return series.dist_hessian(coordinates, -1)

    def _local_unit(self, point: Any) -> Any:
        raise NotImplementedError

    def _separation(self, point: Any, base_point: Any) -> tuple[Any, Any]:
        """Return sinh²(r / 2) and r / sinh r, for the distance r."""
        units = self._local_unit(point) * self._local_unit(base_point)
        squared = jnp.sum((point - base_point) ** 2) / (4 * units)
        return squared, series.arcsine_ratio(squared, -1) / jnp.sqrt(1 + squared)

    def _traits(self) -> Traits:
        return Traits(has_unique_means=True, has_infinite_volume=True)


class PoincareBall(_Conformal):
    """Hyperbolic space as the open unit ball. Möbius addition carries the origin to a point."""

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        unit = self._local_unit(base_point)
        half = tangent_vec / (2 * unit)
        squared = jnp.sum(half**2)
        end = series.sine_ratio(squared, -1) / series.cosine(squared, -1) * half
        reach = jnp.sum(end**2)
        divisor = jnp.sum((base_point + end) ** 2) + 2 * unit * (1 - reach)
        return base_point + 2 * unit * (end + reach * base_point) / divisor

    def log(self, point: Array, base_point: Array) -> Array:
        squared, ratio = self._separation(point, base_point)
        unit = self._local_unit(base_point)
        chord = (point - base_point) / self._local_unit(point)
        return unit * ratio * (chord - 2 * squared * base_point)

    def _local_unit(self, point: Any) -> Any:
        return (1 - jnp.sum(point**2)) / 2

    def _inside(self, point: Any) -> Any:
        return jnp.sum(point**2) < 1

    def _arguments(self) -> dict[str, Any]:
        return {"dim": self.dim}


class PoincareHalfSpace(_Conformal):
    """Hyperbolic space as the points whose last entry, the height, is positive."""

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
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
        squared, ratio = self._separation(point, base_point)
        chord = (point - base_point) / point[-1]
        return base_point[-1] * ratio * (chord + 2 * squared * jnp.eye(self.dim)[-1])

    def _local_unit(self, point: Any) -> Any:
        return point[-1]

    def _inside(self, point: Any) -> Any:
        return (point[-1] > 0) & jnp.isfinite(point).all()

    def _arguments(self) -> dict[str, Any]:
        return {"dim": self.dim}
