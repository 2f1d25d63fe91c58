"""Paths of unit 3-vectors on a globe, in orthographic projection."""

from typing import TYPE_CHECKING

import numpy as np

from riemstat.errors import InputError
from riemstat.plotting.angles import latitude_longitude, unwrap_about
from riemstat.plotting.strokes import add_legend, fineness

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CLOSE = 0.3  # paths within this many radii of their middle are shown close up
_LEAST_REACH = 1e-7
_ARC = 0.05  # the longest chord that passes for an arc
_MOST_VERTICES = 20_000


def plot_globe(
    points: np.ndarray, shown: int, observed: np.ndarray | None, ax: "Axes | None" = None
) -> "Figure":
    """Plot a globe with its legend, in the user's axes or in new ones."""
    import matplotlib.pyplot as plt

    if ax is None:
        figure, ax = plt.subplots(figsize=(7.2, 7), layout="constrained")
        draw_globe(ax, points, shown, observed)
        add_legend(figure, [ax])
        return figure
    if getattr(ax, "name", None) != "rectilinear":
        raise InputError("`ax` must be plain matplotlib axes. Make it without a `projection`.")
    draw_globe(ax, points, shown, observed)
    add_legend(ax, [ax])
    return ax.figure.figure  # the whole figure, if the axes are in a subfigure


def draw_globe(ax: "Axes", points: np.ndarray, shown: int, observed: np.ndarray | None) -> None:
    """Draw the first few paths, of shape (paths, times, 3), with the mean direction of all."""
    fine = fineness(points.shape[1])
    if len(points) == 1:
        curves, styles = points, [("C0", 1.2 * fine, "path")]
    else:
        curves = np.concatenate([points[:shown], _unit(np.nansum(points, axis=0))[None]])
        styles = [("0.45", 0.6 * fine, "paths")] * (len(curves) - 1)
        styles.append(("C1", 1.6 * fine, "mean direction"))
    data = np.empty((0, 3)) if observed is None else _unit(observed)
    frame = _frame_above(curves.reshape(-1, 3))
    # From here on, the coordinates are to the east, to the north, and towards the viewer.
    curves, data = curves @ frame.T, data @ frame.T
    _draw_graticule(ax, frame, _reach(np.vstack([*curves, data])))
    for curve, (colour, width, label) in zip(curves, styles):
        x, y, depth = _along_great_circles(curve).T
        ax.plot(np.where(depth >= 0, x, np.nan), y, color=colour, linewidth=width, label=label)
        if np.any(far := depth < 0):
            far = np.convolve(far, np.ones(3))[1:-1] > 0  # a vertex more, to meet the near part
            ax.plot(
                np.where(far, x, np.nan), y, ":", color=colour, linewidth=width, alpha=0.5,
                zorder=1.4, label="far side",
            )  # fmt: skip
    if len(data):
        fine = fineness(len(data))
        _mark(ax, data, "observed", ".", "k", 4 * fine, 0.0, 2 if fine == 1 else 1.5)
    # A path that has passed an edge is NaN from there on.
    known = [part for curve in curves if len(part := curve[~np.isnan(curve).any(axis=1)])]
    for at, label, marker, colour in ((0, "start", "o", "tab:green"), (-1, "end", "s", "gold")):
        ends = np.reshape([curve[at] for curve in known], (-1, 3))
        _mark(ax, ends, label, marker, colour, 6, 0.7, 4)


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 1e-12, lengths, np.nan)


def _vectors(latitude: np.ndarray | float, longitude: np.ndarray | float) -> np.ndarray:
    up, around = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1)


def _frame_above(points: np.ndarray) -> np.ndarray:
    """Return east, north and up at the points' mean direction, as rows."""
    latitude, longitude = latitude_longitude(np.nansum(points, axis=0))
    east, up = _vectors(0.0, longitude + 90), _vectors(latitude, longitude)
    return np.array([east, np.cross(up, east), up])


def _reach(points: np.ndarray) -> float:
    """Return half the width of the view, which is 1 for the whole globe."""
    farthest = np.nanmax(np.linalg.norm(points - [0, 0, 1], axis=1), initial=0.0)
    return 1.25 * float(farthest) if _LEAST_REACH < farthest < _CLOSE else 1.0


