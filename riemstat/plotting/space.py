"""Points, curves and surfaces in one, two or three coordinates."""

from collections.abc import Iterable, Sequence
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.errors import InputError
from riemstat.plotting.periodic import tick_in_turns
from riemstat.plotting.text import LITERAL
from riemstat.plotting.traces import histogram_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 5000
_MAX_TRUE_ASPECT = 12
_MAX_TRUE_HEIGHT = 2  # a taller box pushes its labels out of the figure
_DOTS = {"s": 5, "linewidths": 0, "zorder": 2}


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
    kept = _selection(len(points))
    if colour is None:
        ax.scatter(*points[kept].T, color="C0", alpha=0.5, **_DOTS)
    else:
        dots = ax.scatter(*points[kept].T, c=colour[kept], **_DOTS)
        ax.figure.colorbar(dots, ax=ax, shrink=0.6, pad=0.1).set_label(colour_label, **LITERAL)
    _keep_shape(ax, points)


def draw_split(ax: Any, points: np.ndarray, inside: np.ndarray) -> None:
    """As `draw_points`, in two colours: for the points inside a region and for the rest."""
    colours, labels = ["C0", "C1"], ["inside", "outside"]
    if points.shape[1] == 1:
        groups = [points[inside, 0], points[~inside, 0]]
        ax.hist(groups, histogram_edges(points), stacked=True, color=colours, label=labels)
        return
    kept = _selection(len(points))
    for members, colour, label in zip((inside, ~inside), colours, labels):
        ax.scatter(*points[kept][members[kept]].T, color=colour, alpha=0.6, label=label, **_DOTS)
    _keep_shape(ax, points)


def draw_curves(
    ax: Any, curves: Iterable[np.ndarray], label: str, colour: str, width: float = 0.9
) -> None:
    """Draw curves, each of shape (n, 2 or 3), as one line. A histogram has no room for them."""
    parts = [np.vstack([curve, np.full(curve.shape[1], np.nan)]) for curve in curves]
    if parts[0].shape[1] > 1:
        # In three dimensions the gaps give a line a huge extent, which would upset the layout.
        style = {"linewidth": width, "zorder": 3, "in_layout": False}
        ax.plot(*np.vstack(parts).T, color=colour, label=label, **style)


def tick_angles(ax: "Axes", periods: np.ndarray) -> None:
    """Tick each axis that has a period in shares of it. Call this once all is drawn."""
    for name, period in zip("xyz", periods):
        tick_in_turns(getattr(ax, f"{name}axis"), period)


def draw_box(ax: Any, lower: np.ndarray, upper: np.ndarray, label: str) -> None:
    """Draw the edges of an interval, a rectangle or a box."""
    if len(lower) == 1:
        ax.axvspan(lower[0], upper[0], color="C3", alpha=0.15, label=label)
        return
    corners = np.array(list(product((False, True), repeat=len(lower))))
    edges = [(a, b) for a, b in combinations(corners, 2) if np.count_nonzero(a != b) == 1]
    draw_curves(ax, np.where(edges, upper, lower), label, "C3")


def draw_marker(ax: Any, point: np.ndarray, label: str, marker: str) -> None:
    """Mark one point, above everything else."""
    place = [*point, 0.0] if len(point) == 1 else point
    style = {"color": "gold", "markeredgecolor": "black", "markersize": 8, "zorder": 4}
    ax.plot(*np.c_[place], marker, label=label, clip_on=False, in_layout=False, **style)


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


def _selection(count: int) -> slice:
    return slice(None, None, -(-count // _MAX_POINTS))


def _keep_shape(ax: Any, points: np.ndarray) -> None:
    sides = np.ptp(points, axis=0)
    is_tower = len(sides) == 3 and sides[2] > _MAX_TRUE_HEIGHT * sides[:2].max()
    if sides.max() < _MAX_TRUE_ASPECT * sides.min() and not is_tower:
        ax.set_aspect("equal", adjustable="box")
        for axis, side in zip("xyz", sides) if ax.name == "3d" else ():
            ax.locator_params(axis=axis, nbins=max(2, round(5 * side / sides.max())))
