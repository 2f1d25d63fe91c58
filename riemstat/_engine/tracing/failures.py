"""Why a trace stopped: at something in the user's code, or at a fault in the library."""

import linecache
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from types import FrameType

import jax

from riemstat._engine.tracing import numpy_proxy, traced_array
from riemstat._engine.tracing.traced_array import Untraceable
from riemstat.errors import InternalError, PerformanceWarning, RiemstatError, _warn

_GENERAL_ADVICE = "write it with NumPy's functions on whole arrays, with no branch on a value"
# These hand the user's calls on to JAX, so what they cannot take is a limit and not a fault.
_FORWARDERS = (numpy_proxy.__name__, traced_array.__name__)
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
        entered |= _package(frame) == "riemstat" and _module(frame) not in _FORWARDERS
    return False


def warn_of_slow_path(
    name: str, function: Callable[..., object], error: Exception, warned: set[str]
) -> None:
    """Name the user's line at which the trace stopped, unless it is among those `warned` of."""
    code = getattr(function, "__code__", None)
    path, number = (code.co_filename, code.co_firstlineno) if code else ("", 0)
    for frame, line in traceback.walk_tb(error.__traceback__):
        if _is_users(frame):
            path, number = frame.f_code.co_filename, line
    source = linecache.getline(path, number).strip()
    place = f"{os.path.basename(path)}, line {number}" if path else "its code"
    if place in warned:
        return
    warned.add(place)
    advice = next((c for c in _causes(error) if isinstance(c, Untraceable)), _GENERAL_ADVICE)
    _warn(
        f"`{name}` could not be compiled, so it runs in Python: the answers are the same, but "
        f"far slower. The trace stopped at {place}{f' (`{source}`)' if source else ''}. "
        f"To compile it, {advice}.",
        PerformanceWarning,
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those that led to it, but not one that the caller is still handling."""
    handled = sys.exception()
    while error is not None and error is not handled:
        yield error
        error = error.__cause__ or error.__context__


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def _package(frame: FrameType) -> str:
    return _module(frame).partition(".")[0]


def _is_users(frame: FrameType) -> bool:
    return _package(frame) not in numpy_proxy.LIBRARIES
