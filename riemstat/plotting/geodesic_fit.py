"""A geodesic regression, as partial residuals along each slope."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.text import LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 3


def plot_geodesic_fit(
    x: np.ndarray,
    fitted: np.ndarray,
    residuals: np.ndarray,
    labels: Sequence[str],
    response: str | None,
) -> "Figure":
    """Draw a panel for each column of these arrays, of shape (N, k)."""
    import matplotlib.pyplot as plt

    count = x.shape[1]
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = plt.figure(figsize=(1.5 + 4 * columns, 4 * rows), layout="constrained")
    for at in range(count):
        ax, ends = figure.add_subplot(rows, columns, at + 1), [x[:, at].argmin(), x[:, at].argmax()]
        ax.scatter(x[:, at], fitted[:, at] + residuals[:, at], s=12, alpha=0.6, label="points")
        ax.plot(x[ends, at], fitted[ends, at], color="C3", label="fit")
        ax.set_xlabel(labels[at], **LITERAL)
        ax.set_ylabel((f"{response}: " if response else "") + "distance along its slope", **LITERAL)
    figure.axes[0].legend()
    return figure
