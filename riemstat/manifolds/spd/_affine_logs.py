"""Affine-invariant logarithms of many points at one base point, where they are well conditioned.

With the base point L L', the eigenvalues of the whitened difference L⁻¹ (point - base) L⁻ᵀ are
found to within rounding of the largest. That is enough unless the point, or the base point, is
nearly flat in some direction. Such rows are NaN, and are left to the method for one point.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import elementary
from riemstat._numerics.batch_last import (
    from_spectrum,
    matmul_tn,
    right_singular,
    total,
    transposed,
)
from riemstat._numerics.dense import cholesky, length, solve_lower

_MOST_LOSS = 2e3  # a row's relative error, in units of rounding
_MOST_OVERLAP = 1e-13
_LARGEST_IN_BATCHES = 8  # beyond this LAPACK is as fast
_BATCH_SIZE = 64


class _Base(NamedTuple):
    point: Array
    lower: Array
    inverse: Array  # of `lower`
    inflation: Array  # the mean variance inflation: 1 for uncorrelated variables, in any units

    def judge(self, squares: Array, size: Array, least: Array) -> Array:
        """Keep the squares that errors in proportion to `size` leave accurate."""
        is_accurate = self.inflation * size <= _MOST_LOSS * (1 + least) * jnp.sqrt(squares)
        return jnp.where(is_accurate, squares, jnp.nan)


def logs_at(points: Array, base_point: Array) -> tuple[Array, Array]:
    """Return each point's log, and its squared length or NaN. They are not to be differentiated."""
    count, n, _ = points.shape
    lower = cholesky(base_point)
    inverse = solve_lower(lower, jnp.eye(n))
    base = _Base(base_point, lower, inverse, jnp.sum(inverse**2 * jnp.sum(lower**2, axis=1)) / n)
    if n > _LARGEST_IN_BATCHES:
        return jax.vmap(functools.partial(_by_lapack, base))(points)
    groups = points.reshape(
        -1, math.gcd(count, _BATCH_SIZE) if count > _BATCH_SIZE else count, n, n
    )
    logs, squares = lax.map(functools.partial(_batch_last, base), groups)
    return logs.reshape(points.shape), squares.ravel()


def _by_lapack(base: _Base, point: Array) -> tuple[Array, Array]:
    whitened = base.inverse @ (point - base.point) @ base.inverse.T
    excess, vectors = jnp.linalg.eigh(whitened, symmetrize_input=False)
    logs, factor = jnp.log1p(excess), base.lower @ vectors
    square = base.judge(jnp.sum(logs**2), length(excess), excess.min())
    return factor * logs @ factor.T, square


def _batch_last(base: _Base, points: Array) -> tuple[Array, Array]:
    whiten, identity = base.inverse.T[..., None], np.eye(len(base.point))[..., None]
    whitened = matmul_tn(matmul_tn(jnp.moveaxis(points - base.point, 0, -1), whiten), whiten)
    size = jnp.sqrt(total(total(whitened**2)))
    # Scaled and shifted to be positive definite, a matrix has its eigenvalues as singular values.
    unit = jnp.where(size == 0, 1.0, 1.5 * size)
    values, rows = right_singular(whitened * (1 / unit) + identity)
    excess = (values - 1) * 1.5 * size
    logs = elementary.log1p(excess)
    matrices = from_spectrum(logs, matmul_tn(transposed(rows), base.lower.T[..., None]))
    squares = base.judge(total(logs**2), size, excess.min(axis=0))
    # Where three eigenvalues nearly coincide, the sweeps may stop before the rows are orthogonal.
    overlaps = matmul_tn(transposed(rows), transposed(rows)) - identity
    is_orthogonal = total(total(overlaps**2)) < _MOST_OVERLAP**2
    return jnp.moveaxis(matrices, -1, 0), jnp.where(is_orthogonal, squares, jnp.nan)
