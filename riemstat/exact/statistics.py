"""Test statistics, each evaluated on a stack of samples. Large values speak against the model.

Fᵢ is the i-th smallest of the fitted distribution function's n values. The formulas are those of
Stephens, "EDF statistics for goodness of fit and some comparisons".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call
from riemstat.errors import InputError
from riemstat.exact.fitted_law import FittedLaw, warn_of_lost_tails
from riemstat.exact.fixed import Fixed, given


class Statistic(NamedTuple):
    """A function from samples of shape (count, n, ...) to `count` numbers."""

    name: str
    function: Callable[[np.ndarray], np.ndarray]
    is_users: bool = False  # and so perhaps unsafe in threads
    sees_ties: bool = False

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        return self.function(samples)


def _anderson_darling(law: FittedLaw, samples: np.ndarray) -> np.ndarray:
    """A² = −n − Σ (2i − 1) (log Fᵢ + log(1 − Fₙ₊₁₋ᵢ)) / n."""
    n, logs = samples.shape[1], np.sort(law.log_tails(samples)).sum(axis=0)
    return -n - np.mean(logs * np.arange(1, 2 * n, 2), axis=1)


def _cramer_von_mises(law: FittedLaw, samples: np.ndarray) -> np.ndarray:
    """W² = 1 / 12n + Σ (Fᵢ − (i − ½) / n)²."""
    n, below = samples.shape[1], np.sort(law.cdf(samples))
    return 1 / (12 * n) + np.sum((below - (np.arange(n) + 0.5) / n) ** 2, axis=1)


def _kolmogorov_smirnov(law: FittedLaw, samples: np.ndarray) -> np.ndarray:
    """D = 1 / 2n + max |Fᵢ − (i − ½) / n|."""
    n, below = samples.shape[1], np.sort(law.cdf(samples))
    return 0.5 / n + np.abs(below - (np.arange(n) + 0.5) / n).max(axis=1)


_NAMED = {
    "anderson-darling": ("Anderson-Darling", _anderson_darling),
    "cramer-von-mises": ("Cramér-von Mises", _cramer_von_mises),
    "kolmogorov-smirnov": ("Kolmogorov-Smirnov", _kolmogorov_smirnov),
}
_SCIPY_NAMES = dict(zip(("ad", "cvm", "ks"), _NAMED))


def as_statistic(
    statistic: str | Callable[..., ArrayLike],
    sample: np.ndarray,
    fitted: Callable[[], FittedLaw],
    *,
    is_users: bool = False,
    fixed: Fixed | None = None,
) -> Statistic:
    """Take a name or a user's function. `fitted` is called only for a name."""
    if callable(statistic):
        name = getattr(statistic, "__name__", "<lambda>").replace("<lambda>", "statistic")
        of_sample = statistic if fixed is None else given(statistic, fixed.whole)
        return Statistic(name, functools.partial(_apply_to_each, of_sample), True)
    key = str(statistic).lower().replace("é", "e").replace(" ", "-").replace("_", "-")
    key = _SCIPY_NAMES.get(key, key)
    if key not in _NAMED:
        raise InputError(
            f"`statistic` must be {', '.join(map(repr, _NAMED))} or a function of the sample, "
            f"not {statistic!r}."
        )
    (name, distance), law = _NAMED[key], fitted()
    if distance is _anderson_darling:
        warn_of_lost_tails(law, sample)
    return Statistic(name, functools.partial(distance, law), is_users, sees_ties=True)


def _apply_to_each(function: Callable[..., ArrayLike], samples: np.ndarray) -> np.ndarray:
    with user_code.running(checked=True):
        return np.array([plain_call(function, [x], name="statistic", shape=()) for x in samples])
