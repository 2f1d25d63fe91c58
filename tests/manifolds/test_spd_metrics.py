from functools import cache, partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import riemstat as rs
from riemstat.metrics import AffineInvariant, Frobenius, LogEuclidean

CURVED = [AffineInvariant, LogEuclidean]  # their geodesics are not straight lines


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


# Derivatives are long programs that run a few times, so optimizing them does not pay.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def bound(metric, name):
    """The metric's own method, or else what a manifold derives from it."""
    if hasattr(metric, name):
        return getattr(metric(), name)
    return lambda *args: getattr(rs.SPD(len(args[-1]), metric()), name)(*args)


@cache
def method(metric, name):
    compiled = jax.jit(bound(metric, name))
    return lambda *args, **keywords: np.asarray(compiled(*args, **keywords))


def symmetric(n, seed=0):
    g = np.random.default_rng(seed).normal(size=(n, n))
    return (g + g.T) / 2


def point(n, seed, condition=10):
    q = np.linalg.eigh(symmetric(n, seed))[1]
    a = (1 + seed / 10) * q * np.geomspace(1, 1 / condition, n) @ q.T
    return (a + a.T) / 2


def assert_close(found, expected, tolerance=1e-12):
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def mp_function(f, a):
    values, vectors = mpmath.eigsy(mpmath.matrix(a))
    return vectors * mpmath.diag([f(x) for x in values]) * vectors.T


@mpmath.workdps(120)
def exact_squared_dist(metric, a, b):
    if metric is AffineInvariant:
        root = mp_function(lambda x: x**-0.5, a)
        log = mp_function(mpmath.log, root * mpmath.matrix(b) * root)
    else:
        log = mp_function(mpmath.log, a) - mp_function(mpmath.log, b)
    return float(mpmath.mnorm(log, "f") ** 2)


def scipy_geometry(metric, a, c, v):
    """The log of c at a, the transport of v from a to c, and the squared norm of v at a."""
    if metric is Frobenius:
        return c - a, v, np.sum(v * v)
    if metric is AffineInvariant:
        ratio = c @ np.linalg.inv(a)
        root, whitened = scipy.linalg.sqrtm(ratio), np.linalg.solve(a, v)
        return scipy.linalg.logm(ratio) @ a, root @ v @ root.T, np.sum(whitened * whitened.T)
    log_a, log_c = scipy.linalg.logm(a), scipy.linalg.logm(c)
    flat = scipy.linalg.logm(np.block([[a, v], [0 * a, a]]))[: len(a), len(a) :]
    log = scipy.linalg.expm_frechet(log_a, log_c - log_a)[1]
    return log, scipy.linalg.expm_frechet(log_c, flat)[1], np.sum(flat * flat)


@pytest.mark.parametrize("metric", [*CURVED, Frobenius])
@pytest.mark.parametrize("n", [2, 64])
def test_closed_forms_match_scipy_at_any_scale(metric, n):
    a, v = point(n, 0), symmetric(n, 2)
    for c in [point(n, 1), a + 0.01 * point(n, 1)]:
        log, moved, squared_norm = scipy_geometry(metric, a, c, v)
        for s in [1.0, 1e-100, 1e100]:
            for found, expected in [
                (method(metric, "log")(s * c, s * a), log),
                (method(metric, "exp")(s * log, s * a), c),
                (method(metric, "parallel_transport")(s * v, s * a, end_point=s * c), moved),
            ]:
                assert_close(found, s * expected, 1e-11)
                np.testing.assert_array_equal(found, found.T)
    assert_close(method(metric, "inner_product")(v, v, a), squared_norm)
    assert_close(method(metric, "squared_dist")(a, c), scipy_geometry(metric, a, c, log)[2], 1e-11)


