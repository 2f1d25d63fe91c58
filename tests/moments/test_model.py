"""`MomentModel` on one column, where the posterior is a curve that can be integrated directly."""

import dataclasses
import math
import pickle

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean
from scipy import stats

import riemstat as rs

slow = pytest.mark.slow
Y = np.random.default_rng(0).normal(4, 2, size=60)
CENTRE, SPREAD = Y.mean(), Y.std()


def poisson_like(ratio=1.0):
    def moments(y, past, theta):
        return [y[0] - theta["rate"], (y[0] - theta["rate"]) ** 2 - ratio * theta["rate"]]

    return moments


def build(data=Y, moments=None, **options):
    defaults = {"lags": 0, "density_prior": {"sd": 0.5}, "theta": {"rate": 1.0}}
    defaults["log_prior"] = lambda theta: -((theta["rate"] - 4) ** 2) / 2
    return rs.MomentModel(data, moments or poisson_like(), **defaults | options)


def along_the_curve(measure, ratio=1.0):
    """Return a grid of rates, the prior's weights on it, and the likelihood."""
    rate = np.linspace(0.01, 12, 6000)
    b0, root = (rate - CENTRE) / SPREAD, np.sqrt(ratio * rate) / SPREAD
    # The co-area element is one over the determinant of q's derivative by (b0, root).
    area = np.sqrt(1 + np.gradient(b0, rate) ** 2 + np.gradient(root, rate) ** 2)
    prior = stats.norm.pdf(b0, 0, 0.5) * stats.norm.pdf(root, 1, 0.5) * stats.norm.pdf(rate, 4)
    prior *= area if measure == "area" else 1 / root
    likelihood = stats.norm.pdf(Y[:, None], rate, np.sqrt(ratio * rate)).prod(axis=0)
    return rate, prior / prior.sum(), likelihood


def exact_mean_and_sd(measure):
    rate, prior, likelihood = along_the_curve(measure)
    mean = np.average(rate, weights=prior * likelihood)
    return mean, np.sqrt(np.average((rate - mean) ** 2, weights=prior * likelihood))


@pytest.fixture(scope="module")
def model():
    return build()


@pytest.mark.parametrize("measure", ["area", pytest.param("coarea", marks=slow)])
def test_the_posterior(measure):
    # The two measures' means are 0.007 apart.
    draws = build(measure=measure).sample(draws=20_000, rng=0)
    row, (mean, sd) = draws.summary().loc["rate"], exact_mean_and_sd(measure)
    assert abs(row["mean"] - mean) < 3 * row["mcse"] < 0.005
    assert row["sd"] == pytest.approx(sd, rel=0.02)


@slow
def test_a_sieves_posterior_is_crossed_by_the_zeros_of_its_polynomial():
    data = np.random.default_rng(1).gamma(2, size=25)
    prior = {"mean": [-0.4, 0.3, 1.0], "sd": [0.3, 0.3, 0.2]}
    moments = lambda y, past, theta: [y[0] - theta["rate"]]
    options = {"density": rs.SNP(degree=1), "density_prior": prior, "measure": "coarea"}
    draws = build(data, moments, log_prior=None, **options).sample(draws=10_000, rng=0)
    # With a flat prior on the mean, the density's parameters have their plain posterior.
    axes = np.linspace(-2, 1.2, 200), np.linspace(-1.4, 2, 150), np.linspace(0.4, 2, 60)
    grid = a, b0, root = np.meshgrid(*axes, indexing="ij", sparse=True)
    weight = math.prod(map(stats.norm.pdf, grid, prior["mean"], prior["sd"]))
    whitened, is_beyond = (data - data.mean()) / data.std(), False
    for z in whitened:
        u = (z - b0) / root
        weight = weight * (1 + a * u) ** 2 / (1 + a**2) * np.exp(-(u**2) / 2) / root
        is_beyond = is_beyond | (1 + a * u < 0)
    mean = data.mean() + data.std() * (b0 + root * 2 * a / (1 + a**2))
    expect = lambda values: np.sum(values * weight) / weight.sum()
    assert 0.05 < expect(is_beyond) < 0.95
    slope, centre, spread = (
        draws[f"rho.{name}"][..., None] for name in ("a[1]", "b0[0]", "R[0,0]")
    )
    went_beyond = np.any(1 + slope * (whitened - centre) / spread < 0, axis=-1)
    values = np.stack([slope[..., 0], draws["rate"], went_beyond], axis=-1)
    assert_mean(values, [expect(a), expect(mean), expect(is_beyond)], error_under=0.015)


