"""The observations of a fit."""

from typing import Any, NamedTuple

import numpy as np

from riemstat._engine.inputs import as_float_array
from riemstat.diffusion.realized import RealizedCovariance
from riemstat.diffusion.times import Timeline, as_timeline, kind_of, unit_length
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_points, require_manifold


class Series(NamedTuple):
    """Points at increasing times, and for covariances perhaps the variables' names."""

    points: np.ndarray
    timeline: Timeline
    names: list[str] | None

    @property
    def gaps(self) -> np.ndarray:
        """The times between observations."""
        return np.diff(self.timeline.values)


def as_series(manifold: Manifold, observations: Any, times: Any, time_unit: str) -> Series:
    """Check what the user passed. Dates that the observations carry are their default times."""
    require_manifold(manifold)
    names, own_times = None, getattr(observations, "index", None)
    if isinstance(observations, RealizedCovariance):
        names, own_times = list(observations.assets), observations.times
        observations = observations.matrices
    elif callable(own_times) or own_times is None or kind_of(own_times) == "numbers":
        own_times = None
    array = as_float_array(observations, "observations")
    if array.ndim > len(manifold.shape) + 1:
        raise InputError(
            f"`observations` must be one path, of shape {('N', *manifold.shape)}, but has shape "
            f"{array.shape}. If it comes from `simulate`, take its first path with [0]."
        )
    points = as_points(manifold, array, "observations")
    if len(points) < 3:
        raise InputError(
            f"`observations` ends at row {len(points) - 1}, but a fit needs at least three rows."
        )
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
