"""The `fixed` argument: covariates or labels, which users' functions get as they were given."""

import copy
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.tracing.pandas_operands import is_pandas
from riemstat.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FixedLike: TypeAlias = "ArrayLike | pd.Series | pd.DataFrame | Mapping[str, ArrayLike]"


@dataclasses.dataclass(frozen=True, eq=False)
class Fixed:
    """What is held as it is. A stratum is a set of observations whose rows of it are equal."""

    whole: "np.ndarray | pd.Series | pd.DataFrame"
    rows: list[object]  # one for each stratum
    strata: np.ndarray  # of each observation, numbered in order of appearance
    codes: np.ndarray  # (columns, n): the rank of each number, or the number of each label
    digest: str  # tells one `fixed` from another in a checkpoint


def as_fixed(fixed: FixedLike, x: ArrayLike, n: int) -> Fixed:
    """Check `fixed` against the `n` observations `x`, and find its strata."""
    import pandas as pd

    try:
        if isinstance(fixed, Mapping):
            fixed = pd.DataFrame(fixed)
        elif not is_pandas(fixed) and hasattr(fixed, "columns"):  # another library's table
            fixed = pd.DataFrame({name: np.asarray(fixed[name]) for name in fixed.columns})  # type: ignore[index]
        whole = fixed.copy() if isinstance(fixed, pd.Series | pd.DataFrame) else _as_array(fixed)
    except ValueError as error:
        raise InputError(f"`fixed` must be a column or a table, but: {error}") from None
    if whole.shape[:1] != (n,) or not whole.size:
        raise InputError(
            f"`fixed` must have a row for each of the {n:,} observations, but has shape "
            f"{whole.shape}. Put several covariates side by side, as in np.column_stack."
        )
    if is_pandas(x) and is_pandas(whole):
        _require_same_order(x.index, whole.index)  # type: ignore[union-attr]
    entries = np.asarray(whole.astype(object)).reshape(n, -1)
    is_missing = pd.isna(entries)
    is_missing |= np.isin(np.where(is_missing, 0, entries), [np.inf, -np.inf])
    if is_missing.any():
        raise InputError(
            f"row {np.argmax(is_missing.any(axis=1))} of `fixed` holds a missing or infinite "
            "value. Drop that row from `x` and from `fixed`."
        )
    numbers: dict[Hashable, int] = {}
    try:
        strata = np.array([numbers.setdefault(tuple(row), len(numbers)) for row in entries])
    except TypeError as error:
        raise InputError(f"`fixed` must hold numbers or labels ({error}).") from None
    firsts = np.unique(strata, return_index=True)[1]
    if isinstance(whole, pd.DataFrame):
        # A row of mixed types would turn whole numbers into floats, which cannot index.
        by_row = (whole if whole.dtypes.nunique() == 1 else whole.astype(object)).iloc
    else:
        by_row = getattr(whole, "iloc", whole)
    codes = np.array([_codes(column) for column in entries.T])
    text = repr([list(map(str, getattr(whole, "columns", ()))), entries.astype(str).tolist()])
    digest = hashlib.sha256(text.encode()).hexdigest()[:12]
    return Fixed(whole, [by_row[first] for first in firsts], strata, codes, digest)


def _codes(column: np.ndarray) -> np.ndarray:
    import pandas as pd

    return pd.factorize(column, sort=all(isinstance(entry, int | float) for entry in column))[0]


def _as_array(fixed: object) -> np.ndarray:
    if isinstance(fixed, np.ma.MaskedArray) and fixed.mask.any():
        return np.where(fixed.mask, None, fixed.data.astype(object))  # type: ignore[call-overload]
    array = np.array(fixed)
    if array.dtype.kind == "U":  # NumPy turns numbers and NaN that stand among text into text
        entries = np.array(fixed, object)
        return array if all(isinstance(entry, str) for entry in entries.flat) else entries
    return array


def _require_same_order(first: "pd.Index", second: "pd.Index") -> None:
    if not first.equals(second) and first.isin(second).all():
        raise InputError(
            "`x` and `fixed` have the same index in different orders, and rows are paired by "
            "position. Pass `fixed.loc[x.index]`, or `x.to_numpy()` if the positions are right."
        )


def takes_fixed(function: object) -> bool:
    """Tell whether a function needs a second argument. One with a default is not filled."""
    if isinstance(function, np.ufunc):
        return function.nin > 1
    try:
        parameters = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):  # no function, or a built-in such as `max`
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(each.kind in positional and each.default is each.empty for each in parameters) > 1


def given(function: Callable[..., ArrayLike], value: object) -> Callable[..., ArrayLike]:
    """Return the function of its first argument alone, with `value` as any second that it needs."""
    return functools.partial(_call_with, function, value) if takes_fixed(function) else function


def _call_with(function: Callable[..., ArrayLike], value: object, first: np.ndarray) -> ArrayLike:
    result = function(first, copy.copy(value))  # so that changing it in place does no harm
    if isinstance(result, list | tuple) and len({np.shape(part) for part in result}) > 1:
        return np.concatenate([np.ravel(part) for part in result])  # as [y * row, y**2] needs
    return result
