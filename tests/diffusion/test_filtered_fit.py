"""Fits with noise, factors or a moving mean, and what follows from them."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean
from observation_models import Counts, Fisher, NoisySum
from reference_filters import grid_filter, kalman
from scipy import optimize, stats

import riemstat as rs
from riemstat.diffusion.noise.wishart import log_volume_per_entries

LINE, SPACE, MEAN = rs.Euclidean(1), rs.SPD(2), np.array([[2.0, 0.6], [0.6, 1.0]])
NOISY = rs.OrnsteinUhlenbeck(LINE, theta=0.1, mean=3, sigma2=0.1, noise="normal", tau2=0.3)
FULL = {"noise": "wishart", "split": True, "moving_mean": True}
DATES = pd.date_range("2020-01-05", periods=300, freq="W")


def log_normal(centre, sd=1.0):
    return lambda value: -(np.log(value / centre) ** 2) / (2 * sd**2) - np.log(value)


@pytest.fixture(scope="module")
def series():
    values = NOISY.simulate(3, range(300), rng=0)[0, :, 0]
    values[[7, 8, 150]] = np.nan
    return pd.Series(values, DATES, name="level")


@pytest.fixture(scope="module")
def peak(series):
    return rs.fit_ou(LINE, series, noise="normal", method="mode", time_unit="W", rng=0)


@pytest.fixture(scope="module")
def prices():
    from arch.data import nasdaq, sp500

    return pd.DataFrame({"S&P": sp500.load()["Adj Close"], "NASDAQ": nasdaq.load()["Adj Close"]})


@pytest.fixture(scope="module")
def indices(prices):
    matrices = rs.realized_covariance(prices, 5).matrices
    return matrices, rs.fit_ou(SPACE, matrices[:603], **FULL, method="mode", rng=0)


def peer_of(fit, values=None):
    model, values = fit.model, fit.observations if values is None else values
    numbers = {"theta": model.theta, "sigma2": model.sigma2, "tau2": model.tau2}
    return kalman(values - model.mean, np.arange(len(values)), **numbers)


def test_with_flat_priors_the_mode_is_statsmodels_restricted_maximum(series):
    flat = dict.fromkeys(["theta", "sigma2", "tau2"], lambda value: -np.log(value))
    fit = rs.fit_ou(
        LINE,
        series,
        range(300),
        noise="normal",
        method="mode",
        priors=flat | {"mean": lambda m: 0.0},
    )

    def profile(logs):
        numbers = dict(zip(flat, np.exp(logs)))
        a, b, c = (kalman(series - m, np.arange(300), **numbers).llf_obs.sum() for m in (2, 3, 4))
        return -b - (c - a) ** 2 / (8 * (2 * b - a - c)) + np.log(2 * b - a - c) / 2

    best = optimize.minimize(profile, np.log([0.1, 0.1, 0.3]), method="Nelder-Mead").x
    for name, expected in zip(flat, best):
        assert (
            abs(np.log(getattr(fit.model, name)) - expected) < 0.1 * np.log(fit.draws[name]).std()
        )


def test_the_errors_of_a_mode_are_the_hessians_on_a_bent_ridge():
    """The data fix the sum of the noise's variance and a step's, and hardly its parts."""
    from statsmodels.tools.numdiff import approx_hess

    def model_at(logs, mean):
        theta, sigma2, excess = np.exp(logs)
        numbers = {"theta": theta, "sigma2": sigma2, "nu": 1 + excess}
        return rs.OrnsteinUhlenbeck(SPACE, mean=mean, noise="wishart", **numbers)

    matrices = model_at(np.log([1, 0.1, 39]), MEAN).simulate(MEAN, range(400), rng=0)[0]
    priors = dict.fromkeys(["theta", "sigma2"], lambda value: -np.log(value))
    priors["nu"] = lambda nu: -np.log(nu - 1)
    priors["mean"] = lambda mean: -1e8 * np.sum((mean - MEAN) ** 2)  # which holds it fixed
    options = {"noise": "wishart", "method": "mode", "draws": 4000, "rng": 0}
    fit = rs.fit_ou(SPACE, matrices, priors=priors, **options)
    peak = fit.model
    hessian = approx_hess(
        np.log([peak.theta, peak.sigma2, peak.nu - 1]),
        lambda logs: model_at(logs, peak.mean).log_likelihood(matrices),
        epsilon=1e-3,
    )
    found = np.log([fit.draws["theta"], fit.draws["sigma2"], fit.draws["nu"] - 1]).std(axis=(1, 2))
    np.testing.assert_allclose(found, np.diag(np.linalg.inv(-hessian)) ** 0.5, rtol=0.1)


@pytest.mark.slow
def test_the_posterior_of_real_returns_is_a_grid_filters(prices):
    returns = 100 * np.diff(np.log(prices["S&P"].to_numpy()))[-1000:]
    priors = dict.fromkeys(["theta", "sigma2"], log_normal(0.05, 2))
    priors["mean"] = lambda mean: -(np.log(mean[0, 0]) ** 2) / 18
    fit = rs.fit_ou(rs.SPD(1), returns, noise="returns", priors=priors, rng=0)
    assert np.mean(fit.draws["theta"] < fit.model.theta) == pytest.approx(0.5, abs=0.01)
    logs = np.log(np.asarray(fit.draws))
    axes = logs.mean(axis=0)[:, None] + logs.std(axis=0)[:, None] * np.linspace(-5, 5, 15)
    density = lambda x: -(x + returns[:, None, None] ** 2 * np.exp(-x)) / 2
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    exact = np.array(
        [[grid_filter(density, a, b, axes[2])[0] for b in np.exp(axes[1])] for a in np.exp(axes[0])]
    )
    exact -= np.sum((grid[:2] - np.log(0.05)) ** 2, axis=0) / 8 + grid[2] ** 2 / 18
    weights, grid = np.exp(exact - exact.max()).ravel(), grid.reshape(3, -1)
    means, deviations = (
        np.average(grid, 1, weights),
        np.diag(np.cov(grid, aweights=weights, ddof=0)) ** 0.5,
    )
    error = 4 / fit.summary()["ess_bulk"].min() ** 0.5
    assert np.all(np.abs(logs.mean(axis=0) - means) < error * deviations)
    np.testing.assert_allclose(logs.std(axis=0), deviations, rtol=error)


@pytest.mark.slow
def test_the_full_model_beats_the_benchmarks_on_the_indices(indices):
    matrices, fit = indices
    ahead = fit.rolling_forecast(matrices, rng=0)
    ratios = np.linalg.solve(ahead.mean[602:-1], matrices[603:])
    qlike = np.mean(np.trace(ratios, axis1=1, axis2=2) - np.linalg.slogdet(ratios)[1] - 2)
    assert qlike < 1.19  # EWMA has 1.211, and HAR 1.302
    assert ahead.score(slice(603, None))["qlike"] == pytest.approx(qlike)
    lower, upper = (end[602:-1] for end in ahead.band(0.9, of=np.linalg.det, paths=400))
    determinants = np.linalg.det(matrices[603:])
    assert 0.85 < np.mean((lower < determinants) & (determinants < upper)) < 0.95


def test_a_rolling_forecast_does_not_change_when_later_rows_do(indices):
    matrices, fit = indices
    changed = np.concatenate([matrices[:37], 50 * matrices[37:60, ::-1, ::-1]])
    first, *others = (
        fit.rolling_forecast(each, horizon=3, rng=0)
        for each in (matrices[:37], changed, matrices[:90])
    )
    for other in others:
        np.testing.assert_allclose(other.mean[:37], first.mean, rtol=1e-12)
        np.testing.assert_allclose(
            np.array(other.band(paths=50))[:, :37], first.band(paths=50), rtol=1e-12
        )
    assert not np.allclose(others[0].mean[37], others[1].mean[37], rtol=0.5, atol=0)


def test_the_rolling_mean_is_the_average_of_simulated_observations(indices):
    matrices, fit = indices
    forecast = fit.forecast([4], start=matrices[:700], paths=20_000, rng=0)
    expected, drawn = (
        fit.rolling_forecast(matrices[:700], horizon=4).mean[-1],
        forecast.points[:, 0],
    )
    for estimate in (drawn.mean(axis=0), forecast.mean()[0]):
        assert np.all(np.abs(estimate - expected) < 4 * drawn.std(axis=0) / 20_000**0.5)


def test_rolling_forecasts_are_kalmans_predictions(series, peak):
    ahead, peer = peak.rolling_forecast(series), peer_of(peak)
    np.testing.assert_allclose(
        ahead.mean[:-1, 0] - peak.model.mean, peer.forecasts[0, 1:], atol=1e-8
    )
    seen = series.notna().to_numpy()[1:]
    assert ahead.losses().index.equals(DATES[1:][seen]) and ahead.times[0] == DATES[1]
    np.testing.assert_allclose(ahead.losses()["log_score"], peer.llf_obs[1:][seen], atol=1e-8)
    reached = stats.norm.cdf(
        ahead.band(0.8)[1][:-1, 0], ahead.mean[:-1, 0], peer.forecasts_error_cov[0, 0, 1:] ** 0.5
    )
    assert abs(reached.mean() - 0.9) < 4 * (0.09 / 1000 / 299) ** 0.5 + 1 / 1000
    two = peak.rolling_forecast(series, horizon=pd.Timedelta(days=14))
    assert two.horizon == 2 and two.targets[:7].tolist() == [2, 3, 4, 5, 6, -1, -1]
    with pytest.raises(rs.InputError, match="usual gap is 1"):
        peak.rolling_forecast(series, horizon=0.5).score()


def test_a_forecast_starts_from_a_date_a_series_or_a_point(series, peak):
    model, peer = peak.model, peer_of(peak)
    gained = model.sigma2 * -np.expm1(-2 * model.theta) / (2 * model.theta) + model.tau2
    after_100 = model.mean[0] + peer.forecasts[0, 100], peer.forecasts_error_cov[0, 0, 100]
    from_point = model.mean[0] + np.exp(-model.theta) * (9 - model.mean[0]), gained
    for start, (mean, variance) in [
        (DATES[99], after_100),
        (series[:100], after_100),
        ([9.0], from_point),
    ]:
        forecast = peak.forecast([1], start, rng=0)
        assert (
            stats.kstest(forecast.points.ravel(), stats.norm(mean, variance**0.5).cdf).pvalue
            > 0.001
        )
    assert peak.forecast([DATES[105]], start=str(DATES[99].date()), rng=0).times[0] == DATES[105]
    with pytest.raises(rs.InputError, match="before the first"):
        peak.forecast([1], start="2019-01-01")


def test_a_plain_fit_rolls_and_starts_elsewhere_too(series):
    fit = rs.fit_ou(LINE, series[9:150].to_numpy(), draws=200, rng=0)
    model, seen = fit.model, fit.observations
    expected = model.mean + np.exp(-2 * model.theta) * (seen - model.mean)
    np.testing.assert_allclose(fit.rolling_forecast(seen, horizon=2).mean, expected, atol=1e-8)
    np.testing.assert_allclose(fit.states().center, seen, atol=1e-8)
    forecast = fit.forecast([1e-8], start=30, rng=0)
    np.testing.assert_allclose(forecast.mean(), seen[[30]], atol=1e-4)


def test_residuals_are_the_normal_probabilities_of_kalmans_errors(series, peak):
    residuals, seen = peak.residuals(paths=2000, rng=0), series.notna().to_numpy()[1:]
    exact = stats.norm.cdf(peer_of(peak).standardized_forecasts_error[0, 1:][seen])
    np.testing.assert_allclose(residuals.values[:, 0], exact, atol=2.2 / 2000**0.5)
    assert residuals.times.equals(DATES[1:][seen]) and residuals.labels == ["level"]
    assert not residuals.advice


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "option"),
    [
        ({"theta": 0.05, "sigma2": 0.02, "noise": "normal", "tau2": 0.1}, "noise="),
        (
            {"theta": 2.0, "sigma2": 0.4, "mean_theta": 0.02, "mean_sigma2": 0.01},
            "moving_mean=True",
        ),
        ({"theta": 0.5, "sigma2": [1.0, 0.1]}, "split=True"),
    ],
)
def test_residuals_name_the_option_that_is_missing_and_compare_prefers_it(truth, option):
    flat = rs.SPD(2, "log-euclidean")
    points = rs.OrnsteinUhlenbeck(flat, mean=MEAN, **truth).simulate(MEAN, range(500), rng=0)[0]
    plain = rs.fit_ou(flat, points, draws=200, rng=0)
    residuals = plain.residuals(paths=100, rng=0)
    assert (
        option in " ".join(repr(residuals).split()) and "log determinant" in residuals.table().index
    )
    cure = {"noise": "normal"} if option == "noise=" else {option.removesuffix("=True"): True}
    cured = rs.fit_ou(flat, points, **cure, method="mode", rng=0)
    assert not cured.residuals(paths=100, rng=0).advice
    table = rs.compare({"plain": plain, "cured": cured}, rng=0)
    assert table.loc["plain", "difference"] < -3 * table.loc["plain", "difference_error"]


def test_compare_puts_wishart_and_normal_noise_on_one_measure():
    model = rs.OrnsteinUhlenbeck(SPACE, theta=0.1, mean=MEAN, sigma2=0.05, noise="wishart", nu=3)
    matrices = model.simulate(MEAN, range(300), rng=0)[0]
    fits = [rs.fit_ou(SPACE, matrices, noise="wishart", method="mode", rng=0)]
    fits.append(
        rs.fit_ou(rs.SPD(2, "log-euclidean"), matrices, noise="normal", method="mode", rng=0)
    )
    table = rs.compare(fits)
    assert table.index[0] == "SPD(2, 'affine-invariant'), wishart noise"
    scores = [299 * fit.rolling_forecast(matrices).score()["log_score"] for fit in fits]
    np.testing.assert_allclose(table["log_likelihood"], scores)


def test_the_log_score_of_matrices_changes_only_by_their_units():
    """The volume of tiny matrices overflows, as that of twelve assets' daily covariances does."""
    space = rs.SPD(2, "log-euclidean")
    model = rs.OrnsteinUhlenbeck(space, theta=0.3, mean=MEAN, sigma2=0.1)
    matrices = model.simulate(MEAN, range(50), rng=0)[0]
    plain, small = (
        rs.fit_ou(space, each, method="mode", rng=0).rolling_forecast(each).score()["log_score"]
        for each in (matrices, 1e-110 * matrices)
    )
    assert small - plain == pytest.approx(3 * np.log(1e110), abs=1e-3)


