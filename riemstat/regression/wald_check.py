"""Whether Wald's intervals mislead, judged by the profile likelihood at their ends."""

import numpy as np

from riemstat.geometry.compiled import CompiledGeometry
from riemstat.regression.profiles import GUESSES, Profile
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

    best = Problem(geometry, np.asarray(observed.target), names).at(np.asarray(observed.estimate))
    sandwich, tails = best.sandwich(), []
    classical = sandwich.frame.T @ sandwich.frame
    is_robust = observed.standardizer is not None
    errors = np.sqrt(np.diagonal(sandwich.covariance if is_robust else classical))
    ratios = errors / np.sqrt(np.diagonal(classical))
    widths = 2 * errors * ratios.max() / ratios
    profile = Profile(geometry, observed, "likelihood", np.inf, widths)
    for at, freedom in enumerate(freedoms):
        reach = special.stdtrit(freedom, 0.975) * errors[at] * classical[at] / classical[at, at]
        step = np.outer([-1, 1], reach) / _STEPS
        points = np.tile(profile.estimate, (2, 1))
        for _ in range(_STEPS):  # a valley may bend away from the tangent
            guesses = np.repeat(points[:, None], GUESSES, axis=1)
            guesses[:, 1] += step
            ends = guesses[:, 1, [at]]
            ahead, least_values = profile.lowest([at], ends, guesses)
            step, points = ahead - points, ahead
        tails.append(special.stdtr(freedom, -np.sqrt(least_values) / ratios[at]).max())
    if max(tails) <= (_MOST_BEYOND_ROBUST if is_robust else _MOST_BEYOND):
        return []
    return [name for name, tail in zip(names, tails) if tail > _NAMED_BEYOND]
