"""Narrowing a density that is too wide for any few charts, as on a sphere of many dimensions.

Level j of the annealing schedule has the density p(x) exp(−λⱼ D(x)), where 0 = λ₀ < λ₁ < ... and D
is a quadratic penalty about one draw. Neighbouring levels overlap, so the ratios of their integrals
can be estimated, and Z₀ = Zₘ ∏ Zⱼ / Zⱼ₊₁. It is the telescoping product over concentric balls of
Zappa, Holmes-Cerfon and Goodman, "Monte Carlo on manifolds", with soft edges.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.running.jobs import Records
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.periods import Periods, wrap
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.sampling.mixtures.bridge_sampling import RoundsOfChain, RoundState, draw_locally
from riemstat.sampling.normals import times
from riemstat.sampling.target import CompiledTarget, LogDensity, Target, apply_to_rows

_DRAWS = 256  # in a round; they are far cheaper than a round with a tangent mixture
_SPACING = 1.5  # the standard deviation of the log ratio of neighbouring levels


class QuadraticPenalty(NamedTuple):
    """D(x) = ½ |S⁻¹ (x − centre)|²."""

    centre: np.ndarray
    inverse: np.ndarray

    def values(self, positions: np.ndarray, periods: Periods) -> np.ndarray:
        """Return D at positions of shape (..., size)."""
        offsets = wrap(positions - self.centre, periods)
        return np.sum(apply_to_rows(self.inverse, offsets) ** 2, axis=-1) / 2

    def increment(self, positions: np.ndarray, periods: Periods) -> float:
        """Return λⱼ₊₁ − λⱼ, from draws of level j."""
        return float(_SPACING / self.values(positions, periods).std())


@dataclasses.dataclass(eq=False)
class PenalizedTarget(Target):
    """One level: the base's density times exp(−strength × penalty)."""

    base: Target
    penalty: QuadraticPenalty
    strength: float
    manifold: Manifold = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.manifold = self.base.manifold

    def compile(self) -> CompiledTarget:
        base = self.base.compiled
        parts = base.geometry, self.penalty, np.float64(self.strength)
        density = jax.tree_util.Partial(_penalized, base.density, *parts)
        surrogate = base.surrogate and jax.tree_util.Partial(_penalized, base.surrogate, *parts)
        return dataclasses.replace(base, density=density, surrogate=surrogate)


def _penalized(
    density: LogDensity | None,
    geometry: CompiledGeometry,
    penalty: QuadraticPenalty,
    strength: Array,
    point: Array,
) -> Array:
    coordinates = coordinates_of(geometry)
    offset = wrap(coordinates.from_point(point) - penalty.centre, coordinates.periods)
    offset = times(offset, penalty.inverse.T)
    return (0.0 if density is None else density(point)) - strength * jnp.sum(offset**2) / 2


@dataclasses.dataclass(eq=False)
class PenaltyRounds(RoundsOfChain):
    """Rounds that link a level to its neighbours. Their rows, named "depth", are values of D."""

    penalty: QuadraticPenalty

    def rows_after(self, done: int) -> dict[str, int]:
        return dict.fromkeys(("depth", "position"), done)

    def advance(self, state: RoundState, done: int, count: int) -> tuple[RoundState, Records, int]:
        later, positions = draw_locally(self.chain, state.chain, _DRAWS)
        depths = self.penalty.values(positions, self.prepared.coordinates.periods)
        rows = {"depth": depths[None], "position": positions[None, ::64]}
        return state._replace(chain=later), rows, 1
