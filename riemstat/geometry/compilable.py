"""What manifolds, metrics and hooks' objects share: each is written in NumPy, or says it is JAX."""

import dataclasses
import functools
import inspect
import types
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing import autograd_bridge
from riemstat._engine.tracing.jax_calls import as_array, call_jax
from riemstat._engine.tracing.numpy_proxy import ORIGINAL
from riemstat._engine.tracing.traced_array import holds_traced
from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.frozen import Constant, Frozen, binding_of
from riemstat.geometry.markers import markers_of
from riemstat.geometry.signatures import PROPERTIES, PYTHON_HOOKS, SIGNATURES

_IN_JAX = "__riemstat_jax__"


class Compilable:
    """Base of the classes whose methods run in compiled code.

    Methods are taken to be NumPy, and traced. ``class Mine(Base, jax=True)`` says that those in
    this one class body are JAX and need no tracing. Their `self` then has only the `parameters`.
    """

    def __init_subclass__(cls, jax: bool = False, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if jax:
            setattr(cls, _IN_JAX, True)

    def parameters(self) -> Mapping[str, object]:
        """Return, by name, the attributes that methods written in JAX read.

        New numbers compile nothing. Integers and strings are constants of the compiled code. A
        class that is written in NumPy needs none, and is never asked.
        """
        return {}


def is_in_jax(kind: type) -> bool:
    """Tell whether this very class was declared with ``jax=True``."""
    return _IN_JAX in vars(kind)


def jax_class(thing: object) -> Any:
    """Return the nearest class of which every JAX method of this object is a method."""
    kinds = [kind for kind in type(thing).__mro__ if is_in_jax(kind)]
    return kinds[0] if all(issubclass(kinds[0], kind) for kind in kinds) else type(thing)


def parameters_of(thing: Compilable) -> dict[str, object]:
    """Return an object's `parameters`. A subclass in NumPy may use that name for its own ends."""
    kind = next(kind for kind in type(thing).__mro__ if is_in_jax(kind))
    found = dict(kind.parameters(thing))  # type: ignore[attr-defined]
    for name, value in found.items():
        if isinstance(value, Component):
            if not is_in_jax(type(value)):
                raise InputError(
                    f"{kind.__name__} is written in JAX, so its `{name}` must be too, but "
                    f"{type(value).__name__} is not. Leave out `jax=True`."
                )
            found[name] = freeze(value)
    return {**found, **_replaced(thing, kind, found)}


def _replaced(thing: Compilable, kind: type, declared: Mapping[str, object]) -> dict[str, object]:
    """Return the JAX class's public attributes and helpers that the object has its own of."""
    classes = type(thing).__mro__[: type(thing).__mro__.index(kind)]
    found: dict[str, object] = {}
    for members in (vars(thing), *map(vars, classes)):
        for name in members.keys() & _plain_members(kind) - declared.keys() - found.keys():
            value = inspect.getattr_static(thing, name)
            is_data = isinstance(value, int | float | str | tuple | list | np.ndarray | np.generic)
            found[name] = value if is_data else Constant(_Unusable(kind.__name__, name))
    return dict(sorted(found.items()))


@functools.lru_cache(maxsize=256)
def _plain_members(kind: type) -> frozenset[str]:
    """The interface's members are left out, since their overrides are found by other means."""
    interface = {*SIGNATURES, *PYTHON_HOOKS, *PROPERTIES, *getattr(kind, "__traceable__", ())}
    interface |= {"parameters", "precompute", "example_point", "metric", "as_metric", "with_metric"}
    interface |= {"validate_points", "why_no_geodesic"}
    public = {name for name in dir(kind) if not name.startswith("_")}
    return frozenset(public - interface - {"geometry"})


@dataclasses.dataclass(frozen=True)
class _Unusable:
    kind: str
    name: str

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        raise InputError(
            f"{self.kind} is written in JAX, and its methods call `{self.name}`, so an override of "
            "that must be in a class with `jax=True` too."
        )


def freeze(thing: Compilable) -> Frozen:
    """Return the object as its JAX methods see it."""
    return Frozen.of(jax_class(thing), parameters_of(thing))


def missing_attribute(thing: object, name: str) -> AttributeError:
    """Return the error for an attribute that a JAX method reads, and that was not declared."""
    return AttributeError(
        f"{type(thing).__name__} is written in JAX, so its methods see only what its `parameters` "
        f"returns, and `{name}` is not among that."
    )


class Component(Compilable):
    """Base of the objects that a manifold holds or makes: its metric, and its hooks' objects."""

    __traceable__: tuple[str, ...] = ()  # the methods that may be written in NumPy

    def __init_subclass__(cls, jax: bool = False, **kwargs: object) -> None:
        super().__init_subclass__(jax=jax, **kwargs)
        for name in cls.__traceable__ if jax else ():
            function = vars(cls).get(name)
            if isinstance(function, types.FunctionType) and not markers_of(function).is_abstract:
                setattr(cls, name, JaxMethod(name, function))


class BoundComponent(Component):
    """Base of the hooks' objects, whose methods in JAX may use the rest of the geometry."""

    @functools.cached_property
    def geometry(self) -> CompiledGeometry:
        """The compiled geometry that this belongs to. Only methods written in JAX have it."""
        binding = binding_of(self)
        if binding is None or binding.geometry is None:
            raise InputError(
                f"{type(self).__name__} has a `geometry` only in its methods that are written in "
                "JAX. In NumPy, keep the manifold as an attribute and call that."
            )
        return binding.geometry


class JaxMethod:
    """A component's method in JAX, which NumPy code can call too, in double precision."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.name, self.__func__ = name, function

    def __get__(self, owner: Component | None, kind: type | None = None) -> Any:
        if owner is None:
            return self
        return types.MethodType(self.__func__ if binding_of(owner) else self, owner)

    def __call__(self, owner: Component, *args: object, **kwargs: object) -> Any:
        if binding_of(owner):
            return self.__func__(owner, *args, **kwargs)
        given = (*args, *kwargs.values())
        is_traced, is_boxed = holds_traced(given), autograd_bridge.holds_box(given)
        arrays = [_as_array(arg, f"an argument of {self.name}") for arg in given]
        owner = vars(owner).get(ORIGINAL, owner)
        frozen = freeze(owner)
        settings: dict[str, Any] = {"method": self.__func__, "keywords": tuple(kwargs)}
        if is_traced:
            run = lambda *xs: _run_jitted(frozen, *[jnp.asarray(x, float) for x in xs], **settings)
            return call_jax(run, *arrays)
        if is_boxed:
            return autograd_bridge.call_boxed(_run, frozen, arrays, **settings)
        result = jax.tree.map(lambda leaf: leaf[()], _run_compiled(frozen, *arrays, **settings))
        if not (user_code.is_unchecked() or np.isfinite(jax.tree.leaves(result)[0]).all()):
            raise InputError(
                f"{type(owner).__name__}.{self.name} has no finite value at these arguments. Call "
                "it on a manifold, which checks them and says why."
            )
        return result


def _as_array(arg: object, name: str) -> Any:
    if holds_traced(arg):
        return as_array(arg)
    return arg if autograd_bridge.holds_box([arg]) else as_float_array(arg, name)


def _run(
    frozen: Frozen, *args: jax.Array, method: Callable[..., Any], keywords: tuple[str, ...]
) -> Any:
    split = len(args) - len(keywords)
    return method(frozen.bind(None), *args[:split], **dict(zip(keywords, args[split:])))


_run_jitted = jax.jit(_run, static_argnames=("method", "keywords"))
_run_compiled = compiled(_run)
