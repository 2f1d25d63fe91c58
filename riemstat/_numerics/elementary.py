"""Elementary functions made of arithmetic alone, for loops over a batch.

XLA calls the C library once for each float64, which costs several times more than a polynomial
that the processor's vectors evaluate. These are accurate to a few units in the last place, and
are not meant to be differentiated.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import random
from riemstat._numerics.series import polynomial

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ARTANH = [2 / (2 * k + 1) for k in range(10)]
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10)]
_PADE = [math.comb(6, k) / math.perm(12, k) for k in range(7)]


def log(x: Array) -> Array:
    """Return the logarithm; NaN unless x is positive and finite."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    value = power * math.log(2) + _twice_artanh((mantissa - 1) / (mantissa + 1))
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.nan)


def log1p(x: Array) -> Array:
    """Return log(1 + x), accurate for small x too."""
    return jnp.where(jnp.abs(x) < 0.25, _twice_artanh(x / (2 + x)), log(1 + x))


def _twice_artanh(ratio: Array) -> Array:
    return ratio * polynomial(ratio * ratio, _ARTANH)


def exp(x: Array) -> Array:
    """Return the exponential; NaN beyond ±700."""
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    even, odd = polynomial(rest**2, _PADE[::2]), rest * polynomial(rest**2, _PADE[1::2])
    # In this sum the integer lands in the lowest bits, from which a shift makes it an exponent.
    bits = lax.bitcast_convert_type(power + (2.0**52 + 1023), jnp.int64) << 52
    scale = jnp.where(jnp.abs(x) <= 700, lax.bitcast_convert_type(bits, jnp.float64), jnp.nan)
    return scale * (even + odd) / (even - odd)


def normal(rng_state: Array, count: int) -> tuple[Array, Array]:
    """Return `count` standard normals for each generator state, by Box and Muller's method."""
    shape = (count, *[1] * rng_state.ndim)
    height, rng_state = random.uniform(rng_state, shape)
    turn, rng_state = random.uniform(rng_state, shape)
    turn -= 0.5
    return jnp.sqrt(-2 * log(height)) * turn * polynomial(turn * turn, _SINE), rng_state
