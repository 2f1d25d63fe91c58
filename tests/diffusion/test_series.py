"""Observations, times and horizons, as people hold them."""

import numpy as np
import pandas as pd
import pytest

import riemstat as rs

SPACE = rs.SPD(2, "log-euclidean")
SHORT = {"draws": 200, "rng": 0}
DATES = pd.bdate_range("2010-01-01", "2019-12-31")


@pytest.fixture(scope="module")
def returns():
    rng = np.random.default_rng(0)
    size = np.exp(np.sin(np.arange(len(DATES)) / 150))[:, None]
    return pd.DataFrame(size * rng.normal(0, 0.01, (len(DATES), 2)), DATES, ["a", "b"])


@pytest.fixture(scope="module")
def stacked(returns):
    return returns.groupby(pd.Grouper(freq="ME")).cov()


@pytest.fixture(scope="module")
def monthly(stacked):
    return rs.fit_ou(SPACE, stacked, time_unit="M", **SHORT)


def test_matrices_as_pandas_stacks_them(returns, stacked, monthly):
    np.testing.assert_allclose(monthly.observations[2], np.cov(returns.loc["2010-03"].T))
    assert monthly.times[2] == pd.Timestamp("2010-03-31")
    assert "corr(a, b)" in monthly.forecast(1, paths=10, rng=0).table()
    with pytest.raises(rs.InputError, match="in that order"):
        rs.fit_ou(SPACE, stacked[["b", "a"]])


@pytest.mark.parametrize(
    ("horizons", "dates"),
    [
        (pd.period_range("2020-01", periods=2, freq="M"), ["2020-01-31", "2020-02-29"]),
        (["2020-01", "2020-02"], ["2020-01-31", "2020-02-29"]),
        ("2020Q1", ["2020-03-31"]),
        (["2020", "2021"], ["2020-12-31", "2021-12-31"]),
    ],
)
def test_a_period_ahead_is_a_whole_period_ahead(monthly, horizons, dates):
    found, expected = (monthly.forecast(each, paths=10, rng=0) for each in (horizons, dates))
    assert list(found.times) == list(pd.to_datetime(dates))
    np.testing.assert_array_equal(found.points, expected.points)


@pytest.mark.parametrize(
    ("period", "date"),
    [("2015", "2015-12-31"), ("2015Q1", "2015-03-31"), (pd.Period("2015-02"), "2015-02-28")],
)
def test_a_forecast_from_a_period_starts_at_its_last_row(monthly, period, date):
    found, expected = (monthly.forecast(1, each, paths=10, rng=0) for each in (period, date))
    assert found.times[0] == pd.Timestamp(date) + pd.Timedelta(days=365.25 / 12)
    np.testing.assert_array_equal(found.points, expected.points)


@pytest.mark.parametrize(
    ("start", "message"), [("2021", "holds no row"), ("2015-13", "not a date")]
)
def test_a_period_without_rows_is_no_start(monthly, start, message):
    with pytest.raises(rs.InputError, match=message):
        monthly.forecast(1, start)


def test_horizons_that_look_like_years_are_warned_of(monthly):
    with pytest.warns(rs.InputWarning, match="begins with 2020.*as text"):
        monthly.forecast([2020, 2021], paths=2, rng=0)


def fit_of_a_line(times, **options):
    path = np.random.default_rng(0).normal(size=60).cumsum()
    return rs.fit_ou(rs.Euclidean(1), path, times, method="mode", rng=0, **options)


def test_dates_keep_their_instants_across_zones_and_changes_of_the_clocks():
    zone = "Europe/Berlin"  # whose clocks go forward on 31 March
    fit = fit_of_a_line(pd.date_range("2024-03-27", periods=60, freq="h", tz=zone), time_unit="h")
    midnights = pd.DatetimeIndex(["2024-03-31", "2024-04-01"])
    for dates in (midnights.tz_localize("UTC"), midnights.tz_localize(zone), midnights):
        expected = dates if dates.tz else dates.tz_localize(zone)
        assert list(fit.forecast(dates, paths=2, rng=0).times) == list(expected)
    start = pd.Timestamp("2024-03-28", tz="UTC")
    assert fit.forecast(1, start, paths=2, rng=0).times[0] == start + pd.Timedelta(hours=1)


