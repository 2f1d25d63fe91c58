"""NumPy's functions of traced arrays.

Each call is first tried by NumPy on placeholders that cannot be written to. That gives the
result's shape, type and layout, and shows whether it is a view or would write into an argument.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.tracing import index_bounds, pandas_operands
from riemstat._engine.tracing.counterparts.functions import counterpart
from riemstat._engine.tracing.counterparts.repeated_eigenvalues import DECOMPOSITIONS
from riemstat._engine.tracing.tape import Operand, Tape
from riemstat._engine.tracing.traced_array import (
    HANDLERS,
    OTHER_FUNCTIONS,
    TracedArray,
    as_argument,
    as_operand,
    as_traced,
    bounds_of,
    holds_traced,
    is_view,
    of_one_type,
    placeholder_of,
    record,
    result_kinds,
    set_bounds,
    tape_of,
    traced_constant,
    traced_in,
    traced_result,
    written,
)

_ON_SHAPES = {
    np.shape,
    np.ndim,
    np.size,
    np.result_type,
    np.isscalar,
    np.iscomplexobj,
    np.isrealobj,
}
_JOINS = {np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack}
_REARRANGE = {np.reshape, np.ravel, np.copy, np.repeat, np.tile, np.roll, np.delete}
_INDEXING = {np.take, np.take_along_axis, np.choose}
_WRITES = {np.fill_diagonal: 1, np.copyto: 1, np.put: 2, np.place: 2, np.putmask: 2}  # the values
_WRITES |= {np.put_along_axis: 2}


def refuse_if_it_could_raise(tape: Tape, may_raise: bool) -> None:
    """The library has NumPy ignore errors, so any other setting is the user's own."""
    settings = set(np.geterr().values())
    if settings & {"raise", "call"}:
        tape.refuse("compiled code cannot raise FloatingPointError", "test the values instead")
    if may_raise or settings != {"ignore"}:
        tape.refuse_if_handled()


def call_function(
    function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Any:
    """Apply a function of NumPy or `scipy.special`."""
    tape, kwargs, name = tape_of(args, *kwargs.values()), dict(kwargs), function.__name__
    if (out := kwargs.pop("out", None)) is not None:
        is_traced = holds_traced((args, *kwargs.values()))
        result = call_function(function, args, kwargs) if is_traced else function(*args, **kwargs)
        return written(tape, result, out)
    if function in _ON_SHAPES:
        return function(
            *[placeholder_of(as_argument(tape, x)) if holds_traced(x) else x for x in args]
        )
    if not args:
        tape.refuse(f"`{name}` is given its array by keyword", "pass it by position")
    if pandas_operands.is_pandas(args[0]) or getattr(args[0], "labels", None) is not None:
        function = pandas_operands.reduction(tape, name, args[0].ndim) or function
    is_rest_plain = not holds_traced((args[1:], *kwargs.values()))
    if function in _JOINS and is_rest_plain and "dtype" not in kwargs:
        parts = of_one_type([as_traced(tape, part) for part in args[0]])
        return parts[0].with_ids(function([part.ids for part in parts], *args[1:], **kwargs))
    if function is np.append and len(args) > 1:
        first, second = of_one_type([as_traced(tape, part) for part in args[:2]])
        return first.with_ids(np.append(first.ids, second.ids, *args[2:], **kwargs))
    if function in _REARRANGE | _INDEXING - {np.choose} and is_rest_plain:
        array = as_traced(tape, args[0])
        return array.with_ids(function(array.ids, *args[1:], **kwargs))
    if function in _WRITES and isinstance(args[0], TracedArray) and len(args) > _WRITES[function]:
        ids = [args[0].ids, *args[1:]]
        at = _WRITES[function]
        ids[at] = as_traced(tape, args[at]).astype(args[0].dtype, copy=False).ids
        return function(*ids, **kwargs)
    if function in (np.zeros_like, np.ones_like, np.empty_like, np.full_like):
        fills = {np.ones_like: [1], np.full_like: list(args[1:2]) or [kwargs.pop("fill_value", 0)]}
        rest = args[2:] if function is np.full_like else args[1:]
        result = traced_constant(
            tape, np.zeros_like(placeholder_of(as_argument(tape, args[0])), *rest, **kwargs)
        )
        result[...] = fills.get(function, [0])[0]
        return result
    target = DECOMPOSITIONS.get(function) if tape.is_geometry else None
    return record_call(tape, function, target or counterpart(function), args, kwargs, name)


class _Slot:
    """The place of an operand among a call's arguments."""

    def __init__(self, at: int) -> None:
        self.at = at


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, entry) for entry in value)
    if type(value) is dict:
        return {name: _mapped(function, entry) for name, entry in value.items()}
    return function(value)


