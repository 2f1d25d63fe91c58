"""`least_squares`: fitting a mean-value surface to observations."""

from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call
from riemstat._validation import as_choice, as_float_array, as_positive, name_of, require_finite
from riemstat.errors import InputError, _warn
from riemstat.geometry.compiler import as_written, compile_geometry, off_manifold, verify_geometry
from riemstat.manifolds.mean_value import second_fundamental_form
from riemstat.manifolds.mean_value.curve_fit_adapter import describe
from riemstat.manifolds.mean_value.surface import MeanValueSurface, with_known_point
from riemstat.regression import cautions
from riemstat.regression.curvature import relative_curvature
from riemstat.regression.fit import LeastSquaresFit
from riemstat.regression.fitted_sample import observed_sample, parameter_freedoms
from riemstat.regression.inputs import Parameters, as_one_point, require_surface
from riemstat.regression.sandwich import FULL_LEVERAGE, Sandwich
from riemstat.regression.solver import Problem
from riemstat.regression.statistics import threshold
from riemstat.regression.unequal_variances import CLEAR, noise_trend
from riemstat.regression.wald_check import misleading_intervals

_EXACT_FIT = 1e-12  # the residuals' length, over the observations'


def least_squares(
    surface: MeanValueSurface,
    y: ArrayLike,
    start: Parameters,
    errors: str = "classical",
    *,
    sigma: float | None = None,
) -> LeastSquaresFit:
    """Fit a nonlinear model, and measure whether its standard errors can be trusted.

    The estimate minimizes S(θ) = (y − η(θ))′ Σ⁻¹ (y − η(θ)), for the surface's means η and
    covariance Σ. With J the Jacobian of η there, its covariance is σ² (J′ Σ⁻¹ J)⁻¹, and σ² is
    estimated by S / (N − m) (Bates and Watts, "Nonlinear regression analysis and its
    applications").

    The robust covariance is the sandwich (J′J)⁻¹ J′ diag(rᵢ² / (1 − hᵢ)) J (J′J)⁻¹, where J and the
    residuals r are whitened by Σ, and h are the leverages (MacKinnon and White's HC2). Its
    intervals have Bell and McCaffrey's degrees of freedom.

    SciPy's trust-region solver runs with exact derivatives, and finds the local minimum that
    `start` leads to. That may lie at a kink.

    Parameters
    ----------
    surface : MeanValueSurface
    y : array of shape (N,)
    start : array of shape (m,), or dict by name
    errors : {"classical", "robust"}
        Robust errors hold when independent observations have variances other than Σ says. The
        estimate is the same.
    sigma : float, optional
        The noise's covariance is ``sigma**2 * surface.covariance``. By default `sigma` is
        estimated; pass 1 if the covariance is known, as `curve_fit`'s ``absolute_sigma`` says.

    Returns
    -------
    LeastSquaresFit

    Warns
    -----
    CurvatureWarning
        If the profile likelihood shows that Wald's intervals mislead, or the minimum is at a kink.
    UnequalVarianceWarning
        If the errors are classical, and the residuals' size clearly changes over the observations.
    InputWarning
        If the estimate lies on a bound.

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
    >>> rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1]).estimate.round(6)
    array([0.1 , 0.97])
    """
    require_surface(surface)
    is_robust = as_choice(errors, "errors", ("classical", "robust")) == "robust"
    if is_robust and sigma is not None:
        raise InputError(
            "`sigma` says that the noise is known, but robust errors estimate it from the "
            "residuals. Leave out one of the two."
        )
    known = None if sigma is None else _as_sigma(sigma)
    y_label = name_of(y) or "y"
    start, y = as_one_point(surface, start, "start"), _as_observations(y)
    _check_means(surface, start, len(y))
    geometry, freedom = compile_geometry(surface, start), len(y) - surface.dim
    if known is None and not freedom:
        raise InputError(
            f"There are as many parameters as observations ({len(y)}), so nothing is left to "
            "estimate the noise from. Pass `sigma`, or add observations."
        )
    with jax.enable_x64(True):
        problem = Problem(geometry, np.asarray(geometry.whiten_ambient(y)), surface.names)
    _check_start(surface, problem, start)

    end, is_at_kink = problem.solve(start)
    verify_geometry(geometry, np.stack([start, end.point]))
    scale = float(np.sqrt(end.cost / freedom)) if known is None else known
    radius = scale * np.sqrt(threshold(0.95, surface.dim, freedom if known is None else np.inf))
    curvature = relative_curvature(second_fundamental_form.bends(geometry, end.point[None]), radius)
    sandwich = end.sandwich()
    if is_robust:
        _check_leverages(sandwich)
    fitted = _means(surface, end.point)
    is_noisy = np.sqrt(end.cost) > _EXACT_FIT * np.linalg.norm(problem.target)
    has_noise = known is not None or is_noisy
    fit = LeastSquaresFit(
        names=surface.names,
        estimate=end.point,
        covariance=sandwich.covariance
        if is_robust
        else scale**2 * sandwich.frame.T @ sandwich.frame,
        sigma=scale,
        sigma_is_known=known is not None,
        fitted=fitted,
        residuals=y - fitted,
        sum_of_squares=end.cost,
        curvature=curvature,
        _surface=_with_noise(surface, scale, end.point) if has_noise else None,
        errors=errors,
        _sandwich=sandwich if is_robust else None,
        _y_label=y_label,
    )
    found = [cautions.at_kink()] if is_at_kink else []
    if (pressed := problem.pressed(end)).any():
        found.append(cautions.on_bound(np.array(fit.names)[pressed].tolist()))
    if is_noisy and not is_robust and (trend := noise_trend(end, fitted)).pvalue < CLEAR:
        found.append(cautions.unequal_variances(trend))
    # The profile that judges Wald's intervals assumes that none of the above holds.
    if has_noise and not found and not curvature.is_small:
        names = misleading_intervals(*observed_sample(fit), parameter_freedoms(fit), fit.names)
        found += [cautions.curved(names, curvature)] if names else []
    for caution in found:
        _warn(caution.message, caution.category)
    return replace(fit, _cautions=tuple(caution.brief for caution in found))


