"""An intrinsic mean between the nodes.

The best node is best in the coordinates with the largest units, and may be anywhere in the others.
In many dimensions no node is near the mean at all. Either would inflate the standard deviations.
"""

from dataclasses import replace

import numpy as np

from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.compiler import properties_of
from riemstat.summaries.cloud.graph import CloudGraph
from riemstat.summaries.cloud.neighbor_graph import StoredGraph
from riemstat.summaries.cloud.nodes import Nodes, row_dots, row_norms
from riemstat.summaries.cloud.shortest_paths import ShortestPaths
from riemstat.summaries.cloud.standardized import quadratic_terms
from riemstat.summaries.cloud.tangent_planes import planes_at

_STEPS = 4
_LINKS = 30
_MAX_TERMS = 500
_STRAIGHT = 1.02  # a link's length along the surface, over its chord


def off_centre(nodes: Nodes, step: np.ndarray) -> np.ndarray:
    """The size of a step in each coordinate's standard deviations."""
    return np.abs(step) / np.where(nodes.constant, np.inf, nodes.sd)


def refine_mean(graph: CloudGraph, paths: ShortestPaths) -> ShortestPaths:
    """Step from the best node to the mean, which joins the nodes last, with no weight.

    A node within two standard errors of the mean stays: it is as good, and exactly on the surface.
    """
    nodes = graph.nodes
    for _ in range(_STEPS):
        step = mean_step(paths)
        if off_centre(nodes, step).max() <= 2 / np.sqrt(len(nodes)):
            break
        try:
            paths = _paths_after(graph, paths, step)
        except (InputError, ConvergenceError):
            break  # The caller warns of a centre that is still far off.
    return paths


def mean_step(paths: ShortestPaths) -> np.ndarray:
    """The mean of the tangent vectors that lead from the source along shortened `paths`."""
    nodes, planes = paths.nodes, paths.planes
    assert planes is not None
    if planes.is_flat:
        return nodes.mean - nodes.points[paths.source]
    return nodes.weights @ paths.headings() @ planes.frames[paths.source]


def _on_surface(paths: ShortestPaths, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where `step` leads from the source, and a frame there for want of the manifold's."""
    nodes, planes = paths.nodes, paths.planes
    assert planes is not None and paths.chart is not None
    start, frame = nodes.points[paths.source], planes.frames[paths.source]
    manifold = None if nodes.manifold is None else nodes.given_manifold
    if manifold is not None and not properties_of(manifold).has_costly_solvers:
        end = manifold.exp(nodes.shaped(step), nodes.shaped(start))
        return nodes.aligned(end.ravel(), start), frame
    if manifold is not None:
        return manifold.projection(nodes.shaped(start + step)).ravel(), frame

    # The height of the surface over the plane, from a paraboloid through the nearest nodes.
    dim = len(frame) - len(planes.thin)
    terms = (dim + 1) * (dim + 2) // 2
    if terms > min(_MAX_TERMS, len(nodes) / 2):
        return start + step, frame
    chart = paths.chart[:, :dim]
    near = np.argsort(row_norms(chart - nodes.weights @ chart))[: 2 * terms + 2]
    offsets = nodes.points[near] - (start + step)
    along = offsets @ frame[:dim].T
    reach = np.maximum(np.abs(along).max(axis=0), np.finfo(float).tiny)
    heights = offsets - offsets @ frame.T @ frame
    fit = np.linalg.lstsq(quadratic_terms(along / reach), heights)[0]
    tilted = frame[:dim] + fit[1 : dim + 1] / reach[:, None]
    tilted = np.linalg.solve(np.linalg.cholesky(tilted @ tilted.T), tilted)
    return start + step + fit[0], np.vstack([tilted, frame[dim:]])


def _paths_after(graph: CloudGraph, paths: ShortestPaths, step: np.ndarray) -> ShortestPaths:
    """Shortened paths from the point that `step` leads to."""
    nodes, own, count = graph.nodes, graph.planes, len(graph.nodes)
    point, fitted = (nodes.mean, own.frames[0]) if own.is_flat else _on_surface(paths, step)
    joined = replace(
        nodes, points=np.vstack([nodes.points, point]), counts=np.append(nodes.counts, 0)
    )
    chords = joined.chords(count)
    if own.is_flat:
        frames = np.broadcast_to(own.frames[0], (count + 1, *own.frames.shape[1:]))
        moved = ShortestPaths(joined, count, chords, np.full(count + 1, count))
        moved.shorten(own._replace(ambient=frames, frames=frames))
        return moved

    assert paths.chart is not None
    # A near node is linked only if the surface runs straight to it, and not round a fold.
    chart = paths.chart[:count] - nodes.weights @ paths.chart[:count]
    links = np.argsort(row_dots(chart, chart))[:_LINKS]
    straight = row_norms(chart[links]) <= _STRAIGHT * chords[links]
    links = np.union1d(links[:1], links[straight])
    if nodes.manifold is None:
        ambient = frame = fitted[None]
    else:
        ambient, frame = planes_at(joined, np.array([count]))
    frames = np.concatenate([own.frames, frame])
    ambient = frames if own.ambient is own.frames else np.concatenate([own.ambient, ambient])
    assert isinstance(graph.edges, StoredGraph)
    moved = ShortestPaths(joined, count, *graph.edges.search_from_new(links, chords[links]))
    moved.shorten(own._replace(ambient=ambient, frames=frames))
    return moved
