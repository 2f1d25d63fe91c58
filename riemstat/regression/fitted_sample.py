"""What regions and simulations need of a fit: its whitened sample, and its statistics' quantile."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.regression.statistics import Observed, observe, threshold

if TYPE_CHECKING:
    from riemstat.regression.fit import LeastSquaresFit

_DRIFT = 1e-6  # of the fitted means, in standard deviations, beyond which the model has changed
_ROUNDING = 1e-12


def fit_threshold(fit: "LeastSquaresFit", level: float, dim: int) -> float:
    """Return the quantile of χ²(dim) if σ is known, and else of dim × F(dim, N − m)."""
    return threshold(level, dim, np.inf if fit.sigma_is_known else fit.degrees_of_freedom)


def observed_sample(fit: "LeastSquaresFit") -> tuple[CompiledGeometry, Observed]:
    """Return the compiled geometry and the sample, if the model is still the one fitted."""
    geometry = compile_geometry(fit.surface, fit.estimate)
    if geometry.ambient_shape == fit.fitted.shape:
        sample = (fit.fitted, fit.residuals, fit.estimate, fit.sigma_is_known)
        observed, drift = _observe(geometry, *sample)
        if drift <= _DRIFT + _ROUNDING * np.abs(observed.whitened_mean).max():
            return geometry, observed
    raise InputError(
        "The model no longer gives the means that were fitted: an array or a global that it "
        "reads has changed. Restore it, or call `least_squares` again."
    )


@compiled
def _observe(
    geometry: CompiledGeometry,
    fitted: jax.Array,
    residuals: jax.Array,
    estimate: jax.Array,
    is_known: jax.Array,
) -> tuple[Observed, jax.Array]:
    target = geometry.whiten_ambient(fitted + residuals)
    observed = observe(geometry, target, estimate, 1.0, is_known)
    return observed, abs(observed.whitened_mean - geometry.whiten_ambient(fitted)).max()
