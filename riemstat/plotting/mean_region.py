"""A mean's confidence region, in the tangent plane of its two longest axes."""

from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.space import draw_box, draw_curves, draw_marker, draw_points, make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_mean_region(
    scores: np.ndarray, radii: np.ndarray, level: float, ax: "Axes | None" = None
) -> "Figure":
    """Draw an interval or an ellipse about the origin, over `scores` of shape (N, 1 or 2)."""
    axes = make_axes([f"distance along axis {at + 1}" for at in range(len(radii))], ax)
    draw_points(axes, scores)
    label = f"{100 * level:g}% region of the mean"
    if len(radii) == 1:
        draw_box(axes, -radii, radii, label)
    else:
        angles = np.linspace(0, 2 * np.pi, 120)
        draw_curves(axes, [radii * np.c_[np.cos(angles), np.sin(angles)]], label, "C3", 1.5)
    draw_marker(axes, np.zeros(len(radii)), "mean", "o")
    axes.legend()
    return axes.figure
