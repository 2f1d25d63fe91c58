"""Users' functions for compiled code: traced as NumPy, traced as JAX, or called back in Python."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.callbacks.python_function import PythonFunction
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.failures import internal_error, is_internal, warn_of_slow_path
from riemstat._engine.tracing.numpy_proxy import with_numpy_proxy
from riemstat._engine.tracing.traced_array import TracedArray, Untraceable, unwrap
from riemstat._engine.tracing.traced_function import TracedFunction, trace
from riemstat._validation import as_float_array
from riemstat.errors import InputError


class NotYetTraced(BaseException):
    """A method needs one that is still being recorded. Users' `except Exception` lets it pass."""


def trace_function(
    function: Callable[..., Any],
    example: Sequence[np.ndarray],
    *,
    name: str,
    shape: tuple[int, ...] | None = None,
    is_geometry: bool = False,
    warned: set[str] | None = None,
) -> TracedFunction:
    """Turn a user's function of arrays into one that compiled code can call.

    Parameters
    ----------
    function : callable
        Takes float64 arrays, and returns one array or number.
    example : sequence of arrays
        Arguments at which the function is valid. The trace is checked there against a plain call.
    name : str
        What messages call the function.
    shape : tuple, optional
        The shape that the result must have, up to axes of length one.
    is_geometry : bool
        Solvers call the function off the manifold, so checks and domain errors must not stop it.
    warned : set, optional
        The lines already reported, if the function is traced more than once.
    """
    with jax.core.eval_context():
        with user_code.running(checked=not is_geometry):
            expected = plain_call(function, example, name=name, shape=shape)
        with user_code.running():
            outcome = _trace(function, example, expected, name)
            if isinstance(outcome, TracedFunction):
                return outcome
            in_python = PythonFunction(function, example, expected.shape, forgiving=is_geometry)
    warn_of_slow_path(name, function, outcome, set() if warned is None else warned)
    return TracedFunction.from_callback(in_python)


def plain_call(
    function: Callable[..., Any],
    args: Sequence[np.ndarray],
    *,
    name: str,
    shape: tuple[int, ...] | None = None,
) -> np.ndarray:
    """Call `function` on copies of `args`, and return its result as a float64 array."""
    result = as_float_array(function(*map(np.array, args)), f"the result of {name}")
    if shape is None or result.shape == shape:
        return result
    if result.size != math.prod(shape) or sum(length > 1 for length in result.shape) > sum(
        length > 1 for length in shape
    ):
        wanted = f"an array of shape {shape}" if shape else "one number"
        raise InputError(
            f"`{name}` must return {wanted} for one point, but returned shape {result.shape}."
        )
    return result.reshape(shape)


@compiled
def evaluate(function: TracedFunction, *args: jax.Array) -> jax.Array:
    """Call a traced function from NumPy code."""
    return function(*args)


def _trace(
    function: Callable[..., Any], example: Sequence[np.ndarray], expected: np.ndarray, name: str
) -> TracedFunction | Exception:
    """Return the first trace that reproduces the plain call, or the user's obstacle to one."""

    def as_jax(*args: Any) -> Any:
        return function(*args)

    def as_numpy(*args: Any) -> Any:
        return with_numpy_proxy(function)(*map(TracedArray, args))

    def attempt(way: Callable[..., Any]) -> TracedFunction | Exception:
        def flat(*args: Any) -> Any:
            return jnp.asarray(unwrap(way(*args), stack=True), float).reshape(expected.shape)

        try:
            closed = trace(flat, example)
        except Exception as error:
            return error
        try:  # the user's code has had its turn, so any failure from here on is the library's
            traced = TracedFunction.from_jaxpr(closed)
            value = evaluate(traced, *example)
        except Exception as error:
            raise internal_error(name, error) from error
        if _agrees(value, expected, function, example):
            return traced
        return Untraceable(
            "its trace and a plain call disagree; avoid random numbers, writing into arrays "
            "and tests of an argument's type"
        )

    # NumPy's way goes first: it takes most JAX code too, and leaves no tracer in users' objects.
    failures = []
    for way in (as_numpy, as_jax):
        outcome = attempt(way)
        if isinstance(outcome, TracedFunction):
            return outcome
        if is_internal(outcome):
            raise internal_error(name, outcome) from outcome
        failures.append(outcome)
    return failures[0]


def _agrees(
    traced: np.ndarray,
    expected: np.ndarray,
    function: Callable[..., Any],
    example: Sequence[np.ndarray],
) -> bool:
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    if np.allclose(traced, expected, rtol=1e-10, atol=1e-13 * scale, equal_nan=True):
        return True
    # A constraint is zero by cancellation: allow what a change in the last digits would do.
    rng = np.random.default_rng(0)
    allowed = 1e-10 * np.abs(expected) + 1e-13 * scale
    for _ in range(3):
        nudged = [arg * (1 + 1e-11 * rng.standard_normal(arg.shape)) for arg in example]
        try:
            moved, again = (
                plain_call(function, nudged, name="the function", shape=expected.shape)
                for _ in range(2)
            )
        except Exception:  # the example is on the edge of the function's domain
            return False
        if not np.array_equal(moved, again, equal_nan=True):
            return False
        allowed = allowed + np.abs(moved - expected)
    return bool(np.all((np.abs(traced - expected) <= allowed) | (traced == expected)))
