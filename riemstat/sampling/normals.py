"""The normal space at a position in whitened coordinates, from a dense or a sparse Jacobian J."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import banded, dense
from riemstat._numerics.row_space import RowSpace, inline_row_space, quick_row_space
from riemstat._numerics.sparse import Pattern

_ROUNDING = 1e-15


class Normals(NamedTuple):
    """The first three are those of `KernelState`."""

    normals: Array
    mixing: Array
    rounding: Array
    log_ratio: Array  # log(pdet(J) / pdet(J S))
    log_jacobian: Array  # log pdet(J S), under the co-area measure
    slope: Array  # of the log weight, by J


def times(rows: Array, matrix: Array | np.ndarray) -> Array:
    """Return `rows @ matrix`, where a matrix of one axis is diagonal."""
    return rows * matrix if matrix.ndim == 1 else dense.matmul(rows, matrix)


def dense_normals(
    jacobian: Array,
    position: Array,
    scale: Array,
    is_coarea: bool,
    codim: int,
    row_scale: Array | float,
) -> Normals:
    """Return the normals for a Jacobian of rank `codim`."""
    whitened = times(jacobian, scale)
    space = quick_row_space(whitened, codim, row_scale)
    normals_in_x = dense.matmul(space.mixing, jacobian)
    log_ratio, slope = _log_area_ratio_and_slope(space, normals_in_x, scale)
    log_jacobian = space.log_volume
    if is_coarea:
        log_jacobian, jacobian_slope = _log_pseudo_determinant_and_slope(whitened, space)
        slope = -times(jacobian_slope, scale.T)
    rounding = _ROUNDING * jnp.sum(jnp.abs(normals_in_x) * jnp.abs(position))
    return Normals(space.basis, space.mixing, rounding, log_ratio, log_jacobian, slope)


def sparse_normals(
    entries: Array, position: Array, scale: Array, is_coarea: bool, pattern: Pattern
) -> Normals:
    """Return the normals for a Jacobian's entries. Only a diagonal S keeps them sparse."""

    def log_volume(entries: Array) -> tuple[Array, Array]:
        root = pattern.root(entries)
        return jnp.sum(jnp.log(root[:, 0])), root

    volume_and_slope = jax.value_and_grad(log_volume, has_aux=True)
    scales, terms = pattern.in_rows(scale), pattern.times(jnp.abs(entries), jnp.abs(position))
    if scale.ndim == 1:
        normals = entries * scales
        (log_jacobian, mixing), slope = volume_and_slope(normals)
        slope = -slope * scales
        rounding = jnp.sum(terms / mixing[:, 0] + jnp.abs(banded.solve_lower(mixing, terms)))
    else:
        normals, mixing, log_jacobian = inline_row_space(jnp.sum(entries[..., None] * scales, 1))
        slope = -jnp.sum(dense.inline_matmul(mixing.T, normals)[:, None] * scales, axis=2)
        rounding = jnp.sum(jnp.abs(mixing) * terms)
    (plain, _), plain_slope = volume_and_slope(entries)
    slope = slope if is_coarea else slope + plain_slope
    return Normals(normals, mixing, _ROUNDING * rounding, plain - log_jacobian, log_jacobian, slope)


def _log_area_ratio_and_slope(
    space: RowSpace, normals_in_x: Array, scale: Array
) -> tuple[Array, Array]:
    """Return log(pdet(J) / pdet(J S)), and its derivative by J."""

    def in_general() -> tuple[Array, Array]:
        log_ratio, slope = _log_volume_and_slope(normals_in_x)
        return log_ratio, dense.matmul(space.mixing.T, slope - times(space.basis, scale.T))

    if len(space.basis) < 2:
        return in_general()
    first, zero = scale.ravel()[0], jnp.zeros((space.mixing.shape[1], len(scale)))
    is_scalar = jnp.all(scale == first * (jnp.eye(len(scale)) if scale.ndim == 2 else 1))
    return lax.cond(is_scalar, lambda: (-len(space.basis) * jnp.log(first), zero), in_general)


def _log_volume_and_slope(rows: Array) -> tuple[Array, Array]:
    """Return log sqrt det(rows rows'), and its derivative by `rows`."""
    space = quick_row_space(rows, len(rows))
    return space.log_volume, dense.matmul(space.mixing.T, space.basis)


def _log_pseudo_determinant_and_slope(matrix: Array, space: RowSpace) -> tuple[Array, Array]:
    if len(matrix) == len(space.basis):
        return space.log_volume, dense.matmul(space.mixing.T, space.basis)
    log_volume, slope = _log_volume_and_slope(dense.matmul(space.basis, matrix.T))
    return log_volume, dense.matmul(slope.T, space.basis)
