"""Tables of prices in the forms that they come in, against sums of returns made directly."""

import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import riemstat as rs

DATES = pd.bdate_range("2022-12-30", "2024-12-31", name="Date")
ZONES = ["Europe/London", "America/New_York", "Asia/Tokyo", "Australia/Sydney", "Asia/Kolkata"]
CLOSES = dict(zip(ZONES, ["16:30:00", "16:00:00", "15:00:00", "16:00:00", "15:30:00"]))


def closes(seed=0, names=("a", "b"), dates=DATES):
    """Random walks whose returns have the correlation 0.8."""
    rng, size = np.random.default_rng(seed), len(names)
    returns = rng.multivariate_normal(np.zeros(size), 0.8 + 0.2 * np.eye(size), len(dates))
    levels = rng.uniform(20, 300, size)
    return pd.DataFrame(levels * np.exp(0.01 * returns.cumsum(axis=0)), dates, list(names))


def volumes(count=DATES.size, seed=1):
    return np.random.default_rng(seed).lognormal(14, 0.3, count)


def assert_direct_sums(found, clean):
    returns = np.log(clean.dropna()).diff().dropna()
    months = {month: each.T @ each for month, each in returns.groupby(returns.index.to_period("M"))}
    assert list(found.times.to_period("M")) == list(months)
    np.testing.assert_allclose(found.matrices, list(months.values()), rtol=1e-7)


def monthly(table, **options):
    return rs.realized_covariance(table, "M", **options)


def stamped(clean, zones, at_close=False):
    """Each asset's prices on its market's own clock."""
    parts = {}
    for (name, series), zone in zip(clean.items(), zones):
        clock = series.index + pd.Timedelta(CLOSES[zone] if at_close else 0)
        parts[name] = series.set_axis(clock.tz_localize(zone)).dropna()
    return parts


def joined(parts, zone="UTC"):
    table = pd.concat(
        {name: each.tz_convert("UTC") for name, each in parts.items()}, axis=1, sort=True
    )
    return table.tz_convert(zone)


def long(wide):
    return wide.reset_index().melt("Date", var_name="ticker", value_name="price").dropna()


def bars(clean):
    """Columns (field, ticker). Each day opens at the close before."""
    opens = clean.shift().fillna(clean)
    fields = {"Open": opens, "High": np.maximum(opens, clean), "Low": np.minimum(opens, clean)}
    traded = clean.apply(lambda column: volumes().round())
    return pd.concat({**fields, "Close": clean, "Volume": traded}, axis=1)


@pytest.mark.parametrize("join", [None, "UTC", "America/New_York", "Asia/Tokyo", "naive"])
@pytest.mark.parametrize("other", ["Europe/London", "Asia/Tokyo"])
def test_a_holiday_in_one_market_shifts_nothing(other, join):
    clean = closes()
    clean.loc["2023-05-08", "a"] = np.nan
    table = stamped(clean, [other, "America/New_York"])
    if join:
        table = joined(table).tz_localize(None) if join == "naive" else joined(table, join)
    found = monthly(table)
    assert_direct_sums(found, clean)
    total = found.matrices.sum(axis=0)
    assert total[0, 1] / np.sqrt(total[0, 0] * total[1, 1]) == pytest.approx(0.8, abs=0.06)
    assert "by local date" in repr(found)


def test_a_market_that_trades_on_sundays_keeps_its_dates():
    clean = closes(dates=pd.bdate_range("2022-12-29", "2023-12-31", freq="C", weekmask="1111001"))
    at_close = clean.set_axis((clean.index + pd.Timedelta("15h")).tz_localize("Asia/Riyadh"))
    assert_direct_sums(monthly(at_close), clean)


@pytest.mark.parametrize("start", [0, 400])
def test_prices_that_are_out_of_step_are_noticed(start):
    table = closes()
    table.iloc[start:, 1] = table["b"].shift().iloc[start:]
    with pytest.warns(
        rs.InputWarning, match=r"'b' have a rank correlation of 0\.[5-8].* 'a' 1 row"
    ):
        monthly(table)


