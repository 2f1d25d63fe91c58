"""Whether Wald's intervals mislead, judged by the profile likelihood at their ends."""

import numpy as np

from riemstat.geometry.compiled import CompiledGeometry
from riemstat.regression.linearization import Linearization
from riemstat.regression.solver import Problem
from riemstat.regression.statistics import Observed

_MOST_BEYOND = 0.075  # the confidence beyond one end of a 95% interval, where 0.025 is promised
_MOST_BEYOND_ROBUST = 0.125  # a sandwich's own noise often takes an honest interval past the above
_NAMED_BEYOND = 0.05  # once one parameter is past the limit, those past this are named with it
_STEPS = 4


def misleading_intervals(
    geometry: CompiledGeometry, observed: Observed, freedoms: np.ndarray, names: tuple[str, ...]
) -> list[str]:
    """Name the parameters whose 95% interval stops far short of what the likelihood allows.

    At an end, the root of the profile likelihood's statistic is Student's t in a linear model, and
    nearly so in any parametrization (Bates and Watts' profile t). Its tail is the confidence that
    lies beyond that end. With robust errors, the root is over the ratio of the robust standard
    error to the classical one.
    """
    from scipy import special

    problem = Problem(geometry, np.asarray(observed.target), names)
    best = problem.at(np.asarray(observed.estimate))
    sandwich, tails = best.sandwich(), []
    classical = sandwich.frame.T @ sandwich.frame
    is_robust = observed.standardizer is not None
    errors = np.sqrt(np.diagonal(sandwich.covariance if is_robust else classical))
    ratios = errors / np.sqrt(np.diagonal(classical))
    for at, freedom in enumerate(freedoms):
        reach = special.stdtrit(freedom, 0.975) * errors[at] * classical[at] / classical[at, at]
        rise = min(_profile(problem, best, at, side * reach) for side in (-1, 1))
        tails.append(special.stdtr(freedom, -np.sqrt(max(rise, 0)) / ratios[at]))
    if max(tails) <= (_MOST_BEYOND_ROBUST if is_robust else _MOST_BEYOND):
        return []
    return [name for name, tail in zip(names, tails) if tail > _NAMED_BEYOND]


def _profile(problem: Problem, best: Linearization, at: int, reach: np.ndarray) -> float:
    """Return the least rise of the sum of squares when one parameter moves as `reach` has it.

    It is infinite beyond a bound, or where the model is not defined. SciPy's solver needs no
    compiling, and few calls of a model that runs in Python.
    """
    state, step = best, reach / _STEPS
    if not problem.low[at] <= best.point[at] + reach[at] <= problem.high[at]:
        return np.inf
    for _ in range(_STEPS):  # a valley may bend away from the tangent
        ahead = problem.roughly_with_held(at, state.point + step)
        if not np.isfinite(ahead.cost):
            return np.inf
        state, step = ahead, ahead.point - state.point
    return state.cost - best.cost
