"""Tracing a method that may return several arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.jax_calls import as_array
from riemstat._engine.tracing.trace import trace_function
from riemstat._engine.tracing.traced_array import holds_traced
from riemstat.errors import InputError
from riemstat.geometry.frozen import TracedMethod


def trace_method(
    method: Callable[..., Any],
    example: Sequence[np.ndarray],
    name: str,
    shapes: Sequence[tuple[int, ...] | None],
    warned: set[str],
) -> TracedMethod:
    """Trace a method whose results have these shapes. None leaves a shape to the method."""
    trace = functools.partial(trace_function, name=name, is_geometry=True, warned=warned)
    if len(shapes) == 1:
        return TracedMethod(trace(method, example, shape=shapes[0]))
    with user_code.running():
        results = method(*map(np.array, example))
    found = tuple(map(np.shape, results)) if isinstance(results, tuple) else ()
    if len(found) != len(shapes) or any(s not in (None, f) for s, f in zip(shapes, found)):
        wanted = ", ".join("any" if shape is None else str(shape) for shape in shapes)
        raise InputError(
            f"`{name}` must return a tuple of {len(shapes)} arrays, of the shapes {wanted}, but "
            f"returned {f'the shapes {found}' if found else type(results).__name__}."
        )
    return TracedMethod(trace(functools.partial(_joined, method), example), found)


def _joined(method: Callable[..., Any], *args: object) -> Any:
    results = method(*args)
    join = jnp.concatenate if holds_traced(results, jax.core.Tracer) else np.concatenate
    return join([as_array(each).ravel() for each in results])
