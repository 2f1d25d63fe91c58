"""The log-Cholesky, power-Euclidean and Bures-Wasserstein metrics, against SciPy and their laws."""

import numpy as np
import pytest
from monte_carlo import assert_mean
from own_metrics import log_cholesky
from scipy import linalg, stats

import riemstat as rs

P = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.7]])
Q = np.array([[0.5, -0.4, 0.1], [-0.4, 3.0, 0.9], [0.1, 0.9, 1.2]])


def by_power(power):
    flat = lambda p: linalg.fractional_matrix_power(p, power) / power
    return lambda p, q: np.linalg.norm(flat(p) - flat(q))


def wasserstein(p, q):
    return np.sqrt(np.trace(p + q - 2 * linalg.sqrtm(p @ q)))


METRICS = {
    "log-cholesky": (
        "log-cholesky",
        lambda p, q: np.linalg.norm(log_cholesky(p) - log_cholesky(q)),
    ),
    "root": (rs.metrics.PowerEuclidean(0.5), by_power(0.5)),
    "inverse": (rs.metrics.PowerEuclidean(-1), by_power(-1)),
    "bures-wasserstein": ("bures-wasserstein", wasserstein),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", METRICS)
def test_geodesics_divide_the_known_distance(name):
    metric, distance = METRICS[name]
    space = rs.SPD(3, metric)
    vector, whole = space.log(Q, P), distance(P, Q)
    assert (space.dist(P, Q), space.norm(vector, P)) == pytest.approx((whole, whole), rel=1e-10)
    between = space.exp(0.3 * vector, P)
    parts = distance(P, between), distance(between, Q)
    assert parts == pytest.approx((0.3 * whole, 0.7 * whole), rel=1e-10)


@pytest.mark.parametrize("metric", [rs.metrics.PowerEuclidean(0.5), "bures-wasserstein"], ids=str)
def test_paths_that_leave_the_cone_are_flagged(metric):
    space = rs.SPD(1, metric)
    with pytest.warns(rs.ConvergenceWarning, match="paths leave SPD"):
        ends = rs.OrnsteinUhlenbeck(space, theta=0, sigma2=1).simulate(
            [[1]], [0, 1], paths=4000, rng=0
        )
    to_edge = 1 if metric == "bures-wasserstein" else 2
    assert_mean(ends[None, :, 1, 0, 0] < 0, stats.norm.cdf(-to_edge), error_under=0.01)


def test_bures_wasserstein_paths_have_the_radius_of_a_cone():
    """With the point at the tip, 2 x 2 matrices are a cone: tr P is a squared Bessel process."""
    model = rs.OrnsteinUhlenbeck(rs.SPD(2, "bures-wasserstein"), theta=0, sigma2=0.02)
    ends = model.simulate(P[:2, :2], [0, 1], paths=4000, rng=0)[:, 1]
    assert stats.kstest(np.trace(ends, 0, 1, 2) / 0.02, stats.ncx2(3, 3 / 0.02).cdf).pvalue > 0.01


def test_the_bures_wasserstein_heat_kernel_is_that_of_a_cone():
    """The cone is over a sphere of radius 1/2, so the kernel is a series in its harmonics."""
    from scipy.special import eval_legendre, ive

    p, q, t = P[:2, :2], Q[:2, :2], 0.4
    r, s, degrees = np.sqrt(np.trace(p)), np.sqrt(np.trace(q)), np.arange(60)
    angle = 2 * np.arccos((r**2 + s**2 - wasserstein(p, q) ** 2) / (2 * r * s))
    radial = ive(np.sqrt(0.25 + 4 * degrees * (degrees + 1)), r * s / t)
    series = radial @ ((2 * degrees + 1) / np.pi * eval_legendre(degrees, np.cos(angle)))
    exact = np.log(series / (t * np.sqrt(r * s))) - (r - s) ** 2 / (2 * t)
    model = rs.OrnsteinUhlenbeck(rs.SPD(2, "bures-wasserstein"), theta=0, sigma2=1)
    assert model.log_transition(p, q, t, rng=0) == pytest.approx(exact, abs=0.01)


@pytest.mark.slow
def test_a_fit_under_bures_wasserstein_recovers_the_truth():
    space, mean = rs.SPD(2, "bures-wasserstein"), P[:2, :2]
    model = rs.OrnsteinUhlenbeck(space, theta=0.5, mean=mean, sigma2=0.04)
    points = model.simulate(mean, np.arange(200), rng=0)[0]
    draws = np.asarray(rs.fit_ou(space, points, draws=300, rng=0).draws)
    assert np.all(np.abs(draws.mean(axis=0) - [0.5, 0.04, *mean.ravel()]) < 3.5 * draws.std(axis=0))


def test_a_saved_fit_keeps_its_power(tmp_path):
    space = rs.SPD(2, rs.metrics.PowerEuclidean(0.25))
    points = space.random_point(30, rng=0) + 3 * np.eye(2)
    rs.fit_ou(space, points, draws=300, rng=0).save(tmp_path / "fit.nc")
    assert rs.load(tmp_path / "fit.nc").manifold.metric.power == 0.25
