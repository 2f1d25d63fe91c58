"""Quantities of paths over time, with their medians and bands."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat.plotting import angles, covariances, globe, landmarks
from riemstat.plotting.periodic import tick_in_turns
from riemstat.plotting.quantities import Entries, Quantities
from riemstat.plotting.space import draw_curves, make_axes
from riemstat.plotting.strokes import add_legend, fineness
from riemstat.plotting.text import LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZES = ("var(", "determinant")
_LOG_RANGE = 30  # sizes that differ by more than this factor get a logarithmic axis
_FAR_BELOW = 100  # an observed size this many times below every path is left out


def plot_bands(
    times: ArrayLike,
    quantities: Quantities,
    *,
    entries: Entries | None,
    levels: np.ndarray,
    shown: int,
    outside: np.ndarray | None,
    observed: tuple[ArrayLike, np.ndarray] | None,
    time_label: str,
) -> "Figure":
    """Plot each quantity's median and band, some paths, and the observations if there are any."""
    from matplotlib.dates import ConciseDateFormatter

    points = quantities.points
    labels = quantities.default() if entries is None else quantities.choose(entries)
    if outside is None and quantities.are_covariances:
        outside = covariances.not_positive_definite(points)
    has_globe = entries is None and quantities.are_on_globe
    mean_shape = quantities.mean_shape if entries is None else None
    beside = 2 * has_globe if mean_shape is None else mean_shape.shape[1]
    figure, axes, columns = _panels(len(labels), beside)
    if entries is None and len(labels) < len(quantities.labels):
        other = next(label for label in reversed(quantities.labels) if label not in labels)
        figure.suptitle(
            f"{len(labels)} of {len(quantities.labels):,} quantities. "
            f"Choose others with entries=, such as entries={other!r}.",
            fontsize="medium",
            **LITERAL,
        )
    for ax, label in zip(axes, labels):
        _draw_panel(ax, times, quantities, label, levels, shown, observed)
        if outside is not None and np.any(outside):
            ax.fill_between(
                times, 0, 1, where=np.any(outside, axis=0), step="mid", color=covariances.RED,
                alpha=0.15, transform=ax.get_xaxis_transform(), label="some path is outside",
            )  # fmt: skip
        if not np.issubdtype(np.asarray(times).dtype, np.number):
            locator, zone = ax.xaxis.get_major_locator(), getattr(times, "tz", None)
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
        ax.set_ylabel(label, **LITERAL)
    for ax in axes[len(labels) - columns : len(labels)]:
        ax.set_xlabel(time_label, **LITERAL)
    seen = None if observed is None else observed[1]
    if has_globe:
        globe.draw_globe(axes[-1], points, shown, seen)
    elif mean_shape is not None:
        _draw_landmarks(axes[-1], points, mean_shape, shown, seen)
    add_legend(figure, axes)
    return figure


def _panels(count: int, beside: int) -> tuple["Figure", list["Axes"], int]:
    """Return a figure, its axes, and the panels' number of columns.

    The last axes are for a picture beside the panels, if that has any dimensions.
    """
    import matplotlib.pyplot as plt

    if beside:
        figure = plt.figure(figsize=(12, 5.4), layout="constrained")
        grid = figure.add_gridspec(count, 2, width_ratios=(3, 2))
        panels = [figure.add_subplot(grid[row, 0]) for row in range(count)]
        picture = figure.add_subplot(grid[:, 1], projection="3d" if beside == 3 else None)
        return figure, [*panels, picture], 1
    columns = 1 if count <= 5 else 2 if count <= 10 else 3
    rows = -(-count // columns)
    size = (5 + 3.5 * columns, max(0.8 + 1.8 * rows, 3.6))
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, at + 1) for at in range(count)], columns


def _draw_landmarks(
    ax: "Axes", points: np.ndarray, mean: np.ndarray, shown: int, observed: np.ndarray | None
) -> None:
    """Draw where each landmark is at all times, and its track along some paths."""
    make_axes(landmarks.axis_labels(mean.shape[1]), ax)
    shapes = np.random.default_rng(0).permutation(points.reshape(-1, *mean.shape))
    landmarks.draw_clouds(ax, shapes)
    if shown:
        draw_curves(ax, np.concatenate(points[:shown].swapaxes(1, 2)), "paths", "0.45", 0.4)
    if observed is not None:
        ax.plot(*np.concatenate(observed).T, "k.", markersize=2, markeredgewidth=0, zorder=3)
    landmarks.draw_shape(ax, mean, "mean shape")
    landmarks.keep_proportions(ax)


