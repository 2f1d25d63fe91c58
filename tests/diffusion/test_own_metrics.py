"""Geometries as users write them, against the built-in ones and the reference densities."""

import numpy as np
import pandas as pd
import pytest
from diffusions import CASES, IDENTITY, MEAN, flat_density, matrix
from monte_carlo import assert_mean
from own_metrics import (
    AffineOfOne,
    AffineOfThree,
    LogCholeskyOfThree,
    from_log_cholesky,
    log_cholesky,
)
from scipy import stats

import riemstat as rs

slow = pytest.mark.slow
SHORT = {"draws": 400, "chains": 2, "warmup": 20, "rng": 0}
FLAT_METRICS = [
    "log-cholesky",
    pytest.param(rs.PullbackMetric(log_cholesky, from_log_cholesky), marks=slow),
    pytest.param(rs.PullbackMetric(log_cholesky), marks=slow),
    pytest.param(LogCholeskyOfThree(), marks=slow),
]


@pytest.fixture
def matrices(data_dir):
    table = pd.read_csv(data_dir / "amzn_spy.csv")
    return table[["amzn", "amzn_spy", "amzn_spy", "spy"]].to_numpy()[:200].reshape(-1, 2, 2)


def assert_same_posterior(one, other):
    """Below each quantile of one lies the same share of the other, to four binomial errors."""
    levels = np.array([[0.1], [0.5], [0.9]])
    quantiles = np.quantile(np.asarray(other.draws), levels[:, 0], axis=0)
    shares = np.mean(np.asarray(one.draws)[:, None] < quantiles, axis=0)
    inverse_size = sum(1 / fit.summary()["ess_bulk"].to_numpy() for fit in (one, other))
    assert np.all(np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) * inverse_size))


@pytest.mark.parametrize("metric", FLAT_METRICS, ids=str)
def test_a_flat_metric_has_exact_steps_and_one_posterior(metric, matrices):
    space, end = rs.SPD(2, metric), matrix(1.3, 0.5, 0.9)
    flat = [log_cholesky(p)[np.tril_indices(2)] for p in (IDENTITY, end, MEAN)]
    model = rs.OrnsteinUhlenbeck(space, theta=2, mean=MEAN, sigma2=0.7)
    assert model.log_transition(IDENTITY, end, 0.9) == pytest.approx(
        flat_density(*flat, 2, 0.7, 0.9)
    )

    fit = rs.fit_ou(space, matrices, **SHORT)
    assert fit.steps == 1 and "flat" in fit.steps_reason
    if metric == "log-cholesky":
        return
    assert_same_posterior(fit, rs.fit_ou(rs.SPD(2, "log-cholesky"), matrices, **SHORT | {"rng": 1}))


@slow
@pytest.mark.parametrize(
    ("metric", "cases"), [(AffineOfThree(), list(CASES)), (AffineOfOne(), list("iABD"))], ids=str
)
def test_a_curved_metric_has_the_reference_densities(metric, cases):
    for start, end, duration, sigma2, theta, exact in map(CASES.get, cases):
        model = rs.OrnsteinUhlenbeck(rs.SPD(2, metric), theta=theta, mean=MEAN, sigma2=sigma2)
        value, _ = model.log_transition(start, end, duration, rng=0, return_error=True)
        assert value == pytest.approx(exact, abs=0.01)


@slow
def test_a_curved_metric_has_the_built_in_posterior(matrices, tmp_path):
    metric = AffineOfThree()
    options = SHORT | {"steps": 2, "draws": 400, "checkpoint": tmp_path / "run.npz"}
    fit, again = (rs.fit_ou(rs.SPD(2, metric), matrices[:33], **options) for _ in range(2))
    assert_same_posterior(fit, rs.fit_ou(rs.SPD(2), matrices[:33], steps=2, rng=1))
    np.testing.assert_array_equal(again.draws, fit.draws)


@slow
def test_an_ill_conditioned_end_keeps_its_accuracy():
    start, end, duration, *_ = CASES["ii"]
    ours, known = (
        rs.OrnsteinUhlenbeck(space, theta=0, sigma2=1).log_transition(
            start, end, duration, steps=8, paths=32, rng=0
        )
        for space in (rs.SPD(2, AffineOfOne()), rs.SPD(2))
    )
    assert ours == pytest.approx(known, abs=0.01)


def test_a_product_of_flat_factors_has_exact_steps():
    space = rs.Product(rs.Euclidean(1), rs.SPD(1, "log-euclidean"))
    start, end, mean = np.array([[0, 0], [1, -1], [0.5, 2]])
    as_point = lambda x: [x[0], np.exp(x[1])]
    model = rs.OrnsteinUhlenbeck(space, theta=2, mean=as_point(mean), sigma2=0.7)
    value, error = model.log_transition(as_point(start), as_point(end), 3, return_error=True)
    assert (value, error) == (pytest.approx(flat_density(start, end, mean, 2, 0.7, 3)), 0)


class Bump(rs.Metric):
    """The plane, but for a hill around the origin."""

    def inner_product(self, a, b, base_point):
        return a @ b * (1 + np.exp(-(base_point @ base_point)))