def test_the_volume_per_entries_does_not_depend_on_the_chart():
    class ByLogs(rs.SPD):
        def to_coords(self, point):
            return np.array([np.log(point[0, 0]), point[0, 1], np.log(point[1, 1])])

    matrices = SPACE.random_point(5, rng=0)
    exact = np.log(2) / 2 - 1.5 * np.linalg.slogdet(matrices)[1]
    for space in (SPACE, ByLogs(2)):
        np.testing.assert_allclose(log_volume_per_entries(space, matrices), exact)


@pytest.mark.slow
def test_an_entry_that_a_constraint_fixes_is_named():
    circle = rs.Product(LINE, rs.LevelSet(lambda x: x[1:] - 1, shape=2))
    points = np.column_stack([NOISY.simulate(3, range(60), paths=2, rng=0)[..., 0].T, np.ones(60)])
    residuals = rs.fit_ou(circle, points, method="mode", rng=0).residuals(paths=20, rng=0)
    assert residuals.omitted == ["x[2]"] and "never vary: x[2]" in repr(residuals)


def test_singular_matrices_are_fitted_with_their_ranks(prices):
    daily = rs.realized_covariance(prices["2016":"2018"], 1, keep_singular=True).matrices
    returns = np.diff(np.log(prices["2016":"2018"].to_numpy()), axis=0)
    fit, of_returns = (
        rs.fit_ou(SPACE, each, noise=noise, method="mode", rng=0)
        for each, noise in ((daily, "wishart"), (returns, "returns"))
    )
    assert fit.model.nu == 1 and fit.model.sigma2 == pytest.approx(
        of_returns.model.sigma2, rel=0.02
    )
    assert np.isfinite(fit.residuals(paths=20, rng=0).log_determinant).all()
    scores = [
        each.rolling_forecast(each.observations).score()["qlike"] for each in (fit, of_returns)
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)
    assert of_returns.forecast([1, 2], paths=10, rng=0).returns.shape == (10, 2, 2)


