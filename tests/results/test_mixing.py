"""R-hat, ESS and the warning, against arviz-stats and against chains of known quality."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from riemstat import Euclidean, fit_ou, sample
from riemstat.errors import ConvergenceWarning
from riemstat.results.diagnostics import warn_if_badly_mixed
from riemstat.results.draws import Draws, mixing_of


def autoregression(rho, shape, seed=0):
    """Stationary chains of unit variance, whose ESS is (1 - rho) / (1 + rho) of their length."""
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)


def as_draws(points, **options):
    return Draws(points, np.zeros(points.shape[:2]), **options)


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.9, 0.999])
@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (3, 12), (2, 4)])
def test_diagnostics_match_arviz_stats(rho, shape):
    points = autoregression(rho, (*shape, 4))
    points[..., 1] = np.round(points[..., 1] * 20) + (np.arange(shape[1]) % 2)
    points[0, :, 2] *= 3
    points[0, :, 3] += 1
    table = as_draws(points).summary()
    values = np.moveaxis(points, 2, 0)
    np.testing.assert_allclose(table["r_hat"], array_stats.rhat(values), rtol=1e-10)
    np.testing.assert_allclose(table["ess_bulk"], array_stats.ess(values), rtol=1e-10)


@pytest.mark.parametrize("unit", [1.0, 1e8, 1e-8, 1e-20, 1e-200])
def test_summary_recovers_a_known_chain_at_any_scale(unit):
    points = autoregression(0.6, (4, 5000, 1))
    row = as_draws(unit * (3 + points)).summary().iloc[0]
    ess = 20000 * 0.4 / 1.6
    assert row["mean"] / unit == pytest.approx(3, abs=4 / np.sqrt(ess))
    assert row["sd"] / unit == pytest.approx(1, abs=0.03)
    assert row["97.5%"] / unit == pytest.approx(4.96, abs=0.12)
    assert row["ess_bulk"] == pytest.approx(ess, rel=0.15)
    assert row["mcse"] / unit == pytest.approx(ess**-0.5, rel=0.1)
    tail = array_stats.ess(points[..., 0], method="tail", prob=(0.05, 0.95))
    assert row["ess_tail"] == pytest.approx(tail)


def test_a_tiny_coordinate_beside_a_large_one_keeps_its_diagnostics():
    points = autoregression(0.3, (4, 500, 1)) * [1e8, 1e-20]
    table = as_draws(points).summary()
    assert table["ess_bulk"].iloc[1] == pytest.approx(table["ess_bulk"].iloc[0])
    assert table["mcse"].iloc[1] / table["mcse"].iloc[0] == pytest.approx(1e-28, rel=1e-9, abs=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 0.3])
@pytest.mark.parametrize("rounding", [0.0, 1e-16])
def test_a_constant_coordinate_raises_no_alarm(level, rounding):
    points = autoregression(0.0, (4, 500, 2))
    points[..., 1] = level + rounding * np.arange(4)[:, None]
    draws = as_draws(points)
    warn_if_badly_mixed(draws, sample)
    row = draws.summary().iloc[1]
    assert row[["mcse", "ess_bulk", "ess_tail", "r_hat"]].isna().all()
    assert row["sd"] <= 2 * rounding


@pytest.mark.parametrize("stuck", [1.0, 1e-20 * np.arange(4)[:, None]])
def test_a_stuck_coordinate_alarms_where_nothing_constrains_it(stuck):
    points = autoregression(0.0, (4, 500, 2))
    points[..., 1] = stuck
    with pytest.warns(ConvergenceWarning, match=r"x\[1\]"):
        warn_if_badly_mixed(as_draws(points, manifold=Euclidean(2)), sample)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (4, 2), (1, 4), (1, 5), (2, 7), (1, 400)])
def test_short_and_single_chains_summarize_quietly(shape):
    points = autoregression(0.0, (*shape, 2))
    table = as_draws(points).summary()
    np.testing.assert_allclose(table["mean"], points.mean(axis=(0, 1)))
    assert table["r_hat"].notna().all() == (shape[1] >= 4)


def test_good_runs_are_quiet_over_many_coordinates():
    draws = as_draws(autoregression(0.78, (4, 1000, 500)))
    assert mixing_of(draws).r_hat.max() > 1.01
    warn_if_badly_mixed(draws, sample)


def shifted(points):
    points[0, :, 1] += 0.75


def wider(points):
    points[0, :, 1] *= 4


def drifting(points):
    points[:, :, 1] += np.linspace(0, 2, points.shape[1])


def slow(points):
    points[:, :, 1] = autoregression(0.99, points.shape[:2])


@pytest.mark.parametrize("spoil", [shifted, wider, drifting, slow])
def test_bad_runs_are_loud(spoil):
    points = autoregression(0.5, (4, 1000, 3))
    spoil(points)
    with pytest.warns(
        ConvergenceWarning, match=r"may be wrong: (R-hat|ESS) is \S+ for b "
    ) as caught:
        warn_if_badly_mixed(as_draws(points, names=["a", "b", "c"]), sample)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("points", "named", "silent"),
    [
        (autoregression(0.0, (4, 1000, 1)) * [[[4]], [[1]], [[1]], [[1]]], "R-hat is", "ESS is"),
        (autoregression(0.0, (1, 60, 1)), "ESS is", "R-hat is"),
    ],
)
def test_a_warning_lists_only_what_failed(points, named, silent):
    with pytest.warns(ConvergenceWarning, match=named) as caught:
        warn_if_badly_mixed(as_draws(points), sample)
    assert silent not in str(caught[0].message)
    assert "Failed proposals" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("points", "option"), [(np.arange(200.0), "thin"), (np.ones(200), "start")]
)
def test_a_warning_advises_only_options_that_the_call_has(points, option):
    with pytest.warns(ConvergenceWarning) as caught:
        for call in (sample, fit_ou):
            warn_if_badly_mixed(as_draws(points.reshape(1, -1, 1)), call)
    assert [option in str(each.message) for each in caught] == [True, False]


def test_one_drifting_chain_is_loud():
    points = autoregression(0.0, (1, 1000, 2))
    drifting(points)
    with pytest.warns(ConvergenceWarning):
        warn_if_badly_mixed(as_draws(points), sample)


def test_one_frozen_chain_among_many_is_named_with_the_failures():
    points = autoregression(0.0, (40, 200, 2))
    points[7] = 0.6
    failures = {"support": 3, "projection": 2000, "divergence": 0}
    expected = "Chain 7 never moved.*projection 2,000, support 3\\..*full rank"
    with pytest.warns(ConvergenceWarning, match=expected):
        warn_if_badly_mixed(as_draws(points, failures=failures), sample)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("apart", [0.0, 1.0])
@pytest.mark.parametrize("chains", [1, 4])
def test_a_wholly_frozen_run_is_loud(apart, chains):
    draws = as_draws(np.ones((chains, 200, 2)) + apart * np.arange(chains)[:, None, None])
    with pytest.warns(ConvergenceWarning, match="never moved"):
        warn_if_badly_mixed(draws, sample)
    table = draws.summary()
    assert np.isinf(table["r_hat"]).all()
    assert (table[["ess_bulk", "ess_tail"]] < 10).all(axis=None)
