"""`geodesic_regression`: least squares for points that depend on covariates."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import Seed, as_count, as_float_array, as_generator, name_of
from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.compiler import compile_geometry, verify_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import as_points
from riemstat.plotting.geodesic_fit import plot_geodesic_fit
from riemstat.summaries.analysis.covariates import Covariates
from riemstat.summaries.analysis.dependence import go_round, neighbour_pvalue, slope_pvalue
from riemstat.summaries.analysis.geodesic_fit import Fit, fit_geodesic, rates_of_exp
from riemstat.summaries.frechet import MeanObjective
from riemstat.summaries.sum_of_distances.minimize import minimize
from riemstat.summaries.tangent.autocorrelation import chains_of, warn_if_autocorrelated
from riemstat.summaries.tangent.chart import Frame, TangentChart, exps, flat, logs_of
from riemstat.summaries.tangent.cut_locus import warn_of_cut_locus
from riemstat.summaries.tangent.principal_axes import principal_axes, require_spread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GOOD_FIT = 0.75  # an R² above which the points plainly follow the geodesic, wherever it goes
_CLEARLY_LOWER = 0.5  # a geodesic that winds fast enough passes near any points


@dataclass(frozen=True, eq=False, repr=False)
class GeodesicRegressionResult:
    """The fit Exp_p(Σ (xₖ − x̄ₖ) vₖ) that `geodesic_regression` found, for k covariates.

    Attributes
    ----------
    central_point : ndarray, shape `manifold.shape`
        p, the fit at the covariates' mean x̄.
    central_slopes : ndarray, shape (k, *manifold.shape)
        The vₖ, which are tangent at p.
    r_squared : float
        One less the mean squared residual over the Fréchet variance.
    pvalue : float
        Of the permutation test that the points do not depend on any covariate.
    """

    central_point: np.ndarray
    central_slopes: np.ndarray
    r_squared: float
    pvalue: float
    _chart: TangentChart  # at p, in the directions of the slopes
    _covariates: Covariates
    _x: np.ndarray
    _points: np.ndarray
    _response: str | None  # the name of `points`, if they were one column

    def __repr__(self) -> str:
        return (
            f"GeodesicRegressionResult(r_squared={self.r_squared:.4g}, pvalue={self.pvalue:.4g}, "
            f"{len(self._x):,} points on {self._chart.manifold!r}, "
            f"covariates: {self._covariates.names or len(self.central_slopes)})"
        )

    @functools.cached_property
    def intercept(self) -> np.ndarray:
        """The fit at x = 0, of shape `manifold.shape`. Centre x if that is far from the data."""
        (point,) = exps(self._chart.geometry, self._to_origin[None], self.central_point)
        if not np.isfinite(point).all():
            raise InputError(
                "The fit leaves the manifold, or its precision, before it reaches x = 0. Centre "
                "`x`, or read `central_point` and `central_slopes`."
            )
        return point

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The fit's derivatives at x = 0, tangent at `intercept`, of shape (k, *manifold.shape)."""
        self.intercept  # noqa: B018 (it raises if the fit cannot reach that far)
        velocity = self._to_origin
        if not velocity.any():
            return self.central_slopes.copy()
        return rates_of_exp(self._chart.geometry, velocity, self.central_point, self.central_slopes)

    @property
    def _to_origin(self) -> np.ndarray:
        return -np.tensordot(self._covariates.center, self.central_slopes, 1)

    def predict(self, x: ArrayLike) -> np.ndarray:
        """Return the fitted points: (N, k), or (N,) for one covariate, giving (N, *shape)."""
        return self._chart.points(self._covariates.centred(x), len(self.central_slopes), "x")

    def plot(self) -> "Figure":
        """Draw each covariate's partial residuals, as distances along its slope."""
        geometry, p, slopes = self._chart.geometry, self.central_point, self.central_slopes
        duals = flat(Frame.of(geometry, slopes, p).duals)
        gram, along = flat(slopes) @ duals.T, flat(logs_of(geometry, self._points, p)[0]) @ duals.T
        speeds, centred = np.sqrt(np.diag(gram)), self._x - self._covariates.center
        residuals = (along - centred @ gram) / np.where(speeds > 0, speeds, 1.0)
        labels = self._covariates.labels
        return plot_geodesic_fit(self._x, centred * speeds, residuals, labels, self._response)


