"""A mesh of a surface in three dimensions, from its nearest-point map alone."""

from collections.abc import Callable

import numpy as np

_CELLS = 30
_MARGIN = 0.25


def surface_mesh(points: np.ndarray, project: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Quadrilaterals, of shape (faces, 4, 3), that cover the surface around `points`.

    A grid edge crosses the surface where the offsets of its two ends from their nearest points
    are opposed. Each such edge gives one face, whose corners are the nearest points to the centres
    of the four cells around it. That needs no equation, and no inside or outside. `project` maps
    (n, 3) to (n, 3), with NaN where it fails.
    """
    side = np.ptp(points, axis=0).max()
    if side == 0:
        return np.empty((0, 4, 3))
    cell = side * (1 + 2 * _MARGIN) / _CELLS
    # The odd shift keeps grid nodes off planes of symmetry, where nearest points are not unique.
    origin = points.min(axis=0) - _MARGIN * side - 0.137 * cell
    counts = np.ceil((points.max(axis=0) + _MARGIN * side - origin) / cell).astype(int) + 1
    offsets = _offsets_near_surface((points - origin) / cell, counts, origin, cell, project)

    corners = []
    for axis in range(3):
        along, first, second = np.roll(np.eye(3), -axis, axis=0)
        here, there = np.delete(offsets, -1, axis), np.delete(offsets, 0, axis)
        opposed = np.sum(here * there, axis=-1) < 0
        crossing = np.argwhere(opposed & (here[..., axis] < 0) & (there[..., axis] > 0))
        around = np.array([first + second, first - second, -first - second, second - first])
        corners.append(crossing[:, None] + (along + around) / 2)
    centres, index = np.unique(np.concatenate(corners).reshape(-1, 3), axis=0, return_inverse=True)
    if not len(centres):
        return np.empty((0, 4, 3))
    faces = project(origin + cell * centres)[index.ravel()].reshape(-1, 4, 3)
    return faces[np.ptp(faces, axis=1).max(axis=1) < 3 * cell]


def _offsets_near_surface(
    seeds: np.ndarray,
    counts: np.ndarray,
    origin: np.ndarray,
    cell: float,
    project: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Each node less its nearest point, in cells. Grown from the seeds: far projections fail."""
    from scipy.ndimage import binary_dilation

    offsets = np.full((*counts, 3), np.nan)
    tried, near = np.zeros(counts, dtype=bool), np.zeros(counts, dtype=bool)
    near[tuple(np.rint(seeds).astype(int).T)] = True
    while (fresh := binary_dilation(near, np.ones((3, 3, 3))) & ~tried).any():
        nodes = origin + cell * np.argwhere(fresh)
        offsets[fresh] = (nodes - project(nodes)) / cell
        tried |= fresh
        near = np.linalg.norm(offsets, axis=-1) < 0.9
    return offsets
