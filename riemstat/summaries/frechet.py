"""The Fréchet mean and median of weighted points.

Each is an objective, stated here, and handed to Riemannian L-BFGS (`riemstat.optimization`). The
choice of starts and the safeguards are in `sum_of_distances`.

At a candidate m, an objective is given logs[i] = Log_m(xᵢ), the tangent vector that leads from m to
the point xᵢ, and its length dist[i] = dist(m, xᵢ). On a flat space, Log_m(xᵢ) is xᵢ − m.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import canonical
from riemstat.summaries.mean_region.region import MeanRegion, Sample, mean_region
from riemstat.summaries.sum_of_distances.kinks import KinkedSumOfDistances
from riemstat.summaries.sum_of_distances.minimize import Minimum, minimize
from riemstat.summaries.sum_of_distances.objective import SumOfDistances
from riemstat.summaries.tangent.autocorrelation import chains_of
from riemstat.summaries.weights import weighted_points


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
    _sample: ClassVar[Sample | None] = None  # a mean sets its own; no field, so `astuple` omits it

    def region(self, level: float = 0.95) -> MeanRegion:
        """Return a confidence region for the mean of the population that the points came from.

        In the tangent space, the mean has about the covariance C = H⁻¹ S H⁻¹ / n. Here S is the
        covariance of the n logs, and H the average Hessian of half the squared distances
        (Bhattacharya and Patrangenaru, "Large sample theory of intrinsic and extrinsic sample means
        on manifolds, II"). The region holds each p whose v = Log_m(p) has v' C⁻¹ v under the
        quantile of Hotelling's T², which corrects for a small sample.

        For `Draws`, the means of long batches stand for the points, and the region gives the Monte
        Carlo error. Weights are taken as importances, not as counts of repeated points.

        Parameters
        ----------
        level : float

        Returns
        -------
        MeanRegion

        Warns
        -----
        ConvergenceWarning
            If the normal law fails across the region, as when points lie near the cut locus.
        NonUniqueWarning
            If a local minimum outside the region is as low, within sampling error.
        """
        if self._sample is None:
            raise InputError("Only the result of `frechet_mean` has a region; a median has none.")
        return mean_region(self._sample, self.point, level)


def frechet_mean(
    manifold: Manifold,
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    max_iterations: int | None = None,
) -> FrechetResult:
    """Return the point with the least weighted mean of squared distances to `points`.

    With weights wᵢ that sum to one, it minimizes f(m) = ½ Σ wᵢ dist(m, xᵢ)², whose gradient is
    −Σ wᵢ Log_m(xᵢ) (Karcher, "Riemannian center of mass and mollifier smoothing"). The method is
    Riemannian L-BFGS. Where there may be several local minima, the result is the lowest that
    descents from many starts find.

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
    x, w = weighted_points(manifold, points, weights)
    minimum = minimize(MeanObjective, manifold, x, w, max_iterations, needs_logs=False)
    return _result(manifold, minimum, Sample(MeanObjective, manifold, x, w, chains_of(points)))


class MeanObjective(SumOfDistances):
    """f(m) = ½ Σ wᵢ dist(m, xᵢ)², with the gradient −Σ wᵢ Log_m(xᵢ)."""

    name, power = "mean", 2

    def value_and_gradient(self, logs: np.ndarray, dist: np.ndarray) -> tuple[float, np.ndarray]:
        w = self.weights
        return w @ dist**2 / 2, -np.tensordot(w, logs, 1)


def frechet_median(
    manifold: Manifold,
    points: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    max_iterations: int | None = None,
) -> FrechetResult:
    """Return the point with the least weighted mean of distances to `points`.

    With weights wᵢ that sum to one, it minimizes f(m) = Σ wᵢ dist(m, xᵢ), whose gradient is
    −Σ wᵢ Log_m(xᵢ) / dist(m, xᵢ) (Fletcher, Venkatasubramanian and Joshi, "The geometric median
    on Riemannian manifolds with application to robust atlas estimation").

    The arguments, result and warnings are those of `frechet_mean`. If the points lie on one
    geodesic and a whole stretch of it is as good, the result is the middle of that stretch.

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.frechet_median(rs.Euclidean(1), [1, 2, 100]).point
    array([2.])
    """
    x, w = weighted_points(manifold, points, weights)
    return _result(manifold, minimize(MedianObjective, manifold, x, w, max_iterations))


class MedianObjective(KinkedSumOfDistances):
    """f(m) = Σ wᵢ dist(m, xᵢ), with the gradient −Σ wᵢ Log_m(xᵢ) / dist(m, xᵢ)."""

    name, power = "median", 1

    def value_and_gradient(self, logs: np.ndarray, dist: np.ndarray) -> tuple[float, np.ndarray]:
        w = self.weights
        divisor = self.infinite_if_at_m(dist)  # a point at m has no direction, and is left out
        return w @ dist, -np.tensordot(w / divisor, logs, 1)


def _result(manifold: Manifold, minimum: Minimum, sample: Sample | None = None) -> FrechetResult:
    w, dist = minimum.weights, minimum.center.distances
    result = FrechetResult(
        point=canonical(compile_geometry(manifold), minimum.center.point.copy()),
        variance=float(w @ dist**2),
        mean_distance=float(w @ dist),
        converged=minimum.converged,
        gradient_norm=float(minimum.center.gradient_norm),
    )
    object.__setattr__(result, "_sample", sample)
    return result
