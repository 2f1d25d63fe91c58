"""A user's function in the form that compiled code takes: a structure, and its numbers apart.

Two functions that differ only in their numbers have equal structures, so they share executables.
"""

import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

import riemstat
from riemstat._engine.callbacks import callback, user_code
from riemstat._engine.callbacks.python_function import PythonFunction

_TRUSTED_RULES = tuple(
    os.path.dirname(package.__file__ or "") + os.sep for package in (jax, riemstat)
)


class _Jaxpr:
    """A jaxpr whose first inputs are its arrays and its floats, equal to any of the same form."""

    has_exact_derivatives = True
    has_callbacks = False

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self.original = closed.jaxpr
        self.shape: tuple[int, ...] = closed.out_avals[0].shape
        self.key = describe(closed.jaxpr, hoist=True)
        self.hash = hash(self.key)
        self.hoisted: core.ClosedJaxpr | None = None

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Jaxpr) and self.key == other.key)

    def apply(self, numbers: Sequence[Any], args: Sequence[jax.Array]) -> jax.Array:
        if self.hoisted is None:
            self.hoisted = _hoist(self.original)
        *arrays, floats = numbers
        return core.jaxpr_as_fun(self.hoisted)(*arrays, *jnp.unstack(floats), *args)[0]


@dataclass(frozen=True)
class _Callback:
    shape: tuple[int, ...]
    has_exact_derivatives: bool
    has_callbacks = True

    def apply(self, numbers: Sequence[Any], args: Sequence[jax.Array]) -> jax.Array:
        return callback.call(self.shape, (), numbers[0], *args)


_interned: weakref.WeakValueDictionary[Hashable, _Jaxpr] = weakref.WeakValueDictionary()


Arguments = Sequence[np.ndarray]


@dataclass(frozen=True, eq=False)
class Source:
    """The user's function that a trace came from, and what it gave at some arguments."""

    function: Callable[..., Any]
    name: str
    shape: tuple[int, ...]
    is_geometry: bool
    operations: int = 0
    remembered: list[tuple[Arguments, np.ndarray]] = field(default_factory=list)

    def call(self, args: Arguments) -> np.ndarray:
        """Call it in plain Python."""
        with user_code.running(checked=not self.is_geometry):
            return np.array(self.function(*map(np.array, args)), float).reshape(self.shape)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class TracedFunction:
    """A function of float64 arrays that can be passed to compiled code and called there."""

    structure: _Jaxpr | _Callback
    numbers: tuple[Any, ...]
    keep_alive: Sequence[object] = field(default=(), repr=False)
    source: Source | None = field(default=None, repr=False)  # compiled code does not see it

    @classmethod
    def from_jaxpr(cls, closed: core.ClosedJaxpr) -> "TracedFunction":
        """Split the trace of a function that returns one array."""
        structure = _Jaxpr(closed)
        structure = _interned.setdefault(structure.key, structure)
        floats = [atom.val for atom in _atoms(closed.jaxpr) if _is_float_literal(atom)]
        numbers = (*map(np.array, closed.consts), np.array(floats, dtype=float))
        return cls(structure, numbers, callback.functions_among(numbers))

    @classmethod
    def from_callback(cls, function: PythonFunction) -> "TracedFunction":
        """Wrap a function that must run in Python."""
        structure = _Callback(function.shape, function.has_autograd)
        return cls(structure, (callback.register(function),), [function])

    def __call__(self, *args: ArrayLike) -> Any:
        """Apply the function, inside a trace."""
        return self.structure.apply(self.numbers, [jnp.asarray(arg, float) for arg in args])

    def tree_flatten(self) -> tuple[tuple[Any, ...], Hashable]:
        """Split into numbers and structure, for JAX."""
        return self.numbers, self.structure

    @classmethod
    def tree_unflatten(cls, structure: Any, numbers: Sequence[Any]) -> "TracedFunction":
        """Rebuild, for JAX."""
        return cls(structure, tuple(numbers))


