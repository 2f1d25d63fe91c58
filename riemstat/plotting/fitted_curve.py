"""Data with a fitted curve and its band, above the residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from riemstat.plotting.space import make_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND_REACH = 0.5  # how far the view follows a band beyond the data and the curve, in their range


class Curve(NamedTuple):
    """Values over x, with a band's lower and upper ends, which may be infinite, and its label."""

    x: np.ndarray
    values: np.ndarray
    band: tuple[np.ndarray, np.ndarray] | None
    label: str


def plot_fit(
    x: np.ndarray,
    y: np.ndarray,
    residuals: np.ndarray,
    curve: Curve,
    labels: tuple[str, str],
    is_log: bool,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure":
    """Draw the two panels. On a log scale, an x of zero gets a short linear stretch."""
    import matplotlib.pyplot as plt

    if axes is None:
        _, axes = plt.subplots(
            2, figsize=(7, 6), sharex=True, height_ratios=[3, 1], layout="constrained"
        )
    x_label, y_label = labels
    top, bottom = make_axes(["", y_label], axes[0]), make_axes([x_label, "residual / σ"], axes[1])
    marks = {"color": "0.15", "markersize": 4 if len(x) < 300 else 1.5, "rasterized": len(x) > 5000}
    top.plot(x, y, "o", label="data", **marks)
    top.plot(curve.x, curve.values, color="C0", label="fit")
    if curve.band is not None:
        shown = np.append(y, curve.values)
        reach = _BAND_REACH * (np.ptp(shown) or abs(shown[0]) or 1.0)
        low, high = shown.min() - reach, shown.max() + reach
        # A band that leaves the view is drawn past its edge, so that it does not seem to end.
        lower, upper = np.clip(curve.band, low - 100 * reach, high + 100 * reach)
        label = curve.label + ("" if np.isfinite(curve.band).all() else " (unbounded)")
        top.fill_between(curve.x, lower, upper, color="C0", alpha=0.25, linewidth=0, label=label)
        low, high = np.clip([min(lower.min(), y.min()), max(upper.max(), y.max())], low, high)
        top.set_ylim(low - 0.1 * reach, high + 0.1 * reach)
    top.legend(frameon=False)
    bottom.axhline(0, color="C0", linewidth=1)
    bottom.plot(x, residuals, "o", **marks)
    if is_log:
        every = np.append(x, curve.x)
        for ax in (top, bottom):
            if every.min() > 0:
                ax.set_xscale("log")
            else:
                ax.set_xscale("symlog", linthresh=x[x > 0].min(initial=every.max()), linscale=0.5)
    return top.figure
