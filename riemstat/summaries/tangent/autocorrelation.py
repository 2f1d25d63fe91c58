"""How far from independent the rows of `Draws` are."""

import numpy as np

from riemstat.errors import InputWarning, _warn
from riemstat.results.draws import Draws
from riemstat.results.mixing import measure_mixing

_MOST_INDEPENDENT = 1.5  # the longest time that chance alone gives independent draws
_MOST_AXES = 3


def chains_of(points: object) -> int:
    """Return the number of chains, or 0 for points that are taken to be independent."""
    return len(points.points) if isinstance(points, Draws) else 0


def autocorrelation_time(values: np.ndarray, chains: int) -> float:
    """Return the draws that are worth one independent draw, in the worst column of (N, k)."""
    draws = len(values) // chains
    sizes = measure_mixing(values[: chains * draws].reshape(chains, draws, -1)).ess
    return float(max(1.0, np.nan_to_num(chains * draws / sizes).max()))


def warn_if_autocorrelated(scores: np.ndarray, chains: int, name: str) -> None:
    """Permutations take the rows to be exchangeable, which those of a chain are not."""
    if (
        chains
        and (time := autocorrelation_time(scores[:, :_MOST_AXES], chains)) > _MOST_INDEPENDENT
    ):
        _warn(
            f"The draws in {name} are autocorrelated, so the p-value is too small. Keep one in "
            f"{np.ceil(2 * time):.0f} of them.",
            InputWarning,
        )
