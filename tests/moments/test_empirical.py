"""The exponentially tilted likelihood, against closed forms, SciPy's solvers and quadrature."""

import pickle

import cloudpickle
import jax
import numpy as np
import pytest
from linearmodels.datasets import card
from moment_models import engel, linear_model, mroz, two_groups
from monte_carlo import assert_mean
from scipy import optimize, signal, special, stats

import riemstat as rs

slow = pytest.mark.slow
SUCCESSES, TRIALS = 12, 40
COINS = np.random.default_rng(0).permutation(np.arange(TRIALS) < SUCCESSES)


def build(data, moments, theta, **options):
    return rs.MomentModel(data, moments, theta, density="empirical", **options)


def coin(a=2.0, b=3.0, data=COINS, **options):
    """The weights are p / successes and (1 − p) / failures, so the likelihood is binomial."""
    prior = lambda t: (a - 1) * np.log(t["p"]) + (b - 1) * np.log1p(-t["p"])
    options = {"log_prior": prior, "support": lambda t: [t["p"], 1 - t["p"]], **options}
    return build(data, lambda y, past, t: y[0] - t["p"], {"p": 0.5}, **options)


def by_scipy(values):
    """Return the log likelihood of moments of shape (n, m), from the dual problem's root."""
    values = values / values.std(axis=0)
    balance = lambda tilt: special.softmax(values @ tilt) @ values
    tilt = optimize.root(balance, np.zeros(values.shape[1]), tol=1e-13).x
    return special.log_softmax(values @ tilt).sum()


@slow
def test_a_coin_has_the_beta_posterior_and_marginal_likelihood(tmp_path):
    model, failures = coin(), TRIALS - SUCCESSES
    draws, exact = model.sample(rng=0), stats.beta(2 + SUCCESSES, 3 + failures)
    powers = np.stack([draws["p"], draws["p"] ** 2], axis=-1)
    assert_mean(powers, [exact.moment(1), exact.moment(2)], error_under=0.003)
    assert rs.scale(draws).sd("ec")[0] == pytest.approx(draws["p"].std())
    draws.save(tmp_path / "draws.nc")
    assert repr(rs.load(tmp_path / "draws.nc").manifold) == "Euclidean(1)"
    expected = special.betaln(*exact.args) - special.betaln(2, 3)
    expected -= SUCCESSES * np.log(SUCCESSES) + failures * np.log(failures)
    found = model.log_marginal_likelihood(rng=0)
    assert abs(found.log_value - expected) < 3 * found.standard_error
    assert pickle.loads(pickle.dumps(found)).log_value == found.log_value


def test_the_likelihood_and_its_derivatives():
    wage, x, z = mroz()
    model = linear_model(wage, x, z)
    x, z = (np.c_[np.ones(len(wage)), part] for part in (x, z))
    expected = lambda b: by_scipy(z * (wage.to_numpy() - x @ b)[:, None])
    root = np.linalg.cholesky(model.gmm().covariance)
    points = model.start + 2 * np.random.default_rng(0).standard_normal((5, 4)) @ root.T
    assert model.log_density(points) == pytest.approx(list(map(expected, points)), abs=1e-7)
    along = lambda density: lambda t: density(points[0] + t * root[:, 1])
    with jax.enable_x64(True):
        slope, curvature = jax.jit(jax.value_and_grad(jax.grad(along(model.log_density))))(0.0)
    low, middle, high = map(along(expected), (-0.01, 0, 0.01))
    assert slope == pytest.approx((high - low) / 0.02, abs=1e-4)
    assert curvature == pytest.approx((high - 2 * middle + low) / 1e-4, abs=1e-3)


def test_the_likelihood_is_zero_outside_the_hull_and_only_there():
    corners = np.array([[0.0, 0], [1, 0], [0, 1]]).repeat(10, axis=0)
    corners = np.random.default_rng(0).permutation(corners)
    model = build(corners, lambda y, past, t: y - t["m"], {"m": [0.3, 0.3]})
    inside = np.array([[0.2, 0.3], [0.499999, 0.5], [1e-6, 1e-6]])
    shares = np.c_[inside, 1 - inside.sum(axis=1)]
    assert model.log_density(inside) == pytest.approx(10 * np.log(shares / 10).sum(axis=1))
    assert np.all(model.log_density([[0.500001, 0.5], [-1e-6, 0.5], [50, 50]]) == -np.inf)


