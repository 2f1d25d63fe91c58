"""The node with the least mean squared distance to the others, without a search from each.

With F(s) the weighted mean of d(s, i)², three lower bounds rule nodes out:

1. A path is no shorter than its chord, so F(s) ≥ |p_s - extrinsic mean|² + tr V_EC.
2. After a search from a, the triangle inequality gives F(s) ≥ mean of (d(a, i) - d(a, s))².
   Each i may use its own a, and the bound is still a quadratic that is cheap for every s at once.
3. F(s) ≥ the mean square of the largest of all these bounds on each d(s, i), at O(N) for one s.
"""

from typing import Any, NamedTuple

import numpy as np

from riemstat.errors import ConvergenceWarning, _warn
from riemstat.summaries.cloud.graph import CloudGraph
from riemstat.summaries.cloud.nodes import Nodes, row_dots
from riemstat.summaries.cloud.shortest_paths import ShortestPaths

_FAR_LANDMARKS = 6
_RECENT = 6
_RIVALS = 12
_TESTS_A_SEARCH = 10
_SMALL, _LARGE = 500, 2500
_PATIENCE, _SETTLED_GAP = 12, 0.1
_SHORTENED_TRUST = 0.99  # the factor on triangle bounds from shortened lengths
_LATE = 0.8  # the share of the budget after which a gain shows that the search was cut short
_EARLY = 0.6  # and that before which far landmarks can still pay off


class Medoid(NamedTuple):
    """The paths from the best node, and by what share of its F another might yet beat it."""

    paths: ShortestPaths
    searches: int
    gap: float


def _default_budget(graph: CloudGraph) -> int:
    """A search from every node of a small cloud, and for a large one a fixed number."""
    nodes, cost = graph.nodes, graph.edges.cost
    if graph.shorten:
        cost += 9 if nodes.has_chords else 99
    return int(max(1e7 / (cost * len(nodes)), np.clip(400 / cost, 10, 400)))


def find_medoid(graph: CloudGraph, max_searches: int | None, bar: Any) -> Medoid:
    """Search from the most promising node until the bounds or the budget end it."""
    nodes = graph.nodes
    budget = min(len(nodes), max_searches or _default_budget(graph))
    bar.total += budget
    # Shortened lengths obey the triangle inequality only as far as they are accurate.
    bounds = _Bounds(
        nodes, 1.0 if not graph.shorten else 0.0 if len(nodes) <= _SMALL else _SHORTENED_TRUST
    )
    # In a large cloud, that leaves open many nodes which the chart has already ranked.
    may_settle = graph.shorten and max_searches is None and len(nodes) > _LARGE
    best = graph.paths_from(int(np.argmin(_from_mean(nodes, nodes.embedded))))
    bounds.learn(best)
    searches = found_at = 1
    while searches < budget:
        bar.update()
        if may_settle and searches - found_at >= _PATIENCE and bounds.gap < _SETTLED_GAP:
            break
        # Normal coordinates at the best node point to a better one; the bounds look further off.
        if best.chart is not None and searches % 3:
            source = bounds.candidate(_from_mean(nodes, best.chart))
        elif bounds.wants_far_landmark() and searches < _EARLY * budget:
            source = bounds.add_far_landmark()
        else:
            source = bounds.candidate(bounds.lower)
        if source is None and best.chart is not None and len(nodes) <= _LARGE:
            # Errors in shortened lengths can rule out a close rival, so the closest are searched.
            rivals = np.argsort(_from_mean(nodes, best.chart))[:_RIVALS]
            source = next((int(at) for at in rivals if np.isfinite(bounds.lower[at])), None)
        if source is None:
            break
        paths = graph.paths_from(source)
        searches += 1
        if bounds.learn(paths):
            best, found_at = paths, searches
    if bounds.gap > 0 and found_at > _LATE * budget:
        _warn(
            f"The search for the intrinsic mean was still improving when its {budget} searches ran "
            f"out; another point may have a mean squared distance up to {bounds.gap:.2%} smaller. "
            f"Raise `max_searches`.",
            ConvergenceWarning,
        )
    return Medoid(best, searches, bounds.gap)


