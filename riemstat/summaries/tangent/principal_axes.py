"""The orthonormal axes along which tangent vectors vary, from the most to the least."""

from typing import NamedTuple

import numpy as np

from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.summaries.tangent.chart import Frame, TangentChart, flat

_ROUNDING = 1e-13  # of a singular value or an eigenvalue, over the largest
_GRADED = 1e-8  # such a ratio, under which an ordinary SVD has lost half its digits
_TO_WHITEN, _TO_TRUST = 5, 2.5  # points for each dimension
_MEANS_ERROR = 1e-10  # which curvature turns into a spread


class PrincipalAxes(NamedTuple):
    """Only axes along which the vectors vary are kept."""

    axes: np.ndarray  # (rank, *shape)
    scores: np.ndarray  # (N, rank), centred


def principal_axes(manifold: Manifold, logs: np.ndarray, base: np.ndarray) -> PrincipalAxes:
    """Decompose the logs at a mean. With fewer of them than dimensions, no frame is needed."""
    centred = logs - logs.mean(axis=0)  # which removes only the mean's tolerance
    if len(logs) > manifold.dim:
        chart = TangentChart.at(manifold, base, "")
        left, lengths, right, rank = decompose(chart.coordinates(centred), chart, logs)
        kept = np.arange(len(lengths)) < rank
        axes = chart.vectors(right)[kept]
    else:
        gram = flat(centred) @ flat(Frame.of(compile_geometry(manifold), centred, base).duals).T
        squares, left = (each[..., ::-1] for each in np.linalg.eigh((gram + gram.T) / 2))
        lengths, kept = np.sqrt(np.abs(squares)), squares > _ROUNDING * squares[0]
        axes = np.tensordot((left[:, kept] / lengths[kept]).T, centred, 1)
    scores = left[:, kept] * lengths[kept]
    # As in scikit-learn, the largest entry of each axis is positive.
    signs = np.sign(np.take_along_axis(flat(axes), np.abs(flat(axes)).argmax(1)[:, None], 1))
    return PrincipalAxes((flat(axes) * signs).reshape(axes.shape), scores * signs.T)


def decompose(
    rows: np.ndarray, chart: TangentChart, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the SVD of coordinates made from `logs`, and how many spreads are the data's own."""
    left, lengths, right = np.linalg.svd(rows, full_matrices=False)
    geometry, properties = chart.geometry, chart.geometry.properties
    rank = int(np.sum(lengths > (_ROUNDING if properties.is_flat else _MEANS_ERROR) * lengths[0]))
    has_own_units = properties.is_flat and properties.has_ambient_metric and not geometry.codim
    if not has_own_units or lengths[-1] > _GRADED * lengths[0]:
        return left, lengths, right, rank

    # Each column has a rounding of its own, and Jacobi's method keeps the digits of a small one.
    from scipy.linalg.lapack import dgejsv

    sizes = np.abs(chart.coordinates(np.concatenate([logs, 1e-2 * chart.base[None]]))).max(axis=0)
    balanced = np.linalg.svd(rows / np.where(sizes > 0, sizes, 1.0), compute_uv=False)
    is_constant = np.linalg.norm(rows, axis=0) <= _ROUNDING * balanced[0] * sizes
    lengths, left, right, work, _, _ = dgejsv(np.where(is_constant, 0.0, rows), joba=0)
    lengths = lengths * work[0] / work[1]
    # The rounding of large columns that cancel can exceed the spread of a small column.
    is_own = lengths > _ROUNDING * balanced[0] * (sizes @ np.abs(right))
    order = np.argsort(~is_own, kind="stable")
    return left[:, order], lengths[order], right.T[order], int(is_own.sum())


def require_spread(points: np.ndarray, what: str) -> None:
    """Refuse points, in canonical coordinates, that are one but for rounding."""
    if len(points) == 1:
        raise InputError(f"There is only one point, and {what} needs several.")
    if np.all(np.ptp(points, axis=0) <= 1e-14 * np.abs(points).max(axis=0)):
        raise InputError(f"All {len(points)} points are the same, and {what} needs them to vary.")


def whitening_units(spreads: np.ndarray, count: float) -> np.ndarray:
    """Return divisors of principal scores that lift thin directions, as `count` points allow.

    With five points a dimension all spreads become equal, as in Hotelling's test. With fewer, thin
    directions are partly chance, and with one they stay as they are.
    """
    spare = max(1 - len(spreads) / count, 0.0)
    lift = min(spare / (1 - 1 / _TO_WHITEN), 1.0) ** 2
    # Lifting directions that are thin by chance upsets the level where spreads differ.
    lift *= min(spare / (1 - 1 / _TO_TRUST), 1.0) ** 4
    return spreads / np.sqrt(lift + (1 - lift) * (spreads / spreads[0]) ** 2)
