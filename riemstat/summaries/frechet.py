"""The Fréchet mean and median of weighted points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from riemstat._validation import as_count, as_float_array, first_true, name_row, require_finite
from riemstat.errors import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    NonUniqueWarning,
    _warn,
)
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_points
from riemstat.optimization.lbfgs import TOLERANCE, is_at_rounding
from riemstat.optimization.multistart import local_minima
from riemstat.optimization.objective import Objective, Place

_MOST_ITERATIONS = 1000
_TIED = 1e-10


@dataclass(frozen=True, eq=False)
class FrechetResult:
    """A Fréchet mean or median.

    Attributes
    ----------
    point : ndarray, shape `manifold.shape`
    variance : float
        The weighted mean of the squared distances from `point`.
    mean_distance : float
        The weighted mean of the distances.
    converged : bool
        Whether `gradient_norm` is under 1e-10, or as small as rounding allows. It can be false
        only if `max_iterations` was given.
    gradient_norm : float
        For a mean, the length of the average `log` over the root of `variance`. For a median, the
        length of the average direction; on one of the points, of the smallest subgradient.
    """

    point: np.ndarray
    variance: float
    mean_distance: float
    converged: bool
    gradient_norm: float


def frechet_mean(
    manifold: Manifold, points: Any, weights: Any = None, *, max_iterations: int | None = None
) -> FrechetResult:
    """Return the point with the least weighted mean of squared distances to `points`.

    Where there may be several local minima, it is the lowest that descents from many starts find.

    Parameters
    ----------
    manifold : Manifold
    points : array_like, shape (N, *manifold.shape), or Draws
    weights : array_like, shape (N,), optional
        Not negative; only their ratios matter.
    max_iterations : int, optional
        Stop early, with a warning and `converged` false, in place of `ConvergenceError`.

    Returns
    -------
    FrechetResult

    Warns
    -----
    NonUniqueWarning
        If another point is as good.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> rs.frechet_mean(rs.SPD(2), [np.diag([4, 1]), np.diag([1, 9])]).point.round(9)
    array([[2., 0.],
           [0., 3.]])
    """
    return _centre(manifold, points, weights, 2, max_iterations)


def frechet_median(
    manifold: Manifold, points: Any, weights: Any = None, *, max_iterations: int | None = None
) -> FrechetResult:
    """Return the point with the least weighted mean of distances to `points`.

    The arguments, result and warnings are those of `frechet_mean`. If the points lie on one
    geodesic and a whole stretch of it is as good, the result is the middle of that stretch.

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.frechet_median(rs.Euclidean(1), [1, 2, 100]).point
    array([2.])
    """
    return _centre(manifold, points, weights, 1, max_iterations)


def mean_and_logs(
    manifold: Manifold, rows: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of checked points with positive weights, and their logs from it."""
    objective, row_of_point = _objective(manifold, rows, weights, 2)
    mean, _ = _minimize(manifold, objective, None)
    return mean.point.copy(), mean.logs[row_of_point]


def _centre(
    manifold: Manifold, points: Any, weights: Any, power: int, max_iterations: int | None
) -> FrechetResult:
    rows = as_points(manifold, points)
    weights = _as_weights(weights, points, manifold, len(rows))
    if not weights.all():
        rows, weights = rows[weights > 0], weights[weights > 0]
    objective, _ = _objective(manifold, rows, weights, power)
    best, converged = _minimize(manifold, objective, max_iterations)
    return FrechetResult(
        best.point.copy(),
        float(objective.weights @ best.distances**2),
        float(objective.weights @ best.distances),
        converged,
        float(best.slope),
    )


def _objective(
    manifold: Manifold, rows: np.ndarray, weights: np.ndarray, power: int
) -> tuple[Objective, np.ndarray]:
    """Return the objective and each row's place in it. A derived `log` is not paid for twice."""
    geometry, places = manifold._snapshot(), np.arange(len(rows))
    if not geometry._has_closed_form("log"):
        rows, places = np.unique(rows + 0.0, axis=0, return_inverse=True)  # -0.0 becomes 0.0
        weights = np.bincount(places.ravel(), weights)
    return Objective(geometry, rows, weights / weights.sum(), power), places.ravel()


