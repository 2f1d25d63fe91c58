"""Lines and dots that get finer as a series gets longer, and a legend in which they do not."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fineness(count: int) -> float:
    """Return the factor for widths and marker sizes: 1 up to 300 times, and 0.43 at 2,500."""
    return float(np.clip((300 / max(count, 1)) ** 0.4, 0.4, 1))


def add_legend(owner: "Figure | Axes", axes: Sequence["Axes"]) -> None:
    """Give one legend, with each label once, to a figure below its axes or to axes in a corner."""
    from matplotlib.axes import Axes

    found: dict[str, Artist] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels()):
            found.setdefault(label, handle)
    if not found:
        return
    if isinstance(owner, Axes):
        legend = owner.legend(list(found.values()), list(found), loc="upper right", fontsize=7)
    else:
        legend = owner.legend(
            list(found.values()), list(found), loc="outside lower center", ncols=len(found),
            frameon=False, columnspacing=1.2,
        )  # fmt: skip
    for line in legend.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1))
        line.set_markersize(max(line.get_markersize(), 5))
