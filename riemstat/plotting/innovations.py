"""Standardized errors under the density that was fitted to them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.text import LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_innovations(
    errors: np.ndarray,
    line: np.ndarray,
    curves: Sequence[np.ndarray],
    labels: Sequence[str],
    title: str,
) -> "Figure":
    """Plot each column of `errors` and its curve over `line`; below, again on a log scale."""
    import matplotlib.pyplot as plt

    size = (max(6.0, 4.0 * len(labels)), 5.5)
    figure, axes = plt.subplots(
        2, len(labels), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    edges = np.linspace(line[0], line[-1], int(np.clip(2 * np.sqrt(len(errors)), 15, 80)))
    unit = 1 / (len(errors) * (edges[1] - edges[0]))  # the height of one observation
    normal = np.exp(-(line**2) / 2) / np.sqrt(2 * np.pi)
    for column, curve, label, (top, bottom) in zip(errors.T, curves, labels, axes.T):
        for ax in (top, bottom):
            ax.stairs(unit * np.histogram(column, edges)[0], edges, fill=True, color="0.8")
            ax.plot(line, curve, color="C0", label="fitted")
            ax.plot(line, normal, color="C1", linestyle="--", linewidth=1, label="normal")
        top.set_title(label, **LITERAL)
        bottom.set(yscale="log", ylim=(unit / 10, 2 * curve.max()), xlabel="standardized error")
    axes[0, 0].legend(frameon=False)
    for ax in axes[:, 0]:
        ax.set_ylabel("density")
    figure.suptitle(title, **LITERAL)
    return figure
