"""An object as a JAX pytree: its class and its integers are structure, and its numbers leaves."""

import dataclasses
import enum
import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax.typing import ArrayLike

from riemstat._engine.tracing.traced_function import TracedFunction

STATE = "_riemstat"  # the one attribute that the library keeps on a user's object


class Part(enum.IntEnum):
    """The objects that make up a compiled geometry."""

    MANIFOLD = 0
    METRIC = 1
    SAMPLING_COORDINATES = 2
    MOVING_FRAME = 3
    BLOCK_UPDATE = 4


@runtime_checkable
class HasParts(Protocol):
    """A compiled geometry."""

    def part(self, part: Part) -> Any: ...


class Binding(NamedTuple):
    """The state of an object that stands, inside a trace, for the one that was frozen."""

    geometry: Any  # None for a metric that is called by itself


def binding_of(thing: object) -> Binding | None:
    """Return an object's binding, if it was made by `Frozen.bind`."""
    state = vars(thing).get(STATE)
    return state if type(state) is Binding else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TracedMethod:
    """A traced method. If it returns several arrays, they are joined, and `shapes` parts them."""

    function: TracedFunction
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(default=(), metadata={"static": True})

    def __call__(self, *args: ArrayLike) -> Any:
        """Apply the method, inside a trace."""
        result = self.function(*args)
        if not self.shapes:
            return result
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return tuple(result[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], self.shapes))


@dataclasses.dataclass(frozen=True)
class Constant:
    """Wraps any hashable value that is to be part of the structure."""

    value: Hashable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """An instance of a class that is written in JAX, with the attributes that its methods read."""

    kind: type = dataclasses.field(metadata={"static": True})
    constants: tuple[tuple[str, Hashable], ...] = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    values: tuple[object, ...]  # in the order given, on which checkpoints' digests depend

    @classmethod
    def of(cls, kind: type, attributes: Mapping[str, object]) -> "Frozen":
        """Sort attributes into structure and leaves. Arrays are copied."""
        constants: dict[str, Hashable] = {}
        values: dict[str, object] = {}
        for name, value in attributes.items():
            if isinstance(value, Constant):
                constants[name] = value.value
            elif _is_constant(value):
                constants[name] = value
            else:
                is_numbers = isinstance(value, float | list | np.ndarray | np.generic)
                values[name] = np.array(value) if is_numbers else value
        return cls(kind, tuple(constants.items()), tuple(values), tuple(values.values()))

    def attributes(self) -> dict[str, Any]:
        """Return all the attributes, by name."""
        return {**dict(self.constants), **dict(zip(self.names, self.values, strict=True))}

    def bind(self, geometry: HasParts | None) -> Any:
        """Return an instance of the class that has these attributes and no others."""
        instance: object = object.__new__(self.kind)
        vars(instance).update(self.constants)
        vars(instance).update(zip(self.names, map(_bound, self.values), strict=True))
        vars(instance)[STATE] = Binding(geometry)
        return instance


def _is_constant(value: object) -> bool:
    if type(value) is tuple:
        return all(map(_is_constant, value))
    return isinstance(value, int | str | np.integer | np.bool_)


def _bound(value: object) -> object:
    """An attribute that was a manifold or a metric is one again."""
    if type(value) is tuple:
        return tuple(map(_bound, value))
    if isinstance(value, Frozen):
        return value.bind(None)
    return value.part(Part.MANIFOLD) if isinstance(value, HasParts) else value
