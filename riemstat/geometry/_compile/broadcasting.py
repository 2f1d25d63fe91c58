"""Running a manifold's method on users' arrays, or on traced ones, with broadcasting."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.single_point import python_caller, row_caller
from riemstat._engine.tracing import autograd_bridge
from riemstat._engine.tracing.traced_array import TracedArray, holds_traced, unwrap, wrap
from riemstat._validation import as_float_array, first_true, require_finite, require_memory
from riemstat.errors import InputError
from riemstat.geometry._compile import faults, signatures
from riemstat.geometry._compile.build import current_snapshot, take_snapshot
from riemstat.geometry._compile.signatures import SIGNATURES

Shape = tuple[int, ...]


def call_again(manifold: Any, name: str, args: Sequence[Any]) -> Any:
    """Repeat a call on one point, with as little Python as can be; None if it needs more."""
    if (geometry := current_snapshot(manifold)) is None:
        return None
    shapes = [type(arg) is np.ndarray and arg.dtype == float and arg.shape for arg in args]
    key = (name, None, not user_code.is_unchecked(), *shapes)
    if (caller := vars(geometry).get("_callers", {}).get(key)) is None:
        return None
    result, status = caller(args)
    return None if status else result


def call_checked(manifold: Any, name: str, args: Sequence[Any], function: Any = None) -> Any:
    """Run a method, or the library's `function` in its place, on NumPy input."""
    signature = SIGNATURES[name]
    arrays = [as_float_array(arg, label) for arg, label in zip(args, signature.arguments)]
    if (geometry := current_snapshot(manifold)) is None:
        geometry = take_snapshot(manifold, _hint(manifold, name, arrays))
    checked = not user_code.is_unchecked()
    cores = _core_shapes(manifold, name)
    leading = _leading_shape(name, arrays, cores)
    if leading:
        require_memory(
            8.0 * math.prod(leading) * sum(map(math.prod, cores)),
            f"Broadcasting the arguments of `{name}` to shape {leading}",
            "Pass fewer points at once.",
        )
        rows = [np.broadcast_to(a, leading + c).reshape(-1, *c) for a, c in zip(arrays, cores)]
    else:
        callers = vars(geometry).setdefault("_callers", {})
        if (key := (name, function, checked, *cores)) not in callers:
            callers[key] = _one_point_caller(geometry, cores, name, function, checked)
        result, status = callers[key](arrays)
        if not status:
            return result
        rows = [array[None] for array in arrays]  # to be reported as a batch's fault is
    costly = bool(leading and signature.solver and not geometry._has_closed_form(signature.solver))
    result, status = map_rows(
        _run_row, geometry, rows, costly=costly, name=name, method=function, checked=checked
    )
    if checked and status.any():
        for label, array, core in zip(signature.arguments, arrays, cores):
            require_finite(array, label, len(core))
        status = status.reshape(leading)
        index = first_true((status > 0) if (status > 0).any() else (status != 0))
        at = int(np.ravel_multi_index(index, leading)) if leading else 0
        own_axes = [array.shape[: array.ndim - len(core)] for array, core in zip(arrays, cores)]
        faults.report(manifold, name, status[index], index, [row[at] for row in rows], own_axes)
    return result.reshape(leading + result.shape[1:])[()]


def _one_point_caller(geometry: Any, cores: Any, name: str, method: Any, checked: bool) -> Any:
    solver = SIGNATURES[name].solver
    is_short = not geometry._programs and (not solver or geometry._has_closed_form(solver))
    make = python_caller if is_short else row_caller
    return make(_run_row, geometry, cores, name=name, method=method, checked=checked)


def _run_row(geometry: Any, *args: Any, name: str, method: Any, checked: bool) -> Any:
    if not checked:
        return _invoke(geometry, *args, name=name, method=method), 0
    cleaned, status = faults.screen(geometry, name, args)
    result = _invoke(geometry, *cleaned, name=name, method=method)
    return result, jnp.where(status > 0, status, faults.judge(geometry, name, result))


def _invoke(geometry: Any, *args: Any, name: str, method: Any) -> Any:
    bound = getattr(geometry, name) if method is None else functools.partial(method, geometry)
    if keyword := SIGNATURES[name].keyword_only:
        return jnp.asarray(bound(*args[:-1], **{keyword: args[-1]}))
    return jnp.asarray(bound(*args))


