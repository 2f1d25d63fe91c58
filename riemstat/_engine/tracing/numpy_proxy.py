"""Copies of users' functions in which `np`, `math` and SciPy are proxies that take traced arrays.

`np.asarray(x, dtype=float)` and `math.sin(x[0])` never ask an array type what to do, so the
module itself has to. Nothing that the user or another thread can see is changed.
"""

import builtins
import collections
import copy
import functools
import inspect
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing import pandas_operands
from riemstat._engine.tracing.call_site import LIBRARIES, package_of, package_of_globals
from riemstat._engine.tracing.counterparts import python
from riemstat._engine.tracing.counterparts.functions import counterpart
from riemstat._engine.tracing.counterparts.piecewise import call_piecewise
from riemstat._engine.tracing.function_calls import call_function
from riemstat._engine.tracing.jax_calls import call_jax
from riemstat._engine.tracing.tape import current_tape
from riemstat._engine.tracing.traced_array import (
    TracedArray,
    as_traced,
    holds_traced,
    tape_of,
    traced_result,
)
from riemstat._engine.tracing.ufunc_calls import call_directly

ORIGINAL = "_riemstat_copy_of"
USES_JAX = "a function of JAX"

_FORWARDED = {"numpy", "numpy.linalg", "numpy.fft", "scipy", "scipy.special", "scipy.stats", "math"}
_CONVERTERS = (np.asarray, np.asanyarray, np.ascontiguousarray, np.array)
_LARGEST_CONTAINER = 200  # entries; a larger one that starts with data holds no functions
_DATA = (int, float, str, list, tuple, np.ndarray, np.generic)

_Copies = dict[int, Any]


@functools.lru_cache(maxsize=1024)
def names_used(code: types.CodeType) -> tuple[str, ...]:
    """Return the global and attribute names in `code` and the functions nested in it."""
    nested = [names_used(const) for const in code.co_consts if isinstance(const, types.CodeType)]
    return tuple(sorted(set(code.co_names).union(*nested)))


class _Module:
    """A module whose functions also take traced arrays, at any depth in their arguments."""

    def __init__(self, module: types.ModuleType, copies: _Copies) -> None:
        vars(self).update(_module=module, _copies=copies)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._module, name)
        found = _held(member, self._copies)
        return vars(self).setdefault(name, found)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a compiled function cannot set {self._module.__name__}.{name}")


class _Function:
    def __init__(self, function: Any, traced: Callable[[Any, Any, Any], Any]) -> None:
        self._function, self._traced = function, traced

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = (*args, *kwargs.values())
        if holds_traced(given, TracedArray):
            return self._traced(self._function, args, kwargs)
        if self._traced is not _call_jax and holds_traced(given):  # inside JAX's own loop, say
            return (counterpart(self._function) or self._function)(*args, **kwargs)
        result, tape = self._function(*args, **kwargs), current_tape()
        if tape is None or not tape.traces_constants:
            return result
        # What it holds is not defined, and a value from earlier use would change the trace.
        return traced_result(
            tape, np.zeros_like(result) if self._function in _EMPTY else result, given
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)


_EMPTY = (np.empty, np.empty_like)


def _convert(function: Any, args: Any, kwargs: Any) -> TracedArray:
    """`np.array` and its kin, done to the ids so that NumPy decides whether to copy."""
    kwargs = dict(kwargs)
    dtype = args[1] if len(args) > 1 else kwargs.pop("dtype", None)
    array = as_traced(tape_of(args), args[0])
    if dtype is not None:
        array = array.astype(dtype, copy=False)
    ids = array.ids.copy() if array.is_scalar else array.ids
    return array.with_ids(function(ids, None, *args[2:], **kwargs))


def _call_jax(function: Any, args: Any, kwargs: Any) -> Any:
    leaves, structure = jax.tree.flatten((args, kwargs))
    # Arrays of floats are operands too, so that the turns of a loop are alike.
    is_operand = lambda x: (
        isinstance(x, TracedArray) or (isinstance(x, np.ndarray | np.generic) and x.dtype == float)
    )
    leaves = [
        x.placeholder() if isinstance(x, TracedArray) and x.is_constant else x for x in leaves
    ]

    def on_operands(*operands: jax.Array) -> Any:
        each = iter(operands)
        args, kwargs = jax.tree.unflatten(
            structure, [next(each) if is_operand(x) else x for x in leaves]
        )
        return function(*args, **kwargs)

    if not any(isinstance(leaf, TracedArray) for leaf in leaves):
        return on_operands(*filter(is_operand, leaves))
    result = call_jax(on_operands, *filter(is_operand, leaves))
    for array in jax.tree.leaves(result):
        array.ids.flags.writeable = False  # as JAX's arrays are
    return result


