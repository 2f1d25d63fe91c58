"""What pandas makes of arithmetic with a Series or a DataFrame: a result that keeps their labels.

Its reductions skip NaN, its `std` divides by n − 1, and its indices are labels. What is not listed
here is refused.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from riemstat._engine.tracing.tape import Tape

ADVICE = "take `.to_numpy()` of the Series or the DataFrame first"

_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": np.nansum,
    "prod": np.nanprod,
    "mean": np.nanmean,
    "std": np.nanstd,
    "var": np.nanvar,
    "max": np.nanmax,
    "min": np.nanmin,
    "all": np.all,
    "any": np.any,
}
# NumPy's functions that call a pandas object's own method, or give a labelled result back.
_DELEGATING = frozenset(
    """amax amin argmax argmin argsort around choose clip compress cumprod cumsum diag repeat
    round searchsorted squeeze swapaxes take transpose""".split()  # noqa: SIM905
)


class Labels(NamedTuple):
    """What pandas knows of an array."""

    axes: Sequence[Any]  # the index, and a table's columns
    is_given: np.ndarray | None  # false where an operand's value is missing; None if none is


def _labels_of(value: Any) -> Labels | None:
    if not is_pandas(value):
        return getattr(value, "labels", None)
    is_given = value.notna().to_numpy()
    return Labels(value.axes, None if is_given.all() else is_given)


def is_pandas(value: object) -> bool:
    """Tell whether this is a Series or a DataFrame, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


def with_products(table: Any) -> Any:
    """Return a DataFrame whose `@` leaves a traced vector to NumPy. pandas would take it apart."""
    is_table = type(table) is sys.modules["pandas"].DataFrame
    return _table_type()(table) if is_table else table


@functools.cache
def _table_type() -> type:
    base = sys.modules["pandas"].DataFrame

    def dot(table: Any, other: Any) -> Any:
        if is_pandas(other) or not hasattr(other, "__pandas_priority__"):
            return base.dot(table, other)
        return other.__array_ufunc__(np.matmul, "__call__", table, other)

    members = {"dot": dot, "__matmul__": dot, "_constructor": property(type)}
    return type(base.__name__, (base,), members)


def common_labels(tape: Tape, args: Sequence[Any], is_product: bool) -> Labels | None:
    """Return the labels of a ufunc's result. pandas would align operands whose labels differ."""
    each = list(map(_labels_of, args))
    found = [labels for labels in each if labels is not None]
    if not found:
        return None
    axes = found[0].axes
    is_aligned = all(
        len(other.axes) == len(axes) and all(a.equals(b) for a, b in zip(other.axes, axes))
        for other in found[1:]
    )
    if not is_aligned or (is_product and len(found) > 1 and len(axes) > 1):
        tape.refuse("pandas would align its operands by their labels", ADVICE)
    if is_product:  # only a table times a vector keeps a label
        return Labels(axes[:-1] if each[0] is not None else axes[1:], None)
    masks = [labels.is_given for labels in found if labels.is_given is not None]
    return Labels(axes, np.all(masks, axis=0) if masks else None)


def reduction(tape: Tape, name: str, ndim: int) -> Callable[..., Any] | None:
    """Return what NumPy's function of this name does to a labelled array, if that differs."""
    if name in _DELEGATING or (name in _REDUCTIONS and ndim > 1):
        tape.refuse(f"`{name}` of a result that pandas labels", ADVICE)
    return _REDUCTIONS.get(name)


def member(name: str, array: Any) -> Any:
    """Return an attribute of a labelled array, given the array without its labels; or None."""
    if name in ("values", "to_numpy"):
        return array if name == "values" else lambda: array
    if name not in _REDUCTIONS or array.ndim > 1:
        return None
    return functools.partial(
        _REDUCTIONS[name], array, **{"ddof": 1} if name in ("std", "var") else {}
    )
