"""What a column holds, judged by its values."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from riemstat.diffusion.data.prices.table import Column
from riemstat.diffusion.data.times import spell_dates
from riemstat.errors import InputError

CLOCK = r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?"
_MISSING = ["", ".", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"]
_NUMBER_LIKE = r"\W{0,2}(?:[A-Z]{3} ?)?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?\s?(?:\W|[A-Z]{3})?"
_DATE_LIKE = r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}\b|\d{4}-\d\d\b|.*\b[A-Za-z]{3,9}\b.*\d\d|\d{8}[ T]"
_SPELLINGS = {"%Y%m%d": 1, "%Y%m%d%H%M": 1e4, "%Y%m%d%H%M%S": 1e6}
# The last time of a table lies between 1990 and 2100; days since 1960 or 1970 stay below that.
_UNIX_SECONDS, _SERIAL_DAYS = (6.3e8, 4.1e9), (32_874, 73_051)
_MOST_MARKETS = 8
_LONG_RUN = 20  # moves in one direction, which a price makes once in a million tries

Kind = Literal["dates", "numbers", "text", "empty"]


class Contents(NamedTuple):
    """A column's kind, and its entries as floats or as text, or as the dates that they were."""

    kind: Kind
    values: pd.Series


def read_column(column: Column) -> Contents:
    entries = column.entries
    if entries.dtype.kind == "M" or isinstance(entries.dtype, pd.PeriodDtype):
        return Contents("dates", entries)
    if entries.dtype.kind not in "iuf":
        if pd.api.types.infer_dtype(entries) in ("datetime", "date"):
            return Contents("dates", entries)
        text = entries.astype("string").str.strip()
        text = text.mask(text.str.lower().isin(_MISSING))
        entries, present = pd.to_numeric(text, errors="coerce"), text.dropna()
        if entries.count() < len(present):
            is_dated = present.str.match(f"{_DATE_LIKE}|{CLOCK}").mean() > 0.5
            return Contents("dates" if is_dated else "text", text)
    numbers = pd.Series(entries.to_numpy(float, na_value=np.nan))
    return Contents("numbers" if numbers.count() else "empty", numbers)


def refuse_written_numbers(column: Column, text: pd.Series, *, always: bool = False) -> None:
    """Refuse text that is mostly numbers, such as "$1,200", rather than leave an asset out."""
    if always or text.dropna().str.fullmatch(_NUMBER_LIKE).mean() > 0.5:
        row = int(np.argmax(pd.to_numeric(text, errors="coerce").isna() & text.notna()))
        raise InputError(
            f"Row {row} of {column} of `prices` is the text {text.iloc[row]!r}. Make it a "
            "number: `read_csv` takes decimal=',', thousands=',', na_values=[...], skiprows and "
            "header=[0, 1]."
        )


def spelled_dates(numbers: pd.Series) -> pd.Series | None:
    """Return the dates that numbers such as 20240131 or 202401311600 spell."""
    present = numbers.dropna().to_numpy()
    for form, clock in _SPELLINGS.items():
        if is_whole(present) and spell_dates(present // clock):
            text = numbers.astype("Int64").astype("string")
            return text if clock == 1 else pd.to_datetime(text, format=form, errors="coerce")
    return None


def counted_dates(numbers: pd.Series) -> pd.Series | None:
    """Return the dates that numbers count: Unix time, or a spreadsheet's days since 1899-12-30."""
    last = numbers.max()
    for power, unit in enumerate(("s", "ms", "us", "ns")):
        if _UNIX_SECONDS[0] <= last / 1000**power <= _UNIX_SECONDS[1]:
            return pd.to_datetime(numbers, unit=unit, utc=True)
    if _SERIAL_DAYS[0] <= last <= _SERIAL_DAYS[1] and numbers.min() > 0:
        dates = pd.to_datetime(numbers, unit="D", origin="1899-12-30").dt.round("s")
        return dates if _follows_a_calendar(dates.dropna()) else None
    return None


def _follows_a_calendar(dates: pd.Series) -> bool:
    """Seconds since midnight are of the size of serial numbers, but know no weeks or months."""
    days = dates.dt.normalize().drop_duplicates().sort_values()
    gaps = days.diff().dt.days.dropna()
    keeps_to = lambda length: np.mean(np.abs(gaps / length - 1) < 0.1) > 0.7
    has_weekend = np.sort(np.bincount(days.dt.day_of_week, minlength=7))[:2].sum() < 0.1 * len(days)
    return len(days) < 3 or has_weekend or any(map(keeps_to, (1, 30, 91, 365)))


def keeps_time(values: np.ndarray) -> bool:
    """Tell whether numbers run like a clock or a row counter, whatever the order of the rows.

    A deposit only rises too, but neither in whole numbers nor in equal steps.
    """
    distinct, repeats = np.unique(values, return_counts=True)
    if len(distinct) < 5:
        return False
    # The times of several markets interleave, so the pattern may take a few steps to repeat.
    lags = range(1, min(_MOST_MARKETS, len(distinct) // 5) + 1)
    even = [lag for lag in lags if _mostly_equal(distinct[lag:] - distinct[:-lag])]
    is_even = bool(even)
    if len(distinct) >= _LONG_RUN and any(np.mean(repeats[k:] == repeats[:-k]) > 0.8 for k in even):
        return True
    moves = np.diff(values)
    moves = moves[moves != 0]
    if len(moves) < _LONG_RUN:
        return bool(is_even and abs(np.sign(moves).mean()) == 1)
    has_fine_steps = np.median(np.diff(distinct)) < 1e-5 * abs(distinct[-1])
    return bool(
        abs(np.sign(moves).mean()) > 0.8 and (is_even or has_fine_steps or is_whole(values))
    )


def _mostly_equal(gaps: np.ndarray) -> bool:
    return bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < 1e-3) > 0.5)


def wanders(values: np.ndarray) -> bool:
    """Tell whether numbers move as a price does: up and down, by little beside their spread."""
    moves = np.diff(values)
    moves = moves[moves != 0]
    if len(moves) < 3 or values.min() <= 0 or keeps_time(values):
        return False
    return bool(abs(np.sign(moves).mean()) < 0.8 and np.mean(moves**2) < np.var(values))


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all(np.round(values) == values))
