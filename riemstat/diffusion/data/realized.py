"""`realized_covariance`: from prices to one covariance matrix for each period."""

import numbers
import re
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from riemstat._validation import as_count, require_memory
from riemstat.diffusion.noise.wishart import spectra
from riemstat.diffusion.paths import Paths
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.plotting.quantities import Entries

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from riemstat.diffusion.data.prices.read import Prices

_CALENDAR = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_CALENDAR |= {"d": "D", "ME": "M", "QE": "Q", "YE": "Y"}
_WHOLE = 0.7  # of the usual period: a week that lacks one day has 0.75 of the time between its rows
_JUMP, _JUMP_IN_MEDIANS = 0.35, 20  # a three-for-two split is a log return of 0.41
_LONGEST_CLOSURE = np.timedelta64(8, "D")


@dataclass(frozen=True, eq=False, repr=False)
class RealizedCovariance:
    """Realized covariances, which `fit_ou` takes whole.

    Attributes
    ----------
    matrices : ndarray, shape (periods, assets, assets)
        The sum of r r' over each period's log returns r.
    times : pandas.Index, shape (periods,)
        Each period's last calendar day; its start if it is shorter than a day; or the time of its
        last row if it is a number of rows.
    counts : ndarray, shape (periods,)
        The number of returns in each.
    dropped : pandas.Index
        The periods that were left out.
    assets : list of str
    time : str
        What was taken as the rows' times.
    """

    matrices: np.ndarray
    times: "pd.Index"
    counts: np.ndarray
    dropped: "pd.Index"
    assets: list[str]
    time: str = "`times`"

    def __len__(self) -> int:
        return len(self.matrices)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrices, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        first, last = self.times[[0, -1]].astype(str)
        return (
            f"RealizedCovariance({len(self):,} periods from {first} to {last}, "
            f"assets={self.assets}, time={self.time!r}, {len(self.dropped)} dropped)"
        )

    def plot(self, *, entries: Entries | None = None) -> "Figure":
        """Plot the entries, the determinant and the correlations over time.

        `entries` chooses among them, as in `Paths.plot`.
        """
        return Paths(
            self.times,
            self.matrices[None],
            outside=np.zeros((1, len(self)), bool),  # a singular matrix was kept on purpose
            names=self.assets,
            _time_label="date" if hasattr(self.times, "tz") else "time",
        ).plot(entries=entries)


