"""Putting the assets' prices side by side, in order of time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riemstat._validation import require_memory
from riemstat.diffusion.data.prices.assets import Quotes
from riemstat.diffusion.data.prices.row_times import RowTimes

_HOUR = np.timedelta64(1, "h")
_MOST_AHEAD = 13 * _HOUR  # of UTC, as New Zealand is in summer
_AFTER_ANY_CLOSE = 3 * _HOUR  # before midnight


class Aligned(NamedTuple):
    """Prices of shape (rows, assets), with NaN where missing, at distinct increasing times.

    `clock` is the local time of each row, without a zone; or None if the rows have no dates.
    """

    values: np.ndarray
    times: pd.Index
    clock: pd.DatetimeIndex | None
    by_date: bool


def align(quotes: list[Quotes], times: RowTimes) -> Aligned:
    """Match daily bars by their local dates, and other prices by their instants."""
    used = np.zeros(len(times.instants), bool)
    for each in quotes:
        used[each.rows] = True
    codes = np.full(len(used), -1)
    codes[used], instants = pd.factorize(times.instants[used], sort=True)
    fix = "Pass fewer assets, or prices at fewer times."
    require_memory(40.0 * len(instants) * len(quotes), "The aligned prices", fix)
    # The median of the prices at one time does not depend on the order of the rows.
    series = [pd.Series(each.values).groupby(codes[each.rows]).median() for each in quotes]
    if times.clock is None:
        return Aligned(_side_by_side(series, len(instants)), instants, None, False)

    first_rows = lambda rows: rows[np.unique(codes[rows], return_index=True)[1]]
    rows = [first_rows(each.rows) for each in quotes]
    steady = (times.clock if times.utc is None else times.utc).to_numpy()
    if not all(_is_daily(steady[own]) for own in rows):
        clock = times.clock[first_rows(np.flatnonzero(used))]
        return Aligned(_side_by_side(series, len(instants)), instants, clock, False)

    own_dates = _local_dates(times, rows)
    dates = np.unique(np.concatenate(own_dates))
    series = [
        each.groupby(np.searchsorted(dates, own)).last() for each, own in zip(series, own_dates)
    ]
    values = _side_by_side(series, len(dates))
    # A return from a stale close would be paired with another day's. Series that seldom share a
    # date, such as weekly ones that end on different days, are left to the refresh times.
    is_complete = ~np.isnan(values).any(axis=1)
    if is_complete.sum() > min(map(len, series)) / 2:
        values[~is_complete] = np.nan
    clock = pd.DatetimeIndex(dates.astype(steady.dtype))
    return Aligned(values, instants if len(instants) == len(dates) else clock, clock, True)


def _side_by_side(series: list[pd.Series], length: int) -> np.ndarray:
    values = np.full((length, len(series)), np.nan)
    for column, each in zip(values.T, series):
        column[each.index] = each.to_numpy()
    return values


def _is_daily(stamps: np.ndarray) -> bool:
    return len(stamps) > 1 and bool(np.mean(np.diff(stamps) > 12 * _HOUR) > 0.98)


def _local_dates(times: RowTimes, rows: list[np.ndarray]) -> list[np.ndarray]:
    """Return the date, in its own market, of each asset's bars.

    A table that joins several markets is on the clock of one at most. In UTC, a close or a
    western midnight falls on its own date, and an eastern midnight on the day before.
    """
    assert times.clock is not None
    clock = times.clock.to_numpy()
    utc = clock if times.utc is None else times.utc.to_numpy()
    usual = lambda spans: np.sort(spans)[len(spans) // 2]
    is_joined = np.ptp([usual(_time_of_day(utc[own])) for own in rows]) > _HOUR
    has_one_zone = np.ptp([usual(clock[own] - utc[own]) for own in rows]) == 0 * _HOUR
    is_joined |= len(np.unique(utc[np.concatenate(rows)])) > 1.25 * max(map(len, rows))
    dates = []
    for own in rows:
        stamps, reach = clock[own], _AFTER_ANY_CLOSE
        is_in_utc = times.utc is not None and np.all(stamps == utc[own])
        if np.any(_time_of_day(stamps)) and (is_in_utc or (is_joined and has_one_zone)):
            stamps, reach = utc[own], _MOST_AHEAD
        dates.append(_undo_eastern_midnights(stamps, reach))
    return dates


def _time_of_day(stamps: np.ndarray) -> np.ndarray:
    return stamps - stamps.astype("datetime64[D]")


def _undo_eastern_midnights(stamps: np.ndarray, reach: np.timedelta64) -> np.ndarray:
    """Return the dates; the next ones, for midnights in a zone at most `reach` ahead.

    15:00 UTC is midnight in Tokyo and the close in Johannesburg. The weekend tells which.
    """
    same, following = stamps.astype("datetime64[D]"), (stamps + reach).astype("datetime64[D]")
    ahead = following - stamps
    is_midnight = (ahead >= 0 * _HOUR) & (ahead % np.timedelta64(15, "m") == 0 * _HOUR)
    if is_midnight.mean() < 0.9:
        return same
    if np.any(ahead == 0 * _HOUR):  # as London's are in winter
        return following
    gain = np.is_busday(following).mean() - np.is_busday(same).mean()
    if abs(gain) > 0.1:
        return following if gain > 0 else same
    return following if np.median(ahead) < _AFTER_ANY_CLOSE else same