def test_one_assets_fields_are_noticed_in_any_language():
    table = bars(closes()).xs("a", axis=1, level=1)[["Open", "Close"]]
    with pytest.warns(rs.InputWarning) as caught:
        monthly(table.set_axis(["Eröffnung", "Schluss"], axis=1))
    assert "look like one asset's" in str(caught[0].message)
    assert "not simultaneous" in str(caught[1].message)


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table,
        lambda table: table.swaplevel(axis=1),
        lambda table: {name: table.xs(name, axis=1, level=1) for name in "ab"},
    ],
)
def test_of_several_fields_the_close_is_taken(form):
    clean = closes()
    found = monthly(form(bars(clean)))
    assert_direct_sums(found, clean)
    assert found.assets == ["a", "b"]
    opens = monthly(form(bars(clean)), assets=["Open", "b", "a"])
    assert_direct_sums(opens, bars(clean)["Open"][["b", "a"]])
    with pytest.raises(rs.InputError, match="fields .*'Open'.* in `assets`"):
        monthly(form(bars(clean).drop(columns="Close", level=0)))


def test_the_adjusted_close_is_preferred():
    clean, other = closes(), closes(1)
    assert_direct_sums(monthly(pd.concat({"Close": other, "Adj Close": clean}, axis=1)), clean)


def test_a_header_of_sectors_is_not_one_of_fields():
    clean = closes(names="abc")
    sectors = pd.MultiIndex.from_tuples([("oil", "a"), ("oil", "b"), ("gas", "c")])
    assert_direct_sums(monthly(clean.set_axis(sectors, axis=1)), clean)


def ticks():
    """Two stocks that never trade at one instant."""
    times = pd.date_range("2024-01-02", periods=2000, freq="s", name="Date")
    wide = closes(dates=times) ** 0.01 * [100, 110]
    return long(wide.mask(np.add.outer(np.arange(2000), [0, 1]) % 2 == 0))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (lambda: long(closes()).drop(columns="ticker"), "several assets.*`asset_column`"),
        (lambda: closes().stack().droplevel(1), "several assets"),
        (lambda: (closes() / closes().iloc[0])[:30].stack().droplevel(1), "several assets"),
        (lambda: pd.concat([closes()["a"], closes()["b"][-60:]]), "several assets"),
        (lambda: long(closes(names=[10107, 14593])).infer_objects(), "asset_column='ticker'"),
        (lambda: closes().rename_axis(columns="name").stack(), "asset_column='name'"),
        (lambda: ticks().rename(columns={"ticker": "what"}), "asset_column='what'"),
    ],
)
def test_several_assets_in_one_column_are_refused(table, message):
    with pytest.raises(rs.InputError, match=message):
        monthly(table())


def test_ticks_that_share_a_second_are_one_asset():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-01-02") + pd.to_timedelta(np.sort(rng.integers(0, 3000, 9000)), "s")
    prices = pd.Series(100 * np.exp(rng.normal(0, 1e-4, 9000).cumsum()), times).round(2)
    returns = np.diff(np.log(prices.groupby(level=0).median()))
    assert rs.realized_covariance(prices, "D").matrices.item() == pytest.approx(returns @ returns)


def test_a_long_table_of_bars():
    clean = closes(names=[10107, 14593])
    table = bars(clean).rename_axis(columns=[None, "permno"]).stack(future_stack=True)
    found = monthly(table, asset_column="permno")
    assert_direct_sums(found, clean)
    assert found.assets == ["10107", "14593"]
    one = monthly(table.reset_index(), asset_column="permno", assets=[14593])
    assert_direct_sums(one, clean[[14593]])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Vol.", volumes().round()),
        ("adjVolume", volumes()),
        ("Umsatz (Mio.)", volumes() / 1e6),
        ("n", np.cumsum(np.random.default_rng(0).integers(1, 4, len(DATES)))),
        ("when", DATES.as_unit("ms").astype(int)),
        ("Jahr", DATES.year),
        ("t", 2023 + np.arange(len(DATES)) / 252),
    ],
)
def test_what_is_no_price_is_told_by_its_values(name, values):
    clean = closes()
    table = clean.assign(**{name: values}).sample(frac=1, random_state=0)
    with pytest.raises(rs.InputError, match=r"assets=\['a', 'b'\]") as caught:
        monthly(table)
    assert repr(name) in str(caught.value)
    assert_direct_sums(monthly(table, assets=["a", "b"]), clean)