def _traces_constants() -> bool:
    return (tape := current_tape()) is not None and tape.traces_constants


def _library_proxy(thing: Any, copies: _Copies) -> Any:
    if isinstance(thing, types.ModuleType):
        name = thing.__name__.removeprefix("autograd.")
        if name in _FORWARDED:
            return _Module(sys.modules.get(name, thing), copies)
        is_proxied = package_of(thing) == "jax" or package_of(thing) not in LIBRARIES
        return _Module(thing, copies) if is_proxied else thing
    if thing is np.float64 and _traces_constants():
        return python.FLOAT64
    if type(thing).__module__.startswith("scipy.stats"):
        from riemstat._engine.tracing.counterparts import scipy_stats

        return scipy_stats.proxy_of(thing)
    if isinstance(thing, type) or not callable(thing):
        return thing
    if any(thing is converter for converter in _CONVERTERS):
        return _Function(thing, _convert)
    if package_of(thing) == "jax" or package_of(type(thing)) == "jaxlib":
        user_code.observations().add(USES_JAX)
        return _Function(thing, _call_jax)
    module = getattr(thing, "__module__", None) or ""
    if module == "math" and hasattr(math, name := getattr(thing, "__name__", "")):
        return python.from_math(name)
    if thing is np.piecewise:
        return _Function(thing, call_piecewise)
    is_forwarded = module in _FORWARDED - {"scipy.stats"} or module.startswith("scipy.special")
    if isinstance(thing, np.ufunc):
        return _Function(thing, call_directly)
    if is_forwarded and hasattr(thing, "__name__"):
        return _Function(thing, call_function)
    return thing


def with_numpy_proxy(thing: Any, copies: _Copies | None = None) -> Any:
    """Return `thing`, or a copy of it whose code sees proxies for the libraries."""
    copies = {} if copies is None else copies
    if id(thing) in copies and isinstance(thing, types.FunctionType):
        return copies[id(thing)]
    if isinstance(thing, types.MethodType):
        function, owner = thing.__func__, thing.__self__
        if type(owner).__module__.startswith("scipy.stats"):
            return getattr(_library_proxy(owner, copies), thing.__name__)
        if package_of(thing) in LIBRARIES:
            return thing
        return types.MethodType(with_numpy_proxy(function, copies), _copy_object(owner, copies))
    if isinstance(thing, functools.partial):
        args, keywords = _held(thing.args, copies), _held(thing.keywords, copies)
        return functools.partial(with_numpy_proxy(thing.func, copies), *args, **keywords)
    if isinstance(thing, types.FunctionType) and _is_users(thing):
        return _copy_function(thing, copies)
    if callable(thing) and not isinstance(thing, type) and package_of(type(thing)) not in LIBRARIES:
        return with_numpy_proxy(thing.__call__, copies)
    return _library_proxy(thing, copies)


def _held(value: Any, copies: _Copies) -> Any:
    """Return what a copy sees in place of a global, an attribute or a closed-over value."""
    kind, tape = type(value), current_tape()
    if kind is np.ndarray:
        return traced_result(tape, value, [value]) if tape and tape.traces_constants else value
    if pandas_operands.is_pandas(value):
        return pandas_operands.with_products(value)
    if kind in (tuple, list, dict, set, collections.deque):
        return _copy_container(value, copies)
    if isinstance(value, tuple) and hasattr(kind, "_make"):
        return kind._make(_copy_container(value, copies))
    if isinstance(value, type) or package_of(kind) in LIBRARIES:
        return with_numpy_proxy(value, copies)
    # A manifold traces its own methods, and a copy of an object must not release what it holds.
    is_plain = all(package_of(base) not in LIBRARIES - {"abc"} for base in kind.__mro__[:-1])
    return _copy_object(value, copies) if is_plain and not hasattr(kind, "__del__") else value


