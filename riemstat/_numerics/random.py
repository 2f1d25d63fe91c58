"""Random numbers inside a compiled kernel.

A stream is one 64-bit counter, which a chain carries in its state, so its draws do not depend on
how a run is cut into chunks. The generator is Steele, Lea and Flood's SplitMix64. JAX's own
would keep a loop from being compiled whole.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

_INCREMENT = 0x9E3779B97F4A7C15


def new_rng_states(rng: np.random.Generator, count: int) -> list[np.uint64]:
    """Return independent streams: random places in a sequence of length 2^64."""
    return list(rng.integers(2**64, size=count, dtype=np.uint64))


def bits(rng_state: Any, shape: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """Return random 64-bit words, and the stream after them."""
    count = math.prod(shape)
    word = rng_state + (np.arange(1, count + 1, dtype=np.uint64) * np.uint64(_INCREMENT)).reshape(
        shape
    )
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31)), rng_state + np.uint64(count * _INCREMENT % 2**64)


def uniform(rng_state: Any, shape: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """Return numbers that are uniform strictly between 0 and 1, and the stream after them."""
    words, rng_state = bits(rng_state, shape)
    return ((words >> np.uint64(12)).astype(jnp.int64) + 0.5) * 2.0**-52, rng_state


def normal(rng_state: Any, shape: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """Return standard normal numbers, and the stream after them."""
    levels, rng_state = uniform(rng_state, shape)
    return math.sqrt(2) * lax.erf_inv(2 * levels - 1), rng_state