def _as_sigma(sigma: float) -> float:
    if np.ndim(sigma):
        raise InputError(
            "`sigma` must be one number. For a standard deviation s for each observation, give "
            "the surface covariance=s**2, and pass sigma=1 if they are absolute."
        )
    return as_positive(sigma, "sigma")


def _as_observations(y: ArrayLike) -> np.ndarray:
    array = as_float_array(y, "y")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"`y` must be a vector of observations, but has shape {array.shape}.")
    require_finite(array, "y")
    return array


def _means(surface: MeanValueSurface, point: np.ndarray) -> np.ndarray:
    with user_code.running():
        return np.array(plain_call(as_written(surface, "embed"), [point], name="the model"))


def _check_means(surface: MeanValueSurface, start: np.ndarray, count: int) -> None:
    means = _means(surface, start)
    if means.ndim == 1 and len(means) != count:
        raise InputError(
            f"The lengths differ: `y` has {count} observations, but the model returns "
            f"{len(means)} means."
        )
    for row in np.flatnonzero(~np.isfinite(means)):
        raise InputError(
            f"The model is {'NaN' if np.isnan(means.flat[row]) else 'infinite'} at `start` "
            f"({describe(surface.names, start)}), first for observation {row}. Choose a start "
            "at which every mean is finite."
        )


def _check_start(surface: MeanValueSurface, problem: Problem, start: np.ndarray) -> None:
    first = problem.at(start)
    for row, at in np.argwhere(~np.isfinite(first.jacobian)):
        raise InputError(
            f"The model's derivative by {surface.names[at]} is not finite at `start`, first for "
            f"observation {row}. Choose a start at which the model is smooth."
        )
    if np.isnan(first.residuals).any():
        raise off_manifold(surface, "`start`", start)
    with np.errstate(over="ignore"):
        if np.isinf(first.cost):
            raise InputError("The sum of squares overflows at `start`. Start nearer to the data.")


def _with_noise(surface: MeanValueSurface, sigma: float, estimate: np.ndarray) -> MeanValueSurface:
    scaled = surface.with_covariance(sigma**2 * np.asarray(surface.covariance, dtype=float))
    return with_known_point(scaled, estimate)


def _check_leverages(sandwich: Sandwich[np.ndarray]) -> None:
    for row in np.flatnonzero(sandwich.leverages > FULL_LEVERAGE):
        raise InputError(
            f"The fit passes through observation {row} whatever its value, so no residual tells "
            "its variance, and there are no robust errors. Replicate that observation, simplify "
            "the model, or use classical errors with a `covariance` that follows the noise."
        )
