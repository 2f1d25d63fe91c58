"""`least_squares`: fitting a mean-value surface to observations."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call
from riemstat._validation import as_float_array, as_positive, require_finite
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.geometry.compiler import as_written, compile_geometry, off_manifold, verify_geometry
from riemstat.manifolds.mean_value import second_fundamental_form
from riemstat.manifolds.mean_value.curve_fit_adapter import describe
from riemstat.manifolds.mean_value.surface import MeanValueSurface, with_known_point
from riemstat.regression.curvature import GUIDE, Curvature, CurvatureWarning, relative_curvature
from riemstat.regression.fit import LeastSquaresFit
from riemstat.regression.inputs import Parameters, as_one_point, require_surface
from riemstat.regression.solver import Problem
from riemstat.regression.statistics import threshold

_EXACT_FIT = 1e-12  # the residuals' length, over the observations'


def least_squares(
    surface: MeanValueSurface, y: ArrayLike, start: Parameters, *, sigma: float | None = None
) -> LeastSquaresFit:
    """Fit a nonlinear model, and measure whether its standard errors can be trusted.

    The estimate minimizes S(θ) = (y − η(θ))′ Σ⁻¹ (y − η(θ)), for the surface's means η and
    covariance Σ. With J the Jacobian of η there, its covariance is σ² (J′ Σ⁻¹ J)⁻¹, and σ² is
    estimated by S / (N − m) (Bates and Watts, "Nonlinear regression analysis and its
    applications").

    SciPy's trust-region solver runs with exact derivatives, and finds the local minimum that
    `start` leads to.

    Parameters
    ----------
    surface : MeanValueSurface
    y : array of shape (N,)
    start : array of shape (m,), or dict by name
    sigma : float, optional
        The noise's covariance is ``sigma**2 * surface.covariance``. By default `sigma` is
        estimated; pass 1 if the covariance is known, as `curve_fit`'s ``absolute_sigma`` says.

    Returns
    -------
    LeastSquaresFit

    Warns
    -----
    CurvatureWarning
        If the curvatures say that Wald's intervals will mislead.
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
    known = None if sigma is None else _as_sigma(sigma)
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

    end = problem.solve(start)
    verify_geometry(geometry, np.stack([start, end.point]))
    scale = float(np.sqrt(end.cost / freedom)) if known is None else known
    radius = scale * np.sqrt(threshold(0.95, surface.dim, freedom if known is None else np.inf))
    curvature = relative_curvature(second_fundamental_form.bends(geometry, end.point[None]), radius)
    _warn_of_limits(surface.names, problem.pressed(end), curvature)
    fitted = _means(surface, end.point)
    has_noise = known is not None or np.sqrt(end.cost) > _EXACT_FIT * np.linalg.norm(problem.target)
    return LeastSquaresFit(
        names=surface.names,
        estimate=end.point,
        covariance=scale**2 * end.inverse_information(),
        sigma=scale,
        sigma_is_known=known is not None,
        fitted=fitted,
        residuals=y - fitted,
        sum_of_squares=end.cost,
        curvature=curvature,
        _surface=_with_noise(surface, scale, end.point) if has_noise else None,
    )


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


def _warn_of_limits(names: tuple[str, ...], pressed: np.ndarray, curvature: Curvature) -> None:
    if pressed.any():
        _warn(
            f"The estimate of {', '.join(np.array(names)[pressed])} lies on a bound. Standard "
            "errors, and every region but the exact one, assume that it does not.",
            InputWarning,
        )
    if curvature.is_small:
        return
    advice = "" if curvature.intrinsic > GUIDE else " Another parametrization may cure it."
    _warn(
        "Intervals from these standard errors may mislead: the model's parameter-effects "
        f"curvature is {curvature.parameter_effects:.3g} and its intrinsic curvature is "
        f"{curvature.intrinsic:.3g}, where up to {GUIDE} is harmless. Report `fit.region()` "
        f"instead; `fit.coverage()` measures the harm.{advice}",
        CurvatureWarning,
    )
