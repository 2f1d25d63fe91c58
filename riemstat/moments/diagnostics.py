"""Warnings for a model that runs, but whose posterior would mislead."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.tracing.trace import plain_call
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.moments.laplace import LaplaceApproximation, unidentified
from riemstat.moments.problem import Specification
from riemstat.moments.snp.fit import DensityFit
from riemstat.moments.snp.forms import labels_of, with_dict

_FALSE_ALARMS = 1e-4
_PINNED = 1e-6  # of a parameter's spread without the conditions
_RUNAWAY = 1000.0  # of Laplace's standard deviations


def model_warnings(
    spec: Specification, fit: DensityFit, laplace: LaplaceApproximation
) -> list[str]:
    """Return a sentence or two for each warning that arises before any draw is made."""
    messages, names = [], np.array(labels_of(spec.layout))
    if redundant := "; ".join(laplace.redundancies()):
        messages.append(
            f"Some moments are redundant, and were dropped. Counting from 0, and in the mean "
            f"under this density, {redundant}. That leaves {len(laplace.kept)} conditions for the "
            f"{len(names)} parameters in `theta`."
        )
    if spec.log_prior is None and (loose := unidentified(spec, laplace.jacobian, laplace.units)):
        messages.append(
            f"The moments do not identify {', '.join(loose)} apart from the other parameters. "
            "Unless `support` bounds them, there is no posterior under a flat prior."
        )
    is_pinned = (laplace.spread < _PINNED * np.linalg.norm(laplace.scale, axis=1))[-len(names) :]
    advice = (
        "If a moment uses `past`, the density needs a mean that depends on it, as rs.SNP(var=1) "
        "has; skewness and tails need a `degree`, and a changing variance needs `arch`."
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


def warn_of_runaway(spec: Specification, laplace: LaplaceApproximation, points: np.ndarray) -> None:
    """Say so if a flat prior let the draws run off."""
    count = len(spec.theta)
    farthest = np.abs(points - laplace.centre).max(axis=(0, 1))
    is_far = (farthest > _RUNAWAY * laplace.reference_scales)[-count:]
    if spec.log_prior is None and is_far.any():
        _warn(
            f"The draws of {', '.join(np.array(labels_of(spec.layout))[is_far])} ran off. Where "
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
    observed = _in_the_data(spec, laplace, theta)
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


def _in_the_data(
    spec: Specification, laplace: LaplaceApproximation, theta: np.ndarray
) -> np.ndarray:
    """Return the moments at each observation. Their trace is checked at the most extreme."""
    problem = laplace.search.quadrature.problem
    rows = [spec.series.values[spec.first :], np.moveaxis(problem.past, 2, 0)]
    values = map_rows(_at_observation, (problem.moments, theta), rows)
    function = with_dict(spec.moments, spec.layout)
    for at in {*rows[0].argmin(axis=0), *rows[0].argmax(axis=0)}:
        with user_code.running():
            plain = plain_call(function, [rows[0][at], rows[1][at], theta], name="moments").ravel()
        if np.any(np.abs(plain - values[at]) > 1e-5 * np.abs(values).max(axis=0) + 1e-12):
            raise InputError(
                f"`moments` is {plain} in row {spec.first + at}, but {values[at]} when compiled. "
                "Write it in plain NumPy, with no test of types and no state."
            )
    return values


def _at_observation(shared: tuple[TracedFunction, Array], y: Array, past: Array) -> Array:
    moments, theta = shared
    return jnp.ravel(moments(y, past, theta))
