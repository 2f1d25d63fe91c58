"""Transition densities, against heat kernels, a Galerkin solver and flat closed forms."""

import numpy as np
import pytest
from diffusions import CASES, MEAN, MEAN_OF_THREE, flat_density, flat_log, matrix, numpy_bridges
from scipy import stats

import riemstat as rs

# The errors of Euler's scheme with 20 steps and the symmetric one with 5, and their rounding.
SCHEME_ERRORS = {
    "i": ((1.5e-4, 1e-5), (-4e-6, 1e-6)),
    "ii": ((-0.031, 1e-3), (0, 0.002)),
    "A": ((0.0042, 1e-4), (-3.5e-4, 1e-5)),
    "B": ((-0.0068, 1e-4), (-1.5e-4, 1e-5)),
    "C": ((-0.0030, 1e-4), (-3.5e-3, 1e-4)),
    "D": ((-0.0022, 1e-4), (0, 1e-4)),
    "F": ((0.526, 1e-3), (0.019, 1e-3)),
}
SPHERE = [(1, 0.5, -1.97263575), (2, 1, -3.24730189), (3, 0.5, -8.38070418)]


def miss(case, **options):
    start, end, duration, sigma2, theta, exact = CASES[case]
    model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=theta, mean=MEAN, sigma2=sigma2)
    value, error = model.log_transition(start, end, duration, rng=0, return_error=True, **options)
    return value - exact, error


def on_sphere(sphere, distance, duration, **options):
    end = [np.cos(distance), 0.6 * np.sin(distance), 0.8 * np.sin(distance)]
    model = rs.OrnsteinUhlenbeck(sphere, theta=0, sigma2=1)
    return model.log_transition([1, 0, 0], end, duration, rng=0, **options)


@pytest.mark.parametrize(
    ("case", "scheme"),
    [(case, "auto") for case in CASES]
    + [pytest.param(case, "euler", marks=pytest.mark.slow) for case in ("ii", "D", "F")],
)
def test_automatic_steps_reach_the_reference(case, scheme):
    error, claimed = miss(case, scheme=scheme)
    assert abs(error) < 0.01
    assert 0 < claimed < 0.01


@pytest.mark.parametrize("case", CASES)
def test_each_scheme_has_its_known_error(case):
    for (scheme, steps), (known, rounding) in zip(
        [("euler", 20), ("symmetric", 5)], SCHEME_ERRORS[case]
    ):
        error, noise = miss(case, scheme=scheme, steps=steps, paths=40_000)
        assert abs(error - known) < rounding + 4 * noise


@pytest.mark.parametrize(("scheme", "steps", "order"), [("euler", 20, 1), ("symmetric", 2, 2)])
def test_order_of_convergence(scheme, steps, order):
    coarse, fine = (miss("F", scheme=scheme, steps=m, paths=100_000)[0] for m in (steps, 2 * steps))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_starts_ends_and_durations_broadcast():
    starts, ends, durations, *_, exact = map(np.array, zip(CASES["i"], CASES["A"]))
    model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=0, sigma2=1)
    pairs = np.stack([starts, ends])
    values, errors = model.log_transition(pairs, pairs[::-1], durations, rng=0, return_error=True)
    np.testing.assert_allclose(values, [exact, exact], atol=0.01, rtol=0)  # Brownian symmetry
    assert errors.shape == (2, 2) and errors.max() < 0.01


def test_time_change_keeps_the_limit():
    assert abs(miss("F", time_change=True)[0]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "duration", "exact"), SPHERE)
def test_sphere(distance, duration, exact):
    assert on_sphere(rs.Sphere(2), distance, duration) == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_sphere_as_a_bare_level_set():
    bare = rs.LevelSet(lambda x: x @ x - 1, shape=3)
    distance, duration, exact = SPHERE[0]
    assert on_sphere(bare, distance, duration) == pytest.approx(exact, abs=0.01)
    for distance, duration, _ in SPHERE[1:]:
        for steps, paths in ((1, 2), (4, 250)):
            (ours, noise), (closed, other) = (
                on_sphere(space, distance, duration, steps=steps, paths=paths, return_error=True)
                for space in (bare, rs.Sphere(2))
            )
            assert abs(ours - closed) < 1e-8 + 4 * np.hypot(noise, other)


def test_hyperbolic_space_has_its_heat_kernel():
    r, t = 1.7, 1.3
    exact = -1.5 * np.log(2 * np.pi * t) + np.log(r / np.sinh(r)) - t / 2 - r * r / (2 * t)
    model = rs.OrnsteinUhlenbeck(rs.Hyperbolic(3), theta=0, sigma2=2)
    value = model.log_transition([1, 0, 0, 0], [np.cosh(r), 0, np.sinh(r), 0], t / 2, rng=0)
    assert value == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("steps", ["auto", 7])
