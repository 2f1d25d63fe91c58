"""Coordinates that repeat: their ticks, their lines and their histogram."""

import math
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from riemstat.plotting.text import LITERAL

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_SHARES = (1 / 24, 1 / 12, 1 / 8, 1 / 4, 1 / 2)  # of a period, between ticks
_MOST_TICKS = 6
_SECTORS = 48


def tick_in_turns(axis: "Axis", period: float) -> None:
    """Put ticks at simple shares of the period, unless the axis shows too little of one.

    A period such as 1, whose shares are no round numbers, keeps the usual ticks.
    """
    from matplotlib.ticker import FuncFormatter, MultipleLocator

    span = float(np.ptp(axis.get_view_interval())) / period
    if span < 2 * _SHARES[0] or not (_is_multiple(period, math.pi) or _is_multiple(period, 12)):
        return
    wanted = span / _MOST_TICKS
    share = next((each for each in _SHARES if each >= wanted), math.ceil(wanted))
    axis.set_major_locator(MultipleLocator(share * period))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _label(value, period)))


def cut_at_seams(curve: np.ndarray, periods: np.ndarray | list[float]) -> np.ndarray:
    """Put a row of NaN wherever a curve, of shape (n, coordinates), leaps by half a period."""
    leaps = (np.abs(np.diff(curve, axis=0)) > np.divide(periods, 2)).any(axis=1)
    return np.insert(curve.astype(float), np.flatnonzero(leaps) + 1, np.nan, axis=0)


def draw_rose(ax: "Axes", values: np.ndarray, period: float, label: str) -> None:
    """Draw a histogram in polar axes. A sector's area, and not its radius, shows its count."""
    edges = np.linspace(0, 2 * np.pi, _SECTORS + 1)
    counts, _ = np.histogram(values % period * (2 * np.pi / period), edges)
    radii = np.sqrt(counts / counts.max())
    ax.bar(edges[:-1], radii, edges[1], align="edge", color="C0", edgecolor="white", linewidth=0.4)
    shares = np.arange(8) / 8
    signed = shares - (shares > 0.5)
    ax.set_xticks(2 * np.pi * shares, [_label(share * period, period) for share in signed])
    ax.set(yticks=[], ylim=(0, 1.05), axisbelow=True)
    ax.set_xlabel(label, **LITERAL)


def _is_multiple(period: float, unit: float) -> bool:
    return math.isfinite(period) and math.isclose(period, round(period / unit) * unit)


def _label(value: float, period: float) -> str:
    if not _is_multiple(period, math.pi):
        return f"{value:z.6g}".replace("-", "−")
    top, bottom = Fraction(value / math.pi).limit_denominator(48).as_integer_ratio()
    multiple = {0: "0", 1: "π", -1: "-π"}.get(top, f"{top}π")
    return (multiple + f"/{bottom}" * (bottom > 1)).replace("-", "−")
