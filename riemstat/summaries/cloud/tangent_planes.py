"""Tangent planes at the nodes: the manifold's own, or from local principal components."""

from typing import NamedTuple

import numpy as np

from riemstat._validation import require_memory
from riemstat.summaries.cloud.exact_geodesics import manifold_frames, where_possible
from riemstat.summaries.cloud.flatness import flat_span
from riemstat.summaries.cloud.nodes import Nodes, cache_slices, row_norms
from riemstat.summaries.cloud.standardized import find_span

_PROBES = 200
_GAP = 0.3  # a singular value over the one before it
_TINY = 1e-9  # a coordinate's spread, over the largest
_UNEXPLAINED = 0.05  # the share of a thin direction's local variance that marks it as noise


class Planes(NamedTuple):
    """Orthonormal frames, of shape (nodes, dim, size), in ambient and in points' coordinates.

    `thin` holds directions in which the cloud is too thin for its shape to show. Neighbours are
    scattered at random along them, so a path is taken to cross them in a straight line.
    `is_flat` says that the cloud fills a flat space, so that all frames are the same.
    """

    ambient: np.ndarray
    frames: np.ndarray
    thin: np.ndarray
    is_flat: bool = False


def tangent_planes(nodes: Nodes, near: np.ndarray, dim: int | None) -> Planes:
    """`near` lists each node's nearest nodes in order, itself first."""
    size = nodes.points.shape[1]
    if nodes.manifold is not None:
        if (span := flat_span(nodes)) is not None:
            return _flat_planes(nodes, span.flat_chart()[0])
        _require_frames(len(nodes), nodes.manifold.dim, size)
        ambient, frames = planes_at(nodes, np.arange(len(nodes)))
        if nodes.embedded is not nodes.points:
            return Planes(ambient, frames, np.empty((0, size)))
        return Planes(frames, frames, _split_axes(nodes, near)[1])

    resolved, thin = _split_axes(nodes, near)
    located = (nodes.points - nodes.mean) @ resolved.T
    # A thin direction may be tangent or normal, so `dim` does not say how many others there are.
    known = None if len(thin) else dim
    curved = min(known or _estimate_dim(located, near)[0], len(resolved))
    if curved == len(resolved):
        return _flat_planes(nodes, find_span(nodes).flat_chart()[0])

    _require_frames(len(nodes), curved + len(thin), size)
    frames = np.empty((len(nodes), curved + len(thin), size))
    frames[:, curved:] = thin
    patches = near[:, : patch_size(curved)]
    for part in cache_slices(len(nodes), patches.shape[1] * size):
        rough = principal_directions(located[patches[part]], curved)
        frames[part, :curved] = _refine_by_paraboloid(located, near[part], rough) @ resolved
    return Planes(frames, frames, thin)


def patch_size(dim: int) -> int:
    """Enough points to fit a plane, and few enough to stay on one side of a fold."""
    return 3 * dim + 3


def principal_directions(patches: np.ndarray, count: int) -> np.ndarray:
    """The `count` leading directions of each patch, of shape (patches, count, size)."""
    centred = patches - patches.mean(axis=1, keepdims=True)
    if centred.shape[2] > centred.shape[1] >= count:
        return np.linalg.svd(centred, full_matrices=False)[2][:, :count]
    return np.linalg.eigh(centred.mT @ centred)[1].mT[:, ::-1][:, :count]


