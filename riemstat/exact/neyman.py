"""`neyman_test`: whether a sample in [0, 1] comes from Neyman's smooth family."""

import functools
import os
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.running.jobs import ExecutorLike
from riemstat._validation import Seed, as_count
from riemstat.errors import ConvergenceError
from riemstat.exact.families import IdenticalRows
from riemstat.exact.fitted_law import FittedLaw
from riemstat.exact.result import ExactTestResult
from riemstat.exact.scheme import Options, run_test
from riemstat.exact.statistics import Statistic, as_statistic
from riemstat.manifolds.fibres.power_sum import PowerSumFibre, as_unit_sample
from riemstat.manifolds.fibres.smooth_family import fit_moments


def neyman_test(
    u: ArrayLike,
    *,
    order: int = 4,
    statistic: str | Callable[..., ArrayLike] | None = None,
    replicates: int = 9999,
    sweeps: int | None = None,
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> ExactTestResult:
    """Test exactly whether the log density of `u` is a polynomial of degree `order` on [0, 1].

    This is not a test of uniformity. It asks whether the family within which Neyman's smooth test
    looks for alternatives is wide enough, by comparing the data with other samples that have
    their first `order` power sums.

    Parameters
    ----------
    u : array_like, shape (n,)
        More than `order` numbers in [0, 1].
    order : int
    statistic : str or callable, optional
        By default the squared mean of P(2u - 1), where P is the Legendre polynomial of degree
        ``order + 1``. Otherwise as in `gamma_test`.
    replicates, sweeps, rng, executor, progress, checkpoint
        As in `gamma_test`.

    Returns
    -------
    ExactTestResult

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.neyman_test([0.05, 0.2, 0.5, 0.7, 0.9], replicates=199, rng=0).pvalue > 0.05
    True
    """
    order = as_count(order, "order")
    sample = as_unit_sample(u, "u", order)
    if statistic is None:
        name = f"squared mean of Legendre P{order + 1}"
        chosen = Statistic(name, functools.partial(_legendre, order + 1))
    else:
        chosen = as_statistic(statistic, sample, lambda: _fitted_law(sample, order))
    options = Options(replicates, sweeps, rng, executor, progress, checkpoint)
    return run_test(sample, IdenticalRows(PowerSumFibre.through(sample, order)), chosen, options)


def _legendre(degree: int, samples: np.ndarray) -> np.ndarray:
    return np.polynomial.Legendre.basis(degree, domain=[0, 1])(samples).mean(axis=1) ** 2


def _fitted_law(sample: np.ndarray, order: int) -> FittedLaw:
    centre = float(sample.mean())
    width = float(sample.std()) if order > 1 else centre * (1 - centre)
    moments = [np.mean(((sample - centre) / width) ** j) for j in range(1, order + 1)]
    fit = fit_moments(centre, width, np.array(moments))
    if not fit.converged:
        raise ConvergenceError(
            f"The family of order {order} could not be fitted to `u`, and a named statistic needs "
            "the fit. Leave `statistic` out, pass a function, or lower `order`."
        )
    return FittedLaw(
        lambda x: np.interp(x, fit.nodes, fit.cdf),
        functools.partial(_log_tail, fit.nodes, fit.log_masses, +1),
        functools.partial(_log_tail, fit.nodes, fit.log_masses, -1),
    )


def _log_tail(nodes: np.ndarray, log_masses: np.ndarray, way: int, x: np.ndarray) -> np.ndarray:
    """Return the log of the mass below x, or above it if `way` is −1, summed from that end."""
    nodes, log_masses, x = way * nodes[::way], log_masses[::way], way * x
    before = np.append(-np.inf, np.logaddexp.accumulate(log_masses))
    at = np.clip(np.searchsorted(nodes, x, "right") - 1, 0, len(log_masses) - 1)
    share = np.maximum(x - nodes[at], 0) / (nodes[at + 1] - nodes[at])
    return np.logaddexp(before[at], log_masses[at] + np.log(share))
