"""The fit: its posterior against quadrature and against the truth, and what is done with it."""

import itertools
import multiprocessing
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from diffusions import IDENTITY, MEAN, MEAN_OF_THREE, flat_log, matrix, study
from scipy import linalg, stats

import riemstat as rs
from riemstat.results.draws import mixing_of

SPACE, FLAT = rs.SPD(2), rs.SPD(2, "log-euclidean")
DATES = pd.bdate_range("2023-01-02", periods=60)
SHORT = {"steps": 2, "draws": 150, "warmup": 10, "chains": 2, "rng": 0}


@pytest.fixture(scope="module")
def paper():
    space, points, times = study()
    return rs.fit_ou(space, points, times, priors=rs.ou_priors(space, IDENTITY), draws=500, rng=0)


@pytest.fixture(scope="module")
def daily():
    model = rs.OrnsteinUhlenbeck(SPACE, theta=0.4, mean=MEAN, sigma2=0.6)
    return model.simulate(MEAN, DATES, rng=0)[0]


@pytest.fixture(scope="module")
def dated(daily):
    return rs.fit_ou(SPACE, daily, DATES, **SHORT)


def assert_recovers(fit, mean):
    truth = np.array([0.5, 1, *mean.ravel()])
    draws = np.asarray(fit.draws)
    assert np.all(np.abs(draws.mean(axis=0) - truth) < 3.5 * draws.std(axis=0))
    assert mixing_of(fit.draws).r_hat.max() < 1.01


@pytest.mark.slow
def test_the_study_of_two_by_two_matrices(paper):
    assert_recovers(paper, MEAN)
    draws = paper.draws
    spreads = draws["theta"].std(), np.linalg.slogdet(draws["mean"])[1].std(), draws["sigma2"].std()
    # The second is proportional to 1 / theta, which one data set fixes to 12%.
    assert spreads == pytest.approx((0.060, 0.27, 0.039), rel=0.2)
    assert spreads[::2] == pytest.approx((0.060, 0.039), rel=0.1)
    assert paper.steps == 1 and "posterior standard deviations" in repr(paper)


@pytest.mark.slow
def test_the_study_of_three_by_three_matrices():
    space, points, times = study(MEAN_OF_THREE)
    priors = rs.ou_priors(space, np.eye(3))
    assert_recovers(rs.fit_ou(space, points, times, priors=priors, draws=600, rng=0), MEAN_OF_THREE)


def test_posterior_agrees_with_quadrature_where_the_data_say_little():
    times = np.array([0, 0.3, 1, 1.2, 3, 3.5, 7, 7.4])
    points = rs.OrnsteinUhlenbeck(FLAT, theta=0.5, mean=MEAN, sigma2=1).simulate(MEAN, times, rng=0)
    location = matrix(0.5, 0.2, -0.5)
    priors = rs.ou_priors(FLAT, IDENTITY, log_sigma2=(-0.5, 1.0), log_mean=(location, 1.5))
    fit = rs.fit_ou(FLAT, points[0], times, priors=priors, draws=1500, chains=2, rng=0)

    # Given the two rates, the mean is normal and integrates out.
    log_theta, log_sigma2 = np.meshgrid(np.linspace(-10, 8, 181), np.linspace(-5, 6, 111))
    logs = flat_log(points[0]) - flat_log(linalg.expm(location))
    decay = np.exp(-np.exp(log_theta)[..., None] * np.diff(times))
    variance = np.exp(log_sigma2 - log_theta)[..., None] * (1 - decay**2) / 2
    rest = logs[1:] - decay[..., None] * logs[:-1]
    precision = 1.5**-2 + np.sum((1 - decay) ** 2 / variance, axis=-1)
    centre = np.sum(((1 - decay) / variance)[..., None] * rest, axis=-2) / precision[..., None]
    density = -np.sum(np.sum(rest**2, axis=-1) / variance + 3 * np.log(variance), axis=-1) / 2
    density += precision * np.sum(centre**2, axis=-1) / 2 - 1.5 * np.log(precision)
    weights = np.exp(density - log_theta**2 / 8 - (log_sigma2 + 0.5) ** 2 / 2)
    weights /= weights.sum()

    first = flat_log(fit.draws["mean"])[..., 0] - 0.5
    sampled = [np.log(fit.draws["theta"]), np.log(fit.draws["sigma2"]), first]
    exact = [(log_theta, 0), (log_sigma2, 0), (centre[..., 0], 1 / precision)]
    size = mixing_of(fit.draws).ess.min()
    for values, (grid, extra) in zip(sampled, exact):
        mean = np.sum(weights * grid)
        squares = (values - mean) ** 2
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(size)
        spread = np.sum(weights * ((grid - mean) ** 2 + extra))
        assert abs(squares.mean() - spread) < 4 * squares.std() / np.sqrt(size)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains mixed badly")  # one short chain has a small ESS
