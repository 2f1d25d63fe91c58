"""The covariance of a Fréchet mean, H⁻¹ Σ H⁻¹ / n, in an orthonormal frame."""

from typing import NamedTuple

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.summaries.sum_of_distances.objective import Center, SumOfDistances
from riemstat.summaries.tangent.autocorrelation import autocorrelation_time
from riemstat.summaries.tangent.chart import TangentChart
from riemstat.summaries.tangent.principal_axes import least_spread

_BATCH, _SHORTEST_BATCH = 20, 5  # in autocorrelation times
_MOST_NUMBERS = 4_000_000  # in the Hessians that are held at once


class Sandwich(NamedTuple):
    """The covariance is axes' diag(errors²) axes, and has `freedom` degrees of freedom."""

    hessian: np.ndarray
    axes: np.ndarray  # one in each row
    errors: np.ndarray  # the largest first
    freedom: float


def sandwich(
    objective: SumOfDistances, mean: Center, chart: TangentChart, scores: np.ndarray, chains: int
) -> Sandwich:
    """Estimate Σ / n from the terms wᵢ Log_m(xᵢ) of the gradient, or from batches of them."""
    weights, dim = objective.weights, scores.shape[1]
    terms = weights[:, None] * (scores - weights @ scores)
    if chains:
        edges = _batch_edges(terms, chains)
        terms, weights = np.add.reduceat(terms, edges), np.add.reduceat(weights, edges)
    count = np.sum(weights**2) ** 2 / np.sum(weights**4)  # Satterthwaite's, for a sum of squares
    if count < dim + 1 - 1e-9:
        raise InputError(
            f"A region in {dim} dimensions needs at least {dim + 1} points, and the weights leave "
            f"the equal of {count:.1f}."
        )
    hessian = _hessian(objective, mean, chart)
    shrinkage = 1 - 2 * weights + weights @ weights  # of a residual's variance: 1 − 1 / n if equal
    influence = (np.linalg.solve(hessian, terms.T) / np.sqrt(shrinkage)).T
    _, errors, axes = np.linalg.svd(influence, full_matrices=False)
    if (rank := np.sum(errors > least_spread(objective.geometry) * errors[0])) < dim:
        raise InputError(
            f"The points vary in only {rank} of the {dim} "
            "directions at their mean, so its region has no volume. Use the manifold that they "
            "lie on."
        )
    return Sandwich(hessian, axes, errors, count - 1)


def _batch_edges(terms: np.ndarray, chains: int) -> np.ndarray:
    """Return where batches begin that are long enough to be nearly independent."""
    count, dim = terms.shape
    time = autocorrelation_time(terms @ np.linalg.svd(terms, full_matrices=False)[2].T, chains)
    in_each = max(count // (chains * _BATCH * time), np.ceil((1.5 * dim + 6) / chains))
    batches = int(min(chains * in_each, count))
    if count / batches < _SHORTEST_BATCH * time and time > 1.5:
        _warn(
            f"The draws are worth about {count / time:.0f} independent ones, too few to allow for "
            "their autocorrelation, so the region may be too small. Draw more.",
            ConvergenceWarning,
        )
    return np.arange(batches) * count // batches


def _hessian(objective: SumOfDistances, mean: Center, chart: TangentChart) -> np.ndarray:
    """Return Σ wᵢ Hess ½ dist(·, xᵢ)² at the mean: in closed form, or from the logs' changes."""
    geometry, points, matrix = objective.geometry, objective.points, None
    if geometry.properties.is_flat:
        return np.eye(geometry.dim)
    if all(each.overrides("dist_hessian") for each in geometry.all_factors()):
        size, shared = max(1, _MOST_NUMBERS // geometry.dim**2), (geometry, mean.point)
        matrix = np.zeros((geometry.dim,) * 2)
        for rows in (slice(at, at + size) for at in range(0, len(points), size)):
            each = map_rows(_dist_hessian, shared, [points[rows]])
            matrix += np.tensordot(objective.weights[rows], each, 1)
    elif (found := objective.hessian_by_differences(mean)) is not None:
        turn = chart.coordinates(found.frame)
        matrix = turn.T @ found.matrix @ turn
    if matrix is None or not np.isfinite(matrix).all() or np.linalg.eigvalsh(matrix)[0] < 1e-6:
        raise InputError(
            "The mean has no region, since the sum of squared distances does not curve upwards in "
            "every direction there. The mean is not unique, or a point lies on its cut locus."
        )
    return matrix


def _dist_hessian(shared: tuple[CompiledGeometry, jax.Array], point: jax.Array) -> jax.Array:
    return shared[0].dist_hessian(point, shared[1])
