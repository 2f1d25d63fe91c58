"""Narrowing a density that is too wide for any few charts, as on a sphere of many dimensions.

Rung j has the density p(x) exp(-strength_j D(x)), with D half the whitened squared distance from
one draw. Neighbouring rungs overlap, so the ratios of their integrals can be estimated. It is the
telescoping product over concentric balls of Zappa, Holmes-Cerfon and Goodman, with soft edges.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.running.jobs import Records
from riemstat.sampling.chain import TunedChain
from riemstat.sampling.normalizing.bridge_sampling import RoundsOfChain, RoundState, draw_locally
from riemstat.sampling.target import CompiledTarget, apply_to_rows, times

_DRAWS = 256  # in a round; they are far cheaper than a round with an atlas
_STRIDE = 1.5  # the standard deviation of the log ratio of neighbouring rungs


class QuadraticPenalty(NamedTuple):
    """D, by its centre and its whitening."""

    centre: np.ndarray
    inverse: np.ndarray

    def values(self, positions: np.ndarray) -> np.ndarray:
        """Return D at positions of shape (..., size)."""
        return np.sum(apply_to_rows(self.inverse, positions - self.centre) ** 2, axis=-1) / 2

    def stride(self, positions: np.ndarray) -> float:
        """Return how much stronger the next rung may be than the one that made these draws."""
        return float(_STRIDE / self.values(positions).std())


class Narrowed(TunedChain):
    """A chain on one rung."""

    def __init__(self, base: TunedChain, penalty: QuadraticPenalty, strength: float) -> None:
        super().__init__(*[getattr(base, field.name) for field in dataclasses.fields(TunedChain)])
        self.base, self.penalty, self.strength = base, penalty, strength

    def prepare(self) -> CompiledTarget:
        target = self.base.prepared
        parts = target.geometry, self.penalty, np.float64(self.strength)
        density = jax.tree_util.Partial(_narrowed, target.density, *parts)
        surrogate = target.surrogate and jax.tree_util.Partial(_narrowed, target.surrogate, *parts)
        return dataclasses.replace(target, density=density, surrogate=surrogate)


def _narrowed(
    density: Any, geometry: Any, penalty: QuadraticPenalty, strength: Any, point: Any
) -> Any:
    offset = times(geometry._to_working(point) - penalty.centre, penalty.inverse.T)
    return (0.0 if density is None else density(point)) - strength * jnp.sum(offset**2) / 2


@dataclasses.dataclass(eq=False)
class PenaltyRounds(RoundsOfChain):
    """Rounds on a rung that has no atlas."""

    penalty: QuadraticPenalty

    def advance(self, state: RoundState, done: int, count: int) -> tuple[RoundState, Records, int]:
        later, positions = draw_locally(self.chain, state.chain, _DRAWS)
        rows = {"depth": self.penalty.values(positions)[None], "position": positions[None, ::64]}
        return state._replace(chain=later), rows, 1
