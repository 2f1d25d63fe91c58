"""What regions and simulations need of a fit: its whitened sample, and its quantiles."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.manifolds.mean_value.surface import MeanValueSurface
from riemstat.regression import statistics
from riemstat.regression.statistics import Observed

if TYPE_CHECKING:
    from riemstat.regression.fit import LeastSquaresFit

_DRIFT = 1e-6  # of the fitted means, in standard deviations, beyond which the model has changed
_ROUNDING = 1e-12


def noise_freedom(fit: "LeastSquaresFit") -> float:
    """Return the degrees of freedom of σ: infinite if it is known."""
    return np.inf if fit.sigma_is_known else fit.degrees_of_freedom


def parameter_freedoms(fit: "LeastSquaresFit") -> np.ndarray:
    """Return the degrees of freedom of each standard error, shape (m,)."""
    sandwich, axes = fit._sandwich, np.eye(len(fit.names))  # noqa: SLF001
    if sandwich is None:
        return np.full(len(axes), noise_freedom(fit))
    return np.array([sandwich.freedom_along(axis) for axis in axes])


def joint_threshold(fit: "LeastSquaresFit", level: float) -> float:
    """Return the quantile of χ²(m) if σ is known, of m F(m, N − m) if not, or of Hotelling's T²."""
    sandwich, dim = fit._sandwich, len(fit.names)  # noqa: SLF001
    if sandwich is None:
        return float(statistics.threshold(level, dim, noise_freedom(fit)))
    found = statistics.hotelling_threshold(level, dim, sandwich.freedom(sandwich.basis))
    if not np.isfinite(found):
        raise InputError(
            f"{len(fit.fitted)} observations are too few for a robust joint region of {dim} "
            "parameters. `fit.summary()` and `fit.interval` take one quantity at a time."
        )
    return float(found)


def noise_surface(fit: "LeastSquaresFit") -> MeanValueSurface:
    """Return the model with the covariance σ² Σ."""
    if (surface := fit._surface) is None:  # noqa: SLF001
        raise InputError(
            "The model fits the observations exactly, up to rounding, so they say nothing of "
            "the noise. Pass `sigma` to `least_squares`."
        )
    return surface


def observed_sample(fit: "LeastSquaresFit") -> tuple[CompiledGeometry, Observed]:
    """Return the compiled geometry and the sample, if the model is still the one fitted."""
    geometry = compile_geometry(noise_surface(fit), fit.estimate)
    if geometry.ambient_shape == fit.fitted.shape:
        sample = (fit.fitted, fit.residuals, fit.estimate, fit.sigma_is_known)
        observed, drift = _observe(geometry, *sample)
        if drift <= _DRIFT + _ROUNDING * np.abs(observed.whitened_mean).max():
            return geometry, _robust(geometry, observed) if fit.errors == "robust" else observed
    raise InputError(
        "The model no longer gives the means that were fitted: an array or a global that it "
        "reads has changed. Restore it, or call `least_squares` again."
    )


@compiled
def _robust(geometry: CompiledGeometry, observed: Observed) -> Observed:
    return statistics.made_robust(observed, statistics.sandwich_of(geometry, observed))


@compiled
def _observe(
    geometry: CompiledGeometry,
    fitted: jax.Array,
    residuals: jax.Array,
    estimate: jax.Array,
    is_known: jax.Array,
) -> tuple[Observed, jax.Array]:
    target = geometry.whiten_ambient(fitted + residuals)
    observed = statistics.observe(geometry, target, estimate, 1.0, is_known)
    return observed, abs(observed.whitened_mean - geometry.whiten_ambient(fitted)).max()