def _as_key(value: object) -> Hashable:
    if isinstance(value, list | tuple):
        return tuple(map(_as_key, value))
    if isinstance(value, dict):
        return tuple((name, _as_key(entry)) for name, entry in value.items())
    if isinstance(value, slice):
        return slice, value.start, value.stop, value.step
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, _Slot):
        return _Slot
    return (type(value), value) if isinstance(value, Hashable) else object()


def record_call(
    tape: Tape,
    function: Callable[..., Any],
    target: Callable[..., Any] | None,
    args: Sequence[Any],
    kwargs: dict[str, Any],
    name: str,
) -> Any:
    """Record any function, whose version in JAX is `target`."""
    is_linalg = (getattr(function, "__module__", None) or "").startswith("numpy.linalg")

    def converted(at: int | None, value: Any) -> Any:
        if name in ("select", "block", "multi_dot") and isinstance(value, list | tuple):
            return [converted(0, part) for part in value]
        is_axes = isinstance(value, tuple) or name in ("einsum", "tensordot", "moveaxis", "pad")
        if at != 0 and is_axes and isinstance(value, list | tuple) and not holds_traced(value):
            return value
        if type(value) is float and at is not None and not is_linalg:
            return np.float64(value)
        return as_argument(tape, value)

    call = (
        [converted(*pair) for pair in enumerate(args)],
        {k: converted(None, v) for k, v in kwargs.items()},
    )
    leaves: list[Any] = []
    _mapped(leaves.append, call)
    traced = [leaf for leaf in leaves if isinstance(leaf, TracedArray)]
    is_constant = all(array.is_constant for array in traced)
    if not is_constant and any(callable(x) and not isinstance(x, type) for x in leaves):
        target = None
    if not is_constant:
        refuse_if_it_could_raise(tape, is_linalg)

    def on(convert: Callable[[TracedArray], Any]) -> Any:
        args, kwargs = _mapped(lambda x: convert(x) if isinstance(x, TracedArray) else x, call)
        return function(*args, **kwargs)

    if function in _INDEXING:
        _try_extremes(tape, traced, on)
    placeholders = {id(array): array.placeholder() for array in traced}
    try:
        like = on(lambda array: placeholders[id(array)])
    except Exception as error:
        if is_constant:
            raise
        is_write = "read-only" in str(error)
        cause = "writes into its argument" if is_write else "has no compiled version for this use"
        tape.refuse(f"`{name}` {cause}", "use its result" if is_write else OTHER_FUNCTIONS)
    if viewed := [x for x in traced if is_view(like, [placeholders[id(x)]])]:
        if len(viewed) != len(traced) or len({array.dtype for array in viewed}) > 1:
            tape.refuse(f"`{name}` gives views of several arrays", OTHER_FUNCTIONS)
        if viewed[0].dtype.kind != "c":
            return _mapped(viewed[0].with_ids, on(lambda array: array.ids))
    if is_constant:
        return traced_result(tape, like, leaves) if tape.traces_constants else like
    if target is None:
        tape.refuse(f"`{name}` has no compiled version", OTHER_FUNCTIONS)
    result = _with_constants_apart(tape, target, call, like, name)
    if isinstance(result, TracedArray) and result.dtype == np.int64:
        set_bounds(result, index_bounds.of_result(function, *call, bounds_of))
    return result


