"""Realized covariances, from tables as people have them."""

import io

import numpy as np
import pandas as pd
import pytest

import riemstat as rs

DATES = pd.bdate_range("2023-12-29", periods=46)
RETURNS = np.random.default_rng(0).normal(0, 0.01, (46, 2))
PRICES = pd.DataFrame((1500 * np.exp(RETURNS.cumsum(axis=0))).round(3), DATES, ["a", "b"])
PRICES.index.name = "Date"


def by_pandas(prices, frequency):
    returns = np.log(prices).diff().dropna()
    groups = returns.groupby(pd.Grouper(freq=frequency))
    return {time: (group.T @ group).to_numpy() for time, group in groups if len(group) > 1}


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def assert_same(found, expected):
    assert list(found.times) == list(expected)
    np.testing.assert_allclose(found.matrices, list(expected.values()), rtol=1e-9)


def test_weeks_and_months():
    weekly = rs.realized_covariance(PRICES)
    assert_same(weekly, by_pandas(PRICES, "W"))
    assert weekly.assets == ["a", "b"] and set(weekly.counts) == {5} and not len(weekly.dropped)
    with pytest.warns(rs.InputWarning, match="2024-03-31"):
        assert_same(rs.realized_covariance(PRICES, "M"), by_pandas(PRICES, "ME"))


def test_numbers_of_rows_drop_a_short_last_block():
    with pytest.warns(rs.InputWarning, match="1 of 5 periods"):
        found = rs.realized_covariance(PRICES.to_numpy().tolist(), 10)
    blocks = np.diff(np.log(PRICES), axis=0)[:40].reshape(4, 10, 2)
    assert_same(found, dict(zip([10, 20, 30, 40], blocks.mT @ blocks)))
    assert list(found.dropped) == [45]


def test_the_week_of_11_september_2001_is_dropped():
    from arch.data import nasdaq, sp500

    prices = pd.DataFrame({"a": sp500.load()["Adj Close"], "b": nasdaq.load()["Adj Close"]})
    prices = prices["2001-06-01":"2001-12-28"]
    with pytest.warns(rs.InputWarning, match="2001-09-16"):
        found = rs.realized_covariance(prices)
    assert list(found.dropped) == [pd.Timestamp("2001-09-16")]
    assert_same(found, by_pandas(prices, "W"))
    assert len(found.plot().axes) == 5


@pytest.mark.parametrize(("rows", "which"), [(slice(3, None), "first"), (slice(-2), "last")])
def test_a_part_of_a_period_is_kept_with_a_warning(rows, which):
    with pytest.warns(rs.InputWarning, match=f"{which} period .* [23] returns where 5"):
        assert_same(rs.realized_covariance(PRICES[rows]), by_pandas(PRICES[rows], "W"))
    rs.realized_covariance(PRICES[1:-1])  # as a holiday would leave it


def test_a_stock_split_is_counted_with_a_warning():
    prices = PRICES.copy()
    prices.loc["2024-02-01":, "b"] /= 1.5
    with pytest.warns(rs.InputWarning, match=r"'b' changes by a factor of 0\.6.* at 2024-02-01"):
        assert_same(rs.realized_covariance(prices), by_pandas(prices, "W"))


def test_the_columns_of_one_asset_are_noticed():
    bars = pd.DataFrame(np.exp(np.random.default_rng(0).normal(5, 0.01, (46, 3))), DATES)
    with pytest.warns(rs.InputWarning, match="one asset's"):
        rs.realized_covariance(bars.set_axis(["Open", "High", "Low"], axis=1))


def test_a_constant_price_drops_its_period():
    prices = PRICES.copy()
    prices.iloc[5:11, 0] = 1500
    with pytest.warns(rs.InputWarning):
        assert list(rs.realized_covariance(prices).dropped) == [pd.Timestamp("2024-01-14")]


def test_refresh_times_by_hand():
    nan = np.nan
    logs = [
        [0, nan],
        [1, nan],
        [nan, 0],
        [2, nan],
        [4, nan],
        [nan, 1],
        [nan, 5],
        [5, nan],
        [9, nan],
    ]
    found = rs.realized_covariance(np.exp(logs), 8)
    np.testing.assert_allclose(found.matrices, [[[10, 7], [7, 17]]])  # returns (3, 1) and (1, 4)


