"""Finding a lower minimum just across some point's cut locus.

The objective has a ridge where a point's shortest geodesic changes to another. With thousands of
points there are many ridges near any minimum, and each can hold a descent back from a lower one.
"""

import numpy as np

from riemstat.optimization.tangent_space import coordinates, exp_or_none
from riemstat.summaries.sum_of_distances.objective import Center, SumOfDistances

_MOST_STARTS = 200
_MOST_ROUNDS = 30
_LEAST_GAIN = 1e-13  # as a share of the value


def across_cut_locus(objective: SumOfDistances, minimum: Center) -> np.ndarray | None:
    """Return the lowest point of a model of the objective, if that is not `minimum` itself.

    A step u changes the objective by about ½ u'Hu + Σ min(0, cⱼ − gⱼ'u). The sum is over second
    geodesics: taking one adds cⱼ to the value, and gⱼ to the negative gradient.
    """
    which, logs, squares = objective.logs.alternatives(minimum.point)
    is_apart = minimum.distances[which] > 0  # a median's own point pulls in no direction
    which, logs, squares = which[is_apart], logs[is_apart], squares[is_apart]
    if not len(which) or (curvature := objective.hessian(minimum)) is None:
        return None
    frame, hessian = curvature
    power, weights = objective.power, objective.weights[which]
    first, second = minimum.distances[which], np.sqrt(squares)
    costs = weights * (second**power - first**power) / power
    taken, left = (
        coordinates(objective.geometry, vectors, frame, minimum.point)
        * lengths[:, None] ** (power - 2)
        for vectors, lengths in [(logs, second), (minimum.logs[which], first)]
    )
    pulls = weights[:, None] * (taken - left)
    moves = np.linalg.solve(hessian, pulls.T).T
    # Start just across each of the nearest ridges, and alternate between geodesics and steps.
    rates = np.sum(moves * pulls, axis=1) + 1e-300
    nearest = np.argsort(costs / np.sqrt(rates))[:_MOST_STARTS]
    steps = moves[nearest] * (1 + costs[nearest] / rates[nearest])[:, None]
    for _ in range(_MOST_ROUNDS):
        steps = (steps @ pulls.T > costs) @ moves
    changes = np.sum(steps @ hessian * steps, axis=1) / 2
    changes += np.minimum(0, costs - steps @ pulls.T).sum(axis=1)
    if changes.min() > -_LEAST_GAIN * minimum.value:
        return None
    step = np.tensordot(steps[changes.argmin()], frame, 1)
    return exp_or_none(objective.geometry, step, minimum.point)
