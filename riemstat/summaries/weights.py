"""Checking a sample and its weights."""

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_float_array, first_true, name_row, require_finite
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_points


def weighted_points(
    manifold: Manifold, points: ArrayLike, weights: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the checked points, one to a row, and their weights, leaving out those of weight 0."""
    rows = as_points(manifold, points)
    w = _as_weights(weights, points, manifold, len(rows))
    return (rows, w) if w.all() else (rows[w > 0], w[w > 0])


def _as_weights(
    weights: ArrayLike | None, points: ArrayLike, manifold: Manifold, count: int
) -> np.ndarray:
    """Return a weight of at most 1 for each of the `count` rows of the user's `points`."""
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
