"""Applying a function of one point to many, with a few executables for all batch sizes."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._engine.compiling.cache import compiled
from riemstat._limits import core_count
from riemstat._validation import require_memory

_SMALL_BLOCK = 192  # numbers in the block that serves single points and small batches
_LARGE_BLOCK = 49_152
_MOST_SMALL_BLOCKS = 256


def small_capacity(width: int) -> int:
    """Return how many rows of this many numbers the small block holds."""
    return max(1, _SMALL_BLOCK // width)


def map_rows(
    function: Callable[..., Any],
    shared: Any,
    rows: Sequence[np.ndarray],
    *,
    costly: bool = False,
    at_once: bool = False,
    **constants: Hashable,
) -> Any:
    """Return `function(shared, *row, **constants)` for each row, stacked along a first axis.

    Rows are padded to a block of fixed size, of which a loop visits only the real ones. A
    `costly` function, such as a solver, always takes the small block, and runs on all cores.
    With `at_once`, the function takes whole blocks, so that work on `shared` is done once.
    """
    count = len(rows[0])
    width = max(1, *[math.prod(array.shape[1:]) for array in rows])
    capacity = small_capacity(width)
    most_blocks = 32 if at_once or capacity == 1 else _MOST_SMALL_BLOCKS
    large = not costly and count > most_blocks * capacity and 8 * width < _LARGE_BLOCK
    if large:
        capacity = _LARGE_BLOCK // width
        if at_once and capacity > 64:
            capacity -= capacity % 64  # so that it splits evenly into the processor's vectors
    stride = min(capacity, max(1, -(-count // (2 * core_count())))) if costly else capacity
    if count <= 4:
        stride = capacity
    settings = tuple(constants.items())

    def run(start: int) -> Any:
        used = min(stride, count - start)
        blocks = []
        for array in rows:
            block = np.zeros((capacity, *array.shape[1:]), array.dtype)
            block[:used] = array[start : start + used]
            if at_once:
                block[used:] = block[0]
            blocks.append(block)
        run_block = _run_at_once if at_once else loop_over_block
        results = run_block(shared, blocks, used, function=function, settings=settings)
        if isinstance(results, np.ndarray):
            return results[:used]
        return jax.tree_util.tree_map(lambda result: result[:used], results)

    if count <= stride:
        return run(0)
    in_threads = costly or large or 8 * width >= _LARGE_BLOCK
    pool = ThreadPoolExecutor(core_count())
    try:
        return _stack_blocks((pool.map if in_threads else map)(run, range(0, count, stride)), count)
    finally:
        pool.shutdown(cancel_futures=True)


def _stack_blocks(blocks: Iterator[Any], count: int) -> Any:
    """Write each block's results into place as they come, so that they are never held twice."""
    first, structure = jax.tree_util.tree_flatten(next(blocks))
    row_bytes = sum(leaf[0].nbytes for leaf in first)
    require_memory(2 * row_bytes * count, f"The results for {count:,} rows", "Pass fewer at once.")
    stacks, start = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in first], 0
    for parts in itertools.chain([first], map(jax.tree_util.tree_leaves, blocks)):
        for stack, part in zip(stacks, parts, strict=True):
            stack[start : start + len(part)] = part
        start += len(parts[0])
    return jax.tree_util.tree_unflatten(structure, stacks)


@compiled
def _run_at_once(shared: Any, blocks: Any, _used: Any, *, function: Any, settings: Any) -> Any:
    return function(shared, *blocks, **dict(settings))


@compiled
def loop_over_block(shared: Any, blocks: Any, used: Any, *, function: Any, settings: Any) -> Any:
    """Apply `function` to the first `used` rows of the blocks, in turn."""
    one = jax.jit(lambda *row: function(shared, *row, **dict(settings)))
    shapes = one.eval_shape(*[block[0] for block in blocks])

    def fill(index: Any, results: Any) -> Any:
        row = [lax.dynamic_index_in_dim(block, index, keepdims=False) for block in blocks]
        return jax.tree_util.tree_map(
            lambda stack, result: lax.dynamic_update_index_in_dim(stack, result, index, 0),
            results,
            one(*row),
        )

    capacity = len(blocks[0])
    empty = jax.tree_util.tree_map(lambda s: jnp.zeros((capacity, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, used, fill, empty)
