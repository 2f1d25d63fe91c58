"""Checks on the arguments that the functions of this package share."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from riemstat.errors import InputError
from riemstat.geometry.compiler import off_manifold
from riemstat.manifolds.mean_value.curve_fit_adapter import as_parameters
from riemstat.manifolds.mean_value.surface import MeanValueSurface

Parameters = ArrayLike | Mapping[str, ArrayLike]  # in the surface's order, or by name


def require_surface(surface: object) -> None:
    """Refuse anything but a `MeanValueSurface`."""
    if not isinstance(surface, MeanValueSurface):
        raise InputError(
            f"`surface` must be a MeanValueSurface, not a {type(surface).__name__}. For a model "
            "f(x, a, b, ...), make one with rs.MeanValueSurface.from_curve(f, xdata)."
        )


def as_one_point(surface: MeanValueSurface, values: Parameters, name: str) -> np.ndarray:
    """Return a new array of shape (dim,), within the surface's bounds."""
    point = np.array(as_parameters(values, surface.names, name))
    if point.ndim != 1:
        raise InputError(f"`{name}` must have shape ({surface.dim},), not {point.shape}.")
    low, high = np.transpose(surface.bounds)
    if ((point < low) | (point > high)).any():
        raise off_manifold(surface, f"`{name}`", point)
    return point


def paired_rows(
    surface: MeanValueSurface, estimate: Parameters, truth: Parameters
) -> list[np.ndarray]:
    """Return `estimate` and `truth`, broadcast to one shape (..., dim)."""
    estimates = as_parameters(estimate, surface.names, "estimate")
    truths = as_parameters(truth, surface.names, "truth")
    try:
        return list(np.broadcast_arrays(estimates, truths))
    except ValueError:
        raise InputError(
            f"The shapes of `estimate` {estimates.shape} and `truth` {truths.shape} do not "
            "broadcast."
        ) from None
