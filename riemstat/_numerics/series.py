"""Functions of a squared distance that have a removable singularity at zero.

`curvature` is 1 for the sphere, -1 for hyperbolic space. Near zero each function is a
power series, so that it has derivatives of every order there.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

_TERMS = range(7)
_SERIES_BELOW = 2e-3
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in _TERMS]
_SINE_RATIO = [(-1) ** k / math.factorial(2 * k + 1) for k in _TERMS]
_ARCSINE_RATIO = [math.comb(2 * k, k) / 4**k / (2 * k + 1) for k in _TERMS]
_COTH = [1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555]

_Function = Callable[[Array], Array]


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Return Σ cₖ xᵏ by Horner's rule, for two or more coefficients."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def coth_series(squared: Array) -> Array:
    """Return (u coth u − 1) / u² = 1/3 − u²/45 + 2u⁴/945 − ..., given u². It is for |u| ≤ 0.1.

    Times u it is Langevin's function coth u − 1/u. At −r² it is (1 − r cot r) / r².
    """
    return polynomial(squared, _COTH)


def _smooth(squared: Array, closed: _Function, series: _Function) -> Array:
    """Return closed(r), or series(r²) near zero. Neither sees an argument that would give NaN."""
    is_small = squared < _SERIES_BELOW
    near = series(jnp.where(is_small, squared, 0.0))
    return jnp.where(is_small, near, closed(jnp.sqrt(jnp.where(is_small, 0.25, squared))))


def cosine(squared: Array, curvature: int) -> Array:
    """Return cos r, or cosh r."""
    closed = jnp.cos if curvature > 0 else jnp.cosh
    return _smooth(squared, closed, lambda x: polynomial(curvature * x, _COSINE))


def sine_ratio(squared: Array, curvature: int) -> Array:
    """Return sin(r) / r, or sinh(r) / r."""
    sine = jnp.sin if curvature > 0 else jnp.sinh
    return _smooth(squared, lambda r: sine(r) / r, lambda x: polynomial(curvature * x, _SINE_RATIO))


def arcsine_ratio(squared: Array, curvature: int) -> Array:
    """Return arcsin(s) / s, or arsinh(s) / s."""
    arcsine = jnp.arcsin if curvature > 0 else jnp.arcsinh
    return _smooth(
        squared, lambda s: arcsine(s) / s, lambda x: polynomial(curvature * x, _ARCSINE_RATIO)
    )


def dist_hessian(coordinates: Array, curvature: int) -> Array:
    """Return the Hessian of dist² / 2, given the log's coordinates: 1 along it, r cot r across."""
    squared = jnp.sum(coordinates**2)
    tangent = jnp.tan if curvature > 0 else jnp.tanh
    shortfall = _smooth(
        squared,
        lambda r: (1 - r / tangent(r)) / r**2,
        lambda x: curvature * coth_series(-curvature * x),
    )
    across = 1 - shortfall * squared
    return across * jnp.eye(len(coordinates)) + shortfall * jnp.outer(coordinates, coordinates)
