"""Named curves over a common axis."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.space import make_axes
from riemstat.plotting.text import literal_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LEGEND = 20


def plot_curves(
    x: np.ndarray,
    curves: np.ndarray,
    labels: Sequence[str],
    axes: Sequence[str],
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot each column of `curves` against the positive `x`, which goes on a log scale."""
    ax = make_axes(axes, ax)
    order = np.argsort(x)
    lines = ax.plot(x[order], curves[order], marker="o", markersize=3)
    ax.set_xscale("log")
    if len(labels) <= _MAX_LEGEND:
        literal_legend(ax, lines, labels)
    return ax.figure
