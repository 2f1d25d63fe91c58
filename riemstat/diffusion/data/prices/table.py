"""Any container of prices, as a pandas table whose index is among its columns."""

import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from riemstat._validation import as_float_array
from riemstat.errors import InputError

_SEPARATORS = ",;\t|"


class Column(NamedTuple):
    """A column, or a level of the index. `labels` has one entry for each row of the header."""

    labels: tuple[str, ...]
    entries: pd.Series
    is_index: bool = False

    @property
    def name(self) -> str:
        return " ".join(filter(None, self.labels))

    def __str__(self) -> str:
        return "the index" if self.is_index else f"the column {self.name!r}"


class Table(NamedTuple):
    """Columns of one length. Series that came apart are stacked, and `owners` names each row's."""

    columns: list[Column]
    owners: pd.Series | None = None

    @property
    def length(self) -> int:
        return len(self.columns[0].entries)

    def find(self, key: Hashable, argument: str) -> Column:
        """Return the column that the user named."""
        for column in self.columns:
            if column.name == " ".join(filter(None, as_labels(key))):
                return column
        raise InputError(
            f"`{argument}` names {key!r}, but the columns of `prices` are "
            f"{[column.name for column in self.columns if not column.is_index]}."
        )


def as_labels(key: Hashable) -> tuple[str, ...]:
    return tuple(str(part).strip() for part in (key if isinstance(key, tuple) else (key,)))


def as_table(prices: object) -> Table:
    """Take a path, a frame of any library, a mapping of Series, or an array."""
    owners = None
    if isinstance(prices, Mapping) and prices and all(map(_is_indexed, prices.values())):
        frame, owners = _stack(prices)
    else:
        frame = _as_frame(prices)
    if not len(frame):
        raise InputError("`prices` has no rows. Check the file, and any range of dates selected.")
    columns = [Column(as_labels(key), each.reset_index(drop=True)) for key, each in frame.items()]
    names = pd.Index([column.name for column in columns])
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise InputError(f"`prices` has the column {twice!r} twice. Rename or drop one.")
    levels = [
        Column(as_labels(name or "index"), pd.Series(frame.index.get_level_values(level)), True)
        for level, name in enumerate(frame.index.names)
    ]
    return Table(columns + levels, owners)


def _is_indexed(value: object) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def _stack(parts: Mapping[Hashable, pd.Series | pd.DataFrame]) -> tuple[pd.DataFrame, pd.Series]:
    frames = [each.to_frame("price") if each.ndim == 1 else each for each in parts.values()]
    names = [" ".join(as_labels(key)) for key in parts]
    owners = pd.Categorical(np.repeat(names, list(map(len, frames))), names)
    return pd.concat(frames), pd.Series(owners)


def _as_frame(prices: object) -> pd.DataFrame:
    if isinstance(prices, str | os.PathLike):
        return _read_csv(Path(prices).expanduser())
    if isinstance(prices, pd.DataFrame | pd.Series | Mapping):
        return pd.DataFrame(dict(prices) if isinstance(prices, Mapping) else prices)
    foreign = nw.from_native(prices, pass_through=True, allow_series=True)
    if isinstance(foreign, nw.LazyFrame):
        foreign = foreign.collect()
    if isinstance(foreign, nw.Series):
        foreign = foreign.to_frame()
    if isinstance(foreign, nw.DataFrame):
        native = foreign.to_native()
        if isinstance(native, pd.DataFrame):  # as Dask's is, with its index
            return native
        return pd.DataFrame({name: _as_series(foreign[name]) for name in foreign.columns})
    if hasattr(prices, "to_pandas"):
        return pd.DataFrame(prices.to_pandas())
    if isinstance(prices, np.ndarray) and prices.dtype.names:
        return pd.DataFrame(prices)
    array = as_float_array(prices, "prices")
    if array.ndim not in (1, 2):
        raise InputError(f"`prices` must have shape (rows, assets), not {array.shape}.")
    return pd.DataFrame(array)


def _as_series(column: nw.Series) -> pd.Series:
    """Go through NumPy, since a frame's own `to_pandas` needs pyarrow."""
    series = pd.Series(column.to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def _read_csv(path: Path) -> pd.DataFrame:
    try:
        headers = {mark: pd.read_csv(path, sep=mark, nrows=0).columns for mark in _SEPARATORS}
        mark = max(headers, key=lambda mark: len(headers[mark]))
        # A price or a date in the first line is data. A whole number may be a ticker.
        is_data = headers[mark].str.fullmatch(r"\d[\d\s:+T]*[-/.][\d\s:+TZ/.-]+|\d+")
        has_header = not is_data.all() or headers[mark].str.fullmatch(r"\d{1,6}").all()
        return pd.read_csv(path, sep=mark, header=0 if has_header else None, low_memory=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"`prices` names the file {str(path)!r}, which cannot be read as CSV in UTF-8: "
            f"{str(error).strip()}. Check the path, or read it with pandas and pass the table."
        ) from None
