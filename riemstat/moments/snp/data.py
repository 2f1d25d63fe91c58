"""Reading a time series, and whitening it."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from riemstat._validation import as_float_array, first_true
from riemstat.errors import InputError, InputWarning, _warn

Columns = str | int | Iterable[str | int] | None


class Table(NamedTuple):
    """Finite numbers, of shape (rows, columns), and the columns' names."""

    values: np.ndarray
    columns: tuple[str, ...]

    def positions(self, given: Columns, name: str) -> list[int]:
        """Return where these columns are. A number that is no column's name is a position."""
        if given is None:
            return []
        found, width = list[int](), len(self.columns)
        for each in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
            is_position = isinstance(each, int | np.integer) and not isinstance(each, bool)
            if self.columns.count(str(each)) == 1:
                found.append(self.columns.index(str(each)))
            elif is_position and -width <= int(each) < width:
                found.append(int(each) % width)
            else:
                raise InputError(
                    f"`{name}` must list names or positions of columns, but {each!r} does not "
                    f"pick one of {list(self.columns)}."
                )
        return list(dict.fromkeys(found))

    def select(self, positions: list[int]) -> "Table":
        """Return some of the columns."""
        return Table(self.values.take(positions, 1), tuple(self.columns[at] for at in positions))


class Exogenous(NamedTuple):
    """The columns that a density is conditioned on."""

    table: Table
    used: list[int]  # all but those that are constant, or follow linearly from earlier ones

    @classmethod
    def of(cls, table: Table) -> "Exogenous":
        """Find the columns that add to a regression."""
        varying = np.flatnonzero(~_is_constant(table.values))
        return cls(table, varying[independent(_standard(table.values[:, varying]).T)].tolist())

    def standardize(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Return x, with time last, for rows of these columns; by default for the data."""
        own = self.table.values[:, self.used]
        return (((own if rows is None else rows[:, self.used]) - own.mean(0)) / own.std(0)).T


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Rows y = centre + root z, where `root` is upper triangular and z has unit covariance.

    These are the modelled columns. With the exogenous after them, `order` restores the data's.
    """

    values: np.ndarray
    columns: tuple[str, ...]
    centre: np.ndarray
    root: np.ndarray
    exogenous: Exogenous
    order: tuple[int, ...]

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


def read_rows(data: Any, name: str) -> Table:
    """Check and copy the user's rows."""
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
    return Table(values, tuple(map(str, labels)))


def _warn_if_newest_first(data: Any, name: str) -> None:
    index = getattr(data, "index", None)
    if hasattr(index, "year") and len(data) > 1 and index[-1] < index[0]:  # type: ignore[index]
        _warn(
            f"The dates of `{name}` end before they begin, but rows are taken oldest first, so "
            "lags would be leads. Sort it with `.sort_index()`.",
            InputWarning,
        )


def read_series(table: Table, exogenous: Columns = None) -> Series:
    """Check and whiten the columns that are not `exogenous`."""
    given = table.positions(exogenous, "exogenous")
    modelled = [at for at in range(len(table.columns)) if at not in given]
    if not modelled:
        raise InputError("`exogenous` lists every column, which leaves none to have a density.")
    count, width = table.values.shape
    if count < width + 2:
        raise InputError(
            f"`data` has too few rows: {count}, for {width} columns. Each row must be one time."
        )
    (values, columns), conditions = table.select(modelled), Exogenous.of(table.select(given))
    cure = "Drop it, or list it in `exogenous`."
    for column, is_flat in zip(columns, _is_constant(values)):
        if is_flat:
            raise InputError(
                f"Column {column!r} of `data` is constant, so it has no density. {cure}"
            )
    standard = _standard(values)
    is_new = independent(np.vstack([conditions.standardize(), standard.T]))[-len(columns) :]
    if not is_new.all():
        raise InputError(
            f"Column {columns[is_new.argmin()]!r} of `data` is a linear combination of other "
            f"columns, so together they have no density. {cure}"
        )
    root = values.std(axis=0)[:, None] * upper_root(standard.T @ standard / count)
    order = tuple(np.argsort(modelled + given).tolist())
    return Series(values, columns, values.mean(axis=0), root, conditions, order)


def _is_constant(values: np.ndarray) -> np.ndarray:
    return np.ptp(values, axis=0) <= 1e-14 * np.abs(values).max(axis=0)


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def independent(rows: np.ndarray, tolerance: float = 1e-6) -> np.ndarray:
    """Tell which rows have more than this share of their length outside the earlier ones' span."""
    basis, is_new = rows[:0], np.zeros(len(rows), bool)
    for at, row in enumerate(rows):
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis  # Gram and Schmidt's method needs a second pass
        if (length := np.linalg.norm(rest)) > tolerance * np.linalg.norm(row):
            basis, is_new[at] = np.vstack([basis, rest / length]), True
    return is_new


def require_rows(series: Series, lost: int, parameters: int) -> None:
    """Refuse a series that is too short for a density with so many parameters."""
    count, width = series.values.shape
    if count < (needed := lost + max(width + 2, parameters // width + 2 * width + 1)):
        raise InputError(
            f"`data` has too few rows: {count}, where {parameters} parameters and {lost} lags "
            f"need at least {needed}. Use more data or a smaller density."
        )


def lagged(rows: np.ndarray, lags: int, first: int) -> np.ndarray:
    """Return a series (k, n) at t − 1, ..., t − lags for each t from `first` on: (lags, k, ·)."""
    width, count = rows.shape
    shifted = [rows[:, first - lag : count - lag] for lag in range(1, lags + 1)]
    return np.reshape(shifted, (lags, width, count - first))
