"""Shortening all the graph's paths from one node at once.

Moving each inner point of a path to the projected midpoint of its neighbours, again and again,
solves a linear system slowly. Here it is solved in one step: roll the tangent plane along the path,
so that the path leaves its trace on the source's plane, and replace the trace by a straight line.
Paths share their beginnings, so each node costs one small rotation. The length is exact on a
surface that unrolls, and otherwise errs by the square of the path's distance from the geodesic.
"""

from typing import NamedTuple

import numpy as np

from riemstat.summaries.cloud.nodes import Nodes, cache_slices, row_dots, row_norms, unit_rows

# A path has strayed if its mean offset from the geodesic exceeds both of these.
_OFFSET_IN_RADII = 0.15  # of curvature
_OFFSET_IN_EDGES = 1.5


class StraightenedTree(NamedTuple):
    """The tree of shortest paths, laid flat in the source's frame."""

    chart: np.ndarray  # (nodes, dim): where each node lands
    rotations: np.ndarray  # (nodes, dim, dim): from the node's frame to the source's
    arcs: np.ndarray  # the length of the unshortened path, along the surface
    strayed: np.ndarray  # whether the path is too far from its geodesic to be trusted


def count_hops(parents: np.ndarray) -> np.ndarray:
    """The number of edges from each node to the root, which is its own parent."""
    hops, ancestors = (parents != np.arange(len(parents))).astype(np.intp), parents
    while (more := hops[ancestors]).any():
        hops, ancestors = hops + more, ancestors[ancestors]
    return hops


def straighten(nodes: Nodes, frames: np.ndarray, parents: np.ndarray) -> StraightenedTree:
    """Lay flat the tree `parents`, given orthonormal ambient `frames`."""
    count, dim, _ = frames.shape
    steps, rotations, bends = np.empty((count, dim)), np.empty((count, dim, dim)), np.empty(count)
    for part in cache_slices(count, 4 * frames[0].size):
        chords = nodes.embedded[part] - nodes.embedded[parents[part]]
        steps[part], rotations[part], bends[part] = _roll(
            chords, frames[parents[part]], frames[part]
        )

    hops = count_hops(parents)
    order = np.argsort(hops, kind="stable")
    rotations[order[0]] = np.eye(dim)
    chart, swept = np.zeros((count, dim)), np.zeros((count, dim, dim))
    totals = np.column_stack([row_norms(steps), bends])
    for level in np.split(order, np.cumsum(np.bincount(hops))[:-1])[1:]:
        above = parents[level]
        carried, base = rotations[above], chart[above]
        step = np.einsum("nij,nj->ni", carried, steps[level])
        chart[level] = base + step
        rotations[level] = carried @ rotations[level]
        swept[level] = swept[above] + base[:, :, None] * step[:, None, :]
        totals[level] += totals[above]

    # A path with an area A between it and its geodesic errs by (A × curvature)² / length.
    arcs, bends = totals.T
    areas = row_norms((swept - swept.mT).reshape(count, -1)) / np.sqrt(8)
    offsets = areas / np.where(arcs > 0, arcs, 1.0)
    strayed = (offsets * bends > _OFFSET_IN_RADII * arcs) & (
        offsets * hops > _OFFSET_IN_EDGES * arcs
    )
    return StraightenedTree(chart, rotations, arcs, strayed)


def _roll(chords: np.ndarray, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each edge: its step in the frame before it, the turn between the frames, and its bend."""
    lengths, directions = row_norms(chords), unit_rows(chords)
    leaving = np.einsum("nij,nj->ni", before, directions)
    arriving = np.einsum("nij,nj->ni", after, directions)
    rise = directions - np.einsum("nij,ni->nj", before, leaving)
    fall = directions - np.einsum("nij,ni->nj", after, arriving)
    # The length of the cubic that is tangent to both planes.
    excess = (2 * row_dots(rise, rise) + 2 * row_dots(fall, fall) - row_dots(rise, fall)) / 30
    arcs = lengths * (1 + excess + 2.7 * excess**2)

    leaving, arriving = _heading(leaving), _heading(arriving)
    # The heading is carried to the heading, and what lies across it to the nearest directions.
    overlap = before @ np.ascontiguousarray(after.mT)
    overlap -= leaving[:, :, None] * np.einsum("ni,nij->nj", leaving, overlap)[:, None, :]
    missing = leaving - np.einsum("nij,nj->ni", overlap, arriving)
    overlap += missing[:, :, None] * arriving[:, None]
    return arcs[:, None] * leaving, _nearest_rotations(overlap), row_norms(rise - fall)


def _heading(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors; an edge along the normal has no heading, and any will do."""
    units = unit_rows(vectors)
    units[~units.any(axis=1), 0] = 1
    return units


def _nearest_rotations(matrices: np.ndarray) -> np.ndarray:
    """The polar factors, by Newton and Schulz's iteration: nearly all are close already."""
    identity = np.eye(matrices.shape[1])
    active, current = np.arange(len(matrices)), matrices
    for _ in range(8):
        defect = identity - np.ascontiguousarray(current.mT) @ current
        matrices[active] = current = current + 0.5 * (current @ defect)
        rough = np.einsum("nij,nij->n", defect, defect) > 1e-12
        active, current = active[rough], current[rough]
    left, _, right = np.linalg.svd(current)
    matrices[active] = left @ right
    return matrices
