"""Robust errors against statsmodels and Welch's setting, and the check for unequal variances."""

import pickle
import warnings

import numpy as np
import pytest
from regression_models import CONCENTRATION, DOSES, HILL, RATE, RESPONSE, SPREAD, hill
from scipy import stats

import riemstat as rs
from riemstat.regression.unequal_variances import UnequalVarianceWarning

curve = rs.MeanValueSurface.from_curve
pytestmark = pytest.mark.filterwarnings("ignore::riemstat.CurvatureWarning")


def line(x, a, b):
    return a + b * x


def robust_line(x=CONCENTRATION, **options):
    return rs.least_squares(curve(line, x, **options), RATE, [0, 0], errors="robust")


def assays(count, spread=SPREAD):
    return RESPONSE + spread * np.random.default_rng(0).standard_normal((count, len(DOSES)))


def test_the_sandwich_agrees_with_statsmodels():
    from statsmodels.regression.linear_model import WLS

    fit = robust_line(covariance=1 + CONCENTRATION)
    design = np.vander(CONCENTRATION, 2, increasing=True)
    peer = WLS(RATE, design, 1 / (1 + CONCENTRATION)).fit(cov_type="HC2")
    np.testing.assert_allclose(fit.covariance, peer.cov_params(), rtol=1e-10)
    expected = peer.wald_test((np.eye(2), [90, 100]), scalar=True).statistic
    for kind in ("pazman", "wald"):
        assert fit.region(kind=kind).statistic([90, 100]) == pytest.approx(expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fit)).summary(), fit.summary())


def test_each_group_of_two_gets_its_own_t_interval():
    group = 1.0 * (np.arange(12) >= 4)
    fit = robust_line(group)
    first, second = (stats.ttest_1samp(RATE[group == at], 0).confidence_interval() for at in (0, 1))
    np.testing.assert_allclose(fit.summary().iloc[0, 2:], first)
    np.testing.assert_allclose(fit.interval(np.sum), second)
    np.testing.assert_allclose(fit.predict([0, 1]).table().iloc[:, 1:], [first, second])
    alone = fit.region().intervals(simultaneous=False)
    np.testing.assert_allclose(alone, fit.summary().iloc[:, 2:])
    assert "robust errors with 3.0" in repr(fit)


def test_what_needs_equal_variances_says_so():
    fit = robust_line()
    with pytest.warns(UnequalVarianceWarning, match="not robust"):
        assert fit.surface.names == ("a", "b")
    for call, message in [
        (lambda: fit.region(kind="exact"), "assumes equal variances"),
        (lambda: fit.coverage(noise="wild"), "`noise` must be one of"),
        (lambda: robust_line(1.0 * (np.arange(12) == 5)), "passes through observation 5"),
        (lambda: rs.least_squares(curve(line, RATE), RATE, [0, 0], "HC3"), "`errors` must be"),
        (lambda: rs.least_squares(curve(line, RATE), RATE, [0, 0], "robust", sigma=1), "one of"),
    ]:
        with pytest.raises(rs.InputError, match=message):
            call()


@pytest.mark.slow
def test_noise_that_grows_with_the_response_is_warned_of_and_even_noise_is_not():
    def alarms(samples):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for y in samples:
                rs.least_squares(surface, y, HILL)
        return sum('errors="robust"' in str(each.message) for each in caught)

    surface = curve(hill, DOSES)
    assert alarms(assays(20)) >= stats.binom.ppf(1e-3, 20, 0.97)
    assert alarms(assays(100, 0.2)) <= stats.binom.isf(1e-3, 100, 0.01)
    surface = curve(hill, DOSES, covariance=(SPREAD / 3) ** 2)
    assert alarms(assays(20, SPREAD / 3)) <= stats.binom.isf(1e-3, 20, 0.01)


@pytest.mark.slow
def test_robust_intervals_cover_where_classical_ones_do_not():
    def holds(fit):
        lower, upper = fit.summary().to_numpy()[:, 2:].T
        return (lower < HILL) & (upper > HILL)

    surface, samples = curve(hill, DOSES), assays(200)
    fits = [rs.least_squares(surface, y, HILL, errors="robust") for y in samples]
    assert np.mean([holds(fit) for fit in fits], axis=0).min() >= 0.9
    assert np.mean([fit.region().contains(HILL) for fit in fits]) >= 0.9

    # Each sample's own simulation is noisy, so they are averaged.
    with pytest.warns(UnequalVarianceWarning):
        classical = [rs.least_squares(surface, y, HILL) for y in samples]
    with pytest.warns(UnequalVarianceWarning, match="noise like the residuals"):
        claims = [fit.coverage(replicates=300, rng=0).intervals["top"] for fit in classical[:20]]
    truth = np.mean([holds(fit)[1] for fit in classical])
    error = np.sqrt(np.var(claims) / 20 + truth * (1 - truth) / 200)
    assert truth < 0.9 and np.mean(claims) < 0.9
    assert abs(np.mean(claims) - truth) < 4 * error
    claims = [fit.coverage(replicates=300, rng=0) for fit in fits[:20]]
    assert list(claims[0].rates) == ["pazman", "wald"]
    assert np.mean([each.intervals["top"] for each in claims]) >= 0.9


@pytest.mark.slow
def test_a_band_does_not_depend_on_the_origin_of_x():
    years, rng = np.arange(1990.0, 2021), np.random.default_rng(1)
    y = 2 * (years - 1990) + rng.standard_normal(31) * np.linspace(0.2, 2, 31)
    cubic = lambda x, a, b, c, d: a + b * x + c * x**2 + d * x**3
    bands = [
        rs.least_squares(curve(cubic, x), y, np.zeros(4), "robust").predict(x[::15])
        for x in (years, years - 2005)
    ]
    np.testing.assert_allclose(*[band.upper - band.lower for band in bands], rtol=1e-4)
