import jax
import numpy as np
import pytest

from riemstat._numerics import dense


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def positive_definite(n):
    g = np.random.default_rng(n).normal(size=(n, n))
    return g @ g.T + np.eye(n)


@pytest.mark.parametrize(
    "left, right",
    [
        ((3,), (3,)),
        ((2, 3), (3,)),
        ((3,), (3, 2)),
        ((2, 3), (3, 4)),
        ((2, 7), (7, 3)),
        ((2, 0), (0, 3)),
        ((0, 2), (2,)),
        ((0,), (0,)),
    ],
)
def test_matmul_matches_numpy(left, right):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=left), rng.normal(size=right)
    np.testing.assert_allclose(dense.matmul(a, b), a @ b, atol=1e-14, strict=True)


@pytest.mark.parametrize("n", [0, 1, 2, 4, 5])
def test_factors_and_solves_match_numpy_at_any_scale(n):
    rng = np.random.default_rng(n)
    for scale in [1.0, 1e100, 1e-100]:
        p, a = scale * positive_definite(n), scale * rng.normal(size=(n, n))
        b = rng.normal(size=(n, 2) if n % 2 else n)
        for found, expected in [
            (dense.cholesky(p), np.linalg.cholesky(p)),
            (dense.solve(a, b), np.linalg.solve(a, b)),
            (dense.solve_lower(a, b), np.linalg.solve(np.tril(a), b)),
            (dense.solve_upper(a, b), np.linalg.solve(np.triu(a), b)),
            (dense.log_abs_det(a), np.linalg.slogdet(a)[1]),
        ]:
            np.testing.assert_allclose(found, expected, rtol=1e-11, strict=True)


def test_solve_pivots():
    a = np.array([[1e-20, 1.0], [1.0, 1.0]])
    np.testing.assert_allclose(dense.solve(a, np.array([1.0, 2.0])), [1, 1])


@pytest.mark.parametrize("n", [1, 2, 5])
def test_singular_and_indefinite_matrices(n):
    for last in [0.0, -1.0]:
        assert np.isnan(dense.cholesky(np.diag([1.0] * (n - 1) + [last]))[0, 0])
    assert dense.log_abs_det(np.zeros((n, n))) == -np.inf
    assert not np.isfinite(dense.solve(np.zeros((n, n)), np.ones(n))).any()


@pytest.mark.parametrize("n", [2, 5])
def test_third_derivatives_at_any_scale(n):
    def along_ray(t, a):
        return dense.log_abs_det(t * a), dense.solve(t * a, a[0])[0], dense.cholesky(t * a)[-1, 0]

    third = jax.jit(
        jax.jacrev(jax.jacfwd(jax.jacrev(along_ray))),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    for scale in [1.0, 1e100, 1e-100]:
        a = scale * positive_definite(n)
        expected = 2 * n, -6, 3 / 8 * np.linalg.cholesky(a)[-1, 0]
        np.testing.assert_allclose(third(1.0, a), expected, rtol=1e-11)


@pytest.mark.parametrize("n", [2, 3, 9])
def test_symmetrize_is_exact_when_fused_with_a_product(n):
    x, y = np.random.default_rng(0).normal(size=(2, 100, n))
    found = np.asarray(jax.jit(jax.vmap(lambda x, y: dense.symmetrize(x[:, None] * y)))(x, y))
    np.testing.assert_array_equal(found, found.mT)
    outer = np.einsum("ki,kj->kij", x, y)
    np.testing.assert_allclose(found, (outer + outer.mT) / 2, atol=1e-14)
