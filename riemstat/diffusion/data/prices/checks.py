"""Checks that what was taken for each asset is the prices of one asset, at the right times."""

import itertools

import numpy as np
import pandas as pd

from riemstat.diffusion.data.prices import kinds
from riemstat.diffusion.data.prices.assets import Quotes, names_a_bar
from riemstat.diffusion.data.prices.kinds import Contents
from riemstat.diffusion.data.prices.row_times import RowTimes
from riemstat.diffusion.data.prices.table import Column
from riemstat.errors import InputError, InputWarning, _warn

_APART = 10  # usual moves of a price: what separates two assets, and not two ticks of one
# The median change in the log of a daily volume is about 0.2 for a stock, and 0.07 for an index.
_ERRATIC, _BRISK = 0.08, 0.03
_LONG_RUN = 30  # of times that have equally many prices
_CALENDAR = ("year", "quarter", "month", "day", "day_of_year", "day_of_week", "hour", "minute")
_FEWEST_RETURNS, _WINDOW, _MOST_WINDOWS, _LAGS = 20, 60, 16, (1, 2, 3)
_FALSE_ALARMS, _LEAST_CORRELATION = 1e-5, 0.25


def refuse_bad_values(quotes: list[Quotes]) -> None:
    bad = [(each, (each.values <= 0) | np.isinf(each.values)) for each in quotes]
    if bad := [(each, where) for each, where in bad if where.any()]:
        each, where = min(bad, key=lambda pair: pair[0].rows[pair[1]][0])
        if reason := _why_no_price(each.values, None):
            raise _no_price(
                each.name, reason, [other.name for other in quotes if other is not each]
            )
        raise InputError(
            f"Row {each.rows[where][0]} of {each.column} of `prices` is {each.values[where][0]:g}, "
            "but a price is positive and finite. Use NaN where one is missing; for returns, pass "
            "`np.exp(returns.cumsum())`; leave out what is not a price with `assets`."
        )


def refuse_stacked_assets(
    quotes: list[Quotes], times: RowTimes, others: list[tuple[Column, Contents]]
) -> None:
    """Refuse a column that holds the prices of several assets, and name their label if any."""
    labels = [pair for pair in others if _may_be_labels(pair[1])]
    is_label = lambda each: any(each.column is column for column, _ in labels)
    for each in sorted(quotes, key=is_label):
        instants = times.instants[each.rows]
        if each.values.min() <= 0 or (not labels and instants.is_unique):
            continue
        codes = pd.factorize(instants, sort=True)[0]
        order = np.argsort(codes, kind="stable")
        codes, logs = codes[order], np.log(each.values[order])
        is_shared = _has_several_prices_a_time(codes, logs)
        for column, held in labels:
            own = pd.factorize(held.values.iloc[each.rows[order]])[0]
            if column is not each.column and _tells_apart(own, codes, logs, held, is_shared):
                raise InputError(
                    f"The column {column.name!r} of `prices` seems to tell assets apart. Pass "
                    f"asset_column={column.name!r}, or give each its own column with "
                    f"`pivot_table`; or else drop {column.name!r}."
                )
        if is_shared:
            raise InputError(
                f"The prices of {each.name!r} seem to be those of several assets: many times have "
                f"more than one, such as {instants[instants.duplicated()][0]}. Add a column that "
                "names each row's asset, and pass its name as `asset_column`. If they are one "
                "asset's, keep one price for each time."
            )


def _may_be_labels(held: Contents) -> bool:
    if held.kind == "numbers":
        values = held.values.dropna().to_numpy()
        return kinds.is_whole(values) and 1 < held.values.nunique() <= len(values) / 3
    return held.kind == "text" and held.values.nunique() > 1