def test_prior_reproduction():
    rng, times, ranks = np.random.default_rng(0), 0.25 * np.arange(101), []
    narrow = {"log_theta": (0, 0.3), "log_sigma2": (0, 0.3), "log_mean": (0, 0.2**0.5)}
    priors = rs.ou_priors(SPACE, IDENTITY, **narrow)
    for _ in range(200):
        theta, sigma2 = np.exp(rng.normal(0, 0.3, 2))
        mu = rng.normal(0, 0.2**0.5, 3)
        mean = linalg.expm(matrix(mu[0], mu[1] / np.sqrt(2), mu[2]))
        model = rs.OrnsteinUhlenbeck(SPACE, theta=theta, mean=mean, sigma2=sigma2)
        points = model.simulate(IDENTITY, times, rng=rng)[0]
        draws = rs.fit_ou(
            SPACE, points, times, priors=priors, steps=2, draws=98, warmup=10, chains=1, rng=rng
        ).draws
        thinned = np.column_stack([np.asarray(draws)[:, :2], flat_log(draws["mean"][0])])[::2]
        ranks.append(np.sum(thinned < [theta, sigma2, *mu], axis=0))
    uniform = (np.array(ranks) + rng.random((200, 5))) / 50
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 0.01 / 5
    assert stats.kstest(np.abs(2 * uniform - 1).ravel(), "uniform").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("space", [SPACE, FLAT], ids=repr)
def test_real_covariances_mix_on_default_settings(space, data_dir):
    from arch.data import nasdaq, sp500

    table = pd.read_csv(data_dir / "amzn_spy.csv")
    matrices = table[["amzn", "amzn_spy", "amzn_spy", "spy"]].to_numpy().reshape(-1, 2, 2)
    prices = pd.DataFrame({"a": sp500.load()["Adj Close"], "b": nasdaq.load()["Adj Close"]})
    with pytest.warns(rs.InputWarning, match="2001-09-16"):
        weekly = rs.realized_covariance(prices)
    for arguments in ((matrices, table["date"]), (weekly,)):
        assert rs.fit_ou(space, *arguments, rng=0).summary()["r_hat"].max() < 1.01


def test_automatic_steps_refine_a_coarse_scheme():
    _, points, times = study(count=401)
    options = {"draws": 150, "chains": 2, "warmup": 10, "rng": 0}
    euler = rs.fit_ou(SPACE, points[::4], times[::4], scheme="euler", **options)
    symmetric = rs.fit_ou(SPACE, points[::4], times[::4], **options)
    assert euler.steps >= 16 > symmetric.steps
    one, other = euler.draws["sigma2"], symmetric.draws["sigma2"]
    assert abs(one.mean() - other.mean()) < (0.2 + 4 * np.sqrt(2 / 150)) * other.std()


@pytest.mark.slow
def test_the_sphere():
    space, mean = rs.Sphere(2), np.array([0, 0.6, 0.8])
    times = np.cumsum(np.random.default_rng(0).exponential(0.3, 300))
    points = rs.OrnsteinUhlenbeck(space, theta=0.5, mean=mean, sigma2=1).simulate(
        mean, times, rng=0
    )
    draws = np.asarray(rs.fit_ou(space, points[0], times, **SHORT | {"draws": 300}).draws)
    assert np.all(np.abs(draws.mean(axis=0) - [0.5, 1, *mean]) < 3.5 * draws.std(axis=0))
    np.testing.assert_allclose(np.linalg.norm(draws[:, 2:], axis=1), 1)


