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
_ALL_PAIRS_UP_TO = 32
_GOOD_EFFICIENCY = 0.55
_MOST_REFITS = 3


class Student(NamedTuple):
    """The law of `centre + scale @ t`. `efficiency` is its share of useful importance draws."""

    centre: np.ndarray
    scale: np.ndarray
    freedom: Any = 30.0
    efficiency: Any = 1.0

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return one draw."""
        stretch = math.sqrt(self.freedom / rng.chisquare(self.freedom))
        return self.centre + self.scale @ (stretch * rng.standard_normal(len(self.centre)))

    def log_density(self, position: np.ndarray) -> float:
        """Return the log density, up to a constant."""
        white = np.linalg.solve(self.scale, position - self.centre)
        return -float(self.freedom + len(white)) / 2 * math.log1p(white @ white / self.freedom)


def find_peak(density: Density, law: Student) -> Student:
    """Move `law` to the density's peak and give it the peak's shape, by Newton's method."""
    centre, scale, value = law.centre, law.scale, density(law.centre)
    for _ in range(_MOST_NEWTON_STEPS):
        slope, bend = _differences(density, centre, scale, value)
        curvatures, axes = np.linalg.eigh(bend)
        curvatures = np.clip(np.abs(curvatures), 0.1, 1e4)
        move = axes @ (slope @ axes / curvatures)
        length, gain = 1.0, 0.0
        while length > 1e-3 and (gain := density(centre + length * scale @ move) - value) <= 0:
            length /= 3
        if gain > 0:
            centre, value = centre + length * scale @ move, value + gain
        # The symmetric root keeps each axis near the coordinate that it began as.
        scale = scale @ (axes / np.sqrt(curvatures)) @ axes.T
        if gain < 0.5 and np.abs(np.log(curvatures)).max() < 0.7:
            break
    return Student(centre, scale)


def _differences(
    density: Density, centre: np.ndarray, scale: np.ndarray, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and minus the Hessian, along the columns of `scale`."""
    size, axes = len(centre), scale.T
    up, down = np.array([[density(centre + s * e) - value for e in axes] for s in (1, -1)])
    # Against an edge of the prior, a normal of the present width stands in for what is beyond.
    is_open = np.isfinite(up) & np.isfinite(down)
    up = np.where(np.isfinite(up), up, np.where(np.isfinite(down), -1 - down, -4.0))
    down = np.where(np.isfinite(down), down, np.where(is_open | (up != -4.0), -1 - up, -4.0))
    bend = np.diag(-up - down)
    for i, j in combinations(np.flatnonzero(is_open), 2):
        if size <= _ALL_PAIRS_UP_TO or i < 2:
            both = [density(centre + s * (axes[i] + axes[j])) - value for s in (1, -1)]
            mixed = (up[i] + down[i] + up[j] + down[j] - sum(both)) / 2
            limit = math.sqrt(abs(bend[i, i] * bend[j, j]))
            bend[i, j] = bend[j, i] = np.clip(mixed, -limit, limit) if np.isfinite(mixed) else 0.0
    return (up - down) / 2, bend


def match_moments(density: Density, law: Student, rng: np.random.Generator) -> Student:
    """Give `law` heavier tails, and the density's moments if the peak's shape serves badly."""
    size = len(law.centre)
    law = law._replace(freedom=max(8.0, 3.0 * size))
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
        law = Student(centre, scale, max(5.0, size))
    return law