def test_log_euclidean_is_a_flat_process_in_the_logarithm(steps):
    start, end = matrix(2, 1, 2), matrix(0.4, -0.3, 3)
    model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=2, mean=MEAN, sigma2=0.7)
    value = model.with_metric("log-euclidean").log_transition(start, end, 1.5, steps=steps)
    assert value == pytest.approx(flat_density(*flat_log([start, end, MEAN]), 2, 0.7, 1.5))
    assert model.manifold.metric == "affine-invariant"


@pytest.mark.slow
def test_a_metric_of_which_only_the_inner_product_is_written():
    class Precision(rs.SPDMetric):
        def inner_product(self, a, b, base_point):
            inverse = np.linalg.inv(base_point)
            return np.trace(inverse @ a @ inverse @ inverse @ b @ inverse)

    points = np.array([matrix(1, 0.2, 1), matrix(1.2, 0.1, 0.9), matrix(1, 0.3, 1.1)])
    flat = np.linalg.inv(points).reshape(3, 4)[:, [0, 1, 3]] * [1, np.sqrt(2), 1]
    model = rs.OrnsteinUhlenbeck(rs.SPD(2, Precision()), theta=1, mean=points[2], sigma2=0.02)
    value = model.log_transition(*points[:2], 0.5, steps=3, rng=0)
    assert value == pytest.approx(flat_density(*flat, 1, 0.02, 0.5), abs=1e-6)


@pytest.mark.slow
def test_a_bare_manifold_agrees_with_the_built_in_one():
    class HalfPlane(rs.Manifold):
        def inner_product(self, a, b, base_point):
            return a @ b / base_point[1] ** 2

        def belongs(self, point):
            return point[1] > 0

    points = np.array([[0, 1], [0.8, 1.5], [-1, 0.7]])
    x, y = points.T
    lifted = np.column_stack([x**2 + y**2 + 1, x**2 + y**2 - 1, 2 * x]) / (2 * y[:, None])
    (ours, noise), (closed, other) = (
        rs.OrnsteinUhlenbeck(space, theta=0.8, mean=mean, sigma2=1).log_transition(
            start, end, 1, steps=3, paths=300, rng=0, return_error=True
        )
        for space, (start, end, mean) in ((HalfPlane(2), points), (rs.Hyperbolic(2), lifted))
    )
    assert abs(ours - closed) < 4 * np.hypot(noise, other) < 0.03


def test_three_by_three_agrees_with_plain_numpy():
    start, end = np.diag([1.0, 2, 0.5]), MEAN_OF_THREE + 0.3 * np.eye(3)
    rng = np.random.default_rng(0)
    weights = np.exp(numpy_bridges(start, end, MEAN_OF_THREE, 0.7, 1.2, 1, 4, 10_000, rng))
    model = rs.OrnsteinUhlenbeck(rs.SPD(3), theta=0.7, mean=MEAN_OF_THREE, sigma2=1.2)
    value, noise = model.log_transition(start, end, 1, steps=4, rng=0, return_error=True)
    assert abs(value - np.log(weights.mean())) < 4 * np.hypot(noise, stats.variation(weights) / 100)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_density_is_unchanged_by_a_congruence(scale):
    start, end, duration, sigma2, theta, exact = CASES["D"]
    g = scale * np.array([[2, -30], [0.1, 1]])
    model = rs.OrnsteinUhlenbeck(rs.SPD(2), theta=theta, mean=g @ MEAN @ g.T, sigma2=sigma2)
    value = model.log_transition(g @ start @ g.T, g @ end @ g.T, duration, rng=0)
    assert value == pytest.approx(exact, abs=0.01)


def test_a_long_transition_reaches_the_stationary_law():
    end, space = matrix(2, 1, 1.5), rs.SPD(2)
    model = rs.OrnsteinUhlenbeck(space, theta=0.5, mean=MEAN, sigma2=1)
    stationary = -0.5 * space.squared_dist(end, MEAN) - 2.92621492
    assert model.log_transition(MEAN, end, 16, rng=0) == pytest.approx(stationary, abs=0.01)


def test_a_large_error_is_not_silent():
    with pytest.warns(rs.ConvergenceWarning, match="has an error of about"):
        on_sphere(rs.Sphere(2), 3, 0.5, steps=8, paths=50)


def test_new_numbers_compile_nothing(compilations):
    miss("D", steps=3)
    compilations.reset()
    miss("C", steps=11, paths=5000)
    assert compilations.count == 0
