"""The `cdf` argument of `conditional_test`, as a checked `FittedLaw`."""

import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.exact.fitted_law import Elementwise, FittedLaw
from riemstat.exact.fixed import Fixed, given, takes_fixed

_Function = Callable[..., ArrayLike]


class Distribution(Protocol):
    """A fitted distribution, as SciPy's are. Its `logcdf` and `logsf` are used if it has them."""

    def cdf(self, x: np.ndarray, /) -> ArrayLike: ...


def as_law(
    cdf: Distribution | _Function | None, sample: np.ndarray, fixed: Fixed | None
) -> FittedLaw:
    """Take a distribution, its `cdf` method, or a plain function."""
    if sample.ndim > 1:
        raise InputError(
            "A named statistic needs observations that are single numbers, but `x` has shape "
            f"{sample.shape}. Pass a function of the sample as `statistic`."
        )
    function = getattr(cdf, "cdf", cdf)
    if not callable(function):
        raise InputError(
            "A named statistic needs the fitted distribution function as `cdf`, such as "
            "scipy.stats.norm(x.mean(), x.std())."
        )
    if hasattr(cdf, "freeze"):
        raise InputError(
            "`cdf` is a family, not the fitted distribution. Give it its parameters, as in "
            "scipy.stats.norm(x.mean(), x.std())."
        )
    owner = getattr(cdf, "__self__", None)
    distribution = owner if getattr(owner, "cdf", None) == cdf else cdf

    def log_tail(*names: str) -> Elementwise | None:
        for name in names:
            if callable(method := getattr(distribution, name, None)):
                tail = _elementwise(method, sample, fixed)
                return tail if name.startswith("log") else functools.partial(_log, tail)
        return None

    probabilities = functools.partial(_probabilities, _elementwise(function, sample, fixed))
    _require_rising(probabilities, sample)
    return FittedLaw(probabilities, log_tail("logcdf"), log_tail("logsf", "logccdf", "sf", "ccdf"))


def _elementwise(function: _Function, sample: np.ndarray, fixed: Fixed | None) -> Elementwise:
    """Call a function on as much at once as it takes. With `fixed`, a value's place matters."""
    if fixed is None:
        ways = [functools.partial(_on_all_values, function)]
        one_by_one = [function] * len(sample)
    else:
        ways = [functools.partial(_on_each_sample, given(function, fixed.whole))]
        if hasattr(function, "__self__") and not takes_fixed(function):
            ways.insert(0, functools.partial(_on_stack, function))
        one_by_one = [given(function, fixed.rows[stratum]) for stratum in fixed.strata]
    ways.append(functools.partial(_on_each_value, one_by_one))
    twice = np.stack([sample, sample])
    for way in ways:
        try:
            if way(twice).shape == twice.shape:
                return way
        except (TypeError, ValueError, LookupError):
            if way is ways[-1]:
                raise
    raise InputError(
        "`cdf` must return one number for each value. A law whose parameters differ from row to "
        f"row needs `fixed`, and parameters of shape ({len(sample)},)."
    )


def _on_stack(function: _Function, samples: np.ndarray) -> np.ndarray:
    return as_float_array(function(samples.copy()), "the result of cdf")


def _on_all_values(function: _Function, samples: np.ndarray) -> np.ndarray:
    return _on_stack(function, samples.ravel()).reshape(samples.shape)


def _on_each_sample(function: _Function, samples: np.ndarray) -> np.ndarray:
    return np.array([_on_stack(function, sample) for sample in samples])


def _on_each_value(functions: list[_Function], samples: np.ndarray) -> np.ndarray:
    results = [[function(x) for function, x in zip(functions, sample)] for sample in samples]
    found = as_float_array(results, "the result of cdf")
    return found.reshape(samples.shape) if found.size == samples.size else found


def _log(tail: Elementwise, samples: np.ndarray) -> np.ndarray:
    return np.log(tail(samples))


def _probabilities(cdf: Elementwise, samples: np.ndarray) -> np.ndarray:
    below = cdf(samples)
    if not (valid := np.abs(below - 0.5) <= 0.5 + 1e-9).all():
        at = np.argmin(valid)
        raise InputError(
            f"`cdf` is {below.flat[at]:g} at {samples.flat[at]:g}, which is no probability. If "
            "that value cannot occur, rule it out with `support`."
        )
    return below


def _require_rising(cdf: Elementwise, sample: np.ndarray) -> None:
    ordered = np.unique(sample)
    larger = ordered[np.minimum(np.searchsorted(ordered, sample) + 1, len(ordered) - 1)]
    here, there = cdf(np.stack([sample, larger]))
    for at in np.flatnonzero(there - here < -1e-6):
        raise InputError(
            f"`cdf` falls between {sample[at]:g} and {larger[at]:g}. Pass the distribution "
            "function, not the density or the survival function."
        )
