"""Warnings for a model that runs, but whose posterior would mislead."""

from collections.abc import Iterator

import numpy as np

from riemstat.errors import ConvergenceWarning, _warn
from riemstat.moments.conditions import Conditions
from riemstat.moments.laplace import LaplaceApproximation
from riemstat.moments.problem import Specification
from riemstat.moments.sample_moments import SampleMoments
from riemstat.moments.snp.data import Series
from riemstat.moments.snp.fit import DensityFit
from riemstat.results.draws import Draws

CURE = "Pass density='empirical', which needs no model of the data."
_TIES = 0.09  # the chance that two rows are equal, for about ten even levels
_FALSE_ALARMS = 1e-4
_PINNED = 1e-6  # of a parameter's spread without the conditions
_RUNAWAY = 1000.0  # of Laplace's standard deviations


def discrete_columns(series: Series) -> Iterator[str]:
    """Yield a warning for each modelled column that no density resembles."""
    for name, column in zip(series.columns, series.values.T):
        repeats = np.unique(column, return_counts=True)[1]
        if repeats @ (repeats - 1.0) > _TIES * len(column) * (len(column) - 1):
            yield (
                f"Column {name!r} of `data` is discrete: it has {len(repeats)} distinct values, "
                f"and one fills {repeats.max() / len(column):.0%} of the rows. A density treats it "
                f"as continuous, which can bias the posterior. {CURE} If it is only a regressor or "
                "an instrument, list it in `exogenous`."
            )


def model_warnings(
    spec: Specification, fit: DensityFit, laplace: LaplaceApproximation
) -> list[str]:
    """Return a sentence or two for each warning that arises before any draw is made."""
    messages, names = [], np.array(spec.conditions.labels)
    if redundant := "; ".join(laplace.redundancies()):
        messages.append(
            f"Some moments are redundant, and were dropped. Counting from 0, and in the mean "
            f"under this density, {redundant}. That leaves {len(laplace.kept)} conditions for the "
            f"{len(names)} parameters in `theta`."
        )
    is_pinned = (laplace.spread < _PINNED * np.linalg.norm(laplace.scale, axis=1))[-len(names) :]
    advice = (
        "If a moment uses `past`, the density needs a mean that depends on it, as rs.SNP(var=1) "
        "has; skewness and tails need a `degree`, and a changing variance needs `arch`. Or pass "
        "density='empirical'."
    )
    if is_pinned.any():
        messages.append(
            f"Under {spec.density!r} the conditions fix {', '.join(names[is_pinned])} whatever "
            f"the data say, so its posterior has no spread. {advice}"
        )
    elif (worst := _misfit(spec, fit, laplace)) is not None:
        messages.append(
            f"The moments' means in the data are far from those under the fit of {spec.density!r}, "
            f"most of all for moment {worst} (counted from 0). The posterior sees the data only "
            f"through that density, so it may be biased. {advice}"
        )
    return messages


def warn_of_runaway(
    conditions: Conditions, centre: np.ndarray, spreads: np.ndarray, draws: Draws
) -> None:
    """Say so if a flat prior let the draws run off."""
    farthest = np.abs(draws.points - centre).max(axis=(0, 1))
    is_far = (farthest > _RUNAWAY * spreads)[-len(conditions.guess) :]
    if conditions.log_prior is None and is_far.any():
        _warn(
            f"The draws of {', '.join(np.array(conditions.labels)[is_far])} ran off. Where "
            "the moments identify a parameter weakly, a flat prior may leave no posterior, and a "
            "longer run will not help. Pass `log_prior`.",
            ConvergenceWarning,
        )


def _misfit(spec: Specification, fit: DensityFit, laplace: LaplaceApproximation) -> int | None:
    """Return the moment that the free density misses most, if Wald's test finds any miss.

    Conditions that the data reject are no miss: the two means are then off zero together.
    """
    from scipy.special import chdtri

    theta = laplace.centre[len(fit.estimate) :]
    observed = SampleMoments(laplace.search.quadrature.problem.conditions).values(theta).T
    fitted = laplace.search.linearize(np.concatenate([fit.estimate, theta]))
    spread = observed.std(axis=0)
    varies = spread > 1e-9 * fitted.sizes
    if not varies.any() or not np.isfinite(observed.sum() + fitted.values.sum()):
        return None
    standard = (observed - observed.mean(axis=0))[:, varies] / spread[varies]
    misses = (observed.mean(axis=0) - fitted.values)[varies] / spread[varies]
    precision = np.linalg.pinv(standard.T @ standard / len(standard), 1e-6, hermitian=True)
    # A sample understates the spread of a skewed moment, so the density's is used if larger.
    variances = (fitted.sizes**2 - fitted.values**2)[varies] / spread[varies] ** 2
    statistic = len(standard) * misses @ precision @ misses / max(variances.max(), 1.0)
    if statistic < chdtri(len(misses), _FALSE_ALARMS):
        return None
    return int(np.flatnonzero(varies)[np.argmax(np.abs(misses))])
