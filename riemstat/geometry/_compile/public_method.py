"""The descriptor that turns a method written for one point into the public one."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing import autograd_bridge
from riemstat._engine.tracing.numpy_proxy import ORIGINAL, with_numpy_proxy
from riemstat._engine.tracing.traced_array import holds_traced
from riemstat.errors import InputError
from riemstat.geometry._compile import broadcasting
from riemstat.geometry._compile.resolution import Provider, resolve
from riemstat.geometry._compile.signatures import SIGNATURES


class Method:
    """A method of a manifold, with broadcasting, input checks and compilation."""

    def __init__(self, name: str, function: Any, *, is_borrowed: bool = False) -> None:
        functools.update_wrapper(self, function, updated=())
        self.name, self.__func__ = name, function
        self.is_borrowed = is_borrowed  # from a mixin, which is where it ranks

    def __get__(self, manifold: Any, kind: type | None = None) -> Any:
        if manifold is None:
            return self
        if "_layout" in manifold.__dict__:
            return types.MethodType(self.__func__, manifold)
        return types.MethodType(self, manifold)

    def __call__(self, manifold: Any, *args: Any, **kwargs: Any) -> Any:
        name = self.name
        through_super = getattr(type(manifold), name) is not self
        if not (kwargs or through_super):
            result = broadcasting.call_again(manifold, name, args)
            if result is not None:
                return result
        if name == "random_point":
            provider = self._provider(manifold, through_super)
            return provider.positional(name)(*args, **kwargs)
        if kwargs or len(args) != len(SIGNATURES[name].arguments):
            args = self._in_order(args, kwargs)
        traced, boxed = holds_traced(args), autograd_bridge.holds_box(args)
        if not (traced or boxed or through_super or user_code.is_unchecked()):
            return broadcasting.call_checked(manifold, name, args)

        provider = self._provider(manifold, through_super)
        if provider.is_users and broadcasting.is_one_point(manifold, name, args):
            method = provider.positional(name)
            if traced and (through_super or ORIGINAL in vars(manifold)):
                return with_numpy_proxy(method)(*args)
            if not traced:
                return method(*args)
        if provider.is_users and through_super:
            return broadcasting.call_each(manifold, name, provider.positional(name), args)
        function = provider.function if through_super else None
        if traced:
            return broadcasting.call_traced(manifold, name, args, function)
        if boxed:
            return broadcasting.call_boxed(manifold, name, args, function)
        return broadcasting.call_checked(manifold, name, args, function)

    def _provider(self, manifold: Any, through_super: bool) -> Provider:
        own = Provider(self.__func__, manifold)
        return own if through_super else resolve(manifold, self.name) or own

    def _in_order(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
        """Take arguments by the interface's names, or by those that the subclass gave them."""
        names = list(SIGNATURES[self.name].arguments)
        for choice in (names, _parameter_names(self.__func__)[: len(names)]):
            if len(args) <= len(names) == len(choice) and set(kwargs) == set(choice[len(args) :]):
                return (*args, *[kwargs[name] for name in choice[len(args) :]])
        raise TypeError(f"{self.name}() takes the arguments {', '.join(names)}")


@functools.lru_cache(maxsize=256)
def _parameter_names(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]


def install_methods(kind: type) -> None:
    """Wrap the interface's methods in a new subclass of `Manifold`."""
    for name in (*SIGNATURES, "random_point"):
        member = inspect.getattr_static(kind, name, None)
        if isinstance(member, types.FunctionType):
            _check_order(kind, name, member)
            method = Method(name, member, is_borrowed=name not in vars(kind))
            if method.__doc__ is None:
                parents = (getattr(parent, name, None) for parent in kind.__mro__[1:])
                method.__doc__ = next((m.__doc__ for m in parents if m and m.__doc__), None)
            setattr(kind, name, method)


def _check_order(kind: type, name: str, function: Callable[..., Any]) -> None:
    """Arguments are passed by position, and other libraries put the base point first."""
    wanted = list(SIGNATURES[name].arguments) if name in SIGNATURES else []
    for at, given in enumerate(_parameter_names(function)):
        if given in ("base_point", "tangent_vec") and given in wanted and wanted.index(given) != at:
            raise InputError(
                f"{kind.__name__}.{name} must take its arguments in the order {', '.join(wanted)}."
            )


def given_functions(**functions: Any) -> dict[str, Any]:
    """Check the functions that are passed in place of methods, and drop those left out."""
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise InputError(f"`{name}` must be a function of one point, not {function!r}.")
    return {name: function for name, function in functions.items() if function is not None}
