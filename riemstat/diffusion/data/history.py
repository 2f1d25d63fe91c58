"""The rows that a fitted model is given to forecast from."""

from typing import Any

import numpy as np

from riemstat.diffusion.data.realized import RealizedCovariance
from riemstat.diffusion.data.series import Series, as_series
from riemstat.diffusion.data.times import kind_of, period_of, time_on
from riemstat.diffusion.noise.base import Noise, is_seen
from riemstat.errors import InputError, InputWarning, _warn

_EVEN = 1.25  # the most ratio of gaps that count as equal, as those of months do


def has_times(observations: object) -> bool:
    """Tell whether observations carry their own dates."""
    import pandas as pd

    if isinstance(observations, pd.DataFrame | pd.Series):
        return kind_of(observations.index.get_level_values(0)) != "numbers"
    return isinstance(observations, RealizedCovariance)


def series_like(noise: Noise, own: Series, observations: Any, times: object) -> Series:
    """Check further observations, and count their times in the unit of a fit's own."""
    series = as_series(noise, observations, times, own.timeline.unit or "D", 1)
    if series.timeline.unit is not None and own.timeline.unit is None:
        raise InputError(
            "The fit's times were bare numbers, so it has no unit in which to count these "
            f"{'durations' if series.timeline.origin is None else 'dates'}. "
            "Pass `times` as numbers like the fit's."
        )
    if times is None and not has_times(observations):
        gap = np.median(own.gaps)
        if own.gaps.max() > _EVEN * own.gaps.min():
            _warn(
                f"These observations have no times, so they are taken {gap:g} apart, though the "
                "fit's gaps were uneven. Pass `times`, or a table that has dates as its index.",
                InputWarning,
            )
        series = series._replace(
            timeline=series.timeline._replace(values=gap * series.timeline.values)
        )
    if series.points.shape[1:] != own.points.shape[1:]:
        raise InputError(
            f"Each observation must have the shape {own.points.shape[1:]}, as the fit's do, not "
            f"{series.points.shape[1:]}."
        )
    if series.names and own.names and series.names != own.names:
        raise InputError(f"The variables must be {own.names}, as in the fit, not {series.names}.")
    return series._replace(names=own.names or series.names)


def until(own: Series, start: object) -> Series:
    """Return the rows up to a time, and a missing one at that time if it has none.

    A period, such as a month, stands for its last row.
    """
    values, period, slack = own.timeline.values, period_of(start), 1e-6 * own.gaps.min()
    time = time_on(own.timeline, start if period is None else period.end_time.floor("s"), "start")
    count = np.searchsorted(values, time + slack, "right")
    if not is_seen(own.points)[:count].any():
        raise InputError(f"`start` is {start!r}, which is before the first observation.")
    points, values = own.points[:count], values[:count]
    if period is not None:
        if values[-1] < time_on(own.timeline, period.start_time, "start") - slack:
            raise InputError(f"`start` is {start!r}, a period that holds no row. Pass a date.")
    elif values[-1] < time - slack:
        points, values = np.concatenate([points, np.nan * points[:1]]), np.append(values, time)
    return Series(points, own.timeline._replace(values=values), own.names)