def test_draws_are_on_the_manifold_and_scale_takes_them(model):
    draws = model.sample(draws=300, rng=0)
    assert isinstance(draws.manifold, rs.LevelSet) and model.manifold.belongs(draws.points).all()
    rate = draws["rate"]
    assert CENTRE + SPREAD * draws["rho.b0[0]"] == pytest.approx(rate)
    assert (SPREAD * draws["rho.R[0,0]"]) ** 2 == pytest.approx(rate)
    assert model.log_density(draws.points) == pytest.approx(draws.log_density)
    assert rs.scale(draws).sd("ec")[-1] == pytest.approx(rate.std())


@slow
def test_the_manifold_and_the_density_serve_the_general_sampler(model):
    row = rs.sample(model.manifold, model.log_density, names=model.names, rng=0).summary().iloc[0]
    assert abs(row["mean"] - exact_mean_and_sd("area")[0]) < 3 * row["mcse"]


@slow
def test_the_lambda_prior_approaches_the_coarea_posterior(model):
    mean, sd = exact_mean_and_sd("coarea")
    runs = [model.sample(penalty=value, draws=10_000, rng=0) for value in (0.1, 1, 30)]
    rows = [draws.summary().loc["rate"] for draws in runs]
    assert rows[0]["sd"] > 1.1 * rows[1]["sd"] > 1.1**2 * sd
    assert rows[2]["sd"] == pytest.approx(sd, rel=0.025)
    assert abs(rows[2]["mean"] - mean) < 3 * rows[2]["mcse"]


@pytest.mark.parametrize("measure", ["area", pytest.param("coarea", marks=slow)])
def test_marginal_likelihoods_and_probabilities(measure):
    ratios = {"equal": 1.0, "smaller": 0.6}
    models = {name: build(moments=poisson_like(r), measure=measure) for name, r in ratios.items()}
    table = rs.model_probabilities(models, {"equal": 1, "smaller": 3}, rng=0)
    exact = np.array([np.dot(*along_the_curve(measure, r)[1:]) for r in ratios.values()])
    errors = table["log_marginal_likelihood"] - np.log(exact)
    assert np.all(np.abs(errors) < 3 * table["standard_error"])
    errors = table["probability"] - exact * [1, 3] / (exact @ [1, 3])
    assert np.all(np.abs(errors) < 3 * table["probability_error"])


@slow
def test_a_comparison_checkpoints_each_model_and_repeats_a_doubt(model, tmp_path):
    models = {"a": model, "b": build(moments=poisson_like(0.6))}
    compare = lambda: rs.model_probabilities(models, rng=0, checkpoint=tmp_path / "run")
    pd.testing.assert_frame_equal(compare(), compare())
    sound = model.log_marginal_likelihood(rng=0)
    unsound = dataclasses.replace(sound, prior=dataclasses.replace(sound.prior, converged=False))
    with pytest.warns(rs.ConvergenceWarning, match="'b' did not converge"):
        rs.model_probabilities({"a": sound, "b": unsound})


def test_comparisons_need_proper_priors_and_the_same_data(model):
    with pytest.raises(rs.InputError, match="proper prior, but `log_prior`"):
        build(log_prior=None).log_marginal_likelihood()
    with pytest.raises(rs.InputError, match="proper prior, but `density_prior`"):
        build(density_prior="flat").log_marginal_likelihood()
    with pytest.raises(rs.InputError, match="different observations"):
        rs.model_probabilities({"a": model, "b": build(Y + 0.1)})


def test_lists_series_and_frames_are_the_same_data(model):
    for data in (Y.tolist(), pd.Series(Y), pd.DataFrame({"y": Y})):
        assert build(data).start == pytest.approx(model.start)
    assert pickle.loads(cloudpickle.dumps(model)).start == pytest.approx(model.start)


def test_a_changed_function_is_noticed():
    ratio = np.array(1.0)
    model = build(moments=poisson_like(ratio))
    ratio[...] = 2
    with pytest.warns(rs.InputWarning, match="data reject"):
        _, root, rate = model.start
    assert (SPREAD * root) ** 2 == pytest.approx(2 * rate)


@slow
def test_nodes_are_chosen_to_suffice_and_too_few_are_reported():
    moments = lambda y, past, theta: np.exp(y[0] / 2) - theta["rate"]
    model = build(moments=moments, log_prior=None)
    b0, root, rate = model.start
    assert rate == pytest.approx(
        np.exp((CENTRE + SPREAD * b0) / 2 + (SPREAD * root) ** 2 / 8), 1e-4
    )
    with pytest.warns(rs.ConvergenceWarning, match="quadrature is too coarse"):
        build(moments=moments, log_prior=None, nodes=2).sample(rng=0)


