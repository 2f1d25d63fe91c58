"""Curves of covariance matrices, as ellipses and by their size and shape."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.text import LITERAL, literal_legend

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLES = ("-", "--", "-.", ":")


def fractional_anisotropy(matrices: np.ndarray) -> np.ndarray:
    """Return 0 for a multiple of the identity, up to 1 for a matrix of rank one."""
    values, n = np.linalg.eigvalsh(matrices), matrices.shape[-1]
    return np.sqrt(n * n / max(n - 1, 1) * values.var(axis=-1) / np.sum(values**2, axis=-1))


def plot_ellipses(times: np.ndarray, curves: Mapping[str, np.ndarray], every: int) -> "Figure":
    """Draw a row of ellipses for each curve, above its determinant, trace and anisotropy.

    A larger matrix is drawn by the ellipse of its first two variables.
    """
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(10, 3.2 + 1.05 * len(curves)), layout="constrained")
    grid = figure.add_gridspec(2, 3, height_ratios=[1.05 * len(curves), 2.6])
    top, lower = figure.add_subplot(grid[0, :]), [figure.add_subplot(grid[1, i]) for i in range(3)]
    gap = times[every] - times[0]
    widest = max(np.linalg.eigvalsh(curve[:, :2, :2]).max() for curve in curves.values())
    angles = np.linspace(0, 2 * np.pi, 90)
    circle = 0.48 * gap / np.sqrt(widest) * np.array([np.cos(angles), np.sin(angles)])
    for row, curve in enumerate(curves.values()):
        for time, matrix in zip(times[::every], curve[::every]):
            x, y = np.linalg.cholesky(matrix[:2, :2]) @ circle
            top.fill(time + x, y - row * gap, color=f"C{row}", alpha=0.6, linewidth=0.8)
        sizes = np.linalg.det(curve), np.trace(curve, axis1=1, axis2=2)
        for ax, values in zip(lower, (*sizes, fractional_anisotropy(curve))):
            ax.plot(times, values, _STYLES[row % len(_STYLES)], color=f"C{row}")
    top.set_yticks(-gap * np.arange(len(curves)), list(curves), **LITERAL)
    top.set(aspect="equal", xlabel="t", frame_on=False)
    top.tick_params(left=False)
    for ax, label in zip(lower, ("determinant", "trace", "fractional anisotropy")):
        ax.set(xlabel="t", ylabel=label)
    literal_legend(figure, lower[0].lines, curves, loc="outside lower center", ncols=4)
    return figure
