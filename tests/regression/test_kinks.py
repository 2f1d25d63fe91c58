"""Minima at kinks, against linear fits with the break held fixed."""

import warnings

import numpy as np
import pytest
from regression_models import broken_line
from scipy import optimize, stats

import riemstat as rs

X = np.arange(1.0, 17)
TRUTH = [1, 0.2, 1, 8]
SAMPLES = broken_line(X, *TRUTH) + 0.5 * np.random.default_rng(0).standard_normal((30, 16))


def with_knot(y, knot):
    """Return the other three parameters, and the sum of squares."""
    values, (squares,), _, _ = np.linalg.lstsq(np.c_[X**0, X, np.maximum(X - knot, 0)], y)
    return values, squares


def samples_that_break_at_8():
    knots = [8, 8 - 1e-6, 8 + 1e-6, *np.linspace(2.01, 14.01, 121)]
    found = [y for y in SAMPLES if np.argmin([with_knot(y, k)[1] for k in knots]) == 0]
    assert found
    return found


def fit_of(y, unit=1.0):
    surface = rs.MeanValueSurface.from_curve(broken_line, X)
    with pytest.warns(rs.RiemstatWarning) as caught:
        fit = rs.least_squares(surface, unit * y, [unit, 0.1 * unit, unit, 7.5])
    assert "rough guide" in str(caught.pop(rs.CurvatureWarning).message)
    return fit


@pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
def test_a_break_at_a_data_point_is_returned(unit):
    for y in samples_that_break_at_8():
        fit = fit_of(y, unit)
        values = with_knot(y, 8)[0]
        np.testing.assert_allclose(fit.estimate / [unit, unit, unit, 1], [*values, 8], atol=1e-6)
        assert "kink" in repr(fit)
        # The eighth point may count with either line.
        sides = [np.c_[X**0, X, np.maximum(X - 8, 0), -values[2] * (k < X)] for k in (7.5, 8.5)]
        wider = max((np.linalg.inv(side.T @ side) for side in sides), key=np.linalg.det)
        assert fit.standard_errors[3] == pytest.approx(fit.sigma / unit * wider[3, 3] ** 0.5, 1e-5)


def test_a_kink_and_a_bound_together():
    y = samples_that_break_at_8()[0]
    least = with_knot(y, 8)[0][0] + 0.02
    surface = rs.MeanValueSurface.from_curve(broken_line, X, bounds={"start": (least, None)})
    with pytest.warns(rs.CurvatureWarning), pytest.warns(rs.InputWarning, match="on a bound"):
        fit = rs.least_squares(surface, y, [least + 1, 0.1, 1, 7.5])
    slopes = np.linalg.lstsq(np.c_[X, np.maximum(X - 8, 0)], y - least)[0]
    np.testing.assert_allclose(fit.estimate, [least, *slopes, 8], atol=1e-6)


@pytest.mark.slow
def test_intervals_and_simulations_cross_kinks():
    y = samples_that_break_at_8()[0]
    fit = fit_of(y)
    allowed = fit.sum_of_squares * (1 + stats.f.ppf(0.95, 1, 12) / 12)
    ends = [optimize.brentq(lambda k: with_knot(y, k)[1] - allowed, 8, far) for far in (3, 14)]
    np.testing.assert_allclose(fit.interval("knot"), ends, rtol=1e-7)
    coverage = fit.coverage(replicates=1000, noise="normal", rng=0)
    assert np.isclose(coverage.estimates[:, 3], 8).mean() > 0.1
    assert coverage.failures < 10


@pytest.mark.slow
def test_a_kink_that_no_single_parameter_marks():
    plateau = lambda x, a, b, top: np.minimum(a + b * x, top)
    surface, kinks = rs.MeanValueSurface.from_curve(plateau, X), 0
    for y in SAMPLES - broken_line(X, *TRUTH) + plateau(X, 1, 1, 9):
        with warnings.catch_warnings(action="ignore"):
            fit = rs.least_squares(surface, y, [1, 1, 9])
        knot = (fit["top"] - fit["a"]) / fit["b"]
        if "kink" in repr(fit):
            kinks += 1
            slope, start = np.polyfit(np.minimum(X, round(knot)), y, 1)
            np.testing.assert_allclose(
                [fit["a"], fit["b"], knot], [start, slope, round(knot)], 1e-5
            )
    assert kinks


@pytest.mark.slow
def test_a_band_stays_finite_where_the_break_can_run_off_the_data():
    y = broken_line(X, 1, 0.2, 0.6, 8) + 0.6 * np.random.default_rng(3).standard_normal(16)
    fit, ends = fit_of(y), []
    allowed = fit.sum_of_squares * (1 + stats.f.ppf(0.95, 1, 12) / 12)
    for knot in np.linspace(1.001, 15.99, 1500):
        (values, squares), row = with_knot(y, knot), np.array([1, 8, max(8 - knot, 0)])
        spread = np.linalg.norm(row @ np.linalg.pinv(np.c_[X**0, X, np.maximum(X - knot, 0)]))
        if squares <= allowed:
            ends += [row @ values + side * spread * np.sqrt(allowed - squares) for side in (-1, 1)]
    band = fit.predict(8.0)
    assert [band.lower, band.upper] == pytest.approx([min(ends), max(ends)], abs=2e-3)
