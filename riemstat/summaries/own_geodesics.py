"""Geodesics from the manifold's own `log` and `exp`."""

from collections.abc import Callable

import numpy as np

from riemstat.errors import ConvergenceError, InputError
from riemstat.summaries.nodes import Nodes, blocks
from riemstat.summaries.units import manifold_frames, needs_fine_frames

_MAX_FAILED_CALLS = 200
_MAX_SEGMENTS = 512


def where_possible(
    function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, size: int
) -> np.ndarray:
    """Apply a manifold's method to `rows`, and give `size` NaNs for each row that it refuses."""
    values = np.full((len(rows), size), np.nan)
    waiting, failures = [np.arange(len(rows))], 0
    while waiting and failures < _MAX_FAILED_CALLS:
        if len(part := waiting.pop(0)):
            try:
                values[part] = function(rows[part]).reshape(len(part), size)
            except (InputError, ConvergenceError, NotImplementedError):
                failures += 1
                waiting += np.array_split(part, min(8, len(part))) if len(part) > 1 else []
    return values


def travel_along_geodesics(nodes: Nodes, start: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """How far each coordinate moves, up and down, along the geodesics t -> exp(t * log)."""
    probes = logs[:: max(1, len(logs) // 200)]
    segments, coarse = 4, _travel(nodes, start, probes, 4)
    while segments < _MAX_SEGMENTS:
        segments *= 2
        fine = _travel(nodes, start, probes, segments)
        before, after = np.sum(coarse**2, axis=0), np.sum(fine**2, axis=0)
        # The error falls fourfold with each doubling; the floor excuses constant coordinates.
        if np.all(after - before <= 3e-3 * after + 1e-18 * after.max()):
            break
        coarse = fine
    return _travel(nodes, start, logs, segments)


def points_on_geodesics(
    nodes: Nodes, start: np.ndarray, logs: np.ndarray, segments: int
) -> np.ndarray:
    """Evenly spaced points, of shape (len(logs), segments + 1, size)."""
    vectors = logs[:, None] * np.linspace(0, 1, segments + 1)[1:, None]
    points = nodes.manifold.exp(nodes.shaped(vectors), nodes.shaped(start)).reshape(vectors.shape)
    return np.concatenate([np.broadcast_to(start, points[:, :1].shape), points], axis=1)


def _travel(nodes: Nodes, start: np.ndarray, logs: np.ndarray, segments: int) -> np.ndarray:
    travel = np.empty(logs.shape)
    for part in blocks(len(logs), segments * logs.shape[1]):
        points = points_on_geodesics(nodes, start, logs[part], segments)
        travel[part] = np.abs(np.diff(points, axis=1)).sum(axis=1)
    return travel


def frame_coordinates(nodes: Nodes, base: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Tangent `vectors` in the manifold's frame at `base`, with shape (len(vectors), dim)."""
    if needs_fine_frames(nodes):
        return vectors @ manifold_frames(nodes, base[None])[0].T
    manifold, base = nodes.manifold, nodes.shaped(base)
    frame = manifold.frame(base)
    # A coordinate is linear in the vector, so the metric is needed on a basis only.
    basis = np.linalg.svd(frame.reshape(manifold.dim, -1), full_matrices=False)[2]
    return vectors @ basis.T @ manifold.inner_product(nodes.shaped(basis)[:, None], frame, base)
