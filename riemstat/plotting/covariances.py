"""Paths of covariance matrices: how to tell them, their entries' labels, and their cone."""

import warnings
from collections.abc import Sequence
from itertools import combinations, cycle
from typing import TYPE_CHECKING

import numpy as np

from riemstat.errors import InputError
from riemstat.plotting.space import make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROUNDING = 1e-12  # in an eigenvalue of a correlation matrix
RED = "tab:red"
_NOT_RED = ("tab:blue", "tab:green", "tab:purple", "tab:cyan", "tab:olive")


def are_symmetric_matrices(points: np.ndarray) -> bool:
    """Tell whether points of shape (paths, times, *shape) should be shown as covariances."""
    if points.ndim != 4 or points.shape[2] != points.shape[3]:
        return False
    # Path by path, so that no temporary is as large as all the points.
    asymmetry = max((_largest(path - path.mT) for path in points), default=0.0)
    size = max(map(_largest, points), default=0.0)
    return bool(asymmetry <= 1e-9 * size)


def _largest(values: np.ndarray) -> float:
    return np.nanmax(np.abs(values), initial=0.0)


def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return quantiles over the paths, at each time of those that are not NaN."""
    if not np.isnan(values).any():
        return np.quantile(values, levels, axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # none may be left
        return np.nanquantile(values, levels, axis=0)


def not_positive_definite(points: np.ndarray) -> np.ndarray:
    """Flag such matrices, and NaN ones, among points of shape (paths, times, n, n)."""
    found = np.zeros(points.shape[:2], bool)
    for at, path in enumerate(points):
        matrices = path if np.isfinite(path).all() else np.nan_to_num(path)
        try:
            np.linalg.cholesky(matrices)  # clears a whole path far sooner than eigenvalues do
        except np.linalg.LinAlgError:
            found[at] = np.linalg.eigvalsh(matrices)[:, 0] <= 0
    return found


def singular(matrices: np.ndarray) -> np.ndarray:
    """Flag the symmetric matrices whose determinant is only rounding error, in any units."""
    known = np.isfinite(matrices).all(axis=(-2, -1))
    matrices = np.where(known[..., None, None], matrices, 0.0)
    deviations = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    deviations = np.where(deviations > 0, deviations, 1.0)
    correlations = matrices / deviations[..., :, None] / deviations[..., None, :]
    return known & (np.abs(np.linalg.eigvalsh(correlations)).min(axis=-1) < _ROUNDING)


def entries(points: np.ndarray, names: Sequence[str] | None) -> dict[str, tuple[int, ...]]:
    """Label the entries of a point; of a symmetric matrix, the diagonal and then those above."""
    return label_entries(points.shape[2:], names, are_symmetric_matrices(points))


def label_entries(
    shape: tuple[int, ...], names: Sequence[str] | None, symmetric: bool
) -> dict[str, tuple[int, ...]]:
    """As `entries`, for points of which it is known whether they are symmetric matrices."""
    if names is not None and shape == (len(set(names)),) == (len(names),):
        return {name: (at,) for at, name in enumerate(names)}
    if not symmetric:
        return {f"x[{','.join(map(str, at))}]": at for at in np.ndindex(shape)}
    n = shape[0]
    if names is not None and not len(names) == len(set(names)) == n:
        raise InputError(f"`names` must be {n} different names, one for each variable.")
    names = [str(i) for i in range(n)] if names is None else names
    found: dict[str, tuple[int, ...]] = {f"var({names[i]})": (i, i) for i in range(n)}
    return found | {f"cov({names[i]}, {names[j]})": (i, j) for i, j in combinations(range(n), 2)}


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
    outside = not_positive_definite(points)
    if outside.any():
        label = "not positive definite"
        ax.plot(*[curve[outside] for curve in curves], ".", color=RED, markersize=3, label=label)
    ax.view_init(elev=18, azim=25)
    ax.set_box_aspect(None, zoom=0.85)  # the layout leaves no room for the upright label
    ax.legend(frameon=False)
    return ax.figure
