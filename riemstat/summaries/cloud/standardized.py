"""The cloud with each coordinate in its own standard deviations, so that units hide nothing."""

from dataclasses import dataclass

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived import constraint
from riemstat.geometry.level_set import LevelSet
from riemstat.optimization.tangent_space import frames_at
from riemstat.summaries.cloud.nodes import ROUNDING, Nodes, cache_slices

_SOLVER_ERROR = 1e-7
_VERY_UNEQUAL = 1e-5


@dataclass(frozen=True, eq=False)
class Span:
    """The smallest flat space that holds the cloud: a node is the mean plus `scores @ axes`."""

    scores: np.ndarray  # (nodes, rank), along the standardized cloud's principal axes
    axes: np.ndarray  # (rank, size)

    def flat_chart(self) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal frame, and the nodes' offsets from the mean in it."""
        frame, mixing = _orthonormalize(self.axes)
        return frame, self.scores @ mixing


def find_span(nodes: Nodes) -> Span:
    units = np.where(nodes.constant, np.inf, nodes.sd)
    standard = (nodes.points - nodes.mean) / units
    _, widths, rotation = np.linalg.svd(np.linalg.qr(standard, mode="r"), full_matrices=False)
    # A coordinate far from zero is rounded coarsely for its spread.
    noise = max(_SOLVER_ERROR, ROUNDING / 64 * np.max(np.abs(nodes.mean) / units))
    rotation = rotation[: max(1, np.sum(widths > noise * np.sqrt(len(nodes))))]
    return Span(standard @ rotation.T, rotation * np.where(nodes.constant, 0.0, nodes.sd))


def _orthonormalize(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor `axes` as `mixing @ frame`. Sorting and pivoting keep small coordinates accurate."""
    from scipy.linalg import qr

    order = np.argsort(-np.abs(axes).max(axis=0), kind="stable")
    columns, triangle, pivots = qr(axes.T[order], mode="economic", pivoting=True)
    return columns[np.argsort(order)].T, triangle.T[np.argsort(pivots)]


def needs_fine_frames(nodes: Nodes) -> bool:
    """A level set finds its planes in the given units, where rounding can swamp the smallest."""
    if not (isinstance(nodes.manifold, LevelSet) and nodes.has_chords):
        return False
    return bool(nodes.sd[~nodes.constant].min(initial=np.inf) < _VERY_UNEQUAL * nodes.sd.max())


def manifold_frames(nodes: Nodes, points: np.ndarray) -> np.ndarray:
    """The manifold's frames at `points`, of shape (len(points), dim, size)."""
    manifold = nodes.given_manifold
    if not needs_fine_frames(nodes):
        frames = frames_at(compile_geometry(manifold), nodes.shaped(points))
        if not np.isfinite(frames).all():
            manifold.frame(nodes.shaped(points))  # which raises, and says why
        return frames.reshape(len(points), manifold.dim, -1)
    # Powers of two, so that a node added with no weight changes no frame.
    units = 2.0 ** np.round(np.log2(np.maximum(nodes.sd, nodes.sd[~nodes.constant].min())))
    # One size for each equation at all points: a redundant one may vanish at some.
    sizes = _equation_sizes(nodes, units)
    frames = np.empty((len(points), manifold.dim, len(units)))
    for part in cache_slices(len(points), len(units) ** 2):
        rows = map_rows(_jacobian, compile_geometry(manifold), [points[part]], costly=True) * units
        rows /= sizes[:, None]
        tangents = np.linalg.svd(rows)[2][:, -manifold.dim :] * units
        frames[part] = [_orthonormalize(axes)[0] for axes in tangents]
    return frames


def _equation_sizes(nodes: Nodes, units: np.ndarray) -> np.ndarray:
    probes = nodes.points[:8]
    rows = (
        map_rows(_jacobian, compile_geometry(nodes.given_manifold), [probes], costly=True) * units
    )
    return np.maximum(np.abs(rows).max(axis=(0, 2)), np.finfo(float).tiny)


def _jacobian(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    return constraint.jacobian(geometry, position)


def quadratic_terms(values: np.ndarray) -> np.ndarray:
    """Columns for a regression on a constant (first), `values` and their products."""
    first, second = np.triu_indices(values.shape[1])
    return np.column_stack([np.ones(len(values)), values, values[:, first] * values[:, second]])