def _has_several_prices_a_time(codes: np.ndarray, logs: np.ndarray) -> bool:
    """Ticks that share a time lie close, and their number varies."""
    at_time = pd.Series(logs).groupby(codes).agg(["min", "max", "size"])
    spreads = (at_time["max"] - at_time["min"]).to_numpy()
    moves = np.abs(np.diff(at_time["max"]))
    move = np.median(moves[moves > 0]) if moves.any() else 0.0
    differs = spreads > move / 10
    if len(at_time) < 2 or differs.sum() < min(10, len(at_time) / 2):
        return False
    sizes = at_time["size"]
    longest_run = (sizes.diff() != 0).cumsum()[differs].value_counts().max()
    is_regular = sizes[differs].value_counts().max() > len(sizes) / 2 or longest_run >= _LONG_RUN
    return bool(is_regular or np.median(spreads[differs]) > _APART * move)


def _tells_apart(
    labels: np.ndarray, codes: np.ndarray, logs: np.ndarray, held: Contents, is_shared: bool
) -> bool:
    """Tell whether rows of one time differ in label, or the price leaps when the label changes."""
    changes, moves = np.diff(labels) != 0, np.abs(np.diff(logs))
    at_one_time = np.diff(codes) == 0
    if is_shared:
        return bool(changes[at_one_time].mean() > 0.9)
    if held.kind == "text" and changes[at_one_time].any():
        return True
    own = pd.Series(logs).groupby(labels).diff().abs()
    usual = own[own > 0]
    return len(usual) > 5 and changes.any() and np.median(moves[changes]) > _APART * usual.mean()


def check_movements(values: np.ndarray, clock: pd.DatetimeIndex | None, names: list[str]) -> None:
    """Refuse aligned columns that do not move as prices do, and warn of doubtful ones."""
    present = [~np.isnan(column) for column in values.T]
    series = [column[where] for column, where in zip(values.T, present)]
    moves = [np.median(np.abs(np.diff(np.log(each)))) if len(each) > 1 else 0.0 for each in series]
    calmest = min((move for move in moves if move > 0), default=0.0)
    faults, doubts = {}, []
    for name, each, where, move in zip(names, series, present, moves):
        if reason := _why_no_price(each, None if clock is None else clock[where]):
            faults[name] = reason
        elif move > _BRISK and _reverts(np.log(each)):
            reason = f"changes by {move:.0%} from row to row and then comes back, as a volume does"
            is_odd = kinds.is_whole(each) or np.median(each) > 1e4 or move > 10 * calmest
            if np.median(each) > 1e5 or (move > _ERRATIC and is_odd):
                faults[name] = f"does not look like a price: it {reason}"
            elif move > _ERRATIC or move > 5 * calmest:
                doubts.append(f"{name!r} {reason}")
    if faults:
        name = next(iter(faults))
        raise _no_price(name, faults[name], [other for other in names if other not in faults])
    if doubts:
        _warn(
            f"The column {doubts[0]}. It is taken as one asset's price. If it is, name it in "
            "`assets`; if it is not, leave it out.",
            InputWarning,
        )


def warn_of_fields(values: np.ndarray, names: list[str]) -> None:
    """Warn of columns that keep to one price, as a bid and an ask do, whatever their names."""
    logs = np.log(values)
    order = np.argsort(np.nan_to_num(pd.DataFrame(logs).median()))
    pairs = (pair for pair in itertools.pairwise(order) if _stay_together(logs[:, list(pair)]))
    alike = names if names_a_bar(names) else [names[at] for at in sorted(next(pairs, ()))]
    if alike:
        _warn(
            f"The columns {alike} of `prices` look like one asset's, but each is taken as an "
            "asset. Name one for each asset, such as the adjusted close, in `assets`.",
            InputWarning,
        )


def _stay_together(pair: np.ndarray) -> bool:
    pair = pair[~np.isnan(pair).any(axis=1)]
    if len(pair) < _WINDOW:
        return False
    gaps = pair[:, 0] - pair[:, 1]
    return bool(np.abs(gaps).mean() < 2 * np.abs(np.diff(pair[:, 0])).mean()) and _reverts(gaps)