def realized_covariance(
    prices: object,
    period: str | int = "W",
    *,
    times: ArrayLike | None = None,
    across_periods: bool = True,
    time: Hashable | list[Hashable] = None,
    assets: Iterable[Hashable] | None = None,
    asset_column: Hashable = None,
    keep_singular: bool = False,
) -> RealizedCovariance:
    """Sum the products of log returns over each period.

    A period's matrix is Σ r_t r_t', with r_t = log P_t − log P_{t−1} (Barndorff-Nielsen and
    Shephard, "Econometric analysis of realized covariation"). Daily bars are matched by their
    local dates, and a date on which a market was closed is skipped. Assets that tick at different
    times are sampled whenever all have ticked anew: the refresh times of Barndorff-Nielsen, Hansen,
    Lunde and Shephard, "Multivariate realised kernels". Rows are sorted, and prices with one
    timestamp are replaced by their median.

    Parameters
    ----------
    prices : DataFrame, dict of Series or of DataFrames, path, or array_like of shape (rows, assets)
        A frame of pandas, polars or another library that narwhals reads, or a CSV file. NaN is a
        missing price. Dates may be the index or a column: text, Unix time or a spreadsheet's
        serial numbers. Of several fields for each asset, the adjusted close or the close is taken.
    period : str or int
        "D", "W" (or "W-FRI" and the like), "M", "Q", "Y", a length such as "30min", or a number
        of rows. Periods follow the local clock.
    times : array_like, shape (rows,), optional
        The rows' times, if `prices` does not hold them.
    across_periods : bool
        Whether a period includes the return from the one before, such as the overnight return.
    time : str or list of str, optional
        The column that holds the times; or two, of dates and of times of day.
    assets : list of str, optional
        The columns that hold prices, which are then taken whatever they look like. With two rows
        of header or an `asset_column`, a name may be an asset's or a field's, such as "Open".
    asset_column : str, optional
        For a long table, the column or level of the index that names each row's asset.
    keep_singular : bool
        Whether to keep periods whose matrix is singular, as it is with fewer returns than assets.
        They are for ``fit_ou(..., noise="wishart")``. A period in which every return is zero is
        dropped all the same, and so is a last block that is short of `period` rows.

    Returns
    -------
    RealizedCovariance

    Warns
    -----
    InputWarning
        If a period is dropped, as when its matrix is not positive definite, if the prices cover
        only part of the first or last period, if a price jumps as at a stock split, or if lagged
        returns are more correlated than simultaneous ones.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> prices = np.exp([[0, 0], [1, 0], [1, 2], [0, 1], [0, 2]])
    >>> rs.realized_covariance(prices, period=2).matrices[0].round(9)
    array([[1., 0.],
           [0., 4.]])
    """
    # These import pandas, which a fit of plain arrays need not wait for.
    from riemstat.diffusion.data.prices.checks import warn_of_lags
    from riemstat.diffusion.data.prices.read import read_prices

    if assets is not None:
        assets = list(assets) if np.iterable(assets) and not isinstance(assets, str) else [assets]
    table = read_prices(
        prices,
        times=times,
        time=time,
        assets=assets,
        asset_column=asset_column,
        needs_dates=isinstance(period, str),
    )
    if len(table.values) < 2:
        raise InputError("`prices` needs at least two rows with different times, to give a return.")
    of_row, labels = _periods(table, period)
    size = len(table.assets)
    require_memory(24.0 * len(labels) * size**2, "The matrices", "Pass fewer assets, as columns.")
    rows, logs = _refresh(table.values)
    returns, starts, ends = np.diff(logs, axis=0), of_row[rows[:-1]], of_row[rows[1:]]
    kept = ~_spans_a_hole(table, rows, of_row) & (across_periods | (starts == ends))
    order = np.argsort(ends[kept], kind="stable")
    counts = np.bincount(ends[kept], minlength=len(labels))
    pieces = np.split(returns[kept][order], np.cumsum(counts)[:-1])
    matrices = np.array([piece.T @ piece for piece in pieces])

    usable = np.trace(matrices, axis1=1, axis2=2) > 0
    if not isinstance(period, str):
        usable[-1] &= (len(of_row) - 1) % int(period) == 0  # a short last block has less variance
    good = usable if keep_singular else usable & (counts >= size) & (spectra(matrices)[1] == size)
    # The first price only starts a return, so a period that holds nothing else is no loss.
    dropped = labels[~good & (np.bincount(of_row[1:], minlength=len(labels)) > 0)]
    hint = _offer_singular(int(np.sum(usable & ~good)))
    if keep_singular and not good.any():
        raise InputError(
            "No whole period has a return other than zero. Check that the prices change, and that "
            "they cover at least one `period`."
        )
    if not good.any():
        raise InputError(
            f"No period gives a positive definite matrix: each needs at least {size} returns, one "
            f"for each asset, and the fullest has {counts.max()}. Use a longer `period`, and drop "
            f"any asset that is constant or repeats another.{hint}"
        )
    if len(dropped):
        fault = "none but zeros" if keep_singular else "too few that differ"
        _warn(
            f"{len(dropped):,} of {len(dropped) + good.sum():,} periods had too few returns, or "
            f"{fault}, and were dropped: {', '.join(dropped[:5].astype(str))}"
            f"{', ...' * (len(dropped) > 5)}. They are listed in `.dropped`.{hint}",
            InputWarning,
        )
    _warn_of_part_periods(table, of_row, labels, counts, good)
    _warn_of_jumps(table, rows[1:][kept], returns[kept])
    warn_of_lags(returns[kept], table.times[rows[1:][kept]], table.assets)
    return RealizedCovariance(
        matrices[good], labels[good], counts[good], dropped, table.assets, table.time
    )


def _offer_singular(count: int) -> str:
    if not count:
        return ""
    return (
        f" To keep {count:,} whose matrix is singular, pass `keep_singular=True`, and fit with "
        '`fit_ou(..., noise="wishart")`.'
    )


