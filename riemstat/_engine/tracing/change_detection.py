"""A summary of all that a user's code can read, to skip tracing it again when nothing changed.

It errs on the safe side: state that it cannot see into makes the fingerprint None, and the
caller then traces afresh.
"""

import dis
import functools
import operator
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from riemstat._engine.tracing.call_site import LIBRARIES, package_of, package_of_globals
from riemstat._engine.tracing.numpy_proxy import names_used

_PURE = {"numpy", "scipy", "jax", "jaxlib", "autograd", "riemstat", "math", "builtins"}
_PURE |= {"operator", "_operator", "itertools", "functools", "abc", "typing", "geomstats"}
_IMPURE_NAMES = {"eval", "exec", "globals", "open", "input", "__import__", "random", "load"}
_IMPURE_NAMES |= {"loadtxt", "genfromtxt", "fromfile"}
_ATOMS = {int, float, complex, bool, str, bytes, type(None), range, np.float64, np.int64}
_MOST_PARTS = 5000  # beyond this, tracing is quicker


class Transient:
    """Base of caches that live in an object: fingerprints skip them, and pickles empty them."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()


class IdentityCheck:
    """A test, far quicker than a fingerprint, that objects still have the very same attributes."""

    def __init__(self, thing: object, others: Sequence[object]) -> None:
        self._others = others
        self._parts = self._attributes(thing)

    @classmethod
    def of(cls, thing: object, others: Sequence[object], trusted: str) -> "IdentityCheck | None":
        """Return a check, or None if an attribute other than `trusted` could change in place."""
        members = [item for each in (thing, *others) for item in vars(each).items()]
        is_fixed = all(name == trusted or _is_immutable(value) for name, value in members)
        return cls(thing, others) if is_fixed else None

    def passes(self, thing: object) -> bool:
        """Tell whether `thing` and the others are certain to be unchanged."""
        parts = self._attributes(thing)
        return len(parts) == len(self._parts) and all(map(operator.is_, parts, self._parts))

    def _attributes(self, thing: object) -> list[object]:
        members = vars(thing)
        parts = [type(thing), *members, *members.values()]
        for other in self._others:
            parts += type(other), *vars(other), *vars(other).values()
        return parts


def _is_immutable(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_immutable, value))
    return type(value) in _ATOMS or isinstance(value, Transient)


class _Opaque(Exception):
    pass


def fingerprint(thing: Any) -> list[Any] | None:
    """Return a list that stays equal for as long as `thing` behaves the same, or None."""
    parts: list[Any] = []
    try:
        _visit(thing, parts, {})
    except (_Opaque, RecursionError):
        return None
    return parts


def _visit(thing: Any, parts: list[Any], seen: dict[int, int]) -> None:
    kind = type(thing)
    if kind in _ATOMS:
        parts += kind, thing
    elif kind is np.ndarray or isinstance(thing, np.generic):
        if thing.dtype.hasobject:
            raise _Opaque
        parts += thing.dtype.str, thing.shape, thing.tobytes()
    elif isinstance(thing, str) and package_of(kind) == "riemstat":  # a metric by its name
        parts += kind, str(thing)
    elif len(parts) > _MOST_PARTS:
        raise _Opaque
    elif kind in (tuple, list, set, frozenset):
        parts += kind, len(thing)
        for entry in thing:
            _visit(entry, parts, seen)
    elif kind is dict:
        parts += kind, len(thing)
        for key, entry in list(thing.items()):
            _visit(key, parts, seen)
            _visit(entry, parts, seen)
    elif id(thing) in seen:
        parts.append(seen[id(thing)])
    elif not isinstance(thing, Transient):
        seen[id(thing)] = len(parts)
        _visit_object(thing, parts, seen)


def _visit_object(thing: Any, parts: list[Any], seen: dict[int, int]) -> None:
    if isinstance(thing, types.MethodType):
        _visit((thing.__func__, thing.__self__), parts, seen)
    elif isinstance(thing, functools.partial):
        _visit((thing.func, thing.args, thing.keywords), parts, seen)
    elif isinstance(thing, property):
        _visit(thing.fget, parts, seen)
    elif hasattr(type(thing), "__get__") and hasattr(thing, "__func__"):
        _visit(thing.__func__, parts, seen)
    elif isinstance(thing, types.FunctionType):
        _visit_function(thing, parts, seen)
    elif isinstance(thing, type | types.ModuleType) and package_of(thing) in _PURE:
        parts.append(thing)
    elif isinstance(thing, type) and package_of(thing) not in LIBRARIES:
        parts.append(thing)
        for name, member in list(vars(thing).items()):
            if not name.startswith(("__", "_abc_")) or name in _USED_SPECIAL_METHODS:
                _visit(member, parts, seen)
        _visit(thing.__bases__, parts, seen)
    elif isinstance(thing, np.ufunc | np.dtype) or _is_pure_builtin(thing):
        parts.append(thing)
    elif isinstance(thing, jax.Array) and not isinstance(thing, jax.core.Tracer):
        _visit(np.asarray(thing), parts, seen)
    elif _keeps_state_in_dict(type(thing)):  # type: ignore[arg-type]
        _visit(type(thing), parts, seen)
        _visit(vars(thing), parts, seen)
    else:
        raise _Opaque


_USED_SPECIAL_METHODS = {"__call__", "__getitem__", "__getattr__", "__array__", "__matmul__"}


def _is_pure_builtin(thing: Any) -> bool:
    owner = getattr(thing, "__self__", None)
    is_free = owner is None or isinstance(owner, types.ModuleType)
    named = callable(thing) and hasattr(thing, "__name__")
    return named and is_free and not hasattr(thing, "lower") and package_of(thing) in _PURE


@functools.lru_cache(maxsize=256)
def _keeps_state_in_dict(kind: type) -> bool:
    return kind is types.SimpleNamespace or (
        all(
            package_of(base) == "riemstat"
            or base.__module__ == "abc"
            or (
                (package_of(base) not in LIBRARIES and "__slots__" not in vars(base))
                and bool(base.__dictoffset__)
            )
            for base in kind.__mro__[:-1]
        )
        and kind is not object
    )


def _visit_function(function: types.FunctionType, parts: list[Any], seen: dict[int, int]) -> None:
    names = function.__globals__
    if package_of_globals(names) in _PURE:
        # A library's decorator is as pure as what it wraps, and a closure could hold anything.
        parts.append(function)
        if function.__closure__ and package_of(function) not in _PURE:
            raise _Opaque
        if function.__closure__ and "<locals>" in function.__qualname__:
            raise _Opaque
        return
    if not _is_self_contained(function.__code__):
        raise _Opaque
    parts.append(function.__code__)
    for name in names_used(function.__code__):
        if name in names:
            _visit(names[name], parts, seen)
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        raise _Opaque from None
    _visit((cells, function.__defaults__, function.__kwdefaults__, vars(function)), parts, seen)


@functools.lru_cache(maxsize=1024)
def _is_self_contained(code: types.CodeType) -> bool:
    imports = [op.argval for op in dis.get_instructions(code) if op.opname == "IMPORT_NAME"]
    nested = [const for const in code.co_consts if isinstance(const, types.CodeType)]
    return (
        _IMPURE_NAMES.isdisjoint(code.co_names)
        and all(name.partition(".")[0] in _PURE for name in imports)
        and all(map(_is_self_contained, nested))
    )
