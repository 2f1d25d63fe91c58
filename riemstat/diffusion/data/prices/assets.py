"""Finding the assets: which columns hold prices, and whose each row is."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from riemstat.diffusion.data.prices import kinds
from riemstat.diffusion.data.prices.kinds import Contents
from riemstat.diffusion.data.prices.table import Column, Table, as_labels
from riemstat.errors import InputError

# No value tells a close from an open, so these go by name, in order of preference.
_CLOSES = ("adjclose", "adjustedclose", "adjusted", "close", "closelast", "pxlast", "last")
_BAR = {"open", "high", "low"}


class Quotes(NamedTuple):
    """One asset's prices, without the missing ones, and the rows of the table that hold them."""

    name: str
    column: Column
    rows: np.ndarray
    values: np.ndarray


class _Candidate(NamedTuple):
    labels: tuple[str, ...]
    column: Column
    held: Contents
    rows: np.ndarray

    @property
    def name(self) -> str:
        return " ".join(filter(None, self.labels))


def find_assets(
    table: Table,
    unused: list[tuple[Column, Contents]],
    owners: pd.Series | None,
    assets: Sequence[Hashable] | None,
) -> list[Quotes]:
    """Return the prices in the `unused` columns; those of a long table are split by `owners`."""
    every_row = np.arange(table.length)
    found = [_Candidate(column.labels, column, held, every_row) for column, held in unused]
    if owners is not None:
        groups = owners.groupby(owners, observed=True).indices
        found = [
            each._replace(labels=(each.name, str(owner)), rows=rows)
            for each in found
            for owner, rows in groups.items()
        ]
    if assets is not None:
        found = _named(found, assets)
    is_named = lambda each: assets is not None and each.column.name in _names(assets)
    found = [each for each in found if is_named(each) or _may_be_prices(each)]
    found = _closes(found, has_owners=owners is not None)
    text = {each.column.name: each for each in found if each.held.kind in ("text", "dates")}
    for each in text.values():
        kinds.refuse_written_numbers(
            each.column, each.held.values.astype("string"), always=is_named(each)
        )
    found = [each for each in found if each.column.name not in text]
    if not found:
        raise InputError(
            "`prices` has no column of numbers; its columns are "
            f"{[column.name for column in table.columns if not column.is_index]}. If it comes "
            "from `read_csv`, check `sep`, `decimal` and `skiprows`."
        )
    return list(map(_quotes, found if owners is None else _one_field(found)))


def names_a_bar(names: list[str]) -> bool:
    return _BAR.issubset(map(_plain, names))


def _names(assets: Sequence[Hashable]) -> list[str]:
    return [" ".join(as_labels(key)) for key in assets]


def _plain(label: str) -> str:
    return re.sub(r"[\W\d_]", "", label).lower()


def _may_be_prices(candidate: _Candidate) -> bool:
    """An index holds prices when `read_csv` was told to make one of a table without dates."""
    column, held = candidate.column, candidate.held
    if column.is_index:
        return held.kind == "numbers" and kinds.wanders(held.values.dropna().to_numpy())
    return not (held.kind == "empty" and column.name.startswith("Unnamed: "))


def _named(found: list[_Candidate], assets: Sequence[Hashable]) -> list[_Candidate]:
    """Select by whole names, or by the labels of each level: ["Open", "A", "B"] is two assets."""
    names = _names(assets)
    if not names or len(set(names)) < len(names):
        raise InputError(f"`assets` must name at least one asset, and none twice, not {assets!r}.")
    for name in names:
        if not any(name == each.name or name in each.labels for each in found):
            shown = [each.name for each in found if not each.column.is_index]
            raise InputError(f"`assets` names {name!r}, which is not among {shown[:20]}.")
    whole = {each.name: each for each in reversed(found)}
    if all(name in whole for name in names):
        return [whole[name] for name in names]
    found = [each for each in found if not each.column.is_index]
    for level in range(len(found[0].labels)):
        if chosen := [each for name in names for each in found if each.labels[level] == name]:
            found = chosen
    return found


def _closes(found: list[_Candidate], *, has_owners: bool) -> list[_Candidate]:
    """Where one level of the header names several fields of each asset, keep the closes."""
    depth = min((len(each.labels) for each in found), default=0)
    levels = [{_plain(each.labels[at]) for each in found} for at in range(depth - has_owners)]
    shares = [_share_of_fields(labels) for labels in levels]
    if depth < 2 or not any(shares) or len(levels[level := int(np.argmax(shares))]) < 2:
        return found
    by_asset: dict[tuple[str, ...], dict[str, _Candidate]] = {}
    for each in found:
        if each.held.values.iloc[each.rows].count():
            asset = each.labels[:level] + each.labels[level + 1 :]
            by_asset.setdefault(asset, {})[_plain(each.labels[level])] = each
    closes = []
    for asset, own in by_asset.items():
        if not (close := next((own[name] for name in _CLOSES if name in own), None)):
            raise _which_field(sorted({each.labels[level] for each in own.values()}))
        closes.append(close._replace(labels=asset))
    return closes


def _share_of_fields(labels: set[str]) -> float:
    """One short word among others says nothing: LOW and OPEN are tickers too."""
    known = labels & {*_CLOSES, *_BAR, "volume", "bid", "ask"}
    return len(known) / len(labels) if len(known) > 1 or max(map(len, known), default=0) > 4 else 0


def _one_field(found: list[_Candidate]) -> list[_Candidate]:
    fields = list(dict.fromkeys(each.column.name for each in found))
    if len({each.labels[-1] for each in found}) < len(found):
        raise _which_field(fields)
    return [each._replace(labels=each.labels[-1:]) for each in found]


def _which_field(fields: list[str]) -> InputError:
    return InputError(
        f"`prices` has the fields {fields} for an asset, and none is named as a close. Name the "
        f"one that holds its prices in `assets`, as in assets=[{fields[0]!r}]."
    )


def _quotes(candidate: _Candidate) -> Quotes:
    values = candidate.held.values.to_numpy(float)[candidate.rows]
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"The column {candidate.name!r} of `prices` is empty. Drop it.")
    return Quotes(candidate.name, candidate.column, candidate.rows[present], values[present])
