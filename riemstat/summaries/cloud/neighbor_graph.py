"""The default graph: near neighbours, less the edges that leave the surface."""

from typing import Any

import numpy as np

from riemstat.summaries.cloud.nodes import Nodes, cache_slices, row_dots

_FEWEST_NEIGHBORS, MOST_NEIGHBORS = 8, 30  # by default
_MAX_TILT = 0.5  # an edge's normal part, as a share of its length


class StoredGraph:
    """A graph whose edges fit in memory. Each edge is given once."""

    cost = 1.0

    def __init__(self, count: int, starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray):
        upper = _matrix(count, starts, ends, lengths)
        self.matrix = upper + upper.T

    def search(self, source: int) -> tuple[np.ndarray, np.ndarray]:
        """Each node's distance from `source`, and the node before it on its shortest path."""
        return _search(self.matrix, source)

    def search_from_new(self, ends: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, ...]:
        """As `search`, from one more node, the last, whose edges of `lengths` lead to `ends`."""
        from scipy.sparse import csr_array

        old, new = self.matrix, self.matrix.shape[0]
        data = np.append(old.data, np.maximum(lengths, np.finfo(float).tiny))
        indices = np.append(old.indices, ends.astype(np.int32))
        starts = np.append(old.indptr, len(data)).astype(np.int32)
        return _search(csr_array((data, indices, starts), (new + 1, new + 1)), new)


def _search(matrix: Any, source: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse.csgraph import dijkstra

    distances, parents = dijkstra(matrix, indices=source, return_predecessors=True)
    parents[source] = source
    return distances, parents.astype(np.intp)


def default_neighbors(count: int) -> int:
    return int(np.clip(np.sqrt(count), _FEWEST_NEIGHBORS, MOST_NEIGHBORS))


def neighbor_edges(near: np.ndarray, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge from a node to a near neighbour or to its leader, once."""
    count = len(near)
    own, near = np.arange(count)[:, None], np.column_stack([leaders, near[:, 1:]])
    keys = np.sort((np.minimum(own, near) * count + np.maximum(own, near))[near != own])
    starts, ends = np.divmod(keys[np.diff(keys, prepend=-1) > 0], count)
    return starts, ends


def graph_along_surface(
    nodes: Nodes, starts: np.ndarray, ends: np.ndarray, frames: np.ndarray | None
) -> StoredGraph:
    """Keep the edges that lie near the planes at both ends, and a minimum spanning tree."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    count, lengths = len(nodes), nodes.lengths(starts, ends)
    kept = np.ones(len(starts), dtype=bool)
    if frames is not None:
        for part in cache_slices(len(starts), frames[0].size):
            chords = nodes.embedded[ends[part]] - nodes.embedded[starts[part]]
            for end in (starts[part], ends[part]):
                tangent = np.einsum("nij,nj->ni", frames[end], chords)
                kept[part] &= row_dots(tangent, tangent) >= (1 - _MAX_TILT**2) * lengths[part] ** 2
    if not kept.all():
        tree = minimum_spanning_tree(_matrix(count, starts, ends, lengths)).tocoo()
        low, high = np.sort([tree.row, tree.col], axis=0).astype(np.int64)
        kept[np.searchsorted(starts * count + ends, low * count + high)] = True
    return StoredGraph(count, starts[kept], ends[kept], lengths[kept])


def _matrix(count: int, starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> Any:
    from scipy.sparse import csr_array

    # SciPy's graph routines work on 32-bit indices.
    return csr_array((lengths, (starts.astype(np.int32), ends.astype(np.int32))), (count, count))
