"""The observations of a fit."""

from typing import Any, NamedTuple

import numpy as np

from riemstat._validation import as_float_array
from riemstat.diffusion.data.realized import RealizedCovariance
from riemstat.diffusion.data.times import Timeline, as_timeline, kind_of, unit_length
from riemstat.diffusion.noise.base import Noise, is_seen
from riemstat.errors import InputError, InputWarning, _warn


class Series(NamedTuple):
    """Observations at increasing times, and perhaps the variables' names. Missing ones are NaN."""

    points: np.ndarray
    timeline: Timeline
    names: list[str] | None

    @property
    def gaps(self) -> np.ndarray:
        """The times between observations."""
        return np.diff(self.timeline.values)


def as_series(
    noise: Noise, observations: Any, times: Any, time_unit: str, fewest: int = 3
) -> Series:
    """Check what the user passed. Dates that the observations carry are their default times."""
    import pandas as pd

    manifold, names, own_times = noise.manifold, None, None
    if isinstance(observations, RealizedCovariance):
        names, own_times = list(observations.assets), observations.times
        observations = observations.matrices
    elif isinstance(observations, pd.DataFrame | pd.Series):
        observations, index, names = _from_table(observations, manifold.shape)
        if kind_of(index) != "numbers":
            own_times = index
        elif times is None:
            _warn_of_unused_index(index)
    array = _without_part_rows(np.atleast_1d(as_float_array(observations, "observations")))
    points = noise.read(array)
    if len(points) < fewest:
        raise InputError(
            f"`observations` ends at row {len(points) - 1}, but a fit needs at least three rows."
        )
    if (seen := is_seen(points).sum()) < fewest:
        raise InputError(f"`observations` has only {seen} rows without NaN; a fit needs three.")
    times = own_times if times is None else times
    timeline = as_timeline(np.arange(len(points)) if times is None else times, "times", time_unit)
    if time_unit != "D":
        unit_length(time_unit)
        timeline = timeline._replace(unit=time_unit)
    if len(timeline.values) != len(points):
        row = min(len(points), len(timeline.values))
        raise InputError(
            f"`observations` has {len(points):,} rows and `times` has {len(timeline.values):,}, "
            f"so row {row} has no partner. Give one time for each observation."
        )
    return Series(points, timeline, names)


def _without_part_rows(array: np.ndarray) -> np.ndarray:
    """Make a row all NaN if any of it is."""
    if not array.size:
        raise InputError("`observations` holds no points; at least one is needed.")
    if (seen := is_seen(array)).all():
        return array
    if not seen.any():
        raise InputError("Every row of `observations` holds NaN.")
    if (is_part := ~seen & ~np.isnan(array).reshape(len(array), -1).all(axis=1)).any():
        _warn(
            f"{is_part.sum():,} rows of `observations` are partly NaN, and are taken as missing "
            f"altogether. The first is row {np.argmax(is_part)}.",
            InputWarning,
        )
    return np.where(seen.reshape(-1, *[1] * (array.ndim - 1)), array, np.nan)


def _from_table(table: Any, shape: tuple[int, ...]) -> tuple[Any, Any, list[str] | None]:
    """Return the points, their index and the variables' names.

    Matrices may be stacked as pandas' `cov` leaves them, with the variable as the second level.
    """
    columns = list(table.columns) if table.ndim == 2 else [table.name]
    size, index = len(columns), table.index
    names = None
    if all(isinstance(name, str) for name in columns) and len(set(columns)) == size:
        names = columns
    if index.nlevels == 2 and shape == (size, size):
        dates = index.get_level_values(0)[::size]
        if list(index) != [(date, column) for date in dates for column in columns]:
            raise InputError(
                f"Each time in the index of `observations` must have the rows {columns}, in that "
                "order, as `groupby(...).cov()` gives them. Drop any matrix that is incomplete."
            )
        return as_float_array(table, "observations").reshape(-1, *shape), dates, names
    return table, index, names


def _warn_of_unused_index(index: Any) -> None:
    """Numbers in an index may be times, or only what is left of the rows' numbers."""
    if index.dtype.kind in "iuf" and np.any(np.diff(index) != 1):
        _warn(
            f"The index of `observations` ({', '.join(map(str, index[:3]))}, ...) does not rise by "
            "1, but the rows are taken one unit of time apart. If it holds their times, pass it "
            "as `times`; if not, pass times=np.arange(N).",
            InputWarning,
        )
