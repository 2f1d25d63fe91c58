"""Reading a time series, and whitening it."""

import dataclasses
from typing import Any

import numpy as np

from riemstat._validation import as_float_array, first_true
from riemstat.errors import InputError, InputWarning, _warn


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Rows y = centre + root z, where `root` is upper triangular and z has unit covariance."""

    values: np.ndarray
    columns: tuple[str, ...]
    centre: np.ndarray
    root: np.ndarray

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Return z for rows of shape (n, k), with time last: shape (k, n)."""
        sizes = np.linalg.norm(self.root, axis=1, keepdims=True)
        return np.linalg.solve(self.root / sizes, (rows - self.centre).T / sizes)

    @property
    def log_stretch(self) -> float:
        """What a log density of z exceeds that of y by."""
        return float(np.log(np.diag(self.root)).sum())


def upper_root(covariance: np.ndarray) -> np.ndarray:
    """Return the upper triangular U with U U' = covariance."""
    return np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1].copy()


def read_rows(data: Any, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a copy of shape (rows, columns), all finite, and the columns' names."""
    if hasattr(data, "to_frame"):
        data = data.to_frame()
    labels = list(getattr(data, "columns", ()))
    for at, label in enumerate(labels):
        try:
            as_float_array(data.iloc[:, at] if hasattr(data, "iloc") else data[label], name)
        except InputError:
            raise InputError(
                f"Column {label!r} of `{name}` does not hold numbers. Drop it, or make it the "
                "index if it holds dates."
            ) from None
    values = np.array(as_float_array(data, name))
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2 or not values.shape[1]:
        raise InputError(
            f"`{name}` must have one row for each time and one column for each variable, but has "
            f"shape {values.shape}."
        )
    _warn_if_newest_first(data, name)
    labels = labels or list(range(values.shape[1]))
    if not (finite := np.isfinite(values)).all():
        row, column = first_true(~finite)
        kind = "a missing" if np.isnan(values[row, column]) else "an infinite"
        label = f" ({data.index[row]})" if hasattr(data, "iloc") and data.index[row] != row else ""
        raise InputError(
            f"`{name}` has {kind} value in row {row}{label}, column {labels[column]!r}, and "
            f"{np.sum(~finite.all(axis=1))} such rows in all. Fill them, or drop them if they "
            "are at an end: lags would skip over a row dropped from the middle."
        )
    return values, tuple(map(str, labels))


def _warn_if_newest_first(data: Any, name: str) -> None:
    index = getattr(data, "index", None)
    if hasattr(index, "year") and len(data) > 1 and index[-1] < index[0]:  # type: ignore[index]
        _warn(
            f"The dates of `{name}` end before they begin, but rows are taken oldest first, so "
            "lags would be leads. Sort it with `.sort_index()`.",
            InputWarning,
        )


def read_series(data: Any) -> Series:
    """Check and whiten the user's data."""
    values, columns = read_rows(data, "data")
    count, width = values.shape
    if count < width + 2:
        raise InputError(
            f"`data` has too few rows: {count}, for {width} columns. Each row must be one time."
        )
    centre, spread = values.mean(axis=0), values.std(axis=0)
    for column, is_flat in zip(columns, spread <= 1e-14 * np.abs(centre)):
        if is_flat:
            raise InputError(
                f"Column {column!r} of `data` is constant, so it has no density. Drop it; a "
                "moment function can use the number itself."
            )
    standard = (values - centre) / spread
    left = np.abs(np.diag(np.linalg.qr(standard, mode="r"))) / np.sqrt(count)
    if (left < 1e-6).any():
        raise InputError(
            f"Column {columns[np.argmax(left < 1e-6)]!r} of `data` is a linear combination of "
            "the columns before it, so together they have no density. Drop it."
        )
    root = spread[:, None] * upper_root(standard.T @ standard / count)
    return Series(values, columns, centre, root)


def require_rows(series: Series, lost: int, parameters: int) -> None:
    """Refuse a series that is too short for a density with so many parameters."""
    count, width = series.values.shape
    if count < (needed := lost + max(width + 2, parameters // width + 2 * width + 1)):
        raise InputError(
            f"`data` has too few rows: {count}, where {parameters} parameters and {lost} lags "
            f"need at least {needed}. Use more data or a smaller density."
        )


def lagged(rows: Any, lags: int, first: int) -> list[Any]:
    """Return the series (time last) at t - 1, ..., t - lags, for each t from `first` on."""
    return [rows[..., first - lag : rows.shape[-1] - lag] for lag in range(1, lags + 1)]