@pytest.mark.slow
def test_a_bare_level_set_gives_the_spheres_fit():
    model = rs.OrnsteinUhlenbeck(rs.Sphere(2), theta=0.5, mean=[1, 0, 0], sigma2=0.05)
    points = model.simulate([1, 0, 0], range(30), rng=0)[0]
    options = SHORT | {"steps": 1, "draws": 300}
    closed, bare = (
        rs.fit_ou(space, points, **options).summary()
        for space in (model.manifold, rs.LevelSet(lambda x: x @ x - 1, shape=3))
    )
    assert np.all(abs(bare["mean"] - closed["mean"]) < 4 * np.hypot(bare["mcse"], closed["mcse"]))


@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean", "euclidean"])
def test_rescaled_matrices_give_the_rescaled_fit(metric, daily):
    space = rs.SPD(2, metric)
    fits = [rs.fit_ou(space, scale * daily, DATES, **SHORT) for scale in (1, 1e8)]
    units = [1, 1e16 if metric == "euclidean" else 1, *[1e8] * 4]
    np.testing.assert_allclose(fits[1].draws.points / units, fits[0].draws.points, rtol=1e-5)


def test_the_time_unit_only_rescales_the_rates(daily, dated):
    weekly = rs.fit_ou(SPACE, daily, DATES.strftime("%d %b %Y"), time_unit="W", **SHORT)
    np.testing.assert_allclose(weekly.draws.points / [7, 7, 1, 1, 1, 1], dated.draws.points, 1e-5)
    assert (weekly.time_unit, dated.time_unit) == ("W", "D") and "per W" in repr(weekly)
    assert list(weekly.times) == list(DATES)


def test_a_prior_with_edges_is_respected(daily):
    priors = {"theta": stats.uniform(1.0, 0.5)}
    theta = rs.fit_ou(FLAT, daily, DATES, priors=priors, **SHORT | {"draws": 400}).draws["theta"]
    assert theta.min() > 1 and theta.max() < 1.5 and np.median(theta) < 1.15


def test_independent_observations_are_not_passed_off_as_a_good_fit():
    points = SPACE.random_point(40, rng=0)
    with pytest.warns(rs.ConvergenceWarning, match="nearly independent"):
        rs.fit_ou(SPACE, points, **SHORT | {"steps": 1, "draws": 300})


def test_residuals_of_the_true_model_are_uniform_and_independent(paper):
    residuals = paper.residuals(paths=200, rng=0)
    assert residuals.values.shape == (500, 3)
    assert residuals.table()[["ks_pvalue", "ljung_box_pvalue"]].min().min() > 0.01 / 6
    assert len(residuals.plot().axes) == 8  # the entries and the log determinant


def test_residuals_are_the_normal_probabilities_under_the_euclidean_metric(daily):
    from statsmodels.stats.diagnostic import acorr_ljungbox

    fit = rs.fit_ou(rs.SPD(2, "euclidean"), daily, DATES, **SHORT)
    model, residuals = fit.model, fit.residuals(paths=4000, rng=0)
    decay = np.exp(-model.theta * np.diff(DATES.day_of_year))[:, None, None]
    sd = np.sqrt(model.sigma2 * (1 - decay**2) / (2 * model.theta) * matrix(1, 0.5, 1))
    exact = stats.norm.cdf(daily[1:], model.mean + decay * (daily[:-1] - model.mean), sd)
    np.testing.assert_allclose(residuals, exact[:, [0, 1, 0], [0, 1, 1]], atol=2 / np.sqrt(4000))
    peer = acorr_ljungbox(residuals.values[:, 2], [10])["lb_pvalue"].item()
    assert residuals.table().loc["cov(0, 1)", "ljung_box_pvalue"] == pytest.approx(peer)


def test_compare_prefers_the_true_metric_on_one_measure(paper):
    points, times = paper.observations, paper.times
    fits = {m: rs.fit_ou(rs.SPD(2, m), points, times, **SHORT) for m in ("euclidean", FLAT.metric)}
    table = rs.compare(fits | {"true": paper}, rng=0)
    assert list(table.index) == ["true", "log-euclidean", "euclidean"]
    assert np.all(table["difference"][1:] < -2 * table["difference_error"][1:])

    # The density of the entries, with the logarithm's Jacobian by differences.
    model, logs = fits["log-euclidean"].model, flat_log(points)
    decay, centre = np.exp(-0.2 * model.theta), flat_log(model.mean)
    sd = np.sqrt(model.sigma2 * (1 - decay**2) / (2 * model.theta))
    axes = 1e-7 * np.array([matrix(*row) for row in np.eye(3)])
    rates = (flat_log(points[1:, None] + axes) - flat_log(points[1:, None] - axes)) / 2e-7
    exact = stats.norm.logpdf(logs[1:], centre + decay * (logs[:-1] - centre), sd).sum()
    exact += np.linalg.slogdet(rates)[1].sum()
    assert table.loc["log-euclidean", "log_likelihood"] == pytest.approx(exact, abs=1e-3)


