"""Models written as `scipy.optimize.curve_fit` takes them, and parameters known by name."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from riemstat._validation import as_float_array, name_of, require_finite
from riemstat.errors import InputError


def curve_mean(f: Callable[..., Any], xdata: Any) -> Callable[[Any], Any]:
    """Return theta -> f(xdata, *theta), holding its own copy of the predictors."""
    if hasattr(xdata, "columns") or isinstance(xdata, Mapping):
        x: Any = _Columns({key: _column(xdata[key], f"xdata[{key!r}]") for key in xdata})
    else:
        x = np.array(as_float_array(xdata, "xdata"))
        require_finite(x, "xdata")
    # The engine looks into a partial's arguments for the user's code.
    mean = functools.partial(_evaluate, f, x)
    vars(mean)["x_name"] = name_of(xdata)  # not an argument, so that it selects no compiled code
    return mean


def predictor_name(mean: Callable[..., Any]) -> str | None:
    """Return the name of the one column that `curve_mean` was given, if it had any."""
    return getattr(mean, "x_name", None)


def curve_parts(mean: Callable[..., Any]) -> tuple[Callable[..., Any], Any] | None:
    """Undo `curve_mean`: return f, and the predictors as an array or a dict of columns."""
    if not isinstance(mean, functools.partial) or mean.func is not _evaluate:
        return None
    f, x = mean.args
    return f, vars(x)["_columns"] if isinstance(x, _Columns) else x


def _evaluate(f: Callable[..., Any], x: Any, theta: Any) -> Any:
    return f(x.copy(), *theta)


def _column(values: Any, name: str) -> np.ndarray:
    try:
        numbers = as_float_array(values, name)
    except InputError:
        return np.asarray(values, dtype=str)  # labels, which a model may compare
    # Whole numbers become floats, whose powers cannot wrap around; masks stay masks.
    is_mask = np.asarray(values).dtype == bool and np.isfinite(numbers).all()
    return numbers.astype(bool if is_mask else float)


class _Columns:
    """A table's columns as arrays, by key or by attribute: pandas cannot hold traced values."""

    def __init__(self, columns: dict[Any, np.ndarray]) -> None:
        self._columns = columns

    def __getitem__(self, key: Any) -> np.ndarray:
        column = self._columns[key]
        if column.dtype == float:  # checked on use, since a table's other columns may have gaps
            require_finite(column, f"xdata[{key!r}]")
        return column.copy()

    def __getattr__(self, key: str) -> np.ndarray:
        if key not in vars(self).get("_columns", ()):
            raise AttributeError(f"`xdata` has no column {key!r}")
        return self[key]

    def copy(self) -> "_Columns":
        return self


def signature_names(f: Callable[..., Any], dim: int | None) -> list[str]:
    """Return the names of the parameters that follow the predictors in `f`'s signature."""
    if not callable(f):
        raise InputError(f"`f` must be a function f(x, *parameters), not {f!r}.")
    try:
        entries = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        entries = [inspect.Parameter("theta", inspect.Parameter.VAR_POSITIONAL)]
    named = [e.name for e in entries if e.kind in (e.POSITIONAL_ONLY, e.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((e.name for e in entries if e.kind is e.VAR_POSITIONAL), None)
    if dim is None:
        if rest or not named:
            raise InputError(
                "The number of parameters cannot be read from the signature of `f`. Write it as "
                "f(x, a, b, ...), or pass `dim` or `names`."
            )
        return named
    if dim > len(named) and not rest:
        raise InputError(f"`f` takes {len(named)} parameters after x, but {dim} are asked for.")
    return named[:dim] + [f"{rest}{at}" for at in range(dim - len(named))]


def as_names(names: Iterable[str] | None, dim: int) -> tuple[str, ...]:
    """Return a different name for each parameter."""
    if names is None:
        return tuple(f"theta{at}" for at in range(dim))
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else ()
    if not (all(isinstance(n, str) for n in listed) and len(set(listed)) == len(listed) == dim):
        raise InputError(f"`names` must be a list of {dim} different strings, not {names!r}.")
    return listed


def ordered_bounds(bounds: Any, names: tuple[str, ...]) -> Any:
    """Turn a dict by name, or SciPy's `Bounds`, into one (low, high) pair for each parameter."""
    if hasattr(bounds, "lb"):
        pairs = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
        return pairs[0] if len(pairs) == 1 else pairs
    if not isinstance(bounds, Mapping):
        return bounds
    for key in bounds:
        if key not in names:
            raise InputError(f"`bounds` has {key!r}, but the parameters are {', '.join(names)}.")
    return [bounds.get(name, (None, None)) for name in names]


def curve_bounds(bounds: Any, names: tuple[str, ...]) -> Any:
    """Turn `curve_fit`'s (lows, highs) into pairs. Refuse what could be read in both ways."""
    is_listed = isinstance(bounds, list | tuple) or np.ndim(bounds) == 2
    if not is_listed or len(bounds) != 2:
        return bounds
    rows = bounds if isinstance(bounds, list | tuple) else np.asarray(bounds)
    sides = [as_float_array(np.nan if side is None else side, "bounds") for side in rows]
    if any(side.shape not in ((), (len(names),)) for side in sides):
        return bounds
    pairs = np.column_stack([np.broadcast_to(side, len(names)) for side in sides])
    if not (pairs[:, 0] < pairs[:, 1]).all():  # also if one is None, which `curve_fit` refuses
        return bounds
    if not all(side.shape == (2,) for side in sides) or np.array_equal(pairs, sides):
        return pairs
    if all(low < high for low, high in sides):
        one, other = (dict(zip(names, map(tuple, np.array(r).tolist()))) for r in (pairs, sides))
        raise InputError(
            f"`bounds` can be read in two ways. For `curve_fit`'s (lows, highs), pass {one}; for "
            f"one (low, high) pair for each parameter, pass {other}."
        )
    # A list of tuples is how pairs are written, so there a reversed pair is a slip.
    return bounds if isinstance(bounds, list) and isinstance(bounds[0], tuple) else pairs


def as_parameters(values: Any, names: tuple[str, ...], name: str) -> np.ndarray:
    """Return finite parameters of shape (..., dim). Dicts, Series and DataFrames go by name."""
    keys = list(values.keys()) if hasattr(values, "keys") else []
    if isinstance(values, Mapping) or any(key in names for key in keys):
        if not set(names) <= set(keys) or (isinstance(values, Mapping) and len(keys) > len(names)):
            raise InputError(
                f"`{name}` must have the entries {', '.join(names)}, but has "
                f"{', '.join(map(str, keys))}."
            )
        columns = [as_float_array(values[key], name) for key in names]
        values = np.stack(np.broadcast_arrays(*columns), axis=-1)
    array = as_float_array(values, name)
    if len(names) == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != (len(names),):
        raise InputError(
            f"`{name}` must have shape (..., {len(names)}), with a value for each of "
            f"{', '.join(names)}, but has shape {array.shape}."
        )
    require_finite(array, name, 1)
    return array


def describe(names: tuple[str, ...], point: np.ndarray) -> str:
    """Write parameters for a message."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, point))
