"""A test's null distribution, beside the value that was observed."""

from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.space import make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BELOW_LEGEND = 0.78  # of the height


def plot_null_distribution(
    null: np.ndarray, observed: float, pvalue: float, label: str, ax: "Axes | None" = None
) -> "Figure":
    """Draw a histogram of the finite values of `null`, with the tail from `observed` marked."""
    ax = make_axes([label, "replicates"], ax)
    finite = null[np.isfinite(null)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low <= 1e-9 * abs(high):
        low, high = low - 0.5 * (abs(low) or 1.0), high + 0.5 * (abs(high) or 1.0)
    edges = np.linspace(low, high, int(np.clip(np.sqrt(finite.size), 10, 60)) + 1)
    parts = [finite[finite < observed], finite[finite >= observed]]
    labels = ["less extreme than the data", "at least as extreme"]
    ax.hist(parts, edges, stacked=True, color=["0.7", "C3"], label=labels)
    ax.set_ylim(top=ax.get_ylim()[1] / _BELOW_LEGEND)
    text = f"data: {observed:.4g}, p = {pvalue:.3g}"
    ax.axvline(observed, ymax=_BELOW_LEGEND, color="black", label=text)
    ax.legend(loc="upper right", framealpha=1)
    return ax.figure