def test_compare_refuses_other_data(paper, dated):
    with pytest.raises(rs.InputError, match="differ in their observations"):
        rs.compare([paper, dated])


def test_forecasts_mix_the_transition_over_the_posterior(daily, dated):
    forecast = dated.forecast([1, 10], paths=3000, rng=0)
    assert list(forecast.times) == [DATES[-1] + pd.Timedelta(days=d) for d in (1, 10)]
    theta, sigma2 = np.asarray(dated.draws).T[:2]
    centre = np.linalg.slogdet(dated.draws["mean"])[1].ravel()
    for at, decay in enumerate(np.exp(-np.outer([1, 10], theta))):
        mean = centre + decay * (np.linalg.slogdet(daily[-1])[1] - centre)
        law = stats.norm(mean, np.sqrt(sigma2 * (1 - decay**2) / theta))
        levels = law.cdf(np.linalg.slogdet(forecast.points[:, at])[1][:, None]).mean(axis=1)
        assert stats.kstest(levels, "uniform").pvalue > 1e-3
    for horizons in (forecast.times, pd.to_timedelta([1, 10], "D")):
        np.testing.assert_array_equal(dated.forecast(horizons, paths=3000, rng=0), forecast.points)
    with pytest.raises(rs.InputError, match="not after the last observation"):
        dated.forecast(DATES[-1])
    assert len(forecast.plot().axes) == 5


def test_the_path_between_observations_covers_the_hidden_truth():
    _, points, times = study(count=601)
    fit = rs.fit_ou(SPACE, points[::2], times[::2], **SHORT)
    path = fit.path(steps=4, paths=39, rng=0)
    np.testing.assert_allclose(path.times[::2], times)
    assert np.all(path.points[:, ::4] == fit.observations)
    ranks = np.sum(path.points[:, 2::4] < points[1::2], axis=0).reshape(-1, 4)
    uniform = (ranks + np.random.default_rng(0).random(ranks.shape)) / 40
    assert stats.kstest(uniform, "uniform", axis=0).pvalue.min() > 1e-3


def test_weekends_get_more_points(dated):
    path = dated.path(steps=2, rows=slice(3, 7), paths=3, rng=0)
    assert list(path.times) == list(pd.date_range(DATES[3], DATES[6], freq="12h"))


def test_a_fit_is_saved_and_loaded(daily, tmp_path):
    dates = pd.date_range("2024-03-08 16:00", periods=60, tz="America/New_York")
    fit = rs.fit_ou(FLAT, daily, dates, time_unit="h", **SHORT)
    fit.save(tmp_path / "fit.nc")
    loaded = rs.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit) and list(loaded.times.hour) == [16] * 60
    np.testing.assert_array_equal(loaded.forecast(5, rng=0), fit.forecast(5, rng=0))


def test_a_fit_of_format_version_1_opens():
    fit = rs.load(Path(__file__).parent / "formats" / "fit-1.nc")
    assert list(fit.times) == list(DATES)
    assert fit.draws["theta"].shape == (2, 150)
    assert abs(fit.draws["sigma2"].mean() - 0.6) < 4 * fit.draws["sigma2"].std()
    assert FLAT.belongs(fit.forecast(1, rng=0)).all()


def test_a_users_geometry_is_reattached(daily, tmp_path):
    class Mine(rs.SPD):
        pass

    fit = rs.fit_ou(Mine(2), daily, **SHORT)
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(rs.InputError, match="manifold="):
        rs.load(tmp_path / "fit.nc").forecast(1)
    assert repr(rs.load(tmp_path / "fit.nc", manifold=Mine(2)).model) == repr(fit.model)


