"""How each node lies relative to the intrinsic mean: all that the estimators and regions need."""

from typing import NamedTuple

import numpy as np

from riemstat.summaries.cloud.exact_geodesics import points_on_geodesics
from riemstat.summaries.cloud.nodes import Nodes
from riemstat.summaries.cloud.shortest_paths import ShortestPaths


class GeodesicOffsets(NamedTuple):
    """The geodesics from the centre to the nodes.

    `chart @ frame` are their initial velocities, the markers z of Gallant's (12).
    `total_variation` is all that each coordinate rises and falls along them, the sums in his (10).
    """

    nodes: Nodes
    centre: np.ndarray  # (size,)
    frame: np.ndarray  # (dim, size), orthonormal in the metric
    chart: np.ndarray  # (nodes, dim); a row's norm is the node's distance from the centre
    total_variation: np.ndarray  # (nodes, size)
    paths: ShortestPaths | None  # None where the geodesics are the manifold's own

    def curve(self, target: int) -> np.ndarray:
        """Points along the geodesic from the centre to a node."""
        if self.paths is not None:
            return self.paths.curve(target)
        logs = self.chart[[target]] @ self.frame
        return points_on_geodesics(self.nodes, self.centre, logs, 32)[0]
