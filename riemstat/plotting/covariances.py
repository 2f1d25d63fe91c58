"""Paths over time, and covariance matrices in their cone."""

import warnings
from collections.abc import Sequence
from itertools import combinations, cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.errors import InputError
from riemstat.plotting.space import make_axes
from riemstat.plotting.text import LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 16
_RED = "tab:red"
_NOT_RED = ("tab:blue", "tab:green", "tab:purple", "tab:cyan", "tab:olive")


def are_symmetric_matrices(points: np.ndarray) -> bool:
    """Tell whether points of shape (paths, times, *shape) should be shown as covariances."""
    if points.ndim != 4 or points.shape[2] != points.shape[3]:
        return False
    asymmetry, size = (np.nanmax(np.abs(a), initial=0.0) for a in (points - points.mT, points))
    return bool(asymmetry <= 1e-9 * size)


def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return quantiles over the paths, at each time of those that are not NaN."""
    if not np.isnan(values).any():
        return np.quantile(values, levels, axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # none may be left
        return np.nanquantile(values, levels, axis=0)


def _not_positive_definite(points: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(np.nan_to_num(points))[..., 0] <= 0


def entries(points: np.ndarray, names: Sequence[str] | None) -> dict[str, tuple[int, ...]]:
    """Label the entries of a point; of a symmetric matrix, the diagonal and then those above."""
    if names is not None and points.shape[2:] == (len(set(names)),) == (len(names),):
        return {name: (at,) for at, name in enumerate(names)}
    if not are_symmetric_matrices(points):
        return {f"x[{','.join(map(str, at))}]": at for at in np.ndindex(points.shape[2:])}
    n = points.shape[2]
    if names is not None and not len(names) == len(set(names)) == n:
        raise InputError(f"`names` must be {n} different names, one for each variable.")
    names = [str(i) for i in range(n)] if names is None else names
    found: dict[str, tuple[int, ...]] = {f"var({names[i]})": (i, i) for i in range(n)}
    return found | {f"cov({names[i]}, {names[j]})": (i, j) for i, j in combinations(range(n), 2)}


def quantities(points: np.ndarray, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    """Return the entries, and for covariances the determinant and correlations, by label."""
    places = entries(points, names)
    found = {label: points[(slice(None), slice(None), *at)] for label, at in places.items()}  # type: ignore[arg-type]
    if are_symmetric_matrices(points) and points.shape[2] > 1:
        with np.errstate(invalid="ignore"):
            found["determinant"] = np.linalg.det(points)
        deviations = np.sqrt(np.abs(np.diagonal(points, axis1=2, axis2=3)))
        for label, (i, j) in places.items():
            if i != j:
                scale = deviations[..., i] * deviations[..., j]
                found["corr" + label.removeprefix("cov")] = points[..., i, j] / scale
    return found


def panels(count: int, height: float = 2.1, **options: Any) -> tuple["Figure", list[Any]]:
    """Return a figure with this many axes, in one column or several."""
    import matplotlib.pyplot as plt

    columns = 1 if count <= 5 else 2 if count <= 10 else 3
    rows = -(-count // columns)
    size = (5 + 3.5 * columns, 0.8 + height * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, at + 1, **options) for at in range(count)]


def plot_bands(
    times: Any,
    points: np.ndarray,
    *,
    levels: np.ndarray,
    shown: int,
    names: Sequence[str] | None,
    outside: np.ndarray | None,
    observed: tuple[Any, np.ndarray] | None,
    time_label: str,
) -> "Figure":
    """Plot each quantity's median and band, some paths, and the observations if there are any."""
    from matplotlib.dates import ConciseDateFormatter

    found = quantities(points, names)
    data = {} if observed is None else quantities(observed[1][None], names)
    if outside is None and "determinant" in found and points.ndim == 4:
        outside = _not_positive_definite(points)
    labels = list(found)
    if len(labels) > _MOST_PANELS:
        labels = [label for label in labels if not label.startswith("cov(")][:_MOST_PANELS]
    figure, axes = panels(len(labels), 1.8)
    if len(labels) < len(found):
        figure.suptitle(f"{len(labels)} of {len(found)} quantities")
    for ax, label in zip(axes, labels):
        values = found[label]
        for at, path in enumerate(values[: shown * (len(values) > 1)]):
            ax.plot(times, path, color="0.45", linewidth=0.5, label="paths" * (at == 0))
        if len(values) == 1:
            ax.plot(times, values[0], color="C0", linewidth=1)
        else:
            lower, median, upper = quantiles(values, levels)
            band = f"{100 * (levels[2] - levels[0]):.4g}% band"
            ax.fill_between(times, lower, upper, color="C0", alpha=0.25, linewidth=0, label=band)
            ax.plot(times, median, "o-" if len(times) < 4 else "-", color="C0", label="median")
        if observed is not None and label in data:
            ax.plot(observed[0], data[label][0], "k.", markersize=3, label="observed")
        if outside is not None and np.any(outside):
            ax.fill_between(
                times, 0, 1, where=np.any(outside, axis=0), step="mid", color=_RED, alpha=0.15,
                transform=ax.get_xaxis_transform(), label="some path is outside",
            )  # fmt: skip
        everything = np.append(values, data.get(label, []))
        is_size = label.startswith(("var(", "determinant"))
        if is_size and 0 < 30 * np.nanmin(everything) < np.nanmax(everything):
            ax.set_yscale("log")
        if not np.issubdtype(np.asarray(times).dtype, np.number):
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_ylabel(label, **LITERAL)
    for ax in axes[-axes[0].get_subplotspec().get_gridspec().ncols :]:
        ax.set_xlabel(time_label, **LITERAL)
    handles, texts = axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, texts, loc="outside lower center", ncols=5, frameon=False)
    return figure


def plot_cone(
    points: np.ndarray, names: Sequence[str] | None, ax: "Axes | None" = None
) -> "Figure":
    """Plot paths of 2 x 2 matrices, of shape (paths, times, 2, 2), with the singular matrices."""
    first, second, between = entries(np.zeros((1, 1, 2, 2)), names)
    ax = make_axes([first, second, between], ax)
    curves = points[..., 0, 0], points[..., 1, 1], points[..., 0, 1]
    # The singular matrices are the products u u', here with |u| up to the paths' reach.
    reach = [np.sqrt(1.1 * np.nanmax(np.abs(curve))) for curve in curves[:2]]
    angle, radius = np.meshgrid(np.linspace(0, np.pi, 61), np.linspace(0, 1, 9))
    radius = np.sqrt(radius) / np.maximum(np.abs(np.cos(angle)), np.abs(np.sin(angle)))
    u, v = reach[0] * radius * np.cos(angle), reach[1] * radius * np.sin(angle)
    ax.plot_surface(u * u, v * v, u * v, color="0.7", alpha=0.2, linewidth=0, zorder=1)
    for colour, *path in zip(cycle(_NOT_RED), *curves):
        ax.plot(*path, color=colour, linewidth=0.8, zorder=2)
    for at, marker, label in ((0, "o", "start"), (-1, "s", "end")):
        ax.plot(*[curve[:, at] for curve in curves], f"k{marker}", markersize=4, label=label)
    outside = _not_positive_definite(points)
    if outside.any():
        label = "not positive definite"
        ax.plot(*[curve[outside] for curve in curves], ".", color=_RED, markersize=3, label=label)
    ax.view_init(elev=18, azim=25)
    ax.set_box_aspect(None, zoom=0.85)  # the layout leaves no room for the upright label
    ax.legend(frameon=False)
    return ax.figure
