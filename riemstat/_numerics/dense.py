"""Dense linear algebra on one matrix, written so that XLA fuses it when the matrix is small.

For a handful of rows a call to LAPACK costs far more than the arithmetic, so up to `_UNROLLED`
rows the loops are unrolled. Everything is differentiable to any order, in both modes.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

_UNROLLED = 4
_TERMS_IN_A_TURN = 6


def length(vector: Array) -> Array:
    """Return the root of the sum of the squared entries. It has no derivative at zero."""
    return jnp.sqrt(jnp.sum(vector**2))


@jax.jit
def matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b``, for operands of one or two dimensions."""
    if a.shape[-1] != b.shape[0] or not 0 < b.shape[0] <= _UNROLLED:
        return a @ b
    if b.ndim == 2:
        a = a[..., None, :]
    total = a[..., 0] * b[0]
    for k in range(1, b.shape[0]):
        total += a[..., k] * b[k]
    return total


def inline_matmul(a: Array, b: Array) -> Array:
    """Return ``a @ b`` for some dozens of rows, where a kernel's own product is slow."""

    def in_turns(rows: Array) -> Array:
        padded = jnp.pad(rows, ((0, -len(rows) % _TERMS_IN_A_TURN), (0, 0)))
        return padded.reshape(-1, _TERMS_IN_A_TURN, rows.shape[1])

    def add(total: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        return total + sum(column[:, None] * row for column, row in zip(*turn)), None

    return jax.lax.scan(add, jnp.zeros((len(a), b.shape[1])), (in_turns(a.T), in_turns(b)))[0]


@jax.jit
def symmetrize(a: Array) -> Array:
    """Return the symmetric part of a square matrix, exactly symmetric."""
    # XLA would fuse a product into the addition a + a.T, and round mirrored entries differently.
    # Halving is exact even when fused, and the two signs keep XLA from factoring it out.
    return 0.5 * a - (-0.5) * a.T


@jax.jit
def cholesky(a: Array) -> Array:
    """Return the lower Cholesky factor of a's symmetric part; NaN if not positive definite."""
    n = len(a)
    if not 0 < n <= _UNROLLED:
        return jnp.linalg.cholesky(a)
    rest = symmetrize(a)
    columns = []
    for k in range(n):
        pivot = rest[k, k]
        column = _divide(rest[:, k], jnp.sqrt(pivot))
        columns.append(column)
        rest = rest - column[:, None] * column
    # A bad pivot spoils all later ones, so the last one speaks for all.
    return jnp.tril(jnp.stack(columns, axis=1)) * jnp.where(pivot > 0, 1.0, jnp.nan)


@jax.jit
def solve_lower(l: Array, b: Array) -> Array:  # noqa: E741
    """Solve ``l @ x = b`` for a vector or matrix b, reading only the lower triangle of l."""
    if not 0 < len(l) <= _UNROLLED:
        return solve_triangular(l, b, lower=True)
    return _substitute(l, b, range(len(l)))


@jax.jit
def solve_upper(u: Array, b: Array) -> Array:
    """Solve ``u @ x = b`` for a vector or matrix b, reading only the upper triangle of u."""
    if not 0 < len(u) <= _UNROLLED:
        return solve_triangular(u, b, lower=False)
    return _substitute(u, b, range(len(u))[::-1])


@jax.jit
def solve(a: Array, b: Array) -> Array:
    """Solve ``a @ x = b`` for a vector or matrix b; not finite if a is singular."""
    n = len(a)
    if not 0 < n <= _UNROLLED:
        return jnp.linalg.solve(a, b)
    if n == 1:
        return _divide(b, a[0, 0])
    reduced = _eliminate(jnp.column_stack([a, b]))
    return solve_upper(reduced[:, :n], reduced[:, n:].reshape(b.shape))


@jax.custom_jvp
@jax.jit
def log_abs_det(a: Array) -> Array:
    """Return the logarithm of the determinant's absolute value; -inf if a is singular."""
    if not 0 < len(a) <= _UNROLLED:
        return jnp.linalg.slogdet(a)[1]
    reduced = _eliminate(a)
    logs = [jnp.log(jnp.abs(reduced[k, k])) for k in range(len(a))]
    return sum(logs[1:], logs[0])


@log_abs_det.defjvp
def _log_abs_det_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    return log_abs_det(a), jnp.sum(solve(a, jnp.eye(len(a), dtype=a.dtype)).T * da)


@jax.jit
def argsort(values: Array) -> Array:
    """Return the stable ascending order, by counting: XLA's sort cannot join a fused kernel."""
    index = jnp.arange(len(values))
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    before = (values < values[:, None]) | ((values == values[:, None]) & (index < index[:, None]))
    return jnp.sum((jnp.sum(before, axis=1) == index[:, None]) * index, axis=1)


def _substitute(triangle: Array, b: Array, order: range) -> Array:
    if len(b) != len(triangle):
        raise ValueError(f"cannot solve a system of shape {triangle.shape} for shape {b.shape}")
    solved: dict[int, Array] = {}
    for i in order:
        rest = b[i]
        for j, row in solved.items():
            rest = rest - triangle[i, j] * row
        solved[i] = _divide(rest, triangle[i, i])
    return jnp.stack([solved[i] for i in sorted(solved)])


def _eliminate(a: Array) -> Array:
    """Gaussian elimination with partial pivoting; entries below the diagonal are left over."""
    rows = list(a)
    for k in range(len(rows) - 1):
        below = range(k + 1, len(rows))
        for i in below:
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = jnp.where(swap, rows[i], rows[k]), jnp.where(swap, rows[k], rows[i])
        pivot = jnp.where(rows[k][k] == 0, 1.0, rows[k][k])  # a zero column needs no elimination
        for i in below:
            rows[i] = rows[i] - _divide(rows[i][k], pivot) * rows[k]
    return jnp.stack(rows)


@jax.custom_jvp
def _divide(x: Array, y: Array) -> Array:
    """x / y. JAX's own rule forms powers of y, which overflow in higher derivatives."""
    return x / y


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    quotient = _divide(x, y)
    return quotient, (dx - quotient * dy) * _divide(jnp.ones_like(y), y)
