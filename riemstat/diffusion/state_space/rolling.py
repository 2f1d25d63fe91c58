"""`RollingForecast`: a forecast from every row of a series, and its scores."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_count, as_level, require_memory
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.filtering.frame_choice import holds_covariances
from riemstat.diffusion.filtering.kalman import State
from riemstat.diffusion.noise.base import Values, as_columns
from riemstat.diffusion.noise.wishart import log_determinants, log_volume_per_entries, spectra
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.schemes.integrator import take
from riemstat.diffusion.state_space.diagnostics import warn_if_approximate
from riemstat.diffusion.state_space.filter import Filter
from riemstat.diffusion.state_space.predictive import Predictive
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.plotting.covariances import quantiles
from riemstat.plotting.quantities import Entries

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_NEAR = 0.25  # of the usual gap: how far from a forecast's time its observation may be
_MOST_MISSED = 0.02
_PLOTTED_NUMBERS = 2e7


@dataclass(frozen=True, eq=False, repr=False)
class RollingForecast:
    """The result of `OUFit.rolling_forecast`. Row t uses no later observation.

    Attributes
    ----------
    times : ndarray or pandas.DatetimeIndex, shape (N,)
        The times that are forecast.
    horizon : float or "next"
    targets : ndarray of int, shape (N,)
        The row that each forecast is scored against, or -1 if nothing was observed then.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> line = rs.Euclidean(1)
    >>> model = rs.OrnsteinUhlenbeck(line, theta=0.7, mean=0, sigma2=1)
    >>> path = model.simulate(0, range(900), rng=0)[0]
    >>> ahead = rs.fit_ou(line, path[:600], method="mode").rolling_forecast(path)
    >>> ahead.mean.shape, round(ahead.score(rows=slice(600, None))["log_score"])
    ((900, 1), -1)
    """

    times: "np.ndarray | pd.DatetimeIndex"
    horizon: float | str
    targets: np.ndarray
    _gaps: np.ndarray
    _series: Series
    _filter: Filter
    _states: State
    _predictive: Predictive
    _seed: int

    def __repr__(self) -> str:
        scored = np.sum(self.targets >= 0)
        rows = f"{len(self.times):,} rows, {scored:,} scored"
        return f"RollingForecast(horizon={self.horizon!r}, {rows})"

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The expected observation `horizon` after each row, with shape (N, *shape).

        Where an average is no point, as on a sphere, it is the Fréchet mean. For returns it is
        their covariance per unit of time. For your own noise it is that of 400 draws.
        """
        return self._predictive.means(self._seed)

    def _draws(self, row: int, paths: int) -> np.ndarray:
        states, observations = self._predictive.draw(row, paths, self._seed)
        return states if self._filter.space.noise.is_of_returns else observations

    def band(
        self,
        level: float = 0.9,
        *,
        of: Callable[[np.ndarray], ArrayLike] | None = None,
        paths: int = 1000,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of each entry's central interval, each with the shape of `mean`.

        Angles and shapes are aligned with `mean`, so an angle's interval may pass the end of its
        range.

        Parameters
        ----------
        level : float
        of : callable, optional
            The band of this function of the observation, such as `np.linalg.det`. It takes a stack
            of observations, and returns a result for each.
        paths : int
            Simulated observations for each row.
        """
        levels, paths = (1 + as_level(level) * np.array([-1, 1])) / 2, as_count(paths, "paths", 2)
        require_memory(
            64.0 * paths * self._filter.space.frame.geometry.size,
            f"{paths:,} paths",
            "Lower `paths`.",
        )

        def ends(row: int) -> np.ndarray:
            draws = self._predictive.beside_centres(self._draws(row, paths), slice(row, row + 1))
            values = np.asarray((of or np.asarray)(draws), float)
            if values.shape[:1] != (paths,):
                raise InputError(
                    f"`of` must return a result for each of a stack of {paths:,} observations, but "
                    f"returned shape {values.shape}."
                )
            return quantiles(values, levels)

        lower, upper = np.stack(self._predictive.each_row(ends, range(len(self.times))), axis=1)
        return lower, upper

    @functools.cached_property
    def _losses(self) -> dict[str, np.ndarray]:
        filter, (space, values, _) = self._filter, self._predictive
        (origins,) = np.nonzero(self.targets >= 0)
        advice = (
            f"`horizon` is a time, and the usual gap is {np.median(filter.spans):g}. Pass "
            "horizon='next' to forecast each row from the one before."
        )
        if not len(origins):
            raise InputError(f"No observation lies {self.horizon} after another. {advice}")
        rows, noise, times = self.targets[origins], space.noise, self._series.timeline.values
        due = filter.is_seen & (times >= times[0] + self._gaps[0])
        if (missed := np.mean(~np.isin(np.flatnonzero(due), rows))) > _MOST_MISSED:
            _warn(
                f"{missed:.0%} of the observations lie {self.horizon} after no row, and are not "
                f"scored. {advice}",
                InputWarning,
            )
        warn_if_approximate(filter, values)  # a fit by bridges has not been warned of that
        step = filter.onward(values, take(self._states, origins), self._gaps[origins], rows)
        constants = np.ravel(noise.log_constants(values, take(filter.data, rows)))
        log_score, seen = step.evidence.log_density + constants, self._series.points[rows]
        observed = seen
        if noise.is_of_returns:
            observed = seen[:, :, None] * seen[:, None] / filter.spans[rows, None, None]
        if observed.shape[1:] != noise.manifold.shape or not holds_covariances(noise.manifold):
            return {"log_score": log_score}
        if noise.measure(seen) == "volume":
            log_score += log_volume_per_entries(noise.manifold, seen)
        n, forecast = observed.shape[1], self.mean[origins]
        qlike = np.einsum("tii->t", np.linalg.solve(forecast, observed)) - n
        qlike += log_determinants(forecast, n)
        if not noise.is_of_returns and spectra(observed)[1].min() == n:
            qlike -= log_determinants(observed, n)
        frobenius = np.linalg.norm(observed - forecast, axis=(1, 2))
        return {"log_score": log_score, "qlike": qlike, "frobenius": frobenius}

    def losses(self) -> "pd.DataFrame":
        """Tabulate what `score` averages, with a row for each observation that was forecast."""
        import pandas as pd

        losses, timeline = self._losses, self._series.timeline
        times = timeline.labels(timeline.values[self.targets[self.targets >= 0]])
        return pd.DataFrame(losses, index=pd.Index(times, name=timeline.axis_label))

    def score(self, rows: slice | None = None) -> "pd.Series":
        """Return the mean scores of the forecasts F of the observations Y.

        Parameters
        ----------
        rows : slice, optional
            The observations to score, by number or by date, such as those that the fit did not see.

        Returns
        -------
        pandas.Series
            `log_score`, the log predictive density, of which more is better. It is against volume,
            or for matrices against their entries. For those there are two losses as well: `qlike`,
            tr(F⁻¹Y) − log det(F⁻¹Y) − n, and `frobenius`, the norm of Y − F (Patton, "Volatility
            forecast comparison using imperfect volatility proxies"). For returns Y is r r' / Δt. If
            any Y is singular, `qlike` leaves out log det Y, which no forecast affects.
        """
        if not isinstance(rows, slice | None):
            raise InputError(f"`rows` must be a slice of the observations, not {rows!r}.")
        losses, rows = self.losses(), rows or slice(None)
        if all(isinstance(end, numbers.Integral | None) for end in (rows.start, rows.stop)):
            chosen = losses[
                np.isin(self.targets[self.targets >= 0], np.arange(len(self.times))[rows])
            ]
        elif self._series.timeline.origin is None:
            raise InputError(
                f"`rows` must be a slice of row numbers, as there are no dates: {rows!r}."
            )
        else:
            chosen = losses.loc[rows]
        if not len(chosen):
            raise InputError(f"No observation in rows={rows!r} was forecast.")
        return chosen.mean(skipna=False)

    def plot(self, level: float = 0.9, *, entries: Entries | None = None) -> "Figure":
        """Plot the forecasts' medians and bands, with the observations, as `Paths.plot` does."""
        (observed, timeline, names), count = self._series, len(self.times)
        paths = int(
            np.clip(_PLOTTED_NUMBERS // (count * self._filter.space.frame.geometry.size), 50, 400)
        )
        draws = np.stack(
            self._predictive.each_row(lambda t: self._draws(t, paths), range(count)), axis=1
        )
        is_alike = observed.shape[1:] == draws.shape[2:]
        shown = (timeline.labels(timeline.values), as_columns(observed)) if is_alike else None
        manifold = self._filter.space.noise.manifold
        return Paths(
            self.times,
            np.atleast_3d(draws),
            names=names,
            manifold=manifold if draws.shape[2:] == manifold.shape else None,
            _observed=shown,
            _time_label=timeline.axis_label,
        ).plot(level, paths=0, entries=entries)


def roll(
    filter: Filter, values: Values, series: Series, horizon: float | None, seed: int
) -> RollingForecast:
    """Forecast from each row; with no horizon, as far as the next."""
    states, times, usual = (
        filter.steps(values).state,
        series.timeline.values,
        np.median(filter.spans),
    )
    gaps = np.append(np.diff(times), usual) if horizon is None else np.full(len(times), horizon)
    predictive = Predictive.after(filter, values, states, gaps)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, times + gaps)
    is_met = np.abs(times[nearest] - times - gaps) <= _NEAR * np.minimum(gaps, usual)
    targets = np.where(is_met & filter.is_seen[nearest], nearest, -1)
    public = series.timeline.labels(times + gaps), horizon or "next", targets
    return RollingForecast(*public, gaps, series, filter, states, predictive, seed)
