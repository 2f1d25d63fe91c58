"""Models that would run, and mislead."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import riemstat as rs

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
    model = rs.MomentModel(np.c_[2 * x + u, x, z], moments, {"slope": 1}, lags=0)
    with pytest.warns(rs.ConvergenceWarning) as caught:
        model.sample(chains=2, draws=300, method="walk", rng=0)
    assert any("slope ran off" in str(warning.message) for warning in caught)


def test_newest_first_is_noticed():
    dated = pd.Series(SERIES, pd.period_range("2000", periods=len(SERIES), freq="M"))
    with pytest.warns(rs.InputWarning, match="end before they begin"):
        rs.SNP(var=1).fit(dated[::-1])
