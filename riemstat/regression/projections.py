"""The projection of a region on one or two parameters, on a grid, for plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_count, require_memory
from riemstat.errors import InputError
from riemstat.plotting import contours
from riemstat.regression.extent import Extent
from riemstat.regression.profiles import GUESSES, Profile
from riemstat.regression.statistics import LABELS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Chosen = Sequence[str | int] | str | int | None  # parameters, by name or by index

_WIDTHS_SHOWN = 5  # of a region that is unbounded, or as good as
_SWEEPS = 4


def plot_regions(
    regions: Sequence[Extent],
    parameters: Chosen,
    limits: ArrayLike | None,
    resolution: int | None,
    ax: "Axes | None",
) -> "Figure":
    """Draw regions of one fit and one level together."""
    fit = regions[0].fit
    held = _chosen(parameters, fit.names)
    if resolution is None:
        resolution = 61 if len(held) < len(fit.names) and len(held) == 2 else 161
    count = as_count(resolution, "resolution", 5)
    require_memory(64 * count ** len(held) * len(fit.names), "The grid", "Lower `resolution`.")
    windows = np.array([_window(region)[held] for region in regions])
    whole = np.column_stack([windows[:, :, 0].min(axis=0), windows[:, :, 1].max(axis=0)])
    if limits is not None:
        whole = _as_limits(limits, len(held))
        windows[:] = whole
    sheets = []
    for region, window in zip(regions, windows):
        # An outline that closes needs nodes only around itself.
        closes = (region.limits[held] - window) * [1, -1] > 0
        grid = _grid(region, held, np.where(closes & (len(held) == 2), window, whole), count)
        least_values = _least_values(region.profile(region.kind), held, grid, region.points)
        label = LABELS[region.kind] + ("" if region.is_bounded else " (unbounded)")
        sheets.append(contours.Sheet(grid, np.sqrt(least_values / region.threshold), label))
    return contours.plot_sheets(
        sheets,
        fit.estimate[held],
        [fit.names[at] for at in held],
        whole,
        f"{100 * regions[0].level:g}% confidence region{'s' * (len(regions) > 1)}",
        ax,
    )


def _chosen(parameters: Chosen, names: tuple[str, ...]) -> list[int]:
    if parameters is None:
        return list(range(min(len(names), 2)))
    places: dict[str | int, int] = {key: at for at, name in enumerate(names) for key in (at, name)}
    keys = [parameters] if isinstance(parameters, str | int | np.integer) else list(parameters)
    held = [places.get(key, -1) for key in keys]
    if -1 in held or not 1 <= len(set(held)) == len(held) <= 2:
        raise InputError(
            f"`parameters` must be one or two of {', '.join(names)}, not {parameters!r}."
        )
    return held


def _as_limits(limits: ArrayLike, count: int) -> np.ndarray:
    array = np.atleast_2d(np.asarray(limits, dtype=float))
    if array.shape != (count, 2) or not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise InputError(f"`limits` must be {count} finite (low, high) pairs, not {limits!r}.")
    return array


def _window(region: Extent) -> np.ndarray:
    """Return the intervals with a margin, cut short where they would dwarf the estimate's."""
    centre, reach = region.fit.estimate[:, None], _WIDTHS_SHOWN * region.widths[:, None]
    window = np.clip(region.limits, centre - reach, centre + reach)
    return window + 0.06 * np.diff(window) * [-1, 1]


def _grid(region: Extent, held: list[int], window: np.ndarray, count: int) -> np.ndarray:
    """Return nodes of shape (count, 1) or (count, count, 2), sheared along a narrow region."""
    axes = [np.linspace(low, high, count) for low, high in window]
    if len(held) == 1:
        return axes[0][:, None]
    x, y = np.meshgrid(*axes, indexing="ij")
    (xx, xy), (_, yy) = region.fit.covariance[np.ix_(held, held)]
    centre, slope = region.fit.estimate[held], xy / xx
    offsets = (region.points[:, held] - centre) @ [-slope, 1]
    half_width = np.abs(offsets).max() + 2 * np.sqrt(region.threshold * abs(yy - slope * xy))
    if 2 * half_width < window[1, 1] - window[1, 0]:
        y = centre[1] + slope * (x - centre[0]) + half_width * np.linspace(-1, 1, count)
    return np.stack([x, y], axis=-1)


def _least_values(
    profile: Profile, held: list[int], grid: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """Return the least statistic at each node, starting from `known` points of the region."""
    values, dim = grid.reshape(-1, len(held)), known.shape[1]
    gaps = np.abs((values[:, None] - known[:, held]) / profile.widths[held]).sum(axis=2)
    guesses = np.repeat(known[gaps.argmin(axis=1)][:, None], GUESSES, axis=1)
    for _ in range(1 if dim == len(held) else _SWEEPS):
        points, least_values = profile.lowest(held, values, guesses)
        solved = points.reshape(*grid.shape[:-1], dim)
        guesses[:, 0] = points
        for slot, (axis, side) in enumerate(np.ndindex(len(held), 2), start=1):
            beside = np.arange(len(grid)) + 2 * side - 1
            guesses[:, slot] = solved.take(beside, axis, mode="clip").reshape(-1, dim)
    return least_values.reshape(grid.shape[:-1])
