"""Eigenvalues and singular values of one matrix: Jacobi rotations up to 3 x 3, LAPACK beyond.

Jacobi's method is faster at these sizes, and it finds small eigenvalues to high relative accuracy
(Demmel and Veselić, "Jacobi's method is more accurate than QR").
"""

from collections.abc import Callable
from itertools import combinations

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._engine.small import cholesky, matmul, symmetrize

_JACOBI = 3
_MAX_SWEEPS = 12  # convergence is quadratic, and five sweeps are rarely needed
_TOLERANCE = 2.0**-51

_Eigen = tuple[Array, Array]
_Entries = list[list[Array]]
_State = tuple[_Entries, _Entries]  # the matrix being reduced; the rotations so far, by rows


@jax.custom_jvp
@jax.jit
def eigh(a: Array) -> tuple[Array, Array]:
    """Return the eigenvalues (ascending) and eigenvectors (columns) of a's symmetric part.

    Eigenvectors have no derivative at repeated eigenvalues; the matrix functions do.
    """
    values, vectors = diagonalize(a)
    order = jnp.argsort(values)
    return values[order], vectors[:, order]


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Eigen, _Eigen]:
    values, vectors = eigh(primals[0])
    change = symmetrize(matmul(vectors.T, matmul(tangents[0], vectors)))
    diagonal = jnp.eye(len(values), dtype=bool)
    gaps = jnp.where(diagonal, 1.0, values - values[:, None])
    turn = jnp.where(diagonal, 0.0, change) / gaps
    return (values, vectors), (jnp.diagonal(change), matmul(vectors, turn))


@jax.jit
def diagonalize(a: Array) -> tuple[Array, Array]:
    """Return eigenvalues, in any order, and eigenvectors, both as constants to autodiff."""
    a = symmetrize(lax.stop_gradient(a))
    if len(a) > _JACOBI:
        values, vectors = jnp.linalg.eigh(a, symmetrize_input=False)
        return values, vectors
    rows, vectors = _sweep(a, _rotate_both_sides, lambda rows, i, j: rows[i][j], sweeps_of_two=1)
    return jnp.stack([row[i] for i, row in enumerate(rows)]), vectors


@jax.jit
def diagonalize_positive(a: Array) -> tuple[Array, Array]:
    """Like `diagonalize`, but keep small eigenvalues accurate; NaN unless positive definite."""
    a = lax.stop_gradient(a)
    if len(a) <= _JACOBI:
        values, vectors = diagonalize(a)
        return jnp.where(values > 0, values, jnp.nan), vectors
    # LAPACK resolves variables of very different scales only if the large ones come first.
    order = jnp.argsort(-jnp.diagonal(a))
    roots, vectors = left_singular(cholesky(a[order][:, order]))
    return roots**2, vectors[jnp.argsort(order)]


@jax.jit
def left_singular(a: Array) -> tuple[Array, Array]:
    """Return a square matrix's singular values, in any order, and left singular vectors.

    Both are constants to autodiff.
    """
    a = lax.stop_gradient(a)
    if len(a) > _JACOBI:
        finite = jnp.isfinite(a).all()  # LAPACK may never return from other input
        vectors, values, _ = jnp.linalg.svd(jnp.where(finite, a, 0.0))
        return jnp.where(finite, values, jnp.nan), vectors
    rows, vectors = _sweep(a, _rotate_rows, _row_product, sweeps_of_two=2)
    return jnp.sqrt(jnp.stack([_row_product(rows, i, i) for i in range(len(a))])), vectors


def _sweep(
    a: Array,
    rotate: Callable[[_State, int, int], _State],
    entry: Callable[[_Entries, int, int], Array],
    sweeps_of_two: int,
) -> tuple[_Entries, Array]:
    """Rotate each pair of indices in turn until the symmetric matrix `entry` is diagonal."""
    n = len(a)
    pairs = list(combinations(range(n), 2))

    def sweep(carry: tuple[int, _State]) -> tuple[int, _State]:
        count, state = carry
        for p, q in pairs:
            state = rotate(state, p, q)
        return count + 1, state

    def unfinished(carry: tuple[int, _State]) -> Array:
        count, (rows, _) = carry
        size = [jnp.sqrt(jnp.abs(entry(rows, i, i))) for i in range(n)]
        large = [jnp.abs(entry(rows, p, q)) > _TOLERANCE * size[p] * size[q] for p, q in pairs]
        return (large[0] | large[1] | large[2]) & (count < _MAX_SWEEPS)

    identity = [[jnp.asarray(i == j, a.dtype) for j in range(n)] for i in range(n)]
    carry = 0, ([[a[i, j] for j in range(n)] for i in range(n)], identity)
    if n < 3:
        for _ in range(sweeps_of_two):
            carry = sweep(carry)
    else:
        carry = lax.while_loop(unfinished, sweep, carry)
    rows, rotations = carry[1]
    return rows, jnp.array(rotations).T


def _rotate_both_sides(state: _State, p: int, q: int) -> _State:
    rows, rotations = state
    first, second, off = rows[p][p], rows[q][q], rows[p][q]
    tangent, cosine = _angle(first, second, off)
    rows = [list(row) for row in _turn(rows, p, q, tangent, cosine)]
    for i, row in enumerate(rows):
        row[p], row[q] = rows[p][i], rows[q][i]
    rows[p][p], rows[q][q] = first - tangent * off, second + tangent * off
    rows[p][q] = rows[q][p] = jnp.zeros_like(off)
    return rows, _turn(rotations, p, q, tangent, cosine)


def _rotate_rows(state: _State, p: int, q: int) -> _State:
    rows, rotations = state
    angle = _angle(_row_product(rows, p, p), _row_product(rows, q, q), _row_product(rows, p, q))
    return _turn(rows, p, q, *angle), _turn(rotations, p, q, *angle)


def _row_product(rows: _Entries, i: int, j: int) -> Array:
    terms = [x * y for x, y in zip(rows[i], rows[j], strict=True)]
    return sum(terms[1:], terms[0])


def _angle(first: Array, second: Array, off: Array) -> tuple[Array, Array]:
    """Tangent and cosine of the smaller rotation that diagonalizes a symmetric 2 x 2 matrix."""
    ratio = jnp.where(off == 0, jnp.inf, (second - first) / (2 * off))
    tangent = 1 / (ratio + jnp.copysign(jnp.sqrt(1 + ratio * ratio), ratio))
    return tangent, 1 / jnp.sqrt(1 + tangent * tangent)


def _turn(rows: _Entries, p: int, q: int, tangent: Array, cosine: Array) -> _Entries:
    turned = list(rows)
    turned[p] = [cosine * (x - tangent * y) for x, y in zip(rows[p], rows[q], strict=True)]
    turned[q] = [cosine * (y + tangent * x) for x, y in zip(rows[p], rows[q], strict=True)]
    return turned
