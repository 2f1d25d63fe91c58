"""How many sweeps a run needs in order to forget its start.

The test is exact only if that number tells nothing of the data but their sufficient statistic. So
the pilot run that chooses it starts from a sample made from that statistic alone.
"""

import math

import numpy as np

from riemstat._numerics.random import new_rng_states
from riemstat.exact.parallel_runs import NullLaw

MOST_SWEEPS = 2000
_WITHOUT_PILOT = 200
_FIRST_LAG = 4
_MOST_QUANTILES = 64
_MEASURABLE = 0.35  # a correlation low enough to extrapolate from
_NOISE = 0.1
_WANTED = 0.01  # between a run's ends; between the data and a replicate it is the square of this


def choose_sweeps(
    law: NullLaw, start: np.ndarray | None, chains: int, rng: np.random.Generator
) -> int:
    """Double the lag until the chains have mostly forgotten, and extrapolate from there."""
    if start is None:
        return _WITHOUT_PILOT
    lag = _FIRST_LAG
    now = law.run(start, np.array(new_rng_states(rng, chains)), lag)
    while lag < MOST_SWEEPS / 2:
        before, now = now, law.run(now, np.array(new_rng_states(rng, chains)), lag)
        if (correlation := memory(before, now)) < _MEASURABLE:
            return min(round(lag * math.log(_WANTED, max(correlation, _NOISE))), MOST_SWEEPS)
        lag *= 2
    return MOST_SWEEPS


def memory(before: np.ndarray, after: np.ndarray) -> float:
    """Return the correlation, over chains, of the main way in which their samples differ.

    That is the first principal component of the ranks of the order statistics. It is the smoothest
    change of shape that the fibre allows, and so the one that blocks are slowest to make.
    """

    def ranks(samples: np.ndarray) -> np.ndarray:
        ordered = np.sort(samples, axis=1)[:, :: 1 + samples.shape[1] // _MOST_QUANTILES]
        # What never moves gets the same ranks both times, and so counts as remembered.
        order = np.argsort(ordered.reshape(len(samples), -1), axis=0, kind="stable")
        return np.argsort(order, axis=0) - (len(samples) - 1) / 2

    first, second = ranks(before), ranks(after)
    component = np.linalg.svd(first, full_matrices=False)[2][0]
    first, second = first @ component, second @ component
    return float(first @ second / math.sqrt((first @ first) * (second @ second) + 1e-300))
