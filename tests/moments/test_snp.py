"""The sieve, against quadrature, a simulator written here, and the arch package."""

import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from arch.data import sp500
from numpy.polynomial import hermite_e
from scipy import special, stats

import riemstat as rs
from riemstat.moments.snp.hermite import product_rule

TRUTH = {"a[1]": 0.1, "a[2]": -0.1, "a[3]": -0.08, "a[4]": 0.15, "B1[0,0]": 0.4, "P1[0]": 0.35}
TRUTH["Q1"] = 0.85


def polynomial(a, u):
    return hermite_e.hermeval(u, a / np.sqrt(special.factorial(np.arange(len(a)))))


@pytest.fixture(scope="module")
def series():
    rng, grid = np.random.default_rng(0), np.linspace(-9, 9, 100_001)
    levels = np.cumsum(polynomial([1, 0.1, -0.1, -0.08, 0.15], grid) ** 2 * stats.norm.pdf(grid))
    y, error, variance = [0.0], 0.0, 1.0
    for u in np.interp(rng.uniform(size=4000), levels / levels[-1], grid):
        variance = 0.2 + (0.35 * error) ** 2 + 0.85**2 * variance
        error = np.sqrt(variance) * u
        y.append(3 + 0.4 * y[-1] + error)
    return np.array(y[1:])


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(1)
    noise = np.column_stack([rng.gamma(6, size=800), rng.standard_t(6, size=800)])
    for t in range(1, 800):
        noise[t] += np.array([[0.3, 0.2], [-0.1, 0.1]]) @ noise[t - 1]
    data = pd.DataFrame(noise @ [[1, 0.5], [0, 2]], columns=["$a_", "b"])
    return rs.SNP(degree=3, var=1, interactions=2).fit(data)


def test_degree_zero_is_the_arch_packages_garch():
    returns = 100 * np.log(sp500.load()["Close"]).diff().loc["2010":"2018"]
    theirs = arch_model(returns).fit(disp="off", backcast=returns.var(ddof=0), tol=1e-12)
    fit = rs.SNP(arch=1, garch=1).fit(returns)
    (b0, r, p, q), ((centre,), ((root,),)) = fit.estimate, fit.whitening
    assert [centre + root * b0, (root * r) ** 2, p**2, q**2] == pytest.approx(
        list(theirs.params), rel=1e-3
    )
    assert fit.log_likelihood == pytest.approx(theirs.loglikelihood, abs=1e-4)
    assert fit.bic == pytest.approx(theirs.bic, abs=1e-3)
    variances = theirs.conditional_volatility.to_numpy() ** 2
    assert fit.conditional_covariance[:, 0, 0] == pytest.approx(variances, rel=1e-3)
    ahead = theirs.forecast(horizon=5).variance.iloc[-1].to_numpy()
    paths = fit.simulate(5, paths=40_000, rng=0)[..., 0]
    assert paths.var(axis=0) == pytest.approx(ahead, rel=0.03)
    expected = stats.norm.logpdf([-1, 2], theirs.params["mu"], np.sqrt(ahead[0]))
    assert fit.log_pdf([-1, 2]) == pytest.approx(expected, abs=1e-3)


def garch_series(constant, arch, garch, seed=0):
    errors, variance = [], 1.0
    for u in np.random.default_rng(seed).standard_normal(500):
        errors.append(np.sqrt(variance) * u)
        variance = constant + arch * errors[-1] ** 2 + garch * variance
    return errors


def test_a_garch_variance_that_the_data_do_not_determine_is_warned_of():
    snp = rs.SNP(arch=1, garch=1)
    with pytest.warns(rs.ConvergenceWarning, match="no clear ARCH effect.*density_prior='flat'"):
        fit = snp.fit(garch_series(1, 0, 0))
    assert fit.estimate[-1] > 10 * fit.standard_errors[-1]  # though the true Q is 0
    with pytest.warns(rs.ConvergenceWarning, match="R is singular"):
        for seed in range(8):  # the true R is 0, and about a quarter of the fits reach that
            snp.fit(garch_series(0, 0.1, 0.9, seed))
    # A Q of 0 is on the boundary too, but harmless.
    assert snp.fit(garch_series(0.7, 0.3, 0)).estimate[-1] == pytest.approx(0, abs=1e-4)


def test_simulated_parameters_are_recovered(series):
    table = rs.SNP(degree=4, var=1, arch=1, garch=1).fit(series).table().loc[list(TRUTH)]
    assert np.all(np.abs(table["estimate"] - list(TRUTH.values())) < 3 * table["standard_error"])
    assert np.all(table["standard_error"] < 0.08)


@pytest.mark.slow
def test_bic_finds_the_order(series):
    fit = rs.SNP(degree=5, var=2, arch=1, garch=1).fit(series, select="bic")
    assert fit.density == rs.SNP(degree=4, var=1, arch=1, garch=1)
    assert fit.selection["bic"].is_monotonic_increasing


def test_it_integrates_to_one_and_simulates_the_same_law(pair):
    line = np.linspace(-40, 50, 361)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    masses = pair.pdf(grid) * 0.25**2
    assert masses.sum() == pytest.approx(1, abs=1e-9)
    draws = pair.simulate(1, paths=100_000, rng=0)[:, 0]
    centre = masses @ grid
    for powers in ([1, 0], [0, 1], [2, 0], [1, 1], [0, 2], [3, 0], [1, 2]):
        values = np.prod((draws - centre) ** powers, axis=1)
        exact = masses @ np.prod((grid - centre) ** powers, axis=1)
        assert abs(values.mean() - exact) < 4 * stats.sem(values)


def test_conditional_means_are_those_of_the_density(pair):
    line = np.linspace(-40, 50, 181)
    grid = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    masses = pair.pdf(grid, history=pair._series.values[:100]) * 0.5**2
    assert masses @ grid == pytest.approx(pair.conditional_mean[99], rel=1e-6)


def test_the_plot_shows_densities_under_the_columns_names(pair):
    figure = pair.plot()
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes[:2]] == ["$a_", "b"]
    for ax in figure.axes[:2]:
        u, heights = ax.lines[0].get_data()
        assert np.trapezoid(heights, u) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("count", [2, 4, 9, 12])
def test_a_rule_is_exact_below_its_number_of_nodes(count):
    a, grid = np.array([1, 0.3, -0.2, 0.1, 0.2]), np.linspace(-14, 14, 2801)
    nodes, table = product_rule(count, np.arange(5)[:, None])
    for power in range(count):
        exact = np.trapezoid(grid**power * polynomial(a, grid) ** 2 * stats.norm.pdf(grid), grid)
        assert nodes[:, 0] ** power @ (table @ a @ a) == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"degree": -1}, "`degree`"), ({"garch": 1}, "needs `arch`"), ({"interactions": 2}, "most")],
)
def test_bad_orders(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.SNP(**options)


def test_a_time_trend_is_refused():
    with pytest.raises(rs.InputError, match="follows exactly from the past"):
        rs.SNP(var=1).fit(np.arange(100.0))


def test_a_users_density_without_its_constant_is_refused():
    class Careless(rs.ConditionalDensity):
        def start(self, k):
            return {"mean": 0.1}

        def log_density(self, z, past, rho):
            return -((z[0] - rho["mean"]) ** 2) / 2

    with pytest.raises(rs.InputError, match="integrates to 2.51"):
        Careless().fit(np.random.default_rng(0).standard_normal(100))
