"""Principal components: their variances, their scores, and the points along each."""

from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting import landmarks
from riemstat.plotting.covariances import are_symmetric_matrices
from riemstat.plotting.text import literal_legend
from riemstat.plotting.traces import histogram_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STEPS = np.linspace(-2, 2, 21)  # along a mode, in standard deviations
_MIDDLE = len(STEPS) // 2
_COLUMNS = 3
_MOST_BARS, _MOST_LINES = 20, 6
_LEGEND_ROWS = 12
# Beside the axes: curves that cross the whole panel leave no corner free.
_BESIDE = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small", "handlelength": 1.2}


def plot_modes(
    curves: np.ndarray,
    ratios: np.ndarray,
    scores: np.ndarray,
    groups: np.ndarray | None,
    are_shapes: bool,
) -> "Figure":
    """`curves` has shape (modes, steps, *shape), with NaN where a mode has left the manifold."""
    import matplotlib.pyplot as plt

    rows, columns = -(-len(curves) // _COLUMNS), min(len(curves), _COLUMNS)
    figure = plt.figure(figsize=(11, 3.4 * (1 + rows)), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[1, rows])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    left, right = top.subplots(1, 2)
    shown = 100 * ratios[:_MOST_BARS]
    left.bar(1 + np.arange(len(shown)), shown, color="0.6")
    left.set(xlabel="component", ylabel="share of the variance (%)")
    left.locator_params(axis="x", integer=True, min_n_ticks=1)
    _draw_scores(right, scores, groups)

    are_matrices = curves.shape[-1] > 3 and are_symmetric_matrices(np.nan_to_num(curves))
    draw = _draw_shapes if are_shapes else _draw_matrix if are_matrices else _draw_entries
    for at, curve in enumerate(curves):
        projection = "3d" if are_shapes and curve.shape[-1] == 3 else None
        ax = bottom.add_subplot(rows, columns, at + 1, projection=projection)
        draw(ax, curve)
        ax.set_title(f"mode {at + 1} ({ratios[at]:.1%})")
    return figure


def _draw_scores(ax: "Axes", scores: np.ndarray, groups: np.ndarray | None) -> None:
    labels = np.full(len(scores), "") if groups is None else groups.astype(str)
    names, marks = np.unique(labels).tolist(), []
    for own in (scores[labels == name] for name in names):
        if scores.shape[1] == 1:
            ax.hist(own[:, 0], list(histogram_edges(scores)), alpha=0.6)
        marks.append(
            ax.patches[-1] if ax.patches else ax.scatter(own[:, 0], own[:, 1], 14, alpha=0.7)
        )
    ax.set(xlabel="score 1", ylabel="score 2" if scores.shape[1] > 1 else "count")
    if groups is not None:
        literal_legend(ax, marks, names, ncols=-(-len(names) // _LEGEND_ROWS), **_BESIDE)


def _ends(curve: np.ndarray) -> np.ndarray:
    """Return the first and the last step that are on the manifold."""
    return np.flatnonzero(np.isfinite(curve).reshape(len(curve), -1).all(axis=1))[[0, -1]]


def _draw_matrix(ax: "Axes", curve: np.ndarray) -> None:
    first, last = _ends(curve)
    change = curve[last] - curve[first]
    image = ax.imshow(change, cmap="RdBu_r", vmin=-np.abs(change).max(), vmax=np.abs(change).max())
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    ax.set_xlabel(f"change from {STEPS[first]:+.2g} to {STEPS[last]:+.2g} sd")


def _draw_shapes(ax: "Axes", curve: np.ndarray) -> None:
    landmarks.draw_shape(ax, curve[_MIDDLE], "mean")
    for at, colour in zip(_ends(curve), ("C0", "C3")):
        outline = np.vstack([curve[at], curve[at, :1]])
        ax.plot(*outline.T, ".-", color=colour, linewidth=0.9, label=f"{STEPS[at]:+.2g} sd")
    landmarks.keep_proportions(ax)
    lines, labels = ax.get_legend_handles_labels()
    literal_legend(ax, lines, labels, **_BESIDE)


def _draw_entries(ax: "Axes", curve: np.ndarray) -> None:
    """Draw the entries that change most, and of a symmetric matrix only the upper ones."""
    is_symmetric = are_symmetric_matrices(np.nan_to_num(curve)[None])
    places = [at for at in np.ndindex(curve.shape[1:]) if not is_symmetric or at[0] <= at[1]]
    ranges = np.nanmax(curve, axis=0) - np.nanmin(curve, axis=0)
    for place in sorted(sorted(places, key=lambda at: -ranges[at])[:_MOST_LINES]):
        ax.plot(STEPS, curve[:, *place], label=f"x{list(place)}")
    ax.set(xlabel="standard deviations", ylabel="entry")
    lines, labels = ax.get_legend_handles_labels()
    literal_legend(ax, lines, labels, **_BESIDE)