def _along_great_circles(curve: np.ndarray) -> np.ndarray:
    """Put vertices into long steps, whose chords would cut through the globe."""
    steps = np.diff(curve, axis=0)
    longest = np.nanmax(np.linalg.norm(steps, axis=1), initial=0.0)
    pieces = min(int(np.ceil(longest / _ARC)), _MOST_VERTICES // len(curve))
    if pieces < 2:
        return curve
    between = curve[:-1, None] + np.arange(pieces)[:, None] / pieces * steps[:, None]
    between[:, 0] = curve[:-1]  # even if the next point is NaN
    return _unit(np.vstack([*between, curve[-1]]))


def _mark(
    ax: "Axes",
    points: np.ndarray,
    label: str,
    marker: str,
    colour: str,
    size: float,
    edge: float,
    zorder: float,
) -> None:
    """Mark points, faintly on the far side."""
    for side, alpha, text in ((points[:, 2] >= 0, 1.0, label), (points[:, 2] < 0, 0.25, "")):
        if text or side.any():
            ax.plot(
                *points[side, :2].T, marker, color=colour, markersize=size, markeredgecolor="k",
                markeredgewidth=edge, alpha=alpha, zorder=zorder, label=text,
            )  # fmt: skip


def _draw_graticule(ax: "Axes", frame: np.ndarray, reach: float) -> None:
    from matplotlib.patches import Circle

    ax.add_patch(Circle((0, 0), 1, facecolor="#f4f8fc", edgecolor="0.4", linewidth=0.8, zorder=0))
    limits = (-1.03 * reach, 1.03 * reach)
    ax.set(xlim=limits, ylim=limits, xticks=[], yticks=[], aspect="equal", frame_on=reach < 1)
    latitude, longitude = map(float, latitude_longitude(frame[2]))
    digits = max(0, round(-np.log10(reach)) - 1)
    middle = _name(round(latitude, digits), "NS"), _name(round(longitude, digits), "EW")
    ax.set_title(f"seen from above {', '.join(middle)}", fontsize="medium")

    # The cap that holds the view, corners and all, spans these latitudes and longitudes.
    radius = min(1.0, 1.6 * reach)
    tall = np.degrees(np.arcsin(radius)) if reach < 1 else 180
    has_pole = abs(latitude) + tall >= 90
    wide = 180 if has_pole else np.degrees(np.arcsin(radius / np.cos(np.radians(latitude))))
    ups = np.linspace(max(-90, latitude - tall), min(90, latitude + tall), 361)
    arounds = np.linspace(longitude - wide, longitude + wide, 721)
    for up in _ticks(ups):
        if abs(up) < 90:
            line = _vectors(up, arounds) @ frame.T
            _draw_line(ax, line, line[:, 0], _name(up, "NS") if up else "equator", reach)
    for around in _ticks(arounds):
        # Meridians are named where they are far apart, and clear of the parallels' names.
        line = _vectors(ups, around) @ frame.T
        is_crowded = line[:, 0] < -0.8 * reach if reach < 1 else np.abs(ups) > 45
        cost = np.where(is_crowded, np.inf, np.abs(ups - 8))
        _draw_line(ax, line, cost, _name(around, "EW"), reach)


def _ticks(degrees: np.ndarray) -> np.ndarray:
    """Return round angles in a range, at most 30° apart."""
    steps = [*np.outer(10.0 ** np.arange(-7, 1), [1, 2, 5]).ravel(), 10, 15]
    step = next((step for step in steps if np.ptp(degrees) < 9 * step), 30)
    return step * np.arange(np.ceil(degrees[0] / step), np.ceil(degrees[-1] / step))


def _draw_line(ax: "Axes", line: np.ndarray, cost: np.ndarray, name: str, reach: float) -> None:
    """Draw the near part of a parallel or a meridian, and name it where the cost is least."""
    x, y, depth = line.T
    ax.plot(np.where(depth >= 0, x, np.nan), y, color="0.78", linewidth=0.5, zorder=0.5)
    has_room = np.isfinite(cost) & (depth > 0.4) & (np.maximum(np.abs(x), np.abs(y)) < 0.92 * reach)
    if has_room.any():
        at = np.argmin(np.where(has_room, cost, np.inf))
        ax.text(x[at], y[at], name, color="0.4", fontsize=7, ha="center", va="center", zorder=1)


def _name(degrees: float, sides: str) -> str:
    value = round(float(unwrap_about(np.asarray(degrees), 0.0, 360)), 9)
    return f"{abs(value):.10g}°{sides[value < 0] if value % 180 else ''}"
