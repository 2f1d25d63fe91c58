"""Transition densities, as the mean weight of guided bridges."""

from typing import NamedTuple

import numpy as np

from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.diffusion.schemes.cut_locus import may_cross, may_pass_far_side
from riemstat.diffusion.schemes.guided import Interval
from riemstat.diffusion.schemes.integrator import Integrator, take
from riemstat.diffusion.schemes.scheme import Process
from riemstat.errors import ConvergenceError, ConvergenceWarning, _warn

_BATCH = 2**16
_MOST_DOUBLINGS = 8
_BROKEN_SHARE = 0.005  # of the proposals, which may fail without a warning
_HEAVY_TAILED = 0.6  # the weights' coefficient of variation
_STEPS_IF_HEAVY_TAILED = 24
_STEPS_AT_FAR_SIDE = 6  # with fewer the error has no order yet, and can seem to have settled


class Estimate(NamedTuple):
    """Log densities against Riemannian volume, and their errors, one for each interval."""

    value: np.ndarray
    error: np.ndarray


def log_densities(
    integrator: Integrator,
    process: Process,
    intervals: Interval,
    tolerance: float,
    rng: np.random.Generator,
    is_each_alone: bool,
) -> Estimate:
    """Double the steps of each interval until its extrapolated log density stops moving.

    With l(m) the log density in m steps, and r the factor by which its error falls when they are
    doubled, Richardson's extrapolation is l(2m) + (l(2m) − l(m)) / (r − 1).
    """
    count = len(intervals.duration)
    if integrator.is_exact or (integrator.scheme.is_unrolled and not process.theta):
        return at_steps(
            integrator, process, intervals, np.ones(count, int), tolerance, rng, is_each_alone
        )
    steps = np.maximum(np.ceil(process.theta * intervals.duration), 1 + (count == 1)).astype(int)
    if process.theta:
        is_far = may_pass_far_side(integrator, process, intervals)
        steps = np.where(is_far, np.maximum(steps, _STEPS_AT_FAR_SIDE), steps)
    crosses = may_cross(integrator, process, intervals)
    gains = 1 / (integrator.scheme.refinement(crosses) - 1)
    wanted = tolerance / (4 + 6 * gains.max())
    # Near a conjugate point, weights with few steps have tails that a sample hides.
    trials = max((128 if integrator.is_costly else 2048) // count, 16)
    trial = at_steps(
        integrator, process, intervals, np.maximum(steps, 4), wanted, rng, is_each_alone, trials
    )
    is_heavy_tailed = crosses | (trial.error * trials**0.5 > _HEAVY_TAILED)
    steps = np.where(is_heavy_tailed, np.maximum(steps, _STEPS_IF_HEAVY_TAILED), steps)
    latest = at_steps(integrator, process, intervals, steps, wanted, rng, is_each_alone)
    value, error = np.full(count, np.inf), np.full(count, np.inf)
    active = np.arange(count)
    for doubling in range(1, _MOST_DOUBLINGS + 1):
        some, more = take(intervals, active), steps[active] << doubling
        finer = at_steps(integrator, process, some, more, wanted, rng, is_each_alone)
        gain = gains[active]
        correction = gain * (finer.value - latest.value)
        noise = np.hypot((1 + gain) * finer.error, gain * latest.error)
        change = np.abs(finer.value + correction - value[active])
        value[active], error[active] = finer.value + correction, np.hypot(noise, change / 2)
        moving = (change > tolerance / 3 + 2 * noise) | (np.abs(correction) > 10 * tolerance)
        active, latest = active[moving], take(finer, moving)
        if not len(active):
            break
    return Estimate(value, error)


def at_steps(
    integrator: Integrator,
    process: Process,
    intervals: Interval,
    steps: np.ndarray,
    wanted: float,
    rng: np.random.Generator,
    is_each_alone: bool,
    paths: int | None = None,
) -> Estimate:
    """Estimate the scheme's densities with `paths` bridges each, or else to a standard error.

    From n weights the estimate is log mean(w) + s²/2, where s² = var(w) / (n mean(w)²) is its
    variance: the logarithm of a mean is low by half of that. If `is_each_alone`, each interval
    has the budget of work that all would otherwise share.
    """
    count = len(steps)
    # The budget counts steps, not seconds, so that a seed fixes the answer.
    least = 16 if integrator.is_costly else 32
    work = steps.mean() if is_each_alone else steps.sum()
    most = paths or max(least, int(integrator.budget / work))
    first = paths or int(np.clip((64 if integrator.is_costly else 4096) // count, least, most))
    missing = np.where((steps == 1) | integrator.is_exact, 1, first)
    drawn, failed = np.zeros(count, int), 0
    sums = np.full((2, count), -np.inf)  # of the weights and their squares, as logarithms
    while missing.any():
        batch = np.minimum(missing, max(1, _BATCH // int(np.count_nonzero(missing))))
        rows = np.repeat(np.arange(count), batch)
        log_weights_at = integrator.log_weight_function(take(intervals, rows), steps[rows])
        log_weights = log_weights_at(process, new_seeds(rng, len(rows)))
        broken = ~(log_weights < np.inf)
        log_weights[broken] = -np.inf
        for power in (1, 2):
            np.logaddexp.at(sums[power - 1], rows, power * log_weights)
        drawn, missing, failed = drawn + batch, missing - batch, failed + broken.sum()
        if not missing.any():
            require_some_weight(sums[0])
            spread = np.maximum(drawn * np.exp(sums[1] - 2 * sums[0]) - 1, 0.0)
            needed = np.minimum(spread / wanted**2, most)
            aim = np.minimum(1.2 * needed, most)
            missing = np.where(needed > drawn, aim - drawn, 0).astype(int)
    warn_of_broken_paths(failed, drawn.sum())
    variance = spread / np.maximum(drawn - 1, 1)
    value = sums[0] - np.log(drawn) + variance / 2
    # Part of a solver's error is relative to the squared distance, and so to a very low density.
    of_solver = integrator.solver_error * (1 + np.maximum(-value, 0.0) / 10)
    return Estimate(value, np.hypot(np.sqrt(variance), of_solver))


def require_some_weight(log_weights: np.ndarray) -> None:
    """Refuse an interval of which no bridge could be computed."""
    if not np.isfinite(log_weights).all():
        row = np.argmin(np.isfinite(log_weights))
        where = f" from row {row} to its end" if len(log_weights) > 1 else ""
        raise ConvergenceError(
            f"No bridge{where} could be computed: on each, `exp` or `log` failed or a number "
            "overflowed. Check that a geodesic joins the ends, and try more `steps`."
        )


def warn_of_broken_paths(failed: int, total: int) -> None:
    """Warn if more than a few proposals could not be computed."""
    if failed > _BROKEN_SHARE * total:
        _warn(
            f"{failed:,} of {total:,} guided bridges could not be computed, and were given no "
            "weight. Either paths reach an edge of the manifold, or its `exp` or `log` fails; "
            "`rs.check_manifold` may tell which.",
            ConvergenceWarning,
        )
