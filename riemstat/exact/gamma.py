"""`gamma_test`: whether a sample comes from some Gamma law."""

import functools
import os
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.running.jobs import ExecutorLike
from riemstat._validation import Seed
from riemstat.errors import InputError
from riemstat.exact.families import IdenticalRows
from riemstat.exact.fitted_law import FittedLaw
from riemstat.exact.gamma_law import fit_gamma
from riemstat.exact.result import ExactTestResult
from riemstat.exact.scheme import Options, run_test
from riemstat.exact.statistics import as_statistic
from riemstat.manifolds.fibres.additive import as_sample
from riemstat.manifolds.fibres.gamma import GammaFibre, as_number


def gamma_test(
    x: ArrayLike,
    *,
    threshold: float = 0,
    minimum: float | None = None,
    statistic: str | Callable[..., ArrayLike] = "anderson-darling",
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

    With a `threshold` τ or a `minimum` m, the density is

        f(x) ∝ (x − τ)^(shape − 1) exp(−(x − τ) / scale),   for x > τ and x ≥ m.

    Both must be known beforehand: with one that was estimated from `x`, the test is not exact.

    Parameters
    ----------
    x : array_like, shape (n,)
        At least three numbers above `threshold`.
    threshold : float
        The law is shifted to start here: the three-parameter Gamma, or Pearson's type III.
    minimum : float, optional
        The law is truncated here, as when smaller values went unrecorded. This is the fibre of
        section 2 of Diaconis, Holmes and Shahshahani, "Sampling from a manifold".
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
        If ties, as from coarse rounding, may be what made a named statistic large, or if
        a value on `minimum` makes Anderson-Darling's infinite.

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.gamma_test([1.01, 1.03, 0.98, 1.0, 7.5], rng=0).pvalue < 0.01
    True
    >>> flows = [112, 131, 104, 187, 145, 120, 263, 158]  # only those above 100 were kept
    >>> rs.gamma_test(flows, minimum=100, rng=0).pvalue > 0.05
    True
    """
    data, shift = as_sample(x, "x"), as_number(threshold, "threshold")
    least = shift if minimum is None else as_number(minimum, "minimum")
    if least < shift:
        raise InputError(
            f"`minimum` ({least:g}) is below `threshold` ({shift:g}), where the law starts. Leave "
            "it out, or lower `threshold`."
        )
    if shift:  # the fibre would name the shifted values
        _require_above(data, shift, least)
    sample = data - shift
    fibre = GammaFibre.through(sample, minimum=least - shift)
    law = fit_gamma(sample, least - shift)
    chosen = as_statistic(statistic, sample, lambda: FittedLaw(law.cdf, law.logcdf, law.logsf))
    if callable(statistic):  # it sees samples in the data's own terms
        chosen = chosen._replace(function=functools.partial(_shifted, chosen.function, shift))
    options = Options(replicates, sweeps, rng, executor, progress, checkpoint)
    fit = {"shape": law.shape, "scale": law.scale}
    settings = {"minimum": least if law.minimum else None}
    return run_test(sample, IdenticalRows(fibre), chosen, options, fit=fit, settings=settings)


def _require_above(data: np.ndarray, threshold: float, minimum: float) -> None:
    for row in np.flatnonzero((data <= threshold) | (data < minimum)):
        name, bound = ("threshold", threshold) if data[row] <= threshold else ("minimum", minimum)
        raise InputError(
            f"row {row} of `x` is {data[row]:g}, but `{name}` is {bound:g}. Lower it, or drop the "
            "row."
        )


def _shifted(
    statistic: Callable[[np.ndarray], np.ndarray], shift: float, samples: np.ndarray
) -> np.ndarray:
    return statistic(samples + shift)
