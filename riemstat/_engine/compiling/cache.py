"""Compiling JAX functions behind a bounded cache, and calling them with NumPy arrays."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from riemstat._engine.callbacks import callback
from riemstat._engine.compiling.notice import compiling
from riemstat._engine.compiling.sync_device import device_for
from riemstat._engine.xla.devices import on_cpu
from riemstat._engine.xla.forks import refuse_if_forked
from riemstat._engine.xla.single_kernel import build_executable

CACHE_SIZE = 192

Function = TypeVar("Function", bound=Callable[..., object])


class _Entry:
    """One executable, built by the first thread that needs it while the others wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.built: tuple[Callable[..., Any], Any] | None = None


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_entries_lock = threading.Lock()
_fast_compile: set[Callable[..., object]] = set()


def fast_compile(function: Function) -> Function:
    """Mark a function for `map_rows` whose first call is what a user waits for."""
    _fast_compile.add(function)
    return function


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a JAX function callable from NumPy code.

    Positional arguments are pytrees of arrays, and only their structure and shapes select the
    executable. Keyword arguments are hashable constants. Work is in float64, results are
    writable NumPy arrays, and an exception in a user's function is raised as itself.
    """

    @functools.wraps(function)
    def call(*args: Any, **constants: Hashable) -> Any:
        leaves, structure = jax.tree_util.tree_flatten(args)
        leaves = [np.asarray(leaf) for leaf in leaves]
        executable, result_structure = executable_for(function, structure, leaves, constants)
        with jax.enable_x64(True):
            results = [np.array(result) for result in executable(*leaves)]
        callback.raise_pending(leaves)
        return result_structure.unflatten(results)

    return call


def executable_for(
    function: Callable[..., Any], structure: Any, leaves: list[np.ndarray], constants: Any
) -> tuple[Callable[..., Any], Any]:
    """Return the executable for these flattened arguments, and the structure of its results."""
    refuse_if_forked()
    shapes = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    entry = _look_up((function, structure, shapes, *constants.items()))
    if entry.built is None:
        with compiling(), entry.lock, jax.enable_x64(True), jax.core.eval_context():
            if entry.built is None:
                is_marked = constants.get("function") in _fast_compile
                bound = functools.partial(function, **constants)
                entry.built = _build(bound, structure, leaves, is_marked)
    return entry.built


def _build(
    function: Callable[..., Any], structure: Any, leaves: list[np.ndarray], fast_compile: bool
) -> Any:
    def traced(*args: Any) -> Any:
        with on_cpu():  # JAX keys its cache of traces on the device
            return function(*args)

    with on_cpu(device_for(leaves)):
        return build_executable(traced, structure, leaves, fast_compile)


def _look_up(key: Hashable) -> _Entry:
    with _entries_lock:
        entry = _entries.pop(key, None) or _Entry()
        _entries[key] = entry
        if len(_entries) > CACHE_SIZE:
            _entries.popitem(last=False)
        return entry
