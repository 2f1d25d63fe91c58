"""The search for modes and pieces, made after chains have run."""

import numpy as np

from riemstat.sampling.modes.ascent import Ends
from riemstat.sampling.modes.basins import Basins
from riemstat.sampling.modes.landscape import TRIES, VALLEY, Landscape
from riemstat.sampling.modes.starts import (
    FARTHEST,
    FEWEST_STARTS,
    MOST_STARTS,
    spread_positions,
    starts_needed,
)
from riemstat.sampling.target import apply_to_rows

MOST_MODES = 32  # that are weighed
_MOST_ROUNDS = 6  # of starts
_ITERATIONS_FOR_A_START = 32
_LEAPS = (3.0, 10.0, 30.0, 100.0)  # in standard deviations of the draws
_CLIMBED_DRAWS = 16
_NEGLIGIBLE = 10.0  # the log of a mass, below that which the chains found


class Search(Landscape):
    """Climbs from spread starts, and the modes that they lead to."""

    def __post_init__(self) -> None:
        super().__post_init__()
        # A log weight that each chain seldom passes.
        each = [self._heights[self._owners == at, 0] for at in range(len(self.visited))]
        self._highs = np.array([np.quantile(own, 0.9) if len(own) else np.inf for own in each])

    def find(self) -> Basins | None:
        """Return the modes and pieces, or None if the chains have covered the only one."""
        near, spread = self._starts()
        ends = self._climb(np.concatenate([near, spread]))
        holds_mass = self._may_hold_mass(ends)
        ends = self._distinct(ends.rows(holds_mass))
        is_new, is_peak = self._is_new(ends), self.is_peak(ends)
        is_strict = is_peak & (self._widths(ends) < self._ranges(ends.positions))
        if not is_new.any() and is_strict.sum() <= 1 and self._chains_meet():
            return None
        basins = self._basins(self.climb_to_peaks(self.visited[:, -1]), ends.rows(is_new | is_peak))
        if len(basins.tops) == 1:
            return None
        return self._search_on(basins, int(holds_mass[len(near) :].sum()))

    def _search_on(self, basins: Basins, useful_starts: int) -> Basins:
        """Many modes take many starts, so add rounds of them while those find more."""
        first_count = count = len(basins.tops)
        idle_starts = 0  # since the last new mode
        for seed in range(1, _MOST_ROUNDS):
            if useful_starts >= (needed := starts_needed(count)) or count > MOST_MODES:
                break
            if not len(starts := self._spread_starts(needed, seed)):
                break
            ends = self._climb_evenly(starts)
            ends = ends.rows(self._may_hold_mass(ends))
            useful_starts += len(ends.positions)
            idle_starts += len(starts)
            if len((more := self._extended(basins, ends)).tops) > count:
                basins, count, idle_starts = more, len(more.tops), 0
            elif idle_starts >= needed / 2:
                return basins
        if count > min(first_count, MOST_MODES):
            basins.useful_starts = useful_starts
        return basins

    def _extended(self, basins: Basins, ends: Ends) -> Basins:
        if not len(ends.positions):
            return basins
        ends = self._distinct(ends)
        return self._basins(basins.ends, ends.rows(self._is_new(ends) | self.is_peak(ends)))

    def _is_new(self, ends: Ends) -> np.ndarray:
        return ~self._is_covered(ends) | self._is_spike(ends, self._highs.min())

    def _basins(self, *ends: Ends) -> Basins:
        nodes = self._distinct(Ends(*map(np.concatenate, zip(*ends))))
        basins = Basins(self, nodes, self._join(nodes), {})
        basins.spikes = self._spikes(basins)
        return basins

    def _spikes(self, basins: Basins) -> dict[int, float]:
        """Return the chains' own modes that end in a spike, and the log weight at its foot."""
        labels, feet = basins.label(self.visited[:, -1]), {}
        for label in np.unique(labels).tolist():
            top, high = basins.ends.rows(basins.firsts[[label]]), self._highs[labels == label].min()
            if self._is_spike(top, high)[0]:
                feet[label] = (high + top.heights[0, 0] - self.climber.target.geometry.dim / 2) / 2
        return feet

    def _is_spike(self, ends: Ends, high: float) -> np.ndarray:
        """No valley parts a spike from the draws, but it is too narrow for them to have met it."""
        dim, excess = self.climber.target.geometry.dim, ends.heights[:, 0] - high
        # A normal law's peak lies dim / 2 above its draws.
        is_heavy = excess + dim * np.log(2 * self._widths(ends)) > -_NEGLIGIBLE
        return self.is_peak(ends) & (excess > dim + 2) & is_heavy

    def _chains_meet(self) -> bool:
        """Tell whether the chains share a piece: mirror images can look alike to R-hat."""
        owners = self._owners
        own, others = np.flatnonzero(owners == 0), np.flatnonzero(owners > 0)
        gaps = self.distances(self._draws[others], self._draws[own])
        order = np.argsort(gaps.min(axis=1))
        ranked = owners[others[order]]
        rows = np.concatenate([order[ranked == at][:TRIES] for at in range(len(self.visited))])
        starts, aims = others[rows], own[gaps[rows].argmin(axis=1)]
        floors = np.minimum(self._heights[starts], self._heights[aims])
        is_joined = self.are_joined(self._draws[starts], self._draws[aims], floors)
        return set(owners[starts[is_joined]]) == set(owners[others])

    def _climb(self, starts: np.ndarray) -> Ends:
        return self.climber.climb(starts, self._ranges(starts) / 8)

    def _climb_evenly(self, starts: np.ndarray) -> Ends:
        """Climb without one mode's correlations, which steer away from some of its mirror images.

        A short climb from beside each end then measures its width in the usual units.
        """
        tops = self.climber.uncorrelated().climb(starts, self._ranges(starts) / 8).positions
        return self.climber.climb(self._leap(tops, tops.shape[1] ** -0.5), np.full(len(tops), 0.25))

    def _leap(self, bases: np.ndarray, scale: np.ndarray | float) -> np.ndarray:
        """Move at random, by `scale` standard deviations of the draws in each direction."""
        noise = scale * self.rng.standard_normal(bases.shape)
        aims = bases + apply_to_rows(self.climber.chain.whitening.scale, noise)
        return self.climber.leap(bases, aims).positions

    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return some draws and leaps from them; and points from all over the manifold."""
        chains, draws, _ = self.visited.shape
        count = chains * (draws + self.chain.adaptation.warmup) // _ITERATIONS_FOR_A_START
        count //= 4 if self.chain.has_callbacks else 1
        count = int(np.clip(count, FEWEST_STARTS, MOST_STARTS))
        bases = self.rng.choice(self._draws, count // 4)
        leaps = self._leap(bases, np.resize(_LEAPS, (len(bases), 1)))
        own = self.rng.choice(self._draws, _CLIMBED_DRAWS)
        return np.concatenate([own, leaps]), self._spread_starts(count - len(bases), seed=0)

    def _spread_starts(self, count: int, seed: int) -> np.ndarray:
        spread = spread_positions(self.chain, seed)
        spread = spread[np.abs(spread).max(axis=1) <= FARTHEST * max(1, np.abs(self._draws).max())]
        return self.rng.permutation(spread)[:count]

    def _may_hold_mass(self, ends: Ends) -> np.ndarray:
        """Judge by Laplace's approximation, with a generous width: the draws' is about 1."""
        dim = self.climber.target.geometry.dim
        widths = np.clip(2 * self._widths(ends), 1, self._ranges(ends.positions))
        masses = ends.heights[:, 0] + dim * np.log(widths) * self.is_peak(ends)
        is_near = np.abs(ends.positions).max(axis=1) < 1e100
        return is_near & (masses > np.median(self._heights[:, 0]) - _NEGLIGIBLE)

    def _distinct(self, ends: Ends) -> Ends:
        """Return the ends from the highest down, less those that sit on a higher one's peak."""
        ends = ends.rows(np.argsort(-ends.heights[:, 0], kind="stable"))
        is_same = self.distances(ends.positions, ends.positions) <= self.radii(ends)[:, None]
        return ends.rows(np.tril(is_same, -1).sum(axis=1) == 0)

    def _is_covered(self, ends: Ends) -> np.ndarray:
        """Tell which ends have a path to a draw."""
        is_covered, is_peak = np.zeros(len(ends.positions), bool), self.is_peak(ends)[:, None]
        ranked = np.argsort(self.distances(ends.positions, self._draws), axis=1)
        for nearest in ranked.T[:TRIES]:
            at = np.flatnonzero(~is_covered)
            floors = np.minimum(ends.heights[at], self._heights[nearest[at]])
            pair = np.array([ends.positions[at], self._draws[nearest[at]]])
            # No step leads away from a singular point, but steps can come near it.
            starts, aims = np.where(is_peak[at], pair, pair[::-1])
            is_covered[at] = self.are_joined(starts, aims, floors)
        return is_covered

    def _join(self, nodes: Ends) -> np.ndarray:
        """Label ends that are in order of height, by Borůvka's rounds of links to the nearest."""
        gaps = self.distances(nodes.positions, nodes.positions)
        tops = np.arange(len(gaps))  # the highest end that each is joined to
        failures = np.zeros(len(gaps), int)
        # How high an end got on a pole says nothing of where its mass lies.
        capped = np.minimum(nodes.heights, np.median(self._heights, axis=0))
        is_peak = self.is_peak(nodes)
        heights = np.where(is_peak[:, None], nodes.heights, capped)
        while True:
            # A climb can end on a saddle. That joins either side, but must not join the two.
            is_deep = is_peak & (heights < heights[tops, None] - VALLEY).all(axis=2)
            is_open = (tops[None] < tops[:, None]) & ~is_deep & ~is_deep.diagonal()[:, None]
            open_gaps = np.where(is_open, gaps, np.inf)
            links = []
            for top in np.unique(tops[failures[tops] < TRIES]):
                (members,) = np.nonzero(tops == top)
                row, aim = np.divmod(np.argmin(open_gaps[members]), len(gaps))
                links += [(members[row], aim)] if open_gaps[members[row], aim] < np.inf else []
            if not links:
                return np.unique(tops, return_inverse=True)[1]
            starts, aims = np.transpose(links)
            floors = heights[[tops[starts], starts, aims]].min(axis=0)
            is_joined = self.are_joined(nodes.positions[starts], nodes.positions[aims], floors)
            gaps[starts, aims] = gaps[aims, starts] = np.inf
            failures[tops[starts[~is_joined]]] += 1
            for start, aim in zip(starts[is_joined], aims[is_joined]):
                higher, lower = sorted(tops[[start, aim]])
                tops[tops == lower], failures[higher] = higher, 0
