"""Calling Python from compiled code: the only user of JAX's experimental buffer callback.

Compiled code knows a Python function by a handle, which is an argument like any other, so one
executable serves every function of the same shapes. A row of arguments that holds NaN is
masked: the function is not called, and the result is NaN.
"""

import functools
import itertools
import weakref
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.experimental.buffer_callback import buffer_callback

from riemstat._engine.callbacks import user_code

_HANDLE_TYPE = np.dtype(np.uint64)


class Differentiable(Protocol):
    """A Python function with derivatives of any order."""

    def evaluate(self, args: Sequence[np.ndarray], wrt: tuple[int, ...]) -> np.ndarray:
        """Differentiate by the arguments at `wrt` in turn, each adding its axes at the end."""


_functions: weakref.WeakValueDictionary[int, Differentiable] = weakref.WeakValueDictionary()
_pending: dict[int, BaseException] = {}
_numbers = itertools.count(1)


def register(function: Differentiable) -> np.ndarray:
    """Return a handle that is valid for as long as `function` lives."""
    number = next(_numbers)
    _functions[number] = function
    return np.array([number], dtype=_HANDLE_TYPE)


def functions_among(leaves: Sequence[np.ndarray]) -> list[Differentiable]:
    """Return the functions whose handles are among `leaves`, for the caller to keep alive."""
    return [_functions[number] for number in _handles(leaves) if number in _functions]


def raise_pending(leaves: Sequence[np.ndarray]) -> None:
    """Raise the first exception that a function with a handle among `leaves` has stored."""
    if _pending:
        errors = [_pending.pop(number, None) for number in _handles(leaves)]
        for error in errors:
            if error is not None:
                raise error


def _handles(leaves: Sequence[np.ndarray]) -> list[int]:
    return [int(leaf[0]) for leaf in leaves if leaf.dtype == _HANDLE_TYPE and leaf.shape == (1,)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def call(shape: tuple[int, ...], wrt: tuple[int, ...], handle: Any, *args: Any) -> Any:
    """Call the function behind `handle`, or its derivative; `shape` is the result's."""
    callback = _Callback(wrt, len(shape))
    result = jax.ShapeDtypeStruct(shape, jnp.float64)
    return buffer_callback(callback, result, vmap_method="broadcast_all")(handle, *args)


def _call_jvp(shape: tuple[int, ...], wrt: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    handle, *args = primals
    change = jnp.zeros(shape)
    for position, (arg, tangent) in enumerate(zip(args, tangents[1:], strict=True)):
        if not isinstance(tangent, SymbolicZero):
            jacobian = call(shape + arg.shape, (*wrt, position), handle, *args)
            change = change + jnp.tensordot(jacobian, tangent, arg.ndim)
    return call(shape, wrt, handle, *args), change


call.defjvp(_call_jvp, symbolic_zeros=True)


class _Callback:
    def __init__(self, wrt: tuple[int, ...], result_ndim: int) -> None:
        self.wrt, self.result_ndim = wrt, result_ndim

    def __call__(self, _context: Any, result: Any, handle: Any, *buffers: Any) -> None:
        out = np.asarray(result)
        out[...] = np.nan
        if not out.size:
            return
        number = int(np.asarray(handle).flat[0])
        args = [np.asarray(buffer) for buffer in buffers]
        try:
            with user_code.running(callback=True):
                for index in np.ndindex(out.shape[: out.ndim - self.result_ndim]):
                    row = [np.array(arg[index]) for arg in args]
                    if number not in _pending and all(np.isfinite(arg).all() for arg in row):
                        out[index] = _functions[number].evaluate(row, self.wrt)
        except BaseException as error:  # XLA would turn it into an error of its own
            _pending.setdefault(number, error)