def geodesic_regression(
    manifold: Manifold, x: ArrayLike, points: ArrayLike, *, replicates: int = 9999, rng: Seed = None
) -> GeodesicRegressionResult:
    """Fit points by a geodesic in one covariate, or by its generalization to several.

    It minimizes Σ dist(Exp_p(Σₖ (xᵢₖ − x̄ₖ) vₖ), yᵢ)² over a point p and tangent vectors vₖ
    (Fletcher, "Geodesic regression and the theory of least squares on Riemannian manifolds"; Kim
    and others, "Multivariate general linear models (MGLM) on Riemannian manifolds").

    The p-value permutes the rows of x, in the statistic |Σ xᵢ uᵢ'|² / Σ |xᵢ|² |uᵢ|². Here the xᵢ
    are centred and whitened, and the uᵢ are the logs at the points' Fréchet mean, whitened as far
    as their number allows. If the points reach the cut locus, where logs jump, a second test asks
    whether neighbours in x are alike, and the p-value is twice the lesser of the two.

    Parameters
    ----------
    manifold : Manifold
    x : array_like, shape (N,) or (N, k)
        The covariates, without a constant.
    points : array_like, shape (N, *manifold.shape)
    replicates : int
        The number of random permutations.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    GeodesicRegressionResult

    Examples
    --------
    >>> import riemstat as rs
    >>> fit = rs.geodesic_regression(rs.Euclidean(1), [0, 1, 2], [1, 4, 5], rng=0)
    >>> fit.intercept.round(3), fit.slopes.round(3), round(fit.r_squared, 3)
    (array([1.333]), array([[2.]]), 0.923)
    """
    rows = as_points(manifold, points)
    require_spread(rows, "a regression")
    covariates, z = Covariates.of(x, points, len(rows))
    replicates, generator = as_count(replicates, "replicates"), as_generator(rng)
    geometry = compile_geometry(manifold)
    # Any one mean will do, as for points all around a circle.
    center, _, _, of_row = minimize(MeanObjective, manifold, rows, np.ones(len(z)), warns=False)
    mean, logs, squares = center.point, center.logs[of_row], center.distances[of_row] ** 2
    spread = float(np.sqrt(squares.mean()))

    fit = _lowest_fit(manifold, z, rows, mean, logs, spread)
    verify_geometry(geometry, fit.point)
    r_squared = float(np.clip(1 - fit.mean_square / spread**2, 0.0, 1.0))
    if r_squared < _GOOD_FIT:
        effect = "a geodesic that winds further round may fit better"
        warn_of_cut_locus(geometry, logs, squares, mean, effect)

    scores = principal_axes(manifold, logs, mean).scores / spread
    warn_if_autocorrelated(scores, chains_of(points), "`points`")
    pvalue = slope_pvalue(z, scores, replicates, generator)
    if go_round(geometry, logs, squares, mean):
        lesser = min(pvalue, neighbour_pvalue(geometry, z, rows, replicates, generator))
        pvalue = min(1.0, 2 * lesser)  # Bonferroni's
    slopes = np.tensordot(covariates.whitening, fit.slopes, 1)
    chart = TangentChart.at(manifold, fit.point, "geodesic_regression", slopes)
    values = as_float_array(x, "x").reshape(z.shape).copy()
    return GeodesicRegressionResult(
        fit.point, slopes, r_squared, pvalue, chart, covariates, values, rows, name_of(points)
    )


def _lowest_fit(
    manifold: Manifold,
    z: np.ndarray,
    points: np.ndarray,
    mean: np.ndarray,
    logs: np.ndarray,
    spread: float,
) -> Fit:
    """Start from the line in the mean's tangent space, or from none if that leaves the manifold."""
    line = np.tensordot(z.T / len(z), logs, 1)
    fit = fit_geodesic(manifold, z, points, Fit(mean, line), spread)
    if np.isinf(fit.mean_square):
        fit = fit_geodesic(manifold, z, points, Fit(mean, 0 * line), spread)
    if not compile_geometry(manifold).properties.has_no_cut_locus:
        grown = _grown_fit(manifold, z, points, spread)
        is_lower = grown.mean_square < _CLEARLY_LOWER * fit.mean_square - (1e-8 * spread) ** 2
        fit = grown if grown.converged and (is_lower or not fit.converged) else fit
    if not fit.converged:
        raise ConvergenceError(
            f"The geodesic regression did not converge. The best geodesic may leave {manifold!r} "
            "within the range of `x`; or `exp` and `log` may be inexact, which `check_manifold` "
            "would show."
        )
    return fit


def _grown_fit(manifold: Manifold, z: np.ndarray, points: np.ndarray, spread: float) -> Fit:
    """Fit the rows nearest to x̄, then twice as many, to follow a geodesic far round."""
    order = np.argsort(np.sum(z**2, axis=1), kind="stable")
    z, points, count = z[order], points[order], max(4 * z.shape[1] + 2, len(z) // 8)
    fit = Fit(points[0], np.zeros((z.shape[1], *points.shape[1:])))
    while count < len(z):
        fit = fit_geodesic(manifold, z[:count], points[:count], fit, spread)
        count *= 2
        if count >= len(z):
            return fit_geodesic(manifold, z, points, fit, spread)
    return fit