@slow
def test_thinned_times_keep_the_average_over_all_of_them():
    data = np.random.default_rng(1).normal(size=8000)

    def moments(y, past, theta):
        return np.exp(y[0] / 2) * np.cos(theta["rate"] * past[0, 0]) - 0.6

    model = rs.MomentModel(data, moments, {"rate": 1.0}, density=rs.SNP(var=1))
    assert np.count_nonzero(model.manifold._weights) < 300
    with pytest.warns(rs.InputWarning, match="takes `past` as given"):
        draws = np.asarray(model.sample(draws=300, rng=0))
    centre, spread = data.mean(), data.std()
    for b0, slope, root, rate in draws[::40]:
        means = centre + spread * b0 + slope * (data[:-1] - centre)
        exact = np.exp(means / 2 + (spread * root) ** 2 / 8) @ np.cos(rate * data[:-1]) / 7999
        assert exact == pytest.approx(0.6, abs=1e-5)  # its sampling error is 4e-3


@slow
def test_conditions_are_means_under_a_sieve_in_the_datas_units():
    rng = np.random.default_rng(2)
    data = rng.gamma(8, size=(600, 2)) @ [[1, 0.5], [0, 20]] + [5, -100]

    def moments(y, past, theta):
        return [y[0] * y[1] - theta["a"], y[1] * past[1, 0] - theta["b"]]

    model = rs.MomentModel(data, moments, {"a": 0, "b": 0}, lags=2, density=rs.SNP(2, var=1))
    fit = dataclasses.replace(model.density_fit, estimate=model.start[:-2])
    means, covariances = fit.conditional_mean, fit.conditional_covariance
    products = [means.prod(axis=1) + covariances[:, 0, 1], means[:, 1] * data[:-2, 0]]
    assert model.start[-2:] == pytest.approx(np.mean(products, axis=1), rel=1e-9)


@slow
def test_a_users_likelihood_and_a_vector_of_parameters():
    class Logistic(rs.ConditionalDensity):
        def start(self, k):
            return {"centre": 0.0, "scale": 1.0}

        def log_density(self, z, past, rho):
            u = (z[0] - rho["centre"]) / rho["scale"]
            return -2 * np.logaddexp(u / 2, -u / 2) - np.log(rho["scale"])

        def support(self, rho):
            return rho["scale"]

    def moments(y, past, theta):
        return np.array([y[0], (y[0] - theta["m"][0]) ** 2]) - theta["m"]

    model = rs.MomentModel(Y, moments, {"m": [0, 1]}, lags=0, density=Logistic())
    draws = model.sample(draws=400, warmup=150, rng=0)
    variance = (np.pi * SPREAD * draws["rho.scale"]) ** 2 / 3
    assert draws["m"][..., 1] == pytest.approx(variance, abs=0.02 * variance.std())


def with_gap(value):
    return pd.DataFrame({"y": np.where(np.arange(60) == 7, value, Y)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": with_gap(np.nan)}, "a missing value in row 7, column 'y'"),
        ({"data": with_gap(np.inf)}, "an infinite value in row 7"),
        ({"data": pd.DataFrame({"y": Y, "one": 0.1})}, "Column 'one' of `data` is constant"),
        ({"data": pd.DataFrame({"y": Y, "day": "Mon"})}, "Column 'day' .* does not hold numbers"),
        ({"data": np.c_[Y, 2 * Y + 1]}, "linear combination"),
        ({"data": Y[:2]}, "too few rows"),
        ({"data": Y[:8], "density": rs.SNP(degree=4, var=2)}, "too few rows"),
        ({"moments": lambda y, past, theta: np.eye(2) * y[0]}, r"returned shape \(2, 2\)"),
        ({"moments": lambda y, past, theta: Y - theta["rate"]}, "one observation at a time"),
        ({"moments": lambda y, past, theta: y[0] ** 2 + theta["rate"] ** 2 + 1}, "No parameter"),
        ({"moments": lambda y, past, t: y[0] - t["rate"] + np.array([0, 1])}, "No parameter"),
        ({"moments": lambda y, past, t: np.log(y[0]) - t["rate"]}, "defined for every real"),
        ({"moments": lambda y, past, t: (y[0] < t["rate"]) - 0.3}, "must be smooth"),
        ({"theta": {"rate": 1.0, "idle": 0.0}, "log_prior": None}, "do not identify idle"),
        ({"support": lambda theta: theta["rate"] > 2}, "outside `support`"),
        ({"theta": [1.0]}, "must be a dict"),
        ({"density_prior": 2}, "`density_prior` must be"),
        ({"density_prior": {"sd": [1, 2, 3]}}, "one for each of b0"),
        ({"density": rs.SNP}, "`density` must be"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(rs.InputError, match=message):
        build(**options)


@slow
def test_a_redundant_moment_leaves_the_posterior_as_it_was():
    def moments(y, past, theta):
        first, second = poisson_like()(y, past, theta)
        return [first, second, 2 * first - second]

    with pytest.warns(rs.InputWarning, match="moment 2 equals"):
        model = build(moments=moments)
    draws = model.sample(rng=0)
    assert_mean(draws["rate"], exact_mean_and_sd("area")[0], error_under=0.01)
