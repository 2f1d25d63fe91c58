import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

from riemstat._numerics import matrix_functions as mf
from riemstat._numerics.divided_differences import EXP, INV_SQRT, LOG, SQRT, divided_differences
from riemstat._numerics.spectral import derivative

dexpm = jax.jit(lambda a, h: derivative(EXP, mf.spectrum(a), h))
dlogm = jax.jit(lambda a, h: derivative(LOG, mf.positive_spectrum(a), h))


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def symmetric(n, seed=0):
    g = np.random.default_rng(seed).normal(size=(n, n))
    return (g + g.T) / 2


def with_eigenvalues(values):
    q = np.linalg.eigh(symmetric(len(values), seed=9))[1]
    a = q * values @ q.T
    return (a + a.T) / 2


def assert_close(found, expected, tolerance=1e-13):
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def mp_function(f, a):
    values, vectors = mpmath.eigsy(mpmath.matrix(a))
    return vectors * mpmath.diag([f(x) for x in values]) * vectors.T


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_eigh_matches_lapack_at_any_scale(n):
    g = np.random.default_rng(n).normal(size=(2, 500, n, n))
    a = np.concatenate(
        [g[0], 1e150 * g[0], 1e-150 * g[0], np.round(g[1]), np.eye(n) + 1e-15 * g[1]]
    )
    a = a + a.mT
    values, vectors = map(np.asarray, jax.vmap(mf.eigh)(a))
    bound = 1e-14 * np.abs(a).max(axis=(1, 2))
    assert np.all(np.abs(values - np.linalg.eigvalsh(a)).max(axis=1) <= bound)
    assert np.all(np.abs(vectors * values[:, None] @ vectors.mT - a).max(axis=(1, 2)) <= bound)
    assert_close(vectors.mT @ vectors, np.eye(n))


def test_eigh_derivative_rebuilds_the_direction():
    def rebuild(a):
        values, vectors = mf.eigh(a)
        return vectors * values @ vectors.T

    h = symmetric(2, seed=1)
    assert_close(jax.jit(lambda a: jax.jvp(rebuild, (a,), (h,))[1])(symmetric(2)), h)


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_values_match_scipy_and_are_exactly_symmetric(n):
    a, h = with_eigenvalues(np.linspace(0.3, 4, n)), symmetric(n)
    cases = [
        (mf.expm(a), scipy.linalg.expm(a)),
        (mf.logm(a), scipy.linalg.logm(a)),
        (dlogm(a, h), scipy.linalg.logm(np.block([[a, h], [0 * a, a]]))[:n, n:]),
    ]
    if n != 3:  # slow to compile, and these share its eigensolver with the others
        cases += [
            (mf.sqrtm(a), scipy.linalg.sqrtm(a)),
            (mf.inv_sqrtm(a), np.linalg.inv(scipy.linalg.sqrtm(a))),
            (dexpm(a, h), scipy.linalg.expm_frechet(a, h)[1]),
        ]
    for found, expected in cases:
        assert_close(found, expected, 1e-12)
        np.testing.assert_array_equal(found, found.T)


@pytest.mark.parametrize("n", [2, 6])
def test_edge_of_the_domain(n):
    indefinite = with_eigenvalues(np.linspace(-1e-6, 1, n))
    for f in [mf.logm, mf.sqrtm, mf.inv_sqrtm]:
        assert np.isnan(f(indefinite)).all()
    assert_close(mf.sqrtm(np.ones((n, n))), np.ones((n, n)) / np.sqrt(n), 1e-7)


@pytest.mark.parametrize("n", [3, 6])
def test_logm_of_variables_on_very_different_scales(n):
    scales = np.random.default_rng(0).permutation(np.logspace(-8, 8, n))
    a = with_eigenvalues(np.linspace(1, 3, n)) * np.outer(scales, scales)
    with mpmath.workdps(80):
        expected = np.array(mp_function(mpmath.log, a).tolist(), dtype=float)
    assert_close(mf.logm(a), expected)


def test_dlogm_at_a_small_scale():
    h = np.array([[0.0, 1], [1, 0]])
    assert_close(dlogm(1e-13 * np.diag([3.0, 6]), 1e-13 * h), np.log(2) / 3 * h, 1e-15)


@pytest.mark.parametrize(
    "function, exact",
    [(EXP, mpmath.exp), (LOG, mpmath.log), (SQRT, mpmath.sqrt), (INV_SQRT, lambda x: x**-0.5)],
)
def test_third_divided_differences_at_every_gap(function, exact):
    nodes = 1 + np.logspace(-13, 0.5, 60)[:, None] * [0.3, 1.0, 0.0, 0.9]
    found = jax.jit(jax.vmap(lambda x: divided_differences(function, x, 3)[0, 1, 2, 3]))(nodes)
    with mpmath.workdps(80):
        expected = [
            float(sum(exact(x) / mpmath.fprod(x - y for y in row if y != x) for x in row))
            for row in mpmath.matrix(nodes).tolist()
        ]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(
    "f, exact, n, scale, modes",
    [
        (mf.logm, mpmath.log, 5, 1e-100, (jax.grad, jax.grad, jax.grad)),
        (mf.expm, mpmath.exp, 3, 1.0, (jax.jacfwd, jax.grad, jax.jacfwd)),
        (mf.sqrtm, mpmath.sqrt, 2, 1e100, (jax.jacfwd, jax.jacfwd, jax.grad)),
    ],
)
def test_mixed_third_derivative_at_repeated_eigenvalues(f, exact, n, scale, modes):
    weight, *directions = (symmetric(n, seed) for seed in range(4))

    def scalar(r, s, t, a):
        step = r * directions[0] + s * directions[1] + t * directions[2]
        return jnp.sum(weight * f(a + scale * step))

    for i, mode in enumerate(modes):
        scalar = mode(scalar, argnums=i)
    third = jax.jit(scalar, compiler_options={"xla_backend_optimization_level": 0})

    def reference(*steps):
        step = sum(t * mpmath.matrix(h) for t, h in zip(steps, directions))
        image = mp_function(exact, mpmath.matrix(a) + scale * step)
        return sum(weight[i, j] * image[i, j] for i, j in np.ndindex(n, n))

    for a in [np.eye(n), with_eigenvalues([2, 2 + 1e-9, 0.5, 2, 7][:n])]:
        a = scale * a
        expected = float(mpmath.diff(reference, (0, 0, 0), (1, 1, 1)))
        assert_close(third(0.0, 0.0, 0.0, a), expected, 1e-11)


def test_hessian_through_a_loop_and_a_batch_with_a_shared_direction():
    def total(t):
        def step(carry, size):
            images = jax.vmap(lambda s: dlogm(s * jnp.eye(2) + t * h, t * h))(size * sizes)
            return carry + images[:, 0, 1].sum(), None

        return jax.lax.scan(step, 0.0, sizes)[0]

    h, sizes = symmetric(2), np.array([1.0, 2.0])
    # The images are t h (s + t h)⁻¹ = t h / s - t² h² / s² + ...
    expected = -2 * (h @ h)[0, 1] * np.sum(np.outer(sizes, sizes) ** -2)
    assert_close(jax.jit(jax.grad(jax.grad(total)))(0.0), expected)
