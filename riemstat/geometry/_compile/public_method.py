"""The descriptors that turn what a class wrote for one point into its public members."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing import autograd_bridge
from riemstat._engine.tracing.numpy_proxy import ORIGINAL, with_numpy_proxy
from riemstat._engine.tracing.traced_array import holds_traced
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.geometry._compile import broadcasting
from riemstat.geometry._compile.resolution import Implementation, Resolution
from riemstat.geometry._compile.state import Space
from riemstat.geometry.compilable import is_in_jax
from riemstat.geometry.frozen import STATE, Binding, binding_of
from riemstat.geometry.markers import markers_of
from riemstat.geometry.signatures import (
    OF_QUOTIENTS,
    PROPERTIES,
    PYTHON_HOOKS,
    SIGNATURES,
    arguments_of,
    has_other_arguments,
    is_out_of_order,
)


class Member:
    """Base of the descriptors. One that is borrowed from a mixin ranks where the mixin does."""

    def __init__(self, kind: type, name: str, written: Any) -> None:
        self.name, self.__func__ = name, written
        self.is_borrowed = name not in vars(kind)
        self.is_jax = is_in_jax(kind) and not self.is_borrowed
        if isinstance(written, types.FunctionType):
            functools.update_wrapper(self, written, updated=())  # type: ignore[arg-type]
        inherited = (getattr(parent, name, None) for parent in kind.__mro__[1:])
        own = None if isinstance(written, bool | np.bool_) else written.__doc__
        self.__doc__ = own or next((m.__doc__ for m in inherited if isinstance(m, Member)), None)

    def is_through_super(self, manifold: Space) -> bool:
        """Tell whether this is not the member that Python's own look-up finds."""
        return getattr(type(manifold), self.name) is not self


class Declared(Member):
    """A declared property, which is false once a subclass has changed what it was declared of."""

    def __get__(self, manifold: Space | None, kind: type | None = None) -> Any:
        if manifold is None:
            return self
        if binding := binding_of(manifold):
            return getattr(binding.geometry.properties, self.name)
        if not self.is_through_super(manifold):
            return Resolution(manifold).declares(self.name)
        written = self.__func__
        return written.__get__(manifold) if isinstance(written, property) else written


class PythonHook(Member):
    """A hook that runs as it is written."""

    def __get__(self, manifold: Space | None, kind: type | None = None) -> Any:
        return self if manifold is None else types.MethodType(self, manifold)

    def __call__(self, manifold: Space, *args: object, **kwargs: object) -> Any:
        if self.is_through_super(manifold):
            return self.__func__(manifold, *args, **kwargs)
        return Resolution(manifold)[self.name].bound(self.name)(*args, **kwargs)


