"""Simulation-based calibration of each kind of noise."""

import pytest
from calibration import NOISES, coverage
from scipy import stats


@pytest.mark.slow
@pytest.mark.parametrize("name", NOISES)
def test_intervals_of_parameters_and_forecasts_cover(name):
    """The intervals of one data set are not independent."""
    covered = coverage(name, 50)
    assert (covered.sum() >= stats.binom.ppf(0.0005, 50, 0.9)).all()
    for part in (covered.filter(like="forecast"), covered.filter(regex="^(?!forecast)")):
        shares = part.mean(axis=1)
        assert abs(shares.mean() - 0.9) < 3.5 * max(shares.sem(), (0.09 / part.size) ** 0.5)