@slow
@pytest.mark.parametrize(("data", "mean", "sd"), [(engel, 0.480, 0.041), (mroz, 0.052, 0.035)])
def test_textbook_posteriors_by_importance_sampling(data, mean, sd):
    model = linear_model(*data())
    result, slope = model.gmm(), model.sample(rng=0)["b"][..., 0]
    proposal = stats.multivariate_t(result.estimate, result.covariance, df=4, seed=0)
    points = proposal.rvs(40_000)
    weights = special.softmax(model.log_density(points) - proposal.logpdf(points))
    centre = weights @ points[:, 1]
    variance = weights @ (points[:, 1] - centre) ** 2
    assert_mean((slope - centre) / sd, 0, error_under=0.03)
    assert_mean((slope - centre) ** 2 / variance, 1, error_under=0.06)
    assert [centre, np.sqrt(variance)] == pytest.approx([mean, sd], abs=0.0015)


@slow
def test_intervals_cover_under_unequal_variances():
    """Each posterior's probability below the truth is by quadrature, and should be uniform."""
    grid = np.stack(np.meshgrid(np.arange(-4, 4.5), np.arange(-7.75, 8, 0.5), indexing="ij"), -1)
    below = []
    for seed in range(100):
        model = linear_model(*two_groups(seed))
        result = model.gmm()
        points = [result.estimate[0], 1] + grid * result.standard_errors
        below.append(special.softmax(model.log_density(points))[:, :16].sum())
    assert stats.kstest(below, "uniform").pvalue > 0.01
    assert np.std(stats.norm.ppf(below)) == pytest.approx(1, abs=3 / np.sqrt(200))


@slow
def test_counts_with_a_binary_regressor():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=3000) < 0.5
    counts = rng.poisson(np.exp(0.5 + 0.7 * x))
    moments = lambda y, past, t: (y[0] - np.exp(t["a"] + t["b"] * y[1])) * np.array([1, y[1]])
    slope = build(np.c_[counts, x], moments, {"a": 0, "b": 0}).sample(
        draws=500, modes="local", rng=0
    )["b"]
    error = np.sqrt(1 / counts[x].sum() + 1 / counts[~x].sum())  # of Poisson's likelihood
    assert abs(slope.mean() - np.log(counts[x].mean() / counts[~x].mean())) < 0.1 * error
    assert slope.std() == pytest.approx(error, rel=0.1)


@slow
def test_a_gamma_law_from_moments_that_only_positive_data_have():
    values = np.random.default_rng(0).gamma(6, 2, size=1000)

    def moments(y, past, theta):
        k, s, y = theta["shape"], theta["scale"], y[0]
        means = [k * s, k * (k + 1) * s**2, special.digamma(k) + np.log(s), 1 / ((k - 1) * s)]
        return np.array([y, y**2, np.log(y), 1 / y]) - means

    options = {"theta": {"shape": 2, "scale": 1}, "support": lambda t: [t["shape"] - 1, t["scale"]]}
    with pytest.raises(rs.InputError, match="density='empirical'"):
        rs.MomentModel(values, moments, **options)
    shape = build(values, moments, **options).sample(draws=500, modes="local", rng=0)["shape"]
    best = stats.gamma.fit(values, floc=0)[0]
    error = (len(values) * (special.polygamma(1, best) - 1 / best)) ** -0.5
    assert abs(shape.mean() - best) < 0.5 * error and shape.std() == pytest.approx(error, rel=0.15)


@slow
def test_a_medians_posterior_is_a_histogram():
    """With k rows below, the weights are 1 / 2k and 1 / 2(n − k): Lancaster and Jun (2010)."""
    values = np.random.default_rng(0).exponential(size=200)
    model = build(values, lambda y, past, t: (y[0] < t["median"]) - 0.5, {"median": 0})
    ordered, k = np.sort(values), np.arange(1, 200)
    logs = np.log(np.diff(ordered)) - k * np.log(k) - (200 - k) * np.log(200 - k)
    expected = special.softmax(logs) @ (ordered[1:] + ordered[:-1]) / 2
    assert_mean(model.sample(rng=0)["median"], expected, error_under=0.004)


@slow
def test_both_signs_of_a_parameter_are_weighed():
    values = np.random.default_rng(0).normal(9, size=100)
    model = build(values, lambda y, past, t: y[0] - t["a"] ** 2, {"a": 1})
    assert_mean(1.0 * (model.sample(rng=0)["a"] > 0), 0.5, error_under=0.02)


def test_a_run_resumes_and_a_copy_is_the_same_model(tmp_path):
    options = {"draws": 200, "modes": "local", "checkpoint": tmp_path / "run", "rng": 0}
    first = coin().sample(**options)
    again = pickle.loads(cloudpickle.dumps(coin())).sample(**options)
    np.testing.assert_array_equal(first.points, again.points)
    with pytest.raises(rs.InputError, match="another model"):
        coin(data=COINS[1:]).sample(**options)


