"""The lowest of several local minima: rough descents from many starts, then a polish of a few."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from riemstat.geometry.orbits import aligned
from riemstat.optimization.lbfgs import GAIN, NEAR, lbfgs
from riemstat.optimization.objective import Iterate, IterateT, Objective, is_lower, is_no_higher
from riemstat.optimization.tangent_space import norm, to_tangent

ROUGH_TOLERANCE = 1e-4
_DISTINCT = 1e-3  # the least distance between polished minima, as a share of the length scale
_AS_LOW = 1e-6  # the relative difference between rough values that counts for nothing
_CONTENDING = 1e-3  # and that within which a rough minimum may yet be the lowest
_MOST_POLISHED = 4


def rough_minima(
    objective: Objective[IterateT], starts: Sequence[IterateT], max_iterations: int
) -> list[IterateT]:
    """Descend from each start to `ROUGH_TOLERANCE`, and return the distinct minima."""
    found: list[IterateT] = []
    for start in starts:
        if np.isfinite(start.value):
            known = partial(_known_minimum, objective, found)
            new = lbfgs(objective, start, ROUGH_TOLERANCE, max_iterations, known)
            if new not in found:
                found = [old for old in found if not _leads_to(objective, old, new)] + [new]
    return found


def polish(
    objective: Objective[IterateT],
    rough: Sequence[IterateT],
    tolerance: float,
    max_iterations: int,
    escape: Callable[[IterateT], np.ndarray | None] = lambda minimum: None,
) -> list[IterateT]:
    """Descend to `tolerance` from the rough minima that could be the lowest; return the best first.

    `escape` may propose a start in a lower basin, next to that of the minimum which it is given.
    """
    rough = sorted((each for each in rough if np.isfinite(each.value)), key=lambda each: each.value)
    contenders = [each for each in rough if _hoped_value(each) <= rough[0].value]
    found: list[IterateT] = []
    for start in contenders[:_MOST_POLISHED]:
        known = partial(_known_minimum, objective, found if objective.is_costly else [])
        new = lbfgs(objective, start, tolerance, max_iterations, known)
        if new not in found:
            new = _lowest_nearby(objective, new, escape, tolerance, max_iterations)
        twins = [old for old in found if are_close(objective, new, old, _DISTINCT)]
        best = min([*twins, new], key=lambda each: (each.gradient_norm > tolerance, each.value))
        found = [old for old in found if old not in twins] + [best]
    return sorted(found, key=lambda each: each.value)


def are_close(
    objective: Objective[IterateT], first: IterateT, second: IterateT, share: float
) -> bool:
    """Tell whether two iterates are within a `share` of the objective's length scale."""
    geometry = objective.geometry
    gap = first.point - aligned(geometry, second.point, first.point)
    along = to_tangent(geometry, gap, first.point)
    # A chord to the far side of a surface can have a short tangent part.
    if np.linalg.norm(gap - along) > np.linalg.norm(along) + 1e-12 * abs(first.point).max():
        return False
    return norm(geometry, along, first.point) <= share * objective.length_scale(first)


def _hoped_value(iterate: Iterate) -> float:
    """Return about the lowest that a polish may reach: the longer the gradient, the lower."""
    return iterate.value - abs(iterate.value) * (_CONTENDING + 10 * iterate.gradient_norm**2)


def _leads_to(objective: Objective[IterateT], iterate: IterateT, minimum: IterateT) -> bool:
    """Tell whether a descent from `iterate` would add nothing to a known `minimum`."""
    is_as_low = is_no_higher(minimum, iterate, within=_AS_LOW)
    return is_as_low and are_close(objective, iterate, minimum, NEAR)


def _known_minimum(
    objective: Objective[IterateT], minima: Sequence[IterateT], iterate: IterateT
) -> IterateT | None:
    return next((minimum for minimum in minima if _leads_to(objective, iterate, minimum)), None)


def _lowest_nearby(
    objective: Objective[IterateT],
    minimum: IterateT,
    escape: Callable[[IterateT], np.ndarray | None],
    tolerance: float,
    max_iterations: int,
) -> IterateT:
    while minimum.gradient_norm <= ROUGH_TOLERANCE and (point := escape(minimum)) is not None:
        beyond = lbfgs(objective, objective.at(point), tolerance, max_iterations)
        if not is_lower(beyond, minimum, by=GAIN):
            break
        minimum = beyond
    return minimum
