"""`gamma_test`: whether a sample comes from some Gamma law."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.running.jobs import ExecutorLike
from riemstat._validation import Seed
from riemstat.exact.result import ExactTestResult
from riemstat.exact.scheme import Options, run_test
from riemstat.exact.statistics import as_statistic
from riemstat.manifolds.fibres.additive import as_sample
from riemstat.manifolds.fibres.gamma import GammaFibre


def gamma_test(
    x: ArrayLike,
    *,
    statistic: str | Callable[..., Any] = "anderson-darling",
    replicates: int = 9999,
    sweeps: int | None = None,
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> ExactTestResult:
    """Test exactly whether `x` is a sample from a Gamma law, of unknown shape and scale.

    The data are compared with other samples that have their sum and product. The law of those is
    free of both parameters, so the level is exact at any sample size.

    Parameters
    ----------
    x : array_like, shape (n,)
        At least three positive numbers.
    statistic : str or callable
        "anderson-darling", "cramer-von-mises" or "kolmogorov-smirnov" (or SciPy's "ad", "cvm"
        and "ks"), against the maximum likelihood fit. Or a function of a sample that returns one
        number, of which large values speak against the model.
    replicates : int
        The least possible p-value is 1 / (replicates + 1).
    sweeps : int, optional
        Of the Gibbs sampler, in each run. Any number gives an exact test, and too few a weak one.
        By default a pilot run chooses it.
    rng : int or numpy.random.Generator, optional
    executor, progress, checkpoint
        As in `sample`. The result for a seed does not depend on them.

    Returns
    -------
    ExactTestResult

    Warns
    -----
    ConvergenceWarning
        If the runs are too short to forget their start; checked from 999 replicates up.
    InputWarning
        If ties, as from coarse rounding, may be what made a named statistic large.

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.gamma_test([1.01, 1.03, 0.98, 1.0, 7.5], rng=0).pvalue < 0.01
    True
    """
    sample = as_sample(x, "x")
    fibre = GammaFibre.through(sample)
    shape, scale = _fit(sample)
    chosen = as_statistic(statistic, lambda: functools.partial(_tails, shape, scale))
    options = Options(replicates, sweeps, rng, executor, progress, checkpoint)
    return run_test(sample, fibre, chosen, options, fit={"shape": shape, "scale": scale})


def _fit(sample: np.ndarray) -> tuple[float, float]:
    """Return the maximum likelihood shape and scale, which are the same all over the fibre.

    The shape a solves log a − ψ(a) = log(mean x) − mean(log x), and the scale is mean x / a.
    """
    from scipy.special import digamma, polygamma

    mean = math.fsum(sample) / len(sample)
    ratios = sample / mean
    logs = np.log(sample) - math.log(mean)
    logs[ratios > 0.5] = np.log(ratios[ratios > 0.5])
    gap = float(np.mean(ratios - 1 - logs))  # log(mean) - mean(log), without cancellation
    # The first guess and Newton's step in 1 / shape are Minka's, "Estimating a Gamma distribution".
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(8 if shape < 1e4 else 0):  # for a larger shape the guess is exact
        excess, slope = math.log(shape) - digamma(shape) - gap, 1 / shape - polygamma(1, shape)
        shape = float(1 / (1 / shape + excess / (shape**2 * slope)))
    return shape, mean / shape


def _tails(shape: float, scale: float, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import gammainc, gammaincc

    standard = samples / scale
    below = gammainc(shape, standard)
    above = 1 - below
    is_far = above < 1e-3
    above[is_far] = gammaincc(shape, standard[is_far])
    return below, above