def _periods(table: "Prices", period: object) -> tuple[np.ndarray, "pd.Index"]:
    """Return the number of each row's period, and the periods' labels."""
    import pandas as pd

    if isinstance(period, numbers.Real):
        length, count = as_count(period, "period"), len(table.values)
        last_rows = np.minimum(np.arange(length, count + length - 1, length), count - 1)
        return np.maximum(np.arange(count) - 1, 0) // length, table.times[last_rows]
    name = _CALENDAR.get(period, period) if isinstance(period, str) else ""
    is_calendar = re.fullmatch("[DWMQY]|W-(MON|TUE|WED|THU|FRI|SAT|SUN)", name)
    if not (is_calendar or re.fullmatch(r"([1-9]\d*)?(s|min|h)", name)):
        raise InputError(
            f"`period` must be 'D', 'W', 'M', 'Q', 'Y', a length such as '30min', or a number of "
            f"rows, not {period!r}."
        )
    if table.clock is None:
        raise InputError(
            f"period={period!r} needs dates, and `prices` has none. Pass `times`, or a number of "
            "rows as `period`."
        )
    if is_calendar:
        of_row, periods = pd.factorize(table.clock.to_period(name), sort=True)
        return of_row, periods.end_time.normalize()
    # Subtracting keeps the two hours apart that have one name when the clocks go back.
    return pd.factorize(table.times - (table.clock - table.clock.floor(name)), sort=True)


def _refresh(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows by which every asset has ticked anew, and the latest log prices there."""
    count, missing = len(values), np.isnan(values)
    index = np.arange(count)[:, None]
    next_tick = np.minimum.accumulate(np.where(missing, count, index)[::-1], axis=0)[::-1]
    all_ticked = [*next_tick.max(axis=1).tolist(), count]
    rows, row = [], all_ticked[0]
    while row < count:
        rows.append(row)
        row = all_ticked[row + 1]
    last_tick = np.maximum.accumulate(np.where(missing, 0, index), axis=0)[rows]
    return np.array(rows, int), np.log(np.take_along_axis(values, last_tick, axis=0))


def _spans_a_hole(table: "Prices", rows: np.ndarray, of_row: np.ndarray) -> np.ndarray:
    """Tell which returns gathered the variance of whole periods in which prices are missing."""
    periods = np.diff(of_row[rows])
    hole = periods > 1
    if table.clock is not None and len(rows) > 2:
        waits = np.diff(table.clock[rows].to_numpy())
        usual_span = np.ptp(table.clock.to_numpy("datetime64[us]")) / (1 + of_row.max())
        hole |= waits > max(_LONGEST_CLOSURE, usual_span, 3 * np.median(waits))
    if hole.any():
        first = table.times[rows[1:][hole][:1]].astype(str)[0]
        _warn(
            f"{hole.sum():,} returns span more than a whole period in which prices are missing, "
            f"and are left out. The first ends at {first}.",
            InputWarning,
        )
    return hole


def _warn_of_part_periods(
    table: "Prices", of_row: np.ndarray, labels: "pd.Index", counts: np.ndarray, good: np.ndarray
) -> None:
    """Warn of a first or last period that is short both of returns and of time."""
    import pandas as pd

    if table.clock is None or len(labels) < 3:
        return
    clocks = pd.Series(table.clock).groupby(of_row)
    spans = (clocks.max() - clocks.min()).dt.total_seconds().to_numpy()
    usual = np.median(counts[1:-1])
    is_part = good & (counts < _WHOLE * usual) & (spans < _WHOLE * np.median(spans[1:-1]))
    for at, which in ((0, "first"), (-1, "last")):
        if is_part[at]:
            _warn(
                f"The {which} period ({labels[[at]].astype(str)[0]}) has {counts[at]:,} "
                f"return{'s' * int(counts[at] != 1)} where {usual:,.0f} are usual. A matrix is a "
                "sum, so this one is too small, and would mislead a fit or a forecast. Cut "
                "`prices` to whole periods.",
                InputWarning,
            )


def _warn_of_jumps(table: "Prices", rows: np.ndarray, returns: np.ndarray) -> None:
    """Warn of returns, which end at these rows, that a split or a slip of the pen may have made."""
    sizes = np.abs(returns)
    usual = np.array([np.median(each[each > 0]) if each.any() else 0.0 for each in sizes.T])
    jumps = np.argwhere(sizes > np.maximum(_JUMP, _JUMP_IN_MEDIANS * usual))
    if len(jumps):
        at, asset = jumps[0]
        _warn(
            f"The price of {table.assets[asset]!r} changes by a factor of "
            f"{np.exp(returns[at, asset]):.3g} at {table.times[rows[[at]]].astype(str)[0]} "
            f"(jumps in all: {len(jumps):,}). It is counted as a return. If it is a stock split or "
            "a mistake, pass adjusted or mended prices.",
            InputWarning,
        )
