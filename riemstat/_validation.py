"""Turning what users pass into clean values, or into an error that says what is wrong."""

import math
import numbers
import sys
from typing import Any

import numpy as np

from riemstat._limits import memory_limit
from riemstat.errors import InputError, TooLargeError

Seed = int | np.random.Generator | np.random.SeedSequence | None

MOST_STEPS = 1e12
_MOST_IN_ONE_LOOP = 1e9  # minutes of compiled code at the least, which Ctrl-C cannot stop


def as_float_array(value: Any, name: str) -> np.ndarray:
    """Return `value` as float64, with NaN for missing entries. It may share `value`'s memory."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        if isinstance(value, dict):
            raise TypeError("it is a dict. The `pack` of a Product with names makes a point of one")
        value = _with_matrices(value)
        if isinstance(value, list | tuple) and np.ma.MaskedArray in map(type, value):
            value = np.ma.array(value)  # `asarray` would drop the rows' masks
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.result_type(value.dtype, float)), np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            if any(isinstance(entry, str | bytes) for entry in array.flat):
                raise TypeError("it holds text")
            if pandas := sys.modules.get("pandas"):
                array = np.where(pandas.isna(array), np.nan, array)
        elif array.dtype.kind not in "biuf":
            raise TypeError("it is None" if value is None else f"its type is {array.dtype.name}")
        return array.astype(np.float64)
    except (TypeError, ValueError) as error:
        for column, kind in value.dtypes.items() if _is_pandas_frame(value) else ():
            if getattr(kind, "kind", "O") not in "biuf":
                raise InputError(
                    f"In `{name}`, column {column!r} holds text or dates, not numbers. Drop it, or "
                    "read it as numbers: `pd.read_csv` takes `decimal=','` and `thousands=`."
                ) from None
        raise InputError(
            f"`{name}` must be an array of real numbers with rows of equal length, but {error}."
        ) from None


def name_of(values: object) -> str | None:
    """Return the name of a Series, or of a table's only column. A position is no name."""
    names = list(getattr(values, "columns", [getattr(values, "name", None)]))
    is_named = len(names) == 1 and not isinstance(names[0], numbers.Integral | None)
    return str(names[0]) if is_named else None


def _with_matrices(value: object) -> object:
    """Return SciPy's `Rotation`, or a list of them, as matrices; anything else as it is."""
    if (transform := sys.modules.get("scipy.spatial.transform")) is None:
        return value
    if isinstance(value, list | tuple) and value and isinstance(value[0], transform.Rotation):
        return list(map(_with_matrices, value))
    return value.as_matrix() if isinstance(value, transform.Rotation) else value


def _is_pandas_frame(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def name_row(name: str, index: tuple[int, ...]) -> str:
    """Name one element of an argument that may have leading axes."""
    if not index:
        return f"`{name}`"
    return f"row {int(index[0]) if len(index) == 1 else tuple(map(int, index))} of `{name}`"


def first_true(mask: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first true entry."""
    return tuple(map(int, np.unravel_index(np.argmax(mask), mask.shape)))


def finite_rows(array: np.ndarray) -> np.ndarray:
    """Tell which rows hold neither NaN nor infinity."""
    return np.isfinite(array).all(axis=tuple(range(1, array.ndim)))


def require_finite(array: np.ndarray, name: str, row_ndim: int = 0) -> None:
    """Refuse NaN and infinity, naming the first row (of `row_ndim` axes) that holds one."""
    finite = np.isfinite(array)
    if not finite.all():
        index = first_true(~finite)
        kind = "NaN" if np.isnan(array[index]) else "an infinite value"
        row = name_row(name, index[: array.ndim - row_ndim])
        raise InputError(f"{row} holds {kind}. Drop it or replace it with finite numbers.")


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum`; 1e4 counts as one."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (whole and float(value).is_integer() and value >= minimum):
        raise InputError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def as_positive(value: Any, name: str) -> float:
    """Return one finite, positive number."""
    array = as_float_array(value, name)
    if array.ndim or not 0 < array < np.inf:
        raise InputError(f"`{name}` must be one finite, positive number, not {value!r}.")
    return float(array)


def as_level(level: Any) -> float:
    """Return the probability that a region or an interval is to hold."""
    value = as_float_array(level, "level")
    if value.ndim or not 0 < value < 1:
        raise InputError(f"`level` must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def as_generator(rng: Seed) -> np.random.Generator:
    """Return a generator from a seed, or the generator itself."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"`rng` must be a non-negative integer or a numpy.random.Generator, not {rng!r}."
        ) from None


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    """Refuse at once a request that is larger than the memory that this process may have."""
    if n_bytes > 1e8 and n_bytes > (limit := memory_limit()):
        raise TooLargeError(
            f"{what} would take {_gigabytes(n_bytes)} GB of memory, and this process can have "
            f"{_gigabytes(limit)} GB. {fix}"
        )


def require_few_steps(steps: int, times: int, options: str) -> None:
    """Refuse a compiled loop of so many steps, run so many times, that it would not end."""
    if steps >= _MOST_IN_ONE_LOOP or steps * times > MOST_STEPS:
        raise TooLargeError(f"{steps * times:,} steps would take too long. Lower {options}.")


def _gigabytes(n_bytes: float) -> str:
    """A whole number of Python may be beyond any float."""
    return f"{n_bytes / 1e9:,.1f}" if n_bytes < 1e18 else f"1e{math.log10(n_bytes) - 9:.0f}"