@pytest.mark.slow
def test_an_own_noise_on_the_sphere_is_fitted_and_forecast_by_frechet_means():
    sphere, pole = rs.Sphere(2), np.array([0.0, 0.0, 1.0])
    truth = rs.OrnsteinUhlenbeck(sphere, theta=0.1, mean=pole, sigma2=0.02, noise=Fisher())
    seen, hidden = (each[0] for each in truth.simulate(pole, range(300), rng=0, return_states=True))
    guess = Fisher()
    guess.kappa = 3.0
    fit = rs.fit_ou(sphere, seen, noise=guess, method="mode", rng=0)
    assert abs(fit.model.noise.kappa - 20) < 4 * fit.draws["kappa"].std() < 10 and guess.kappa == 3
    states = truth.states(seen)
    scores = sphere.dist(states.center, hidden) ** 2 / states.variance.sum(axis=1)
    assert_mean(scores[None], 1, error_under=0.15)
    mean = fit.forecast([1], paths=400, rng=0).mean()
    assert sphere.belongs(mean).all() and sphere.dist(mean[0], states.center[-1]) < 0.15
    assert [ax.get_ylabel() for ax in fit.plot().axes][:2] == ["latitude", "longitude"]


def test_wishart_noise_that_may_be_most_of_a_step_or_little_is_warned_of():
    model = rs.OrnsteinUhlenbeck(SPACE, theta=0.5, mean=MEAN, sigma2=0.05, noise="wishart", nu=40)
    matrices = model.simulate(MEAN, range(60), rng=1)[0]
    with pytest.warns(rs.ConvergenceWarning, match="the noise makes up between") as caught:
        draws = rs.fit_ou(SPACE, matrices, noise="wishart", method="mode", rng=0).draws
    motion = draws["sigma2"] * -np.expm1(-2 * draws["theta"]) / (2 * draws["theta"])
    low, high = np.quantile(2 / (2 + draws["nu"] * motion), [0.05, 0.95])
    assert f"{low:.0%} and {high:.0%}" in str(caught[0].message)