def _minimize(
    manifold: Manifold, objective: Objective, max_iterations: int | None
) -> tuple[Place, bool]:
    """Return the lowest minimum and whether it converged, or say what stands in the way."""
    name = "mean" if objective.power == 2 else "median"
    iterations = _MOST_ITERATIONS
    if max_iterations is not None:
        iterations = as_count(max_iterations, "max_iterations")
    minima = local_minima(objective, iterations)
    if not minima:
        raise ConvergenceError(
            f"No Fréchet {name} was found, since some of the points could not be joined by a "
            f"geodesic of {manifold!r}. They may lie in separate pieces of it."
        )
    best, middle = minima[0], None
    if objective.power == 1 and (middle := _middle_of_tie(objective, best)):
        best = middle
    converged = best.slope <= TOLERANCE or is_at_rounding(objective, best)
    if not converged:
        problem = f"The Fréchet {name} did not converge: its gradient norm is {best.slope:.2g}."
        if max_iterations is None:
            raise ConvergenceError(
                f"{problem} It may lie outside the support of {manifold!r}; or `exp` and `log` "
                "may be inexact, which `check_manifold` would show."
            )
        _warn(f"{problem} Raise `max_iterations`.", ConvergenceWarning)
    elif middle or (len(minima) > 1 and minima[1].value <= best.value * (1 + _TIED)):
        which = "the middle of a stretch of geodesic" if middle else "one of several points"
        _warn(
            f"The Fréchet {name} is not unique: this is {which}, all equally good.",
            NonUniqueWarning,
        )
    return best, bool(converged)


def _as_weights(weights: Any, points: Any, manifold: Manifold, count: int) -> np.ndarray:
    if weights is None:
        return np.ones(count)
    array = as_float_array(weights, "weights")
    labels, rows = (list(getattr(thing, "axes", [()])[0]) for thing in (weights, points))
    if labels != rows and set(labels) == set(rows):
        raise InputError(
            "`weights` has the labels of `points` in another order. Pass `weights[points.index]`."
        )
    leading = np.shape(points)[: -len(manifold.shape)]
    if hasattr(points, "log_density"):
        leading = points.log_density.shape
    if array.size != count or (array.squeeze().ndim > 1 and array.shape != leading):
        raise InputError(
            f"`weights` must hold one number for each of the {count} points, but has shape "
            f"{array.shape}."
        )
    require_finite(array, "weights")
    if (array < 0).any():
        index = first_true(array < 0)
        raise InputError(
            f"{name_row('weights', index)} is negative ({array[index]:g}). Use 0 to leave a point "
            "out."
        )
    if not array.any():
        raise InputError("`weights` are all zero; at least one must be positive.")
    return array.ravel() / array.max()


def _middle_of_tie(objective: Objective, place: Place) -> Place | None:
    """If the points lie on one geodesic, with half the weight each side of a gap, bisect it."""
    farthest = np.argmax(place.distances)
    if not place.distances[farthest]:
        return None
    axis = place.logs[farthest] / place.distances[farthest]
    along = objective.inner_products(place.logs, axis, place.point)
    if np.any(place.distances - np.abs(along) > 1e-11 * place.distances[farthest]):
        return None
    order = np.argsort(along)
    for half in np.flatnonzero(np.abs(np.cumsum(objective.weights[order]) - 0.5) < 1e-12)[:1]:
        low, high = along[order[half : half + 2]]
        point = objective.step((low + high) / 2 * axis, place.point)
        if high - low > 1e-9 * place.distances[farthest] and point is not None:
            middle = objective.at(point)
            return middle if middle.value <= place.value * (1 + _TIED) else None
    return None