def trace(function: Callable[..., Any], example: Sequence[np.ndarray]) -> core.ClosedJaxpr:
    """Return the operations that `function` applies to arguments like these."""
    # A fresh wrapper, since JAX would answer for a function it knows with stale constants.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*example)
    for constant in closed.consts:
        np.asarray(constant)  # this refuses a random key, and a value from an enclosing trace
    return closed


def traces_in(tree: object) -> list[TracedFunction]:
    """Return the traced functions in a pytree."""
    is_trace = lambda part: isinstance(part, TracedFunction)
    return list(filter(is_trace, jax.tree.leaves(tree, is_leaf=is_trace)))


def digest(tree: Any) -> np.ndarray:
    """Return a few numbers that change with any number of any traced function in a pytree."""
    arrays = [a for function in traces_in(tree) for a in function.numbers]
    values = [np.arcsinh(np.nan_to_num(1.0 * a.ravel())) for a in arrays if a.dtype != np.uint64]
    return np.array([np.sin(np.arange(1.0, v.size + 1)) @ v for v in values])


def _is_float_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and atom.aval.dtype == float and not atom.aval.shape  # type: ignore[attr-defined]


def _atoms(jaxpr: core.Jaxpr) -> list[Any]:
    return [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]


def _hoist(jaxpr: core.Jaxpr) -> core.ClosedJaxpr:
    """Turn the constants, then the float literals, into leading inputs."""
    floats: list[core.Var] = []

    def replaced(atoms: Sequence[Any]) -> list[Any]:
        new = [core.Var(atom.aval) if _is_float_literal(atom) else atom for atom in atoms]
        floats.extend(var for var, atom in zip(new, atoms, strict=True) if var is not atom)
        return new

    equations = [equation.replace(invars=replaced(equation.invars)) for equation in jaxpr.eqns]
    outputs = replaced(jaxpr.outvars)
    hoisted = jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *floats, *jaxpr.invars],
        eqns=equations,
        outvars=outputs,
        debug_info=jaxpr.debug_info._replace(arg_names=None),
    )
    return core.ClosedJaxpr(hoisted, [])


_inner_keys: weakref.WeakKeyDictionary[core.Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def describe(jaxpr: core.Jaxpr, *, hoist: bool = False) -> Hashable:
    """Return a value that is equal for two jaxprs only if they compute the same function."""
    places = {var: place for place, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, core.Literal):
            return places[atom]
        return "float" if hoist and _is_float_literal(atom) else _describe_value(atom.val)

    parts: list[Hashable] = [tuple(var.aval for var in places)]
    for equation in jaxpr.eqns:
        parts.append((equation.primitive, *map(name, equation.invars), _describe_params(equation)))
        for var in equation.outvars:
            places[var] = len(places)
    return (*parts, *map(name, jaxpr.outvars))


def _describe_params(equation: core.JaxprEqn) -> Hashable:
    params = equation.params
    if equation.primitive.name == "custom_jvp_call":
        # A derivative rule is a new closure at each trace. JAX's and ours follow from their
        # function; a user's may close over numbers that we cannot see, so it stays in the key.
        origin = params["call_jaxpr"].jaxpr.debug_info.func_src_info
        if origin.partition(" at ")[2].startswith(_TRUSTED_RULES):
            params = {**params, "jvp_jaxpr_fun": origin}
    return tuple((key, _describe_value(value)) for key, value in params.items())


def _describe_inner(jaxpr: core.Jaxpr) -> Hashable:
    if jaxpr not in _inner_keys:
        _inner_keys[jaxpr] = describe(jaxpr)
    return _inner_keys[jaxpr]


def _describe_value(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):  # from JAX 0.11 on, every jaxpr, and its own `.jaxpr`
        return _describe_inner(value.jaxpr), _describe_value(value.consts)
    if isinstance(value, core.Jaxpr):
        return _describe_inner(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe_value, value))
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
