"""Tables of prices as people have them, made into numbers in order of time."""

import re
from typing import Any, NamedTuple

import numpy as np

from riemstat._validation import as_float_array
from riemstat.diffusion.data.times import as_dates, kind_of, spell_dates
from riemstat.errors import InputError, InputWarning, _warn

_MISSING = ["", ".", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"]
_NUMBER_LIKE = r"\W{0,2}(?:[A-Z]{3} ?)?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s?(?:\W|[A-Z]{3})?"
_DATE_LIKE = r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\b|\d{4}-\d\d\b|.*\b[A-Za-z]{3,9}\b.*\d\d|\d{8}[ T]"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_NAMES_A_TIME = re.compile(r"(.*[ _])?(date|time|datetime|timestamp)([ _].*)?", re.IGNORECASE)
_CALENDAR_FIELDS = ("year", "quarter", "month", "week", "day", "weekday", "hour", "minute")
_BAR = {"open", "high", "low"}


class Prices(NamedTuple):
    """Prices of shape (rows, assets), with NaN where missing, and distinct increasing times.

    `clock` is the local time of each row, without a zone; or None if the rows have no dates.
    """

    values: np.ndarray
    times: Any
    clock: Any
    assets: list[str]


def read_prices(prices: Any, times: Any) -> Prices:
    """Clean a table. Nothing is guessed: where there are two readings, the error names the fix."""
    import pandas as pd

    table = _as_table(prices)
    if times is not None and np.shape(times) != (len(table),):
        raise InputError(
            f"`times` must hold one time for each of the {len(table):,} rows of `prices`, but has "
            f"shape {np.shape(times)}."
        )
    columns, dated, words = _sort_columns(table)
    given = times is not None
    source, what = (times, "`times`") if given else _find_times(table, dated)
    values = np.column_stack(list(columns.values()))
    has_price = ~np.isnan(values).all(axis=1)
    if source is None:
        instants, clock = pd.Index(table.index), None
    elif kind_of(source) == "numbers" and given:
        instants, clock = pd.Index(as_float_array(source, "times")), None
    else:
        source = pd.Index(source)
        if source.dtype.kind != "M":
            source = source.where(has_price)  # a footer is not a date
        instants, clock = (
            as_dates(source, what),
            as_dates(source, what, local=True).tz_localize(None),
        )
    if (undated := has_price & instants.isna()).any():
        raise InputError(f"Row {np.argmax(undated)} of {what} has a price but no time. Drop it.")
    _refuse_long_format(instants, has_price, words)
    _refuse_bad_values(values, list(columns))
    if unused := [*words, *(name for name in dated if given or repr(name) not in what)]:
        _warn(f"The columns {unused} of `prices` hold text, and are left out.", InputWarning)
    if _BAR.issubset(name.lower() for name in columns):
        _warn(
            f"The columns {list(columns)} of `prices` look like one asset's, but each is taken as "
            "an asset. Keep one column, such as the adjusted close, for each asset.",
            InputWarning,
        )

    # The median of the prices at one time does not depend on the order of the rows.
    merged = pd.DataFrame(values[has_price]).groupby(instants[has_price]).median()
    if clock is not None:
        clock = pd.DatetimeIndex(pd.Series(clock[has_price]).groupby(instants[has_price]).first())
    return Prices(merged.to_numpy(), merged.index, clock, list(columns))


def _as_table(prices: Any) -> Any:
    import pandas as pd

    if hasattr(prices, "to_pandas"):
        prices = prices.to_pandas()
    if not isinstance(prices, pd.DataFrame | pd.Series | dict):
        prices = as_float_array(prices, "prices")
        if prices.ndim not in (1, 2):
            raise InputError(f"`prices` must have shape (rows, assets), not {prices.shape}.")
    if isinstance(prices, dict) and all(isinstance(each, pd.Series) for each in prices.values()):
        prices = pd.concat([each.rename(name).to_frame() for name, each in prices.items()])
    table = pd.DataFrame(prices)
    if not len(table):
        raise InputError("`prices` has no rows. Check the file, and any range of dates selected.")
    if isinstance(table.index, pd.MultiIndex):
        raise InputError(
            "`prices` has an index of several levels. Use `unstack` to give each asset a column; "
            "if it comes from `read_csv`, check `sep`, `decimal` and `skiprows`."
        )
    names = [" ".join(map(str, c)) if isinstance(c, tuple) else str(c).strip() for c in table]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"`prices` has the column {twice!r} twice. Rename or drop one.")
    return table.set_axis(names, axis=1)


