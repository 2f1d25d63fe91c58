"""The density's heights, peaks and valleys, in the scales that the chains learned.

Two positions are joined if a path between them has no valley (Ursem's hill-valley test, in
"Multinational evolutionary algorithms"). No path joins separate pieces, and on a flat density that
alone tells them apart.
"""

import dataclasses

import numpy as np

from riemstat.geometry.periods import gathered, wrap
from riemstat.sampling.chain import TunedChain
from riemstat.sampling.modes.ascent import Climber, Ends
from riemstat.sampling.target import apply_to_rows

VALLEY = 1.5  # the least depth, in the log density
TRIES = 3  # of the nearest ends, to join one
_MOST_DRAWS = 256
_NARROWEST = 1e-7  # a narrower peak is a pole that rounding has blunted


@dataclasses.dataclass(eq=False)
class Landscape:
    """`visited` holds the chains' positions, and has shape (chains, draws, size)."""

    chain: TunedChain
    climber: Climber
    visited: np.ndarray
    rng: np.random.Generator

    def __post_init__(self) -> None:
        rows = self.visited.reshape(-1, self.visited.shape[2])
        chosen = np.arange(0, len(rows), 1 + len(rows) // _MOST_DRAWS)
        self._periods = self.chain.prepared.coordinates.periods
        self._draws = gathered(rows[chosen], self._periods)
        self._owners = chosen // self.visited.shape[1]
        self._heights = self.heights(self._draws)

    def heights(self, positions: np.ndarray) -> np.ndarray:
        """Return the log weights and the log densities, as two columns."""
        positions = self.climber.settled(positions, self._draws[0])
        stacks, _ = self.chain.target.evaluate(
            positions, self.chain.kernel.needs_gradient, self.climber.chain.whitening
        )
        return np.column_stack([stacks.log_weight, stacks.log_density])

    def distances(self, positions: np.ndarray, others: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        inverse, origin = self.climber.chain.whitening.inverse, self._draws[0]
        if self._periods is not None:
            gaps = (apply_to_rows(inverse, wrap(positions - x, self._periods)) for x in others)
            return np.column_stack([np.linalg.norm(each, axis=1) for each in gaps])
        both = [self.climber.settled(each, origin) for each in (positions, others)]
        return cdist(*[apply_to_rows(inverse, each - origin) for each in both])

    def _ranges(self, positions: np.ndarray) -> np.ndarray:
        """Return the distances from the draws' centre. No mode is wider than that."""
        origin, inverse = self._draws[0], self.climber.chain.whitening.inverse
        centre = self.climber.settled(self._draws, origin).mean(axis=0)
        offsets = wrap(self.climber.settled(positions, origin) - centre, self._periods)
        return np.maximum(np.linalg.norm(apply_to_rows(inverse, offsets), axis=1), 2.0)

    def _widths(self, ends: Ends) -> np.ndarray:
        return np.maximum(ends.curvature, 1e-100) ** -0.5

    def is_peak(self, ends: Ends) -> np.ndarray:
        """A point of a plateau is one too. One that is held by an edge, or is on a pole, is not."""
        widths = np.minimum(self._widths(ends), self._ranges(ends.positions))
        return (ends.slope * widths < 0.5) & (widths > _NARROWEST)

    def radii(self, ends: Ends) -> np.ndarray:
        """Return the distance within which another end is on the same peak."""
        widths = self._widths(ends)
        return np.where(widths < self._ranges(ends.positions), 0.3 * widths, 0.0)

    def climb_to_peaks(self, draws: np.ndarray) -> Ends:
        """Return where draws climb to. One that would meet an edge or a pole stays where it is."""
        ends = self.climber.climb(draws, np.full(len(draws), 0.25))
        if len(at := np.flatnonzero(~self.is_peak(ends))):
            ends = Ends(*map(np.array, ends))
            for part, own in zip(ends, self.climber.climb(draws[at], np.zeros(len(at)))):
                part[at] = own
        return ends

    def are_joined(self, starts: np.ndarray, aims: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """Tell which paths arrive without a valley under the floors, in both kinds of height."""
        if not len(starts):
            return np.zeros(0, bool)
        paths = self.climber.travel(starts, aims, floors[:, 0])
        return paths.has_arrived & (paths.lowest > floors - VALLEY).any(axis=1)
