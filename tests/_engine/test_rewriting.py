"""Rewritten jaxprs against the operations that they replace."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.xla import rewriting

RNG = np.random.default_rng(0)
TABLE, STACK = RNG.standard_normal((4, 5)), RNG.standard_normal((3, 4, 5))
REPEATED, BEYOND = np.array([3, 0, 3, -1]), np.array([1, 9, 2])


def check(rule, gone, function, *args):
    in_a_loop = lambda *args: lax.scan(lambda *_: (0, function(*args)), 0, length=2)[1]
    names = lambda closed: {e.primitive.name for e in rewriting.equations(closed.jaxpr)}
    with jax.enable_x64(True):
        args = list(map(jnp.asarray, args))
        before = jax.make_jaxpr(in_a_loop)(*args)
        after = rewriting.rewritten(before, [rule])
        (result,), expected = jax.jit(core.jaxpr_as_fun(after))(*args), in_a_loop(*args)
    assert gone in names(before) - names(after)
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(np.asarray(result, float), expected, atol=1e-14, strict=False)


@pytest.mark.parametrize(
    ("gone", "function", "indices"),
    [
        ("scatter-add", lambda a, i: a.at[i].add(2 * a), REPEATED),
        ("scatter-add", lambda a, i: a.at[:, i].add(a[:, :4]), REPEATED),
        ("scatter-add", lambda a, i: a.at[i].add(a[:3], mode="drop"), BEYOND),
        ("scatter-add", lambda a, i: a.at[i].add(a[:3], mode="clip"), BEYOND),
        ("scatter-add", lambda a, i: jax.jacrev(lambda b: b[i, i[::-1]] ** 2)(a), REPEATED),
        ("scatter-add", lambda a, i: jax.vmap(lambda row, k: row.at[k].add(1))(a, i), REPEATED),
        ("scatter", lambda a, i: a.at[i, 1:3].set(a[:3, :2]), BEYOND),
        ("scatter", lambda a, i: (a > 0).at[i].set(True), REPEATED),
    ],
)
def test_scatters(gone, function, indices):
    check(rewriting.scatter_as_loop, gone, function, TABLE, indices)


def test_a_function_that_is_applied_at_some_indices_is_kept_in_a_loop():
    squared = lambda _, row: row.at[np.array([0, 2])].apply(jnp.square)
    np.testing.assert_array_equal(map_rows(squared, None, [np.array([[2.0, 3, 4]])]), [[4, 3, 16]])


@pytest.mark.parametrize(
    "subscripts", ["ij,bkj->ibk", "ij,bij->bj", "ij,bik->kbj", "ij,bik->jik", "ij,bkl->lij"]
)
@pytest.mark.parametrize("kind", [float, int])
def test_products(subscripts, kind):
    product = lambda a, b: jnp.einsum(subscripts, a, b)
    check(rewriting.product_as_sum, "dot_general", product, (3 * TABLE).astype(kind), STACK)


def test_a_stack_goes_to_lapack_one_matrix_at_a_time():
    matrices = np.broadcast_to(STACK @ STACK.mT, (2, 3, 4, 4))
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(jnp.linalg.cholesky)(matrices)
        closed = rewriting.rewritten(closed, [rewriting.lapack_as_loop])
        np.testing.assert_allclose(
            core.jaxpr_as_fun(closed)(matrices)[0], np.linalg.cholesky(matrices)
        )
    calls = [e for e in rewriting.equations(closed.jaxpr) if e.primitive.name == "cholesky"]
    assert [call.invars[0].aval.shape for call in calls] == [(4, 4)]