def _refine_by_paraboloid(located: np.ndarray, near: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Turn each plane to touch the surface at its own node; a patch's plane fits its middle."""
    dim = frames.shape[1]
    if near.shape[1] < (size := dim * (dim + 3) // 2 + 7):
        return frames
    offsets = located[near[:, 1:size]] - located[near[:, :1]]
    offsets /= np.maximum(row_norms(offsets[:, -1]), np.finfo(float).tiny)[:, None, None]
    weights = 1 / (row_norms(offsets)[..., None] + 0.2)
    along, (first, second) = offsets @ frames.mT, np.triu_indices(dim)
    terms = weights * np.concatenate([along, along[..., first] * along[..., second]], axis=2)
    heights = weights * (offsets - along @ frames)
    gram = terms.mT @ terms + 1e-4 * np.eye(terms.shape[2])
    slopes = np.linalg.solve(gram, terms.mT @ heights)[:, :dim]
    return np.linalg.qr((frames + slopes).mT)[0].mT


def _require_frames(count: int, dim: int, size: int) -> None:
    fix = "Thin the points, or use geodesics='exact'."
    require_memory(24.0 * count * dim * size, f"The tangent planes at {count:,} points", fix)


def _flat_planes(nodes: Nodes, frame: np.ndarray) -> Planes:
    frames = np.broadcast_to(frame, (len(nodes), *frame.shape))
    return Planes(frames, frames, frame[:0], is_flat=True)


def planes_at(nodes: Nodes, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The manifold's frames at the `chosen` nodes, in ambient and in points' coordinates."""
    frames = manifold_frames(nodes, nodes.points[chosen])
    if nodes.embedded is nodes.points:
        return frames, frames
    return _pushed_forward(nodes, chosen, frames), frames


def _pushed_forward(nodes: Nodes, chosen: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """The frames' images under `embed`, by differences on whichever side stays in bounds."""
    step = 1e-6 * np.linalg.norm(nodes.embedded.std(axis=0))
    size = nodes.embedded.shape[1]
    images = np.full((*frames.shape[:2], size), np.nan)
    for signed in (step, -step):
        at, which = np.nonzero(np.isnan(images[..., 0]))
        moved = nodes.shaped(nodes.points[chosen[at]] + signed * frames[at, which])
        embedded = where_possible(nodes.given_manifold.embed, moved, size)
        images[at, which] = (embedded - nodes.embedded[chosen[at]]) / signed
    return np.nan_to_num(images)


def _probe_patches(located: np.ndarray, near: np.ndarray, size: int) -> np.ndarray:
    # A node that is no one's neighbour repeats another's patch, as a cluster's members do.
    rows = np.flatnonzero(np.bincount(near[:, 1:].ravel(), minlength=1))
    patches = located[near[rows[:: max(1, len(rows) // _PROBES)], :size]]
    return patches - patches.mean(axis=1, keepdims=True)


def _split_axes(nodes: Nodes, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cloud's principal axes: those along which neighbours show its shape, and the rest."""
    centred = nodes.points - nodes.mean
    spread = np.where(nodes.constant, 0.0, centred.std(axis=0))
    # Coordinates this much smaller than the others would drown in the rounding of a rotation.
    large = spread > _TINY * spread.max()
    tiny = np.eye(len(spread))[~large & ~nodes.constant]
    _, widths, rotation = np.linalg.svd(centred[:, large], full_matrices=False)
    kept = widths > 1e-12 * widths.max(initial=0.0)
    axes = np.zeros((kept.sum(), len(spread)))
    axes[:, large], widths = rotation[kept], widths[kept] / np.sqrt(len(nodes))

    located = centred @ axes.T
    radius = np.median(row_norms(centred - centred[near[:, min(10, near.shape[1] - 1)]]))
    thin = widths < min(widths.max(initial=0.0) / 3, radius / 2)
    if thin.any() and (wide := int(np.sum(~thin))) + 4 <= near.shape[1]:
        # A thin direction that is a smooth function of the wide ones does show its shape.
        patches = _probe_patches(located, near, patch_size(wide) + 3)
        basis, values = np.linalg.qr(patches[..., ~thin])[0], patches[..., thin]
        left = np.sum((values - basis @ (basis.mT @ values)) ** 2, axis=1)
        share = left / np.maximum(np.sum(values**2, axis=1), np.finfo(float).tiny)
        thin[thin] = np.median(share, axis=0) > _UNEXPLAINED
    return axes[~thin], np.vstack([axes[thin], tiny])


def local_shape(nodes: Nodes, near: np.ndarray) -> tuple[int, float]:
    """The neighbourhoods' dimension, and their thickness over their width; 1 if no surface."""
    return _estimate_dim((nodes.points - nodes.mean) @ _split_axes(nodes, near)[0].T, near)


def _estimate_dim(located: np.ndarray, near: np.ndarray) -> tuple[int, float]:
    """The first wide gap in the local singular values. In doubt, the cloud fills its space."""
    for dim in range(1, located.shape[1]):
        if near.shape[1] < 2 * dim + 2:
            break
        values = np.linalg.svd(_probe_patches(located, near, patch_size(dim) + 3), compute_uv=False)
        if np.median(values[:, dim] - _GAP * values[:, dim - 1]) < 0:
            widths = np.maximum(values[:, dim - 1], np.finfo(float).tiny)
            return dim, float(np.median(values[:, dim] / widths))
    return located.shape[1], 1.0
