"""The curvature warning, against how often Wald's intervals and region hold the truth."""

import numpy as np
import pytest
from regression_models import CONCENTRATION, DAYS, DEMAND, gompertz, michaelis_menten, rise

import riemstat as rs

curve = rs.MeanValueSurface.from_curve
TIMES = np.linspace(0, 10, 20)


def fit_at(model, x, truth, sigma):
    """Fit a sample whose estimate is the truth and whose residuals have just this size."""
    surface, means = curve(model, x), model(x, *truth)
    slopes = np.transpose([model(x, *(truth + 1e-30j * e)).imag for e in np.eye(len(truth))])
    basis, noise = np.linalg.qr(slopes)[0], (-1.0) ** np.arange(len(x))
    noise -= basis @ (basis.T @ noise)
    noise *= sigma * np.sqrt(len(x) - len(truth)) / np.linalg.norm(noise)
    return rs.least_squares(surface, means + noise, truth)


@pytest.mark.parametrize(
    "case",
    [
        (michaelis_menten, np.repeat([0.5, 1, 2, 4, 8, 16], 2), [10, 3], 0.6),
        pytest.param((gompertz, TIMES, [10, 5, 0.6], 0.3), marks=pytest.mark.slow),
    ],
)
def test_textbook_curves_raise_no_alarm(case):
    fit = fit_at(*case)
    assert not fit.curvature.is_small
    coverage = fit.region(kind="wald").coverage(rng=0)
    assert coverage["wald"] > 0.945 - 4 * coverage.standard_errors["wald"]


def test_a_plateau_that_the_doses_do_not_reach_is_warned_of():
    with pytest.warns(rs.CurvatureWarning, match=r"mislead for top, half.*fit.interval\('top'\)"):
        fit = fit_at(michaelis_menten, CONCENTRATION, [200, 3], 5)
    with pytest.warns(rs.ConvergenceWarning, match="count as misses"):
        assert max(fit.coverage(rng=0).intervals.values()) < 0.92
    with pytest.warns(rs.RiemstatWarning) as caught:
        fit.region(kind="wald")
    assert "Wald's joint 95% region" in str(caught.pop(rs.CurvatureWarning).message)


@pytest.mark.filterwarnings("ignore::riemstat.CurvatureWarning")
def test_tables_say_whether_their_intervals_are_simultaneous():
    region = rs.least_squares(curve(rise, DAYS), DEMAND, [20, 0.5]).region(0.8, "likelihood")
    assert "80%, simultaneous" in repr(region)
    assert "80%, each alone" in repr(region.table(simultaneous=False))
