"""The orthonormal axes along which tangent vectors vary, from the most to the least."""

from typing import NamedTuple

import numpy as np

from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.summaries.tangent.chart import Frame, TangentChart, flat

_ROUNDING = 1e-13  # of a singular value or an eigenvalue, over the largest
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
        left, lengths, right = np.linalg.svd(chart.coordinates(centred), full_matrices=False)
        kept = lengths > least_spread(chart.geometry) * lengths[0]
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


def least_spread(geometry: CompiledGeometry) -> float:
    """Return the share of the largest spread under which another is not the data's own."""
    return _ROUNDING if geometry.properties.is_flat else _MEANS_ERROR


def require_spread(points: np.ndarray, what: str) -> None:
    """Refuse points, in canonical coordinates, that are one but for rounding."""
    if len(points) == 1:
        raise InputError(f"There is only one point, and {what} needs several.")
    if np.all(np.ptp(points, axis=0) <= 1e-14 * np.abs(points).max(axis=0)):
        raise InputError(f"All {len(points)} points are the same, and {what} needs them to vary.")
