"""The graph on a cloud's nodes, with its tangent planes: all that a search for paths needs."""

from functools import cached_property

import numpy as np

from riemstat._validation import as_count, as_positive
from riemstat.errors import InputError
from riemstat.summaries.cloud.box_graph import ImplicitGraph, box_graph
from riemstat.summaries.cloud.components import (
    box_coordinates,
    disconnected_error,
    grow_boxes,
    label_components,
)
from riemstat.summaries.cloud.neighbor_graph import (
    MOST_NEIGHBORS,
    StoredGraph,
    default_neighbors,
    graph_along_surface,
    neighbor_edges,
)
from riemstat.summaries.cloud.neighborhoods import Neighborhoods, find_neighborhoods, widened
from riemstat.summaries.cloud.nodes import Nodes
from riemstat.summaries.cloud.shortest_paths import ShortestPaths
from riemstat.summaries.cloud.tangent_planes import Planes, patch_size, tangent_planes

_MOST_WIDENINGS = 2
_FEWEST_CLUSTERS = 8
_LARGEST_CLUSTER = 0.02  # of the nodes


class CloudGraph:
    """The inside of a `PointCloud`, with its options. It indexes distinct nodes, not rows."""

    def __init__(
        self,
        nodes: Nodes,
        *,
        delta: float | str | None = None,
        neighbors: int | None = None,
        shorten: bool | None = None,
        dim: int | None = None,
    ) -> None:
        self.nodes = nodes
        self._given_dim = _checked_dim(dim, nodes)
        self.shorten = delta is None if shorten is None else bool(shorten)
        self.delta: float | None = None
        self.neighbors: int | None = None
        self.edges: StoredGraph | ImplicitGraph
        if delta is None:
            self.neighbors = None if neighbors is None else as_count(neighbors, "neighbors")
            starts, ends = self._connected_edges()
            frames = self.planes.ambient if nodes.has_chords and not self.planes.is_flat else None
            self.edges = graph_along_surface(nodes, starts, ends, frames)
        else:
            smallest = isinstance(delta, str) and delta == "smallest"
            self.delta = self.smallest_delta if smallest else as_positive(delta, "delta")
            self.edges = box_graph(nodes, box_coordinates(nodes), self.delta)

    @property
    def dim(self) -> int:
        if self.nodes.manifold is not None:
            return self.nodes.manifold.dim
        return self._given_dim or self.planes.frames.shape[1]

    @cached_property
    def smallest_delta(self) -> float:
        return grow_boxes(box_coordinates(self.nodes))[0]

    @property
    def nearest(self) -> np.ndarray:
        """Each node and its nearest neighbours, in order of distance."""
        return self.neighborhoods.near

    @cached_property
    def neighborhoods(self) -> Neighborhoods:
        for_planes = patch_size(self._given_dim or 0) if self.nodes.manifold is None else 0
        count = max(self.neighbors or 0, for_planes, MOST_NEIGHBORS)
        return find_neighborhoods(self.nodes, count, self._given_dim)

    def _connected_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Settle `neighbors`, and return the edges. A cloud that is in pieces is refused."""
        asked, count, error = self.neighbors, len(self.nodes), None
        for _ in range(_MOST_WIDENINGS + 1):
            found = self.neighborhoods
            self.neighbors = min(
                asked or default_neighbors(found.leader_count), found.leader_count - 1
            )
            starts, ends = neighbor_edges(found.near[:, : self.neighbors + 1], found.leaders)
            components = label_components(count, starts, ends)
            if components.max() == 0:
                return starts, ends
            error = error or (components, f"neighbors={self.neighbors}")
            # Many small pieces may be clusters that outnumber the neighbours; others are modes.
            sizes = np.sort(np.bincount(components))
            if asked or len(sizes) < _FEWEST_CLUSTERS or sizes[-2] > _LARGEST_CLUSTER * count:
                break
            self.neighborhoods = widened(self.nodes, found)
        assert error is not None
        raise disconnected_error(self.nodes, *error)

    @cached_property
    def planes(self) -> Planes:
        return tangent_planes(self.nodes, self.nearest, self._given_dim)

    def paths_from(self, source: int) -> ShortestPaths:
        """The shortest paths from one node, straightened if `shorten` says so."""
        paths = ShortestPaths(self.nodes, source, *self.edges.search(source))
        if self.shorten:
            paths.shorten(self.planes if self.nodes.has_chords else None)
        return paths


def _checked_dim(dim: int | None, nodes: Nodes) -> int | None:
    if dim is None:
        return None
    dim, size = as_count(dim, "dim"), nodes.points.shape[1]
    if nodes.manifold is not None and dim != nodes.manifold.dim:
        raise InputError(
            f"`dim` is {dim}, but the manifold's is {nodes.manifold.dim}. Leave it out."
        )
    if dim > size:
        raise InputError(f"`dim` is {dim}, but a point has only {size} coordinates.")
    return dim
