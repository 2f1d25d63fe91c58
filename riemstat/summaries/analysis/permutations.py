"""A statistic's values under random permutations of the rows."""

from collections.abc import Callable

import numpy as np

from riemstat._engine.running.progress import progress_bar
from riemstat._validation import require_memory

_MOST_AT_ONCE, _MOST_INDICES = 256, 200_000
_TIED = 1e-7


def permuted(
    statistic: Callable[[np.ndarray], np.ndarray],
    count: int,
    replicates: int,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray]:
    """Return the observed value and the replicates. `statistic` takes orders, (batch, count)."""
    require_memory(16.0 * replicates, f"{replicates:,} replicates", "Lower `replicates`.")
    identity, null = np.arange(count), np.empty(replicates)
    batch = int(np.clip(_MOST_INDICES // count, 1, _MOST_AT_ONCE))
    with progress_bar(replicates, "auto", "permuting") as bar:
        for start in range(0, replicates, batch):
            part = null[start : start + batch]
            part[:] = statistic(rng.permuted(np.tile(identity, (len(part), 1)), axis=1))
            bar.update(len(part))
    return float(statistic(identity[None])[0]), null


def tail_share(observed: float, null: np.ndarray) -> float:
    """Return the p-value, in which the data count as a replicate, and rounding breaks no tie."""
    is_lower = null < observed - _TIED * max(abs(observed), 1.0)
    return float((1 + np.sum(~is_lower)) / (1 + len(null)))
