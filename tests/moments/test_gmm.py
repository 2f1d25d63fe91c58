"""`MomentModel.gmm` against linearmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVGMM, IVGMMCUE
from moment_models import engel, instrumented, linear_model, mroz
from scipy import optimize, signal, stats

import riemstat as rs

WAGE, REGRESSORS, INSTRUMENTS = mroz()
# In the data's own units, linearmodels' identity-weighted covariance keeps only three digits.
UNITS = pd.Series({"exper": 10, "expersq": 100})
REGRESSORS, INSTRUMENTS = (
    part / UNITS.reindex(part.columns).fillna(1) for part in (REGRESSORS, INSTRUMENTS)
)
ONE = pd.DataFrame({"one": 1.0}, WAGE.index)
X, Z = ONE.join(REGRESSORS), ONE.join(INSTRUMENTS)
SETTLED = {"iter_limit": 100, "tol": 1e-18}
BARTLETT = {"kernel": "bartlett", "bandwidth": 4}


@pytest.fixture(scope="module")
def model():
    return linear_model(WAGE, REGRESSORS, INSTRUMENTS)


@pytest.mark.parametrize(
    ("ours", "weights", "theirs"),
    [
        ({}, {}, SETTLED),
        ({"weighting": "identity"}, {}, {"iter_limit": 1, "initial_weight": np.eye(5)}),
        ({"steps": 2}, {}, {"initial_weight": np.eye(5)}),
        ({"weighting": np.linalg.inv(Z.T @ Z), "steps": 2}, {}, {}),
        (
            {"errors": "hac", "bandwidth": 4},
            {"weight_type": "kernel", **BARTLETT},
            {"cov_type": "kernel", **BARTLETT, **SETTLED},
        ),
    ],
)
def test_linearmodels_agrees(model, ours, weights, theirs):
    result, peer = model.gmm(**ours), IVGMM(WAGE, None, X, Z, **weights).fit(**theirs)
    assert result.estimate == pytest.approx(peer.params.to_numpy(), rel=1e-6)
    assert result.covariance == pytest.approx(peer.cov.to_numpy(), rel=1e-6)
    if peer.iterations > 1:
        assert result.j_statistic == pytest.approx(peer.j_stat.stat, rel=1e-6)
        assert result.j_pvalue == pytest.approx(peer.j_stat.pval, rel=1e-6)


@pytest.mark.parametrize("hac", [False, True])
def test_the_continuous_estimate_minimizes_linearmodels_criterion(model, hac):
    result = model.gmm("continuous", **{"errors": "hac", "bandwidth": 4} if hac else {})
    weights = {"weight_type": "kernel", **BARTLETT} if hac else {}
    peer = IVGMMCUE(WAGE, None, X, Z, center=False, **weights)
    criterion = lambda b: peer.j(b, X.to_numpy(), WAGE.to_numpy()[:, None], Z.to_numpy())
    assert result.j_statistic == pytest.approx(criterion(result.estimate), rel=1e-9)
    # Along an axis of the covariance, half the slope is the way to the minimum in standard errors.
    for step in 1e-3 * np.linalg.cholesky(result.covariance).T:
        assert abs(criterion(result.estimate + step) - criterion(result.estimate - step)) < 4e-9


def test_j_under_inefficient_weights_is_the_two_step_one(model):
    """For linear moments, both minimize the criterion that the first step's residuals weight."""
    peer = IVGMM(WAGE, None, X, Z).fit(initial_weight=np.eye(5))
    assert model.gmm("identity").j_statistic == pytest.approx(peer.j_stat.stat, rel=1e-6)


def test_the_textbook_figures(model):
    result = model.gmm()
    assert result.table().loc["b[0]"].round(4).tolist()[:2] == [0.0611, 0.0332]
    assert result["b"].tolist() == result.estimate[1:].tolist() and "J = 0.4433" in repr(result)
    result = linear_model(*engel()).gmm()
    assert result.table().loc["b[0]"].round(5).tolist()[:2] == [0.48518, 0.05177]
    assert (result.j_statistic, result.j_degrees_of_freedom, result.j_pvalue) == (0, 0, 1)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_nothing(model, unit):
    result = linear_model(WAGE * unit, REGRESSORS / unit, INSTRUMENTS / unit).gmm()
    expected = model.gmm().table().mul([unit, *[unit**2] * 3], axis=0)
    pd.testing.assert_frame_equal(result.table(), expected, rtol=1e-6, atol=0)


def test_autocorrelation_is_warned_of_and_allowed_for():
    series = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).standard_normal(20_000))
    moments = lambda y, past, theta: y[0] - theta["mean"]
    model = rs.MomentModel(series, moments, {"mean": 1}, density="empirical")
    with pytest.warns(rs.InputWarning, match="Pass errors='hac'"):
        model.gmm()
    # With 42 lags, the estimate has an error of 3% and a bias of −2%.
    error = model.gmm(errors="hac").standard_errors[0]
    assert error == pytest.approx(1 / 0.4 / np.sqrt(len(series)), rel=0.1)


