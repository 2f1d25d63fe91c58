"""Running a manifold's method on users' arrays, or on traced ones, with broadcasting."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import fast_compile
from riemstat._engine.compiling.single_point import python_caller, row_caller
from riemstat._engine.tracing import autograd_bridge
from riemstat._engine.tracing.jax_calls import as_array, call_jax
from riemstat._engine.tracing.traced_array import holds_traced
from riemstat._validation import as_float_array, first_true, require_finite, require_memory
from riemstat.errors import InputError
from riemstat.geometry._compile import faults
from riemstat.geometry._compile.build import compile_geometry, current_geometry
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.state import Space
from riemstat.geometry._compile.verification import verify_call
from riemstat.geometry.compiled import CompiledGeometry, JaxFunction
from riemstat.geometry.signatures import SIGNATURES, Kind

Shape = tuple[int, ...]


def call_again(manifold: Space, name: str, args: Sequence[Any]) -> Any:
    """Repeat a call on one point, with as little Python as can be; None if it needs more."""
    if (geometry := current_geometry(manifold)) is None:
        return None
    shapes = [type(arg) is np.ndarray and arg.dtype == float and arg.shape for arg in args]
    key = (name, None, not user_code.is_unchecked(), *shapes)
    if (caller := geometry.memo.get(key)) is None:
        return None
    result, status = caller(args)
    return None if status else result


def call_checked(
    manifold: Space, name: str, args: Sequence[Any], function: JaxFunction | None = None
) -> Any:
    """Run a method, or the library's `function` in its place, on NumPy input."""
    signature = SIGNATURES[name]
    arrays = [as_float_array(arg, label) for arg, label in zip(args, signature.arguments)]
    if (geometry := current_geometry(manifold)) is None:
        geometry = compile_geometry(manifold, _hint(manifold, name, arrays))
    checked = not user_code.is_unchecked()
    cores = _core_shapes(manifold, name, arrays)
    leading = _leading_shape(name, arrays, cores)
    faults.validate_arguments(geometry, name, arrays)
    if leading or len(signature.results) > 1:
        require_memory(
            8.0 * math.prod(leading) * sum(map(math.prod, cores)),
            f"Broadcasting the arguments of `{name}` to shape {leading}",
            "Pass fewer points at once.",
        )
        count = math.prod(leading)
        rows = [np.broadcast_to(a, leading + c).reshape(count, *c) for a, c in zip(arrays, cores)]
    else:
        callers = geometry.memo
        if (key := (name, function, checked, *cores)) not in callers:
            callers[key] = _one_point_caller(geometry, cores, name, function, checked)
        result, status = callers[key](arrays)
        rows = [array[None] for array in arrays]
        if not status:
            verify_call(geometry, name, rows, np.asarray(result)[None])
            return result
    costly = bool(leading and signature.solver and not geometry.has_closed_form(signature.solver))
    result, status = map_rows(
        _run_row, geometry, rows, costly=costly, name=name, method=function, checked=checked
    )
    verify_call(geometry, name, rows, result)  # first, since a wrong trace may be what failed
    if checked and status.any():
        for label, array, core in zip(signature.arguments, arrays, cores):
            require_finite(array, label, len(core))
        status = status.reshape(leading)
        index = first_true((status > 0) if (status > 0).any() else (status != 0))
        at = int(np.ravel_multi_index(index, leading)) if leading else 0
        own_axes = [array.shape[: array.ndim - len(core)] for array, core in zip(arrays, cores)]
        faults.report(manifold, name, status[index], index, [row[at] for row in rows], own_axes)
    return jax.tree.map(lambda part: part.reshape(leading + part.shape[1:])[()], result)


def _one_point_caller(
    geometry: CompiledGeometry,
    cores: Sequence[Shape],
    name: str,
    method: JaxFunction | None,
    checked: bool,
) -> Any:
    solver = SIGNATURES[name].solver
    is_short = not geometry.has_traced_methods and (not solver or geometry.has_closed_form(solver))
    make = python_caller if is_short else row_caller
    return make(_run_row, geometry, cores, name=name, method=method, checked=checked)


@fast_compile
def _run_row(
    geometry: CompiledGeometry,
    *args: jax.Array,
    name: str,
    method: JaxFunction | None,
    checked: bool,
) -> Any:
    if not checked:
        return _invoke(geometry, *args, name=name, method=method), 0
    cleaned, status = faults.screen(geometry, name, args)
    result = _invoke(geometry, *cleaned, name=name, method=method)
    return result, jnp.where(status > 0, status, faults.judge(geometry, name, result))


def _invoke(
    geometry: CompiledGeometry, *args: jax.Array, name: str, method: JaxFunction | None
) -> Any:
    result = geometry.call(method or name, *args)
    if name == "log_many" and method is None:  # do the rows that a shortcut has declined
        quick, redo = result, lambda: jax.vmap(geometry.log_and_square, (0, None))(*args)
        result = jax.lax.cond(jnp.isnan(quick[1]).any(), redo, lambda: quick)
    return jax.tree.map(jnp.asarray, result)


def call_traced(
    manifold: Space, name: str, args: Sequence[Any], function: JaxFunction | None
) -> Any:
    """Run a method as part of the trace that its arguments belong to."""
    narrow = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
    arrays = [
        as_array(arg) if holds_traced(arg) else as_float_array(arg, label)
        for arg, label in zip(args, SIGNATURES[name].arguments)
    ]

    def run(*arrays: jax.Array) -> Any:
        result = _broadcast_jitted(geometry, *[jnp.asarray(x, float) for x in arrays], **settings)
        is_narrowed = lambda part: narrow and part.dtype == float
        return jax.tree.map(lambda x: x.astype(jnp.float32) if is_narrowed(x) else x, result)

    with jax.enable_x64(True):
        geometry, settings = _prepare(manifold, name, arrays, function)
        return call_jax(run, *arrays)