def _no_price(name: str, reason: str, others: list[str]) -> InputError:
    example = f", as in assets={others[:10]}" if others else ""
    return InputError(
        f"The column {name!r} of `prices` {reason}. Name the columns that are prices in "
        f"`assets`{example}."
    )


def _why_no_price(values: np.ndarray, clock: pd.DatetimeIndex | None) -> str | None:
    if len(values) <= 5:
        return None
    is_constant = np.ptp(values) == 0
    if (is_constant or kinds.keeps_time(values)) and values.min() > 1e8:
        return "holds times as numbers"
    if is_constant:
        return "never changes"
    if kinds.is_whole(values) and clock is not None:
        fields = [getattr(clock, name) for name in _CALENDAR] + [clock.isocalendar().week]
        if any(np.ptp(values - field.to_numpy(float)) == 0 for field in fields):
            return "holds part of a date"
    steps = np.diff(values)[np.diff(values) != 0]
    goes_round = len(steps) >= 20 and np.mean(steps == 1) > 0.7 and steps.min() < -2
    # Rounding to cents makes the steps of a deposit even.
    is_deposit = values.max() < 1500 and not kinds.is_whole(values)
    is_deposit = is_deposit and np.allclose(values, values.round(2), rtol=1e-12, atol=0)
    if (
        (kinds.keeps_time(values) and not is_deposit)
        or goes_round
        or (np.all(steps == 1) and kinds.is_whole(values))
    ):
        return "does not look like a price: it runs like a clock or a count of rows"
    return None


def _reverts(logs: np.ndarray) -> bool:
    """Lo and MacKinlay's variance ratio over ten rows, which is 1 for a random walk."""
    lag = min(10, len(logs) // 3)
    if lag < 4:
        return False
    return bool(np.mean((logs[lag:] - logs[:-lag]) ** 2) < 0.4 * lag * np.mean(np.diff(logs) ** 2))


def warn_of_lags(returns: np.ndarray, ends: pd.Index, names: list[str]) -> None:
    """Warn if, in all or in a stretch, one asset's returns go with another's earlier ones."""
    count, size = returns.shape
    if size < 2 or count < _FEWEST_RETURNS:
        return
    pieces = min(count // _WINDOW, _MOST_WINDOWS)
    windows = [np.arange(count), *(np.array_split(np.arange(count), pieces) if pieces > 1 else [])]
    tests = len(windows) * len(_LAGS) * size * (size - 1)
    critical = np.sqrt(2 * np.log(tests / _FALSE_ALARMS))
    for window in windows:
        # Ranks, so that one crash does not decide.
        ranks = pd.DataFrame(returns[window]).rank().to_numpy() - (len(window) + 1) / 2
        ranks = ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1.0)
        together = ranks.T @ ranks
        least = max(_LEAST_CORRELATION, np.tanh(critical / np.sqrt(len(window) - 3)))
        for lag in _LAGS:
            lagged = ranks[lag:].T @ ranks[:-lag]
            excess = np.abs(lagged) - np.maximum(np.abs(together), least)
            np.fill_diagonal(excess, 0)
            late, early = np.unravel_index(np.argmax(excess), excess.shape)
            if excess[late, early] > 0:
                first, last = ends[window[[0, -1]]].astype(str)
                _warn(
                    f"From {first} to {last}, the returns of {names[late]!r} have a rank "
                    f"correlation of {lagged[late, early]:.2f} with those of {names[early]!r} "
                    f"{lag} {'row' if lag == 1 else 'rows'} earlier, and of "
                    f"{together[late, early]:.2f} with those at the same time. So the prices are "
                    "not simultaneous, and their covariance is missed. Check the dates and time "
                    "zones; for markets that close hours apart, pass weekly prices.",
                    InputWarning,
                )
                return
