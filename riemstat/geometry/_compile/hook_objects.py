"""Freezing the objects that three hooks return, and tracing what of them is written in NumPy."""

import inspect
import types
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat.errors import InputError
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.tracing import trace_method
from riemstat.geometry.block_update import BlockUpdate
from riemstat.geometry.compilable import (
    BoundComponent,
    JaxMethod,
    is_in_jax,
    jax_class,
    parameters_of,
)
from riemstat.geometry.frozen import Frozen, Part
from riemstat.geometry.markers import markers_of
from riemstat.geometry.moving_frame import FlatFrame, MovingFrame
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import DOMAIN

HOOKS = {
    Part.SAMPLING_COORDINATES: "sampling_coordinates",
    Part.MOVING_FRAME: "moving_frame",
    Part.BLOCK_UPDATE: "block_update",
}
_BASES: dict[Part, type[BoundComponent]] = {
    Part.SAMPLING_COORDINATES: SamplingCoordinates,
    Part.MOVING_FRAME: MovingFrame,
    Part.BLOCK_UPDATE: BlockUpdate,
}


_checked: weakref.WeakSet[type] = weakref.WeakSet()


class _Example(NamedTuple):
    """Arguments at which to trace a method, and the shapes of its results (None for any)."""

    arguments: list[np.ndarray]
    shapes: list[tuple[int, ...] | None]


def build(
    part: Part, resolution: Resolution, dim: int, point: Callable[[], np.ndarray], warned: set[str]
) -> Frozen:
    """Return a hook's object as compiled code takes it."""
    thing = _made(part, resolution)
    attributes = {**jax_class(thing).parameters(thing), **_corrections(part, resolution)}
    if names := _in_numpy(thing):
        with user_code.running():
            examples = _examples(thing, point(), dim)
        for name in names:
            if name == "log_volume" and attributes.get("is_volume_outdated"):
                continue
            label = f"{type(thing).__name__}.{name}"
            if name not in examples:
                raise InputError(f"{label} moves a batch of paths, so it must be written in JAX.")
            arguments, shapes = examples[name]
            attributes[name] = trace_method(getattr(thing, name), arguments, label, shapes, warned)
    return Frozen.of(jax_class(thing), attributes)


def in_jax_only(resolution: Resolution) -> dict[Part, Frozen]:
    """Return those of the hooks' objects that need no tracing."""
    things = {part: _made(part, resolution) for part in HOOKS if resolution[HOOKS[part]].is_jax}
    return {
        part: Frozen.of(jax_class(thing), parameters_of(thing))
        for part, thing in things.items()
        if not _in_numpy(thing)
    }


def _made(part: Part, resolution: Resolution) -> BoundComponent:
    name, base = HOOKS[part], _BASES[part]
    thing = resolution[name].bound(name)()
    if not isinstance(thing, base):
        raise InputError(f"`{name}` must return an instance of rs.{base.__name__}, not {thing!r}.")
    if type(thing) not in _checked:
        _check_class(thing)
        _checked.add(type(thing))
    return thing


def _check_class(thing: BoundComponent) -> None:
    for method in thing.__traceable__:
        if markers_of(inspect.getattr_static(thing, method, None)).is_abstract:
            raise InputError(f"{type(thing).__name__} must define `{method}`.")
    for member in _overridden(thing, jax_class(thing)) - {
        *thing.__traceable__,
        *jax_class(thing).parameters(thing),
    }:
        if member != "parameters":
            raise InputError(
                f"{type(thing).__name__}.{member} overrides a member that only a class written in "
                "JAX can. Rename it, or declare the class with `jax=True`."
            )
    if isinstance(thing, MovingFrame) and not isinstance(thing, FlatFrame):
        own = _overridden(thing, MovingFrame)
        if "lift" in own and not ({"point", "move"} <= own and own & {"log_terms", "log_data"}):
            raise InputError(
                f"{type(thing).__name__} has its own `lift`, so it must define `point`, `move` and "
                "`log_terms` too."
            )


def _overridden(thing: BoundComponent, parent: type) -> set[str]:
    """Return the public members of `parent` that the object's class has replaced."""
    names = (name for name in dir(parent) if not name.startswith("_"))
    find = inspect.getattr_static
    return {name for name in names if find(type(thing), name) is not find(parent, name)}


def _corrections(part: Part, resolution: Resolution) -> dict[str, bool]:
    """An object outlives a change of the metric or the domain, but part of it may not."""
    hook = resolution[HOOKS[part]]
    if part is Part.SAMPLING_COORDINATES:
        return {"is_volume_outdated": resolution.is_outdated(hook, "inner_product", "to_coords")}
    if part is Part.BLOCK_UPDATE and resolution.is_outdated(hook, *DOMAIN):
        return {"is_additive": False}
    return {}


def _in_numpy(thing: BoundComponent) -> list[str]:
    if is_in_jax(type(thing)) and vars(thing).keys().isdisjoint(thing.__traceable__):
        return []
    members = {name: inspect.getattr_static(thing, name, None) for name in thing.__traceable__}
    return [
        name
        for name, member in members.items()
        if isinstance(member, types.FunctionType | staticmethod)
        and not isinstance(member, JaxMethod)
    ]


def _examples(thing: BoundComponent, point: np.ndarray, dim: int) -> dict[str, _Example]:
    if isinstance(thing, SamplingCoordinates):
        position = np.ravel(thing.from_point(point.copy()))
        return {
            "from_point": _Example([point], [(dim,)]),
            "to_point": _Example([position], [point.shape]),
            "log_volume": _Example([position], [()]),
        }
    if isinstance(thing, FlatFrame):
        coords = np.ravel(thing.to_flat(point.copy()))
        return {
            "to_flat": _Example([point], [(dim,)]),
            "from_flat": _Example([coords], [point.shape]),
        }
    if isinstance(thing, MovingFrame) and not thing.batch_shape:
        framed, target = map(np.asarray, thing.lift(point.copy()))
        vector = 1e-3 * np.sin(np.arange(1.0, dim + 1))
        return {
            "lift": _Example([point], [framed.shape, target.shape]),
            "point": _Example([framed], [point.shape]),
            "move": _Example([framed, vector], [framed.shape, ()]),
            "log_terms": _Example([framed, target], [(dim,), (), (dim, dim)]),
            "scalar_curvature": _Example([framed], [()]),
            "ricci": _Example([framed, vector], [(dim,)]),
        }
    if isinstance(thing, BlockUpdate):
        units = point.reshape(-1, *thing.observation_shape)
        values = units[: point.size - dim + 1]
        uniforms = (np.arange(thing.uniforms) + 0.3) / thing.uniforms
        return {"draw": _Example([values, uniforms], [values.shape])}
    return {}
