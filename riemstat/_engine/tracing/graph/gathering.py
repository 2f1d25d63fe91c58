"""Making an array of given entries of other arrays, by slices where it can be done. In JAX.

A gather would always do, but XLA fuses slices with the arithmetic around them, and the gradient
of a gather is a slow scatter.
"""

import itertools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_PIECES = 4


def assemble(arrays: Mapping[int, Array], source: np.ndarray, position: np.ndarray) -> Array:
    """Return the array whose entries are ``arrays[source].ravel()[position]``."""
    if (source == source.flat[0]).all():
        return _take(arrays[int(source.flat[0])], position)
    distinct = np.unique(source)
    cuts = {axis: found for axis in range(source.ndim) if (found := _changes(source, axis))}
    axis = min(cuts, key=lambda axis: len(cuts[axis]))
    if len(cuts[axis]) < max(_MOST_PIECES, len(distinct)):
        pieces = zip(np.split(source, cuts[axis], axis), np.split(position, cuts[axis], axis))
        return jnp.concatenate([assemble(arrays, *piece) for piece in pieces], axis)
    parts = [jnp.ravel(arrays[each]) for each in distinct.tolist()]
    offsets = np.cumsum([0, *map(len, parts)])
    return _take(jnp.concatenate(parts), offsets[np.searchsorted(distinct, source)] + position)


def _rows(array: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)


def _changes(array: np.ndarray, axis: int) -> list[int]:
    return (np.flatnonzero(np.diff(_rows(array, axis), axis=0).any(axis=1)) + 1).tolist()


def _take(array: Array, position: np.ndarray) -> Array:
    strides = []
    for axis, length in enumerate(position.shape):
        steps = np.diff(_rows(position, axis), axis=0)
        strides.append(int(steps[0, 0]) if length > 1 else 0)
        if (steps != strides[-1]).any():
            return _take_unevenly(array, position, axis, steps)
    if (found := _strided(array, int(position.flat[0]), position.shape, strides)) is not None:
        return found
    return _gather(array, position)


def _take_unevenly(array: Array, position: np.ndarray, axis: int, steps: np.ndarray) -> Array:
    """Cut the axis into stretches along which the position rises evenly."""
    cuts: list[int] = []
    start = 0
    while start < len(steps) and len(cuts) < _MOST_PIECES:
        is_even = (steps[start:] == steps[start, 0]).all(axis=1)
        if is_even.all():
            break
        cuts.append(start := start + int(np.argmin(is_even)) + 1)
    length, period, shape = position.shape[axis], cuts[0], position.shape
    if 1 < period < length and not length % period:  # as two nested loops give
        folded = position.reshape(*shape[:axis], -1, period, *shape[axis + 1 :])
        inner = np.diff(folded, axis=axis + 1)
        if (inner == inner.flat[0]).all():
            return _take(array, folded).reshape(shape)
    if len(cuts) < _MOST_PIECES:
        return jnp.concatenate(
            [_take(array, part) for part in np.split(position, cuts, axis)], axis
        )
    return _gather(array, position)


def _gather(array: Array, position: np.ndarray) -> Array:
    return jnp.ravel(array).at[position].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _strided(array: Array, first: int, shape: tuple[int, ...], strides: list[int]) -> Array | None:
    """Do what NumPy's `as_strided` does; None if the entries overlap or interleave."""
    axes = sorted(
        (at for at, stride in enumerate(strides) if stride), key=lambda at: -abs(strides[at])
    )
    lengths, steps = [shape[at] for at in axes], [abs(strides[at]) for at in axes]
    reaches = [(length - 1) * step for length, step in zip(lengths, steps)]
    extents = [*itertools.accumulate(reversed(reaches), initial=1)][::-1]
    if any(extent > step for extent, step in zip(extents[1:], steps)):
        return None
    start = first - sum(reach for at, reach in zip(axes, reaches) if strides[at] < 0)
    is_in_order = axes == sorted(axes) and min(strides, default=0) >= 0
    if is_in_order and np.prod(shape) == np.prod(lengths) == extents[0] == array.size:
        return jnp.reshape(array, shape)

    block = jnp.ravel(array)
    for length, step, extent in zip(lengths[:-1], steps, extents[1:]):
        within = start % step if start % step + extent <= step else 0
        block = _window(block, start - within, length * step)
        block, start = block.reshape(*block.shape[:-1], length, step), within
    block = lax.slice_in_dim(
        block, start, start + extents[-2 if axes else 0], [1, *steps][-1], axis=-1
    )

    if axes != sorted(axes):
        block = block.transpose(np.argsort(axes).tolist())
    block = block.reshape([length if stride else 1 for length, stride in zip(shape, strides)])
    if backward := [at for at in axes if strides[at] < 0]:
        block = lax.rev(block, backward)
    return jnp.broadcast_to(block, shape)


def _window(block: Array, start: int, size: int) -> Array:
    """Return a stretch of the last axis. Beyond its end are zeros, which are never read."""
    missing = start + size - block.shape[-1]
    if missing > 0:
        block = jnp.pad(block, [(0, 0)] * (block.ndim - 1) + [(0, missing)])
    return (
        block if size == block.shape[-1] else lax.slice_in_dim(block, start, start + size, axis=-1)
    )
