"""Densities that are conditioned on some columns, and rows that share one integral."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arch import arch_model
from monte_carlo import assert_mean
from scipy import stats

import riemstat as rs

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"group": RNG.integers(2, size=80), "y": 0, "one": 1, "x": RNG.gamma(2, size=80)}
)
DATA["y"] = 1 + 2 * DATA["group"] - DATA["x"] + RNG.standard_normal(80)
GIVEN = ["one", "group", "x"]
OLS = sm.OLS(DATA["y"], DATA[GIVEN]).fit()


def regression(y, past, theta):
    x = y[[2, 0, 3]]
    return x * (y[1] - x @ theta["b"])


def test_the_fit_is_least_squares():
    fit, sd = rs.SNP().fit(DATA, exogenous=GIVEN), np.sqrt(OLS.ssr / 80)
    assert fit.log_likelihood == pytest.approx(OLS.llf)
    assert fit.conditional_mean[:, 0] == pytest.approx(OLS.fittedvalues.to_numpy())
    mean = OLS.params @ [1, 0, 5]
    assert fit.pdf(-3.0, exogenous=[1, 0, 5]) == pytest.approx(stats.norm.pdf(-3, mean, sd))
    paths = fit.simulate(2, paths=4000, exogenous=[[1, 1, 0], [1, 0, 5]], rng=0)
    assert abs(paths[:, 1].mean() - mean) < 3 * sd / np.sqrt(4000)
    with pytest.raises(rs.InputError, match="must hold their next values"):
        fit.pdf(0.0)


@pytest.mark.slow
def test_lags_and_arch_beside_exogenous_columns():
    rng = np.random.default_rng(1)
    x, y, error = rng.standard_normal(2000), np.zeros(2000), 0.0
    for t in range(1, 2000):
        error = np.sqrt(1 + 0.4 * error**2) * rng.standard_normal()
        y[t] = 0.5 * y[t - 1] + 2 * x[t] + error
    fit = rs.SNP(var=1, arch=1).fit(np.c_[x, y], exogenous=0)
    peer = arch_model(y, x[:, None], "ARX", lags=1, vol="ARCH").fit(
        disp="off", backcast=y.var(), tol=1e-12
    )
    assert fit.log_likelihood == pytest.approx(peer.loglikelihood, abs=1e-3)
    mean, sd = y[-1] - peer.resid[-1], peer.conditional_volatility[-1]
    found = fit.log_pdf(y[-1], np.c_[x, y][:-1], exogenous=[x[-1]])
    assert found == pytest.approx(stats.norm.logpdf(y[-1], mean, sd), abs=1e-3)


@pytest.mark.slow
def test_a_regressions_posterior_is_students():
    model = rs.MomentModel(
        DATA, regression, {"b": [0, 0, 0]}, exogenous=GIVEN, density_prior="flat"
    )
    assert model.observed.tolist() == DATA[["y"]].to_numpy().tolist()
    # Under a prior that is flat in the sd, the degrees of freedom are n − p − 1.
    variances = OLS.bse.to_numpy() ** 2 * 77 / 74
    errors = (model.sample(modes="local", rng=0)["b"] - OLS.params.to_numpy()) / np.sqrt(variances)
    assert_mean(np.concatenate([errors, errors**2 - 1], axis=2), 0, error_under=0.05)


@pytest.mark.slow
def test_a_users_density_is_given_the_exogenous_columns():
    class Unequal(rs.ConditionalDensity):
        def start(self, k):
            return {"mean": [0.0, 0.0], "log_sd": [0.0, 0.0]}

        def location(self, past, rho, x):
            return rho["mean"][0] + rho["mean"][1] * x

        def log_density(self, z, past, rho, x):
            sd = np.exp(rho["log_sd"][0] + rho["log_sd"][1] * x[0])
            return stats.norm.logpdf(z[0], self.location(past, rho, x)[0], sd)

    groups = DATA.groupby("group")["y"]
    expected = stats.norm.logpdf(
        DATA["y"], groups.transform("mean"), groups.transform("std", ddof=0)
    )
    moments = lambda y, past, t: (y[1] - t["mean"]) * y[0]
    model = rs.MomentModel(
        DATA[["group", "y"]], moments, {"mean": 0}, exogenous="group", density=Unequal()
    )
    assert model.density_fit.log_likelihood == pytest.approx(expected.sum())
    assert model.start[-1] == pytest.approx(groups.mean()[1], abs=1e-3)
    assert (
        model.manifold.parameters()["problem"].times.weights.tolist()
        == (groups.size() / 80).tolist()
    )


def mean_model(**options):
    prior = lambda t: -(t["mean"] ** 2) / 8
    return rs.MomentModel(
        DATA["y"], lambda y, past, t: y[0] - t["mean"], {"mean": 0}, log_prior=prior, **options
    )


def test_every_row_counts_unless_it_is_a_lag_and_independent_rows_are_integrated_once():
    model = mean_model()
    assert len(model.observed) == 80 and len(mean_model(lags=2).observed) == 78
    assert model.density_fit.log_likelihood == pytest.approx(
        -stats.norm.nnlf(stats.norm.fit(DATA["y"]), DATA["y"])
    )
    assert model.manifold.parameters()["problem"].times.weights.tolist() == [1]
    change = lambda y, past, t: y[0] - past[0, 0] - t["mean"]
    assert len(rs.MomentModel(DATA["y"], change, {"mean": 0}, density="empirical").observed) == 79


@pytest.mark.slow
def test_a_comparison_skips_the_first_row_if_one_model_must():
    options = {"tolerance": 0.5, "method": "walk", "modes": "local", "rng": 0}
    dynamic = mean_model(density=rs.SNP(var=1)).log_marginal_likelihood(**options)
    compare = lambda model: rs.model_probabilities({"iid": model, "dynamic": dynamic}, **options)
    expected, model = compare(mean_model(lags=1)), mean_model()
    for each in (model, model.log_marginal_likelihood(**options)):
        pd.testing.assert_frame_equal(compare(each), expected)


@pytest.mark.slow
def test_a_run_saved_when_the_default_skipped_a_row_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "formats" / "checkpoint-lag.npz", tmp_path)
    draws = mean_model().sample(
        draws=200, warmup=150, chains=2, modes="local", rng=0, checkpoint=path
    )
    assert draws.log_density == pytest.approx(mean_model(lags=1).log_density(draws.points))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exogenous": ["z"]}, "'z' does not pick one of"),
        ({"exogenous": [4]}, "4 does not pick one of"),
        ({"exogenous": list(DATA)}, "every column"),
        ({"exogenous": ["x"]}, "Column 'one' .* list it in `exogenous`"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.MomentModel(DATA, regression, {"b": [0, 0, 0]}, **options)
