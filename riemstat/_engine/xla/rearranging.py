"""Moving, mapping and reducing the entries of a jaxpr's arrays, held as NumPy arrays of labels."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend import core

from riemstat._engine.xla.rewriting import array_type


def rearranged(equation: core.JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """Return the results of an operation that only moves entries; None for any other."""
    params, result = equation.params, array_type(equation.outvars[0])
    match equation.primitive.name:
        case "convert_element_type" if array_type(equation.invars[0]).dtype == result.dtype:
            return operands
        case "squeeze" | "stop_gradient" | "copy" | "reshape" if not (
            equation.primitive.name == "reshape" and params["dimensions"]
        ):
            return [operands[0].reshape(result.shape)]
        case "broadcast_in_dim":
            axes = params["broadcast_dimensions"]  # in any order
            padded = np.expand_dims(operands[0], tuple(range(len(axes), result.ndim)))
            spread = np.moveaxis(padded, range(len(axes)), axes)
            return [np.broadcast_to(spread, result.shape)]
        case "slice":
            strides = params["strides"] or [1] * result.ndim
            parts = map(slice, params["start_indices"], params["limit_indices"], strides)
            return [operands[0][tuple(parts)]]
        case "transpose":
            return [operands[0].transpose(params["permutation"])]
        case "rev":
            return [np.flip(operands[0], params["dimensions"])]
        case "concatenate":
            return [np.concatenate(operands, params["dimension"])]
        case "stack":
            return [np.stack(operands, params["axis"])]
        case "split":
            return np.split(operands[0], np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack":
            stack = np.moveaxis(operands[0], params["axis"], 0)
            return [stack[at, ...] for at in range(len(stack))]
    return None


def entrywise(function: Callable[..., object], *arrays: np.ndarray) -> np.ndarray:
    """Apply a function to each entry of arrays that broadcast, keeping its results as objects."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def reduced(combine: Callable[..., object], terms: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Combine the entries along these axes, from the first to the last."""
    terms = np.moveaxis(terms, axes, range(len(axes)))
    rows = terms.reshape(-1, *terms.shape[len(axes) :])
    return np.asarray(functools.reduce(functools.partial(entrywise, combine), rows), dtype=object)