@slow
def test_flatness_is_judged_where_the_paths_go():
    model = rs.OrnsteinUhlenbeck(rs.Euclidean(2).with_metric(Bump()), theta=0, sigma2=0.1)
    far, error = model.log_transition([20, 0], [20, 1], 1, return_error=True)
    assert (far, error) == (pytest.approx(stats.norm.logpdf([0, 1], 0, 0.1**0.5).sum()), 0)
    _, error = model.log_transition([2.5, 0], [2.5, 1], 1, rng=0, return_error=True)
    assert error > 0


@slow
def test_a_circle_is_flat_only_until_paths_can_go_round():
    model = rs.OrnsteinUhlenbeck(rs.LevelSet(lambda x: x @ x - 1, shape=2), theta=0, sigma2=1)
    end = [np.cos(0.3), np.sin(0.3)]
    assert model.log_transition([1, 0], end, 0.05) == pytest.approx(
        stats.norm.logpdf(0.3, 0, 0.05**0.5)
    )
    assert model.log_transition([1, 0], [np.cos(2.9), np.sin(2.9)], 2) == pytest.approx(
        np.log(stats.norm.pdf(2.9 + 2 * np.pi * np.arange(-2, 2), 0, 2**0.5).sum())
    )


def test_paths_past_the_edge_of_an_image_are_flagged():
    space = rs.Euclidean(1).with_metric(rs.PullbackMetric(np.sqrt, np.square))
    model = rs.OrnsteinUhlenbeck(space, theta=0, sigma2=1)
    with pytest.warns(rs.ConvergenceWarning, match="past an edge"):
        ends = model.simulate([1], [0, 1], paths=4000, rng=0)[:, 1, 0]
    assert_mean(np.isnan(ends)[None], stats.norm.cdf(-1), error_under=0.01)


def test_means_past_the_edge_of_an_image_are_told_of():
    space = rs.Euclidean(1).with_metric(rs.PullbackMetric(np.sqrt, np.square))
    falling = (np.geomspace(3, 0.2, 12) + 0.05 * (-1) ** np.arange(12)) ** 2
    with pytest.warns(rs.ConvergenceWarning, match="proposed means"):
        rs.fit_ou(space, falling, draws=1000, rng=0)


def test_paths_past_an_edge_leave_the_others_their_table_and_plots():
    points = np.arange(1.0, 7.0)[:, None, None, None] * np.array([MEAN, MEAN])
    points[5, 1] = np.nan
    paths = rs.Paths([0, 1], points)
    assert paths.table()["var(0)", "median"].tolist() == [3.5, 3]
    assert "some path is outside" in [text.get_text() for text in paths.plot().legends[0].texts]
    assert np.isfinite(paths.plot_cone(paths=6).axes[0].get_xlim()).all()


def test_residuals_tell_of_transitions_past_an_edge():
    space = rs.Euclidean(1).with_metric(rs.PullbackMetric(np.sqrt, np.square))
    fit = rs.fit_ou(space, (1.1 + np.sin(np.arange(40.0) ** 2)) ** 2, rng=0)
    with pytest.warns(rs.ConvergenceWarning, match="rank among the rest"):
        fit.residuals(rng=0)


class TextbookSphere(rs.LevelSet):
    def constraint(self, x):
        return x @ x - 1

    def exp(self, tangent_vec, base_point):
        angle = np.sqrt(tangent_vec @ tangent_vec + 1e-300)
        return np.cos(angle) * base_point + np.sin(angle) / angle * tangent_vec

    def log(self, point, base_point):
        cosine = np.clip(point @ base_point, -1, 1)
        across = point - cosine * base_point
        return np.arccos(cosine) * across / np.sqrt(across @ across + 1e-300)


@slow
@pytest.mark.parametrize("sd", [0.1, 3e-3, 1e-3, 2e-4])
def test_a_log_by_arccos_has_the_heat_kernel_of_short_times(sd):
    start, heading = np.array([[0.48, 0.6, 0.64], [0.8, 0, -0.6]])
    model = rs.OrnsteinUhlenbeck(TextbookSphere(shape=3), theta=0, sigma2=sd**2)
    value = model.log_transition(start, np.cos(sd) * start + np.sin(sd) * heading, 1, steps=1)
    assert value == pytest.approx(-np.log(2 * np.pi * sd**2) - 0.5 + sd**2 / 4, abs=1e-3)


@slow
@pytest.mark.filterwarnings("ignore:The chains mixed badly")
def test_a_mean_that_can_lie_round_the_circle_is_not_fitted_as_on_a_line():
    angles = np.linspace(-1, 1, 100) + 0.04 * np.cumsum(np.random.default_rng(1).normal(size=100))
    angles = (angles - angles.mean()) * 1.1 / np.abs(angles - angles.mean()).max()
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    fit = rs.fit_ou(TextbookSphere(shape=2), points, **SHORT)
    assert "flat" not in fit.steps_reason
    assert np.mean(fit.draws["mean"][..., 0] < -0.5) < 0.05  # on a line it is a quarter
