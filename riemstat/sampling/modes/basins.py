"""The basins of attraction that the search found, and the one that each draw lies in."""

import dataclasses

import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.sampling.modes.ascent import Ends
from riemstat.sampling.modes.landscape import TRIES, VALLEY, Landscape
from riemstat.sampling.modes.starts import starts_needed

_LABELLED_AT_ONCE = 4096
_DRAWS_TRIED = 24  # of the nearest, to label one
_MOST_PAIRS, _CROSSINGS = 500, 8  # of modes, and the chains' passages that are tried for each


@dataclasses.dataclass(eq=False)
class Basins:
    """The ends of climbs, from the highest down, and the mode or piece that each belongs to.

    The part of a mode that lies above the log weight in `spikes` counts as a further mode.
    """

    landscape: Landscape
    ends: Ends
    labels: np.ndarray
    spikes: dict[int, float]
    useful_starts: int | None = None  # that led to a mode; None if it stopped finding more

    def may_lack_modes(self, count: int) -> bool:
        """Tell whether the search ended with too few starts for this many separate modes."""
        return self.useful_starts is not None and self.useful_starts < starts_needed(count)

    @property
    def firsts(self) -> np.ndarray:
        """The highest end of each."""
        firsts = np.unique(self.labels, return_index=True)[1]
        return np.append(firsts, firsts[list(self.spikes)])

    @property
    def tops(self) -> np.ndarray:
        """The highest position of each."""
        return self.ends.positions[self.firsts]

    def label(self, positions: np.ndarray) -> np.ndarray:
        """Return the mode that each draw climbs to, of the nearest that can be reached."""
        rows = positions.reshape(-1, positions.shape[-1])
        blocks = np.array_split(rows, 1 + len(rows) // _LABELLED_AT_ONCE)
        return np.concatenate(list(map(self._label, blocks))).reshape(positions.shape[:-1])

    def _label(self, rows: np.ndarray) -> np.ndarray:
        landscape = self.landscape
        reached = landscape.climb_to_peaks(rows)
        gaps = landscape.distances(reached.positions, self.ends.positions)
        nearest = gaps.argmin(axis=1)
        labels = self.labels[nearest]
        at = np.flatnonzero(gaps.min(axis=1) > landscape.radii(self.ends)[nearest])
        for _ in range(min(TRIES, self.labels.max() + 1)):
            nearest = gaps[at].argmin(axis=1)
            floors = np.minimum(reached.heights[at], self.ends.heights[nearest])
            found = landscape.are_joined(
                reached.positions[at], self.ends.positions[nearest], floors
            )
            labels[at[found]] = self.labels[nearest[found]]
            gaps[at] = np.where(self.labels == self.labels[nearest, None], np.inf, gaps[at])
            at = at[~found]
        # The nearest end may be on another piece. Draws lie closer together than ends do.
        if 0 < len(at) < len(rows):
            placed = np.delete(np.arange(len(rows)), at)
            gaps = landscape.distances(rows[at], rows[placed])
            labels[at] = labels[placed[gaps.argmin(axis=1)]]
            # In many dimensions so may the nearest draw be, and only a path can tell.
            for _ in range(_DRAWS_TRIED * landscape.climber.target.is_expanded):
                nearest = gaps.argmin(axis=1)
                starts, aims = reached.rows(at), reached.rows(placed[nearest])
                floors = np.minimum(starts.heights, aims.heights)
                found = landscape.are_joined(starts.positions, aims.positions, floors)
                labels[at[found]] = labels[placed[nearest[found]]]
                gaps[np.arange(len(at)), nearest] = np.inf
                at, gaps = at[~found], gaps[~found]
        heights = landscape.heights(rows)
        labels = self._without_leaps(labels, rows, heights, reached)
        for spike, (label, foot) in enumerate(self.spikes.items(), self.labels.max() + 1):
            labels[(labels == label) & (heights[:, 0] > foot)] = spike
        return labels

    def _without_leaps(
        self, labels: np.ndarray, rows: np.ndarray, heights: np.ndarray, reached: Ends
    ) -> np.ndarray:
        """A long step of a climb can cross a valley. Such a draw belongs where a path leads."""
        landscape = self.landscape
        nearest = landscape.distances(rows, self.ends.positions).argmin(axis=1)

        def have_paths(at: np.ndarray, ends: Ends) -> np.ndarray:
            return landscape.are_joined(
                rows[at], ends.positions, np.minimum(heights[at], ends.heights)
            )

        at = np.flatnonzero(self.labels[nearest] != labels)
        at = at[~have_paths(at, reached.rows(at))]
        at = at[have_paths(at, self.ends.rows(nearest[at]))]
        labels[at] = self.labels[nearest[at]]
        return labels

    def merged(self, labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Join the labels of successive draws that have a path which the ends' own lacked."""
        from scipy.sparse.csgraph import connected_components

        chains, draws = np.nonzero(labels[:, 1:] != labels[:, :-1])
        pairs = np.sort([labels[chains, draws], labels[chains, draws + 1]], axis=0)
        starts, aims = positions[chains, draws], positions[chains, draws + 1]
        links = np.zeros((len(self.tops),) * 2, bool)
        for pair in np.unique(pairs, axis=1).T[:_MOST_PAIRS]:
            at = np.flatnonzero((pair == pairs.T).all(axis=1))[:_CROSSINGS]
            floors = np.tile(self.ends.heights[self.firsts[pair]].min(axis=0), (len(at), 1))
            links[tuple(pair)] = self.landscape.are_joined(starts[at], aims[at], floors).any()
        if self.landscape.chain.prepared.geometry.is_quotient:
            links |= self._joined_across_edge()
        return connected_components(links, directed=False)[1][labels]

    def _joined_across_edge(self) -> np.ndarray:
        """A quotient's coordinates end at a cut locus, which may run through a mode."""
        target, count = self.landscape.chain.prepared, len(self.tops)
        starts, aims = (self.tops[at] for at in np.indices((count, count)).reshape(2, -1))
        between = map_rows(_on_geodesic, target.geometry, [starts, aims], costly=True)
        heights = self.landscape.heights(between.reshape(-1, starts.shape[1]))[:, 1]
        peaks = self.ends.heights[self.firsts, 1]
        lowest = heights.reshape(count, count, -1).min(axis=2)
        return lowest > np.minimum.outer(peaks, peaks) - VALLEY


def _on_geodesic(geometry: CompiledGeometry, start: Array, aim: Array) -> Array:
    """Return positions along the shortest geodesic between two."""
    coordinates = coordinates_of(geometry)
    base = coordinates.to_point(start)
    velocity, _ = geometry.shortest_geodesic(coordinates.to_point(aim), base)
    place = lambda t: coordinates.from_point(geometry.exp(t * velocity, base))
    return lax.map(place, np.arange(0.05, 1, 0.1))