def test_an_interrupted_run_keeps_its_draws_and_resumes(daily, tmp_path):
    calls, limit = itertools.count(), [np.inf]

    def prior(theta):
        if next(calls) == limit[0]:
            raise KeyboardInterrupt
        return -theta

    options = SHORT | {"priors": {"theta": prior}, "draws": 600, "chains": 1}
    whole = rs.fit_ou(SPACE, daily, DATES, **options)
    limit[0] = 2 * next(calls) - 60
    options["checkpoint"] = tmp_path / "run.npz"
    with pytest.warns(rs.ConvergenceWarning) as caught:
        part = rs.fit_ou(SPACE, daily, DATES, **options)
    assert "interrupted" in str(caught[0].message) and part.draws.points.shape[1] < 600
    resumed = rs.fit_ou(SPACE, daily, DATES, **options)
    np.testing.assert_array_equal(resumed.draws.points, whole.draws.points)
    assert resumed.bridge_acceptance_rate == whole.bridge_acceptance_rate
    for other in ((1.001 * daily, DATES), (daily[1:], DATES[1:]), (daily, None)):
        with pytest.raises(rs.InputError, match="another model"):
            rs.fit_ou(SPACE, *other, **options)


@pytest.mark.filterwarnings("ignore::riemstat.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "space", "theta"),
    [
        ("line", rs.Euclidean(1), 4.651541742878665),
        pytest.param(
            "log-cholesky", rs.SPD(2, "log-cholesky"), 8.115364922805917, marks=pytest.mark.slow
        ),
    ],
)
def test_a_checkpoint_of_version_2_opens(name, space, theta, tmp_path):
    """`theta` is the posterior mean that the run gave when it was saved."""
    waves = np.sin(np.arange(12.0) ** 2) + np.sin(np.arange(12.0) / 3)
    points = waves if name == "line" else np.exp(waves)[:, None, None] * MEAN + IDENTITY
    path = shutil.copy(Path(__file__).parent / f"formats/checkpoint-2-{name}.npz", tmp_path)
    fit = rs.fit_ou(space, points, steps=2, draws=10, warmup=2, chains=1, rng=0, checkpoint=path)
    assert fit.draws["theta"].mean() == pytest.approx(theta, rel=1e-12)
    assert fit.model.manifold is space


def spawned_pool():
    return ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn"))


@pytest.mark.parametrize(
    "pool", [lambda: ThreadPoolExecutor(1), pytest.param(spawned_pool, marks=pytest.mark.slow)]
)
def test_draws_do_not_depend_on_the_executor(daily, pool):
    options = SHORT | {"priors": rs.ou_priors(SPACE, IDENTITY) | {"theta": lambda theta: -theta}}
    with pool() as executor:
        fit = rs.fit_ou(SPACE, daily, DATES, executor=executor, **options)
    np.testing.assert_array_equal(fit.draws, rs.fit_ou(SPACE, daily, DATES, **options).draws)


def spoiled(points, value):
    points = points.copy()
    points[7] = value
    return points


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"observations": spoiled(x, [[1, 0], [1, 1]])}, "row 7 .* not symmetric"),
        (lambda x: {"observations": spoiled(x, [[1, 2], [2, 1]])}, "row 7 .* not positive"),
        (lambda x: {"observations": spoiled(x, np.nan)}, "row 7 .* NaN"),
        (lambda x: {"observations": x[:2]}, "row 1, but a fit needs at least three"),
        (lambda x: {"observations": x[None]}, r"first path with \[0\]"),
        (lambda x: {"observations": [MEAN] * 5}, "the same point"),
        (lambda x: {"times": spoiled(np.arange(60), 6)}, r"row 7 \(6\) is not after row 6"),
        (lambda x: {"times": DATES[::-1]}, "row 1 .* is not after row 0"),
        (lambda x: {"times": range(59)}, "row 59 has no partner"),
        (lambda x: {"times": DATES, "time_unit": "m"}, "`time_unit` must be"),
        (lambda x: {"priors": {"rate": abs}}, "keys among"),
        (lambda x: {"priors": {"theta": lambda t: np.nan}}, "Return -inf"),
        (lambda x: {"priors": {"sigma2": lambda s: -np.inf}}, "rule out every value"),
        (lambda x: {"draws": 10**12}, "Lower `draws`"),
    ],
)
def test_bad_input_names_the_row(daily, change, message):
    with pytest.raises(rs.InputError, match=message):
        rs.fit_ou(SPACE, **{"observations": daily} | change(daily))
