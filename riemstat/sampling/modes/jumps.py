"""Chains that jump among regions between which no local move leads.

Each region has a tangent mixture, and a tuning of the kernel. An iteration picks a tuning k with
the probability w_k(x), and makes a reversible local move, which it keeps with the probability
min(1, w_k(y) / w_k(x)). Then it is offered independent draws of the mixtures, as Metropolis jumps.
So the law is exact whatever the fits (Pompe, Holmes and Łatuszyński, "A framework for adaptive
MCMC targeting multimodal distributions").
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.running.jobs import Records
from riemstat.sampling.chain import ChainState
from riemstat.sampling.mixtures.bridge_sampling import (
    LOCAL_DRAWS,
    PROPOSALS,
    RoundsOfChain,
    RoundState,
)
from riemstat.sampling.mixtures.tangent_mixture import TangentMixture
from riemstat.sampling.target import CompiledTarget

_ANY_TUNING = 0.05  # the share of moves whose tuning ignores the position, so that they may cross
_RECORDS = "point", "log_density", "position", "local", "proposed"


class Region(NamedTuple):
    """Modes among which local moves lead, with a chain that is tuned there."""

    chain: ChainState
    mixture: TangentMixture
    share: float


@dataclasses.dataclass(eq=False)
class JumpRounds(RoundsOfChain):
    """Rounds of draws. Their rows are also those of `MixtureRounds`, and give the integral."""

    regions: tuple[Region, ...]

    def rows_after(self, done: int) -> dict[str, int]:
        return dict.fromkeys(_RECORDS, done)

    def advance(self, state: RoundState, done: int, count: int) -> tuple[RoundState, Records, int]:
        rng, now = np.random.default_rng(int(state.seed)), state.chain
        offers, proposed = self._propose(rng)
        position = now.walker.state.position
        claims, rows = self._claims(position[None])[0], []
        for turn in np.split(np.arange(PROPOSALS), LOCAL_DRAWS):
            if self.prepared.is_expanded:
                # Mixtures may cover only some of a point's positions. This draws one at random.
                noise = rng.standard_normal((1, len(position)))
                (position,) = map_rows(
                    CompiledTarget.aligned, self.prepared, [position[None], noise]
                )
                claims = self._claims(position[None])[0]
            now, claims, point, statistics = self._move_locally(now, position, claims, rng)
            position = now.walker.state.position
            home = _choice(np.exp(claims), rng)
            mixture, share = self.regions[home][1:]
            ratio = mixture.judge(self.prepared, position[None], rng)[0]
            ratio += claims[home] - np.log(share)
            rows.append((point, now.walker.state.log_density, position, ratio, statistics))
            for at, level in zip(turn, -rng.standard_exponential(len(turn))):
                if proposed[at] > ratio + level:
                    ratio, position = proposed[at], offers[at]
            if position is not now.walker.state.position:
                claims = self._claims(position[None])[0]
        *columns, statistics = map(np.array, zip(*rows))
        records = dict(zip(_RECORDS, [*columns, proposed]), statistics=statistics)
        later = RoundState(self.chain.moved_to(now, position), rng.integers(2**63))
        return later, {name: column[None] for name, column in records.items()}, 1

    def _claims(self, positions: np.ndarray) -> np.ndarray:
        """Return the log of each region's part of the target at each position. They sum to 1."""
        logs = [np.log(each.share) + each.mixture.log_claim(positions) for each in self.regions]
        return (logs - np.logaddexp.reduce(logs)).T

    def _propose(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        shares = np.array([region.share for region in self.regions])
        homes = rng.choice(len(shares), PROPOSALS, p=shares)
        size = len(self.regions[0].chain.walker.state.position)
        offers, ratios = np.empty((PROPOSALS, size)), np.empty(PROPOSALS)
        for home in np.unique(homes):
            at, mixture = homes == home, self.regions[home].mixture
            offers[at], ratios[at] = mixture.propose(self.prepared, int(at.sum()), rng)
        at = np.flatnonzero(np.isfinite(ratios))
        ratios[at] += self._claims(offers[at])[np.arange(len(at)), homes[at]]
        return offers, ratios - np.log(shares[homes])

    def _move_locally(
        self, last: ChainState, position: np.ndarray, claims: np.ndarray, rng: np.random.Generator
    ) -> tuple[ChainState, np.ndarray, np.ndarray, np.ndarray]:
        """Return the chain after a move from `position`, and its claims, point and statistics."""
        odds = lambda claims: (1 - _ANY_TUNING) * np.exp(claims) + _ANY_TUNING / len(claims)
        home = _choice(odds(claims), rng)
        tuned = self.regions[home].chain
        before = tuned._replace(walker=last.walker._replace(step=tuned.walker.step))
        before = self.chain.moved_to(before, position)
        after, point, statistics = self.chain.move_reversibly(
            before, is_backwards=rng.random() < 0.5
        )
        later = self._claims(after.walker.state.position[None])[0]
        if rng.random() * odds(claims)[home] < odds(later)[home]:
            return after, later, point, statistics
        stayed = after._replace(walker=after.walker._replace(state=before.walker.state))
        return stayed, claims, self.chain.point_of(stayed), statistics


def _choice(probabilities: np.ndarray, rng: np.random.Generator) -> int:
    totals = np.cumsum(probabilities)
    return int(np.searchsorted(totals, rng.random() * totals[-1], "right"))