def call_traced(manifold: Any, name: str, args: Sequence[Any], function: Any) -> Any:
    """Run a method as part of the trace that its arguments belong to."""
    narrow = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
    with jax.enable_x64(True):
        arrays = [
            jnp.asarray(unwrap(arg, stack=True), float)
            if holds_traced(arg)
            else as_float_array(arg, label)
            for arg, label in zip(args, SIGNATURES[name].arguments)
        ]
        geometry, settings = _prepare(manifold, name, arrays, function)
        result = _broadcast_jitted(geometry, *arrays, **settings)
        if narrow and result.dtype == float:
            result = result.astype(jnp.float32)
    return wrap(result) if holds_traced(args, TracedArray) else result


def call_boxed(manifold: Any, name: str, args: Sequence[Any], function: Any) -> Any:
    """Run a method on arguments by which autograd is differentiating."""
    arrays = [
        arg if autograd_bridge.holds_box([arg]) else as_float_array(arg, label)
        for arg, label in zip(args, SIGNATURES[name].arguments)
    ]
    geometry, settings = _prepare(manifold, name, arrays, function)
    return autograd_bridge.call_boxed(_broadcast, geometry, arrays, **settings)


def call_each(manifold: Any, name: str, method: Callable[..., Any], args: Sequence[Any]) -> Any:
    """Loop a user's one-point method over a batch, when a subclass reaches it by `super()`."""
    arrays = [arg if holds_traced(arg) else np.asarray(arg) for arg in args]
    cores = _core_shapes(manifold, name)
    leading = _leading_shape(name, arrays, cores)
    arrays = [np.broadcast_to(array, leading + core) for array, core in zip(arrays, cores)]
    results = np.stack([method(*[a[index] for a in arrays]) for index in np.ndindex(leading)])
    return results.reshape(leading + results.shape[1:])


def _prepare(manifold: Any, name: str, arrays: list[Any], function: Any) -> tuple[Any, Any]:
    geometry = take_snapshot(manifold, _hint(manifold, name, arrays))
    cores = _core_shapes(manifold, name)
    leading = _leading_shape(name, arrays, cores)
    return geometry, {"name": name, "method": function, "leading": leading, "cores": cores}


def _broadcast(geometry: Any, *args: Any, name: str, method: Any, leading: Any, cores: Any) -> Any:
    def one(row: Any) -> Any:
        return _invoke(geometry, *row, name=name, method=method)

    if not leading:
        return one(args)
    rows = [jnp.broadcast_to(a, leading + c).reshape(-1, *c) for a, c in zip(args, cores)]
    solver = SIGNATURES[name].solver
    iterative = solver and not geometry._has_closed_form(solver)
    results = jax.lax.map(one, rows) if iterative else jax.vmap(one)(rows)
    return results.reshape(leading + results.shape[1:])


_broadcast_jitted = jax.jit(_broadcast, static_argnames=("name", "method", "leading", "cores"))


def is_one_point(manifold: Any, name: str, args: Sequence[Any]) -> bool:
    """Tell whether these are arrays with no leading axes, as a user's method expects."""
    kinds = SIGNATURES[name].arguments.values()
    if signatures.AMBIENT in kinds and manifold._is_users("embed"):
        return getattr(args[0], "ndim", None) == 1
    return all(
        np.ndim(arg) == 0 if kind == signatures.TIME else getattr(arg, "shape", 0) == manifold.shape
        for arg, kind in zip(args, kinds)
    )


def _hint(manifold: Any, name: str, arrays: Sequence[Any]) -> np.ndarray | None:
    shape = manifold.shape
    for array, kind in zip(arrays, SIGNATURES[name].arguments.values()):
        is_point = kind in (signatures.POINT, signatures.ANYWHERE)
        is_known = is_point and type(array) is np.ndarray and array.size
        if is_known and array.shape[array.ndim - len(shape) :] == shape:
            return array[(0,) * (array.ndim - len(shape))]
    return None


def _core_shapes(manifold: Any, name: str) -> tuple[Shape, ...]:
    def core(kind: str) -> Shape:
        if kind == signatures.AMBIENT:
            return take_snapshot(manifold)._ambient_shape()
        return () if kind == signatures.TIME else manifold.shape

    return tuple([core(kind) for kind in SIGNATURES[name].arguments.values()])


def _leading_shape(name: str, arrays: Sequence[Any], cores: Sequence[Shape]) -> Shape:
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