def call_boxed(
    manifold: Space, name: str, args: Sequence[Any], function: JaxFunction | None
) -> Any:
    """Run a method on arguments by which autograd is differentiating."""
    arrays = [
        arg if autograd_bridge.holds_box([arg]) else as_float_array(arg, label)
        for arg, label in zip(args, SIGNATURES[name].arguments)
    ]
    geometry, settings = _prepare(manifold, name, arrays, function)
    return autograd_bridge.call_boxed(_broadcast, geometry, arrays, **settings)


def call_each(manifold: Space, name: str, method: Callable[..., Any], args: Sequence[Any]) -> Any:
    """Loop a user's one-point method over a batch, when a subclass reaches it by `super()`."""
    arrays = [arg if holds_traced(arg) else np.asarray(arg) for arg in args]
    cores = _core_shapes(manifold, name, arrays)
    leading = _leading_shape(name, arrays, cores)
    arrays = [np.broadcast_to(array, leading + core) for array, core in zip(arrays, cores)]
    results = [method(*[a[index] for a in arrays]) for index in np.ndindex(leading)]
    is_several = len(SIGNATURES[name].results) > 1
    stacks = [np.stack(parts) for parts in (zip(*results) if is_several else [results])]
    stacks = [stack.reshape(leading + stack.shape[1:]) for stack in stacks]
    return tuple(stacks) if is_several else stacks[0]


def _prepare(
    manifold: Space, name: str, arrays: list[Any], function: JaxFunction | None
) -> tuple[CompiledGeometry, dict[str, Any]]:
    geometry = compile_geometry(manifold, _hint(manifold, name, arrays))
    cores = _core_shapes(manifold, name, arrays)
    leading = _leading_shape(name, arrays, cores)
    return geometry, {"name": name, "method": function, "leading": leading, "cores": cores}


def _broadcast(
    geometry: CompiledGeometry,
    *args: jax.Array,
    name: str,
    method: JaxFunction | None,
    leading: Shape,
    cores: Sequence[Shape],
) -> Any:
    def one(row: Sequence[jax.Array]) -> Any:
        return _invoke(geometry, *row, name=name, method=method)

    if not leading:
        return one(args)
    rows = [jnp.broadcast_to(a, leading + c).reshape(-1, *c) for a, c in zip(args, cores)]
    solver = SIGNATURES[name].solver
    iterative = solver and not geometry.has_closed_form(solver)
    results = jax.lax.map(one, rows) if iterative else jax.vmap(one)(rows)
    return jax.tree.map(lambda part: part.reshape(leading + part.shape[1:]), results)


_broadcast_jitted = jax.jit(_broadcast, static_argnames=("name", "method", "leading", "cores"))


def is_one_point(manifold: Space, name: str, args: Sequence[Any]) -> bool:
    """Tell whether these are arrays with no leading axes, as a user's method expects."""
    kinds = SIGNATURES[name].arguments.values()
    if Kind.AMBIENT in kinds and Resolution(manifold).overrides("embed"):
        return getattr(args[0], "ndim", None) == 1

    def is_one(arg: object, kind: Kind) -> bool:
        if kind is Kind.NUMBER:
            return np.ndim(arg) == 0  # type: ignore[arg-type]
        shape = getattr(arg, "shape", ())
        if kind is Kind.COORDS:
            return len(shape) == 1
        return (shape[1:] if kind is Kind.POINTS else shape) == manifold.shape

    return all(map(is_one, args, kinds))


def _hint(manifold: Space, name: str, arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    shape = manifold.shape
    for array, kind in zip(arrays, SIGNATURES[name].arguments.values()):
        is_point = kind in (Kind.POINT, Kind.ANYWHERE)
        is_known = is_point and type(array) is np.ndarray and array.size
        if is_known and array.shape[array.ndim - len(shape) :] == shape:
            return array[(0,) * (array.ndim - len(shape))]
    return None


def _core_shapes(manifold: Space, name: str, arrays: Sequence[np.ndarray]) -> tuple[Shape, ...]:
    def core(kind: Kind, array: np.ndarray) -> Shape:
        if kind is Kind.AMBIENT:
            return compile_geometry(manifold).ambient_shape
        if kind is Kind.COORDS:
            return (compile_geometry(manifold).dim,)
        if kind is Kind.POINTS:
            leading = array.shape[: -len(manifold.shape)]
            return (max(leading[-1], 1) if leading else 1, *manifold.shape)
        return () if kind is Kind.NUMBER else manifold.shape

    return tuple(map(core, SIGNATURES[name].arguments.values(), arrays))


def _leading_shape(name: str, arrays: Sequence[np.ndarray], cores: Sequence[Shape]) -> Shape:
    shapes = []
    for label, array, core in zip(SIGNATURES[name].arguments, arrays, cores):
        split = array.ndim - len(core)
        if split < 0 or array.shape[split:] != core:
            wanted = ", ".join(map(str, ("...", *core)))
            raise InputError(f"`{label}` must have shape ({wanted}), but has shape {array.shape}.")
        shapes.append(array.shape[:split])
    if not any(shapes):
        return ()
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        found = ", ".join(f"`{k}` {s}" for k, s in zip(SIGNATURES[name].arguments, shapes))
        raise InputError(
            f"The leading axes of the arguments of `{name}` do not broadcast: {found}. For all "
            "pairs, add an axis to one of them, as in `points[:, None]`."
        ) from None
