"""Gallant's graph, which joins the points that share a box of size Δ."""

import numpy as np

from riemstat.summaries.cloud.components import disconnected_error, grow_boxes
from riemstat.summaries.cloud.neighbor_graph import StoredGraph
from riemstat.summaries.cloud.nodes import Nodes, cache_slices

_MAX_STORED_DEGREE = 200
_GROUP = 96
# Rounding must neither drop the edge that defines Δ, nor favour a detour of equal length.
SLACK = 1 + 1e-12


def box_graph(nodes: Nodes, boxes: np.ndarray, delta: float) -> "StoredGraph | ImplicitGraph":
    """Store the edges if there are few to a node; otherwise find them anew in each search."""
    from scipy.spatial import KDTree

    reach = delta * SLACK
    components = grow_boxes(boxes, reach)[1]
    if components.max() > 0:
        raise disconnected_error(nodes, components, f"delta={delta:g}")
    tree = KDTree(boxes)
    probes = boxes[:: max(1, len(boxes) // 500)]
    degree = tree.query_ball_point(probes, reach, p=np.inf, return_length=True).mean()
    if degree > _MAX_STORED_DEGREE:
        return ImplicitGraph(nodes, boxes, reach, tree.indices, degree)
    starts, ends = tree.query_pairs(reach, p=np.inf, output_type="ndarray").T
    return StoredGraph(len(nodes), starts, ends, nodes.lengths(starts, ends))


class ImplicitGraph:
    """A box graph searched in O(N) memory, a group of nearby nodes at a time."""

    def __init__(
        self, nodes: Nodes, boxes: np.ndarray, reach: float, order: np.ndarray, degree: float
    ) -> None:
        self.nodes, self.boxes, self.reach = nodes, boxes, reach
        self.cost = degree / 100
        # Nodes that follow each other in a k-d tree's order are close together.
        self.groups = np.array_split(order, -(-len(order) // _GROUP))
        self.group_of = np.empty(len(order), dtype=int)
        for number, group in enumerate(self.groups):
            self.group_of[group] = number
        self.lows = np.array([boxes[group].min(axis=0) for group in self.groups])
        self.highs = np.array([boxes[group].max(axis=0) for group in self.groups])

    def search(self, source: int) -> tuple[np.ndarray, np.ndarray]:
        """Each node's distance from `source`, and the node before it on its shortest path."""
        everyone = np.arange(len(self.nodes))
        distances = self._edges(np.array([source]), everyone)[0]
        distances[source] = 0
        parents = np.full(len(everyone), source)
        # No detour beats a direct edge.
        pending = np.isfinite(distances)
        indirect = ~pending
        while indirect.any() and pending.any():
            group = self.groups[self.group_of[np.argmin(np.where(pending, distances, np.inf))]]
            senders = group[pending[group]]
            pending[senders] = False
            farther = indirect & (distances > distances[senders].min())
            receivers = np.flatnonzero(farther & self._within_reach(senders))
            for part in cache_slices(len(receivers), 4 * len(senders)):
                targets = receivers[part]
                offers = self._edges(targets, senders) + distances[senders]
                best = offers.argmin(axis=1)
                offered = offers[np.arange(len(targets)), best]
                better = offered * SLACK < distances[targets]
                improved = targets[better]
                distances[improved], parents[improved] = offered[better], senders[best[better]]
                pending[improved] = True
        return distances, parents

    def _within_reach(self, senders: np.ndarray) -> np.ndarray:
        low, high = self.boxes[senders].min(axis=0), self.boxes[senders].max(axis=0)
        gaps = np.maximum(self.lows - high, low - self.highs).max(axis=1)
        return (gaps <= self.reach)[self.group_of]

    def _edges(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The lengths of the edges between two sets of nodes, infinite where there is none."""
        from scipy.spatial.distance import cdist

        joined = cdist(self.boxes[first], self.boxes[second], "chebyshev") <= self.reach
        if self.nodes.has_chords:
            embedded = self.nodes.embedded
            return np.where(joined, cdist(embedded[first], embedded[second]), np.inf)
        lengths = np.full(joined.shape, np.inf)
        rows, columns = np.nonzero(joined)
        lengths[joined] = self.nodes.lengths(first[rows], second[columns])
        return lengths
