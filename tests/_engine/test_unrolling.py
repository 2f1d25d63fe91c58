"""Functions that are written out entry by entry, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from riemstat._engine.compiling.cache import compiled
from riemstat._engine.xla.unrolling import over_last_axis
from riemstat._numerics import dense, matrix_functions


def with_entry(a, b):
    a = a.copy()
    a[0, 1:] = b[1, 1:]
    return a


CASES = {
    "product": (lambda a, b: jnp.einsum("ij,kj->ik", a, b), lambda a, b: a @ b.T),
    "mixed types": (lambda a, b: jnp.dot(b > 0, a), lambda a, b: (b > 0) @ a),
    "swapped axes": (
        lambda a, b: jax.lax.broadcast_in_dim(b, (1, *b.shape), (2, 1))[0],
        lambda a, b: b.T,
    ),
    "pivoting": (lambda a, b: dense.solve(b, a), lambda a, b: np.linalg.solve(b, a)),
    "diagonal": (lambda a, b: jnp.diagonal(a) ** 3 % 2, lambda a, b: np.diag(a) ** 3 % 2),
    "write": (lambda a, b: a.at[0, 1:].set(b[1, 1:]), with_entry),
    "apply": (lambda a, b: a[0].at[1].apply(jnp.square)[1], lambda a, b: a[0, 1] ** 2),
    "index from the data": (lambda a, b: a[jnp.argmax(b[0])], lambda a, b: a[np.argmax(b[0])]),
    "reductions": (
        lambda a, b: jnp.where((b > 0).any(axis=0), b.max(axis=1), jnp.tril(a).prod()),
        lambda a, b: np.where((b > 0).any(axis=0), b.max(axis=1), np.tril(a).prod()),
    ),
    "integers": (lambda a, b: (b > 0).sum() // 2, lambda a, b: (b > 0).sum() // 2),
    "derivative of a matrix function": (
        lambda a, b: jax.jvp(matrix_functions.expm, (a,), (b + b.T,))[1],
        lambda a, b: scipy.linalg.expm_frechet(a, b + b.T)[1],
    ),
}


@pytest.mark.parametrize("n", [2, 14])  # the second is too large to be written out
@pytest.mark.parametrize("case", CASES)
def test_a_batch_has_each_members_value(case, n):
    function, expected = CASES[case]
    a, b = np.random.default_rng(0).standard_normal((2, 8, n, n))
    a = (a + a.mT) / n
    found = compiled(over_last_axis(function))(np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1))
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), list(map(expected, a, b)), atol=1e-11)
