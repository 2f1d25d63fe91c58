"""Reading prices: find the times, find the assets, align them, and check what came out."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from riemstat.diffusion.data.prices import checks
from riemstat.diffusion.data.prices.alignment import align
from riemstat.diffusion.data.prices.assets import find_assets
from riemstat.diffusion.data.prices.kinds import read_column
from riemstat.diffusion.data.prices.row_times import find_times, parse_times
from riemstat.diffusion.data.prices.table import Column, as_table
from riemstat.errors import InputError, InputWarning, _warn


class Prices(NamedTuple):
    """`Aligned` prices, with the assets' names and words for where the times came from."""

    values: np.ndarray
    times: pd.Index
    clock: pd.DatetimeIndex | None
    assets: list[str]
    time: str


def read_prices(
    prices: object,
    *,
    times: ArrayLike | None,
    time: Hashable | list[Hashable],
    assets: Sequence[Hashable] | None,
    asset_column: Hashable,
    needs_dates: bool,
) -> Prices:
    """Clean a table. Where it can be read in two ways, the error names the deciding argument."""
    table = as_table(prices)
    contents = [read_column(column) for column in table.columns]
    source = find_times(table, contents, time, times)

    owners, taken = table.owners, list(source.columns)
    if asset_column is not None:
        taken.append(table.find(asset_column, "asset_column"))
        owners = _as_owners(taken[-1])
    unused = [
        (column, held)
        for column, held in zip(table.columns, contents)
        if not any(column is each for each in taken)
    ]
    quotes = find_assets(table, unused, owners, assets)
    has_price = np.zeros(table.length, bool)
    for each in quotes:
        has_price[each.rows] = True
    row_times = parse_times(source, has_price, needs_dates=needs_dates)
    checks.refuse_stacked_assets(quotes, row_times, unused)
    checks.refuse_bad_values(quotes)

    aligned = align(quotes, row_times)
    names = [each.name for each in quotes]
    if assets is None:
        checks.check_movements(aligned.values, aligned.clock, names)
        checks.warn_of_fields(aligned.values, names)
        text = [c.name for c, held in unused if held.kind in ("text", "dates") and not c.is_index]
        if text and owners is None:
            _warn(f"The columns {text} of `prices` hold text, and are left out.", InputWarning)
    where = source.name + ", by local date" * aligned.by_date
    return Prices(aligned.values, aligned.times, aligned.clock, names, where)


def _as_owners(column: Column) -> pd.Series:
    """Return each row's asset, as categories in their order of appearance."""
    names = column.entries.convert_dtypes().astype("string").str.strip()
    if names.isna().any():
        raise InputError(
            f"Row {np.argmax(names.isna())} of {column} of `prices` names no asset. Fill or drop "
            "it. For the ticker NA, give `read_csv` keep_default_na=False."
        )
    return pd.Series(pd.Categorical(names, names.unique()))