def _sort_columns(table: Any) -> tuple[dict[str, np.ndarray], dict[str, Any], dict[str, Any]]:
    """Return the columns of prices, of dates or times of day, and of other text."""
    import pandas as pd

    prices, dated, words = {}, {}, {}
    for name, column in table.items():
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            dated[name] = column
            continue
        if column.dtype.kind not in "iuf":
            text = column.astype("string").str.strip()
            text = text.mask(text.str.lower().isin(_MISSING))
            column, present = pd.to_numeric(text, errors="coerce"), text.dropna()
            if column.count() < len(present):
                if present.str.match(f"{_DATE_LIKE}|{_CLOCK}").mean() > 0.5:
                    dated[name] = text
                elif present.str.fullmatch(_NUMBER_LIKE).mean() > 0.5:
                    raise _not_numbers(name, text, column)
                else:
                    words[name] = text
                continue
        values = column.to_numpy(float, na_value=np.nan)
        present = values[~np.isnan(values)]
        if not len(present) and name.startswith("Unnamed: "):
            continue
        if spell_dates(present):
            dated[name] = column.astype("Int64").astype("string")
        else:
            _refuse_other_numbers(name, present)
            prices[name] = values
    if not prices:
        raise InputError(
            f"`prices` has no column of numbers; its columns are {list(table)}. If it comes from "
            "`read_csv`, check `sep`, `decimal` and `skiprows`."
        )
    return prices, dated, words


def _not_numbers(name: str, text: Any, numbers: Any) -> InputError:
    row = int(np.argmax(np.asarray(numbers.isna() & text.notna())))
    return InputError(
        f"Row {row} of the column {name!r} of `prices` is the text {text.iloc[row]!r}. Make it a "
        "number: `read_csv` takes decimal=',', thousands=',', na_values=[...] and skiprows."
    )


def _refuse_other_numbers(name: str, values: np.ndarray) -> None:
    counts_rows = len(values) > 5 and values.min() in (0, 1) and np.all(abs(np.diff(values)) == 1)
    if _NAMES_A_TIME.fullmatch(name):
        reason = "holds times as numbers. Convert it with `pandas.to_datetime(..., unit=...)`"
    elif not len(values):
        reason = "is empty. Drop it"
    elif name.lower() in _CALENDAR_FIELDS and np.all(values % 1 == 0):
        reason = "holds part of a date. Drop it, or join the parts with `pandas.to_datetime`"
    elif counts_rows or name.startswith("Unnamed: ") or re.search(r"(?i)(\b|_)volume(\b|_)", name):
        reason = "does not look like a price. Drop it, or if it is one, rename it"
    else:
        return
    raise InputError(f"The column {name!r} of `prices` {reason}.")


def _find_times(table: Any, dated: dict[str, Any]) -> tuple[Any, str]:
    """Return the rows' dates, or None; and what messages call them."""
    index, what = table.index, "the index of `prices`"
    if index.dtype.kind in "iuf" and spell_dates(index.dropna().to_numpy(float)):
        index = index.astype("Int64").astype("string")
    found = {f"the column {name!r} of `prices`": column for name, column in dated.items()}
    if index.dtype.kind not in "iuf":
        found = {what: index.to_series(), **found}
    clocks = [k for k, v in found.items() if v.dropna()[:9].astype(str).str.fullmatch(_CLOCK).all()]
    days = [key for key in found if key not in clocks]
    if not found:
        return None, what
    if len(days) != 1 or len(clocks) > 1:
        raise InputError(
            f"It is not clear that the rows' dates are in {' or in '.join(found)}. Keep one column "
            "of dates, or pass `times`."
        )
    if not clocks:
        return found[days[0]], days[0]
    day, clock = (found[key].astype("string").array for key in (days[0], clocks[0]))
    return day + " " + clock, f"{days[0]} and {clocks[0]}"


def _refuse_long_format(instants: Any, has_price: np.ndarray, words: dict[str, Any]) -> None:
    for name, column in words.items():
        labels = column[has_price]
        mixed = labels.groupby(instants[has_price]).nunique().gt(1).any()
        if mixed or (labels.nunique() > 1 and re.search("(?i)ticker|symbol|asset", name)):
            raise InputError(
                f"The column {name!r} of `prices` seems to tell assets apart. Give each its own "
                f"column with `pivot_table(columns={name!r}, ...)`; or else drop {name!r}."
            )


def _refuse_bad_values(values: np.ndarray, names: list[str]) -> None:
    bad = (values <= 0) | np.isinf(values)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"Row {row} of the column {names[column]!r} of `prices` is {values[row, column]:g}, "
            "but a price is positive and finite. Use NaN where one is missing; for returns, pass "
            "`np.exp(returns.cumsum())`."
        )
