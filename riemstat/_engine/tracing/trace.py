"""Users' functions for compiled code: traced as NumPy, traced as JAX, or called back in Python."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.callbacks.python_function import PythonFunction
from riemstat._engine.compiling.notice import compiling
from riemstat._engine.tracing import verification
from riemstat._engine.tracing.failures import (
    internal_error,
    is_internal,
    met_jax,
    warn_of_slow_path,
)
from riemstat._engine.tracing.graph.branches import explore, joined
from riemstat._engine.tracing.numpy_proxy import USES_JAX, with_numpy_proxy
from riemstat._engine.tracing.tape import BRANCH_ADVICE, LOOP_ADVICE, Entries, Tape, Untraceable
from riemstat._engine.tracing.traced_array import NEEDS_VALUE, NOT_OWNED, TracedArray, as_traced
from riemstat._engine.tracing.traced_function import Arguments, Source, TracedFunction, trace
from riemstat._engine.tracing.verification import evaluate
from riemstat._validation import as_float_array
from riemstat.errors import InputError

_SPREAD_POINTS = 6  # beside the example, at which a trace is compared with plain calls
_AT_THE_EXAMPLE = 1e-10  # the relative difference allowed there
_LONGEST_JAX_TRACE = 5000  # equations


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
        Arguments at which the function is valid. The trace is checked against plain calls there,
        and at points spread around them.
    name : str
        What messages call the function.
    shape : tuple, optional
        The shape that the result must have, up to axes of length one.
    is_geometry : bool
        Solvers call the function off the manifold, so checks and domain errors must not stop it.
    warned : set, optional
        The lines already reported, if the function is traced more than once.
    """
    example = [np.array(arg, float) for arg in example]
    with jax.core.eval_context(), user_code.observing():
        if any(x.ndim == 2 and np.array_equal(x, x.T) and np.tril(x, -1).any() for x in example):
            user_code.observations().add(user_code.ON_SYMMETRIC_MATRICES)
        with user_code.running(checked=not is_geometry):
            expected = plain_call(function, example, name=name, shape=shape)
        source = Source(function, name, expected.shape, is_geometry)
        with compiling():
            outcome = _trace(source, example, expected)
        if isinstance(outcome, TracedFunction):
            return outcome
        with user_code.running():
            in_python = PythonFunction(function, example, expected.shape, forgiving=is_geometry)
    warn_of_slow_path(name, function, outcome, set() if warned is None else warned)
    source.remembered.append((example, expected))
    return dataclasses.replace(TracedFunction.from_callback(in_python), source=source)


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


def _trace(source: Source, example: Arguments, expected: np.ndarray) -> TracedFunction | Exception:
    """Return the first trace that reproduces the plain calls, or the user's obstacle to one."""
    failures: list[Exception] = []
    # NumPy's way goes first: it takes most JAX code too, and leaves no tracer in users' objects.
    for way in (_as_numpy, _with_constants, _as_jax):
        # JAX's arrays mean other things than NumPy's, so they are only for code that uses JAX.
        if way is _as_jax and not (USES_JAX in user_code.observations() or met_jax(failures[0])):
            break
        outcome = _attempt(way, source, example, expected)
        if isinstance(outcome, TracedFunction):
            return outcome
        if is_internal(outcome):
            raise internal_error(source.name, outcome) from outcome
        if getattr(outcome, "advice", None) in (BRANCH_ADVICE, LOOP_ADVICE):
            return outcome  # no other way would get further
        failures.append(outcome)
    # The second way gets further than the first, unless the constants are what stops it.
    first_stopped_early = getattr(failures[0], "cause", None) in (NEEDS_VALUE, NOT_OWNED)
    return failures[first_stopped_early or isinstance(failures[1], Untraceable)]


_Way = Callable[[Source, Arguments], tuple[Callable[..., jax.Array], int]]


def _attempt(
    way: _Way, source: Source, example: Arguments, expected: np.ndarray
) -> TracedFunction | Exception:
    try:
        with user_code.running(), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # as SciPy's, of a traced array
            function, operations = way(source, example)
            closed = trace(function, example)
        if len(closed.eqns) > _LONGEST_JAX_TRACE and way is _as_jax:
            raise Untraceable("its trace is too long to compile", LOOP_ADVICE)
    except Exception as error:
        return error

    observed = set(user_code.observations())
    # Only now is it known to have no loop that runs until a value is reached, and might never end.
    points = verification.spread(example, verification.point_count(operations, _SPREAD_POINTS))
    faults = verification.known_faults(source.function, example)
    values = [(example, expected), *verification.plain_values(source, [*faults, *points])]
    if user_code.observations() != observed:
        return _attempt(way, source, example, expected)
    try:  # the user's code has had its turn, so any failure from here on is the library's
        with user_code.running():
            traced = TracedFunction.from_jaxpr(closed)
        found = [evaluate(traced, *args) for args, _ in values]
    except Exception as error:
        raise internal_error(source.name, error) from error
    for value, (args, plain) in zip(found, values):
        tolerance = _AT_THE_EXAMPLE if args is example else verification.TOLERANCE
        if not verification.agrees(traced, value, plain, source, args, tolerance):
            return _disagreement(source, args, plain)
    kept = verification.remembered(values)
    source = dataclasses.replace(source, operations=operations, remembered=kept)
    return dataclasses.replace(traced, source=source)


def _disagreement(source: Source, args: Arguments, plain: np.ndarray) -> Untraceable:
    again = verification.plain_values(source, [args])
    if not (again and np.array_equal(again[0][1], plain, equal_nan=True)):
        return Untraceable(
            "it gives another result at each call",
            "draw no random numbers in it, and keep no state",
        )
    return Untraceable(
        "its trace differs from a plain call", "let nothing depend on an argument's type"
    )


def _as_numpy(
    source: Source, example: Arguments, traces_constants: bool = False
) -> tuple[Callable[..., jax.Array], int]:
    tape = Tape(traces_constants, source.is_geometry)
    arguments = [tape.new_block(arg.shape, arg.dtype) for arg in example]

    def run() -> Entries:
        args = [TracedArray(tape, each.ids.copy(), each.dtype) for each in arguments]
        result = as_traced(tape, with_numpy_proxy(source.function)(*args))
        if result.size != math.prod(source.shape) or result.dtype.kind == "c":
            tape.refuse("its branches return results of different kinds", "return one shape")
        result = result.astype(float, copy=False)
        return Entries(result.ids.reshape(source.shape), result.dtype)

    return joined(tape, arguments, explore(tape, run)), len(tape.operations)


def _with_constants(source: Source, example: Arguments) -> tuple[Callable[..., jax.Array], int]:
    """Trace `np.zeros(n)` and `float` too. Code that wants the real ones may refuse these."""
    return _as_numpy(source, example, traces_constants=True)


def _as_jax(source: Source, _example: Arguments) -> tuple[Callable[..., jax.Array], int]:
    return lambda *args: jnp.asarray(source.function(*args), float).reshape(source.shape), 0
