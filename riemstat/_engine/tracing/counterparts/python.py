"""Python's own functions of numbers, built in or in `math`, for traced scalars."""

import builtins
import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from riemstat._engine.tracing.traced_array import TracedArray, as_traced, holds_traced, tape_of

_SAME_NAME = """cbrt copysign cos cosh degrees exp exp2 expm1 fabs fmod isfinite isinf isnan log10
    log1p log2 radians sin sinh sqrt tan tanh"""


def _special(name: str) -> Callable[..., Any]:
    def call(x: TracedArray) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return call


_ON_SCALARS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")},
    **{name: _special(name) for name in ("erf", "erfc", "gamma")},
    "lgamma": _special("gammaln"),
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pow": np.power,
    "hypot": lambda *sides: functools.reduce(np.hypot, sides[1:], abs(sides[0])),
    "floor": lambda x: np.floor(x).astype(int),
    "ceil": lambda x: np.ceil(x).astype(int),
    "trunc": lambda x: np.trunc(x).astype(int),
}
_ON_SEQUENCES: dict[str, Callable[..., Any]] = {
    "fsum": lambda terms: np.sum(terms),
    "dist": lambda p, q: np.sqrt(np.sum((p - q) ** 2)),
}


def _as_float(value: Any) -> Any:
    if not holds_traced(value, TracedArray):
        return float(value)
    array = as_traced(tape_of(value), value)
    return array.astype(float, copy=False).item() if array.size == 1 else float(array)


def from_math(name: str) -> Any:
    """Return a member of `math`, in a form that takes traced scalars if there is one."""
    function = getattr(math, name)
    if name not in _ON_SCALARS and name not in _ON_SEQUENCES:
        return function

    def call(*args: Any) -> Any:
        if name in _ON_SEQUENCES:
            args = tuple(map(list, args))
        if not holds_traced(args, TracedArray):
            return function(*args)
        tape = tape_of(args)
        tape.refuse_if_handled()  # `math` raises where NumPy gives NaN
        if name in _ON_SEQUENCES:
            return _ON_SEQUENCES[name](*[as_traced(tape, arg).astype(float) for arg in args])
        return _ON_SCALARS[name](*map(_as_float, args))

    return call


class _LikeItsBase(type):
    """Makes a class pass for the one that it replaces, in tests of types."""

    original: type

    def __instancecheck__(cls, value: object) -> bool:
        return _isinstance(value, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)


def float_type(original: type) -> type:
    """Return a stand-in for `float` or `np.float64`, which also serves as a `dtype`."""

    def new(_cls: type, *args: Any) -> Any:
        if not holds_traced(args, TracedArray):
            return original(*args)
        is_array = original is np.float64 and np.ndim(args[0])
        return as_traced(tape_of(args), args[0]).astype(float) if is_array else _as_float(args[0])

    members = {"__new__": new, "original": original, "__module__": original.__module__}
    return _LikeItsBase(original.__name__, (np.float64,), members)


def _isinstance(value: object, kinds: Any) -> bool:
    return isinstance(
        value.placeholder() if isinstance(value, TracedArray) and value.labels is None else value,
        kinds,
    )


def _extreme(builtin: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """`max` or `min` without a branch. As in Python, a tie or a NaN keeps the earlier one."""

    def call(*args: Any, **kwargs: Any) -> Any:
        values: Iterable[Any] = list(args[0]) if len(args) == 1 else args
        numbers = (int, float, np.number, TracedArray)
        is_scalars = all(isinstance(x, numbers) and not np.ndim(x) for x in values)
        if "key" in kwargs or not (is_scalars and holds_traced(values, TracedArray)):
            return builtin(values, **kwargs)
        return functools.reduce(lambda best, x: np.where(beats(x, best), x, best)[()], values)

    return call


FLOAT, FLOAT64 = float_type(float), float_type(np.float64)
BUILTINS: dict[str, Any] = {
    "isinstance": _isinstance,
    "max": _extreme(builtins.max, operator.gt),
    "min": _extreme(builtins.min, operator.lt),
}
