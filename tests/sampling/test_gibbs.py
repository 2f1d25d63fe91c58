"""`method="gibbs"`, against integrals over the fibres and against laws in closed form."""

import warnings

import numpy as np
import pytest
from monte_carlo import assert_mean, mean_and_error

import riemstat as rs

FIVE = np.array([0.05, 0.2, 0.5, 0.7, 0.9])
POWERS = np.arange(1, 5)
# (n, sum, product, measure): the means of max x and of Σx², by quadrature.
GAMMA_MEANS = {
    (3, 6, 6, "area"): (2.99736094, 14.08399009),
    (3, 6, 6, "coarea"): (3.03064258, 14.12838685),
    (4, 10, 24, "area"): (4.07211150, 30.38237769),
    (4, 10, 24, "coarea"): (4.15057626, 30.58456798),
}
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def gibbs(manifold, log_density=None, *, draws=5000, **options):
    return rs.sample(manifold, log_density, method="gibbs", draws=draws, rng=0, **options)


def gamma_fibre(kind, n, total, product):
    sums = np.array([total, np.log(product)])
    if kind == "exact":
        return rs.GammaFibre(n, *sums)
    if kind == "additive":
        return rs.AdditiveFibre(n, lambda x: [x, np.log(x)], sums)
    return rs.LevelSet(lambda x: np.array([x.sum(), np.log(x).sum()]) - sums, shape=n)


@pytest.mark.parametrize(
    ("kind", "case"),
    [
        (kind, case) if case[0] == 4 and kind != "additive" else slow(kind, case)
        for kind in ("exact", "level set", "additive")
        for case in GAMMA_MEANS
        if kind != "additive" or case[0] == 4
    ],
    ids=str,
)
def test_means_on_the_gamma_fibre(kind, case):
    x = gibbs(gamma_fibre(kind, *case[:3]), measure=case[3], draws=20_000).points
    assert_mean(x.max(axis=-1), GAMMA_MEANS[case][0], error_under=0.004)
    assert_mean(np.sum(x**2, axis=-1), GAMMA_MEANS[case][1], error_under=0.01)
    assert_mean(x, case[1] / case[0], error_under=0.02)
    assert np.allclose(x.sum(axis=-1), case[1], rtol=1e-11)
    assert np.allclose(x.prod(axis=-1), case[2], rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "measure"),
    [
        ("exact", "coarea"),
        slow("exact", "area"),
        slow("generic", "coarea"),
        slow("generic", "area"),
    ],
)
def test_means_on_the_curve_of_order_four(kind, measure):
    fibre = rs.PowerSumFibre.through(FIVE)
    if kind == "generic":
        sums = np.sum(FIVE[:, None] ** POWERS, axis=0)
        constraint = lambda x: np.array([np.sum(x**power) for power in range(1, 5)]) - sums
        fibre = rs.LevelSet(constraint, shape=5, support=lambda x: x * (1 - x))
    with warnings.catch_warnings():
        if kind == "generic":  # the curve has pieces, each a reordering of the others
            warnings.filterwarnings("ignore", "The chains mixed badly")
        x = gibbs(fibre, measure=measure, start=FIVE).points
    largest = {"coarea": 0.88616837, "area": 0.88858882}[measure]
    assert_mean(x.max(axis=-1), largest, error_under=4e-4)
    if measure == "coarea":
        assert_mean(np.sum(x**5, axis=-1), 0.78819883, error_under=1e-4)
    assert np.allclose(np.sum(x**4, axis=-1), np.sum(FIVE**4), rtol=1e-9)


@pytest.mark.slow
def test_the_area_measure_reads_all_coordinates_when_blocks_are_many():
    fibre = rs.GammaFibre.through([0.2, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 7])
    conditional = gibbs(fibre, measure="coarea", draws=20_000).points
    weights = np.std(1 / conditional, axis=-1)  # in proportion to J
    least = conditional.min(axis=-1)
    expected = np.average(least, weights=weights)
    its_error = mean_and_error(weights * (least - expected) / weights.mean())[1]
    found, error = mean_and_error(gibbs(fibre, draws=20_000).points.min(axis=-1))
    assert abs(found - expected) < 4 * np.hypot(error, its_error) < abs(least.mean() - expected) / 8


def test_a_density_and_a_minimum_on_the_exact_draws():
    plain = gibbs(rs.GammaFibre(4, 10, np.log(24)), measure="coarea", draws=20_000).points
    weights = np.exp(plain[..., 0]) * (plain.min(axis=-1) >= 1)
    expected = np.average(plain[..., 0], weights=weights)
    its_error = mean_and_error(weights * (plain[..., 0] - expected) / weights.mean())[1]
    draws = gibbs(rs.GammaFibre(4, 10, np.log(24), minimum=1), lambda x: x[0], measure="coarea")
    found, error = mean_and_error(draws.points[..., 0])
    assert abs(found - expected) < 4 * np.hypot(error, its_error) < 0.06
    assert draws.points.min() >= 1
    assert draws.failures["support"] > 0
    inverses = 1 / draws.points
    against_area = draws.points[..., 0] - np.log(4 * np.std(inverses, axis=-1))
    assert np.allclose(draws.log_density, against_area)


def test_a_subclass_with_another_constraint_leaves_the_exact_draws():
    class Sphere(rs.GammaFibre):
        def constraint(self, x):
            return np.array([np.sum(x) - 10, np.sum(x**2) - 26])

    x = gibbs(Sphere(4, 10, np.log(24)), measure="coarea").points
    assert np.allclose(np.sum(x**2, axis=-1), 26)
    assert_mean((x - 2.5) ** 4, 0.75**2 / 5, error_under=0.003)


@pytest.mark.slow
def test_redundant_equations():
    rotations = rs.LevelSet(lambda r: r.T @ r - np.eye(3), shape=(3, 3), support=np.linalg.det)
    r = gibbs(rotations, draws=4000).points
    assert np.allclose(r.mT @ r, np.eye(3), atol=1e-9)
    assert_mean(np.trace(r, axis1=-2, axis2=-1) ** 2, 1, error_under=0.04)
    assert_mean(r**4, 1 / 5, error_under=0.01)


@pytest.mark.slow
def test_another_metric():
    class Fisher(rs.LevelSet):
        def inner_product(self, a, b, base_point):
            return np.sum(a * b / base_point)

    simplex = Fisher(lambda x: x.sum() - 1, shape=3, support=lambda x: x)
    x = gibbs(simplex, lambda x: np.log(x[0])).points
    assert_mean(x, np.array([1.5, 0.5, 0.5]) / 2.5, error_under=0.01)


def test_a_manifold_without_a_constraint_is_refused():
    with pytest.raises(rs.InputError, match="method='gibbs' moves blocks"):
        rs.sample(rs.Euclidean(2), lambda x: -x @ x, method="gibbs")
