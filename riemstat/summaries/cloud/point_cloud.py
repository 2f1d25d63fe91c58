"""Geodesics on a cloud of points."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.results.names import Names
from riemstat.summaries.cloud.figures import CloudFigure
from riemstat.summaries.cloud.graph import CloudGraph
from riemstat.summaries.cloud.nodes import Coordinates, Nodes, read_nodes
from riemstat.summaries.cloud.shortest_paths import ShortestPaths, warn_of_rough_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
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
        points: ArrayLike | Nodes,
        *,
        manifold: Manifold | None = None,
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
        # For `scale`; not part of the documented interface.
        self.graph = CloudGraph(points, delta=delta, neighbors=neighbors, shorten=shorten, dim=dim)

    def __len__(self) -> int:
        return len(self.graph.nodes.node_of_row)

    def __repr__(self) -> str:
        graph = f"neighbors={self.neighbors}" if self.delta is None else f"delta={self.delta:.4g}"
        return (
            f"PointCloud({len(self):,} rows, {len(self.graph.nodes):,} distinct, "
            f"shape={self.graph.nodes.shape}, {graph}, shorten={self.shorten})"
        )

    @property
    def manifold(self) -> Manifold | None:
        """The manifold that was given, or that of the draws."""
        return self.graph.nodes.manifold

    @property
    def delta(self) -> float | None:
        """Gallant's Δ, or None for the default graph."""
        return self.graph.delta

    @property
    def neighbors(self) -> int | None:
        """The number of neighbours in the default graph, or None for Gallant's."""
        return self.graph.neighbors

    @property
    def shorten(self) -> bool:
        """Whether paths are pulled straight."""
        return self.graph.shorten

    @shorten.setter
    def shorten(self, value: bool) -> None:
        self.graph.shorten = value

    @property
    def dim(self) -> int:
        """The surface's dimension: the manifold's, the one given, or an estimate that errs high."""
        return self.graph.dim

    @property
    def smallest_delta(self) -> float:
        """The smallest `delta` at which the cloud is in one piece."""
        return self.graph.smallest_delta

    def distances(self, i: int) -> np.ndarray:
        """Return the length of the path from row `i` to every row, with shape (N,)."""
        paths = self.graph.paths_from(self._node(i, "i"))
        warn_of_rough_paths(paths)
        return paths.lengths[self.graph.nodes.node_of_row]

    def path(self, i: int, j: int) -> np.ndarray:
        """Return the rows on the graph's shortest path from row `i` to row `j`, both included.

        A repeated point on the way is named by its first row.
        """
        source, target = self._node(i, "i"), self._node(j, "j")
        nodes, edges = self.graph.nodes, self.graph.edges
        route = ShortestPaths(nodes, source, *edges.search(source)).route(target)
        first, last = int(i) % len(self), int(j) % len(self)
        return np.array([first, *nodes.first_row[route[1:-1]], *[last] * (first != last)])

    def geodesic(self, i: int, j: int) -> np.ndarray:
        """Return points along the path from row `i` to row `j`, with shape (corners, *shape).

        The corners of a shortened path lie in the tangent planes of the rows of `path`, so they
        are near the surface and not exactly on it.
        """
        source, target = self._node(i, "i"), self._node(j, "j")
        return self.graph.nodes.shaped(self.graph.paths_from(source).curve(target))

    def plot(
        self, source: int = 0, *, coordinates: Coordinates = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the cloud, coloured by distance from row `source`, with some paths from that row.

        `coordinates` chooses two or three, by name or index, and `ax` gives axes to draw on.
        """
        paths = self.graph.paths_from(self._node(source, "source"))
        figure = CloudFigure(paths.nodes, coordinates, ax)
        figure.draw_rows(paths.lengths, "distance")
        figure.draw_geodesics(paths.curve)
        figure.draw_marker(paths.nodes.points[paths.source], "source", "o")
        return figure.finish()

    def _node(self, row: int, name: str) -> int:
        whole = isinstance(row, int | np.integer) and not isinstance(row, bool)
        if not (whole and -len(self) <= row < len(self)):
            raise InputError(f"`{name}` must be the index of one of {len(self)} rows, not {row!r}.")
        return int(self.graph.nodes.node_of_row[row])