def _from_mean(nodes: Nodes, coordinates: np.ndarray) -> np.ndarray:
    centred = coordinates - nodes.weights @ coordinates
    return row_dots(centred, centred)


class _Bounds:
    """Lower bounds on F at every node, infinite at those already searched, and the least F seen.

    Bounds from the triangle inequality are multiplied by `trust`.
    """

    def __init__(self, nodes: Nodes, trust: float) -> None:
        self.nodes, self.trust = nodes, trust
        self.least, self.best = np.inf, 0
        self.lower = np.zeros(len(nodes))
        if nodes.has_chords:
            squares = _from_mean(nodes, nodes.embedded)
            self.lower = squares + nodes.weights @ squares
        self.far_landmarks: list[int] = []
        self.landmarks: dict[int, np.ndarray] = {}

    @property
    def gap(self) -> float:
        return float(max(0.0, 1 - self.lower.min() / self.least))

    def learn(self, paths: ShortestPaths) -> bool:
        """Take in a search, and say whether its source is the best so far."""
        value = self.nodes.weights @ paths.lengths**2
        if improved := value < self.least:
            self.least, self.best = value, paths.source
        self.lower[paths.source] = np.inf
        if self.trust:
            self.landmarks[paths.source] = paths.lengths
            recent = [source for source in self.landmarks if source not in self.far_landmarks]
            if len(recent) > _RECENT:
                del self.landmarks[recent[0]]
            self._raise_by(paths.lengths[None])
            self._raise_by(np.array(list(self.landmarks.values())))
        return bool(improved)

    def wants_far_landmark(self) -> bool:
        """A search from the cloud's edge cannot win, but its triangles are the tightest."""
        many_open = int(np.sum(self.lower < self.least)) > 5 * _FAR_LANDMARKS
        return self.trust > 0 and len(self.far_landmarks) < _FAR_LANDMARKS and many_open

    def add_far_landmark(self) -> int:
        """The node farthest from all the landmarks."""
        remoteness = np.min(list(self.landmarks.values()), axis=0)
        self.far_landmarks.append(int(np.argmax(np.where(np.isinf(self.lower), -1, remoteness))))
        return self.far_landmarks[-1]

    def candidate(self, promise: np.ndarray) -> int | None:
        """The open node with the smallest `promise`, after trying the third bound on it."""
        tests = 0
        while (still_open := self.lower < self.least).any():
            source = int(np.argmin(np.where(still_open, promise, np.inf)))
            if self.trust and (tests := tests + 1) <= _TESTS_A_SEARCH:
                self.lower[source] = max(self.lower[source], self._third_bound(source))
            if self.lower[source] < self.least:
                return source
        return None

    def _raise_by(self, landmarks: np.ndarray) -> None:
        """The second bound, with each node using the landmark that is tightest at the best node."""
        chosen = np.abs(landmarks - landmarks[:, [self.best]]).argmax(axis=0)
        bound = np.zeros(len(self.nodes))
        for number, lengths in enumerate(landmarks):
            weights = np.where(chosen == number, self.nodes.weights, 0.0)
            if (share := weights.sum()) > 0:
                squares = (lengths - weights @ lengths / share) ** 2
                bound += share * squares + weights @ squares
        np.maximum(self.lower, self.trust * bound, out=self.lower)

    def _third_bound(self, source: int) -> float:
        floor = self.nodes.chords(source) if self.nodes.has_chords else np.zeros(len(self.nodes))
        for lengths in self.landmarks.values():
            np.maximum(floor, np.sqrt(self.trust) * np.abs(lengths - lengths[source]), out=floor)
        return float(self.nodes.weights @ floor**2)
