"""Each group's mean and sandwich covariance, for many groupings of the same points at once.

With the logs uᵢ at the pooled mean, and the Hessians Hᵢ of half the squared distances, a group has
the mean z = H̄⁻¹ ū and the covariance V = H̄⁻¹ S H̄⁻¹ / n. Leaving H̄ out would upset the level,
since a wide group has another Hessian than a tight one. Nothing here depends on the true grouping.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from riemstat._validation import require_memory
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.logs import Logs
from riemstat.summaries.tangent.chart import exps
from riemstat.summaries.tangent.principal_axes import PrincipalAxes, whitening_units

_MOST_FULL = 12  # dimensions, beyond which each Hessian is taken as a multiple of the identity
_PROBES = 8  # from which that multiple is found
_STEP = 0.02  # of a second difference, as a share of the points' distance
_LEAST_CURVATURE = 0.05


class Moments(NamedTuple):
    """For each grouping, and each group or pair of groups."""

    products: np.ndarray  # ⟨z_g, z_h⟩
    traces: np.ndarray  # tr V_g
    overlaps: np.ndarray  # tr V_g V_h
    fourths: np.ndarray  # the mean of |H̄⁻¹ (uᵢ − ū)|⁴


def group_moments(
    geometry: CompiledGeometry,
    points: np.ndarray,
    mean: np.ndarray,
    squares: np.ndarray,
    axes: PrincipalAxes,
    sizes: np.ndarray,
) -> Callable[[np.ndarray], Moments]:
    """Return a function of the weights (groupings, groups, N), which are 1 / n_g in group g."""
    (count, rank), spreads = axes.scores.shape, axes.scores.std(axis=0)
    curvatures = partial(_curvatures, geometry, points, mean, squares, axes)
    units = whitening_units(spreads, sizes.min())
    scores = axes.scores / units
    if rank <= _MOST_FULL:
        i, j = np.triu_indices(rank)
        along = curvatures(
            (np.eye(rank)[i] + np.eye(rank)[j]) / np.where(i == j, 2, 2**0.5)[:, None]
        )
        own, hessians = along[:, i == j], np.empty((count, rank, rank))
        mixed = np.where(i == j, along, along - (own[:, i] + own[:, j]) / 2)
        hessians[:, i, j] = hessians[:, j, i] = mixed
        return partial(_by_coordinates, scores, hessians * units / units[:, None], sizes)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, rank)) * scores.std(axis=0)
    multiples = curvatures(probes / np.linalg.norm(probes, axis=1, keepdims=True)).mean(axis=1)
    if rank**2 < count:
        return partial(_by_coordinates, scores, multiples, sizes)
    require_memory(24.0 * count**2, f"The products of {count:,} points", "Pass fewer points.")
    gram = scores @ scores.T
    return partial(_by_products, gram, gram**2, multiples, sizes)


def _curvatures(
    geometry: CompiledGeometry,
    points: np.ndarray,
    mean: np.ndarray,
    squares: np.ndarray,
    axes: PrincipalAxes,
    directions: np.ndarray,
) -> np.ndarray:
    """Return v' Hᵢ v for each point and unit vector v, from the distances a short step along v."""
    found, step = np.ones((len(points), len(directions))), _STEP * np.sqrt(squares.mean())
    if geometry.properties.is_flat:
        return found
    logs, ends = (
        Logs(geometry, points),
        exps(geometry, step * np.tensordot(directions, axes.axes, 1), mean),
    )
    for at, (direction, end) in enumerate(zip(directions, ends)):
        if np.isfinite(end).all():
            change = logs.at(end)[1] - squares + 2 * step * axes.scores @ direction
            found[:, at] = np.nan_to_num(change / step**2, nan=1.0)
    return found


def _by_coordinates(
    scores: np.ndarray, hessians: np.ndarray, sizes: np.ndarray, weights: np.ndarray
) -> Moments:
    means, hessian = np.tensordot(weights, scores, 1), np.tensordot(weights, hessians, 1)
    if hessians.ndim == 1:
        inverse = np.eye(len(scores.T)) / np.maximum(hessian, _LEAST_CURVATURE)[..., None, None]
    else:
        inverse = np.linalg.inv(hessian)
    z, deviations = (inverse @ means[..., None])[..., 0], inverse @ (scores.T - means[..., None])
    v = weights[..., None, :] * deviations @ deviations.mT / (sizes - 1)[:, None, None]
    entries, fourths = v.reshape(*v.shape[:2], -1), weights * np.sum(deviations**2, axis=2) ** 2
    traces = np.trace(v, axis1=2, axis2=3)
    return Moments(z @ z.mT, traces, entries @ entries.mT, fourths.sum(axis=2))


def _by_products(
    gram: np.ndarray,
    squared_gram: np.ndarray,
    multiples: np.ndarray,
    sizes: np.ndarray,
    weights: np.ndarray,
) -> Moments:
    """The same from the products ⟨uᵢ, uⱼ⟩, with no matrix of the dimension's size."""
    with_means = np.tensordot(weights, gram, 1)  # ⟨ū_g, uᵢ⟩
    products = with_means @ weights.mT
    squares = np.diag(gram) - 2 * with_means + np.diagonal(products, axis1=1, axis2=2)[..., None]
    traces, fourths = (np.sum(weights * each, axis=2) for each in (squares, squares**2))
    mixed = with_means**2 @ weights.mT
    overlaps = np.tensordot(weights, squared_gram, 1) @ weights.mT - mixed - mixed.mT + products**2
    inverse = 1 / np.maximum(weights @ multiples, _LEAST_CURVATURE)
    outer, factor = lambda a: a[..., None] * a[..., None, :], inverse**2 / (sizes - 1)
    return Moments(
        products * outer(inverse), traces * factor, overlaps * outer(factor), fourths * inverse**4
    )