def test_a_redundant_moment_is_dropped_and_a_constant_column_is_taken():
    data = np.c_[COINS, np.ones(TRIALS)]
    moments = lambda y, past, t: [y[0] - t["p"], (y[0] - t["p"]) ** 2 - t["p"] * (y[1] - t["p"])]
    with pytest.warns(rs.InputWarning, match=r"Moments \[1\] .* redundant"):
        model = build(data, moments, {"p": 0.4})
    assert model.redundant == [1] and model.gmm()["p"] == pytest.approx(SUCCESSES / TRIALS)
    assert model.log_density([0.2]) == pytest.approx(coin(1, 1).log_density([0.2]))


def test_a_support_that_excludes_the_estimate_and_a_prior_that_identifies():
    assert 0.45 < coin(support=lambda t: [t["p"] - 0.45, 1 - t["p"]]).start[0] < 0.5
    moments = lambda y, past, t: y[0] - t["a"] - t["b"]
    with pytest.raises(rs.InputError, match="do not identify b"):
        build(COINS, moments, {"a": 0.1, "b": 0.1})
    model = build(COINS, moments, {"a": 0.1, "b": 0.1}, log_prior=lambda t: -((t["b"] - 5) ** 2))
    assert model.start == pytest.approx([SUCCESSES / TRIALS - 5, 5], abs=1e-3)
    with pytest.raises(rs.InputError, match="do not identify b"):
        model.gmm()


def test_a_plateau_is_warned_of_before_sampling():
    data = card.load().sample(frac=1, random_state=0)
    controls = ["exper", "expersq", "black", "south", "smsa"]
    model = linear_model(data["lwage"], data[["educ", *controls]], data[["nearc4", *controls]])
    with pytest.raises(rs.InputWarning, match="levels off too soon"):
        model.sample()
    # With schooling's slope 1,000 standard errors out, the likelihood has fallen by about F / 2.
    result = model.gmm()
    far = result.estimate + 1000 * result.covariance[1] / result.standard_errors[1]
    assert model.log_density(model.start) - model.log_density(far) < 10


def test_autocorrelated_moments_are_warned_of():
    series = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal(TRIALS * 10))
    model = coin(data=series > 0)
    with pytest.raises(rs.InputWarning, match="tilted likelihood assumes"):
        model.sample()


@slow
def test_sets_of_conditions_are_compared_with_free_parameters():
    values = np.random.default_rng(0).exponential(size=300)
    prior = lambda t: -(t["mean"] ** 2 + t["skew"] ** 2) / 50

    def model(is_free):
        moments = lambda y, _, t: [
            y[0] - t["mean"],
            np.tanh(y[0] - t["mean"]) - is_free * t["skew"],
        ]
        return build(values, moments, {"mean": 1, "skew": 0}, log_prior=prior)

    options = {"tolerance": 0.5, "method": "walk", "modes": "local", "rng": 0}
    free = model(1.0).log_marginal_likelihood(**options)
    table = rs.model_probabilities({"symmetric": model(0.0), "any": free}, **options)
    assert table["probability"]["any"] > 0.999
    fewer = build(values, lambda y, _, t: y[0] - t["mean"], {"mean": 1, "skew": 0}, log_prior=prior)
    with pytest.warns(rs.InputWarning, match="different numbers of moments"):
        rs.model_probabilities({"fewer": fewer, "any": free}, **options)
    normal = rs.MomentModel(values, lambda y, _, t: y[0] - t["mean"], {"mean": 1})
    with pytest.raises(rs.InputError, match="only with each other"):
        rs.model_probabilities({"normal": normal, "any": free})


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        (lambda y, _, t: np.log(y[0]) - t["p"], {}, "is -inf in row"),
        (lambda y, _, t: [y[0] - t["p"], t["p"] - 0.3], {}, "Moment 1 .* same in every row"),
        (lambda y, _, t: y[0] - t["p"], {"nodes": 4}, "takes no `nodes`"),
        (lambda y, _, t: y[0] - t["p"], {"support": lambda t: t["p"] > 5}, "outside `support`"),
        (lambda y, _, t: y[0] - t["p"], {"support": lambda t: t["p"] > 1.5}, "is zero wherever"),
    ],
)
def test_errors_name_the_cause(moments, options, message):
    with pytest.raises(rs.InputError, match=message):
        build(COINS, moments, {"p": 2.0}, **options).sample()