def test_data_that_cannot_tell_noise_from_motion_are_warned_of():
    with pytest.warns(rs.ConvergenceWarning, match="cannot tell noise from motion"):
        rs.fit_ou(
            LINE,
            np.random.default_rng(0).standard_normal(200),
            noise="normal",
            method="mode",
            rng=0,
        )


@pytest.mark.parametrize(
    ("space", "observations", "options", "message"),
    [
        (rs.Sphere(2), np.eye(3), {"noise": "wishart"}, "needs rs.SPD"),
        (SPACE, np.tile(MEAN, (9, 1, 1)), {"noise": "returns"}, "pass noise='wishart'"),
        (SPACE, np.ones((9, 2)), {"noise": "wishart"}, "pass noise='returns'"),
        (
            SPACE,
            100 + np.random.default_rng(0).random((50, 2)),
            {"noise": "returns"},
            "like prices",
        ),
        (
            SPACE,
            [MEAN, MEAN, [[1, 2], [2, 1]]],
            {"noise": "wishart"},
            "Row 2 .* negative eigenvalue",
        ),
        (SPACE, np.ones((9, 2)) * np.arange(-4, 5)[:, None], {"noise": "returns"}, "combination"),
        (LINE, [1, np.nan, 2, np.nan], {"noise": "normal"}, "only 2 rows"),
        (LINE, [1, 2, 4], {"split": True}, "no factors"),
        (rs.SPD(2, "log-cholesky"), [MEAN, 2 * MEAN, MEAN], {"split": True}, "no factors"),
        (LINE, [1, 2, 4], {"noise": "normal", "steps": 4}, "leave them out"),
        (LINE, [1, 2, 4], {"noise": "normal", "priors": {"nu": abs}}, "'tau2' and 'mean'"),
        (LINE, [1, 2, 4], {"method": "map"}, "`method`"),
        (LINE, [-1, -2, -4], {"noise": Counts()}, "not finite"),
    ],
)
def test_bad_input_is_named(space, observations, options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.fit_ou(space, observations, **options)


def test_a_partly_missing_row_is_warned_of():
    points = NOISY.simulate(3, range(200), paths=2, rng=0)[..., 0].T.copy()
    points[5, 0] = np.nan
    with pytest.warns(rs.InputWarning, match="row 5"):
        assert np.isnan(
            rs.fit_ou(rs.Euclidean(2), points, noise="normal", method="mode").observations[5]
        ).all()


def test_a_saved_fit_comes_back_whole(indices, peak, tmp_path):
    for fit in (indices[1], peak):
        fit.save(tmp_path / "fit.nc")
        loaded = rs.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit)
        np.testing.assert_array_equal(
            loaded.forecast([2], paths=20, rng=0), fit.forecast([2], paths=20, rng=0)
        )
        np.testing.assert_array_equal(loaded.times, fit.times)


