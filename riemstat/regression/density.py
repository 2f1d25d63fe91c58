"""Pázman's finite-sample density of the least squares estimate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._validation import first_true, name_row
from riemstat.errors import InputError, TooLargeError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.manifolds.mean_value import second_fundamental_form
from riemstat.manifolds.mean_value.curve_fit_adapter import describe
from riemstat.manifolds.mean_value.surface import MeanValueSurface, not_smooth
from riemstat.regression.determinant import expected_determinant
from riemstat.regression.inputs import Parameters, paired_rows, require_surface

_Array = Any  # JAX's in `chord`, and NumPy's once its rows are collected

_MOST_PARAMETERS = 16
_NUMBERS_AT_ONCE = 2**21


class Chord(NamedTuple):
    """The chord from the true mean to the estimated one, seen from the surface at the latter."""

    tangent_squared: _Array  # |P (η(θ̂) − η)|²
    normal_squared: _Array
    hessian: _Array  # the matrix of Pázman's equation (9), in an orthonormal frame
    noise: _Array  # the covariance of the Hessian's entries, for normal noise
    log_volume: _Array
    is_inside: _Array
    has_full_rank: _Array
    truth_is_valid: _Array


def chord(geometry: CompiledGeometry, estimate: jax.Array, truth: jax.Array) -> Chord:
    """Split one chord, in JAX."""
    local, true_image = (
        second_fundamental_form.expand(geometry, estimate),
        geometry.whitened_embed(truth),
    )
    tangent = local.basis @ (local.image - true_image)
    normal = local.image - true_image - tangent @ local.basis
    return Chord(
        jnp.sum(tangent**2),
        jnp.sum(normal**2),
        jnp.eye(len(estimate)) + local.normal @ normal,
        second_fundamental_form.products(local.normal),
        local.log_volume,
        geometry.contains(estimate),
        local.has_full_rank | ~local.is_defined,
        geometry.contains(truth) & jnp.isfinite(true_image).all(),
    )


def chords(
    surface: MeanValueSurface,
    estimate: Parameters,
    truth: Parameters,
    summarize: Callable[[Chord], np.ndarray],
    outside: float,
) -> np.ndarray:
    """Return `summarize` of the chords of checked, broadcast arguments, a block at a time."""
    dim = surface.dim
    estimates, truths = paired_rows(surface, estimate, truth)
    leading, rows = estimates.shape[:-1], [a.reshape(-1, dim) for a in (estimates, truths)]
    if not estimates.size:
        return np.full(leading, outside)
    geometry = compile_geometry(surface, rows[1][0])
    block = max(1, _NUMBERS_AT_ONCE // (dim**4 + 3**dim))
    parts = []
    for start in range(0, len(rows[0]), block):
        found = map_rows(chord, geometry, [array[start : start + block] for array in rows])
        for at in np.flatnonzero(~found.truth_is_valid):
            raise InputError(
                f"`truth` ({describe(surface.names, rows[1][start + at])}) is outside the "
                "surface's domain, or the model is not finite there."
            )
        with np.errstate(all="ignore"):
            values = summarize(found)
        is_finite = np.isfinite(values) & np.isfinite(found.tangent_squared)
        flags = [found.is_inside & ~good for good in (found.has_full_rank, is_finite)]
        parts.append([np.where(found.is_inside, values, outside), *flags])
    values, is_singular, is_bad = (np.concatenate(part).reshape(leading) for part in zip(*parts))
    if is_singular.any():
        index = first_true(is_singular)
        raise InputError(
            f"The parameters cannot be told apart at {name_row('estimate', index)} "
            f"({describe(surface.names, estimates[index])}), so the estimate has no density "
            "there. Move the grid off that point."
        )
    if is_bad.any():
        raise not_smooth(surface, "estimate", estimates, is_bad)
    return values[()]


def estimator_density(
    surface: MeanValueSurface, estimate: Parameters, truth: Parameters, *, corrected: bool = True
) -> np.ndarray:
    """Return the density of the least squares estimate in a finite sample with normal noise.

    With θ the truth, t the estimate, M the information and P the projector on the tangent plane at
    t, and lengths measured by Σ⁻¹, it is

        q(t) = (2π)^(−m/2) √det M(t) exp(−½ ‖P (η(t) − η(θ))‖²) E det(I + ⟨h, η(t) − η(θ) + z⟩).

    Here h is the second fundamental form in an orthonormal frame, and z is the noise. Without z,
    this is (9) in Pázman, "Probability distribution of the multivariate nonlinear least squares
    estimates".

    It is the density of the minima of the sum of squares, less that of its saddles, and so on with
    alternating signs. So it is the estimate's density while the noise is small beside the radius
    of curvature (`rs.regularity` bounds the error), and it can be negative beyond a centre of
    curvature. It is 0 outside the surface's bounds.

    Parameters
    ----------
    surface : MeanValueSurface
        Its covariance is the noise's: after a fit, pass ``fit.surface``.
    estimate, truth : array of shape (..., m)
        Their leading axes broadcast.
    corrected : bool
        False gives Pázman's equation (9) as printed, which lacks a term in the surface's
        curvature. The two agree for one parameter.

    Returns
    -------
    ndarray, shape (...)
        The density against ordinary volume in the parameters.

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
    >>> round(float(rs.estimator_density(line, [0, 1], [0, 1])), 6)  # √20 / 2π
    0.711763
    """
    require_surface(surface)
    dim = surface.dim
    if corrected and dim > _MOST_PARAMETERS:
        raise TooLargeError(
            f"The correction's cost triples with each parameter, so it stops at {_MOST_PARAMETERS}"
            f", and the model has {dim}. Pass corrected=False."
        )

    def density(found: Chord) -> np.ndarray:
        if corrected:
            determinant = expected_determinant(found.hessian, found.noise)
        else:
            determinant = np.linalg.det(found.hessian)
        exponent = found.log_volume - (found.tangent_squared + dim * math.log(2 * math.pi)) / 2
        return determinant * np.exp(exponent)

    return chords(surface, estimate, truth, density, 0.0)
