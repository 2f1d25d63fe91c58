"""geomstats' other metrics on covariance matrices."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from riemstat._numerics import dense
from riemstat._numerics.divided_differences import SQRT
from riemstat._numerics.matrix_functions import positive_spectrum, sqrtm
from riemstat._numerics.spectral import Spectrum, congruence, derivative
from riemstat.geometry.manifold import Array
from riemstat.manifolds.spd.space import SPDMetric


def _solve_lyapunov(point: Any, vector: Any) -> Any:
    """Return the X with P X + X P = V, which is the derivative of the square root at P²."""
    _, values, vectors = positive_spectrum(point)
    return derivative(SQRT, Spectrum(dense.matmul(point, point), values**2, vectors), vector)


class BuresWasserstein(SPDMetric):
    """Optimal transport between centred normal laws."""

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(_solve_lyapunov(base_point, a) * b) / 2

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        stretch = jnp.eye(len(base_point)) + _solve_lyapunov(base_point, tangent_vec)
        stays_inside = jnp.isfinite(dense.cholesky(stretch)).all()
        return jnp.where(stays_inside, congruence(stretch, base_point), jnp.nan)

    def log(self, point: Array, base_point: Array) -> Array:
        lower = dense.cholesky(base_point)
        product = dense.solve_upper(lower.T, sqrtm(congruence(lower.T, point)) @ lower.T)
        velocity = 2 * (dense.symmetrize(product) - base_point)
        return jnp.where(
            jnp.all(point == base_point), velocity - lax.stop_gradient(velocity), velocity
        )


def _factor_change(lower: Any, vector: Any) -> Any:
    """Return L⁻¹ dL, for the change dL of a Cholesky factor."""
    whitened = dense.solve_lower(lower, dense.solve_lower(lower, vector).T)
    return jnp.tril(whitened) - jnp.diag(jnp.diagonal(whitened)) / 2


def _flat_change(lower: Any, vector: Any) -> Any:
    relative = _factor_change(lower, vector)
    return jnp.tril(lower @ relative, -1) + jnp.diag(jnp.diagonal(relative))


def _from_flat_change(lower: Any, change: Any) -> Any:
    change = jnp.tril(change, -1) + jnp.diag(jnp.diagonal(change) * jnp.diagonal(lower))
    return 2 * dense.symmetrize(change @ lower.T)


class LogCholesky(SPDMetric):
    """Lin's metric: flat in the Cholesky factor, with its diagonal taken in logarithms."""

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        lower = dense.cholesky(base_point)
        return jnp.sum(_flat_change(lower, a) * _flat_change(lower, b))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        lower = dense.cholesky(base_point)
        change = _flat_change(lower, tangent_vec)
        diagonal = jnp.diagonal(lower) * jnp.exp(jnp.diagonal(change))
        end = jnp.tril(lower + change, -1) + jnp.diag(diagonal)
        return dense.symmetrize(end @ end.T)

    def log(self, point: Array, base_point: Array) -> Array:
        lower, end = dense.cholesky(base_point), dense.cholesky(point)
        ratios = jnp.log(jnp.diagonal(end) / jnp.diagonal(lower))
        return _from_flat_change(lower, jnp.tril(end - lower, -1) + jnp.diag(ratios))

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        change = _flat_change(dense.cholesky(base_point), tangent_vec)
        return _from_flat_change(dense.cholesky(end_point), change)


class LieCholesky(SPDMetric):
    """The left-invariant metric of the group of Cholesky factors."""

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        lower = dense.cholesky(base_point)
        return jnp.sum(_factor_change(lower, a) * _factor_change(lower, b))