@pytest.mark.parametrize("metric", [*CURVED, Frobenius])
def test_frame_is_orthonormal_and_gives_the_volumes(metric):
    a, v, upper = point(5, 0), symmetric(5, 1) / 5, np.triu_indices(5)
    frame = method(metric, "frame")(a)
    np.testing.assert_array_equal(frame, frame.mT)
    inner = method(metric, "inner_product")
    assert_close(np.array([[inner(e, f, a) for e in frame] for f in frame]), np.eye(15))

    density, exp = method(metric, "area_density"), method(metric, "exp")
    assert_close(density(a), 1 / abs(np.linalg.det([e[upper] for e in frame])))
    assert_close(method(metric, "log_area_density")(a), np.log(density(a)))
    pushed = [(exp(v + 1e-5 * e, a) - exp(v - 1e-5 * e, a))[upper] / 2e-5 for e in frame]
    expected = abs(np.linalg.det(pushed)) * density(exp(v, a))
    assert_close(method(metric, "exp_jacobian")(v, a), expected, 1e-8)


@pytest.mark.parametrize("metric", [*CURVED, Frobenius])
def test_dist_hessian_and_curvature_match_differences(metric):
    a, c = point(5, 0), point(5, 1)
    frame, exp = method(metric, "frame")(a), method(metric, "exp")
    hessian = method(metric, "dist_hessian")(c, a)
    for x in np.random.default_rng(0).normal(size=(3, 15)):
        ends = [exp(t * np.tensordot(x, frame, 1), a) for t in [-1e-4, 0, 1e-4]]
        halves = [method(metric, "squared_dist")(end, c) / 2 for end in ends]
        assert_close(x @ hessian @ x, np.diff(halves, 2) / 1e-8, 1e-6)
    # In normal coordinates the volume density is 1 - Ric(v, v) / 6 + ...
    ricci = [6e6 * (1 - method(metric, "exp_jacobian")(1e-3 * e, a)) for e in frame]
    assert_close(method(metric, "scalar_curvature")(a), sum(ricci), 1e-6)


@pytest.mark.parametrize("metric", CURVED)
def test_one_by_one(metric):
    assert_close(method(metric, "log")(np.array([[4.0]]), np.array([[2.0]])), 2 * np.log(2), 1e-15)


@pytest.mark.parametrize("metric", CURVED)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_close_and_ill_conditioned_points(metric, n):
    squared_dist, a = method(metric, "squared_dist"), point(n, 0)
    assert squared_dist(a, a) == 0
    close = a + 1e-9 * symmetric(n, 1)
    assert_close(squared_dist(a, close), exact_squared_dist(metric, a, close), 1e-13)
    a, c = point(n, 0, condition=1e12), point(n, 1, condition=1e12)
    assert squared_dist(a, a) == 0
    assert_close(squared_dist(a, c), exact_squared_dist(metric, a, c), 1e-5)
    assert np.isnan(squared_dist(a, -c))


@pytest.mark.parametrize("metric", CURVED)
@pytest.mark.parametrize("n", [2, 3, 5])
def test_variables_on_very_different_scales(metric, n):
    for scales in 10 ** np.random.default_rng(0).uniform(-6, 6, size=(4, 2, n)):
        a, c = (point(n, seed) * np.outer(s, s) for seed, s in enumerate(scales))
        assert_close(method(metric, "squared_dist")(a, c), exact_squared_dist(metric, a, c), 1e-9)


def test_affine_distance_between_large_matrices_on_different_scales():
    scales = 10 ** np.random.default_rng(0).uniform(-6, 6, size=(2, 64))
    a, c = (point(64, seed) * np.outer(s, s) for seed, s in enumerate(scales))
    # Swapping the points swaps the large eigenvalues of a⁻¹ c with the small ones.
    squared_dist = method(AffineInvariant, "squared_dist")
    assert_close(squared_dist(a, c), squared_dist(c, a))


def test_affine_distance_of_a_thin_matrix_to_its_rotation():
    a, rotation = np.diag([1, 1e-10]), np.array([[0.6, -0.8], [0.8, 0.6]])
    c = rotation @ a @ rotation.T
    # The eigenvalues of a⁻¹ c multiply to 1 and add up to 0.64e10 + 0.72; the distance is 31.93233.
    # Rounding c moves its small eigenvalue by a millionth.
    expected = np.sqrt(2) * np.arccosh(0.32e10 + 0.36)
    for pair in [(a, c), (c, a)]:
        assert abs(np.sqrt(method(AffineInvariant, "squared_dist")(*pair)) - expected) < 1e-6


def test_log_euclidean_norm_at_a_small_scale():
    v, a = 1e-13 * np.array([[0.0, 1], [1, 0]]), 1e-13 * np.diag([3.0, 6])
    assert_close(method(LogEuclidean, "inner_product")(v, v, a), 2 * (np.log(2) / 3) ** 2, 1e-15)


