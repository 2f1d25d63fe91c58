"""A change of variable that makes log θ nearly standard normal.

The likelihood levels off as θ goes to zero and to infinity, so with few observations the
posterior of log θ has shoulders that no Student law can follow.
"""

import math
from typing import NamedTuple

import numpy as np

from riemstat.diffusion.fitting.proposal import Density, StudentT

_REACH = 14.0  # of the grid, in log θ from the peak
_SPACING = 0.2  # of the grid near the peak, in standard deviations
_TAIL = 1e-7  # the least probability beyond a knot, or between two


class QuantileMap(NamedTuple):
    """The increasing broken line through these knots, continued straight beyond them."""

    scores: np.ndarray = np.array([0.0, 1.0])
    values: np.ndarray = np.array([0.0, 1.0])

    def __call__(self, score: float) -> tuple[float, float]:
        """Return the value and the slope."""
        at = min(max(int(self.scores.searchsorted(score)), 1), len(self.scores) - 1)
        slope = (self.values[at] - self.values[at - 1]) / (self.scores[at] - self.scores[at - 1])
        return float(self.values[at] + slope * (score - self.scores[at])), float(slope)


def match_quantiles(density: Density, law: StudentT) -> tuple[QuantileMap, StudentT]:
    """Match quantiles along the first axis through the peak; also return `law` under the map."""
    from scipy.special import ndtri

    width = min(float(np.linalg.norm(law.scale[0])), 1.0)
    count = math.ceil(math.asinh(_REACH / width) / _SPACING)
    grid = law.centre[0] + width * np.sinh(_SPACING * np.arange(-count, count + 1))
    logs = np.array([density(np.append(value, law.centre[1:])) for value in grid])
    heights = np.exp(logs - logs.max())
    masses = np.append(0.0, np.cumsum(np.diff(grid) * (heights[1:] + heights[:-1])))
    levels = masses / masses[-1]
    kept = (levels > _TAIL) & (levels < 1 - _TAIL) & (np.diff(levels, prepend=0.0) > _TAIL)
    if kept.sum() < 4:
        return QuantileMap(), law
    quantile_map = QuantileMap(ndtri(levels[kept]), grid[kept])
    centre, scale = law.centre.copy(), law.scale.copy()
    peak = np.interp(centre[0], quantile_map.values, quantile_map.scores)
    # With the other coordinates held, the score is now standard normal.
    scale[0] *= np.linalg.norm(np.linalg.inv(scale)[:, 0])
    centre -= scale @ scale[0] * peak / (scale[0] @ scale[0])
    centre[0] = 0.0
    return quantile_map, law._replace(centre=centre, scale=scale)
