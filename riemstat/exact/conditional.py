"""`conditional_test`: whether a sample comes from some member of an exponential family."""

import functools
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.running.jobs import ExecutorLike
from riemstat._validation import Seed, as_float_array
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.exact.result import ExactTestResult
from riemstat.exact.scheme import Options, run_test
from riemstat.exact.statistics import Tails, as_statistic
from riemstat.manifolds.fibres.additive import (
    AdditiveFibre,
    as_sample,
    at_each,
    require_finite_terms,
)


def conditional_test(
    x: ArrayLike,
    sufficient: Callable[..., Any],
    statistic: str | Callable[..., Any],
    *,
    cdf: Any = None,
    support: Callable[..., Any] | None = None,
    log_base: Callable[..., Any] | None = None,
    replicates: int = 9999,
    sweeps: int | None = None,
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> ExactTestResult:
    """Test exactly whether `x` has the density exp(log_base(x) + θ · sufficient(x)) for some θ.

    The family must be continuous. The data are compared with other samples that have their sum of
    `sufficient`, whose law is free of θ.

    Parameters
    ----------
    x : array_like, shape (n,) or (n, ...)
        One observation in each row.
    sufficient : callable
        Takes one observation, and returns k numbers, smooth in it and none a combination of the
        others. `x` must hold more than k numbers.
    statistic : str or callable
        As in `gamma_test`. A name needs `cdf`, and observations that are single numbers.
    cdf : callable or frozen distribution, optional
        The fitted distribution function. The fit must read the data only through the sum of
        `sufficient`, as maximum likelihood does.
    support : callable, optional
        Takes one observation, and returns numbers that are all positive, or true, if it can
        occur. By default it can wherever `sufficient` and `log_base` are finite.
    log_base : callable, optional
        Takes one observation, and returns the log of the base density; by default 0.
    replicates, sweeps, rng, executor, progress, checkpoint
        As in `gamma_test`.

    Returns
    -------
    ExactTestResult

    Examples
    --------
    Is the largest of these too large for a normal sample?

    >>> import riemstat as rs
    >>> x = [4.9, 5.1, 5.0, 5.2, 9.0]
    >>> rs.conditional_test(x, lambda x: [x, x**2], max, replicates=499, rng=0).pvalue < 0.01
    True
    """
    sample = as_sample(x, "x", scalars=False)
    fibre = AdditiveFibre.through(sample, sufficient, support=support)
    if log_base is not None:
        if not callable(log_base):
            raise InputError(f"`log_base` must be a function of one observation, not {log_base!r}.")
        require_finite_terms(at_each(log_base, sample, "log_base"), sample, "log_base")
    chosen = as_statistic(statistic, lambda: _as_tails(cdf, sample), is_users=True)
    options = Options(replicates, sweeps, rng, executor, progress, checkpoint)
    if np.all(sample == np.round(sample)) and 2 * len(np.unique(sample, axis=0)) <= len(sample):
        _warn(
            "`x` holds whole numbers with many ties, but the replicates will be continuous. This "
            "is no test of a discrete family, such as Poisson's or the binomial.",
            InputWarning,
        )
    return run_test(sample, fibre, chosen, options, log_base=log_base)


def _as_tails(cdf: Any, sample: np.ndarray) -> Tails:
    if sample.ndim > 1:
        raise InputError(
            "A named statistic needs observations that are single numbers, but `x` has shape "
            f"{sample.shape}. Pass a function of the sample as `statistic`."
        )
    function = getattr(cdf, "cdf", cdf)
    if not callable(function):
        raise InputError(
            "A named statistic needs the fitted distribution function as `cdf`, such as "
            "scipy.stats.norm(x.mean(), x.std()).cdf."
        )
    if hasattr(cdf, "freeze"):
        raise InputError(
            "`cdf` is a family, not the fitted distribution. Give it its parameters, as in "
            "scipy.stats.norm(x.mean(), x.std())."
        )
    try:
        takes_arrays = np.shape(function(sample.copy())) == sample.shape
    except (TypeError, ValueError):
        takes_arrays = False
    ordered = np.sort(sample)
    for at in np.flatnonzero(np.diff(_tails(function, takes_arrays, ordered)[0]) < -1e-6):
        raise InputError(
            f"`cdf` falls between {ordered[at]:g} and {ordered[at + 1]:g}. Pass the distribution "
            "function, not the density or the survival function."
        )
    return functools.partial(_tails, function, takes_arrays)


def _tails(cdf: Any, takes_arrays: bool, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    flat = samples.ravel()
    results = cdf(flat.copy()) if takes_arrays else [cdf(value) for value in flat]
    below = as_float_array(results, "the result of cdf").reshape(samples.shape)
    if not (valid := np.abs(below - 0.5) <= 0.5 + 1e-9).all():
        at = np.argmin(valid)
        raise InputError(
            f"`cdf` is {below.flat[at]:g} at {flat[at]:g}, which is no probability. If that value "
            "cannot occur, rule it out with `support`."
        )
    return below, 1 - below