@pytest.mark.parametrize("n", [2, 5])
def test_affine_mean_of_ill_conditioned_matrices(n):
    points = [point(n, seed, condition=1e12) for seed in range(20)]
    log, exp = method(AffineInvariant, "log"), method(AffineInvariant, "exp")
    mean = np.mean(points, axis=0)
    for _ in range(300):
        step = np.mean([log(p, mean) for p in points], axis=0)
        mean = exp(step / 10, mean)
    assert method(AffineInvariant, "inner_product")(step, step, mean) < 1e-10**2
    # The mean's determinant is the geometric mean of theirs, each known to about 1e-4.
    assert abs(np.linalg.slogdet(mean)[1] - np.linalg.slogdet(points)[1].mean()) < 1e-4


@pytest.mark.parametrize("metric", CURVED)
def test_gradient_and_hessian_of_squared_dist(metric):
    gradient = jax.grad(metric().squared_dist)
    both = quick_jit(lambda a, c, v: jax.jvp(lambda a: gradient(a, c), (a,), (v,)))
    identity, v = np.eye(2), symmetric(2)
    assert_close(both(identity, np.array([[2.0, 1], [1, 2]]), v)[0], -np.log(3))
    first, second = both(identity, identity, v)
    assert not first.any()
    assert_close(second, 2 * v)
    a, c = point(2, 0), point(2, 1)
    difference = both(a + 1e-6 * v, c, v)[0] - both(a - 1e-6 * v, c, v)[0]
    assert_close(both(a, c, v)[1], difference / 2e-6, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("metric", CURVED)
def test_every_gradient_matches_differences_at_repeated_eigenvalues(metric):
    n = 5
    directions = np.array([symmetric(n, seed) for seed in range(3)])

    def results(call, a, c, v):
        return [
            call("inner_product")(v, c, a),
            call("exp")(v, a),
            call("log")(c, a),
            call("squared_dist")(a, c),
            call("parallel_transport")(v, a, end_point=c),
            call("frame")(a),
            call("area_density")(a),
            call("exp_jacobian")(v, a),
            call("dist_hessian")(c, a),
        ]

    def total(call, arguments):
        flat = jnp.concatenate([jnp.ravel(r) for r in results(call, *arguments)])
        return flat @ np.random.default_rng(0).normal(size=len(flat))

    gradient = quick_jit(jax.grad(partial(total, lambda name: bound(metric, name))))
    value, identity = partial(total, partial(method, metric)), np.eye(n)
    for arguments in [
        [identity, identity, 0 * identity],
        [identity + 1, 2 * identity + 0.3, identity - 0.5],
        [point(n, 0), point(n, 1), symmetric(n, 4) / 10],
    ]:
        x = np.array(arguments)
        difference = (value(x + 1e-6 * directions) - value(x - 1e-6 * directions)) / 2e-6
        assert_close(np.sum(gradient(x) * directions), difference, 1e-7)


def test_second_derivative_of_the_affine_exp_jacobian():
    def along(t, v):
        return AffineInvariant().exp_jacobian(v + t * np.array([[0.0, 1], [1, 0]]), np.eye(2))

    second = quick_jit(jax.grad(jax.grad(along)))
    # Half the gap between the eigenvalues is u = sqrt(s² + t²), and the Jacobian is sinh u / u.
    assert_close(second(0.0, np.zeros((2, 2))), 1 / 3)
    assert_close(second(0.0, np.diag([1.0, -1])), np.cosh(1) - np.sinh(1))


def test_euclidean_exp_may_leave_the_cone():
    assert_close(method(Frobenius, "exp")(-3 * np.eye(2), np.eye(2)), -2 * np.eye(2), 0)


def test_an_area_density_that_overflows_points_to_its_logarithm():
    space, point = rs.SPD(2), 1e-110 * np.eye(2)
    with pytest.raises(rs.InputError, match="overflows. Use `log_area_density`"):
        space.area_density(point)
    gain = space.log_area_density(point) - space.log_area_density(np.eye(2))
    assert gain == pytest.approx(-1.5 * np.linalg.slogdet(point)[1])