def test_assets_that_tick_at_different_times_keep_their_correlation():
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-01-02", periods=80_000, freq="s")
    logs = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], len(times)).cumsum(axis=0) / 1e3
    fast, slow = (pd.Series(np.exp(column), times) for column in logs.T)
    ticks = {"fast": fast[rng.random(len(times)) < 0.9], "slow": slow[::20]}
    (found,) = rs.realized_covariance(ticks, "D").matrices / 0.08
    np.testing.assert_allclose(found, [[1, 0.8], [0.8, 1]], atol=4 * np.sqrt(2 / 4000))


@pytest.mark.parametrize("missing", ["values", "rows"])
def test_a_long_hole_is_not_charged_to_the_period_after_it(missing):
    prices = PRICES.copy()
    prices.iloc[11:26, 0] = np.nan
    with pytest.warns(rs.InputWarning) as caught:
        found = rs.realized_covariance(prices if missing == "values" else prices.dropna())
    assert "span more than a whole period" in str(caught[0].message)
    assert_same(found, by_pandas(prices, "W"))


def test_unsorted_and_repeated_times():
    messy = pd.concat([PRICES, 0.9 * PRICES[3:9], 1.3 * PRICES[3:9]]).sample(frac=1, random_state=0)
    before = messy.copy()
    assert_same(rs.realized_covariance(messy), by_pandas(PRICES, "W"))
    pd.testing.assert_frame_equal(messy, before)


@pytest.mark.parametrize("form", ["aware", "text", "split"])
def test_days_follow_the_local_clock_through_a_change_of_offset(form):
    times = pd.date_range("2024-03-08", "2024-03-11 23:00", freq="3h", tz="America/New_York")
    prices = PRICES[: len(times)].set_axis(times)
    expected = by_pandas(prices.tz_localize(None), "D")
    tables = {
        "aware": prices,
        "text": read(prices.to_csv()),
        "split": prices.reset_index(drop=True).assign(
            Date=times.strftime("%Y-%m-%d"), Time=times.strftime("%H:%M")
        ),
    }
    assert_same(rs.realized_covariance(tables[form], "D"), expected)


def test_overnight_returns_can_be_left_out():
    found = rs.realized_covariance(PRICES[1:], across_periods=False)
    returns = np.diff(np.log(PRICES[1:].to_numpy()).reshape(9, 5, 2), axis=1)
    np.testing.assert_allclose(found.matrices, returns.mT @ returns)


TABLES = {
    "a column of text dates": lambda: read(PRICES.to_csv()),
    "an index of text dates": lambda: read(PRICES.to_csv(), index_col=0),
    "newest first": lambda: read(PRICES[::-1].to_csv()),
    "day first": lambda: read(PRICES.to_csv(date_format="%d/%m/%Y")),
    "month first": lambda: read(PRICES.to_csv(date_format="%m/%d/%y")),
    "named months": lambda: read(PRICES.to_csv(date_format="%b %d, %Y")),
    "dates as integers": lambda: read(PRICES.to_csv(date_format="%Y%m%d")),
    "blank rows": lambda: read(
        PRICES.to_csv().replace("\n2024-01-09", "\n,,\n2024-01-09") + ",,\n"
    ),
    "a holiday of dots": lambda: read(PRICES.to_csv() + "2024-01-06,.,.\n"),
    "a footer": lambda: read(PRICES.to_csv() + "Source: an exchange,,\n"),
    "all text": lambda: read(PRICES.to_csv(), dtype=str),
    "nullable types": lambda: read(PRICES.to_csv(), dtype_backend="numpy_nullable"),
    "date objects": lambda: PRICES.set_axis(DATES.date),
    "periods": lambda: PRICES.to_period("D"),
    "xarray": lambda: PRICES.to_xarray().to_dataarray().T,
}


@pytest.mark.parametrize("form", TABLES)
def test_tables_as_they_come(form):
    assert_same(rs.realized_covariance(TABLES[form]()), by_pandas(PRICES, "W"))


def test_a_column_of_text_is_left_out_with_a_warning():
    with pytest.warns(rs.InputWarning, match="currency"):
        found = rs.realized_covariance(read(PRICES.assign(currency="USD").to_csv()))
    assert_same(found, by_pandas(PRICES, "W"))


