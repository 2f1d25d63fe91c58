"""`plot_geodesics`: what each metric makes of the way between two covariance matrices."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat._validation import as_count, as_float_array, require_memory
from riemstat.diffusion.model import as_point
from riemstat.errors import InputError
from riemstat.geometry.metric import Metric
from riemstat.manifolds.spd.space import SPD
from riemstat.plotting.ellipses import plot_ellipses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS_BETWEEN = 8


def plot_geodesics(
    start: Any,
    end: Any,
    metrics: Sequence[str | Metric] = ("euclidean", "log-euclidean", "affine-invariant"),
    *,
    ellipses: int = 9,
) -> "Figure":
    """Plot geodesics as ellipses, with their determinant, trace and fractional anisotropy.

    Parameters
    ----------
    start, end : array_like, shape (n, n)
        Covariance matrices. Beyond 2 x 2, the ellipses are those of the first two variables.
    metrics : sequence of str or Metric
    ellipses : int
        The number drawn along each geodesic.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> figure = rs.plot_geodesics(np.diag([4, 0.1]), np.diag([0.1, 4]), ["euclidean"])
    """
    start = as_float_array(start, "start")
    if start.ndim != 2 or len(start) < 2:
        raise InputError(f"`start` must be a matrix of 2 x 2 or more, but has shape {start.shape}.")
    metrics = [metrics] if isinstance(metrics, str | Metric) else list(metrics)
    if not metrics:
        raise InputError("`metrics` is empty. Name at least one.")
    count = _POINTS_BETWEEN * (as_count(ellipses, "ellipses", 2) - 1) + 1
    require_memory(32 * count * start.size * len(metrics), "The geodesics", "Lower `ellipses`.")
    times = np.linspace(0, 1, count)
    curves: dict[str, np.ndarray] = {}
    for metric in metrics:
        space = SPD(len(start), metric)
        ends = as_point(space, start, "start"), as_point(space, end, "end")
        label = str(metric)
        curves[f"{label} {len(curves)}" if label in curves else label] = space.geodesic(
            *ends, t=times
        )
    return plot_ellipses(times, curves, _POINTS_BETWEEN)
