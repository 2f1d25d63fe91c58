"""Bridge sampling between a chain and an atlas (Meng and Wong, "Simulating ratios of normalizing
constants via a simple identity").

A chain runs in rounds. Each makes some local draws and some independent draws from the atlas, and
offers the latter to the chain as Metropolis jumps. So chains that began in different modes, or on
different pieces of the manifold, come to visit each in its right proportion.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from riemstat._engine.batching import map_rows
from riemstat._engine.jobs import Job, Records
from riemstat.errors import ConvergenceError
from riemstat.results.mixing import measure_mixing
from riemstat.sampling.atlas import Atlas
from riemstat.sampling.target import Site
from riemstat.sampling.tuned_chain import ChainState, TunedChain

LOCAL_DRAWS = 16
PROPOSALS = 128
_LOCAL_WORTH = 0.5  # of an independent draw


class RoundState(NamedTuple):
    """A chain between two rounds."""

    chain: ChainState
    seed: Any


@dataclasses.dataclass(eq=False)
class Rounds(Job):
    """One iteration is one round. Its rows are the log ratios of both kinds of draw."""

    chain: TunedChain
    atlas: Atlas

    def prepare(self) -> Any:
        return self.chain.prepared

    @property
    def runs_on_host(self) -> bool:
        return self.chain.runs_on_host

    def probe(self, state: RoundState) -> np.ndarray:
        return self.chain.probe(state.chain)

    def advance(self, state: RoundState, done: int, count: int) -> tuple[RoundState, Records, int]:
        rng = np.random.default_rng(int(state.seed))
        later, points = state.chain, []
        while (wanted := LOCAL_DRAWS - len(points)) > 0:
            later, rows, _ = self.chain.advance(later, self.chain.warmup, wanted)
            points.extend(rows["point"])
        positions = working_positions(self.chain, np.array(points))
        local = self.atlas.judge(self.prepared, positions, rng)
        offers, proposed = self.atlas.propose(self.prepared, PROPOSALS, rng)

        current, taken = local[-1], None
        for at, level in enumerate(-rng.standard_exponential(PROPOSALS)):
            if proposed[at] > current + level:
                current, taken = proposed[at], at
        if taken is not None:
            sites = self.chain.inspect(offers[taken][None], later.whitening)[0]
            site = Site(*[part[0] for part in sites])
            later = later._replace(walker=later.walker._replace(site=site))
        rows = {"local": local[None], "proposed": proposed[None], "position": positions[None, ::4]}
        return RoundState(later, rng.integers(2**63)), rows, 1


def working_positions(chain: TunedChain, points: np.ndarray) -> np.ndarray:
    """Return a stack of points in the coordinates in which chains move."""
    return map_rows(_to_working, chain.prepared.geometry, [points])


def _to_working(geometry: Any, point: Any) -> Any:
    return geometry._to_working(point)


class Bridge(NamedTuple):
    """The log of the integral, its standard error, and how alike the two laws are, from 0 to 1."""

    log_value: float
    standard_error: float
    overlap: float


def solve_bridge(local: np.ndarray, proposed: np.ndarray) -> Bridge:
    """Estimate the integral from log ratios, of shapes (chains, rounds, draws in a round)."""
    from scipy.optimize import brentq
    from scipy.special import expit

    finite = [ratios[np.isfinite(ratios)] for ratios in (local, proposed)]
    if not all(map(len, finite)):
        raise no_overlap()
    odds = _LOCAL_WORTH * local.shape[2] / proposed.shape[2]
    centre = np.median(finite[0])

    def sides(shift: float) -> tuple[np.ndarray, np.ndarray]:
        """Return two numbers for each round, whose means agree at the true value."""
        level = centre + shift - np.log(odds)
        return expit(level - local).mean(axis=2), expit(proposed - level).mean(axis=2) / odds

    def gap(shift: float) -> float:
        return float(np.mean(np.subtract(*sides(shift))))

    if not gap(-200) < 0 < gap(200):
        raise no_overlap()
    shift = brentq(gap, -200, 200, xtol=1e-10)
    first, second = sides(shift)
    if first.sum() * local.shape[2] < 1:
        raise no_overlap()
    # Each round's first-order effect on the root. It holds the link that jumps make between the
    # two kinds of draw, and its effective size holds what chains remember or disagree on.
    effects = (second - first) / first.mean()
    worth = np.fmin(measure_mixing(effects[:, :, None]).ess[0], effects.size)
    error = np.sqrt(effects.var(ddof=1) / worth)
    return Bridge(float(centre + shift), float(error), float(min(1, first.mean() * (1 + odds))))


def no_overlap() -> ConvergenceError:
    """Return the error for draws that no atlas could be matched to."""
    return ConvergenceError(
        "The integral could not be estimated: the chains do not stay in one region. It may be "
        "infinite, as for a density that does not fall off on an unbounded manifold. If it is "
        "finite, raise `warmup` and `draws`."
    )
