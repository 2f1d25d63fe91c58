"""Metrics on covariance matrices P = L L' that are defined by their Cholesky factors L."""

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense
from riemstat.geometry.moving_frame import FlatFrame, MovingFrame
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd._symmetric import dimension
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


def _flat_difference(end: Array, lower: Array) -> Array:
    ratios = jnp.log(jnp.diagonal(end) / jnp.diagonal(lower))
    return jnp.tril(end - lower, -1) + jnp.diag(ratios)


def _lower_triangular(entries: Array, n: int) -> Array:
    place = np.zeros((n, n), int)
    place[np.tril_indices(n)] = np.arange(len(entries))
    return jnp.tril(entries[place])


class LogCholesky(SPDMetric, jax=True):
    """The flat metric on Cholesky factors, which `rs.SPD` calls "log-cholesky".

    For P = L L', of shape (n, n), it makes φ(P) = ⌊L⌋ + log diag(L) an isometry, where ⌊L⌋ is the
    part below the diagonal. No geodesic leaves the cone. Distances depend on the order of the
    variables, and on their units.

    It is that of Lin, "Riemannian geometry of symmetric positive definite matrices via Cholesky
    decomposition". Below, P is the base point, Q another point, and Dφ the derivative of φ at P.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space = rs.SPD(2, rs.metrics.LogCholesky())
    >>> round(float(space.dist(np.eye(2), [[1, 3], [3, 10]])), 9)
    3.0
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
        lower = dense.cholesky(base_point)
        return _from_flat_change(lower, _flat_difference(dense.cholesky(point), lower))

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the sum of the squares of φ(Q) − φ(P)."""
        return jnp.sum(_flat_difference(dense.cholesky(point_b), dense.cholesky(point_a)) ** 2)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return the vector at Q that has the same Dφ."""
        change = _flat_change(dense.cholesky(base_point), tangent_vec)
        return _from_flat_change(dense.cholesky(end_point), change)

    def frame(self, base_point: Array) -> Array:
        """Return the vectors that each change one entry of φ, at unit rate."""
        lower, n = dense.cholesky(base_point), len(base_point)
        units = jnp.eye(dimension(n))
        return jax.vmap(lambda unit: _from_flat_change(lower, _lower_triangular(unit, n)))(units)

    def log_area_density(self, point: Array) -> Array:
        """Return the log of 2⁻ⁿ Π Lᵢᵢ^−(n + 2 − i), over i = 1, ..., n."""
        n, logs = len(point), jnp.log(jnp.diagonal(dense.cholesky(point)))
        return -n * np.log(2) - jnp.sum((n + 1 - np.arange(n)) * logs)

    def moving_frame(self) -> MovingFrame:
        """Move paths in φ(P)."""
        return _FactorFrame()


class _FactorFrame(FlatFrame, jax=True):
    def to_flat(self, point: Array) -> Array:
        n = len(point)
        return _flat_difference(dense.cholesky(point), jnp.eye(n))[np.tril_indices(n)]

    def from_flat(self, coords: Array) -> Array:
        flat = _lower_triangular(coords, self.geometry.shape[0])
        lower = jnp.tril(flat, -1) + jnp.diag(jnp.exp(jnp.diagonal(flat)))
        return dense.symmetrize(dense.matmul(lower, lower.T))


class LieCholesky(SPDMetric, jax=True):
    """The left-invariant metric of the group of Cholesky factors."""

    has_infinite_volume = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return the sum of the products of L⁻¹ dL(A) and L⁻¹ dL(B)."""
        lower = dense.cholesky(base_point)
        return jnp.sum(_factor_change(lower, a) * _factor_change(lower, b))
