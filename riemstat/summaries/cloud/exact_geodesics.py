"""Geodesics from the manifold's own `log` and `exp`."""

from collections.abc import Callable

import numpy as np

from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived.jacobi_fields import shoot
from riemstat.geometry.periods import wrap
from riemstat.optimization.tangent_space import coordinates, frames_at
from riemstat.summaries.cloud.nodes import Nodes, cache_slices

_MAX_FAILED_CALLS = 200
_MAX_SEGMENTS = 512
_TOLERANCE = 1e-9
_SETTLED = 3e-3  # the relative change of the squared variation when the segments are doubled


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


def variation_along_geodesics(nodes: Nodes, start: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """How far each coordinate moves, up and down, along the geodesics t -> exp(t * log)."""
    probes = logs[:: max(1, len(logs) // 200)]
    segments, coarse = 4, _total_variation(nodes, start, probes, 4)
    while segments < _MAX_SEGMENTS:
        segments *= 2
        fine = _total_variation(nodes, start, probes, segments)
        before, after = np.sum(coarse**2, axis=0), np.sum(fine**2, axis=0)
        # The error falls tenfold with each doubling; the floor excuses constant coordinates.
        if np.all(np.abs(after - before) <= _SETTLED * after + 1e-18 * after.max()):
            break
        coarse = fine
    return _total_variation(nodes, start, logs, segments)


def points_on_geodesics(
    nodes: Nodes, start: np.ndarray, logs: np.ndarray, segments: int
) -> np.ndarray:
    """Evenly spaced points, of shape (len(logs), segments + 1, size)."""
    geometry = compile_geometry(nodes.given_manifold)
    points = np.empty((len(logs), segments + 1, len(start)))
    points[:, 0] = start
    if geometry.has_closed_form("exp") or len(geometry.factors()) > 1:
        vectors = logs[:, None] * np.linspace(0, 1, segments + 1)[1:, None]
        ends = nodes.given_manifold.exp(nodes.shaped(vectors), nodes.shaped(start))
        points[:, 1:] = ends.reshape(vectors.shape)
        if geometry.periods is not None:
            moves = wrap(np.diff(points, axis=1), geometry.periods.ravel())
            points[:, 1:] = start + np.cumsum(moves, axis=1)
        return points
    # A solver goes on from the last point, and does not start again for each.
    velocities = logs / segments
    for at in range(segments):
        shot = shoot(geometry, nodes.shaped(points[:, at]), nodes.shaped(velocities), _TOLERANCE)
        points[:, at + 1], velocities = shot.end, shot.end_velocity
    if not np.isfinite(points).all():
        raise ConvergenceError(
            "A geodesic from the mean to one of the points could not be followed."
        )
    return points


def _total_variation(
    nodes: Nodes, start: np.ndarray, logs: np.ndarray, segments: int
) -> np.ndarray:
    variation = np.empty(logs.shape)
    for part in cache_slices(len(logs), segments * logs.shape[1]):
        moves = np.diff(points_on_geodesics(nodes, start, logs[part], segments), axis=1)
        # Each segment is taken for a parabola, on which a coordinate may turn back.
        bends, moves = np.abs(np.gradient(moves, axis=1, edge_order=2)), np.abs(moves)
        turns = bends > 2 * moves
        moves[turns] = moves[turns] ** 2 / bends[turns] + bends[turns] / 4
        variation[part] = moves.sum(axis=1)
    return variation


def manifold_frames(nodes: Nodes, points: np.ndarray) -> np.ndarray:
    """The manifold's frames at `points`, of shape (len(points), dim, size)."""
    manifold = nodes.given_manifold
    frames = frames_at(compile_geometry(manifold), nodes.shaped(points))
    if not np.isfinite(frames).all():
        manifold.frame(nodes.shaped(points))  # which raises, and says why
    return frames.reshape(len(points), manifold.dim, -1)


def frame_coordinates(
    nodes: Nodes, base: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The manifold's frame at `base`, (dim, size), and tangent `vectors` in it, (N, dim)."""
    frame = manifold_frames(nodes, base[None])[0]
    # A coordinate is linear in the vector, so the metric is needed on a basis only.
    basis = np.linalg.svd(frame, full_matrices=False)[2]
    in_frame = coordinates(
        compile_geometry(nodes.given_manifold), *map(nodes.shaped, (basis, frame, base))
    )
    return frame, vectors @ basis.T @ in_frame
