"""`fit.interval`, `fit.predict` and the plot, against other profiles and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from regression_models import CONCENTRATION, DAYS, DEMAND, RATE, michaelis_menten, rise
from scipy import optimize, stats

import riemstat as rs

curve = rs.MeanValueSurface.from_curve
pytestmark = pytest.mark.filterwarnings("ignore::riemstat.CurvatureWarning")


def puromycin(x_unit=1.0, y_unit=1.0, errors="classical", **options):
    surface = curve(michaelis_menten, CONCENTRATION * x_unit, **options)
    return rs.least_squares(surface, RATE * y_unit, [200 * y_unit, 0.1 * x_unit], errors)


def line(x, a, b):
    return a + b * x


def test_bands_agree_with_refits_in_which_the_mean_is_a_parameter():
    fit, x = puromycin(), np.array([0.01, 0.3, 5])
    allowed = fit.sum_of_squares * (1 + stats.f.ppf(0.9, 1, 10) / 10)

    def with_mean(mean, x):
        gap = lambda half: michaelis_menten(CONCENTRATION, mean * (half + x) / x, half) - RATE
        return 2 * optimize.least_squares(gap, [0.06], gtol=1e-14, ftol=1e-14).cost

    def with_observation(y, x):
        gap = lambda p: michaelis_menten(np.append(CONCENTRATION, x), *p) - np.append(RATE, y)
        return 2 * optimize.least_squares(gap, [200, 0.06], gtol=1e-14, ftol=1e-14).cost

    for kind, least in [("confidence", with_mean), ("prediction", with_observation)]:
        band = fit.predict(x, 0.9, kind)
        np.testing.assert_allclose(band.value, michaelis_menten(x, *fit.estimate))
        assert np.all((band.lower < band.value) & (band.value < band.upper))
        for ends in (band.lower, band.upper):
            np.testing.assert_allclose(list(map(least, ends, x)), allowed, rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_nothing(unit):
    usual, scaled = puromycin(), puromycin(unit, 1 / unit)
    np.testing.assert_allclose(
        scaled.predict(0.3 * unit, kind="prediction").table() * unit,
        usual.predict(0.3, kind="prediction").table(),
    )
    np.testing.assert_allclose(np.divide(scaled.interval("half"), unit), usual.interval("half"))


def test_a_function_may_call_a_root_finder():
    fit = puromycin()
    dose = lambda p: optimize.brentq(lambda x: michaelis_menten(x, *p) - 0.9 * p[0], 0, 100)
    half = fit.region(kind="likelihood").intervals(simultaneous=False)[1]
    np.testing.assert_allclose(fit.interval(dose), 9 * half, rtol=1e-7)


def test_a_weighted_line_has_the_bands_of_statsmodels_and_fiellers_interval():
    from statsmodels.regression.linear_model import WLS

    variances, x, design = 1 + CONCENTRATION, np.array([0, 0.5, 2]), lambda x: np.c_[x**0, x]
    surface = curve(lambda x, a, b: line(x.c, a, b), {"c": CONCENTRATION}, covariance=variances)
    fit = rs.least_squares(surface, RATE, [0, 0])
    peer = WLS(RATE, design(CONCENTRATION), 1 / variances).fit()
    expected = peer.get_prediction(design(x), weights=1 / (1 + x))
    mean = fit.predict(pd.DataFrame({"c": x}))
    new = fit.predict({"c": x}, kind="prediction", variance=1 + x)
    np.testing.assert_allclose(np.c_[mean.lower, mean.upper], expected.conf_int())
    np.testing.assert_allclose(np.c_[new.lower, new.upper], expected.conf_int(obs=True))
    own = peer.get_prediction().conf_int(obs=True)
    np.testing.assert_allclose(fit.predict(kind="prediction").upper, own[:, 1])

    ratio = lambda p: -p[0] / p[1]
    for end in fit.interval(ratio):
        assert peer.t_test([1, end]).pvalue == pytest.approx(0.05)
    # At a level that admits a slope of zero, the ratio has a pole.
    assert fit.interval(ratio, 1 - peer.pvalues[1] / 2) == (-np.inf, np.inf)
    with pytest.raises(rs.InputError, match="lacks a column"):
        curve_of_two = curve(lambda x, a, b: line(x.c, a, b), {"c": CONCENTRATION, "d": RATE})
        rs.least_squares(curve_of_two, RATE, [0, 0]).predict({"d": 1})


@pytest.mark.slow
def test_an_unbounded_region_gives_infinite_ends_only_to_what_is_unbounded():
    fit = rs.least_squares(curve(rise, DAYS, bounds=(0, None)), DEMAND, [20, 0.5])
    # For each rate on a fine grid, the limits in the region are an interval in closed form.
    rates = np.geomspace(1e-8, 1e3, 100_000)[:, None]
    shapes = -np.expm1(-rates * DAYS)
    squares = np.sum(shapes**2, axis=1, keepdims=True)
    best = shapes @ DEMAND[:, None] / squares
    room = fit.sum_of_squares * (1 + stats.f.ppf(0.99, 1, 4) / 4) - DEMAND @ DEMAND
    limits = best + np.sqrt(room / squares + best**2) * [-1, 1]
    for day in (2, 30):
        means, band = limits * -np.expm1(-rates * day), fit.predict(day, 0.99)
        np.testing.assert_allclose([band.lower, band.upper], [means.min(), means.max()], rtol=1e-5)
    assert fit.interval(lambda p: np.log(p[0]), 0.99) == pytest.approx(
        (np.log(limits.min()), np.inf)
    )
    assert fit.interval(lambda p: np.log(2) / p[1], 0.99) == (0, np.inf)
    with pytest.warns(rs.InputWarning, match="NaN at or next to"):
        assert fit.interval(lambda p: -np.log(1 - 18 / p[0]) / p[1])[1] == np.inf


@pytest.mark.slow
def test_another_piece_is_pointed_out_only_if_it_changes_the_answer():
    fit = rs.least_squares(curve(lambda x, a, b: a + b**2 * x, DAYS), DEMAND + 9 * DAYS, [5, 3])
    with pytest.warns(rs.NonUniqueWarning, match="b = -3.27"):
        roots = fit.interval("b")
    np.testing.assert_allclose(fit.interval(lambda p: p[1] ** 2), np.square(roots))


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, 1])
def test_several_predictors_may_lie_along_either_axis(axis):
    model = lambda x, a, b: a * x.take(0, axis) + b * x.take(1, axis)
    x = np.stack([DAYS, np.sqrt(DAYS)], axis)
    fit = rs.least_squares(curve(model, x), DEMAND, [1, 1])
    np.testing.assert_allclose(
        fit.predict(x.take([2, 4], 1 - axis)).upper, fit.predict().upper[2::2]
    )
    assert fit.plot_curve().axes[1].get_xlabel() == "fitted mean"
    with pytest.raises(rs.InputError, match="like `xdata`"):
        fit.predict(np.ones((3, 3)))


def test_the_plot_takes_the_names_of_series_as_text():
    x, y = pd.Series(CONCENTRATION, name=r"$\dose$"), pd.Series(RATE, name="$_$ an hour")
    figure = rs.least_squares(curve(michaelis_menten, x), y, [200, 0.1]).plot_curve([0.1, 1])
    figure.canvas.draw()
    assert (figure.axes[1].get_xlabel(), figure.axes[0].get_ylabel()) == (x.name, y.name)


def test_the_plot_shows_the_data_the_band_and_the_residuals():
    name = "dose $_"
    surface = curve(lambda x, a, b: michaelis_menten(x[name], a, b), {name: CONCENTRATION})
    fit = rs.least_squares(surface, RATE, [200, 0.1])
    figure = fit.plot_curve([0.5, 0, 0.1], xscale="log")
    figure.canvas.draw()
    top, bottom = figure.axes
    np.testing.assert_allclose(top.lines[0].get_xydata(), np.c_[CONCENTRATION, RATE])
    np.testing.assert_allclose(bottom.lines[1].get_ydata() * fit.sigma, fit.residuals)
    corners, band = top.collections[0].get_paths()[0].vertices, fit.predict({name: 0.5})
    np.testing.assert_allclose(
        np.unique(corners[corners[:, 0] == 0.5, 1]), [band.lower, band.upper]
    )
    assert (bottom.get_xlabel(), bottom.get_xscale()) == (name, "symlog")


def test_a_model_that_reads_other_rows_is_not_taken_to_new_x():
    model = lambda x, top, half: michaelis_menten(x / x.max(), top, half)
    with pytest.raises(rs.InputError, match="another curve at a new `x`"):
        rs.least_squares(curve(model, CONCENTRATION), RATE, [200, 0.1]).predict([0.1, 0.2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.interval("middle"), "one of 'top', 'half'"),
        (lambda fit: fit.interval(lambda top, half: top), r"one array, \[top, half\]"),
        (lambda fit: fit.interval(lambda p: p), "must return one number"),
        (lambda fit: fit.interval(lambda p: np.log(-p[0])), "nan at the estimate"),
        (lambda fit: fit.interval(lambda p: round(p[0])), "changes in steps"),
        (lambda fit: fit.interval("top", 95), "`level`"),
        (lambda fit: fit.predict([1, np.nan]), "row 1 of `x` holds NaN"),
        (lambda fit: fit.predict([1, -fit["half"]]), "not finite at row 1"),
        (lambda fit: fit.predict(1, kind="band"), "`kind` must be one of"),
        (lambda fit: fit.predict(1, variance=2), 'kind="prediction"'),
        (lambda fit: fit.predict(1, kind="prediction", variance=-2), "finite and positive"),
        (lambda _: puromycin(covariance=RATE).predict(1, kind="prediction"), "as `variance`"),
        (lambda _: puromycin(errors="robust").predict(1, kind="prediction"), "robust errors do"),
        (lambda fit: fit.plot_curve([-1, 1], xscale="log"), "positive or zero"),
        (lambda fit: fit.plot_curve([]), "`x` is empty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rs.InputError, match=message):
        call(puromycin())
