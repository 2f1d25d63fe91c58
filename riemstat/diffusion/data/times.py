"""Times as users have them: numbers, dates, or text."""

import contextlib
import datetime
import re
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from riemstat._validation import as_float_array, as_positive, require_finite
from riemstat.errors import InputError, InputWarning, _warn

if TYPE_CHECKING:
    import pandas as pd

    Dates = TypeVar("Dates", pd.Timestamp, pd.DatetimeIndex)

_DAYS_IN = {"D": 1.0, "W": 7.0, "M": 365.25 / 12, "Q": 365.25 / 4, "Y": 365.25}
_YEAR_FIRST = re.compile(r"\d{4}(\D|\d{4})")
_PERIOD = re.compile(r"\d{4}(-\d\d|-?Q[1-4])?")  # a year, a month or a quarter
_OFFSET = re.compile(r"(?<=\d:\d\d)(:\d\d(?:\.\d+)?)?\s*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$")


class Timeline(NamedTuple):
    """Times as numbers of `unit`s. `origin` is the date of zero, if dates were given."""

    values: np.ndarray
    unit: str | None = None
    origin: Any = None

    def labels(self, values: np.ndarray) -> Any:
        """Return these numbers in the form in which the times were given."""
        if self.origin is None:
            return values
        import pandas as pd

        seconds = values * unit_length(self.unit).total_seconds()
        spans = pd.TimedeltaIndex(np.round(seconds * 1e6).astype("timedelta64[us]"))
        return _coarsened(self.origin) + spans

    def as_fields(self) -> dict[str, Any]:
        """Return all but the values, as JSON."""
        if self.origin is None:
            return {"unit": self.unit}
        return {"unit": self.unit, "origin": self.origin.isoformat(), "zone": _zone(self.origin.tz)}

    @classmethod
    def from_fields(cls, values: np.ndarray, fields: dict[str, Any]) -> "Timeline":
        """Undo `as_fields`."""
        if "origin" not in fields:
            return cls(values, fields["unit"])
        import pandas as pd

        origin, zone = pd.Timestamp(fields["origin"]), fields["zone"]
        return cls(values, fields["unit"], origin.tz_convert(zone) if zone else origin)

    @property
    def axis_label(self) -> str:
        """What to write under a plot's time axis."""
        if self.origin is not None:
            return "date"
        return "time" if self.unit is None else f"time ({self.unit})"