def test_durations_are_not_counted_in_a_unit_that_nobody_chose():
    bare, daily = fit_of_a_line(None), fit_of_a_line(DATES[:60])
    with pytest.raises(rs.InputError, match="no unit in which to count these durations"):
        bare.rolling_forecast(bare.observations, pd.to_timedelta(np.arange(60), "h"))
    with pytest.raises(rs.InputError, match="`start` is a duration"):
        bare.forecast(1, pd.Timedelta(hours=48))
    with pytest.raises(rs.InputError, match="unit of `horizon`"):  # minutes or months?
        daily.rolling_forecast(daily.observations, daily.times, horizon="3m")
    assert daily.rolling_forecast(daily.observations, daily.times, horizon="3M").horizon == 91.3125


def test_a_stack_of_matrices_is_named_where_only_points_are_taken(stacked):
    with pytest.raises(rs.InputError, match=r"np.reshape\(points, \(-1, 2, 2\)\)"):
        rs.frechet_mean(SPACE, stacked)


def test_periods_that_were_fitted_by_their_start_are_forecast_so(stacked):
    by_start = stacked.rename(lambda date: date.to_period("M"), level=0)
    fit = rs.fit_ou(SPACE, by_start, time_unit="M", **SHORT)
    assert fit.forecast("2020-01", paths=10, rng=0).times[0] == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize("times", [[20240130, 20240131, 20240201], [202311, 202312, 202401]])
def test_numbers_that_spell_dates_are_noticed(times):
    model = rs.OrnsteinUhlenbeck(SPACE, theta=0, sigma2=1e-3)
    with pytest.warns(rs.InputWarning, match="If they are dates"):
        model.simulate(np.eye(2), times, rng=0)


def test_an_index_of_years_is_not_passed_over_in_silence(stacked):
    by_year = stacked.set_axis(pd.MultiIndex.from_product([range(1700, 1940, 2), ["a", "b"]]))
    with pytest.warns(rs.InputWarning, match=r"\(1700, 1702, 1704, ...\) does not rise by 1"):
        rs.fit_ou(SPACE, by_year, **SHORT)


def test_columns_name_the_entries_of_vectors(stacked):
    table = np.log(stacked.unstack().iloc[:, [0, 3]]).set_axis(["a", "b"], axis=1)
    fit = rs.fit_ou(rs.Euclidean(2), table, steps=1, **SHORT)
    assert list(fit.forecast(1, paths=10, rng=0).table().columns.unique(0)) == ["a", "b"]


@pytest.mark.parametrize(
    "form", [lambda d: d, lambda d: list(d.date), lambda d: d.strftime("%Y-%m-%d")]
)
def test_dates_over_three_centuries(form):
    dates = pd.date_range("1700", "2020", freq="4YS")
    values = np.random.default_rng(0).normal(size=len(dates))
    fit = rs.fit_ou(rs.Euclidean(1), values, form(dates), rng=0)
    assert list(fit.times) == list(dates)
    assert fit.gaps.sum() == (dates[-1].date() - dates[0].date()).days
    assert list(fit.forecast([pd.Timestamp("2024")], rng=0).times) == [pd.Timestamp("2024")]


@pytest.mark.slow
def test_a_zone_of_dateutil_is_saved_with_its_clock_changes(tmp_path):
    dates = pd.date_range("2024-03-01 16:00", periods=60, tz="dateutil/Europe/Paris")
    fit = rs.fit_ou(rs.Euclidean(1), np.random.default_rng(0).normal(size=60), dates, rng=0)
    fit.save(tmp_path / "fit.nc")
    assert list(rs.load(tmp_path / "fit.nc").times.hour) == [16] * 60
