"""Scalar functions and their divided differences, accurate however close the nodes are."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax.numpy as jnp
from jax import Array

from riemstat._numerics.dense import argsort

# Nodes closer than this take a Taylor series, whose terms left out are below rounding.
_CLOSE = 1 / 16
_TERMS = 15


@dataclass(frozen=True)
class ScalarFunction:
    """A function f of one variable, with what its divided differences need."""

    name: str
    value: Callable[[Array], Array] = field(repr=False)
    # The first divided difference, from the lower and the higher node.
    slope: Callable[[Array, Array], Array] = field(repr=False)
    # The Taylor coefficient of a given positive order: at 1, or at 0 for the exponential.
    coefficient: Callable[[int], Array | float] = field(repr=False)
    # f' is homogeneous of this degree less one; None for the exponential.
    degree: Array | float | None = field(repr=False)


def _exp_slope(low: Array, high: Array) -> Array:
    gap = low - high
    return jnp.exp(high) * jnp.where(gap == 0, 1.0, jnp.expm1(gap) / gap)


def _log_slope(low: Array, high: Array) -> Array:
    gap = high - low
    return jnp.where(gap == 0, 1 / low, jnp.log1p(gap / low) / gap)


def _sqrt_slope(low: Array, high: Array) -> Array:
    return 1 / (jnp.sqrt(low) + jnp.sqrt(high))


def _inv_sqrt_slope(low: Array, high: Array) -> Array:
    return -_sqrt_slope(low, high) / (jnp.sqrt(low) * jnp.sqrt(high))


def _binomial(p: float, k: int) -> float:
    return math.prod((p - i) / (i + 1) for i in range(k))


EXP = ScalarFunction("exp", jnp.exp, _exp_slope, lambda k: 1 / math.factorial(k), None)
LOG = ScalarFunction("log", jnp.log, _log_slope, lambda k: (-1) ** (k - 1) / k, 0.0)
SQRT = ScalarFunction("sqrt", jnp.sqrt, _sqrt_slope, lambda k: _binomial(0.5, k), 0.5)
INV_SQRT = ScalarFunction(
    "inv_sqrt", lambda x: 1 / jnp.sqrt(x), _inv_sqrt_slope, lambda k: _binomial(-0.5, k), -0.5
)


def scaled_power(p: Array) -> ScalarFunction:
    """Return xᵖ / p, for a power that need not be a constant of the compiled code."""

    def slope(low: Array, high: Array) -> Array:
        first, second = p * jnp.log(low), p * jnp.log(high)
        rise = _exp_slope(jnp.minimum(first, second), jnp.maximum(first, second))
        return rise * _log_slope(low, high)

    @functools.cache
    def coefficient(k: int) -> Array:
        return jnp.ones_like(p) if k == 1 else coefficient(k - 1) * (p - (k - 1)) / k

    return ScalarFunction("power", lambda x: x**p / p, slope, coefficient, p)


def slopes(function: ScalarFunction, x: Array, y: Array) -> Array:
    """Return the matrix of first divided differences f[x_i, y_j]."""
    return function.slope(jnp.minimum(x[:, None], y), jnp.maximum(x[:, None], y))


def divided_differences(function: ScalarFunction, x: Array, order: int) -> Array:
    """Return f[x_i, x_j, ...] for every choice of ``order + 1`` nodes, an axis for each."""
    ascending = x[argsort(x)]
    # Only entries with ascending indices are right: their outer nodes are the farthest apart.
    table = slopes(function, ascending, ascending)
    for k in range(2, order + 1):
        nodes = jnp.meshgrid(*[ascending] * (k + 1), indexing="ij", sparse=True)
        low, spread = nodes[0], nodes[-1] - nodes[0]
        if function.degree is None:
            unit, factor = jnp.ones_like(low), jnp.exp(low)
        else:
            unit, factor = low, low ** (function.degree - k)
        series = factor * _series(function, [(node - low) / unit for node in nodes[1:]])
        if isinstance(function.degree, Array):  # a high power's series converges more slowly
            unit = unit / jnp.maximum(jnp.abs(function.degree), 1.0)
        table = jnp.where(spread < _CLOSE * unit, series, (table - table[..., None]) / spread)

    rank = jnp.sum(x < x[:, None], axis=1)
    indices = list(jnp.meshgrid(*[rank] * (order + 1), indexing="ij", sparse=True))
    for last in range(order, 0, -1):
        for i in range(last):
            left, right = indices[i : i + 2]
            indices[i : i + 2] = jnp.minimum(left, right), jnp.maximum(left, right)
    return table[tuple(indices)]


def _series(function: ScalarFunction, offsets: list[Array]) -> Array:
    """The Taylor polynomial's divided difference at its centre and at offsets from it.

    Each pass of Horner's scheme divides the polynomial by one more linear factor.
    """
    partial = [jnp.zeros_like(offset) for offset in offsets]
    for power in reversed(range(_TERMS)):
        carried: Array | float = function.coefficient(len(offsets) + power)
        for i, offset in enumerate(offsets):
            carried = partial[i] = carried + offset * partial[i]
    return partial[-1]
