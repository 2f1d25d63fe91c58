"""NumPy's ufuncs and operators on traced arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.tracing import index_bounds, pandas_operands
from riemstat._engine.tracing.counterparts.functions import constant_outside, counterpart
from riemstat._engine.tracing.function_calls import record_call, refuse_if_it_could_raise
from riemstat._engine.tracing.tape import Tape
from riemstat._engine.tracing.traced_array import (
    HANDLERS,
    OTHER_FUNCTIONS,
    TracedArray,
    apply,
    as_argument,
    as_index,
    as_operand,
    as_traced,
    bounds_of,
    holds_traced,
    placeholder_of,
    record,
    set_bounds,
    tape_of,
    traced_in,
    written,
)

_DIVISIONS = {np.floor_divide, np.remainder, np.fmod, np.divmod}
_RAISE_ON_FLOATS = _DIVISIONS | {np.divide, np.power}  # Python's own, that is


def call_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Apply a ufunc, or one of its methods."""
    outputs = kwargs.pop("out", ())
    tape = tape_of(args, outputs, *kwargs.values())
    if method == "at":
        return _at(tape, ufunc, *args)
    labels = pandas_operands.common_labels(tape, args, is_product=ufunc is np.matmul)
    args, where = [as_argument(tape, arg) for arg in args], kwargs.pop("where", True)
    if (
        labels is not None
        and method == "__call__"
        and labels.is_given is not None
        and not ufunc.signature
    ):
        # pandas skips a missing value, so its NaN must not reach the gradient either.
        is_varying = lambda x: isinstance(x, TracedArray) and not x.is_constant
        args = [apply(constant_outside, labels.is_given, x) if is_varying(x) else x for x in args]
    if method == "outer":
        left = np.reshape(args[0], np.shape(args[0]) + (1,) * np.ndim(args[1]))
        args, method = [left, args[1]], "__call__"
    if where is not True and not (outputs and method == "__call__"):
        tape.refuse("`where=` has no compiled version here", "use np.where")
    if method != "__call__" or kwargs or all(array.is_constant for array in traced_in(args)):
        if labels is not None and method != "__call__":
            tape.refuse(f"`{method}` of a result that pandas labels", pandas_operands.ADVICE)
        target = counterpart(ufunc)
        target = getattr(target, method, None) if method != "__call__" else target
        result = record_call(tape, getattr(ufunc, method), target, args, kwargs, ufunc.__name__)
    else:
        result = _elementwise(tape, ufunc, args)
    results = list(result) if isinstance(result, tuple) else [result]
    for at, out in enumerate(outputs):
        results[at] = written(tape, results[at], out, where)
    for each in traced_in(results):
        if labels is not None and each.ndim == len(labels.axes):
            each.labels = labels
    return tuple(results) if isinstance(result, tuple) else results[0]


def _elementwise(tape: Tape, ufunc: np.ufunc, args: Sequence[Any]) -> Any:
    if (target := counterpart(ufunc)) is None:
        tape.refuse(f"`{ufunc.__name__}` has no compiled version", OTHER_FUNCTIONS)
    refuse_if_it_could_raise(tape, tape.has_python_numbers and ufunc in _RAISE_ON_FLOATS)
    plain = list(map(placeholder_of, args))
    is_on_truths = all(isinstance(x, bool | np.bool_) for x in plain)
    if is_on_truths and tape.has_python_numbers and ufunc in (np.add, np.subtract, np.invert):
        tape.refuse(
            "Python and NumPy differ on arithmetic with truth values", "multiply them by 1.0"
        )
    try:
        like = ufunc(*plain)
    except (TypeError, ValueError) as error:
        tape.refuse(f"NumPy refuses this ({error})", "use floats")
    kinds = [type(x) if type(x) in (int, float, complex) else np.asarray(x).dtype for x in plain]
    dtypes = ufunc.resolve_dtypes((*kinds, *[None] * ufunc.nout))[: ufunc.nin]
    if dtypes[-1].kind in "iu" and ufunc in (np.power, *_DIVISIONS):
        low, high = bounds_of(args[1])
        if low < 0 if ufunc is np.power else low <= 0 <= high:
            tape.refuse(f"`{ufunc.__name__}` of integers may fail here", "use floats")

    fixed: list[int] = []  # a whole exponent is worked out by multiplying
    if ufunc in (np.power, np.float_power) and isinstance(args[1], int | np.integer):
        args, fixed = args[:1], [int(args[1])]

    def function(*operands: jax.Array) -> Sequence[jax.Array]:
        result = target(*[jnp.asarray(x).astype(t) for x, t in zip(operands, dtypes)], *fixed)
        return result if ufunc.nout > 1 else [result]

    operands = [as_operand(tape, arg, dtype) for arg, dtype in zip(args, dtypes)]
    like = like if ufunc.nout > 1 else [like]
    results = record(tape, function, (ufunc, *dtypes, *fixed), operands, like, ufunc)
    if results[0].dtype == np.int64:
        set_bounds(results[0], index_bounds.of_result(ufunc, args, {}, bounds_of))
    return tuple(results) if ufunc.nout > 1 else results[0]


def _at(tape: Tape, ufunc: np.ufunc, array: Any, index: Any, *values: Any) -> None:
    index = as_index(index)
    if ufunc not in (np.add, np.subtract) or holds_traced(index):
        tape.refuse(f"`{ufunc.__name__}.at` has no compiled version here", OTHER_FUNCTIONS)
    places = np.arange(array.size).reshape(array.shape)[index]
    terms = np.broadcast_to(ufunc(0, as_traced(tape, values[0])), places.shape)
    written(tape, apply(_add_at, array, places, terms), array)


def _add_at(array: jax.Array, places: jax.Array, terms: jax.Array) -> jax.Array:
    return jnp.ravel(array).at[places].add(terms).reshape(array.shape)


def call_directly(ufunc: np.ufunc, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Apply a ufunc to arguments as they were written, with traced arrays inside lists too."""
    outputs = kwargs.get("out", tuple(args[ufunc.nin :]))
    options = {**kwargs, "out": outputs if isinstance(outputs, tuple) else (outputs,)}
    return call_ufunc(ufunc, "__call__", args[: ufunc.nin], options)


HANDLERS.update(ufunc=call_ufunc)
