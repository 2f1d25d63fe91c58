"""Trace plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.periodic import cut_at_seams, tick_in_turns
from riemstat.plotting.text import LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_traces(
    values: np.ndarray, labels: Sequence[str], periods: np.ndarray, title: str = ""
) -> "Figure":
    """One row for each coordinate of `values`, of shape (chains, draws, coordinates)."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        len(labels),
        2,
        figsize=(9, 0.8 + 1.3 * len(labels)),
        width_ratios=(4, 1),
        sharey="row",
        squeeze=False,
        layout="constrained",
    )
    rows = zip(axes, labels, periods, np.moveaxis(values, 2, 0))
    for (trace, margin), label, period, chains in rows:
        edges = histogram_edges(chains)
        for number, chain in enumerate(chains):
            curve = cut_at_seams(np.column_stack([np.arange(len(chain)), chain]), [np.inf, period])
            (line,) = trace.plot(*curve.T, linewidth=0.5, alpha=0.7, label=f"chain {number}")
            counts, _ = np.histogram(chain, edges)
            margin.stairs(counts, edges, orientation="horizontal", color=line.get_color())
        trace.set_ylabel(label, **LITERAL)
        trace.margins(x=0)
        margin.set_xticks([])
        tick_in_turns(trace.yaxis, period)
    axes[-1, 0].set_xlabel("draw")
    if 1 < len(values) <= 10:
        legend = figure.legend(
            handles=list(axes[0, 0].lines), loc="outside lower center", ncols=5, frameon=False
        )
        for line in legend.get_lines():
            line.set_linewidth(2)
    if title:
        figure.suptitle(title, **LITERAL)
    return figure


def histogram_edges(values: np.ndarray) -> np.ndarray:
    """Thirty bins, wide enough to be distinct even if the values are constant."""
    low, high = values.min(), values.max()
    pad = 1e-12 * max(abs(low), abs(high)) or 0.5
    return np.linspace(low - pad, high + pad, 31)