def test_a_saved_fit_takes_its_own_noise_again(tmp_path):
    plane = rs.Product(LINE, LINE)
    truth = rs.OrnsteinUhlenbeck(plane, theta=0.1, mean=[0, 0], sigma2=0.05, noise=NoisySum())
    fit = rs.fit_ou(
        plane, truth.simulate([0, 0], range(150), rng=0)[0], noise=NoisySum(), method="mode"
    )
    fit.save(tmp_path / "fit.nc")
    assert (
        rs.load(tmp_path / "fit.nc", noise=NoisySum()).model.noise.variance
        == fit.model.noise.variance
    )
    with pytest.raises(rs.InputError, match=r"rs.load\(path, noise="):
        rs.load(tmp_path / "fit.nc").forecast([1])
    with pytest.raises(rs.InputError, match="variance"):
        rs.load(tmp_path / "fit.nc", noise=Counts())


def test_a_filtered_fit_of_version_2_opens():
    fit = rs.load(Path(__file__).parent / "formats/filtered-fit-2.nc")
    assert fit.model.noise == "normal" and fit.time_unit == "W" and np.isnan(fit.observations[7])
    np.testing.assert_allclose(
        fit.states().center - fit.model.mean, peer_of(fit).smoothed_state.T, atol=1e-8
    )


