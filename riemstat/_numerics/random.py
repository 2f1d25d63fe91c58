"""Random numbers inside a compiled kernel.

The generator's state is one 64-bit counter, which a chain carries with it, so its draws do not
depend on how a run is cut into chunks. The generator is SplitMix64 (Steele, Lea and Flood, "Fast
splittable pseudorandom number generators"). JAX's own would keep a loop from being compiled whole.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_INCREMENT = 0x9E3779B97F4A7C15


def new_rng_states(rng: np.random.Generator, count: int) -> list[np.uint64]:
    """Return independent states: random places in a sequence of length 2^64."""
    return list(rng.integers(2**64, size=count, dtype=np.uint64))


def bits(rng_state: Any, shape: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """Return random 64-bit words, and the state after them; in JAX or NumPy, as the state is."""
    count = math.prod(shape)
    word = rng_state + (np.arange(1, count + 1, dtype=np.uint64) * np.uint64(_INCREMENT)).reshape(
        shape
    )
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31)), rng_state + np.uint64(count * _INCREMENT % 2**64)


def uniform(rng_state: Array, shape: tuple[int, ...] = ()) -> tuple[Array, Array]:
    """Return numbers that are uniform strictly between 0 and 1, and the state after them."""
    words, rng_state = bits(rng_state, shape)
    return ((words >> np.uint64(12)).astype(jnp.int64) + 0.5) * 2.0**-52, rng_state


def normal(rng_state: Array, shape: tuple[int, ...] = ()) -> tuple[Array, Array]:
    """Return standard normal numbers, and the state after them."""
    levels, rng_state = uniform(rng_state, shape)
    return math.sqrt(2) * lax.erf_inv(2 * levels - 1), rng_state