def test_times_can_be_passed_beside_an_array():
    assert_same(rs.realized_covariance(PRICES.to_numpy(), times=DATES), by_pandas(PRICES, "W"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda: read(PRICES[1:10].to_csv(date_format="%d/%m/%Y")), "'Date'.* day or the month"),
        (lambda: read(PRICES.to_csv(sep=";", decimal=","), sep=";"), "column 'a'.* decimal=','"),
        (lambda: read(PRICES.to_csv(float_format="${:,.2f}".format)), "column 'a'.* thousands"),
        (lambda: read(PRICES.to_csv(sep=";")), "check `sep`"),
        (lambda: read(PRICES.to_csv().replace("2024-01-03", "2024-13-03")), "Row 3 of .*'Date'"),
        (lambda: read(PRICES.to_csv().replace("2024-01-03", "")), "Row 3 .* no time"),
        (lambda: read(PRICES.reset_index().to_csv()), "'Unnamed: 0'.* not look like a price"),
        (lambda: PRICES.reset_index().melt("Date"), "'variable'.*pivot_table"),
        (lambda: PRICES.assign(Volume=1e6), "'Volume'"),
        (lambda: PRICES.assign(timestamp=1.7e9), "'timestamp'.* times as numbers"),
        (lambda: PRICES.assign(c=np.nan), "'c'.* is empty"),
        (lambda: PRICES.assign(c=2 * PRICES["a"]), "repeats another"),
        (lambda: PRICES.pct_change(), "Row 1 of the column 'b'|Row 2 of the column 'a'"),
        (lambda: PRICES.to_numpy(), "needs dates"),
        (lambda: PRICES[:1], "at least two rows"),
        (lambda: read("Date,a,b\n"), "no rows"),
        (lambda: PRICES.assign(Month=DATES.month), "'Month'.* part of a date"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(table, message):
    with pytest.raises(rs.InputError, match=message):
        rs.realized_covariance(table())


@pytest.mark.parametrize("period", ["2W", "fortnight", 0, 2.5, None, "D"])
def test_periods_that_cannot_be_used(period):
    with pytest.raises(rs.InputError, match="`period`"):
        rs.realized_covariance(PRICES, period)


OFFER = '`keep_singular=True`.*noise="wishart"'


# Matplotlib's oldest release calls pyparsing by names that are deprecated.
@pytest.mark.filterwarnings("error", "ignore:'[a-z]+[A-Z].* deprecated")
def test_singular_days_are_kept_on_request():
    with pytest.raises(rs.InputError, match=f"No period gives.* keep 45 .*{OFFER}"):
        rs.realized_covariance(PRICES, "D")
    found = rs.realized_covariance(PRICES, "D", keep_singular=True)
    returns = np.diff(np.log(PRICES), axis=0)
    assert_same(found, {date: np.outer(r, r) for date, r in zip(DATES[1:], returns)})
    assert set(found.counts) == {1} and not len(found.dropped)
    figure = found.plot(entries=["determinant", "var(a)"])
    figure.canvas.draw()
    determinant, variance = figure.axes
    assert not determinant.lines[0].get_ydata().any() and not determinant.collections
    np.testing.assert_allclose(variance.lines[0].get_ydata(), returns[:, 0] ** 2)


def test_still_periods_and_a_short_last_block_are_dropped_all_the_same():
    prices = PRICES.to_numpy().copy()
    prices[11:21] = prices[10]
    with pytest.warns(rs.InputWarning, match="2 of 5 periods") as caught:
        assert list(rs.realized_covariance(prices, 10).dropped) == [20, 45]
    assert "keep_singular" not in str(caught[0].message)
    prices[1:11, 0] = prices[0, 0]
    prices[11:21] = prices[10]
    with pytest.warns(rs.InputWarning, match=f"3 of 5 periods.* keep 1 .*{OFFER}"):
        rs.realized_covariance(prices, 10)
    with pytest.warns(rs.InputWarning, match="2 of 5 periods"):
        found = rs.realized_covariance(prices, 10, keep_singular=True)
    assert list(found.times) == [10, 30, 40] and found.matrices[0, 0, 0] == 0
    with pytest.raises(rs.InputError, match="No whole period"):
        rs.realized_covariance(prices, 50, keep_singular=True)


@pytest.mark.filterwarnings("error")
def test_a_constant_asset_gives_singular_matrices_quietly():
    found = rs.realized_covariance(PRICES[:5].assign(b=7.0), 2, keep_singular=True)
    assert len(found) == 2 and not found.matrices[:, 1].any()
    found.plot().canvas.draw()


def test_a_singular_part_period_and_a_jump_are_still_told():
    with pytest.warns(rs.InputWarning, match="last period .* has 1 return where 5"):
        assert len(rs.realized_covariance(PRICES[:-4], keep_singular=True)) == 9
    split = PRICES.assign(a=PRICES["a"] / np.where(np.arange(46) < 20, 1, 2))
    with pytest.warns(rs.InputWarning, match="'a' changes by a factor"):
        rs.realized_covariance(split, "D", keep_singular=True)
