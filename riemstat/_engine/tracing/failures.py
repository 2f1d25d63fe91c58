"""Why a trace stopped: at something in the user's code, or at a fault in the library."""

import linecache
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType

import jax

from riemstat._engine.tracing.call_site import LIBRARIES, line_of, package_of, package_of_globals
from riemstat._engine.tracing.tape import Untraceable
from riemstat.errors import InternalError, PerformanceWarning, RiemstatError, _warn

_GENERAL_ADVICE = "keep to what the manual lists under 'What compiles'"
# These hand the user's calls on to JAX, so what they cannot take is a limit and not a fault.
_FORWARDERS = tuple(
    f"riemstat._engine.tracing.{name}"
    for name in (
        "numpy_proxy",
        "traced_array",
        "jax_calls",
        "function_calls",
        "ufunc_calls",
        "index_bounds",
        "pandas_operands",
        "counterparts",
        "tape",
    )
)
_REFUSALS = (Untraceable, RiemstatError, jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_NEVER_REFUSALS = (InternalError, MemoryError, jax.errors.JaxRuntimeError)


def internal_error(name: str, error: Exception) -> InternalError:
    """Return the error for a fault of the library, met while it compiled a user's function."""
    if isinstance(error, InternalError):
        return InternalError(*error.args)
    return InternalError(
        f"riemstat failed while compiling `{name}` with JAX {jax.__version__} "
        f"({type(error).__name__}: {error}). Your code is not the cause. Please report this; "
        "`pip check` tells whether the installed JAX is one that riemstat supports."
    )


def is_internal(error: Exception) -> bool:
    """Tell whether a call of a user's function on traced arrays failed by the library's fault.

    The same call has succeeded on plain arrays. So if it entered a method or a function of the
    library, that must either trace it or refuse it on purpose.
    """
    causes = list(_causes(error))
    if any(isinstance(cause, _NEVER_REFUSALS) for cause in causes):
        return True
    if any(isinstance(cause, _REFUSALS) for cause in causes):
        return False
    entered = False
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        if _is_users(frame) or (_package(frame) == "geomstats" and not entered):
            return entered
        entered |= _package(frame) == "riemstat" and not _module(frame).startswith(_FORWARDERS)
    return False


def met_jax(error: Exception) -> bool:
    """Tell whether a trace stopped inside a function of JAX that the user's code had called."""
    packages = [_package(frame) for frame, _ in traceback.walk_tb(error.__traceback__)]
    return "jax" in packages


def warn_of_slow_path(
    name: str, function: Callable[..., object], error: Exception, warned: set[str]
) -> None:
    """Name the user's line at which the trace stopped, unless it is among those `warned` of."""
    refusal = next((each for each in _causes(error) if isinstance(each, Untraceable)), None)
    path, number = _first_line(function)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if _is_users(frame):
            path, number = frame.f_code.co_filename, line
    if refusal is not None and refusal.site:
        path, number = line_of(*refusal.site[0])
    source = linecache.getline(path, number).strip()
    place = f"{os.path.basename(path)}, line {number}" if path else "its code"
    if place in warned:
        return
    warned.add(place)
    cause = f"compiled code cannot raise this {type(error).__name__} ({error})"
    if isinstance(error, TypeError | AttributeError) and not source.startswith("raise"):
        cause = f"a traced array cannot be used there ({error})"
    _warn(
        f"`{name}` could not be compiled, so it runs in Python: the answers are the same, but "
        f"far slower. The trace stopped at {place}{f' (`{source}`)' if source else ''}: "
        f"{refusal.cause if refusal else cause}. "
        f"To compile it, {(refusal and refusal.advice) or _GENERAL_ADVICE}.",
        PerformanceWarning,
    )


def _first_line(function: object) -> tuple[str, int]:
    """Return where the user's function starts, even if the library has wrapped it."""
    code = getattr(function, "__code__", None)
    if code is not None and package_of(function) not in LIBRARIES:
        return code.co_filename, code.co_firstlineno
    inner = [getattr(function, "func", None), *getattr(function, "args", ())]
    return next(
        (found for each in inner if each is not None and (found := _first_line(each))[0]), ("", 0)
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those that led to it, but not one that the caller is still handling."""
    seen = [sys.exception()]
    while error is not None and not any(error is each for each in seen):
        yield error
        seen.append(error)
        error = error.__cause__ or error.__context__


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def _package(frame: FrameType) -> str:
    return package_of_globals(frame.f_globals)


def _is_users(frame: FrameType) -> bool:
    return _package(frame) not in LIBRARIES
