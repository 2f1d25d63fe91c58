"""A Student t law close to a density, found from its values alone.

No derivative of the geometry's solvers is needed, so any manifold that can be bridged can be
fitted. Differences are taken one standard deviation apart, which suits a proposal better than
the curvature at the peak would.
"""

import math
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

Density = Callable[[np.ndarray], float]

_MOST_NEWTON_STEPS = 30
_GOOD_EFFICIENCY = 0.5
_MOST_REFITS = 3


class StudentT(NamedTuple):
    """The law of `centre + scale @ t`. `efficiency` is its share of useful importance draws."""

    centre: np.ndarray
    scale: np.ndarray
    df: Any = 30.0
    efficiency: Any = 1.0

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return one draw."""
        stretch = math.sqrt(self.df / rng.chisquare(self.df))
        return self.centre + self.scale @ (stretch * rng.standard_normal(len(self.centre)))

    def log_density(self, position: np.ndarray) -> float:
        """Return the log density, up to a constant."""
        white = np.linalg.solve(self.scale, position - self.centre)
        return -float(self.df + len(white)) / 2 * math.log1p(white @ white / self.df)


def find_peak(density: Density, law: StudentT, coupled: int) -> StudentT:
    """Move `law` to the density's peak and give it the peak's shape, by Newton's method.

    Mixed differences are taken only with the first `coupled` axes.
    """
    centre, scale, value = law.centre, law.scale, density(law.centre)
    for _ in range(_MOST_NEWTON_STEPS):
        gradient, precision = _differences(density, centre, scale, value, coupled)
        curvatures, axes = np.linalg.eigh(precision)
        curvatures = np.clip(np.abs(curvatures), 0.1, 1e4)
        move = axes @ (gradient @ axes / curvatures)
        length, gain = 1.0, 0.0
        while length > 1e-3 and (gain := density(centre + length * scale @ move) - value) <= 0:
            length /= 3
        if gain > 0:
            centre, value = centre + length * scale @ move, value + gain
        # With a triangular scale, a bound on the first coordinate blocks only the first axis.
        scale = scale @ np.linalg.cholesky((axes / curvatures) @ axes.T)
        is_settled = gain <= 0 or np.linalg.norm(move) < 1.5
        if is_settled and np.abs(np.log(curvatures)).max() < 0.7:
            break
    return StudentT(centre, scale)


def _differences(
    density: Density, centre: np.ndarray, scale: np.ndarray, value: float, coupled: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian, along the columns of `scale`."""
    axes = scale.T
    up, down = np.array([[density(centre + s * e) - value for e in axes] for s in (1, -1)])
    is_open = np.isfinite(up) & np.isfinite(down)
    # Against an edge of the prior, go only inward, and narrow as fast as the density falls.
    inward = np.where(np.isfinite(up), up, np.where(np.isfinite(down), down, -3.0))
    gradient = np.where(np.isfinite(up), 1.0, -1.0) * np.maximum(inward, 0.0)
    gradient[is_open] = (up[is_open] - down[is_open]) / 2
    precision = np.diag(np.where(is_open, -up - down, np.clip(-inward, 1.0, 4.0) ** 2))
    for i, j in combinations(np.flatnonzero(is_open), 2):
        if i < coupled:
            both = [density(centre + s * (axes[i] + axes[j])) - value for s in (1, -1)]
            mixed = (up[i] + down[i] + up[j] + down[j] - sum(both)) / 2
            limit = math.sqrt(abs(precision[i, i] * precision[j, j]))
            precision[i, j] = precision[j, i] = (
                np.clip(mixed, -limit, limit) if np.isfinite(mixed) else 0.0
            )
    return gradient, precision


def match_moments(density: Density, law: StudentT, rng: np.random.Generator) -> StudentT:
    """Give `law` heavier tails, and the density's moments if the peak's shape serves badly."""
    size = len(law.centre)
    law = law._replace(df=max(8.0, size**2 / 2))
    for refits in range(_MOST_REFITS + 1):
        count = 100 if refits == 0 else min(200 + 20 * size, 1000)
        draws = np.array([law.draw(rng) for _ in range(count)])
        log_weights = np.array([density(draw) - law.log_density(draw) for draw in draws])
        if not np.isfinite(log_weights).any():
            law = law._replace(scale=law.scale / 4, efficiency=0.0)
            continue
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        useful = 1 / np.sum(weights**2)
        law = law._replace(efficiency=useful / count)
        if law.efficiency > _GOOD_EFFICIENCY or refits == _MOST_REFITS:
            break
        trust = useful / (useful + 3 * size)
        centre = law.centre + trust * (weights @ draws - law.centre)
        spread = (draws - centre).T * weights @ (draws - centre)
        scale = np.linalg.cholesky(trust * spread + (1 - trust) * law.scale @ law.scale.T)
        law = StudentT(centre, scale, max(5.0, size**2 / 5))
    return law
