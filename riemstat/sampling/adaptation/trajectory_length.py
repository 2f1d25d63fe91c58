"""What a window of draws says of how long a chain's moves should be, and how many. In NumPy."""

import numpy as np

from riemstat.sampling.target import Whitening, apply_to_rows

_WANTED_CORRELATION = 0.4  # between successive draws
_MOST_CORRELATION = 0.8  # for trajectories of one duration
_CORRELATION_RANGE = (0.01, 0.999)  # keeps the lag positive and finite
# A quarter period of a normal law is 1.6 standard deviations; curved ways are longer than chords.
_DURATION = 2.3


def duration(window: np.ndarray, whitening: Whitening, dim: int) -> float:
    """Return the time in which a trajectory crosses the law's widest direction.

    That is a fixed multiple of the largest standard deviation in whitened coordinates.
    """
    whitened = apply_to_rows(whitening.inverse, window - window.mean(axis=0))
    variances = np.linalg.svd(whitened, compute_uv=False) ** 2 / len(window)
    return _DURATION * float(np.sqrt(max(variances[0], variances.sum() / dim)))


def quarter_period(window: np.ndarray, whitening: Whitening) -> float:
    """Return the time in which most directions of a normal law, and their squares, forget.

    In many dimensions `duration` is near half a period for most, and so only changes their signs.
    """
    whitened = apply_to_rows(whitening.inverse, window - window.mean(axis=0))
    return np.pi / 2 * float(np.sqrt(np.mean(whitened**2)))


def forgets_quickly(window: np.ndarray) -> bool:
    """Tell whether the draws mix. Squares reveal a chain that only swings from side to side."""
    return _correlation(with_squares(window)) < _MOST_CORRELATION


def with_squares(window: np.ndarray) -> np.ndarray:
    """Return the draws beside their squared deviations."""
    return np.hstack([window, (window - window.mean(axis=0)) ** 2])


def rows_to_forget(window: np.ndarray) -> float:
    """Return the lag at which the slowest coordinate is as little correlated as is wanted.

    If its correlation ρ at lag 1 decays geometrically, that is log(wanted) / log(ρ).
    """
    slowest = np.clip(_correlation(window), *_CORRELATION_RANGE)
    return float(np.log(_WANTED_CORRELATION) / np.log(slowest))


def _correlation(window: np.ndarray) -> float:
    """Return the largest correlation of a coordinate with its next value."""
    with np.errstate(all="ignore"):
        correlations = 1 - np.mean(np.diff(window, axis=0) ** 2, axis=0) / (2 * window.var(axis=0))
    return float(np.nan_to_num(correlations).max())
