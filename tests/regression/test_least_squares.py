"""`least_squares` against published values, `curve_fit`, statsmodels and NIST."""

import math
import pickle
import tracemalloc

import nist_problems
import numpy as np
import pandas as pd
import pytest
from regression_models import CONCENTRATION, DAYS, DEMAND, RATE, michaelis_menten, rise
from scipy.optimize import curve_fit
from slow_path import in_python

import riemstat as rs

curve = rs.MeanValueSurface.from_curve
ignore_curvature = pytest.mark.filterwarnings("ignore::riemstat.CurvatureWarning")
TIGHT = {"ftol": 1e-15, "xtol": 1e-15}


def puromycin(y=RATE, start=(200, 0.1), sigma=None, **options):
    return rs.least_squares(
        curve(michaelis_menten, CONCENTRATION, **options), y, start, sigma=sigma
    )


def test_puromycin_as_published():
    fit = puromycin()
    np.testing.assert_allclose(fit.estimate, [212.683743, 0.06412128], rtol=1e-7)
    assert fit.curvature.parameter_effects == pytest.approx(0.212101, abs=1e-6)
    assert fit.curvature.intrinsic == pytest.approx(0.092005, abs=1e-6)
    assert fit["half"] == fit.summary().loc["half", "estimate"]
    assert "10 degrees of freedom" in repr(fit)


def test_oxygen_demand_as_published_and_with_a_warning():
    with pytest.warns(rs.CurvatureWarning, match="3.5.*0.486"):
        fit = rs.least_squares(curve(rise, DAYS), DEMAND, [20, 0.5])
    np.testing.assert_allclose(fit.estimate, [19.142575, 0.53109138], rtol=1e-7)
    assert fit.curvature.parameter_effects == pytest.approx(3.499188, abs=1e-6)
    assert fit.curvature.intrinsic == pytest.approx(0.485950, abs=1e-6)
    # Only the second derivative by the rate leaves the tangent plane, and cos⁴ averages 3/8.
    assert fit.curvature.max_intrinsic == pytest.approx(0.485950 / np.sqrt(3 / 8), abs=1e-5)


