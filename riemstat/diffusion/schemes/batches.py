"""Laying rows out for a kernel: in batches of paths that move together, by equally many steps."""

import math
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import loop_over_block
from riemstat._numerics import elementary
from riemstat.geometry.moving_frame import MovingFrame

Item = TypeVar("Item")
Result = TypeVar("Result")


class BatchLayout:
    """The places of rows in a series of calls, each of `capacity` batches at most.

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
        """Turn shape (rows, ...) into (calls, capacity, ..., *batch_shape)."""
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
        return in_threads(call, range(len(self.used)), threads)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Return the function of each item. After an error or Ctrl-C, the rest are not begun."""
    if threads == 1 or len(items) == 1:
        return list(map(function, items))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


def map_batches(
    kernel: Callable[..., Any], shared: Any, batches: tuple, used: int, **constants: Hashable
) -> Any:
    """Return `kernel(shared, *batch, **constants)` for the first `used` batches of one call."""
    leaves, structure = jax.tree.flatten(batches)
    settings = ("kernel", kernel), ("structure", structure), *constants.items()
    return loop_over_block(shared, leaves, used, function=_on_leaves, settings=settings)


def _on_leaves(
    shared: Any, *leaves: Array, kernel: Callable[..., Any], structure: Any, **constants: Hashable
) -> Any:
    return kernel(shared, *structure.unflatten(leaves), **constants)


def draw_noise(frame: MovingFrame, rng_state: Array | np.ndarray) -> tuple[Array, Array]:
    """In JAX, return a standard normal vector for each path, and the next random states."""
    coordinates, rng_state = elementary.normal(jnp.asarray(rng_state), frame.dim)
    return frame.vector(coordinates), rng_state


def new_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return one seed for each path. A path is a function of its seed and the parameters."""
    return rng.integers(2**64, size=count, dtype=np.uint64)