@pytest.mark.filterwarnings("ignore:The chains mixed badly")
def test_an_interrupted_fit_resumes_to_the_same_draws(series, tmp_path, monkeypatch):
    from riemstat.diffusion.fitting.filtered.chain import FilterChain

    options = {"noise": "normal", "draws": 100, "warmup": 10, "chains": 1, "rng": 0}
    whole, advance = rs.fit_ou(LINE, series, **options), FilterChain.advance

    def interrupted(self, state, done, count):
        if done == 3:
            raise KeyboardInterrupt
        return advance(self, state, done, count)

    with monkeypatch.context() as patch:
        patch.setattr(FilterChain, "advance", interrupted)
        patch.setattr("riemstat._engine.running.jobs.run_slice.__defaults__", (0.0,))
        with pytest.warns(rs.ConvergenceWarning, match="interrupted"):
            assert (
                rs.fit_ou(LINE, series, **options, checkpoint=tmp_path / "run").draws.points.shape[
                    1
                ]
                == 64
            )
    resumed = rs.fit_ou(LINE, series, **options, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.draws.points, whole.draws.points)
    with pytest.raises(rs.InputError, match="another model"):
        rs.fit_ou(LINE, 2 * series, **options, checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_draws_do_not_depend_on_the_executor(series):
    options = {"noise": "normal", "draws": 300, "chains": 2, "rng": 0}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = rs.fit_ou(LINE, series, **options, executor=pool)
    np.testing.assert_array_equal(
        remote.draws.points, rs.fit_ou(LINE, series, **options).draws.points
    )


def test_the_units_of_one_factor_do_not_move_the_other():
    points = NOISY.simulate(3, range(200), paths=2, rng=0)[..., 0].T
    first, second = (
        rs.fit_ou(
            rs.Product(LINE, LINE),
            points * [1, unit],
            noise="normal",
            split=True,
            method="mode",
            rng=0,
        ).model
        for unit in (1, 1e8)
    )
    np.testing.assert_allclose(second.theta, first.theta, rtol=1e-3)
    np.testing.assert_allclose(second.tau2, first.tau2 * [1, 1e16], rtol=1e-3)


@pytest.mark.slow
def test_a_law_that_reaches_an_edge_is_warned_of(indices):
    with pytest.warns(rs.ConvergenceWarning) as caught:
        rs.fit_ou(rs.SPD(2, "euclidean"), indices[0][:100], noise="wishart", method="mode", rng=0)
    assert any("edge" in str(each.message) for each in caught)


def test_priors_with_edges_and_kinks_hold(series):
    options = {"noise": "normal", "time_unit": "W", "rng": 0}
    boxes = {
        "mean": lambda m: 0.0 if 3.5 < m[0] < 4.5 else -np.inf,
        "tau2": stats.uniform(0.2, 0.002),
    }
    with pytest.warns(rs.ConvergenceWarning, match="edge of a prior"):
        model = rs.fit_ou(LINE, series, priors=boxes, method="mode", **options).model
    assert 3.5 < model.mean[0] < 3.6 and 0.2 < model.tau2 < 0.202
    draws = rs.fit_ou(LINE, series, priors=boxes, chains=2, **options).draws
    assert_mean(draws["tau2"], 0.201, error_under=1e-4)
    kink = {"mean": lambda m: -100 * abs(m[0] - 4)}
    assert rs.fit_ou(
        LINE, series, priors=kink, method="mode", **options
    ).model.mean == pytest.approx(4, abs=0.01)


def test_precise_observations_of_an_own_noise_are_fitted():
    truth = rs.OrnsteinUhlenbeck(LINE, theta=0.2, mean=12, sigma2=0.1, noise=Counts())
    counts = truth.simulate(12, range(200), rng=0)[0]
    fit, exact = (
        rs.fit_ou(LINE, counts, noise=Counts(), method="mode"),
        rs.fit_ou(LINE, np.log(counts), method="mode"),
    )
    assert abs(fit.model.sigma2 - exact.model.sigma2) < 0.3 * exact.draws["sigma2"].std()


@pytest.mark.slow
def test_trading_dates_are_not_misread_in_silence(prices):
    returns = np.log(prices["S&P"]).diff()[-1000:]
    with pytest.warns(rs.InputWarning, match="weekends"):
        fit = rs.fit_ou(rs.SPD(1), returns, noise="returns", method="mode", rng=0)
    with pytest.warns(rs.InputWarning, match="not scored"):
        fit.rolling_forecast(returns).score()
    with pytest.warns(rs.InputWarning, match="uneven"):
        fit.rolling_forecast(returns.to_numpy())
    ahead = fit.rolling_forecast(returns, horizon="next")
    assert ahead.losses().index.equals(returns.index[1:])
    assert ahead.score(slice("2018-01-01", None)).equals(ahead.score(slice(-251, None)))
    assert fit.forecast([1], start="2018-03-04", paths=2).times[0] == pd.Timestamp("2018-03-05")