def _draw_panel(
    ax: "Axes",
    times: ArrayLike,
    quantities: Quantities,
    label: str,
    levels: np.ndarray,
    shown: int,
    observed: tuple[ArrayLike, np.ndarray] | None,
) -> None:
    values, period = quantities.values(label), quantities.period(label)
    is_determinant = label == "determinant" and quantities.are_covariances
    count = values.shape[1]
    fine = fineness(count)
    if len(values) == 1:
        if is_determinant:  # one path may be a series of observations
            values = np.where(covariances.singular(quantities.points), 0.0, values)
        ax.plot(times, values[0], "o-" if count < 4 else "-", color="C0", linewidth=fine)
    else:
        for at, path in enumerate(values[:shown]):
            ax.plot(
                times, _without_leaps(path, period), color="0.45",
                linewidth=0.5 * fine, alpha=0.4 + 0.6 * fine, label="paths" * (at == 0),
            )  # fmt: skip
        lower, median, upper = covariances.quantiles(values, levels)
        band = f"{100 * (levels[2] - levels[0]):.4g}% band"
        ax.fill_between(times, lower, upper, color="C0", alpha=0.25, linewidth=0, label=band)
        style = "o-" if count < 4 else "-"
        ax.plot(times, median, style, color="C0", linewidth=1.5 * fine, label="median")
    data = np.empty(0)
    if observed is not None:
        data = quantities.of(observed[1][None], label)[0]
        if is_determinant:
            data = np.where(covariances.singular(observed[1]), 0.0, data)
        if quantities.are_covariances:
            data = _without_degenerate(ax, label, values, data)
        if period < np.inf:
            data = _on_branch(ax, times, values, observed[0], data, period)
        fine = fineness(len(data))
        # A dense cloud of observations goes behind the median, which it would hide.
        ax.plot(
            observed[0], data, "k.", markersize=4 * fine, markeredgewidth=0, alpha=0.2 + 0.8 * fine,
            zorder=2 if fine == 1 else 1.5, label="observed",
        )  # fmt: skip
    if label in quantities.angles:
        ax.yaxis.set_major_formatter(lambda value, _: _degrees(value))
    elif period < np.inf:
        tick_in_turns(ax.yaxis, period)
    elif str(label).startswith(_SIZES):
        sizes = np.append(values, data)
        positive = sizes[sizes > 0]
        # Zeros, of singular matrices, fall off the foot of a logarithmic axis.
        if len(positive) and not np.any(sizes < 0) and _LOG_RANGE * positive.min() < positive.max():
            ax.set_yscale("log")


def _without_degenerate(ax: "Axes", label: str, values: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Leave out, with a note, what singular observations give that would flatten the band."""
    if label.startswith("corr("):
        hidden, note = np.abs(np.abs(data) - 1) < 1e-9, "at ±1"
    elif label.startswith(_SIZES):
        floor = np.nanmin(values, initial=np.inf) / _FAR_BELOW
        hidden, note = (data >= 0) & (data < floor), "at or near 0"
    else:
        return data
    if hidden.any():
        text = f"not shown: {hidden.sum():,} observed {note}"
        ax.set_title(text, loc="right", fontsize="x-small", color="0.4", pad=2)
    return np.where(hidden, np.nan, data)


def _degrees(value: float) -> str:
    return f"{round(value, 10):z.10g}°".replace("-", "−")


def _without_leaps(path: np.ndarray, period: float) -> np.ndarray:
    """Break an angle's line where it passes opposite the mean, and so changes its branch."""
    return np.where(np.abs(np.diff(path, prepend=path[0])) > period / 2, np.nan, path)


def _on_branch(
    ax: "Axes",
    times: ArrayLike,
    values: np.ndarray,
    data_times: ArrayLike,
    data: np.ndarray,
    period: float,
) -> np.ndarray:
    """Unwrap observed angles about the paths' circular mean at their own times."""
    # The axis knows how to turn dates into numbers.
    ours, theirs = (np.asarray(ax.convert_xunits(each), float) for each in (times, data_times))
    centre = angles.circular_mean(values, period)
    known = np.flatnonzero(~np.isnan(centre))
    known = known[np.argsort(ours[known])]
    return angles.unwrap_about(data, np.interp(theirs, ours[known], centre[known]), period)
