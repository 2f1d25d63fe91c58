"""The affine-invariant metric on positive definite matrices, tr(P⁻¹ a P⁻¹ b) at P."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics.dense import argsort, cholesky, length, matmul, solve_lower, symmetrize
from riemstat._numerics.divided_differences import EXP, INV_SQRT, LOG, SQRT
from riemstat._numerics.eigen import diagonalize, left_singular
from riemstat._numerics.spectral import Spectrum, apply, congruence, derivative, with_value
from riemstat.geometry.hooks import Hooks
from riemstat.manifolds.spd._affine_frame import AffineFrame
from riemstat.manifolds.spd._affine_logs import logs_at
from riemstat.manifolds.spd._symmetric import basis, coordinates, log_entry_volume, log_sinh_ratios

# Within this distance, results are computed from the difference between the two points.
_NEAR = 0.5


class AffineInvariant:
    """Closed forms for one point. The frame at P = L L' (Cholesky) is L e L', e a fixed basis."""

    def inner_product(self: Any, a: Array, b: Array, base_point: Array) -> Array:
        lower = cholesky(base_point)
        return jnp.sum(_whiten(lower, a) * _whiten(lower, b))

    def exp(self: Any, tangent_vec: Array, base_point: Array) -> Array:
        lower = cholesky(base_point)
        whitened = _whiten(lower, tangent_vec)
        values, vectors = diagonalize(whitened)
        diagonal = Spectrum(congruence(vectors.T, whitened), values, jnp.eye(len(lower)))
        near = jnp.abs(values).max() < _NEAR
        change = apply(EXP, diagonal, jnp.where(near, jnp.expm1(values), jnp.exp(values)))
        factor = matmul(lower, vectors)
        return symmetrize(jnp.where(near, base_point, 0.0) + congruence(factor, change))

    def log(self: Any, point: Array, base_point: Array) -> Array:
        pair = _diagonalize_pair(point, base_point)
        return congruence(pair.factor, pair.log)

    def squared_dist(self: Any, point_a: Array, point_b: Array) -> Array:
        return jnp.sum(_diagonalize_pair(point_b, point_a).log ** 2)

    def parallel_transport(
        self: Any, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        pair = _diagonalize_pair(end_point, base_point)
        whitened = congruence(pair.inverse, tangent_vec)
        return congruence(matmul(pair.factor, apply(SQRT, pair.ratio)), whitened)

    def frame(self: Any, base_point: Array) -> Array:
        return basis(cholesky(base_point))

    def area_density(self: Any, point: Array) -> Array:
        return jnp.exp(_log_area_density(point))

    def _log_area_density(self: Any, point: Array) -> Array:
        return _log_area_density(point)

    def exp_jacobian(self: Any, tangent_vec: Array, base_point: Array) -> Array:
        return jnp.exp(log_sinh_ratios(_whiten(cholesky(base_point), tangent_vec)))

    def scalar_curvature(self: Any, point: Array) -> Array:
        n = len(point)
        return jnp.asarray(n * (1 - n) * (n + 2) / 8)

    def dist_hessian(self: Any, point: Array, base_point: Array) -> Array:
        pair = _diagonalize_pair(point, base_point)
        rotation = matmul(pair.inverse, cholesky(base_point)).T

        def column(direction: Array) -> Array:
            # This multiplies each entry by u coth u, u being half a gap between log eigenvalues.
            scaled = derivative(LOG, pair.ratio, matmul(pair.ratio.matrix, direction))
            return coordinates(congruence(rotation, scaled))

        return symmetrize(jax.vmap(column)(basis(rotation.T)))

    def _quick_logs(self: Any, points: Array, base_point: Array) -> tuple[Array, Array]:
        if self._is_users("log"):
            return Hooks._quick_logs(self, points, base_point)
        return logs_at(points, base_point)

    def _rough_mean(self: Any, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mean's determinant is the geometric mean of the points', which saves a step."""
        average = Hooks._rough_mean(self, points, weights)
        if self.n < 4:  # the step costs less than the determinants
            return average
        excess = np.linalg.slogdet(average)[1] - weights @ np.linalg.slogdet(points)[1]
        return average * np.exp(-excess / self.n) if np.isfinite(excess) else average

    def _moving_frame(self: Any) -> AffineFrame:
        return AffineFrame(self.n)


class _Pair(NamedTuple):
    """Two points in a basis where the base point is the identity and the other is diagonal."""

    factor: Array  # base_point = factor @ factor.T
    inverse: Array  # of factor
    ratio: Spectrum  # point = factor @ ratio @ factor.T
    log: Array  # the logarithm of ratio


@jax.jit
def _diagonalize_pair(point: Array, base_point: Array) -> _Pair:
    """Diagonalize both points at once.

    The basis is held fixed under differentiation, which the metric's invariance allows. So no
    eigenvector is differentiated, and large eigenvalues never swamp small ones.
    """
    values, logs, factor, inverse = _fixed_basis(*lax.stop_gradient((point, base_point)))
    identity = jnp.eye(len(values))
    base = Spectrum(congruence(inverse, base_point), jnp.ones_like(values), identity)
    other = with_value(congruence(inverse, point), jnp.diag(values))
    shrink = with_value(apply(INV_SQRT, base), identity)
    ratio = Spectrum(with_value(congruence(shrink, other), other), values, identity)
    return _Pair(
        factor=with_value(matmul(factor, apply(SQRT, base)), factor),
        inverse=with_value(matmul(shrink, inverse), inverse),
        ratio=ratio,
        log=with_value(apply(LOG, ratio), jnp.diag(logs)),
    )


def _fixed_basis(point: Array, base_point: Array) -> tuple[Array, Array, Array, Array]:
    """The point's eigenvalues relative to the base point, their logs, the basis, its inverse."""
    n = len(point)
    restore: Array | slice = slice(None)
    if n > 2:
        # Small singular values survive only if the variables that grow most come first.
        order = argsort(jnp.diagonal(base_point) / jnp.diagonal(point))
        point, base_point = point[order][:, order], base_point[order][:, order]
        restore = argsort(order)
    lower = cholesky(base_point)
    values, logs, vectors = _relative_spectrum(point, base_point, lower)
    inverse = matmul(vectors.T, solve_lower(lower, jnp.eye(n)))
    return values, logs, matmul(lower, vectors)[restore], inverse[:, restore]


def _relative_spectrum(point: Array, base_point: Array, lower: Array) -> tuple[Array, Array, Array]:
    """Eigenvalues of the whitened point, their logarithms, and its eigenvectors.

    Forming the whitened point would lose its small eigenvalues, so they come from the singular
    values of its Cholesky factor. Close points need their whitened difference instead; scaled and
    shifted to be positive definite, it goes through the same decomposition.
    """
    difference = _whiten(lower, point - base_point)
    size = length(difference)
    near = size < _NEAR
    shifted = difference / jnp.where(size == 0, 1.0, size) + 2 * jnp.eye(len(lower))
    singular, vectors = left_singular(jnp.where(near, shifted, solve_lower(lower, cholesky(point))))
    excess = size * (singular - 2)
    values = jnp.where(near, 1 + excess, singular**2)
    return values, jnp.where(near, jnp.log1p(excess), 2 * jnp.log(singular)), vectors


def _whiten(lower: Array, a: Array) -> Array:
    return symmetrize(solve_lower(lower, solve_lower(lower, a).T))


def _log_area_density(point: Array) -> Array:
    n = len(point)
    return log_entry_volume(n) - (n + 1) * jnp.sum(jnp.log(jnp.diagonal(cholesky(point))))
