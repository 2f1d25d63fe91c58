"""Metrics on covariance matrices P = L L' that are defined by their Cholesky factors L."""

import jax.numpy as jnp

from riemstat._numerics import dense
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd.metric import SPDMetric


def _factor_change(lower: Array, vector: Array) -> Array:
    """Return L⁻¹ dL, for the change dL of a Cholesky factor."""
    whitened = dense.solve_lower(lower, dense.solve_lower(lower, vector).T)
    return jnp.tril(whitened) - jnp.diag(jnp.diagonal(whitened)) / 2


def _flat_change(lower: Array, vector: Array) -> Array:
    relative = _factor_change(lower, vector)
    return jnp.tril(lower @ relative, -1) + jnp.diag(jnp.diagonal(relative))


def _from_flat_change(lower: Array, change: Array) -> Array:
    change = jnp.tril(change, -1) + jnp.diag(jnp.diagonal(change) * jnp.diagonal(lower))
    return 2 * dense.symmetrize(change @ lower.T)


class LogCholesky(SPDMetric, jax=True):
    """The metric that is Euclidean in φ(P): L, with its diagonal taken in logarithms.

    It is that of Lin, "Riemannian geometry of symmetric positive definite matrices via Cholesky
    decomposition". Below, Dφ is the derivative of φ at the base point P.
    """

    is_flat = True
    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return the sum of the products of Dφ(A) and Dφ(B)."""
        lower = dense.cholesky(base_point)
        return jnp.sum(_flat_change(lower, a) * _flat_change(lower, b))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return φ⁻¹(φ(P) + Dφ(V))."""
        lower = dense.cholesky(base_point)
        change = _flat_change(lower, tangent_vec)
        diagonal = jnp.diagonal(lower) * jnp.exp(jnp.diagonal(change))
        end = jnp.tril(lower + change, -1) + jnp.diag(diagonal)
        return dense.symmetrize(end @ end.T)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return Dφ⁻¹(φ(Q) − φ(P))."""
        lower, end = dense.cholesky(base_point), dense.cholesky(point)
        ratios = jnp.log(jnp.diagonal(end) / jnp.diagonal(lower))
        return _from_flat_change(lower, jnp.tril(end - lower, -1) + jnp.diag(ratios))

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return the vector at Q that has the same Dφ."""
        change = _flat_change(dense.cholesky(base_point), tangent_vec)
        return _from_flat_change(dense.cholesky(end_point), change)


class LieCholesky(SPDMetric, jax=True):
    """The left-invariant metric of the group of Cholesky factors."""

    has_infinite_volume = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return the sum of the products of L⁻¹ dL(A) and L⁻¹ dL(B)."""
        lower = dense.cholesky(base_point)
        return jnp.sum(_factor_change(lower, a) * _factor_change(lower, b))
