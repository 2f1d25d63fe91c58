"""A model's mean at each of some values of its predictors, as functions of the parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.tracing.trace import plain_call
from riemstat._validation import as_float_array, require_finite
from riemstat.errors import InputError
from riemstat.geometry.compiler import as_written
from riemstat.manifolds.mean_value.curve_fit_adapter import curve_mean, curve_parts, predictor_name
from riemstat.manifolds.mean_value.surface import MeanValueSurface
from riemstat.regression.ascent import Function

Predictors = ArrayLike | Mapping[str, ArrayLike]  # or a DataFrame
_Data = np.ndarray | dict[str, np.ndarray]
_Mean = Callable[[np.ndarray], ArrayLike]

_CHECKED_ROWS = 7
_DRIFT = 1e-4  # of the means' range: an ODE solver's steps depend on where it must stop


class Predictor(NamedTuple):
    """A curve's one predictor. `column` is its key, if the model reads it from a table."""

    column: str | None
    values: np.ndarray
    label: str


def single_predictor(surface: MeanValueSurface, count: int) -> Predictor | None:
    """Return a curve's predictor, if it has just one."""
    _, data = curve_parts(mean := as_written(surface, "embed")) or (None, {})
    columns = list(data.items()) if isinstance(data, dict) else [(None, data)]
    if len(columns) == 1 and columns[0][1].shape == (count,) and columns[0][1].dtype == float:
        key, values = columns[0]
        return Predictor(key, values, (predictor_name(mean) or "x") if key is None else str(key))
    return None


def means_at(
    surface: MeanValueSurface, x: Predictors | None, estimate: np.ndarray, fitted: np.ndarray
) -> tuple[list[Function], tuple[int, ...]]:
    """Return a function for each row of `x`, or of the data, and the shape of the results."""
    mean = as_written(surface, "embed")
    if x is None:
        return [functools.partial(_entry, mean, at) for at in range(len(fitted))], fitted.shape
    if (parts := curve_parts(mean)) is None:
        raise InputError(
            "This surface was not made by `from_curve`, so it has no predictors. Leave out `x` "
            "for the observations' own means, or use `fit.interval` for any other quantity."
        )
    f, data = parts
    with user_code.running():
        axis = _axis_of_rows(f, data, estimate, fitted)
        rows, shape = _as_rows(x, data, axis)
        try:
            plain_call(curve_mean(f, rows), [estimate], name="the model")
        except (KeyError, AttributeError) as error:
            if not isinstance(rows, dict) or not isinstance(data, dict) or set(data) <= set(rows):
                raise
            missing = ", ".join(repr(key) for key in data if key not in rows)
            raise InputError(
                f"`x` lacks a column that the model reads, among {missing}."
            ) from error
    means = [curve_mean(f, _row(rows, at, axis)) for at in range(int(np.prod(shape)))]
    return [functools.partial(_entry, each, 0) for each in means], shape


def _entry(mean: _Mean, at: int, theta: np.ndarray) -> float:
    return float(np.ravel(mean(theta.copy()))[at])


def _row(data: _Data, at: int, axis: int) -> _Data:
    if isinstance(data, dict):
        return {key: column[[at]] if column.ndim else column for key, column in data.items()}
    return data.take([at], axis)


def _axis_of_rows(
    f: Callable[..., ArrayLike], data: _Data, estimate: np.ndarray, fitted: np.ndarray
) -> int:
    """Return the axis along which single rows of the data give the fitted means."""
    checked = np.linspace(0, len(fitted) - 1, _CHECKED_ROWS).astype(int)
    allowed = _DRIFT * np.ptp(fitted) + 1e-12 * np.abs(fitted).max()
    for axis in (-1, 0):
        try:
            means = [curve_mean(f, _row(data, at, axis))(estimate.copy()) for at in checked]
            if np.abs(np.reshape(means, checked.shape) - fitted[checked]).max() <= allowed:
                return axis
        except Exception:  # a model that needs all its rows may fail in any way
            continue
    raise InputError(
        "The model does not give an observation's mean from that observation's predictors alone, "
        "as with x.mean(), x[0], a cumulative sum or an array of the data's length. So it would "
        "be another curve at a new `x`. Make such values constants or predictors, or use "
        "`fit.interval`."
    )


def _as_rows(x: Predictors, data: _Data, axis: int) -> tuple[_Data, tuple[int, ...]]:
    """Lay out `x` as the data are, and return it with the shape of the results."""
    if isinstance(data, dict):
        return _as_table(x, data)
    array = as_float_array(x, "x")
    require_finite(array, "x")
    if data.ndim == 1 or (array.ndim < 2 and data.size == data.shape[axis]):
        one = list(data.shape)
        one[axis] = array.size
        return array.reshape(one), array.shape
    row = tuple(np.delete(data.shape, axis).tolist())
    if array.shape == row:
        return np.expand_dims(array, axis), ()
    if array.ndim != data.ndim or tuple(np.delete(array.shape, axis)) != row:
        wanted = ", ".join(map(str, ["n", *row] if axis == 0 else [*row, "n"]))
        raise InputError(f"`x` must have shape ({wanted}), like `xdata`, not {array.shape}.")
    return array, (array.shape[axis],)


def _as_table(x: Predictors, data: dict[str, np.ndarray]) -> tuple[_Data, tuple[int, ...]]:
    keys = getattr(x, "columns", x.keys() if isinstance(x, Mapping) else ())
    given = {key: np.asarray(x[key]) for key in data if key in keys}  # type: ignore[index, call-overload]
    if not given:
        raise InputError(
            f"`x` must be a DataFrame or a dict, with the columns of `xdata` that the model "
            f"reads ({', '.join(map(repr, data))})."
        )
    try:
        columns = np.broadcast_arrays(*given.values())
    except ValueError:
        shapes = {key: column.shape for key, column in given.items()}
        raise InputError(f"The columns of `x` differ in length: {shapes}.") from None
    return {key: column.ravel() for key, column in zip(given, columns)}, columns[0].shape
