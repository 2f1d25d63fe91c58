"""The named parts of a flat point: as a mapping for users' functions, and back again."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NoReturn

import numpy as np

from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.geometry.compiled import Shape
from riemstat.geometry.signatures import Array

# Each part's name, its shape, and its own parts if those have names. It is empty for no names.
Layout = tuple[tuple[str, Shape, "Layout"], ...]


class Parts(dict[str, Array]):
    """A mapping that answers a misspelt name with the right ones."""

    def __missing__(self, name: object) -> NoReturn:
        raise InputError(f"The point has no part {name!r}; it has {_listed(self)}.")


def unpack(layout: Layout, points: Array) -> Parts:
    """Return the parts of flat points, whose leading axes they keep."""
    parts, start = Parts(), 0
    for name, shape, inner in layout:
        part = points[..., start : (start := start + math.prod(shape))]
        parts[name] = unpack(inner, part) if inner else part.reshape(points.shape[:-1] + shape)
    return parts


def pack(layout: Layout, value: object, name: str) -> object:
    """Return a mapping, or a list of them, as flat points; anything else as it is.

    Parts may have leading axes, which are broadcast.
    """
    if layout and isinstance(value, list | tuple) and any(isinstance(x, Mapping) for x in value):
        return [pack(layout, each, f"{name}[{at}]") for at, each in enumerate(value)]
    if not (layout and isinstance(value, Mapping)):
        return value
    names = [part for part, _, _ in layout]
    if unknown := [key for key in value if key not in names]:
        raise InputError(f"`{name}` has a part {unknown[0]!r}, but the parts are {_listed(names)}.")
    if missing := [key for key in names if key not in value]:
        raise InputError(f"`{name}` lacks {_listed(missing)}. Give every part.")
    arrays = {
        part[0]: _flattened(value[part[0]], f"{name}[{part[0]!r}]", *part[1:]) for part in layout
    }
    leads = {part: array.shape[:-1] for part, array in arrays.items()}
    try:
        leading = np.broadcast_shapes(*leads.values())
    except ValueError:
        raise InputError(
            f"The parts of `{name}` hold unequal numbers of points: {leads}."
        ) from None
    return np.concatenate(
        [np.broadcast_to(a, (*leading, a.shape[-1])) for a in arrays.values()], -1
    )


def _flattened(value: object, name: str, shape: Shape, inner: Layout) -> np.ndarray:
    array = as_float_array(pack(inner, value, name), name)
    if shape == (1,) and array.ndim < 2 and array.shape != shape:
        array = array[..., None]
    leading = array.shape[: max(array.ndim - len(shape), 0)]
    if array.shape[len(leading) :] != shape:
        raise InputError(f"`{name}` must have shape {shape}, but has shape {array.shape}.")
    return array.reshape(*leading, math.prod(shape))


def taking_parts(layout: Layout, function: Callable[..., Array]) -> Callable[..., Array]:
    """Return a user's function of a mapping as a function of the flat point."""
    return (
        functools.partial(_on_parts, function, layout)
        if layout and callable(function)
        else function
    )


def _on_parts(function: Callable[..., Array], layout: Layout, point: Array) -> Array:
    return function(unpack(layout, point))


def positions_by_name(layout: Layout) -> dict[str, np.ndarray]:
    """Return where each part lies in the flat point. A part of a part is called "outer.inner"."""

    def leaves(parts: Parts, prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name, part in parts.items():
            is_nested = isinstance(part, Parts)
            yield from leaves(part, f"{prefix}{name}.") if is_nested else [(prefix + name, part)]

    size = sum(math.prod(shape) for _, shape, _ in layout)
    return dict(leaves(unpack(layout, np.arange(size)), ""))


def from_json(layout: list[list]) -> Layout:
    """Return a layout that has been through JSON."""
    return tuple((name, tuple(shape), from_json(inner)) for name, shape, inner in layout)


def _listed(names: Mapping[str, object] | list[str]) -> str:
    return ", ".join(map(repr, names))