def test_a_price_is_one_whatever_its_name_or_level():
    clean = closes(names=["TIME", "Volume", "DAY"])
    clean = (clean / clean.iloc[0] * [45_000, 1.7e9, 3000]).round()
    assert_direct_sums(monthly(clean), clean)
    assert rs.realized_covariance(clean.to_numpy(), 522).assets == ["0", "1", "2"]


def test_an_erratic_price_is_kept():
    clean = pd.DataFrame({"power": volumes() / 1e4}, DATES)
    with pytest.warns(rs.InputWarning, match="'power' changes by"):
        assert_direct_sums(monthly(clean), clean)
    assert_direct_sums(monthly(clean, assets="power"), clean)


@pytest.mark.parametrize("rounded", [False, True])
def test_an_index_of_prices_is_an_asset(rounded):
    clean = (1000 * closes(names="abc")).round(0 if rounded else 6).reset_index(drop=True)
    found = rs.realized_covariance(clean.set_index("a"), len(clean) - 1)
    returns = np.diff(np.log(clean[found.assets]), axis=0)
    assert sorted(found.assets) == ["a", "b", "c"]
    np.testing.assert_allclose(found.matrices[0], returns.T @ returns)


def test_the_user_names_the_times():
    clean = closes()
    table = clean.reset_index().assign(settled=DATES + pd.Timedelta(days=2))
    with pytest.raises(rs.InputError, match="as `time`"):
        monthly(table)
    found = monthly(table, time="Date", assets=["b", "a"])
    assert_direct_sums(found, clean[["b", "a"]])
    assert "assets=['b', 'a'], time=\"the column 'Date'" in repr(found)


def test_numbers_given_as_times_stay_the_labels():
    seconds = DATES.as_unit("s").astype(int)
    assert list(rs.realized_covariance(closes().set_axis(seconds), 522).times) == [seconds[-1]]
    assert_direct_sums(monthly(closes().to_numpy(), times=seconds), closes())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "day"}, "`time` names 'day'.*'a', 'b'"),
        ({"assets": ["a", "c"]}, "`assets` names 'c'"),
        ({"assets": ["a", "a"]}, "none twice"),
        ({"assets": []}, "at least one"),
        ({"asset_column": "ticker"}, "`asset_column` names"),
        ({"time": "Date", "times": DATES}, "either `time`"),
    ],
)
def test_names_that_cannot_be_used(options, message):
    with pytest.raises(rs.InputError, match=message):
        monthly(closes(), **options)


@pytest.mark.parametrize("options", [{}, {"sep": ";"}, {"sep": "\t"}, {"header": False}])
@pytest.mark.parametrize("name", ["prices.csv", "prices.csv.gz"])
def test_a_file(name, options, tmp_path):
    closes(names=[7203, 6758]).to_csv(tmp_path / name, **options)
    assert_direct_sums(monthly(str(tmp_path / name)), closes())


def test_a_file_that_cannot_be_read(tmp_path):
    (tmp_path / "book.xls").write_bytes(bytes(range(128, 256)))
    for name in ("missing.csv", "book.xls"):
        with pytest.raises(rs.InputError, match=f"{name}.* cannot be read as CSV"):
            monthly(tmp_path / name)


