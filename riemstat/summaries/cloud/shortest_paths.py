"""The paths from one node to all the others."""

from collections.abc import Iterator

import numpy as np

from riemstat.errors import ConvergenceWarning, _warn
from riemstat.geometry.compiler import compile_geometry, properties_of
from riemstat.summaries.cloud.exact_geodesics import (
    frame_coordinates,
    points_on_geodesics,
    variation_along_geodesics,
    where_possible,
)
from riemstat.summaries.cloud.nodes import Nodes, cache_slices, row_dots, row_norms
from riemstat.summaries.cloud.straightening import StraightenedTree, count_hops, straighten
from riemstat.summaries.cloud.tangent_planes import Planes

_MAX_CORNERS = 512
_FOLDED = 1.5  # a path's length over its chord
_MOST_DOUBTFUL = 0.05  # the share of the rows that passes without a warning
_LONGEST_SOLVED = 1.01  # a geodesic's length over that of the graph's path


class ShortestPaths:
    """A tree of shortest paths along the graph's edges, until `shorten` straightens them.

    Attributes
    ----------
    lengths : ndarray, shape (nodes,)
    chart : ndarray, shape (nodes, dim), or None
        The nodes in normal coordinates at the source, once the paths are shortened.
    planes : Planes or None
        Those in which they were shortened.
    doubtful : ndarray of bool, shape (nodes,)
        The paths that could not be shortened with confidence.
    solved, logs : ndarray
        The nodes whose path is the manifold's own geodesic, and those geodesics' velocities.
    """

    def __init__(self, nodes: Nodes, source: int, lengths: np.ndarray, parents: np.ndarray) -> None:
        self.nodes, self.source, self.lengths, self.parents = nodes, source, lengths, parents
        self.chart: np.ndarray | None = None
        self.planes: Planes | None = None
        self.doubtful = np.zeros(len(nodes), dtype=bool)
        self.solved, self.logs = np.empty(0, dtype=int), np.empty((0, nodes.points.shape[1]))
        self._straightened: tuple[Planes, StraightenedTree] | None = None

    def shorten(self, planes: Planes | None) -> None:
        """Straighten the paths in the tangent `planes`, or else by the manifold's own `log`."""
        self.planes = planes
        if planes is None:
            self.chart = np.zeros((len(self.nodes), self.nodes.given_manifold.dim))
            self.doubtful = self.lengths > 0
            ceiling = self.lengths
        elif planes.is_flat:
            self.chart = (self.nodes.points - self.nodes.points[self.source]) @ planes.frames[0].T
            self.parents = np.full(len(self.nodes), self.source)
            self.lengths = ceiling = self.nodes.chords(self.source)
        else:
            flat = straighten(self.nodes, planes.ambient, self.parents)
            self._straightened, self.chart = (planes, flat), flat.chart.copy()
            self.doubtful, ceiling = flat.strayed.copy(), flat.arcs
            self.lengths = np.maximum(row_norms(flat.chart), self.nodes.chords(self.source))
        if self.nodes.manifold is not None and self.doubtful.any():
            if planes is not None and properties_of(self.nodes.manifold).has_costly_solvers:
                return
            # Across many folds a derived `log` takes seconds, which a few paths are not worth.
            is_cheap = planes is None or compile_geometry(self.nodes.manifold).has_closed_form(
                "log"
            )
            if is_cheap or not self.is_folded():
                self._solve(self.chart, ceiling)

    def headings(self) -> np.ndarray:
        """The `chart` of paths shortened in planes, with thin directions crossed in a line."""
        assert self.planes is not None and self.chart is not None
        frame, thin = self.planes.frames[self.source], self.planes.thin
        direct = (self.nodes.points - self.nodes.points[self.source]) @ thin.T
        return self.chart + (direct - self.chart @ (frame @ thin.T)) @ (thin @ frame.T)

    def is_folded(self, share: float = 0.15) -> bool:
        """Tell whether many paths are far longer than their chords, as they are on no sphere."""
        return bool(np.mean(self.lengths > _FOLDED * self.nodes.chords(self.source)) > share)

    def _solve(self, chart: np.ndarray, ceiling: np.ndarray) -> None:
        """Take the manifold's geodesic for each doubtful path, unless it is the longer one."""
        nodes, targets = self.nodes, np.flatnonzero(self.doubtful)
        start = nodes.points[self.source]
        logs = where_possible(
            lambda ends: nodes.given_manifold.log(ends, nodes.shaped(start)),
            nodes.shaped(nodes.points[targets]),
            len(start),
        )
        _, coordinates = frame_coordinates(nodes, start, logs)
        shorter = row_norms(coordinates) <= _LONGEST_SOLVED * ceiling[targets]
        self.solved, self.logs = targets[shorter], logs[shorter]
        chart[self.solved] = coordinates[shorter]
        self.lengths[self.solved] = row_norms(coordinates[shorter])
        self.doubtful[self.solved] = False

    def route(self, target: int) -> np.ndarray:
        """The nodes on the graph's path from the source to `target`."""
        route = [target]
        while route[-1] != self.source:
            route.append(self.parents[route[-1]])
        return np.array(route[::-1])

    def curve(self, target: int) -> np.ndarray:
        """Points along the path from the source to `target`, of shape (corners, size)."""
        start, end = self.nodes.points[[self.source, target]]
        if target in self.solved:
            return points_on_geodesics(self.nodes, start, self.logs[self.solved == target], 32)[0]
        corners = [points[0] for _, points in self._walk_back(np.array([target]), self.parents)]
        return np.array([*corners[::-1], end])

    def total_variation(self) -> np.ndarray:
        """How far each coordinate moves, up and down, along each path: shape (nodes, size)."""
        nodes, start = self.nodes, self.nodes.points[self.source]
        variation = np.zeros(nodes.points.shape)
        jumps, longest = self.parents, count_hops(self.parents).max()
        while self._straightened is not None and longest > _MAX_CORNERS:
            jumps, longest = jumps[jumps], longest / 2
        walked = np.delete(np.arange(len(nodes)), self.solved)
        for part in cache_slices(len(walked), 8 * len(start)):
            previous = nodes.points[walked[part]]
            moved = np.zeros(previous.shape)
            for going, points in self._walk_back(walked[part], jumps):
                moved[going] += np.abs(points - previous[going])
                previous[going] = points
            variation[walked[part]] = moved
        if self._straightened is not None and nodes.embedded is nodes.points:
            variation = _within_lengths(variation, np.abs(nodes.points - start), self.lengths)
        if len(self.solved):
            variation[self.solved] = variation_along_geodesics(nodes, start, self.logs)
        return variation

    def _walk_back(
        self, targets: np.ndarray, jumps: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Step from the targets to the source. Yield which paths go on, and their next corners."""
        going = np.flatnonzero(targets != self.source)
        at, fractions = targets[going], np.ones(len(going))
        points = self.nodes.points[at]
        while len(going):
            at = jumps[at]
            points, fractions = self._place_corners(at, targets[going], points, fractions)
            yield going, points
            more = at != self.source
            going, at, points, fractions = going[more], at[more], points[more], fractions[more]

    def _place_corners(
        self, at: np.ndarray, targets: np.ndarray, last: np.ndarray, limits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move the nodes `at` onto the lines to their targets, no further along than `limits`.

        A node too far from its line gives no corner, and the path stays at the `last` one.
        """
        points = self.nodes.points
        if self._straightened is None:
            return points[at], limits
        planes, flat = self._straightened
        here, goal = flat.chart[at], flat.chart[targets]
        along = row_dots(here, goal) / np.maximum(row_dots(goal, goal), np.finfo(float).tiny)
        fractions = np.clip(along, 0, limits)
        shift = np.einsum("nij,ni->nj", flat.rotations[at], fractions[:, None] * goal - here)
        moved = points[at] + np.einsum("nij,ni->nj", planes.frames[at], shift)
        if len(planes.thin):
            line = points[self.source] + fractions[:, None] * (
                points[targets] - points[self.source]
            )
            moved += (line - moved) @ planes.thin.T @ planes.thin
        # A corner misses the surface by curvature × shift² / 2, and the chord by at most
        # curvature × length² / 8. In many dimensions the chord is often the better.
        far = row_dots(shift, shift) > row_dots(goal, goal) / 8
        moved[far], fractions[far] = last[far], limits[far]
        return moved, fractions


def _within_lengths(variation: np.ndarray, direct: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Shrink each detour until the variation's norm is at most the path's length, as on a curve.

    The corners are placed only to first order, which leaves a little zigzag.
    """
    detour = np.maximum(variation - direct, 0)
    room = np.maximum(lengths**2 - row_dots(direct, direct), 0)
    cross = row_dots(direct, detour)
    root = cross + np.sqrt(cross**2 + room * row_dots(detour, detour))
    share = np.divide(room, root, out=np.ones(len(room)), where=root > room)
    return direct + share[:, None] * detour


def warn_of_rough_paths(paths: ShortestPaths) -> None:
    """Warn if more than a few of the paths could not be shortened with confidence."""
    if (share := paths.nodes.weights @ paths.doubtful) > _MOST_DOUBTFUL:
        fix = "Give the manifold" if paths.nodes.manifold is None else "Add points"
        _warn(
            f"{share:.0%} of the paths bend round a gap in the cloud, where the surface's shape is "
            f"not known, so their shortened lengths are rough. {fix}, or keep the paths within "
            f"the cloud by PointCloud(..., shorten=False).",
            ConvergenceWarning,
        )
