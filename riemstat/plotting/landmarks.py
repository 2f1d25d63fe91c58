"""Shapes, as landmarks in the plane or in space. They must have been aligned.

The axes may be three-dimensional, which matplotlib's types do not describe.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 6000
_MOST_NUMBERED = 30


def axis_labels(dim: int) -> list[str]:
    """Return the labels of the axes that landmarks lie in."""
    return list("xyz"[:dim])


def draw_clouds(ax: "Axes", shapes: np.ndarray) -> None:
    """Scatter an even selection of shapes, (N, landmarks, dim), with a colour for each landmark."""
    shown = shapes[:: -(-shapes[..., 0].size // _MOST_DOTS)]
    for at, cloud in enumerate(shown.swapaxes(0, 1)):
        ax.scatter(*cloud.T, s=5, color=f"C{at % 10}", alpha=0.4, linewidths=0, zorder=2)  # type: ignore[misc]


def draw_shape(ax: "Axes", shape: np.ndarray, label: str, marker: str = "o") -> None:
    """Draw one shape above the rest. With round markers, number its landmarks and join them."""
    if marker != "o":
        ax.plot(*shape.T, marker, color="0.15", markersize=3, label=label, zorder=5)
        return
    ax.plot(
        *np.vstack([shape, shape[:1]]).T, "o-", color="0.15", markerfacecolor="gold",
        linewidth=0.9, markersize=6, label=label, zorder=4,
    )  # fmt: skip
    for at, place in enumerate(shape if len(shape) <= _MOST_NUMBERED else ()):
        ax.text(*place, f"  {at}", fontsize="small", verticalalignment="bottom", zorder=5)  # type: ignore[call-arg]


def keep_proportions(ax: "Axes") -> None:
    """Give all axes one scale. Flat shapes get wider limits, and not a thinner box."""
    if ax.name == "3d":
        ax.set_box_aspect((1, 1, 1), zoom=0.9)  # type: ignore[call-arg, arg-type]
    ax.set_aspect("equal", adjustable="datalim")