def _copy_container(value: Any, copies: _Copies) -> Any:
    """It is copied even if its entries stay, so that no traced array is left in the user's."""
    entries = value.values() if isinstance(value, dict) else value
    is_data = len(value) > _LARGEST_CONTAINER and isinstance(next(iter(entries)), _DATA)
    hold = (lambda x: x) if is_data else functools.partial(_held, copies=copies)
    if isinstance(value, tuple):
        return tuple(map(hold, value))
    if id(value) not in copies:
        twin = copies[id(value)] = value.copy()
        copies[-id(value)] = value  # alive, so that its id is not reused
        twin.clear()
        if isinstance(value, dict):  # an object that is a key must be its copy too
            twin.update({_as_key(key, copies): hold(entry) for key, entry in value.items()})
        elif isinstance(value, set):
            twin.update([_as_key(entry, copies) for entry in value])
        else:
            twin.extend(list(map(hold, value)))
    return copies[id(value)]


def _as_key(key: object, copies: _Copies) -> object:
    return key if isinstance(key, str | int | float) else _held(key, copies)


def _is_users(function: types.FunctionType) -> bool:
    return package_of_globals(function.__globals__) not in LIBRARIES


def _copy_function(function: types.FunctionType, copies: _Copies) -> types.FunctionType:
    own = {"__import__": lambda *args, **kwargs: _held(__import__(*args, **kwargs), copies)}
    own |= python.BUILTINS | ({"float": python.FLOAT} if _traces_constants() else {})
    names = {**function.__globals__, "__builtins__": vars(builtins) | own}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    twin = types.FunctionType(function.__code__, names, function.__name__, None, cells)
    vars(twin).update(vars(function))
    copies[id(function)] = twin

    twin.__defaults__ = _held(function.__defaults__, copies)
    twin.__kwdefaults__ = _held(function.__kwdefaults__, copies)
    for name in function.__globals__.keys() & names_used(function.__code__):
        names[name] = _held(names[name], copies)
    for cell, source in zip(cells, function.__closure__ or (), strict=True):
        try:
            contents = source.cell_contents
        except ValueError:  # not yet assigned
            continue
        cell.cell_contents = _held(contents, copies)
    return twin


@functools.lru_cache(maxsize=256)
def _calling_its_copy(kind: type) -> type:
    """Python looks `__call__` up on the class, and so would pass over a copy's own."""
    if any(package_of(base) == "riemstat" for base in kind.__mro__):
        return kind
    call = lambda self, *args, **kwargs: vars(self).get("__call__", kind.__call__.__get__(self))(
        *args, **kwargs
    )
    return type(kind.__name__, (kind,), {"__call__": call, "__module__": kind.__module__})


def _copy_object(owner: Any, copies: _Copies) -> Any:
    """Copy an object so that its helper methods see proxies, and no tracer is left in it."""
    if isinstance(owner, type) or not hasattr(owner, "__dict__") or ORIGINAL in vars(owner):
        return owner
    if id(owner) not in copies:
        own: Any = type(owner)
        twin: object
        try:
            twin = object.__new__(_calling_its_copy(own) if callable(owner) else own)
        except TypeError:  # it extends a type that is written in C
            twin = copy.copy(owner)
        if any(vars(kind).get("__slots__") for kind in type(owner).__mro__):
            twin = copy.copy(owner)
        copies[id(owner)] = twin
        members = vars(twin)
        members.update(vars(owner))
        members.update({name: _held(member, copies) for name, member in vars(owner).items()})
        members[ORIGINAL] = owner
        for kind in type(owner).__mro__:
            for name, member in vars(kind).items() if package_of(kind) not in LIBRARIES else ():
                if name in members or inspect.getattr_static(owner, name) is not member:
                    continue
                function = member.__func__ if isinstance(member, staticmethod) else member
                if isinstance(function, types.FunctionType) and _is_users(function):
                    rebound = with_numpy_proxy(function, copies)
                    members[name] = (
                        types.MethodType(rebound, twin) if function is member else rebound
                    )
                elif type(member).__module__.startswith("scipy.stats"):
                    members[name] = _held(member, copies)
    return copies[id(owner)]
