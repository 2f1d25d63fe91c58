"""How each node lies relative to the intrinsic mean: all that the estimators and regions need."""

from typing import NamedTuple

import numpy as np

from riemstat.summaries.cloud.exact_geodesics import points_on_geodesics
from riemstat.summaries.cloud.nodes import Nodes
from riemstat.summaries.cloud.shortest_paths import Paths


class Layout(NamedTuple):
    """`chart @ frame` are the markers z of Gallant's (12), and `travel` the sums in his (10)."""

    nodes: Nodes
    centre: np.ndarray  # (size,)
    frame: np.ndarray  # (dim, size), orthonormal in the metric
    chart: np.ndarray  # (nodes, dim); a row's norm is the node's distance from the centre
    travel: np.ndarray  # (nodes, size)
    paths: Paths | None  # None where the geodesics are the manifold's own

    def curve(self, target: int) -> np.ndarray:
        """Points along the geodesic from the centre to a node."""
        if self.paths is not None:
            return self.paths.curve(target)
        logs = self.chart[[target]] @ self.frame
        return points_on_geodesics(self.nodes, self.centre, logs, 32)[0]
