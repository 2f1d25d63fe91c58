"""True bridges: each is the end of its own Metropolis chain on guided proposals."""

from typing import NamedTuple

import numpy as np

from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.diffusion.schemes.guided import Interval
from riemstat.diffusion.schemes.integrator import Integrator, take
from riemstat.diffusion.schemes.scheme import Process
from riemstat.diffusion.transition import require_some_weight, warn_of_broken_paths
from riemstat.errors import ConvergenceWarning, _warn

_DISTANCE = 1e-3  # in total variation, from the law of the scheme's bridge
_WORRYING_DISTANCE = 0.02
_MOST_ROUNDS = 200
_NO_WEIGHT = -1e300  # a logarithm; finite, so that differences are not NaN


class Bridges(NamedTuple):
    """Points after the first, of shape (intervals, paths, steps, *shape), and a tally."""

    points: np.ndarray
    acceptance_sum: float
    proposals: int


def true_bridges(
    integrator: Integrator,
    processes: Process,
    intervals: Interval,
    steps: int,
    rng: np.random.Generator,
) -> Bridges:
    """Draw one bridge over each interval for each of the processes.

    A chain's law differs from the bridge's by the excess weight of the first proposals that it
    has not yet left. The chains of an interval run until the estimate of that is small.
    """
    count, wanted = len(intervals.duration), len(processes.theta)
    paths = max(wanted, (16 if integrator.is_costly else 256) // count, 4)
    processes = take(processes, np.arange(paths) % wanted)
    failed = 0

    def propose(active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal failed
        log_weights, points = integrator.propose(
            take(processes, np.tile(np.arange(paths), len(active))),
            take(intervals, np.repeat(active, paths)),
            new_seeds(rng, len(active) * paths),
            steps,
        )
        broken = ~np.isfinite(log_weights)
        failed += broken.sum()
        log_weights[broken] = _NO_WEIGHT
        return log_weights.reshape(-1, paths), points.reshape(-1, paths, *points.shape[1:])

    active = np.arange(count)
    current, points = propose(active)
    if integrator.is_exact:
        return Bridges(points[:, :wanted], count * paths, count * paths)
    first, seen, stuck = current.copy(), current.copy(), np.ones_like(current)
    acceptance_sum, proposals = 0.0, 0
    for rounds in range(1, _MOST_ROUNDS + 1):
        log_weights, proposed = propose(active)
        chance = np.exp(np.minimum(log_weights - current[active], 0.0))
        acceptance_sum, proposals = acceptance_sum + chance.sum(), proposals + chance.size
        at, path = np.nonzero(rng.random(chance.shape) < chance)
        current[active[at], path] = log_weights[at, path]
        points[active[at], path] = proposed[at, path]

        seen[active] = np.logaddexp(seen[active], log_weights)
        stuck[active] *= -np.expm1(np.minimum(log_weights - first[active], 0.0))
        excess = np.maximum((rounds + 1) * np.exp(first[active] - seen[active]) - 1, 0.0)
        distance = np.mean(excess * stuck[active], axis=1)
        lacking = (current[active] == _NO_WEIGHT).any(axis=1)
        active = active[(distance > _DISTANCE) | lacking]
        if not len(active):
            break
    require_some_weight(np.where(current.min(axis=1) == _NO_WEIGHT, np.nan, 0.0))
    warn_of_broken_paths(failed, proposals + current.size)
    if distance.max() > _WORRYING_DISTANCE:
        _warn(
            f"Only {acceptance_sum / proposals:.1%} of the proposals were accepted, so after "
            f"{_MOST_ROUNDS} rounds some bridges may not yet follow their law. Try more `steps`.",
            ConvergenceWarning,
        )
    return Bridges(points[:, :wanted], float(acceptance_sum), proposals)
