"""Finding the time of each row."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from riemstat._validation import as_float_array
from riemstat.diffusion.data.prices import kinds
from riemstat.diffusion.data.prices.kinds import Contents
from riemstat.diffusion.data.prices.table import Column, Table
from riemstat.diffusion.data.times import as_dates, kind_of
from riemstat.errors import InputError


class TimeSource(NamedTuple):
    """The rows' dates or numbers, not yet parsed, and the columns that they come from.

    `numbers` is what the user wrote, where the dates were worked out from numbers.
    """

    entries: pd.Series
    columns: list[Column]
    name: str
    numbers: pd.Series | None = None


class RowTimes(NamedTuple):
    """Each row's instant or number, and its time on the local clock and in UTC if it has a date."""

    instants: pd.Index
    clock: pd.DatetimeIndex | None = None
    utc: pd.DatetimeIndex | None = None


def find_times(
    table: Table, contents: list[Contents], time: Hashable | list[Hashable], times: ArrayLike | None
) -> TimeSource:
    """Take what the user named; else dates; else numbers that count time; else the index."""
    if times is not None:
        return _given(table, time, times)
    pairs = list(zip(table.columns, contents))
    if time is not None:
        named = [table.find(key, "time") for key in (time if isinstance(time, list) else [time])]
        return _from_columns([pair for pair in pairs if any(pair[0] is each for each in named)])
    if dated := [pair for pair in pairs if _holds_dates(pair[1])]:
        return _from_columns(dated)
    if counted := [pair for pair in pairs if _counts_time(*pair)]:
        return _from_columns(counted)
    index, held = pairs[-1]
    is_alone = sum(column.is_index for column in table.columns) == 1
    if is_alone and held.kind == "numbers" and not kinds.wanders(held.values.dropna().to_numpy()):
        return TimeSource(index.entries, [index], "the index")
    return TimeSource(pd.Series(range(table.length)), [], "the order of the rows")


def parse_times(source: TimeSource, has_price: np.ndarray, *, needs_dates: bool) -> RowTimes:
    """Parse the times of the rows that have a price: a footer is not a date."""
    what = source.name + " of `prices`" * bool(source.columns)
    # Small numbers may count something else than days, so they are dates only where they must be.
    is_plain = source.numbers is not None and not needs_dates and source.numbers.max() < 1e6
    entries = pd.Index(source.numbers if is_plain else source.entries)
    if entries.dtype.kind in "iufm":
        times = RowTimes(entries)
    else:
        entries = entries if entries.dtype.kind == "M" else entries.where(has_price)
        instants = as_dates(entries, what)
        clock = as_dates(entries, what, local=True).tz_localize(None)
        times = RowTimes(instants, clock, instants.tz_convert(None) if instants.tz else None)
        if source.numbers is not None and not needs_dates:
            times = times._replace(instants=pd.Index(source.numbers))
    if (undated := has_price & times.instants.isna()).any():
        raise InputError(f"Row {np.argmax(undated)} of {what} has a price but no time. Drop it.")
    return times


def _given(table: Table, time: object, times: ArrayLike) -> TimeSource:
    if time is not None or isinstance(times, str):
        raise InputError("Pass either `time`, the name of a column, or `times`, the rows' times.")
    if np.shape(times) != (table.length,):
        raise InputError(
            f"`times` must hold one time for each of the {table.length:,} rows of `prices`, but "
            f"has shape {np.shape(times)}."
        )
    if kind_of(times) != "numbers":
        return TimeSource(pd.Series(pd.Index(times)), [], "`times`")
    numbers = pd.Series(as_float_array(times, "times"))
    if (dates := _as_dates(numbers)) is None:
        return TimeSource(numbers, [], "`times`")
    return TimeSource(dates, [], "`times`", numbers)


def _holds_dates(held: Contents) -> bool:
    if held.kind == "numbers":
        return kinds.spelled_dates(held.values) is not None
    return held.kind == "dates"


def _counts_time(column: Column, held: Contents) -> bool:
    if held.kind != "numbers" or not kinds.keeps_time(held.values.dropna().to_numpy()):
        return False
    if column.is_index and column.name == "index" and (held.values.diff()[1:] == 1).all():
        return False  # the numbers of the rows of a longer table
    return kinds.counted_dates(held.values) is not None


def _as_dates(numbers: pd.Series) -> pd.Series | None:
    spelled = kinds.spelled_dates(numbers)
    return kinds.counted_dates(numbers) if spelled is None else spelled


def _from_columns(found: list[tuple[Column, Contents]]) -> TimeSource:
    """Join a column of dates with at most one of times of day."""
    is_clock = lambda held: held.values.dropna()[:9].astype(str).str.fullmatch(kinds.CLOCK).all()
    clocks = [pair for pair in found if is_clock(pair[1])]
    days = [pair for pair in found if not is_clock(pair[1])]
    if len(days) != 1 or len(clocks) > 1:
        places = " or in ".join(f"{column} of `prices`" for column, _ in found)
        raise InputError(
            f"It is not clear that the rows' dates are in {places}. Name one column of dates as "
            "`time`, or pass `times`."
        )
    (column, held), numbers = days[0], None
    entries = held.values
    if held.kind == "numbers" and (dates := _as_dates(entries)) is not None:
        entries = dates
        if kinds.spelled_dates(held.values) is None and (
            column.is_index or held.values.max() < 1e6
        ):
            numbers = column.entries
    if not clocks:
        return TimeSource(entries, [column], str(column), numbers)
    other, of_day = clocks[0]
    joined = entries.astype("string") + " " + of_day.values.astype("string")
    return TimeSource(joined, [column, other], f"{column} and {other}")
