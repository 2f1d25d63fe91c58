"""A sample as a set of distinct, weighted points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_count, as_float_array, require_finite
from riemstat.errors import InputError
from riemstat.geometry.compiler import GeometryRecord, compile_geometry, properties_of
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import aligned, gathered
from riemstat.geometry.points import as_points, embed_rows
from riemstat.results.draws import Draws
from riemstat.results.names import Names, coordinate_labels

Coordinates = Sequence[str | int] | np.ndarray | str | int | None  # by label or by index

ROUNDING = 256 * np.finfo(float).eps
_FITS_IN_CACHE = 10_000


@dataclass(frozen=True, eq=False)
class Nodes:
    """The distinct points, flattened, in an order that does not depend on that of the rows."""

    points: np.ndarray
    counts: np.ndarray
    node_of_row: np.ndarray
    first_row: np.ndarray
    shape: tuple[int, ...]
    labels: list[str]
    manifold: Manifold | None
    chains: int | None
    log_density: np.ndarray | None
    geometry_record: GeometryRecord | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def given_manifold(self) -> Manifold:
        """The manifold, if it has not changed. For code that runs only where there is one."""
        assert self.manifold is not None
        if self.geometry_record is not None:
            self.geometry_record.require_same(compile_geometry(self.manifold), "scale")
        return self.manifold

    @cached_property
    def weights(self) -> np.ndarray:
        return self.counts / self.counts.sum()

    @cached_property
    def mean(self) -> np.ndarray:
        # Measured from one of the points, a constant coordinate's mean is exact.
        return self.points[0] + self.weights @ (self.points - self.points[0])

    @cached_property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.weights @ (self.points - self.mean) ** 2)

    @cached_property
    def constant(self) -> np.ndarray:
        """Which coordinates vary by no more than their own rounding."""
        return np.ptp(self.points, axis=0) <= ROUNDING * np.abs(self.points).max(axis=0)

    @cached_property
    def embedded(self) -> np.ndarray:
        """The points in ambient space; the very array `points` if they are already there."""
        return embed_rows(self.manifold, self.points)

    @cached_property
    def has_chords(self) -> bool:
        """Whether straight lines in ambient space measure short distances."""
        return self.manifold is None or properties_of(self.manifold).embeds_isometrically

    def with_log_density(self, log_density: ArrayLike | None) -> "Nodes":
        """The same nodes with a log density, given for each row; None changes nothing."""
        if log_density is None:
            return self
        values, rows = as_float_array(log_density, "log_density").ravel(), len(self.node_of_row)
        if len(values) != rows:
            raise InputError(
                f"`log_density` has {len(values)} values; give one for each of {rows} rows."
            )
        return replace(self, log_density=values[self.first_row])

    def shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape(*flat.shape[:-1], *self.shape)

    def aligned(self, flat: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Flat points, in the coordinates that are nearest to those of a flat base."""
        if self.manifold is None:
            return flat
        geometry = compile_geometry(self.manifold)
        return aligned(geometry, self.shaped(flat), self.shaped(base)).reshape(flat.shape)

    def chords(self, source: int) -> np.ndarray:
        return row_norms(self.embedded - self.embedded[source])

    def lengths(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The lengths of the edges between pairs of nodes."""
        lengths = np.empty(len(starts))
        for part in cache_slices(len(starts), self.points.shape[1]):
            if self.has_chords:
                lengths[part] = row_norms(self.embedded[starts[part]] - self.embedded[ends[part]])
            else:
                pair = self.shaped(self.points[starts[part]]), self.shaped(self.points[ends[part]])
                lengths[part] = self.given_manifold.dist(*pair)
        # SciPy's graphs take a zero for a missing edge.
        return np.maximum(lengths, np.finfo(float).tiny)


def row_norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(row_dots(vectors, vectors))


def row_dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", first, second)


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    """Each row over its length; a zero row stays zero."""
    norms = row_norms(vectors)[..., None]
    return vectors / np.where(norms > 0, norms, 1.0)


def cache_slices(count: int, entries_each: int) -> list[slice]:
    """Slices of `count` items, each small enough that its work stays in the cache."""
    step = max(1, (1 << 18) // max(1, entries_each))
    return [slice(start, start + step) for start in range(0, count, step)]


def read_nodes(
    points: Any,
    manifold: Manifold | None = None,
    *,
    chains: int | None = None,
    names: Names = None,
    log_density: ArrayLike | None = None,
) -> Nodes:
    """Check a sample in any of its forms, and merge its repeated rows."""
    if isinstance(points, Draws):
        manifold = points.manifold if manifold is None else manifold
        chains = len(points.points) if chains is None else chains
        names = points.names if names is None else names
        if log_density is None and manifold is points.manifold:
            log_density = points.log_density
        rows = np.asarray(points)
    else:
        if names is None and hasattr(points, "columns") and points.columns.is_unique:
            names = [str(column) for column in points.columns]
        rows, chains = _join_chains(as_float_array(points, "points"), manifold, chains)
    rows = _checked_rows(rows, manifold)
    if chains is not None and len(rows) % (chains := as_count(chains, "chains")):
        raise InputError(f"`chains` is {chains}, which does not divide the {len(rows)} rows.")

    distinct, first_row, node_of_row, counts = np.unique(
        rows.reshape(len(rows), -1) + 0.0,  # turns -0.0 into 0.0
        axis=0,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    if len(distinct) == 1:
        raise InputError(
            f"`points` holds only one distinct point, in {len(rows)} row(s), so it has no spread. "
            f"If it is a chain, the chain never moved."
        )
    order = _neighborly_order(distinct)
    return Nodes(
        points=distinct[order],
        counts=counts[order],
        node_of_row=np.argsort(order)[node_of_row.ravel()],
        first_row=first_row[order],
        shape=rows.shape[1:],
        labels=coordinate_labels(names, rows.shape[1:]),
        manifold=manifold,
        chains=chains,
        log_density=None,
        geometry_record=None if manifold is None else GeometryRecord.of(compile_geometry(manifold)),
    ).with_log_density(log_density)


def _neighborly_order(points: np.ndarray) -> np.ndarray:
    """An order that keeps neighbours close in memory. A small cloud fits in the cache as it is."""
    if len(points) <= _FITS_IN_CACHE:
        return np.arange(len(points))
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False).indices


def _join_chains(
    array: np.ndarray, manifold: Manifold | None, chains: int | None
) -> tuple[np.ndarray, int | None]:
    """Recognize the layout (chains, draws, *shape)."""
    if array.ndim < 3:
        stacked = False
    elif manifold is not None:
        stacked = array.shape[2:] == tuple(getattr(manifold, "shape", ()))
    elif chains is not None:
        stacked = len(array) == chains
    else:
        stacked = array.shape[1] > max(array.shape[0], array.shape[2])
    if stacked:
        joined = array.reshape(len(array) * array.shape[1], *array.shape[2:])
        return joined, len(array) if chains is None else chains
    return array, chains


def _checked_rows(rows: np.ndarray, manifold: Manifold | None) -> np.ndarray:
    if manifold is not None:
        rows = as_points(manifold, rows, "points")
        return gathered(compile_geometry(manifold), rows)
    if rows.ndim < 2 or rows.size == 0:
        raise InputError(
            f"`points` must have one row for each point, but its shape is {rows.shape}. "
            f"For points on a line, pass points[:, None]."
        )
    require_finite(rows, "points", rows.ndim - 1)
    return rows
