"""Orthonormal bases of the row space of a matrix whose rank is known."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import dense

_LARGEST_LOOP = 32
_LEAST_FOR_CHOLESKY = 10_000  # multiplications in the Gram matrix
_MOST_INFLATION = 1e4  # of a row's squared length over that of its part orthogonal to the others


class RowSpace(NamedTuple):
    """`basis` has orthonormal rows, and equals `mixing @ matrix`."""

    basis: Array
    mixing: Array
    log_volume: Array  # of the rows chosen; for full rank, half the log determinant of their Gram


def row_space(matrix: Array, rank: int, row_scale: Array | float = 1.0) -> RowSpace:
    """Orthonormalize the rows, by Gram-Schmidt.

    With more rows than `rank`, each turn takes the row of which most is left, relative to
    `row_scale`. So the choice follows the point, as it must when no fixed subset serves everywhere.
    """
    count, size = matrix.shape
    if rank == 0:
        return RowSpace(jnp.zeros((0, size)), jnp.zeros((0, count)), jnp.zeros(()))
    if count == 1:
        length = dense.length(matrix)
        return RowSpace(matrix / length, jnp.reshape(1 / length, (1, 1)), jnp.log(length))
    if count == rank > _LARGEST_LOOP:
        q, r = jnp.linalg.qr(matrix.T)
        log_volume = jnp.sum(jnp.log(jnp.abs(jnp.diag(r))))
        return RowSpace(q.T, dense.solve_lower(r.T, jnp.eye(rank)), log_volume)
    return _gram_schmidt(matrix, rank, row_scale)


def _gram_schmidt(matrix: Array, rank: int, row_scale: Array | float = 1.0) -> RowSpace:
    count = len(matrix)

    def take(carry: tuple[Array, Array], turn: Array) -> tuple[tuple, tuple]:
        rows, mixing = carry
        if count > rank:
            turn = jnp.argmax(jnp.sum(rows**2, axis=1) / row_scale**2)
        row = lax.dynamic_index_in_dim(rows, turn, keepdims=False)
        length = dense.length(row)
        unit, mix = row / length, lax.dynamic_index_in_dim(mixing, turn, keepdims=False) / length
        shares = jnp.sum(rows * unit, axis=1, keepdims=True)
        return (rows - shares * unit, mixing - shares * mix), (unit, mix, jnp.log(length))

    _, (basis, mixing, logs) = lax.scan(take, (matrix, jnp.eye(count)), jnp.arange(rank))
    return RowSpace(basis, mixing, jnp.sum(logs))


def refined(matrix: Array, space: RowSpace) -> RowSpace:
    """Orthonormalize once more: one very long column makes all the rows nearly parallel."""
    if len(space.basis) < 2:
        return space
    again = row_space(dense.matmul(space.mixing, matrix), len(space.basis))
    mixing = dense.matmul(again.mixing, space.mixing)
    return RowSpace(again.basis, mixing, space.log_volume + again.log_volume)


def quick_row_space(matrix: Array, rank: int, row_scale: Array | float = 1.0) -> RowSpace:
    """Return `row_space`; for many independent rows, by the Cholesky factor of their Gram matrix.

    That squares the condition number, so it is kept only where the rows are far from parallel.
    """
    count, size = matrix.shape
    if count > rank or count * count * size < _LEAST_FOR_CHOLESKY:
        return row_space(matrix, rank, row_scale)
    root = lax.linalg.cholesky(matrix @ matrix.T, symmetrize_input=False)
    mixing = dense.solve_lower(root, jnp.eye(count))
    return lax.cond(
        _are_far_from_parallel(matrix, mixing),
        lambda: RowSpace(mixing @ matrix, mixing, jnp.sum(jnp.log(jnp.diag(root)))),
        lambda: row_space(matrix, rank, row_scale),
    )


def inline_row_space(matrix: Array) -> RowSpace:
    """Return `quick_row_space` of independent rows, without LAPACK, so as to join one kernel."""
    mixing, pivots = inverse_root(dense.inline_matmul(matrix, matrix.T))
    return lax.cond(
        _are_far_from_parallel(matrix, mixing),
        lambda: RowSpace(dense.inline_matmul(mixing, matrix), mixing, jnp.sum(jnp.log(pivots)) / 2),
        lambda: _gram_schmidt(matrix, len(matrix)),
    )


def inverse_root(gram: Array) -> tuple[Array, Array]:
    """Return the inverse of the lower Cholesky factor, and the pivots, by a loop."""
    count = len(gram)

    def eliminate(rows: Array, turn: Array) -> tuple[Array, tuple]:
        row = lax.dynamic_index_in_dim(rows, turn, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, turn, keepdims=False)
        return rows - (row[:count] / pivot)[:, None] * row, (row[count:], pivot)

    _, (mixing, pivots) = lax.scan(eliminate, jnp.hstack([gram, jnp.eye(count)]), jnp.arange(count))
    return mixing / jnp.sqrt(pivots)[:, None], pivots


def _are_far_from_parallel(matrix: Array, mixing: Array) -> Array:
    return jnp.max(jnp.sum(mixing**2, axis=0) * jnp.sum(matrix**2, axis=1)) < _MOST_INFLATION


def log_pseudo_determinant(matrix: Array, space: RowSpace) -> Array:
    """Return the log of the product of the nonzero singular values, given the row space."""
    rank = len(space.basis)
    if len(matrix) == rank:
        return space.log_volume
    return row_space(dense.matmul(space.basis, matrix.T), rank).log_volume


def remove_span(vector: Array, basis: Array) -> Array:
    """Return the part of `vector` that is orthogonal to the orthonormal rows of `basis`."""
    if not len(basis):
        return vector
    return vector - dense.matmul(dense.matmul(basis, vector), basis)
