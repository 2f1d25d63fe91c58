"""The affine-invariant metric's safeguards: close points, ill-conditioned ones, derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics.dense import argsort, cholesky, length, matmul, solve_lower, symmetrize
from riemstat._numerics.divided_differences import EXP, INV_SQRT, LOG, SQRT
from riemstat._numerics.eigen import diagonalize, left_singular
from riemstat._numerics.spectral import Spectrum, apply, congruence, with_value

# Within this distance, results are computed from the difference between the two points.
_NEAR = 0.5


def congruent_expm(lower: Array, a: Array, base_point: Array) -> Array:
    """Return L expm(a) L', where L L' is the base point. A small step is added to that point."""
    values, vectors = diagonalize(a)
    diagonal = Spectrum(congruence(vectors.T, a), values, jnp.eye(len(lower)))
    near = jnp.abs(values).max() < _NEAR
    change = apply(EXP, diagonal, jnp.where(near, jnp.expm1(values), jnp.exp(values)))
    return symmetrize(jnp.where(near, base_point, 0.0) + congruence(matmul(lower, vectors), change))


class Pair(NamedTuple):
    """Two points in a basis where the base point is the identity and the other is diagonal."""

    factor: Array  # base_point = factor @ factor.T
    inverse: Array  # of factor
    ratio: Spectrum  # point = factor @ ratio @ factor.T
    log: Array  # the logarithm of ratio


@jax.jit
def diagonalize_pair(point: Array, base_point: Array) -> Pair:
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
    return Pair(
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
    difference = whiten(lower, point - base_point)
    size = length(difference)
    near = size < _NEAR
    shifted = difference / jnp.where(size == 0, 1.0, size) + 2 * jnp.eye(len(lower))
    singular, vectors = left_singular(jnp.where(near, shifted, solve_lower(lower, cholesky(point))))
    excess = size * (singular - 2)
    values = jnp.where(near, 1 + excess, singular**2)
    return values, jnp.where(near, jnp.log1p(excess), 2 * jnp.log(singular)), vectors


def whiten(lower: Array, a: Array) -> Array:
    """Return L⁻¹ a L⁻ᵀ, for a lower triangular L."""
    return symmetrize(solve_lower(lower, solve_lower(lower, a).T))