class Method(Member):
    """A method of a manifold, with broadcasting, input checks and compilation."""

    def __get__(self, manifold: Space | None, kind: type | None = None) -> Any:
        if manifold is None:
            return self
        state = manifold.__dict__.get(STATE)
        if type(state) is Binding and not self.is_through_super(manifold):
            return getattr(state.geometry, self.name)
        return types.MethodType(self, manifold)

    def __call__(self, manifold: Space, *args: object, **kwargs: object) -> Any:
        name = self.name
        if type(manifold.__dict__.get(STATE)) is Binding:
            return self.__func__(manifold, *args, **kwargs)
        through_super = getattr(type(manifold), name) is not self
        if not (kwargs or through_super):
            result = broadcasting.call_again(manifold, name, args)
            if result is not None:
                return result
        if kwargs or len(args) != len(SIGNATURES[name].arguments):
            args = self._in_order(args, kwargs)
        traced, boxed = holds_traced(args), autograd_bridge.holds_box(args)
        if not (traced or boxed or through_super or user_code.is_unchecked()):
            return broadcasting.call_checked(manifold, name, args)

        found = self._implementation(manifold, through_super)
        if not found.is_jax and broadcasting.is_one_point(manifold, name, args):
            method = found.bound(name)
            if traced and (through_super or ORIGINAL in vars(manifold)):
                return with_numpy_proxy(method)(*args)
            if not traced:
                return method(*args)
        if not found.is_jax and through_super:
            return broadcasting.call_each(manifold, name, found.bound(name), args)
        function = found.in_jax() if through_super else None
        if traced:
            return broadcasting.call_traced(manifold, name, args, function)
        if boxed:
            return broadcasting.call_boxed(manifold, name, args, function)
        return broadcasting.call_checked(manifold, name, args, function)

    def _implementation(self, manifold: Space, through_super: bool) -> Implementation:
        own, resolution = Implementation(self.__func__, manifold, self.is_jax), Resolution(manifold)
        if not through_super:
            return resolution.get(self.name) or own
        # Past the classes that wrote their own, `super()` finds the metric's before the default.
        is_default = markers_of(self.__func__).is_abstract or resolution.is_default(self.name, own)
        return (is_default and resolution.of_metric(self.name)) or own

    def _in_order(self, args: tuple[object, ...], kwargs: dict[str, object]) -> tuple[object, ...]:
        """Take arguments by the interface's names, or by those that the subclass gave them."""
        names = list(SIGNATURES[self.name].arguments)
        for choice in (names, _parameter_names(self.__func__)[: len(names)]):
            if len(args) <= len(names) == len(choice) and set(kwargs) == set(choice[len(args) :]):
                return (*args, *[kwargs[name] for name in choice[len(args) :]])
        raise TypeError(f"{self.name}() takes the arguments {', '.join(names)}")


@functools.lru_cache(maxsize=256)
def _parameter_names(function: Callable[..., object]) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def install_members(kind: type) -> None:
    """Wrap the interface's methods, hooks and properties in a new subclass of `Manifold`."""
    for name in (*SIGNATURES, *PYTHON_HOOKS, *PROPERTIES):
        written = inspect.getattr_static(kind, name, None)
        if name in OF_QUOTIENTS and not (is_in_jax(kind) or _is_inherited(kind, name)):
            continue
        if name in PROPERTIES:
            is_read_only = isinstance(written, property) and written.fset is None
            if is_read_only or isinstance(written, bool | np.bool_):
                setattr(kind, name, Declared(kind, name, written))
        elif isinstance(written, types.FunctionType) and _takes_the_arguments(kind, name, written):
            wrapper = PythonHook if name in PYTHON_HOOKS else Method
            setattr(kind, name, wrapper(kind, name, written))


def _is_inherited(kind: type, name: str) -> bool:
    return any(isinstance(vars(parent).get(name), Member) for parent in kind.__mro__[1:])


def _takes_the_arguments(kind: type, name: str, function: types.FunctionType) -> bool:
    if name == "random_point":
        return True
    order = ", ".join(arguments_of(name))
    if has_other_arguments(name, function, True):
        if name in vars(kind):
            _warn(
                f"{kind.__name__}.{name} does not take the arguments ({order}), by those names, so "
                f"riemstat's algorithms use the default `{name}` in its place.",
                InputWarning,
            )
        return False
    if name in SIGNATURES and is_out_of_order(name, function, True):
        raise InputError(f"{kind.__name__}.{name} must take its arguments in the order {order}.")
    return True


def is_assignable(kind: type, name: str, value: object) -> bool:
    """Tell whether setting this attribute on an instance overrides a member of the interface."""
    if not isinstance(getattr(kind, name, None), Member):
        return False
    if name in PROPERTIES:
        return isinstance(value, bool | np.bool_)
    return callable(value) and not has_other_arguments(name, value, False)


def given_functions(**functions: object) -> dict[str, Callable[..., Any]]:
    """Check the functions that are passed in place of methods, and drop those left out."""
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise InputError(f"`{name}` must be a function of one point, not {function!r}.")
    return {name: function for name, function in functions.items() if callable(function)}
