"""Models that would run, and mislead."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from moment_models import engel, instrumented, linear_model, mroz, two_groups
from scipy.signal import lfilter

import riemstat as rs
from riemstat.moments.gmm.agreement import _under_the_prior

SERIES = lfilter([1], [1, -0.6], 1 + np.random.default_rng(0).standard_normal(300))


def autoregression(y, past, theta):
    error = y[0] - theta["c"] - theta["phi"] * past[0, 0]
    return [error, error * past[0, 0]]


def test_a_dynamic_moment_needs_a_dynamic_density():
    with pytest.warns(rs.InputWarning, match="fix phi whatever the data say"):
        rs.MomentModel(SERIES, autoregression, {"c": 0, "phi": 0.5})
    model = rs.MomentModel(SERIES, autoregression, {"c": 0, "phi": 0.5}, density=rs.SNP(var=1))
    assert model.start[-1] == pytest.approx(np.polyfit(SERIES[:-1], SERIES[1:], 1)[0], abs=1e-3)


@pytest.mark.slow
def test_a_moment_that_the_density_misses_is_named():
    def moments(y, past, theta):  # an array of one beside a number
        return [y - theta["mean"], (y[0] - theta["mean"]) ** 4 - theta["fourth"]]

    build = lambda data: rs.MomentModel(data, moments, {"mean": 0, "fourth": 1}, lags=0)
    rng = np.random.default_rng(1)
    with pytest.warns(rs.InputWarning, match="far from those under the fit.*moment 1"):
        build(rng.uniform(size=2000))
    for _ in range(20):
        build(rng.standard_normal(60))


@pytest.mark.slow
def test_a_support_does_not_hide_a_lack_of_identification():
    moments = lambda y, past, theta: y[0] - theta["a"] - theta["b"]
    with pytest.warns(rs.InputWarning, match="do not identify b"):
        rs.MomentModel(SERIES, moments, {"a": 1, "b": 1}, support=lambda theta: theta["a"])


@pytest.mark.slow
def test_a_weak_instrument_under_a_flat_prior_is_said_to_run_off():
    z, u, v = np.random.default_rng(2).standard_normal((3, 100))
    x = 0.1 * z + u + v
    moments = lambda w, past, theta: (w[0] - theta["slope"] * w[1]) * w[2]
    with pytest.warns(rs.InputWarning, match="only weakly"):
        model = rs.MomentModel(np.c_[2 * x + u, x, z], moments, {"slope": 1}, lags=0)
    with pytest.warns(rs.ConvergenceWarning) as caught:
        model.sample(chains=2, draws=300, method="walk", rng=0)
    assert any("slope ran off" in str(warning.message) for warning in caught)


def test_newest_first_is_noticed():
    dated = pd.Series(SERIES, pd.period_range("2000", periods=len(SERIES), freq="M"))
    with pytest.warns(rs.InputWarning, match="end before they begin"):
        rs.SNP(var=1).fit(dated[::-1])


def test_rejected_conditions_are_warned_of():
    with pytest.warns(rs.InputWarning, match="reject the moment conditions: Hansen's J is 25.2"):
        linear_model(*mroz("faminc"))


@pytest.mark.parametrize(
    ("rows", "instruments", "strength"), [(1000, 3, 0.0), (1000, 3, 0.1), (200, 40, 0.9)]
)
def test_weak_instruments_are_warned_of_with_the_first_stages_f(rows, instruments, strength):
    y, x, z = instrumented(0, rows, 1, instruments, strength)
    expected = sm.OLS(x, sm.add_constant(z)).fit(cov_type="HC3").fvalue
    with pytest.warns(rs.InputWarning) as caught:
        linear_model(y, x, z)
    found = re.search(r"b\[0\] only weakly: the first-stage F is (.*?),", str(caught[-1].message))
    assert float(found[1]) == pytest.approx(expected, rel=0.1, abs=0.1)


def test_heavy_tails_do_not_make_a_strong_instrument_weak():
    rng = np.random.default_rng(0)
    for _ in range(10):
        z = pd.DataFrame({"z": rng.lognormal(0, 1.5, 200)})
        x = z.rename(columns={"z": "x"}) + rng.standard_normal((200, 1))
        linear_model((x["x"] + rng.standard_normal(200)).rename("y"), x, z)


@pytest.mark.slow
def test_a_discrete_column_is_named_unless_it_is_given():
    with pytest.warns(rs.InputWarning, match="Column 'x' .* 2 distinct values.*'empirical'"):
        linear_model(*two_groups(0), density=None)
    linear_model(*two_groups(0), density=None, exogenous=["x"])


@pytest.mark.slow
def test_a_posterior_that_is_far_from_gmm_is_warned_of():
    options = {"draws": 300, "modes": "local", "rng": 0}
    with pytest.warns(rs.InputWarning, match="far narrower.* GMM has 0.4852 ± 0.052.*'empirical'"):
        linear_model(*engel(), density=None).sample(**options)
    # With the noise in the larger group, classical errors are 3.6 times too large.
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"x": 1.0 * (np.arange(500) % 20 == 0)})
    y = (1 - 0.85 * x["x"]).rename("y") * rng.standard_normal(500)
    with pytest.warns(rs.InputWarning, match="far wider"):
        linear_model(y, x, density=None, exogenous="x").sample(**options)
    # A normal law puts E exp(y) at exp(μ + σ² / 2), which for this uniform is 15% too high.
    moments = lambda y, past, theta: np.exp(y[0]) - theta["mean"]
    with pytest.warns(rs.InputWarning) as caught:
        rs.MomentModel(rng.uniform(0, 5, 2000), moments, {"mean": 20}).sample(**options)
    assert "centre is far" in str(caught[-1].message)


@pytest.mark.slow
@pytest.mark.parametrize("density", [None, "empirical"])
def test_a_strong_prior_or_a_support_is_no_disagreement(density):
    data = instrumented(0)
    prior = lambda theta: -(((theta["constant"] - 2.2) / 0.01) ** 2) / 2
    support = lambda theta: theta["b"][0] < 0.9
    model = linear_model(*data, density=density, log_prior=prior, support=support)
    draws, result = model.sample(method="walk", modes="local", rng=0), linear_model(*data).gmm()
    assert np.all(draws.points[..., -2:].std(axis=(0, 1)) < 0.5 * result.standard_errors)


def test_a_model_too_large_for_quadrature_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("riemstat.moments.density_posterior.fit_density", None)
    with pytest.raises(rs.TooLargeError, match="9 columns .* too slow.*'empirical'"):
        linear_model(*instrumented(0, regressors=3, instruments=5), density=None)
    with pytest.raises(rs.PerformanceWarning, match="5 columns .* for each row"):
        linear_model(
            *instrumented(0, regressors=4, instruments=4), density=None, exogenous=range(5, 9)
        )


def test_gmm_under_a_prior_is_right_however_wrong_the_draws_are():
    # The prior is N(0, I), and far tighter than GMM in two directions. The draws are too narrow.
    estimate, sds = np.array([0.0, -7.0, 36.0]), np.array([0.007, 4.0, 66.0])
    assessment = SimpleNamespace(
        found=SimpleNamespace(theta=estimate, efficient_root=np.diag(1 / sds), jacobian=np.eye(3)),
        first=SimpleNamespace(moments=SimpleNamespace(log_prior=lambda t: -np.sum(t**2, 1) / 2)),
    )
    draws = np.random.default_rng(0).normal(0, [1e-4, 0.04, 1], (4000, 3))
    centre, spread = _under_the_prior(assessment, draws)
    # Four standard errors of these quantiles at an effective sample size of 2,000.
    assert spread == pytest.approx(sds / np.sqrt(1 + sds**2), rel=0.08)
    assert np.all(np.abs(centre - estimate / (1 + sds**2)) < 0.11 * spread)
