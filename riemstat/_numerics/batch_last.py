"""Linear algebra on matrices of shape (n, n, batch), which the processor takes several at once."""

import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import elementary, jacobi

_UNROLLED = 6
_MOST_SWEEPS = 30
_LAST_SWEEP = 1e-7  # convergence is quadratic, so a sweep that starts here ends at rounding
_LAST_TANGENT = 1e-4  # but only if its angles are small, as they are not between close values
_NEGLIGIBLE = 2.0**-400

_Sweeps = tuple[list[Array], Array | bool, Array | int]  # rows, whether any overlap, count


def total(a: Array) -> Array:
    """Sum over the first axis."""
    return sum(list(a[1:]), a[0]) if len(a) <= _UNROLLED else jnp.sum(a, axis=0)


def log_product(a: Array) -> Array:
    """Return the sum of the logarithms of a matrix's entries, with few logarithms."""
    rows = jnp.prod(a, axis=0)
    return elementary.log(jnp.prod(rows, axis=0)) if len(a) <= 3 else total(elementary.log(rows))


def transposed(a: Array) -> Array:
    """Return the transpose."""
    return jnp.swapaxes(a, 0, 1)


def matmul_tn(a: Array, b: Array) -> Array:
    """Return ``a.T @ b``."""
    return jnp.sum(a[:, :, None] * b[:, None], axis=0)


def from_spectrum(values: Array, rows: Array) -> Array:
    """Return the symmetric matrix that has these eigenvalues, and these rows as eigenvectors."""
    return matmul_tn(rows * values[:, None], rows)


def right_singular(a: Array) -> tuple[Array, Array]:
    """Return the singular values, in any order, and the right singular vectors as rows.

    Hestenes' method rotates pairs of rows until all are orthogonal. Only one round of the
    tournament between rows is compiled.
    """
    n, rows = len(a), list(a)
    rounds = n - 1 + n % 2

    def sweep(state: _Sweeps) -> _Sweeps:
        rows, _, count = state
        start = rows, jnp.zeros(a.shape[2:])
        rows, overlap = lax.fori_loop(0, rounds, lambda _, state: _round(*state), start)
        return rows, jnp.any(overlap > _LAST_SWEEP**2), count + 1

    if n == 2:
        rows = list(_rotate(*rows)[:2])
    elif n > 2:
        first: _Sweeps = rows, True, 0
        rows, _, _ = lax.while_loop(lambda s: s[1] & (s[2] < _MOST_SWEEPS), sweep, first)
    orthogonal = jnp.stack(rows)
    lengths = jnp.sqrt(jnp.sum(orthogonal**2, axis=1))
    return lengths, orthogonal * (1 / lengths)[:, None]


def singular(a: Array) -> tuple[Array, Array, Array]:
    """Return a rotation L, the singular values s, and R, with a = L' diag(s) R.

    Columns far too small to affect the rotations are carried through them, and so record L.
    """
    n = len(a)
    carried = jnp.broadcast_to(_NEGLIGIBLE * jnp.eye(n)[..., None], a.shape)
    values, rows = right_singular(jnp.concatenate([a, carried], axis=1))
    return rows[:, n:] * (values / _NEGLIGIBLE)[:, None], values, rows[:, :n]


def determinant_sign(a: Array) -> Array:
    """Return -1 where the determinant is negative, and 1 elsewhere."""
    if len(a) == 1:
        value = a[0, 0]
    elif len(a) == 2:
        value = a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    elif len(a) == 3:
        value = total(a[0] * jnp.cross(a[1], a[2], axis=0))
    else:
        value = jnp.linalg.slogdet(jnp.moveaxis(a, -1, 0))[0]
    return jnp.where(value < 0, -1.0, 1.0)


def _round(rows: list[Array], overlap: Array) -> tuple[list[Array], Array]:
    """Rotate row i with row -1 - i, then reseat the rows."""
    n, rows = len(rows), list(rows)
    for i in range(n // 2):
        rows[i], rows[-1 - i], of_pair = _rotate(rows[i], rows[-1 - i])
        overlap = jnp.maximum(overlap, of_pair)
    seated = 1 - n % 2
    return rows[:seated] + rows[seated + 1 :] + [rows[seated]], overlap


def _rotate(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Make two rows orthogonal. Also return their squared cosine, weighted up for a wide angle."""
    first, second, off = jnp.sum(x * x, axis=0), jnp.sum(y * y, axis=0), jnp.sum(x * y, axis=0)
    tangent, cosine = jacobi.rotation(first, second, off)
    weight = jnp.maximum(1.0, tangent**2 * _LAST_TANGENT**-2)
    return *jacobi.rotate(x, y, tangent, cosine), weight * off**2 / (first * second)
