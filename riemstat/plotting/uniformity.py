"""Checks by eye that series are independent and uniform."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.text import LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KOLMOGOROV_95 = 1.358


def plot_uniformity(
    values: np.ndarray, correlations: np.ndarray, titles: Sequence[str]
) -> "Figure":
    """For each column, plot its distribution and its autocorrelations, with 95% limits."""
    import matplotlib.pyplot as plt

    count, columns = values.shape
    size = (0.6 + 3.1 * columns, 5.8)
    figure, axes = plt.subplots(2, columns, figsize=size, layout="constrained", squeeze=False)
    line, margin = np.array([0.0, 1.0]), 1 / np.sqrt(count)
    for (above, below), column, lagged, title in zip(axes.T, values.T, correlations.T, titles):
        band = line - _KOLMOGOROV_95 * margin, line + _KOLMOGOROV_95 * margin
        above.fill_between(line, *band, color="0.88", label="95% limits under the model")
        above.plot(line, line, color="0.5", linewidth=0.8)
        above.ecdf(column)
        above.set(xlim=line, ylim=line, xlabel="generalized residual")
        above.set_title(title, fontsize="medium", **LITERAL)
        below.axhspan(-1.96 * margin, 1.96 * margin, color="0.88")
        below.bar(np.arange(1, len(lagged) + 1), lagged, width=0.5)
        below.set_xlabel("lag, in observations")
        below.locator_params(axis="x", integer=True)
    axes[0, 0].set_ylabel("share at or below")
    axes[1, 0].set_ylabel("autocorrelation")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", frameon=False
    )
    return figure
