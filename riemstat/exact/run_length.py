"""How many sweeps a run needs in order to forget its start.

The test is exact only if that number tells nothing of the data but their sufficient statistic. So
the pilot run that chooses it starts from a sample made from that statistic alone.
"""

import math

import numpy as np

from riemstat._numerics.random import new_rng_states
from riemstat.exact.parallel_runs import ConditionalLaw

MOST_SWEEPS = 2000
_WITHOUT_PILOT = 200
_FIRST_LAG = 4
_MOST_QUANTILES = 64
_MEASURABLE = 0.35  # a correlation low enough to extrapolate from
_NOISE = 0.1
_WANTED = 0.01  # between a run's ends; between the data and a replicate it is the square of this


def choose_sweeps(
    law: ConditionalLaw, start: np.ndarray | None, chains: int, rng: np.random.Generator
) -> int:
    """Double the lag until the chains have mostly forgotten, and extrapolate from there."""
    if start is None:
        return _WITHOUT_PILOT
    lag = _FIRST_LAG
    now = law.run(start, np.array(new_rng_states(rng, chains)), lag)
    while lag < MOST_SWEEPS / 2:
        before, now = now, law.run(now, np.array(new_rng_states(rng, chains)), lag)
        if (correlation := memory(law, before, now)) < _MEASURABLE:
            return min(round(lag * math.log(_WANTED, max(correlation, _NOISE))), MOST_SWEEPS)
        lag *= 2
    return MOST_SWEEPS


def memory(law: ConditionalLaw, before: np.ndarray, after: np.ndarray) -> float:
    """Return the correlation, over chains, of what in their samples is slowest to change.

    Where rows differ in law, that is the shape of the standardized values, or else one value that
    seldom finds partners to move with, as in a small group.
    """
    if not (parts := law.unlike_parts(np.concatenate([before, after]))):
        return _memory_of_shape(before, after)
    values = np.hstack([(part - part.mean()) / (part.std() or 1.0) for part in parts])
    first, second = map(_ranks, np.split(np.hstack([np.sort(part) for part in parts]), 2))
    largest = np.max(np.sum(first * second, axis=0) / np.sum(first**2, axis=0))
    by_chance = min(math.sqrt(2 * math.log(first.shape[1]) / len(first)), 0.9)
    return max(_memory_of_shape(*np.split(values, 2)), (largest - by_chance) / (1 - by_chance))


def _memory_of_shape(before: np.ndarray, after: np.ndarray) -> float:
    """Return the correlation of the main way in which the chains' samples differ.

    That is the first principal component of the ranks of the order statistics. It is the smoothest
    change of shape that the fibre allows, and so the one that blocks are slowest to make.
    """
    stride = 1 + before.shape[1] // _MOST_QUANTILES
    first, second = (_ranks(np.sort(samples, axis=1)[:, ::stride]) for samples in (before, after))
    component = np.linalg.svd(first, full_matrices=False)[2][0]
    first, second = first @ component, second @ component
    return float(first @ second / math.sqrt((first @ first) * (second @ second) + 1e-300))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Centred, over chains. What never moves gets the same ranks each time: it is remembered."""
    order = np.argsort(values.reshape(len(values), -1), axis=0, kind="stable")
    return np.argsort(order, axis=0) - (len(values) - 1) / 2
