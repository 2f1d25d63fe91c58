"""Laying rows out for a kernel: in blocks of lanes, each of which takes one number of steps."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._numerics import elementary


class BatchLayout:
    """The places of rows in a series of calls, each of `capacity` blocks at most.

    Shapes do not depend on the number of rows or of steps, so neither causes a compilation.
    """

    def __init__(self, steps: np.ndarray, batch_shape: tuple[int, ...], capacity: int) -> None:
        width = math.prod(batch_shape)
        order = np.argsort(steps, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(steps[order])) + 1)
        rows = np.concatenate([np.append(g, np.full(-len(g) % width, g[-1])) for g in groups])
        batches = len(rows) // width
        self._batch_shape, self._positions = batch_shape, np.empty(len(steps), int)
        self._positions[rows] = np.arange(len(rows))
        rows = np.append(rows, np.zeros(-batches % capacity * width, int))
        self._rows = rows.reshape(-1, capacity, *batch_shape)
        self.steps = steps[rows[::width]].reshape(-1, capacity).astype(np.int64)
        self.used = [min(capacity, batches - first) for first in range(0, batches, capacity)]

    def pack(self, array: np.ndarray) -> np.ndarray:
        """Turn shape (rows, ...) into (calls, capacity, ..., *lanes)."""
        packed = array[self._rows]
        return np.ascontiguousarray(np.moveaxis(packed, 2, -1)) if self._batch_shape else packed

    def unpack(self, results: Sequence[np.ndarray]) -> np.ndarray:
        """Undo `pack`, given one array from each call."""
        joined = np.concatenate([result[:used] for result, used in zip(results, self.used)])
        if self._batch_shape:
            return np.moveaxis(joined, -1, 1)[np.divmod(self._positions, self._batch_shape[0])]
        return joined[self._positions]

    def run(self, call: Callable[[int], Any], threads: int) -> list[Any]:
        """Return `call(index)` for each call."""
        calls = range(len(self.used))
        if threads == 1 or len(calls) == 1:
            return [call(index) for index in calls]
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(call, calls))
        finally:
            pool.shutdown(cancel_futures=True)


def map_batches(function: Callable[[Any], Any], batches: Any, used: Any) -> Any:
    """In JAX, apply a function to the first `used` of a pytree of blocks."""
    one = jax.jit(function)

    def take(index: Any) -> Any:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), batches)

    def fill(index: Any, results: Any) -> Any:
        put = lambda stack, result: lax.dynamic_update_index_in_dim(stack, result, index, 0)
        return jax.tree.map(put, results, one(take(index)))

    capacity = len(jax.tree.leaves(batches)[0])
    shapes = one.eval_shape(take(0))
    empty = jax.tree.map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, used, fill, empty)


def draw_noise(frame: Any, rng_state: Any) -> tuple[Any, Any]:
    """In JAX, return a standard normal vector for each lane, and the streams after them."""
    coordinates, rng_state = elementary.normal(rng_state, frame.dim)
    return frame.vector(coordinates), rng_state


def new_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return one stream for each path. A path is a function of its seed and the parameters."""
    return rng.integers(2**64, size=count, dtype=np.uint64)
