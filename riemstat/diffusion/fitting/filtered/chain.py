"""One chain under a filter's likelihood.

Most proposals are drawn from a fixed mixture, so the filter can take a block of them at once. An
iteration is one such block. It begins with a random walk, which frees a chain from where the
mixture is too thin.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from riemstat._engine.running.jobs import Job, Records
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.fitting.filtered.mean_prior import Anchor
from riemstat.diffusion.fitting.filtered.mixture import Mixture
from riemstat.diffusion.fitting.filtered.posterior import FilterPosterior
from riemstat.diffusion.fitting.priors import Priors
from riemstat.diffusion.noise.base import Noise
from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.errors import ConvergenceError

_RECORDS = "point", "log_density"
_MOST_THINNING = 6
_WIDE_SHARE = 0.05  # of the proposals of z, which are twice as wide


class ChainState(NamedTuple):
    """`row` holds the parameters. The tallies count from the end of warm-up."""

    position: np.ndarray
    normal: np.ndarray
    log_density: np.ndarray
    row: np.ndarray
    key: np.ndarray
    accepted: np.ndarray | int = 0
    moves: np.ndarray | int = 0


@dataclasses.dataclass(eq=False)
class FilterChain(Job):
    """The job of `fit_ou` for a model that is filtered. `warmup` counts draws."""

    noise: Noise
    series: Series
    priors: Priors | None
    is_split: bool
    is_moving: bool
    anchor: Anchor
    law: Mixture
    warmup: int

    def prepare(self) -> FilterPosterior:
        posterior = FilterPosterior(
            self.noise, self.series, self.priors, self.is_split, self.is_moving
        )
        posterior.anchor = self.anchor
        return posterior

    @property
    def has_callbacks(self) -> bool:
        return bool(self.prepared.filter.has_callbacks)

    @property
    def block(self) -> int:
        """The draws that an iteration gives."""
        return max(8, int(self.prepared.filter.lanes))

    def iterations(self, draws: int) -> int:
        """Return how many give this many draws."""
        return math.ceil(draws / self.block)

    def begin(self, rng: np.random.Generator) -> ChainState:
        """Return a state that is drawn from the mixture."""
        for _ in range(20):
            positions, normals = self._propose(self.block, rng)
            logs, rows = self.prepared.joint(positions, normals)
            for at in np.flatnonzero(np.isfinite(logs)):
                return ChainState(positions[at], normals[at], logs[at], rows[at], new_seeds(rng, 2))
        raise ConvergenceError(
            "No chain could be started: the prior rules out every mean near the observations, or "
            "the filter keeps failing. Check `priors`, and the geometry with `rs.check_manifold`."
        )

    def _propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        widths = 1 + (rng.random((count, 1)) < _WIDE_SHARE)
        return self.law.draw(count, rng), widths * rng.standard_normal(
            (count, self.noise.manifold.dim)
        )

    def _log_proposal(self, positions: np.ndarray, normals: np.ndarray) -> np.ndarray:
        squares, dim = np.sum(normals**2, axis=1), normals.shape[1]
        wide = math.log(_WIDE_SHARE) - dim * math.log(2) - squares / 8
        return self.law.log_density(positions) + np.logaddexp(
            math.log1p(-_WIDE_SHARE) - squares / 2, wide
        )

    def advance(self, state: ChainState, done: int, count: int) -> tuple[ChainState, Records, int]:
        rng, is_kept = (
            np.random.default_rng([*map(int, state.key), done]),
            done >= self.iterations(self.warmup),
        )
        thin = int(np.clip(math.ceil(0.4 / (self.law.efficiency + 1e-9)), 1, _MOST_THINNING))
        positions, normals = self._propose(self.block * thin, rng)
        ends = self.law.draw(2, rng)
        positions[0] = state.position + (ends[0] - ends[1]) * rng.random() / len(ends[0]) ** 0.5
        normals[0] = state.normal + normals[0] * rng.random() / len(normals[0]) ** 0.5
        logs, rows = self.prepared.joint(positions, normals)
        proposals = self._log_proposal(positions, normals)
        here = proposals[0] = self._log_proposal(state.position[None], state.normal[None])[0]
        kept, accepted = [], 0
        for at, threshold in enumerate(-rng.exponential(size=len(logs))):
            if logs[at] - proposals[at] - (state.log_density - here) > threshold:
                state = ChainState(positions[at], normals[at], logs[at], rows[at], *state[4:])
                here = (
                    self._log_proposal(positions[:1], normals[:1])[0] if at == 0 else proposals[at]
                )
                accepted += 1
            kept.append((state.row, state.log_density))
        if not is_kept:
            return state, {}, 1
        state = state._replace(accepted=state.accepted + accepted, moves=state.moves + len(logs))
        return state, dict(zip(_RECORDS, map(np.array, zip(*kept[thin - 1 :: thin])))), 1

    def rows_after(self, done: int) -> dict[str, int]:
        return dict.fromkeys(_RECORDS, self.block * max(done - self.iterations(self.warmup), 0))

    def probe(self, state: ChainState) -> np.ndarray:
        sizes = self.law.centres.shape[1], self.noise.manifold.dim
        if (len(state.position), len(state.normal)) != sizes:
            return np.empty(0)
        # As a ratio of densities, since a logarithm near zero has no relative accuracy.
        log = self.prepared.joint(state.position[None], state.normal[None])[0]
        return np.append(np.exp(np.arcsinh(log)), np.nansum(self.series.points**2, axis=0))