def _zone(zone: datetime.tzinfo | None) -> str | None:
    """Return a time zone's name, from zoneinfo, pytz or dateutil. A fixed offset needs none."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    found = re.fullmatch(r"tzfile\('(?:.*/zoneinfo[^/]*/)?([^/].*)'\)", repr(zone))
    return found[1] if found else None


def _coarsened(dates: "Dates") -> "Dates":
    """Count in microseconds, where nothing is lost: nanoseconds overflow after 292 years."""
    return dates if np.any(dates.nanosecond > 0) else dates.as_unit("us")


def _elapsed(start: "pd.Timestamp", ends: "Dates", unit: str | None) -> np.ndarray:
    return np.array((_coarsened(ends) - _coarsened(start)) / unit_length(unit).as_unit("us"))


def unit_length(unit: Any, name: str = "`time_unit`") -> Any:
    """Return a time unit as a `pandas.Timedelta`."""
    import pandas as pd

    try:
        if not isinstance(unit, str) or unit == "m":  # minutes or months?
            raise ValueError
        if unit in _DAYS_IN:
            return pd.Timedelta(days=_DAYS_IN[unit])
        length = pd.Timedelta(unit if unit[:1].isdigit() else f"1{unit}")
        if unit.isdigit() or not length > pd.Timedelta(0):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{name} must be 's', 'min', 'h', 'D', 'W', 'M', 'Q', 'Y', or a length such as "
            f"'5min', not {unit!r}."
        ) from None
    return length


def kind_of(times: Any) -> str:
    """Tell "numbers", "dates" and "durations" apart."""
    array = np.asarray(times)
    first = array.flat[0] if array.size else 0.0
    if array.dtype.kind == "m" or isinstance(first, datetime.timedelta):
        return "durations"
    is_date = isinstance(first, str | datetime.date | np.datetime64) or hasattr(first, "start_time")
    return "dates" if is_date else "numbers"


def spell_dates(values: np.ndarray) -> bool:
    """Tell whether these are whole numbers such as 20240131."""
    year, month, day = values // 1e4, values // 100 % 100, values % 100
    valid = (year > 1800) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    return bool(len(values) and np.all(valid & (values % 1 == 0)))


def _warn_of_spelled_dates(values: np.ndarray, name: str) -> None:
    """Warn of numbers that leap, as 20240131 does to 20240201."""
    for form, dates in (("%Y%m%d", values), ("%Y%m", 100 * values + 1)):
        if spell_dates(dates) and np.ptp(values // 100) > 0:
            _warn(
                f"`{name}` holds numbers such as {values[0]:.0f}, which are taken as they are. If "
                "they are dates, the gaps between them are wrong: convert them with "
                f"`pandas.to_datetime(..., format={form!r})`.",
                InputWarning,
            )


def as_timeline(times: Any, name: str, unit: str) -> Timeline:
    """Return strictly increasing times. Dates are counted in `unit`s from the first."""
    times = np.atleast_1d(times) if np.ndim(times) == 0 else times
    if np.ndim(times) != 1 or not len(times):
        raise InputError(f"`{name}` must be a list of times, but has shape {np.shape(times)}.")
    kind = kind_of(times)
    if kind == "numbers":
        timeline = Timeline(as_float_array(times, name).copy())
    elif kind == "durations":
        import pandas as pd

        timeline = Timeline(np.array(pd.TimedeltaIndex(times) / unit_length(unit)), unit)
    else:
        dates = as_dates(times, f"`{name}`")
        # Midnights stand for whole days, none of which a change of the clocks makes shorter.
        if dates.tz is not None and (dates == dates.normalize()).all():
            dates = dates.tz_localize(None)
        timeline = Timeline(_elapsed(dates[0], dates, unit), unit, dates[0])
    require_finite(timeline.values, name)
    if kind == "numbers":
        _warn_of_spelled_dates(timeline.values, name)
    if (late := np.diff(timeline.values) <= 0).any():
        row, shown = int(np.argmax(late)) + 1, np.asarray(times)
        raise InputError(
            f"`{name}` must increase, but row {row} ({shown[row]}) is not after row {row - 1} "
            f"({shown[row - 1]}). Sort the rows by time, and drop repeated times."
        )
    return timeline


def as_horizons(horizons: Any, timeline: Timeline) -> np.ndarray:
    """Return increasing, positive times after the last of `timeline`, in its unit."""
    kind = kind_of(horizons)
    if (kind == "dates" and timeline.origin is None) or (kind != "numbers" and not timeline.unit):
        raise InputError(f"`horizons` holds {kind}, but the fit's times were not. Pass numbers.")
    if kind == "dates":
        horizons = _within_periods(horizons, timeline.labels(timeline.values[-1:])[0])
    values = _values_on(timeline, horizons, "horizons")
    if kind == "dates":
        values = values - timeline.values[-1]
    elif kind == "numbers" and timeline.origin is not None:
        _warn_of_years(values, timeline)
    if values[0] <= 0:
        raise InputError("Row 0 of `horizons` is not after the last observation. Drop it.")
    return values


def _warn_of_years(horizons: np.ndarray, timeline: Timeline) -> None:
    """Warn of whole numbers that begin with the year of the last observation, or the next."""
    year = timeline.labels(timeline.values[-1:])[0].year
    if horizons[0] in (year, year + 1) and np.all(horizons % 1 == 0):
        _warn(
            f"`horizons` begins with {horizons[0]:.0f}, which is taken as that many time units "
            f"({timeline.unit}) ahead. If it is a year, pass it as text: '{horizons[0]:.0f}'.",
            InputWarning,
        )


def as_horizon(horizon: Any, timeline: Timeline) -> float:
    """Return one positive number, or a duration such as "5D", in the unit of `timeline`."""
    if isinstance(horizon, str) and (found := re.fullmatch(r"(\d+)([a-zA-Z]+)", horizon)):
        horizon = int(found[1]) * unit_length(found[2], "The unit of `horizon`")
    if (
        np.ndim(horizon)
        or kind_of(horizon) == "dates"
        or (np.asarray(horizon).dtype == object and kind_of(horizon) == "numbers")
    ):
        raise InputError(f"`horizon` must be one number, a duration or 'next', not {horizon!r}.")
    if kind_of(horizon) == "numbers":
        return as_positive(horizon, "horizon")
    return float(as_horizons(horizon, timeline)[0])


def period_of(time: Any) -> "pd.Period | None":
    """Return the month, quarter or other period that this is; or None if it is a moment."""
    import pandas as pd

    if isinstance(time, str) and _PERIOD.fullmatch(time):
        with contextlib.suppress(ValueError):  # `as_dates` says what is wrong with it
            return pd.Period(str(time))
    return time if isinstance(time, pd.Period) else None


def time_on(timeline: Timeline, time: object, name: str) -> float:
    """Return one number, duration or date as a value of `timeline`."""
    kind = kind_of(time)
    if kind != "dates" and timeline.origin is not None:
        raise InputError(f"`{name}` must be a date, as the fit's times are, not {time!r}.")
    if (kind == "dates" and timeline.origin is None) or (kind != "numbers" and not timeline.unit):
        raise InputError(f"`{name}` is a {kind[:-1]}, but the fit's times were not. Pass a number.")
    return float(_values_on(timeline, time, name)[0])


def _values_on(timeline: Timeline, times: Any, name: str) -> np.ndarray:
    """Return increasing times in the unit of `timeline`, with dates counted from its origin."""
    times = np.atleast_1d(times) if np.ndim(times) == 0 else times
    own = as_timeline(times, name, timeline.unit or "D")
    if own.origin is None:
        return own.values
    dates, zone = as_dates(times, f"`{name}`"), timeline.origin.tz
    if dates.tz is None or zone is None:  # then both are on the local clock
        is_summer = np.ones(len(dates), bool)  # in the hour that comes twice
        dates = dates.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")
    return _elapsed(timeline.origin, dates, timeline.unit)


def _within_periods(horizons: Any, last: Any) -> Any:
    """Place each period, such as a month, as the last observation is placed in its own."""
    import pandas as pd

    items = list(map(period_of, np.ravel(horizons)))
    if any(item is None for item in items):
        return horizons
    last = last.tz_localize(None).round("ms")

    def place(period: Any) -> Any:
        own = last.to_period(period.freq)
        since, until = last - own.start_time, (own + 1).start_time - last
        return period.start_time + since if since <= until else (period + 1).start_time - until

    return pd.DatetimeIndex([place(item) for item in items])


def as_dates(values: Any, what: str, *, local: bool = False) -> Any:
    """Return a `DatetimeIndex`, with NaT for what is missing.

    Text with several offsets from UTC gives UTC, or with `local` the times on the clock.
    """
    import pandas as pd

    index = pd.Index(values)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index
    text = pd.Series(index, dtype="string").str.strip().replace("", pd.NA)
    if text.isna().all():
        return pd.DatetimeIndex([pd.NaT] * len(text))
    clock = text.str.replace(_OFFSET, r"\1", regex=True)
    if local or (clock == text).all():
        return _parse(clock, what)
    return _parse(text, what)


def _parse(text: Any, what: str) -> Any:
    import pandas as pd

    sample = text.dropna().iloc[0]

    def read(form: str) -> Any:
        try:
            return pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce"))
        except ValueError:  # several offsets
            return pd.DatetimeIndex(pd.to_datetime(text, format=form, errors="coerce", utc=True))

    def unread(dates: Any) -> np.ndarray:
        return np.asarray(dates.isna() & text.notna())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas' doubts about the order are settled below
        readings = [read(form) for form in _formats(sample)]
    readings.sort(key=lambda dates: unread(dates).sum())
    if not readings or unread(readings[0]).any():
        row = int(np.argmax(unread(readings[0]) if readings else text.notna()))
        raise InputError(
            f"Row {row} of {what} is {text.iloc[row]!r}, which is not a date, or not written like "
            "the others. Mend or drop it, or convert with `pandas.to_datetime(..., format=...)`."
        )
    if len(readings) > 1 and not unread(readings[1]).any() and not readings[0].equals(readings[1]):
        raise InputError(
            f"The dates in {what}, such as {sample!r}, can be read with the day or the month "
            "first. Say which with `pandas.to_datetime(..., format=...)`."
        )
    return readings[0]


def _formats(sample: str) -> list[str]:
    """Return every format in which dates that look like this one may be written."""
    from pandas.tseries.api import guess_datetime_format

    if _YEAR_FIRST.match(sample):
        return ["ISO8601", *filter(None, [guess_datetime_format(sample)])]
    if found := re.fullmatch(r"\d\d?([-/.])\d\d?\1(\d{4}|\d\d)( .+)?", sample):
        mark, year, clock = found.groups()
        whole = guess_datetime_format(f"2000-01-13{clock or ''}") or "%Y-%m-%d"
        tail = ("%Y" if len(year) == 4 else "%y") + whole.removeprefix("%Y-%m-%d")
        if re.search("[ap]m$", sample, re.IGNORECASE):
            tail = tail.split(" ")[0] + (" %I:%M:%S %p" if sample.count(":") > 1 else " %I:%M %p")
        return [f"%m{mark}%d{mark}{tail}", f"%d{mark}%m{mark}{tail}"]
    named_month = re.search("[A-Za-z]{3}", sample) and re.search(r"\d.*\d\d", sample)
    return ["mixed"] if named_month else []
