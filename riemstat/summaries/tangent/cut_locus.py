"""Noticing points at the edge of normal coordinates, where `log` jumps."""

import numpy as np

from riemstat._validation import finite_rows
from riemstat.errors import InputWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.logs import FULL_ACCURACY, Logs
from riemstat.summaries.tangent.chart import TangentChart, exps

NEAR, _ON = 0.1, 1e-3  # as a share of a point's distance
_SHORTER = 1e-6
MOST_SEARCHED = 16  # of the farthest points, if each costs a search
_MATTERS = 0.01  # their share of the variance


def near_cut_locus(
    geometry: CompiledGeometry,
    logs: np.ndarray,
    squares: np.ndarray,
    base: np.ndarray,
    margin: float = NEAR,
) -> np.ndarray:
    """Return the rows whose geodesic, made longer by a share `margin`, is not the shortest."""
    return jumps_of_log(geometry, logs, squares, base, margin)[0]


def jumps_of_log(
    geometry: CompiledGeometry,
    logs: np.ndarray,
    squares: np.ndarray,
    base: np.ndarray,
    margin: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the same rows, and each longer geodesic's velocity less that of the shortest."""
    if geometry.properties.has_no_cut_locus or not squares.any():
        return np.zeros(0, int), logs[:0]
    rows = np.flatnonzero(squares > 1e-6 * squares.max())
    if not geometry.has_closed_form("log"):
        rows = np.sort(rows[np.argsort(-squares[rows])[:MOST_SEARCHED]])
    further = exps(geometry, (1 + margin) * logs[rows], base)
    is_inside = finite_rows(further)
    if not len(rows := rows[is_inside]):
        return rows, logs[:0]
    solver = Logs(geometry, further[is_inside])
    solver.confirm(base, FULL_ACCURACY)
    back, lengths = solver.at(base)
    # A short log of a large point is rough, so the way back must differ as well as be shorter.
    turn = np.abs(back - logs[rows]).reshape(len(rows), -1).max(axis=1)
    has_turned = turn > (0.05 + margin) * np.abs(logs[rows]).reshape(len(rows), -1).max(axis=1)
    is_near = has_turned & (lengths < (1 - _SHORTER) * (1 + margin) ** 2 * squares[rows])
    return rows[is_near], ((1 + margin) * logs[rows] - back)[is_near]


def warn_of_cut_locus(
    geometry: CompiledGeometry, logs: np.ndarray, squares: np.ndarray, base: np.ndarray, effect: str
) -> None:
    """Warn if the points near the mean's cut locus hold enough of the variance to matter."""
    rows = near_cut_locus(geometry, logs, squares, base)
    if squares[rows].sum() > _MATTERS * squares.sum():
        _warn(
            f"The data reach the cut locus of their mean: {len(rows)} of the points, such as row "
            f"{rows[0]}, lie within {NEAR:.0%} of it. Neighbours on its two sides get distant "
            f"tangent vectors, so {effect}.",
            InputWarning,
        )


def coordinates_within(chart: TangentChart, points: object, name: str) -> np.ndarray:
    """Return the coordinates of a user's points, with a warning if any is on the cut locus."""
    logs, squares = chart.logs(points, name)
    if len(rows := near_cut_locus(chart.geometry, logs, squares, chart.base, _ON)):
        _warn(
            f"Row {rows[0]} of `{name}` lies on the cut locus of the mean, or within {_ON:.1%} of "
            "it. Its coordinates are one of several choices that are far apart.",
            InputWarning,
        )
    return chart.coordinates(logs)