@ignore_curvature
@pytest.mark.parametrize("sigma", [None, 1.0])
@pytest.mark.parametrize("is_matrix", [False, True])
def test_weights_agree_with_curve_fit(sigma, is_matrix):
    spread = 5 + 10 * CONCENTRATION
    matrix = 0.3 ** np.abs(np.subtract.outer(range(12), range(12))) * np.outer(spread, spread)
    fit = puromycin(sigma=sigma, covariance=matrix if is_matrix else spread**2)
    estimate, covariance = curve_fit(
        michaelis_menten,
        CONCENTRATION,
        RATE,
        [200, 0.1],
        sigma=matrix if is_matrix else spread,
        absolute_sigma=bool(sigma),
        **TIGHT,
    )
    np.testing.assert_allclose(fit.estimate, estimate, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    metric = fit.surface.inner_product(np.eye(2)[:, None], np.eye(2), fit.estimate)
    np.testing.assert_allclose(np.linalg.inv(metric), covariance, rtol=1e-5)


def test_a_linear_model_agrees_with_statsmodels():
    from statsmodels.regression.linear_model import OLS

    fit = rs.least_squares(curve(lambda x, a, b: a + b * x, CONCENTRATION), RATE, [0, 0])
    peer = OLS(RATE, np.vander(CONCENTRATION, 2, increasing=True)).fit()
    expected = np.column_stack([peer.params, peer.bse, peer.conf_int(0.1)])
    np.testing.assert_allclose(fit.summary(0.9), expected, rtol=1e-10)
    np.testing.assert_allclose(fit.residuals, peer.resid, rtol=1e-10)
    assert fit.curvature.max_intrinsic == fit.curvature.max_parameter_effects == 0


@pytest.mark.parametrize("y_unit", [1e-8, 1e8])
@pytest.mark.parametrize("x_unit", [1e-8, 1e8])
def test_units_change_nothing_and_compile_nothing(x_unit, y_unit, compilations):
    usual, units = puromycin(), np.array([y_unit, x_unit])
    compilations.reset()
    surface = curve(michaelis_menten, CONCENTRATION * x_unit, covariance=x_unit)
    fit = rs.least_squares(surface, RATE * y_unit, units * [200, 0.1])
    assert compilations.count == 0
    np.testing.assert_allclose(fit.estimate / units, usual.estimate, rtol=1e-11)
    np.testing.assert_allclose(fit.standard_errors / units, usual.standard_errors, rtol=1e-10)
    assert fit.curvature.intrinsic == pytest.approx(usual.curvature.intrinsic)


def test_other_forms_of_input():
    expected = puromycin().estimate
    by_name = {"half": 0.1, "top": 200}
    for y, start in [
        (list(RATE), by_name),
        (RATE.astype(np.float32), pd.Series(by_name)),
        (pd.DataFrame({"rate": RATE}), np.array([200, 1])),
    ]:
        np.testing.assert_allclose(puromycin(y, start).estimate, expected, rtol=1e-10)
    assert pickle.loads(pickle.dumps(puromycin())).surface.names == ("top", "half")


def test_an_estimate_on_a_bound_is_exact_and_reported():
    with pytest.warns(rs.InputWarning, match="half lies on a bound"):
        fit = puromycin(start=[200, 0.07], bounds={"half": (0.07, 1)})
    shape = CONCENTRATION / (0.07 + CONCENTRATION)
    np.testing.assert_allclose(fit.estimate, [shape @ RATE / (shape @ shape), 0.07], rtol=1e-12)


@ignore_curvature
@pytest.mark.parametrize(
    "model",
    [
        lambda x, top, half, power: top / (1 + (x / half) ** power),
        lambda x, top, half, power: top / (1 + np.exp(power * (np.log(x) - np.log(half)))),
    ],
)
def test_a_dose_of_zero_has_derivatives(model):
    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10, 30], 2)
    with np.errstate(divide="ignore"):
        y = model(dose, 100, 2, 0.8) + np.random.default_rng(0).normal(0, 3, 14)
        estimate, covariance = curve_fit(model, dose, y, [90, 1, 1], **TIGHT)
    fit = rs.least_squares(curve(model, dose), y, [90, 1, 1])
    np.testing.assert_allclose(fit.estimate, estimate, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    nearly = rs.least_squares(curve(model, dose + 1e-30), y, fit.estimate)
    assert fit.curvature.intrinsic == pytest.approx(nearly.curvature.intrinsic)


def test_a_model_that_cannot_be_compiled_gives_the_same_fit():
    def plain(x, top, half):
        return [top * math.fabs(each) / math.fsum([half, each]) for each in x]

    def in_python_curve(x, top, half):
        return in_python(lambda top: plain(x, top, half))(top)

    with pytest.warns(rs.PerformanceWarning):
        fit = rs.least_squares(curve(in_python_curve, CONCENTRATION), RATE, [200, 0.1])
    np.testing.assert_allclose(fit.standard_errors, puromycin().standard_errors, rtol=1e-7)
    assert fit.curvature.intrinsic == pytest.approx(0.092005, abs=1e-5)


def test_data_without_noise_give_an_estimate_but_no_region():
    fit = puromycin(michaelis_menten(CONCENTRATION, 150, 0.3))
    np.testing.assert_allclose(fit.estimate, [150, 0.3], rtol=1e-13)
    with pytest.raises(rs.InputError, match="fits the observations exactly"):
        fit.region()


def test_many_observations_need_no_square_array():
    x = np.linspace(0.02, 1.1, 100_000)
    y = michaelis_menten(x, 212, 0.064) + np.random.default_rng(0).normal(0, 10, len(x))
    tracemalloc.start()
    fit = rs.least_squares(curve(michaelis_menten, x, covariance=1 + 0 * x), y, [200, 0.1])
    height = rs.estimator_density(fit.surface, fit.estimate, fit.estimate)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    assert np.all(np.abs(fit.estimate - [212, 0.064]) < 4 * fit.standard_errors)
    assert height == pytest.approx(np.linalg.det(2 * np.pi * fit.covariance) ** -0.5)


def fit_of(model, start, x=DAYS, y=DEMAND):
    return rs.least_squares(curve(model, x), y, start)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: puromycin(np.where(RATE == 107, np.nan, RATE)), "row 3 of `y` holds NaN"),
        (lambda: puromycin(RATE[1:]), "lengths differ: `y` has 11.*12"),
        (lambda: puromycin(covariance=np.ones(11)), "lengths differ: `covariance` is for 11"),
        (lambda: puromycin(start=[1, 2, 3]), "`start` must have shape.*top, half"),
        (lambda: puromycin(start={"top": 1}), "must have the entries top, half"),
        (lambda: puromycin(bounds=(0, 100)), "`start` is not on.*outside its bounds"),
        (lambda: puromycin(sigma=np.ones(12)), r"covariance=s\*\*2"),
        (lambda: puromycin(sigma=0), "`sigma` must be one finite, positive"),
        (lambda: fit_of(rise, [1, 1], [1], [2]), r"fewer observations \(1\) than parameters \(2\)"),
        (lambda: fit_of(rise, [1, 1], [1, 2], [2, 3]), "Pass `sigma`"),
        (lambda: fit_of(lambda x, a: np.log(a - x), [3.5]), "NaN at `start`.*observation 3"),
        (lambda: fit_of(lambda x, a: np.sqrt(a) * x, [0]), "derivative by a is not finite"),
        (lambda: fit_of(lambda x, a, b, c: a * c * x + b, [1, 1, 1]), "a, c cannot be told apart"),
        (lambda: fit_of(lambda x, a, b: a * x, [1, 1]), "b has no effect"),
        (lambda: rs.least_squares(rise, DEMAND, [1, 1]), "from_curve"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rs.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("y", [20 - DAYS, DAYS**1.01])
def test_a_minimum_at_infinity_is_an_error(y):
    surface = curve(rise, DAYS, bounds=(0, None))
    with pytest.raises(rs.ConvergenceError, match="Least squares"):
        rs.least_squares(surface, y, [20, 0.5])


@pytest.mark.slow
@ignore_curvature
@pytest.mark.filterwarnings("ignore:The variances look unequal")  # as in Chwirut's data
@pytest.mark.parametrize("name", nist_problems.MODELS)
def test_nist_certified_values(name, data_dir):
    problem = nist_problems.read(data_dir, name)
    surface = curve(nist_problems.MODELS[name], problem.x)
    for start in problem.starts:
        fit = rs.least_squares(surface, problem.y, start)
        assert nist_problems.digits(fit.estimate, problem.estimate) >= 9
        # Lanczos1's residuals are near 1e-13, so double precision holds about three digits of them.
        wanted = 2.5 if name == "Lanczos1" else 8
        assert nist_problems.digits(fit.standard_errors, problem.standard_errors) >= wanted
