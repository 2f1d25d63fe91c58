"""What compiled code asks of a likelihood. Data are whitened, and time is the last axis."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from riemstat._validation import as_float_array, require_finite
from riemstat.errors import InputError
from riemstat.moments.snp.data import lagged
from riemstat.moments.snp.hermite import Rule
from riemstat.results.names import element_labels


class History(NamedTuple):
    """The rows before each of n observations."""

    past: Any  # (memory, k, n), the latest first; zero before the sample
    length: Any  # (n,): how many rows there are before it in all
    exogenous: Any  # (1 + memory, e, n): its own, and then those of `past`

    @classmethod
    def of(cls, z: np.ndarray, x: np.ndarray, first: int, memory: int) -> "History":
        """Look back from each column of `z` and of the exogenous `x`, from `first` on."""
        past, before = (
            lagged(np.pad(rows, ((0, 0), (memory, 0))), memory, first + memory) for rows in (z, x)
        )
        return cls(past, np.arange(first, z.shape[1]), np.concatenate([x[None, :, first:], before]))


def at_times(arrays: Any, times: Any) -> Any:
    """Return a history or a condition at some of its times."""
    return type(arrays)(*[array[..., times] for array in arrays])


class Condition(NamedTuple):
    """What the past says of each of n observations."""

    mean: Any  # (k, n)
    root: Any  # (k, k, n)
    past: Any  # (lags, k, n), for a user's density
    exogenous: Any  # (e, n), likewise

    def place(self, nodes: Any) -> Any:
        """Return mean + root u for nodes of shape (Q, k), in shape (k, Q, n)."""
        total = self.mean[:, None]
        for axis in range(len(self.mean)):
            total = total + self.root[:, axis, None] * nodes[:, axis, None]
        return total


class Form(Protocol):
    """A likelihood for k columns, as a pytree. `rho` is its flat vector of parameters."""

    @property
    def labels(self) -> list[str]:
        """A name for each parameter."""

    @property
    def memory(self) -> int:
        """The number of rows that a history must hold."""

    @property
    def lost_rows(self) -> int:
        """The number of first rows that serve only as lags."""

    @property
    def is_recursive(self) -> bool:
        """Whether `condition` needs every time, in order."""

    @property
    def has_zeros(self) -> bool:
        """Whether the density can vanish at an observation; `log_density` then takes `blur`."""

    def start(self) -> np.ndarray:
        """Return parameters well inside the support."""

    def rule(self, count: int) -> Rule:
        """Return the quadrature rule with so many nodes an axis."""

    def condition(self, rho: Array, history: History) -> Condition:
        """Return the location and scale at each time."""

    def log_density(self, rho: Array, condition: Condition, z: Array) -> Array:
        """Take points of shape (k, Q, n), and return shape (Q, n)."""

    def weights(self, rho: Array, condition: Condition, rule: Rule) -> Array:
        """Return the probabilities of the placed nodes, in a shape that broadcasts to (Q, n)."""

    def support(self, rho: Array) -> Array:
        """Return a vector that is positive where `rho` is allowed."""


Layout = tuple[tuple[str, tuple[int, ...]], ...]


def read_parameters(given: Any, name: str) -> tuple[Layout, np.ndarray]:
    """Return the names and shapes in a dict of numbers or arrays, and their flat vector."""
    if hasattr(given, "to_dict"):
        given = given.to_dict()
    if not (isinstance(given, Mapping) and given and all(isinstance(k, str) and k for k in given)):
        raise InputError(
            f"{name} must be a dict from each parameter's name to a first guess, such as "
            f"{{'beta': 0.99}}, not {given!r}."
        )
    arrays = {key: as_float_array(value, key) for key, value in given.items()}
    for key, array in arrays.items():
        require_finite(array, key)
        if not array.size:
            raise InputError(f"`{key}` in {name} is empty. Drop it.")
    layout = tuple((key, array.shape) for key, array in arrays.items())
    return layout, np.concatenate([array.ravel() for array in arrays.values()])


def split(layout: Layout, flat: Any) -> dict[str, Any]:
    """Undo the flattening, for any type of array."""
    parts, at = {}, 0
    for key, shape in layout:
        size = math.prod(shape)
        parts[key] = flat[at : at + size].reshape(shape) if shape else flat[at]
        at += size
    return parts


def labels_of(layout: Layout) -> list[str]:
    """Return a name for each entry of the flat vector."""
    size = sum(math.prod(shape) for _, shape in layout)
    return [label for label, _ in element_labels(split(layout, np.arange(size)))]


def with_dict(function: Callable[..., Any], layout: Layout) -> Callable[..., Any]:
    """Make a user's function, whose last argument is a dict, take a flat vector in its place."""
    # The trace looks for users' functions among a partial's arguments, but not for objects.
    is_object = not hasattr(function, "__name__") and not isinstance(function, functools.partial)
    return functools.partial(_call_with_dict, function.__call__ if is_object else function, layout)  # type: ignore[operator]


def _call_with_dict(function: Callable[..., Any], layout: Layout, *args: Any) -> Any:
    result = function(*args[:-1], split(layout, args[-1]))
    # In a list, `y - mean` of one column may well stand beside numbers.
    if isinstance(result, list | tuple) and len({getattr(e, "shape", ()) for e in result}) > 1:
        return [number for e in result for number in (e.ravel() if np.ndim(e) else [e])]
    return result
