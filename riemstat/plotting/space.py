"""Points, curves and surfaces in one, two or three coordinates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from riemstat.errors import InputError
from riemstat.plotting.text import LITERAL
from riemstat.plotting.traces import histogram_edges

_MAX_POINTS = 5000
_MAX_TRUE_ASPECT = 12


def make_axes(labels: Sequence[str], ax: Any = None) -> Any:
    """Label the user's axes, or new ones, with one label for each coordinate."""
    import matplotlib.pyplot as plt

    solid = len(labels) == 3
    if ax is None:
        figure = plt.figure(figsize=(7, 5.5), layout="constrained")
        ax = figure.add_subplot(projection="3d" if solid else None)
    elif solid != (ax.name == "3d"):
        fix = "with" if solid else "without"
        raise InputError(
            f"ax does not suit {len(labels)} coordinates. Make it {fix} projection='3d'."
        )
    for axis, label in zip("xyz", labels):
        getattr(ax, f"set_{axis}label")(label, **LITERAL)
    if solid:
        # Sorting whole artists by depth would hide every point behind a translucent surface.
        ax.computed_zorder = False
        ax.locator_params(nbins=5)
    return ax


def draw_points(
    ax: Any, points: np.ndarray, colour: np.ndarray | None = None, colour_label: str = ""
) -> None:
    """Scatter an even selection of `points`, of shape (N, 1 to 3); one column is a histogram."""
    if points.shape[1] == 1:
        ax.hist(points[:, 0], histogram_edges(points), color="0.6")
        ax.set_ylabel("count")
        return
    kept = slice(None, None, -(-len(points) // _MAX_POINTS))
    style = {"s": 5, "linewidths": 0, "zorder": 2}
    # Differences of a log density below 1e-6 are rounding, and would colour as noise.
    if colour is None or not np.isfinite(colour).all() or np.ptp(colour) < 1e-6:
        ax.scatter(*points[kept].T, color="C0", alpha=0.6, **style)
    else:
        dots = ax.scatter(*points[kept].T, c=colour[kept], **style)
        ax.figure.colorbar(dots, ax=ax, shrink=0.6, pad=0.1).set_label(colour_label, **LITERAL)
    sides = np.ptp(points, axis=0)
    if sides.max() < _MAX_TRUE_ASPECT * sides.min():
        ax.set_aspect("equal", adjustable="box")


def draw_mesh(ax: Any, faces: np.ndarray) -> None:
    """Draw polygons, of shape (faces, corners, 3), as a translucent surface."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    if len(faces):
        mesh = Poly3DCollection(
            faces, facecolors=(0.55, 0.6, 0.7, 0.12), edgecolors=(0.4, 0.45, 0.55, 0.15), zorder=1
        )
        mesh.set_linewidth(0.3)
        ax.add_collection3d(mesh)
        ax.auto_scale_xyz(*faces.reshape(-1, 3).T, had_data=False)
