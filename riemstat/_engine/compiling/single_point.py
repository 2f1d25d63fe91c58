"""Calling a function on one row, again and again, at the least cost for each call."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from riemstat._engine.callbacks import callback
from riemstat._engine.compiling.batching import loop_over_block, small_capacity
from riemstat._engine.compiling.cache import CACHE_SIZE, executable_for
from riemstat._engine.compiling.sync_device import device_for
from riemstat._engine.xla.devices import on_cpu
from riemstat._engine.xla.forks import refuse_if_forked
from riemstat._engine.xla.scalar_code import as_python

Caller = Callable[[Sequence[np.ndarray]], list[Any]]


def row_caller(
    function: Callable[..., Any], shared: Any, shapes: Sequence[Any], **constants: Hashable
) -> Caller:
    """Return `map_rows` for one row of floats, with all that does not depend on it done once.

    It runs the same executable, and gives the leaves of the row's results.
    """
    capacity = small_capacity(max(1, *map(math.prod, shapes)))
    block_shapes = [(capacity, *shape) for shape in shapes]
    leaves, structure = jax.tree_util.tree_flatten((shared, list(map(np.zeros, block_shapes)), 1))
    leaves = [np.asarray(leaf) for leaf in leaves]
    settings = {"function": function, "settings": tuple(constants.items())}
    executable, _ = executable_for(loop_over_block.__wrapped__, structure, leaves, settings)  # type: ignore[attr-defined]
    with jax.enable_x64(True), jax.core.eval_context():
        *fixed, one = jax.device_put([*leaves[: -len(shapes) - 1], leaves[-1]], device_for(leaves))

    def call(row: Sequence[np.ndarray]) -> list[Any]:
        refuse_if_forked()
        blocks = [np.empty(shape) for shape in block_shapes]
        for block, array in zip(blocks, row):
            block[0] = array
        with jax.enable_x64(True):
            results = [np.asarray(result)[0].copy() for result in executable(*fixed, *blocks, one)]
        callback.raise_pending(leaves)
        return results

    return call


def python_caller(
    function: Callable[..., Any], shared: Any, shapes: Sequence[Any], **constants: Hashable
) -> Caller:
    """Like `row_caller`, but run a short function as Python, which saves entering compiled code."""
    settings = tuple(constants.items())
    in_block = functools.cache(lambda: row_caller(function, shared, shapes, **constants))
    leaves, structure = jax.tree_util.tree_flatten(shared)
    leaves = [np.asarray(leaf) for leaf in leaves]
    kinds = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    if (python := _as_python(function, structure, kinds, tuple(shapes), settings)) is None:
        return in_block()
    fixed = [leaf.ravel().tolist() for leaf in leaves]

    def call(row: Sequence[np.ndarray]) -> list[Any]:
        try:
            return python(*fixed, *[array.ravel().tolist() for array in row])
        except (ArithmeticError, ValueError):  # compiled code goes on, with NaN or infinity
            return in_block()(row)

    return call


@functools.lru_cache(CACHE_SIZE)
def _as_python(function: Any, structure: Any, kinds: Any, shapes: Any, settings: Any) -> Any:
    def one(leaves: Any, row: Any) -> Any:
        return function(structure.unflatten(leaves), *row, **dict(settings))

    with jax.enable_x64(True), jax.core.eval_context(), on_cpu():
        leaves = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
        row = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
        return as_python(jax.make_jaxpr(one)(leaves, row))
