"""Searching a box of parameters for the least value of a function that takes batches."""

import itertools
from collections.abc import Callable

import numpy as np

_STARTS = 8
_MOST_ROUNDS = 300


def spread_points(box: np.ndarray, count: int) -> np.ndarray:
    """Return points that fill the box: half evenly, half by the log of each positive range."""
    from scipy.stats import qmc

    low, high = box.T
    shares = qmc.Halton(len(box), rng=0).random(count)
    points = low + shares * (high - low)
    one_sign = low * high > 0
    points[1::2, one_sign] = (
        low[one_sign] * (high / np.where(one_sign, low, 1))[one_sign] ** (shares[1::2, one_sign])
    )
    return np.clip(points, low, high)


def corners(box: np.ndarray) -> np.ndarray:
    """Return the box's corners, or 256 of them."""
    return np.array(list(itertools.islice(itertools.product(*box), 256)))


def minimize(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, float]:
    """Refine the best of `points` by compass search; return the best end and its value.

    The function is a minimum over directions, so it has kinks. NaN counts as infinity.
    """

    def evaluate(rows: np.ndarray) -> np.ndarray:
        values = function(rows)
        return np.where(np.isnan(values), np.inf, values)

    values = evaluate(points)
    best = np.argsort(values)[:_STARTS]
    points, values = points[best], values[best]
    low, high = box.T
    moves = np.concatenate([np.diag(high - low), np.diag(low - high)])
    steps = np.where(np.isfinite(values) & (values > 0), 1 / 32, 0.0)
    for _ in range(_MOST_ROUNDS):
        active = np.flatnonzero(steps > 1e-8)
        if not len(active):
            break
        trials = np.clip(points[active, None] + steps[active, None, None] * moves, low, high)
        heights = evaluate(trials.reshape(-1, len(box))).reshape(len(active), -1)
        better = heights.min(axis=1) < values[active] * (1 - 1e-12)
        points[active[better]] = trials[better, heights[better].argmin(axis=1)]
        values[active[better]] = heights[better].min(axis=1)
        steps[active] *= np.where(better, 1.5, 0.25)
    return points[values.argmin()], float(values.min())
