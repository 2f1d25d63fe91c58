"""The errors that riemstat raises and the warnings that it gives."""

import os
import sys
import warnings
from types import FrameType

_PACKAGE = os.path.dirname(__file__) + os.sep


class RiemstatError(Exception):
    """Base of every error that riemstat raises itself."""


class InputError(RiemstatError, ValueError):
    """An argument cannot be used. The message names it, its first bad row and the fix."""


class CutLocusError(InputError):
    """Two points are joined by more than one shortest geodesic, so `log` has no value."""


class TooLargeError(InputError):
    """A request cannot fit in memory. The message names the option that shrinks it."""


class ConvergenceError(RiemstatError, RuntimeError):
    """A solver did not reach its tolerance."""


class InternalError(RiemstatError, RuntimeError):
    """The library or JAX failed on code that it should compile. The user's code is not at fault."""


class RuntimeUnavailableError(RiemstatError, RuntimeError):
    """Compiled code cannot run in this process. The message says what to change."""


class RiemstatWarning(UserWarning):
    """Base of every warning that riemstat gives."""


class PerformanceWarning(RiemstatWarning):
    """A function could not be compiled, and runs in Python instead."""


class ConvergenceWarning(RiemstatWarning):
    """A chain mixed badly, or an estimate is less certain than was asked."""


class InputWarning(RiemstatWarning):
    """An argument was repaired, or part of it was left out."""


class NonUniqueWarning(RiemstatWarning):
    """The answer is one of several that are equally good."""


def _warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package, however deep the call is."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
