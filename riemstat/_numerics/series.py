"""Functions of a squared distance that the sphere and hyperbolic space share.

`sign` is the curvature, 1 or -1. Near zero each is a power series, so that it has derivatives of
every order there.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

_TERMS = range(7)
_SERIES_BELOW = 2e-3


def _smooth(x: Any, closed: Callable[[Any], Any], series: Sequence[float], sign: int) -> Any:
    is_small = x < _SERIES_BELOW
    argument = sign * jnp.where(is_small, x, 0.0)
    total: Any = 0.0
    for coefficient in reversed(series):
        total = total * argument + coefficient
    return jnp.where(is_small, total, closed(jnp.sqrt(jnp.where(is_small, 0.25, x))))


def cosine(squared: Any, sign: int) -> Any:
    """Return cos r, or cosh r."""
    series = [(-1) ** k / math.factorial(2 * k) for k in _TERMS]
    return _smooth(squared, jnp.cos if sign > 0 else jnp.cosh, series, sign)


def sine_ratio(squared: Any, sign: int) -> Any:
    """Return sin(r) / r, or sinh(r) / r."""
    sine = jnp.sin if sign > 0 else jnp.sinh
    series = [(-1) ** k / math.factorial(2 * k + 1) for k in _TERMS]
    return _smooth(squared, lambda r: sine(r) / r, series, sign)


def arcsine_ratio(squared: Any, sign: int) -> Any:
    """Return arcsin(s) / s, or arsinh(s) / s."""
    arcsine = jnp.arcsin if sign > 0 else jnp.arcsinh
    series = [math.comb(2 * k, k) / 4**k / (2 * k + 1) for k in _TERMS]
    return _smooth(squared, lambda s: arcsine(s) / s, series, sign)


def dist_hessian(coordinates: Any, sign: int) -> Any:
    """Return the Hessian of dist² / 2, given the log's coordinates: 1 along it, r cot r across."""
    squared = jnp.sum(coordinates**2)
    tangent = jnp.tan if sign > 0 else jnp.tanh
    series = [1 / 3, 1 / 45, 2 / 945, 1 / 4725, 2 / 93555]
    shortfall = sign * _smooth(squared, lambda r: sign * (1 - r / tangent(r)) / r**2, series, sign)
    across = 1 - shortfall * squared
    return across * jnp.eye(len(coordinates)) + shortfall * jnp.outer(coordinates, coordinates)
