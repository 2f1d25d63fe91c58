"""Calling a function that is written in JAX, on the arrays of either kind of trace."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from riemstat._engine.tracing.traced_array import (
    TracedArray,
    apply,
    as_traced,
    holds_traced,
    tape_of,
)
from riemstat._engine.tracing.traced_function import describe


def call_jax(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)`. Each argument is an array, or nested lists that stand for one."""
    if not holds_traced(args, TracedArray):
        with jax.enable_x64(True):
            return function(*[jnp.asarray(arg) if holds_traced(arg) else arg for arg in args])
    arrays = [as_array(arg) for arg in args]
    # Traced at once, since what the function reads may change before the tape is played.
    kinds = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    closed, results = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*kinds)
    constants = [np.array(constant) for constant in closed.consts]
    replay = functools.partial(_replay, closed.jaxpr, jax.tree.structure(results))
    return apply(
        replay, *constants, *arrays, key=(describe(closed.jaxpr), jax.tree.structure(results))
    )


def _replay(jaxpr: core.Jaxpr, structure: Any, *arrays: jax.Array) -> Any:
    count = len(jaxpr.constvars)
    return structure.unflatten(jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:]))


def as_array(value: Any) -> Any:
    """Return nested lists of numbers, traced or not, as one array of the same kind."""
    if holds_traced(value, TracedArray):
        return as_traced(tape_of(value), value)
    with jax.enable_x64(True):
        return jnp.asarray(value) if holds_traced(value) else np.asarray(value)
