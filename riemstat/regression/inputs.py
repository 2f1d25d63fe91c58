"""Checks on the arguments that the functions of this package share."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call
from riemstat._validation import as_choice
from riemstat.errors import InputError
from riemstat.geometry.compiler import off_manifold
from riemstat.manifolds.mean_value.curve_fit_adapter import as_parameters, describe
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


def as_quantity(
    function: Callable[[np.ndarray], ArrayLike] | str, names: tuple[str, ...], estimate: np.ndarray
) -> Callable[[np.ndarray], float]:
    """Return a function of the parameters: finite at the estimate, and NaN where it fails."""
    if not callable(function):
        at = names.index(as_choice(function, "function", names))
        return lambda theta: float(theta[at])
    with user_code.running():
        try:
            value = plain_call(function, [estimate], name="function", shape=())
        except (IndexError, TypeError) as error:
            raise InputError(
                f"`function` must take one array, [{', '.join(names)}], but failed on it: {error}"
            ) from error
    if not np.isfinite(value):
        raise InputError(f"`function` is {value} at the estimate ({describe(names, estimate)}).")

    def quantity(theta: np.ndarray) -> float:
        try:
            return float(plain_call(function, [theta], name="function", shape=()))
        except (ArithmeticError, ValueError):  # as from math.log, or a root that is not bracketed
            return np.nan

    return quantity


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
