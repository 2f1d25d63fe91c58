"""Eigenvalues and singular values of one matrix: Jacobi rotations up to 3 x 3, LAPACK beyond.

Jacobi's method is faster at these sizes, and it finds small eigenvalues to high relative accuracy
(Demmel and Veselić, "Jacobi's method is more accurate than QR").
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import jacobi
from riemstat._numerics.dense import argsort, cholesky, matmul, symmetrize

_JACOBI = 3
_MOST_ROTATIONS = 36  # convergence is quadratic, and about a dozen are needed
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
    order = argsort(values)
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
    rows, vectors = _reduce(
        a, _rotate_both_sides, lambda rows, i, j: rows[i][j], rotations_of_two=1
    )
    return jnp.stack([row[i] for i, row in enumerate(rows)]), vectors


@jax.jit
def diagonalize_positive(a: Array) -> tuple[Array, Array]:
    """Like `diagonalize`, but keep small eigenvalues accurate; NaN unless positive definite."""
    a = lax.stop_gradient(a)
    if len(a) <= _JACOBI:
        values, vectors = diagonalize(a)
        return jnp.where(values > 0, values, jnp.nan), vectors
    # LAPACK resolves variables of very different scales only if the large ones come first.
    order = argsort(-jnp.diagonal(a))
    roots, vectors = left_singular(cholesky(a[order][:, order]))
    return roots**2, vectors[argsort(order)]


@jax.jit
def left_singular(a: Array) -> tuple[Array, Array]:
    """Return a square matrix's singular values, in any order, and left singular vectors.

    Both are constants to autodiff.
    """
    a = lax.stop_gradient(a)
    if len(a) > _JACOBI:
        finite = jnp.isfinite(a).all()  # LAPACK may never return from other input
        # The default, divide and conquer, loses small singular values beyond 25 rows.
        algorithm = lax.linalg.SvdAlgorithm.QR
        vectors, values, _ = lax.linalg.svd(jnp.where(finite, a, 0.0), algorithm=algorithm)
        return jnp.where(finite, values, jnp.nan), vectors
    rows, vectors = _reduce(a, _rotate_rows, _row_product, rotations_of_two=2)
    return jnp.sqrt(jnp.stack([_row_product(rows, i, i) for i in range(len(a))])), vectors


def _reduce(
    a: Array,
    rotate: Callable[[_State], _State],
    entry: Callable[[_Entries, int, int], Array],
    rotations_of_two: int,
) -> tuple[_Entries, Array]:
    """Rotate until the symmetric matrix whose entries `entry` gives is diagonal.

    `rotate` works on the first two indices and then moves the first to the end. So it visits
    every pair in turn, and only one rotation is compiled.
    """
    n = len(a)

    def unfinished(carry: tuple[int, _State]) -> Array:
        count, (rows, _) = carry
        size = [jnp.sqrt(jnp.abs(entry(rows, i, i))) for i in range(n)]
        large = [
            jnp.abs(entry(rows, p, q)) > _TOLERANCE * size[p] * size[q]
            for p, q in [(0, 1), (0, 2), (1, 2)]
        ]
        return (large[0] | large[1] | large[2]) & (count < _MOST_ROTATIONS)

    identity = [[jnp.asarray(i == j, a.dtype) for j in range(n)] for i in range(n)]
    state = [[a[i, j] for j in range(n)] for i in range(n)], identity
    if n == 2:
        for _ in range(rotations_of_two):
            state = rotate(state)
    elif n == 3:
        _, state = lax.while_loop(unfinished, lambda c: (c[0] + 1, rotate(c[1])), (0, state))
    return state[0], jnp.array(state[1]).T


def _rotate_both_sides(state: _State) -> _State:
    rows, rotations = state
    first, second, off = rows[0][0], rows[1][1], rows[0][1]
    tangent, cosine = jacobi.rotation(first, second, off)
    rows = _turn(rows, tangent, cosine)
    zero = jnp.zeros_like(off)
    rows[0][:2], rows[1][:2] = (first - tangent * off, zero), (zero, second + tangent * off)
    rows[2:] = [[rows[0][2], rows[1][2], row[2]] for row in rows[2:]]
    return _cycle([_cycle(row) for row in rows]), _cycle(_turn(rotations, tangent, cosine))


def _rotate_rows(state: _State) -> _State:
    rows, rotations = state
    angle = jacobi.rotation(
        _row_product(rows, 0, 0), _row_product(rows, 1, 1), _row_product(rows, 0, 1)
    )
    return _cycle(_turn(rows, *angle)), _cycle(_turn(rotations, *angle))


def _cycle(items: list) -> list:
    return items[1:] + items[:1]


def _row_product(rows: _Entries, i: int, j: int) -> Array:
    terms = [x * y for x, y in zip(rows[i], rows[j], strict=True)]
    return sum(terms[1:], terms[0])


def _turn(rows: _Entries, tangent: Array, cosine: Array) -> _Entries:
    first, second = zip(*[jacobi.rotate(x, y, tangent, cosine) for x, y in zip(rows[0], rows[1])])
    return [list(first), list(second), *rows[2:]]