def _with_constants_apart(
    tape: Tape,
    target: Callable[..., Any],
    call: tuple[list[Any], dict[str, Any]],
    like: Any,
    name: str,
) -> Any:
    """Record a call whose result is as `like`. Floats become operands, and integers stay fixed."""
    operands: list[Operand] = []

    def slot(value: Any) -> Any:
        if isinstance(value, TracedArray) and value.is_constant:
            value = value.placeholder()
        is_array = isinstance(value, np.ndarray | np.generic)
        if not (isinstance(value, TracedArray) or (is_array and value.dtype.kind in "fc")):
            return np.array(value) if isinstance(value, np.ndarray) else value
        operands.append(as_operand(tape, value))
        return _Slot(len(operands) - 1)

    template = _mapped(slot, call)

    def function(*arrays: jax.Array) -> list[jax.Array]:
        args, kwargs = _mapped(lambda x: arrays[x.at] if isinstance(x, _Slot) else x, template)
        return jax.tree.leaves(target(*args, **kwargs))

    key = target, _as_key(template)
    parts, structure = jax.tree.flatten(like)
    parts = [part if isinstance(part, np.ndarray) else np.asarray(part)[()] for part in parts]
    try:
        shapes = result_kinds(tape, function, key, operands)
    except Exception:
        shapes = []
    if [each.shape for each in shapes] != [part.shape for part in parts]:
        cause = (
            f"`{name}` has no compiled version for these arguments, or its shape depends on values"
        )
        tape.refuse(cause, "use np.where to keep all entries, or other functions of NumPy")
    return jax.tree.unflatten(structure, record(tape, function, key, operands, parts))


def _get(array: jax.Array, index: Any) -> jax.Array:
    return jnp.asarray(array)[index]


def _set(array: jax.Array, index: Any, value: jax.Array) -> jax.Array:
    return jnp.asarray(array).at[index].set(value)


def _with_traced_index(
    array: TracedArray,
    index: Any,
    target: Callable[..., jax.Array],
    tried: Callable[[Any], Any],
    *value: TracedArray,
) -> TracedArray:
    tape, parts = array.tape, list(traced_in(index))
    if any(part.dtype == bool for part in parts):
        tape.refuse("a mask that depends on values gives a shape that does too", "use np.where")

    def on(convert: Callable[[TracedArray], Any]) -> Any:
        return tried(_mapped(lambda x: convert(x) if isinstance(x, TracedArray) else x, index))

    _try_extremes(tape, parts, on)
    call = [array, index, *value], {}  # type: ignore[var-annotated]
    return _with_constants_apart(tape, target, call, on(TracedArray.placeholder), "indexing")


def _try_extremes(
    tape: Tape, arrays: Sequence[TracedArray], on: Callable[[Callable[[TracedArray], Any]], Any]
) -> None:
    """Refuse unless NumPy accepts the least and the greatest that the traced indices can be."""
    for end in (0, 1):
        try:
            on(lambda x: x.placeholder(int(bounds_of(x)[end]) if x.dtype.kind in "iu" else None))  # noqa: B023
        except (IndexError, ValueError, OverflowError):
            tape.refuse(
                "an index that depends on values may be out of range",
                "bound it, as in np.clip(index, 0, len(array) - 1)",
            )


def _get_item(array: TracedArray, index: Any) -> TracedArray:
    found = _with_traced_index(array, index, _get, lambda at: array.placeholder()[at])
    found.ids.flags.writeable = False  # in NumPy it may be a view
    return found


def _set_item(array: TracedArray, index: Any, value: TracedArray) -> None:
    if isinstance(index, TracedArray) and index.dtype == bool and not value.ndim:
        mask = index.reshape(index.shape + (1,) * (array.ndim - index.ndim))
        array[...] = np.where(mask, value, array)
        return
    if any(part.ndim for part in traced_in(index)):
        array.tape.refuse("it writes at several places that depend on values", "use np.where")
    tried = lambda at: (array.placeholder()[at], array.placeholder())[1]
    array[...] = _with_traced_index(array, index, _set, tried, value)


HANDLERS.update(function=call_function, get_item=_get_item, set_item=_set_item)
