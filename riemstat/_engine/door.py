"""The one way in for users' functions: traced as JAX, traced as NumPy, or run on the host."""

import linecache
import math
import os
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine import user_code
from riemstat._engine.compiling import compiled
from riemstat._engine.host_function import HostFunction
from riemstat._engine.inputs import as_float_array
from riemstat._engine.program import Program
from riemstat._engine.stand_ins import LIBRARIES, with_stand_ins
from riemstat._engine.traced_array import TracedArray, Untraceable, unwrap
from riemstat.errors import InputError, PerformanceWarning, _warn

_GENERAL_ADVICE = "write it with NumPy's functions on whole arrays, with no branch on a value"


class NotYetRecorded(BaseException):
    """A method needs one that is still being recorded. Users' `except Exception` lets it pass."""


def admit(
    function: Callable[..., Any],
    example: Sequence[np.ndarray],
    *,
    name: str,
    shape: tuple[int, ...] | None = None,
    is_geometry: bool = False,
    warned: set[str] | None = None,
) -> Program:
    """Turn a user's function of arrays into a program for compiled code.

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
        The lines already reported, if the function is admitted more than once.
    """
    with jax.core.eval_context():
        with user_code.running(checked=not is_geometry):
            expected = plain_call(function, example, name=name, shape=shape)
        with user_code.running():
            outcome = _trace(function, example, expected)
            if isinstance(outcome, Program):
                return outcome
            on_host = HostFunction(function, example, expected.shape, forgiving=is_geometry)
    _report(name, function, outcome, set() if warned is None else warned)
    return Program.on_host(on_host)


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
def evaluate(program: Program, *args: Any) -> Any:
    """Call a program from NumPy code."""
    return program(*args)


def _trace(
    function: Callable[..., Any], example: Sequence[np.ndarray], expected: np.ndarray
) -> Program | Exception:
    """Return the first trace that reproduces the plain call, or what stopped the last."""

    def as_jax(*args: Any) -> Any:
        return function(*args)

    def as_numpy(*args: Any) -> Any:
        return with_stand_ins(function)(*map(TracedArray, args))

    def attempt(way: Callable[..., Any]) -> Program | Exception:
        def flat(*args: Any) -> Any:
            return jnp.asarray(unwrap(way(*args), stack=True), float).reshape(expected.shape)

        try:
            program = Program.record(flat, example)
            if _agrees(evaluate(program, *example), expected, function, example):
                return program
        except Exception as error:
            return error
        return Untraceable(
            "its trace and a plain call disagree; avoid random numbers, writing into arrays "
            "and tests of an argument's type"
        )

    # NumPy's way goes first: it takes most JAX code too, and leaves no tracer in users' objects.
    first = attempt(as_numpy)
    if isinstance(first, Program):
        return first
    second = attempt(as_jax)
    return second if isinstance(second, Program) else first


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
        moved = plain_call(function, nudged, name="the function", shape=expected.shape)
        again = plain_call(function, nudged, name="the function", shape=expected.shape)
        if not np.array_equal(moved, again, equal_nan=True):
            return False
        allowed = allowed + np.abs(moved - expected)
    return bool(np.all((np.abs(traced - expected) <= allowed) | (traced == expected)))


def _report(name: str, function: Any, error: Exception, warned: set[str]) -> None:
    code = getattr(function, "__code__", None)
    path, number = (code.co_filename, code.co_firstlineno) if code else ("", 0)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in LIBRARIES:
            path, number = frame.f_code.co_filename, line
    source = linecache.getline(path, number).strip()
    place = f"{os.path.basename(path)}, line {number}" if path else "its code"
    if place in warned:
        return
    warned.add(place)
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, Untraceable):
        cause = cause.__cause__ or cause.__context__
    _warn(
        f"`{name}` could not be compiled, so it runs in Python: the answers are the same, but "
        f"far slower. The trace stopped at {place}{f' (`{source}`)' if source else ''}. "
        f"To compile it, {cause or _GENERAL_ADVICE}.",
        PerformanceWarning,
    )
