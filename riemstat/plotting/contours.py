"""Regions given as the set where a function on a grid is at most 1."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from riemstat.plotting.space import make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES = ("solid", "dashed", "dashdot", "dotted")
_CEILING = 3.0


class Sheet(NamedTuple):
    """Nodes of shape (n, 1) or (n, n, 2), a height at each, and the region's label."""

    grid: np.ndarray
    heights: np.ndarray
    label: str


def plot_sheets(
    sheets: Sequence[Sheet],
    centre: np.ndarray,
    names: Sequence[str],
    window: np.ndarray,
    title: str,
    ax: "Axes | None" = None,
) -> "Figure":
    """Outline each region in a plane; for one coordinate, draw the heights against the limit."""
    is_plane = len(names) == 2
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    placing = beside if ax is None else {}
    ax = make_axes(names if is_plane else [*names, "√(statistic / threshold)"], ax)
    for at, (grid, heights, label) in enumerate(sheets):
        colour, style = f"C{at}", _STYLES[at % len(_STYLES)]
        heights = np.minimum(heights, _CEILING)
        if not is_plane:
            ax.plot(grid[:, 0], heights, color=colour, linestyle=style, label=label)
            continue
        x, y = np.moveaxis(grid, -1, 0)
        if at == 0:
            ax.contourf(x, y, heights, [-1, 1], colors=colour, alpha=0.12)
        # Drawn as a line, because a legend avoids lines but not contours.
        contours = ax.contour(x, y, heights, [1])
        pieces = [np.vstack([piece, [np.nan, np.nan]]) for piece in contours.allsegs[0]]
        contours.remove()
        outline = np.vstack([np.empty((0, 2)), *pieces])
        ax.plot(*outline.T, color=colour, linestyle=style, label=label)
    ax.plot(centre[0], centre[1] if is_plane else 0, "k+", markersize=9, label="estimate")
    if not is_plane:
        ax.axhline(1, color="0.5", linewidth=0.8, label="edge of the region")
    ax.set(xlim=window[0], ylim=window[1] if is_plane else (-0.05, 1.6), title=title)
    ax.legend(**placing)
    return ax.figure
