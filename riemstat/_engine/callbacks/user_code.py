"""Whether this thread is running a user's function on the library's behalf.

Solvers and finite differences evaluate users' functions off the manifold, so the manifold
methods that those functions call must then skip their input checks and let NaN through.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from riemstat._engine.xla.devices import on_cpu

ON_SYMMETRIC_MATRICES = "an argument is a symmetric matrix, and not merely a diagonal one"


class _State(threading.local):
    unchecked = False
    in_callback = False
    observations: set[str] | None = None


_state = _State()


def is_unchecked() -> bool:
    """Tell whether manifold methods should skip their checks."""
    return _state.unchecked


def is_in_callback() -> bool:
    """Tell whether compiled code is waiting for this thread."""
    return _state.in_callback


@contextmanager
def observing() -> Iterator[None]:
    """Let the library's functions note what they meet in plain calls, for the coming trace."""
    before, _state.observations = _state.observations, set()
    try:
        yield
    finally:
        _state.observations = before


def observations() -> set[str]:
    """Return the notes so far, to read or to add to."""
    return set() if _state.observations is None else _state.observations


@contextmanager
def running(*, checked: bool = False, callback: bool = False) -> Iterator[None]:
    """Enter float64 on the CPU, silence NumPy's warnings and set whether to check."""
    before = _state.unchecked, _state.in_callback
    _state.unchecked |= not checked
    _state.in_callback |= callback
    try:
        with on_cpu(), jax.enable_x64(True), np.errstate(all="ignore"):
            yield
    finally:
        _state.unchecked, _state.in_callback = before
