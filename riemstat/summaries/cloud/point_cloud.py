"""Geodesics on a cloud of points."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat._validation import as_count, as_positive
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.results.names import Names
from riemstat.summaries.cloud.box_graph import ImplicitGraph, box_graph
from riemstat.summaries.cloud.components import box_coordinates, grow_boxes
from riemstat.summaries.cloud.neighbor_graph import (
    StoredGraph,
    default_neighbors,
    level_graph,
    nearest_nodes,
    neighbor_edges,
)
from riemstat.summaries.cloud.nodes import Nodes, read_nodes
from riemstat.summaries.cloud.shortest_paths import Paths
from riemstat.summaries.cloud.tangent_planes import Planes, patch_size, tangent_planes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PointCloud:
    """A sample on a curved surface, joined into a graph whose paths stand in for geodesics.

    By default each point is joined to its near neighbours, edges that leave the surface are
    dropped, and each shortest path is then pulled straight. With `delta`, the graph is that of
    Gallant, "Variance-covariance from a Metropolis chain on a curved, singular manifold".
    Repeated rows are one node with a weight.

    Parameters
    ----------
    points : Draws or array_like, shape (N, *shape) or (chains, draws, *shape)
    manifold : Manifold, optional
        Gives the metric and the tangent planes. Without one, the metric is that of the
        coordinates, and the planes are fitted to neighbouring points.
    delta : float or "smallest", optional
        Join two points if no coordinate differs by more than `delta` times its largest move
        within a chain (for unordered points, its standard deviation).
    neighbors : int, optional
        The number of neighbours in the default graph: by default √N, between 8 and 30.
    shorten : bool, optional
        Whether to pull paths straight. By default true, unless `delta` is given.
    dim : int, optional
        The surface's dimension, where there is no manifold. By default it is estimated.
    chains : int, optional
        Says that the rows are this many chains of equal length, one after another.
    names : sequence of str, or mapping, optional
        Names for the coordinates, as in `Draws`. By default a DataFrame's or the draws' own.

    Attributes
    ----------
    manifold : Manifold or None
    delta : float or None
    neighbors : int or None
    shorten : bool

    Examples
    --------
    >>> import numpy as np
    >>> import riemstat as rs
    >>> angles = np.linspace(0, np.pi, 101)
    >>> cloud = rs.PointCloud(np.column_stack([np.cos(angles), np.sin(angles)]))
    >>> round(float(cloud.distances(0)[100]), 2)
    3.14
    >>> cloud.path(0, 100)[[0, -1]]
    array([  0, 100])
    """

    def __init__(
        self,
        points: Any,
        *,
        manifold: Any = None,
        delta: float | str | None = None,
        neighbors: int | None = None,
        shorten: bool | None = None,
        dim: int | None = None,
        chains: int | None = None,
        names: Names = None,
    ) -> None:
        if delta is not None and neighbors is not None:
            raise InputError("`delta` and `neighbors` choose different graphs. Give only one.")
        if shorten not in (None, True, False):
            raise InputError(f"`shorten` must be True, False or None, not {shorten!r}.")
        if not isinstance(points, Nodes):
            points = read_nodes(points, manifold, chains=chains, names=names)
        self._nodes: Nodes = points
        self._given_dim = _checked_dim(dim, points)
        self.manifold = points.manifold
        self.shorten = delta is None if shorten is None else bool(shorten)
        self.delta: float | None = None
        self.neighbors: int | None = None
        self._graph: StoredGraph | ImplicitGraph
        if delta is None:
            wanted = default_neighbors(len(points)) if neighbors is None else neighbors
            self.neighbors = min(as_count(wanted, "neighbors"), len(points) - 1)
            edges = neighbor_edges(points, self._near[:, : self.neighbors + 1])
            frames = self._planes.ambient if points.has_chords and not self._planes.level else None
            self._graph = level_graph(points, *edges, frames)
        else:
            smallest = isinstance(delta, str) and delta == "smallest"
            self.delta = self.smallest_delta if smallest else as_positive(delta, "delta")
            self._graph = box_graph(points, box_coordinates(points), self.delta)

    def __len__(self) -> int:
        return len(self._nodes.node_of_row)

    def __repr__(self) -> str:
        graph = f"neighbors={self.neighbors}" if self.delta is None else f"delta={self.delta:.4g}"
        return (
            f"PointCloud({len(self):,} rows, {len(self._nodes):,} distinct, "
            f"shape={self._nodes.shape}, {graph}, shorten={self.shorten})"
        )

    @property
    def dim(self) -> int:
        """The surface's dimension: the manifold's, the one given, or an estimate that errs high."""
        if self.manifold is not None:
            return self.manifold.dim
        return self._given_dim or self._planes.frames.shape[1]

    @cached_property
    def smallest_delta(self) -> float:
        """The smallest `delta` at which the cloud is in one piece."""
        return grow_boxes(box_coordinates(self._nodes))[0]

    def distances(self, i: int) -> np.ndarray:
        """Return the length of the path from row `i` to every row, with shape (N,)."""
        paths = self._paths(self._node(i, "i"))
        warn_if_doubtful(paths)
        return paths.lengths[self._nodes.node_of_row]

    def path(self, i: int, j: int) -> np.ndarray:
        """Return the rows on the graph's shortest path from row `i` to row `j`, both included.

        A repeated point on the way is named by its first row.
        """
        source, target = self._node(i, "i"), self._node(j, "j")
        route = Paths(self._nodes, source, *self._graph.search(source)).route(target)
        first, last = int(i) % len(self), int(j) % len(self)
        return np.array([first, *self._nodes.first_row[route[1:-1]], *[last] * (first != last)])

    def geodesic(self, i: int, j: int) -> np.ndarray:
        """Return points along the path from row `i` to row `j`, with shape (corners, *shape).

        The corners of a shortened path lie in the tangent planes of the rows of `path`, so they
        are near the surface and not exactly on it.
        """
        source, target = self._node(i, "i"), self._node(j, "j")
        return self._nodes.shaped(self._paths(source).curve(target))

    def plot(self, source: int = 0, *, coordinates: Any = None, ax: Any = None) -> "Figure":
        """Plot the cloud, coloured by distance from row `source`, with some paths from that row.

        `coordinates` chooses two or three, by name or index, and `ax` gives axes to draw on.
        """
        from riemstat.summaries.regions.figures import plot_paths

        return plot_paths(self._paths(self._node(source, "source")), coordinates, ax)

    @cached_property
    def _near(self) -> np.ndarray:
        for_planes = patch_size(self._given_dim or 0) if self.manifold is None else 0
        return nearest_nodes(self._nodes, max(self.neighbors or 0, for_planes, 30))

    @cached_property
    def _planes(self) -> Planes:
        return tangent_planes(self._nodes, self._near, self._given_dim)

    def _paths(self, source: int) -> Paths:
        paths = Paths(self._nodes, source, *self._graph.search(source))
        if self.shorten:
            paths.shorten(self._planes if self._nodes.has_chords else None)
        return paths

    def _node(self, row: Any, name: str) -> int:
        whole = isinstance(row, int | np.integer) and not isinstance(row, bool)
        if not (whole and -len(self) <= row < len(self)):
            raise InputError(f"`{name}` must be the index of one of {len(self)} rows, not {row!r}.")
        return int(self._nodes.node_of_row[row])


def warn_if_doubtful(paths: Paths) -> None:
    """Warn if more than a few of the paths could not be shortened with confidence."""
    if (share := paths.nodes.weights @ paths.doubtful) > 0.05:
        fix = "Give the manifold" if paths.nodes.manifold is None else "Add points"
        _warn(
            f"{share:.0%} of the paths bend round a gap in the cloud, where the surface's shape is "
            f"not known, so their shortened lengths are rough. {fix}, or keep the paths within "
            f"the cloud by PointCloud(..., shorten=False).",
            ConvergenceWarning,
        )


def _checked_dim(dim: Any, nodes: Nodes) -> int | None:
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