@pytest.mark.parametrize("kind", [pl.Date, pl.Datetime("us"), pl.Datetime("us", "Asia/Tokyo")])
def test_polars_needs_no_pyarrow(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    clean = closes()
    clean.iloc[40, 0] = np.nan
    dates = pl.Series(DATES.to_numpy("datetime64[us]"))
    zone = getattr(kind, "time_zone", None)
    dates = dates.dt.replace_time_zone(zone) if zone else dates.cast(kind)
    table = pl.DataFrame({"day": dates, **{name: clean[name].to_numpy() for name in clean}})
    assert_direct_sums(monthly(table.fill_nan(None).lazy()), clean)


def in_seconds(index):
    return index.as_unit("s").asi8


WRITINGS = {
    "dates": lambda index: index,
    "text": lambda index: index.astype(str),
    "seconds": in_seconds,
    "milliseconds": lambda index: 1000 * in_seconds(index),
    "serial numbers": lambda index: in_seconds(index) / 86400 + 25569,
}


@settings(
    max_examples=120, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(
    seed=st.integers(0, 10**6),
    zones=st.lists(st.sampled_from(ZONES), min_size=2, max_size=4),
    stamps=st.sampled_from(["dates", "midnights", "closes"]),
    layout=st.sampled_from(["series", "index", "column", "long", "fields"]),
    writing=st.sampled_from(list(WRITINGS)),
    order=st.sampled_from(["oldest first", "newest first", "shuffled"]),
    container=st.sampled_from(["pandas", "polars", "file"]),
)
def test_any_mix_of_forms_gives_the_direct_sums(
    seed, zones, stamps, layout, writing, order, container, tmp_path
):
    clean = closes(seed, list("abcd"[: len(zones)]), DATES[:131])
    holidays = np.random.default_rng(seed).random(clean.shape) < 0.02
    holidays[[0, -1]] = False
    clean = clean.mask(holidays)
    parts = stamped(clean, zones, stamps == "closes")
    if layout == "series":
        assert_direct_sums(monthly(parts), clean)
        return
    table, options = clean if stamps == "dates" else joined(parts), {}
    table = table.set_axis(pd.Index(WRITINGS[writing](table.index), name="Date"))
    if layout == "long":
        table, options = long(table).reset_index(drop=True), {"asset_column": "ticker"}
    elif layout == "column":
        table = table.reset_index()
    elif layout == "fields":
        table = pd.concat({"Open": table.shift(), "Close": table}, axis=1)
    if order != "oldest first":
        table = table[::-1] if order == "newest first" else table.sample(frac=1, random_state=seed)
    if container == "file" and layout != "fields":
        table.to_csv(table := tmp_path / "prices.csv", index=layout == "index")
    elif container == "polars" and layout in ("long", "column"):
        table = pl.DataFrame({name: column.tolist() for name, column in table.items()})
    found = monthly(table, **options)
    assert_direct_sums(found, clean[found.assets])
    assert sorted(found.assets) == list(clean)


def test_an_indexs_calm_volume_is_no_asset():
    table = closes().assign(traded=3e9 * np.random.default_rng(1).lognormal(0, 0.06, len(DATES)))
    with pytest.raises(rs.InputError, match="'traded' .* as a volume does"):
        monthly(table)


@pytest.mark.parametrize("names", [("LOW", "HD", "WMT"), ("LAST", "OPEN", "HD")])
def test_a_ticker_is_not_taken_for_a_field(names):
    clean = closes(names=names)
    for table in (dict(clean.items()), pd.concat({"Close": clean}, axis=1)):
        assert_direct_sums(monthly(table), clean)
    fields = pd.concat({"Open": clean.shift(), "Close": clean}, axis=1).swaplevel(axis=1)
    assert_direct_sums(monthly(fields), clean)


def test_fields_of_any_name_are_noticed():
    middle, spread = closes(), np.random.default_rng(1).uniform(0, 1e-3, (len(DATES), 2))
    table = pd.concat({"Geld": middle * (1 - spread), "Brief": middle * (1 + spread)}, axis=1)
    with pytest.warns(rs.InputWarning, match="look like one asset's"):
        monthly(table)


def test_seconds_since_midnight_are_no_dates():
    rng = np.random.default_rng(1)
    seconds = np.sort(rng.choice(np.arange(34_200, 57_600), len(DATES), replace=False))
    ticks = np.where(rng.random((len(DATES), 2)) < 0.2, np.nan, closes())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*dropped")
        found, shifted = (rs.realized_covariance(ticks, 50, times=seconds - s) for s in (0, 34_200))
    np.testing.assert_array_equal(found.matrices, shifted.matrices)
    for table in (
        pd.DataFrame(ticks, seconds),
        pd.DataFrame(ticks, 40_000 + np.arange(len(ticks))),
    ):
        with pytest.raises(rs.InputError, match="dates"):
            monthly(table)


def test_a_deposit_in_cents_is_a_price():
    clean = closes().assign(cash=np.round(100 * 1.04 ** ((DATES - DATES[0]).days / 365), 2))
    assert_direct_sums(monthly(clean), clean)


def test_a_second_asset_stacked_on_part_of_the_dates_is_refused():
    pair = closes() / closes().iloc[300]
    with pytest.raises(rs.InputError, match="several assets"):
        monthly(pd.concat([pair["a"], pair["b"][300:]]))
