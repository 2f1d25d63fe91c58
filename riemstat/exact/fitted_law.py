"""The fitted law that a named statistic measures the distance to, with both tails in logarithms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riemstat.errors import InputWarning, _warn

# From samples of shape (count, n) to a number for each of their values.
Elementwise = Callable[[np.ndarray], np.ndarray]

_FAR = 1e-5  # a tail beyond it has lost five digits, if it was subtracted from 1
_LEAST_LOG = float(np.log(np.finfo(float).tiny))
_SPACING = 2.0**-53  # of the numbers just below 1
_FEWEST_SPACINGS = 1000


class FittedLaw(NamedTuple):
    """A distribution function F, and log F and log(1 − F) if the law has its own."""

    cdf: Elementwise
    logcdf: Elementwise | None = None
    logsf: Elementwise | None = None

    def log_tails(self, samples: np.ndarray) -> np.ndarray:
        """Return log F and log(1 − F), stacked. A tail of zero counts as the least float."""
        below = np.clip(self.cdf(samples), 0, 1)
        with np.errstate(divide="ignore"):
            logs = np.stack([np.log(below), np.log1p(-below)])
            for tail, function in zip(logs, (self.logcdf, self.logsf)):
                is_far = tail < np.log(_FAR)
                if function is not None and (some := is_far.any(axis=1)).any():
                    tail[is_far] = function(samples[some])[is_far[some]]
        return np.where(logs > -np.inf, logs, _LEAST_LOG)


def warn_of_lost_tails(law: FittedLaw, sample: np.ndarray) -> None:
    """Warn of a tail probability that is zero, or a few steps of the floats near 1.

    The second is what a subtraction leaves, whether ours or one inside the law's own functions.
    """
    logs = law.log_tails(sample[None])[:, 0]
    spacings = np.exp(logs) / _SPACING
    whole = np.clip(np.round(spacings), 1, _FEWEST_SPACINGS)
    is_lost = (logs == _LEAST_LOG) | (np.abs(spacings - whole) < 1e-9)
    if not is_lost.any():
        return
    is_upper, row = np.argwhere(is_lost)[0]
    name = "logsf" if is_upper else "logcdf"
    cause = (
        f"Pass as `cdf` a distribution that has `{name}`, such as a frozen one of SciPy's"
        if getattr(law, name) is None
        else f"The value is on the edge of the support, or beyond the reach of the law's `{name}`"
    )
    _warn(
        f"The fitted probability {'above' if is_upper else 'below'} row {row} of the data "
        f"({sample[row]:g}) is zero or lost to rounding, so the Anderson-Darling statistic, which "
        f"takes its logarithm, is wrong. {cause}. The Cramér-von Mises statistic takes none.",
        InputWarning,
    )
