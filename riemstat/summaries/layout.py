"""How each node lies relative to the intrinsic mean: all that the estimators need."""

from typing import NamedTuple

import numpy as np

from riemstat.summaries.cloud import PointCloud
from riemstat.summaries.frechet import frechet_mean
from riemstat.summaries.nodes import Nodes, row_norms, unit_rows
from riemstat.summaries.own_geodesics import (
    frame_coordinates,
    points_on_geodesics,
    travel_along_geodesics,
)
from riemstat.summaries.paths import Paths
from riemstat.summaries.planes import patch_size, principal_directions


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


def exact_layout(nodes: Nodes) -> Layout:
    """From the Fréchet mean and the manifold's own geodesics."""
    manifold, points = nodes.manifold, nodes.shaped(nodes.points)
    mean = frechet_mean(manifold, points, nodes.weights).point
    centre, logs = mean.ravel(), manifold.log(points, mean).reshape(len(nodes), -1)
    frame = manifold.frame(mean).reshape(manifold.dim, -1)
    travel = travel_along_geodesics(nodes, centre, logs)
    return Layout(nodes, centre, frame, frame_coordinates(nodes, centre, logs), travel, None)


def graph_layout(cloud: PointCloud, paths: Paths) -> Layout:
    """From the graph's paths: each node's chord, projected on the plane and given its length."""
    nodes, centre = cloud._nodes, cloud._nodes.points[paths.source]
    offsets = nodes.points - centre
    if nodes.manifold is None:
        frame = _fitted_frame(cloud, paths.source)
        headings = offsets @ frame.T
    else:
        frame = nodes.manifold.frame(nodes.shaped(centre)).reshape(cloud.dim, -1)
        tangents = nodes.manifold.to_tangent(nodes.shaped(offsets), nodes.shaped(centre))
        tangents = tangents.reshape(offsets.shape)
        if not nodes.has_chords:
            # In another metric the chord says little about where the geodesic sets out.
            tangents[paths.solved] = paths.logs
        headings = frame_coordinates(nodes, centre, tangents)
    # A node straight above the centre has no heading, but its distance must still count.
    headings[row_norms(headings) == 0, 0] = 1
    chart = paths.lengths[:, None] * unit_rows(headings)
    return Layout(nodes, centre, frame, chart, paths.travel(), paths)


def _fitted_frame(cloud: PointCloud, source: int) -> np.ndarray:
    frame = cloud._planes.frames[source]
    if len(frame) == cloud.dim:
        return frame
    patch = cloud._nodes.points[cloud._near[source, : max(30, patch_size(cloud.dim))]]
    return principal_directions(patch[None], cloud.dim)[0]
