"""Each node's neighbours, at the scale on which the cloud shows its surface.

Below that scale lie clusters, the noise across the surface, and the track of a chain. The cloud is
thinned to leaders that lie further apart than those, and every node's neighbours are leaders. The
search over scales follows Little, Maggioni and Rosasco, "Multiscale geometric methods for data
sets".
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riemstat._limits import core_count
from riemstat._validation import require_memory
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.summaries.cloud.clusters import cluster_radius, leaders_at
from riemstat.summaries.cloud.components import label_components
from riemstat.summaries.cloud.nodes import Nodes, row_dots, row_norms
from riemstat.summaries.cloud.tangent_planes import local_shape, principal_directions

_CLEAN = 0.12  # a neighbourhood's thickness over its width, below which no other scale is tried
_CLEANER = 0.8  # than the finest scale, as a coarser one must be
_RATIO = 1.4  # of one radius to the last
_MOST_LEADERS, _FEWEST_LEADERS = 5000, 200
_SUCCESSIVE = 0.02  # of the rows: draws this close in a chain lie on one track
_ALONG = 0.95  # the cosine of a chord with its curve
_TANGLED = 30  # a curve's length over the cloud's diameter


class Neighborhoods(NamedTuple):
    """`near` lists each node, and then the nearest leaders but its own, in order of distance."""

    near: np.ndarray
    leaders: np.ndarray
    radius: float

    @property
    def leader_count(self) -> int:
        """The number of leaders."""
        return int(np.sum(self.leaders == np.arange(len(self.leaders))))


def find_neighborhoods(nodes: Nodes, count: int, dim: int | None = None) -> Neighborhoods:
    """Return `count` neighbours of each node. `dim` is the surface's, if the user gave it."""
    points = nodes.embedded
    what = f"{min(count, len(points)):,} neighbours of each of {len(points):,} points"
    require_memory(64 * len(points) * min(count, len(points)), what, "Lower `neighbors`.")
    gaps, near = _nearest(points, points, count)
    found = Neighborhoods(near, np.arange(len(points)), 0.0)
    if radius := cluster_radius(points, gaps[:, 1:]):
        found = _at_radius(points, radius, count)
    if (
        nodes.manifold is not None
        or dim == points.shape[1]
        or found.leader_count <= _FEWEST_LEADERS
    ):
        return found
    found_dim, thickness = local_shape(nodes, found.near)
    if found_dim == 1 and dim != 1 and _lies_on_separate_lines(points, found.near):
        wider = (r for r, few, near in _coarser(nodes, found) if local_shape(few, near)[0] > 1)
        radius = next(wider, radius)
    elif found_dim == 1 and dim != 1 and _share_successive(nodes, found.near) > 0.5:
        radius = _radius_across_tracks(nodes, found, dim)
    elif thickness > _CLEAN:
        radius = _radius_above_noise(nodes, found, dim or found_dim, thickness)
    return _at_radius(points, radius, count) if radius > found.radius else found


def widened(nodes: Nodes, found: Neighborhoods) -> Neighborhoods:
    """Return neighbourhoods in which the present ones would shrink to a few points."""
    points, near = nodes.embedded, found.near
    radius = np.median(row_norms(points[near[:, near.shape[1] // 3]] - points))
    return _at_radius(points, float(radius), near.shape[1] - 1)


def _nearest(among: np.ndarray, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    tree = KDTree(among, leafsize=32, balanced_tree=False)
    return tree.query(points, range(1, min(count + 1, len(among)) + 1), workers=core_count())


def _at_radius(points: np.ndarray, radius: float, count: int) -> Neighborhoods:
    leaders = leaders_at(points, radius)
    distinct = np.unique(leaders)
    near = distinct[_nearest(points[distinct], points, count)[1]]
    own_last = np.argsort(near == leaders[:, None], axis=1, kind="stable")
    others = np.take_along_axis(near, own_last[:, :-1], axis=1)
    return Neighborhoods(np.column_stack([np.arange(len(points)), others]), leaders, radius)


def _coarser(nodes: Nodes, found: Neighborhoods) -> Iterator[tuple[float, Nodes, np.ndarray]]:
    """Yield ever larger radii, each with the leaders that it leaves and their neighbours."""
    kept = np.unique(found.leaders)
    kept = kept[:: 1 + len(kept) // _MOST_LEADERS]
    points = nodes.points[kept]
    radius = max(found.radius, float(np.median(_nearest(points, points, 1)[0][:, 1])))
    while radius > 0:
        kept = kept[np.unique(leaders_at(nodes.points[kept], radius))]
        if len(kept) < _FEWEST_LEADERS:
            return
        points = nodes.points[kept]
        few = replace(
            nodes, points=points, counts=nodes.counts[kept], first_row=nodes.first_row[kept]
        )
        yield radius, few, _nearest(points, points, found.near.shape[1] - 1)[1]
        radius *= _RATIO


def _radius_above_noise(nodes: Nodes, found: Neighborhoods, dim: int, thickness: float) -> float:
    """Return the radius at which neighbourhoods are thinnest: noise thickens the small ones, and
    curvature the large."""
    best, least, is_known = found.radius, _CLEANER * thickness, thickness < 1
    for radius, few, near in _coarser(nodes, found):
        now, thickness = local_shape(few, near)
        if thickness < least and (now == dim or (not is_known and now < dim)):
            best, least, dim, is_known = radius, thickness, now, True
    return best


def _lies_on_separate_lines(points: np.ndarray, near: np.ndarray) -> bool:
    """Tell whether the cloud is several curves side by side, as the lines of a grid are."""
    count = len(near)
    ways = principal_directions(points[near[:, :5]], 1)[:, 0]
    is_along = np.zeros(near.shape, bool)
    for column, ends in zip(is_along.T, near.T):
        chords = points[ends] - points
        column[:] = np.abs(row_dots(chords, ways)) > _ALONG * row_norms(chords)
    lines = label_components(count, np.nonzero(is_along)[0], near[is_along])
    is_beside = (lines[near] != lines[:, None]).any(axis=1)
    return bool(np.bincount(lines).max() < count / 3 and is_beside.mean() > 0.5)


def _share_successive(nodes: Nodes, near: np.ndarray) -> float:
    """Return the share of the near neighbours that lie close in the order of the rows."""
    lags = np.abs(nodes.first_row[near[:, 1:9]] - nodes.first_row[:, None])
    return float(np.mean(lags < _SUCCESSIVE * len(nodes.node_of_row)))


def _radius_across_tracks(nodes: Nodes, found: Neighborhoods, dim: int | None) -> float:
    """Return the radius at which a curve that the rows follow gives way to the surface it fills.

    A helix is such a curve too, so the user's `chains` or `dim` must say that it is a track.
    """
    if nodes.chains is not None or dim is not None:
        for radius, few, near in _coarser(nodes, found):
            if _share_successive(few, near) < 0.25 and local_shape(few, near)[0] > 1:
                return radius
        return found.radius
    length = row_norms(np.diff(nodes.points[nodes.node_of_row], axis=0)).sum()
    if length > _TANGLED * 2 * row_norms(nodes.points - nodes.mean).max():
        _warn(
            "The rows follow one long, tangled curve, and distances are measured along it. If they "
            "are the draws of a chain, pass `chains`, to measure them on the surface that it "
            "explores; if the curve is what you mean, pass dim=1 to `PointCloud`.",
            ConvergenceWarning,
        )
    return found.radius
