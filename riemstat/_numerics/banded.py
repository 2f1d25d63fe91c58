"""Cholesky's factor of a band matrix, and solves with it, in time linear in the rows. In JAX.

A symmetric or lower triangular matrix A is held as `band[i, k] = A[i, i − k]`.
"""

import jax.numpy as jnp
from jax import Array, lax


def cholesky(band: Array) -> Array:
    """Return L with L L' = A, or NaN if A is not positive definite."""
    width = band.shape[1] - 1
    if not width:
        return jnp.sqrt(band)

    def next_row(above: Array, given: Array) -> tuple[Array, Array]:
        """`above[k - 1]` is row i − k of L."""
        row: dict[int, Array] = {}
        for k in range(width, 0, -1):
            known = sum(row[j] * above[k - 1, j - k] for j in range(k + 1, width + 1))
            row[k] = (given[k] - known) / above[k - 1, 0]
        row[0] = jnp.sqrt(given[0] - sum(entry**2 for entry in row.values()))
        new = jnp.stack([row[k] for k in range(width + 1)])
        return jnp.concatenate([new[None], above[:-1]]), new

    return lax.scan(next_row, jnp.zeros((width, width + 1)).at[:, 0].set(1.0), band)[1]


def solve_lower(root: Array, right: Array) -> Array:
    """Solve L x = right."""
    return _substitute(root[:, 1:] / root[:, :1], right / root[:, 0], reverse=False)


def solve_upper(root: Array, right: Array) -> Array:
    """Solve L' x = right."""
    below = [jnp.pad(root[k:, k], (0, k)) for k in range(root.shape[1])]
    return _substitute(jnp.stack(below, axis=1)[:, 1:] / root[:, :1], right / root[:, 0], True)


def _substitute(couplings: Array, right: Array, reverse: bool) -> Array:
    width = couplings.shape[1]
    if not width:
        return right

    def next_entry(last: tuple[Array, ...], given: tuple[Array, Array]) -> tuple[tuple, Array]:
        entry = given[1] - sum(given[0][k] * last[k] for k in range(width))
        return (entry, *last[:-1]), entry

    return lax.scan(next_entry, (jnp.zeros(()),) * width, (couplings, right), reverse=reverse)[1]
