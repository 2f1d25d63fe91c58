"""The geodesics from the intrinsic mean to the nodes: exact, straight, or through the graph."""

from dataclasses import replace

import numpy as np

from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived.logs import Logs
from riemstat.geometry.orbits import canonical
from riemstat.optimization.tangent_space import tangent_parts
from riemstat.summaries.cloud.exact_geodesics import (
    frame_coordinates,
    variation_along_geodesics,
)
from riemstat.summaries.cloud.graph import CloudGraph
from riemstat.summaries.cloud.neighbor_graph import MOST_NEIGHBORS
from riemstat.summaries.cloud.nodes import Nodes, row_norms, unit_rows
from riemstat.summaries.cloud.offsets import GeodesicOffsets
from riemstat.summaries.cloud.shortest_paths import ShortestPaths
from riemstat.summaries.cloud.standardized import Span
from riemstat.summaries.cloud.tangent_planes import patch_size, principal_directions
from riemstat.summaries.frechet import MeanObjective
from riemstat.summaries.scale.refine_mean import off_centre, refine_mean
from riemstat.summaries.sum_of_distances.minimize import minimize

_SAME_HEADING = 0.04  # standard deviations, in every coordinate


def exact_offsets(nodes: Nodes) -> GeodesicOffsets:
    """From the Fréchet mean and the manifold's own geodesics."""
    mean = minimize(MeanObjective, nodes.given_manifold, nodes.shaped(nodes.points), nodes.counts)
    centre, logs = mean.center.point, mean.center.logs[mean.point_of_row]
    if (geometry := compile_geometry(nodes.given_manifold)).has_orbits:
        centre = canonical(geometry, centre)
        nodes = replace(nodes, points=nodes.aligned(nodes.points, centre.ravel()))
    if geometry.is_quotient:  # its vectors turn with their base point
        logs = Logs(geometry, nodes.shaped(nodes.points)).at(centre)[0]
    centre, logs = centre.flatten(), logs.reshape(len(nodes), -1)
    variation = variation_along_geodesics(nodes, centre, logs)
    return GeodesicOffsets(nodes, centre, *frame_coordinates(nodes, centre, logs), variation, None)


def flat_offsets(nodes: Nodes, span: Span) -> GeodesicOffsets:
    """Where the manifold is flat its geodesics are straight, and need no solver."""
    return GeodesicOffsets(
        nodes, nodes.mean, *span.flat_chart(), np.abs(nodes.points - nodes.mean), None
    )


def graph_offsets(graph: CloudGraph, paths: ShortestPaths) -> GeodesicOffsets:
    """From the graph's paths: each node's heading at the centre, given its path's length."""
    best, count = paths.source, len(graph.nodes)
    # Gallant's graph, and one whose paths keep to the nodes, have a node for their mean.
    is_free = graph.shorten and graph.delta is None and graph.nodes.has_chords
    if is_free:
        paths = refine_mean(graph, paths)
    planes, centre = paths.planes, paths.nodes.points[paths.source]
    if is_free and planes is not None and planes.frames.shape[1] == graph.dim:
        frame = planes.frames[paths.source]
        headings = _straightened_headings(paths, frame)
    else:
        frame, headings = _projected_chords(graph, paths, best)
    # A node straight above the centre has no heading, but its distance must still count.
    headings[row_norms(headings) == 0, 0] = 1
    chart = paths.lengths[:, None] * unit_rows(headings)
    return GeodesicOffsets(
        graph.nodes, centre, frame, chart[:count], paths.total_variation()[:count], paths
    )


def _straightened_headings(paths: ShortestPaths, frame: np.ndarray) -> np.ndarray:
    """Beyond a fold, a projected chord would hand the fold's length to the other coordinates.

    Where it agrees with the straightened path it is kept, as it is free of the graph's noise.
    """
    nodes, lengths = paths.nodes, paths.lengths[:, None]
    straightened = lengths * unit_rows(paths.headings())
    if nodes.embedded is not nodes.points:
        return straightened
    projected = lengths * unit_rows((nodes.points - nodes.points[paths.source]) @ frame.T)
    agrees = off_centre(nodes, (projected - straightened) @ frame).max(axis=1) < _SAME_HEADING
    return np.where(agrees[:, None], projected, straightened)


def _projected_chords(
    graph: CloudGraph, paths: ShortestPaths, best: int
) -> tuple[np.ndarray, np.ndarray]:
    nodes, centre = paths.nodes, paths.nodes.points[paths.source]
    deviations = nodes.points - centre
    if nodes.manifold is None:
        frame = _fitted_frame(graph, best)
        return frame, deviations @ frame.T
    geometry = compile_geometry(nodes.given_manifold)
    tangents = tangent_parts(geometry, nodes.shaped(deviations), nodes.shaped(centre))
    tangents = tangents.reshape(deviations.shape)
    if not nodes.has_chords:
        # In another metric the chord says little about where the geodesic sets out.
        tangents[paths.solved] = paths.logs
    return frame_coordinates(nodes, centre, tangents)


def _fitted_frame(graph: CloudGraph, source: int) -> np.ndarray:
    frame = graph.planes.frames[source]
    if len(frame) == graph.dim:
        return frame
    patch = graph.nodes.points[graph.nearest[source, : max(MOST_NEIGHBORS, patch_size(graph.dim))]]
    return principal_directions(patch[None], graph.dim)[0]
