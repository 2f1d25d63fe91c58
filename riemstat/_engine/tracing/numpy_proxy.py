"""Copies of users' functions in which `np` is a proxy that also takes traced arrays.

`np.asarray(x, dtype=float)` and `np.linalg.norm([a, b])` never ask an array type what to do, so
the module itself has to. Nothing that the user or another thread can see is changed.
"""

import copy
import dis
import functools
import itertools
import sys
import types
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat._engine.tracing.traced_array import (
    TracedArray,
    Untraceable,
    forward,
    holds_traced,
    unwrap,
    wrap,
)

ORIGINAL = "_riemstat_copy_of"
LIBRARIES = frozenset(
    {"numpy", "scipy", "jax", "jaxlib", "autograd", "riemstat", "geomstats", "pandas"}
    | sys.stdlib_module_names
) - {"__main__"}

_FORWARDED = {"numpy", "numpy.linalg", "scipy", "scipy.special"}
_NUMERICAL_ERRORS = {"LinAlgError", "ValueError", "Exception", "BaseException", "ArithmeticError"}
_NUMERICAL_ERRORS |= {"FloatingPointError", "OverflowError", "ZeroDivisionError", "RuntimeWarning"}
_CONVERTERS = (np.asarray, np.asanyarray, np.ascontiguousarray, np.array)


def package_of(thing: Any) -> str:
    """Return the top-level package that defines a module, class or function."""
    is_module = isinstance(thing, types.ModuleType)
    name = thing.__name__ if is_module else getattr(thing, "__module__", None)
    return (name or "").partition(".")[0]


@functools.lru_cache(maxsize=1024)
def names_used(code: types.CodeType) -> tuple[str, ...]:
    """Return the global and attribute names in `code` and the functions nested in it."""
    nested = [names_used(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return tuple(sorted(set(code.co_names).union(*nested)))


class _Module:
    """A module whose functions also take traced arrays, at any depth in their arguments."""

    def __init__(self, module: types.ModuleType) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _library_proxy(getattr(self._module, name))


class _Function:
    def __init__(self, function: Any, traced: Callable[[Any, Any, Any], Any]) -> None:
        self._function, self._traced = function, traced

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if holds_traced((args, tuple(kwargs.values()))):
            return self._traced(self._function, args, kwargs)
        return self._function(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)


def _convert(function: Any, args: Any, kwargs: Any) -> TracedArray:
    dtype = args[1] if len(args) > 1 else kwargs.get("dtype")
    source = args[0]
    if (
        function is not np.array
        and isinstance(source, TracedArray)
        and dtype in (None, source.dtype)
    ):
        return source
    return TracedArray(jnp.array(unwrap(source, stack=True), dtype, ndmin=kwargs.get("ndmin", 0)))


def _call_jax(function: Any, args: Any, kwargs: Any) -> Any:
    result = function(*unwrap(args), **unwrap(kwargs))
    return wrap(result) if holds_traced(args, TracedArray) else result


def _library_proxy(thing: Any) -> Any:
    if isinstance(thing, types.ModuleType):
        name = thing.__name__.removeprefix("autograd.")
        if name in _FORWARDED:
            return _Module(sys.modules.get(name, thing))
        return _Module(thing) if package_of(thing) == "jax" else thing
    if isinstance(thing, type) or not callable(thing):
        return thing
    if any(thing is converter for converter in _CONVERTERS):
        return _Function(thing, _convert)
    if package_of(thing) == "jax":
        return _Function(thing, _call_jax)
    module = getattr(thing, "__module__", None) or ""
    if isinstance(thing, np.ufunc) or module in _FORWARDED or module.startswith("scipy.special"):
        return _Function(thing, _forward_any)
    return thing


def _forward_any(function: Any, args: Any, kwargs: Any) -> Any:
    if isinstance(function, np.ufunc):
        return function(*[wrap(unwrap(arg, stack=True)) for arg in args], **kwargs)
    return forward(function, args, kwargs)


def with_numpy_proxy(thing: Any, copies: dict[int, Any] | None = None) -> Any:
    """Return `thing`, or a copy of it whose code sees proxies for the array libraries."""
    copies = {} if copies is None else copies
    if id(thing) in copies:
        return copies[id(thing)]
    if isinstance(thing, types.MethodType):
        if package_of(thing) in LIBRARIES:
            return thing
        function, owner = thing.__func__, thing.__self__
        return types.MethodType(with_numpy_proxy(function, copies), _copy_object(owner, copies))
    if isinstance(thing, functools.partial):
        parts = [_held(part, copies) for part in thing.args]
        return functools.partial(with_numpy_proxy(thing.func, copies), *parts, **thing.keywords)
    if isinstance(thing, types.FunctionType) and _is_users(thing):
        return (
            _refuse if _catches_numerical_errors(thing.__code__) else _copy_function(thing, copies)
        )
    if callable(thing) and not isinstance(thing, type) and package_of(type(thing)) not in LIBRARIES:
        return with_numpy_proxy(thing.__call__, copies)
    return _library_proxy(thing)


@functools.lru_cache(maxsize=1024)
def _catches_numerical_errors(code: types.CodeType) -> bool:
    """Compiled code gives NaN where NumPy raises, so a trace would never take the handler."""
    steps = [instruction.opname for instruction in dis.get_instructions(code)]
    is_bare = ("PUSH_EXC_INFO", "POP_TOP") in itertools.pairwise(steps)
    is_named = "CHECK_EXC_MATCH" in steps and not _NUMERICAL_ERRORS.isdisjoint(code.co_names)
    nested = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return is_bare or is_named or any(map(_catches_numerical_errors, nested))


def _refuse(*_args: Any, **_kwargs: Any) -> Any:
    raise Untraceable("test a value, such as the least eigenvalue, in place of `try` and `except`")


def _held(value: Any, copies: dict[int, Any]) -> Any:
    # A callable object may be used for its attributes too, so it stays as it is.
    return with_numpy_proxy(value, copies) if package_of(type(value)) in LIBRARIES else value


def _is_users(function: types.FunctionType) -> bool:
    return function.__globals__.get("__name__", "").partition(".")[0] not in LIBRARIES


def _copy_function(function: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    names = dict(function.__globals__)
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, names, None, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    copies[id(function)] = twin

    for name in names.keys() & names_used(function.__code__):
        names[name] = _held(names[name], copies)
    for cell, source in zip(cells, function.__closure__ or (), strict=True):
        try:
            cell.cell_contents = _held(source.cell_contents, copies)
        except ValueError:  # not yet assigned
            continue
    return twin


def _copy_object(owner: Any, copies: dict[int, Any]) -> Any:
    """Copy an object so that its helper methods see proxies, and no tracer is left in it."""
    if isinstance(owner, type) or not hasattr(owner, "__dict__") or ORIGINAL in vars(owner):
        return owner
    if id(owner) not in copies:
        twin = copies[id(owner)] = copy.copy(owner)
        members = vars(twin)
        members[ORIGINAL] = owner
        for name, member in list(members.items()):
            if isinstance(member, types.FunctionType):
                members[name] = with_numpy_proxy(member, copies)
        for name in dir(type(owner)):
            member = next((vars(c)[name] for c in type(owner).__mro__ if name in vars(c)), None)
            function = member.__func__ if isinstance(member, staticmethod) else member
            if isinstance(function, types.FunctionType) and _is_users(function):
                rebound = with_numpy_proxy(function, copies)
                bound = types.MethodType(rebound, twin) if function is member else rebound
                members.setdefault(name, bound)
    return copies[id(owner)]