def test_moments_that_jump_beside_smooth_ones():
    values, level = np.random.default_rng(0).standard_normal(5000), 0.1

    def moments(y, past, theta):
        is_below = y[0] < theta["quantile"]
        return [is_below - level, (y[0] - theta["shortfall"]) * is_below]

    result = rs.MomentModel(
        values, moments, {"quantile": 0, "shortfall": 0}, density="empirical"
    ).gmm()
    lowest, quantile = np.sort(values)[:500], stats.norm.ppf(level)
    assert np.all(
        np.abs(result.estimate - [lowest[-1], lowest.mean()]) < 0.2 * result.standard_errors
    )
    mean, variance = stats.truncnorm.stats(-np.inf, quantile)
    exact = [level / stats.norm.pdf(quantile) ** 2 * (1 - level)]
    exact.append((variance + (1 - level) * (mean - quantile) ** 2) / level)
    # A secant counts about 300 rows, so its error is 6%.
    assert result.standard_errors == pytest.approx(np.sqrt(np.divide(exact, 5000)), rel=0.18)


@pytest.mark.parametrize("level", [0.1, 0.5])
def test_quantile_regression_on_collinear_columns_from_a_guess_of_zero(level):
    moments = lambda y, past, t: (level - (y[0] < y[1:] @ t["b"])) * y[1:]
    result = rs.MomentModel(np.c_[WAGE, X], moments, {"b": np.zeros(4)}, density="empirical").gmm()
    peer = sm.QuantReg(WAGE, X).fit(level)
    assert np.all(np.abs(result.estimate - peer.params) < 0.5 * peer.bse)
    # Each estimates a density from some dozens of rows, to about 15%.
    assert np.all(np.abs(np.log(result.standard_errors / peer.bse)) < 0.6)


def test_a_quantile_of_tied_data_has_no_standard_error():
    moments = lambda y, past, t: (y[0] <= t["median"]) - 0.5
    model = rs.MomentModel(REGRESSORS["educ"], moments, {"median": 13}, density="empirical")
    with pytest.raises(rs.InputError, match="tied data"):
        model.gmm()


def test_a_dummy_with_one_member_is_named():
    with pytest.raises(rs.InputError, match="moment 4 .* zero in every row"):
        linear_model(WAGE, REGRESSORS.assign(alone=np.arange(428) == 5))


def test_scores_that_fade_far_from_their_root():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 5, 200)
    y, curve = 3 * np.exp(-0.7 * x) + rng.normal(0, 0.1, 200), lambda x, a, k: a * np.exp(-k * x)

    def scores(row, past, t):
        error = row[0] - curve(row[1], t["a"], t["k"])
        return error * np.exp(-t["k"] * row[1]) * np.array([1, t["a"] * row[1]])

    result = rs.MomentModel(np.c_[y, x], scores, {"a": 2, "k": 1}, density="empirical").gmm()
    assert result.estimate == pytest.approx(optimize.curve_fit(curve, x, y)[0], rel=1e-6)


def test_a_nonlinear_model_keeps_to_its_support_if_it_can():
    values = np.random.default_rng(0).normal(-0.1, 2, size=400)
    moments = lambda y, past, t: [y[0] - t["mean"], (y[0] - t["mean"]) ** 2 - t["sd"] ** 2]
    build = lambda support: rs.MomentModel(
        values, moments, {"mean": 30, "sd": 0.01}, density="empirical", support=support
    )
    expected = pytest.approx([values.mean(), values.std()])
    assert build(lambda t: [t["sd"], 1]).gmm().estimate == expected
    with pytest.warns(rs.ConvergenceWarning, match="no minimum inside `support`"):
        assert build(lambda t: [t["sd"], t["mean"]]).gmm().estimate == expected


@pytest.mark.slow
def test_the_density_has_no_part_in_it():
    data = instrumented(0, instruments=2)
    expected = linear_model(*data).gmm().estimate
    assert linear_model(*data, density=None).gmm().estimate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weighting": "optimal"}, "`weighting` must be"),
        ({"weighting": None}, "`weighting` must be"),
        ({"weighting": np.eye(4)}, r"shape \(5, 5\)"),
        ({"weighting": -np.eye(5)}, "positive semidefinite"),
        ({"weighting": np.diag([1, 1, 1, 0, 0])}, "do not identify"),
        ({"weighting": "continuous", "steps": 2}, "takes no `steps`"),
        ({"bandwidth": 3}, "errors='hac'"),
        ({"errors": "hac", "bandwidth": 428}, "under the 428"),
    ],
)
def test_errors_name_the_cause(model, options, message):
    with pytest.raises(rs.InputError, match=message):
        model.gmm(**options)
