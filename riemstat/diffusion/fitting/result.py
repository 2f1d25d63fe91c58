"""`OUFit`: a fitted diffusion, and what can be done with it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from riemstat._validation import Seed, as_count, as_generator
from riemstat.diffusion import transition
from riemstat.diffusion.bridges import true_bridges
from riemstat.diffusion.data.history import has_times, series_like, until
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.data.times import Timeline, as_horizon, as_horizons
from riemstat.diffusion.fitting.posterior import steps_in
from riemstat.diffusion.fitting.ranks import generalized_residuals
from riemstat.diffusion.fitting.residuals import Residuals
from riemstat.diffusion.model import (
    OrnsteinUhlenbeck,
    as_point,
    filter_of,
    integrator_for,
    process_of,
    require_room_for_paths,
)
from riemstat.diffusion.noise.base import RATES, Noise, as_columns, is_seen
from riemstat.diffusion.noise.kinds import as_noise
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.schemes.integrator import Integrator, take
from riemstat.diffusion.schemes.scheme import Process
from riemstat.diffusion.simulation import flag_outside, free_paths
from riemstat.diffusion.state_space.forecast import Forecast
from riemstat.diffusion.state_space.rolling import RollingForecast, roll
from riemstat.diffusion.state_space.states import States, states_of
from riemstat.errors import InputError
from riemstat.geometry.compiler import GeometryRecord, compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.plotting.quantities import Entries
from riemstat.results import storage
from riemstat.results.draws import Draws, contents_of, draws_from, groups_of, mixing_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_TRIAL_MEANS = 64
_INTERVAL_TOLERANCE = 0.05  # on each log density; their errors mostly cancel in the sum
_PLAIN_FIELDS = ("steps", "steps_reason", "scheme", "time_change", "bridge_acceptance_rate")


def parameter_names(shape: tuple[int, ...]) -> dict[str, Any]:
    """Say where each parameter lies in a row of the draws."""
    return {"theta": 0, "sigma2": 1, "mean": 2 + np.arange(math.prod(shape)).reshape(shape)}


@dataclass(frozen=True, eq=False, repr=False)
class OUFit:
    """The result of `fit_ou`.

    Attributes
    ----------
    manifold : Manifold
    draws : Draws
        Of "theta", "sigma2" and "mean"; "mean_theta" and "mean_sigma2" if the mean moves; and the
        noise's "tau2", "nu" or `fitted` attributes. With `split`, a last axis runs over factors.
        Draws of "mean" are aligned with one another, so an angle may pass the end of its range.
    steps : int
        Steps across the median gap between observations.
    steps_reason : str
        Why there are that many.
    scheme : str
    time_change : bool
    bridge_acceptance_rate : float
        The share of the proposed bridges that were accepted; 1 if none were needed.
    """

    manifold: Manifold
    draws: Draws
    steps: int
    steps_reason: str
    scheme: str
    time_change: bool
    bridge_acceptance_rate: float
    _series: Series
    _mean: np.ndarray
    _geometry: GeometryRecord | None = None  # None if the fit was read from a file

    @property
    def model(self) -> OrnsteinUhlenbeck:
        """The diffusion at the posterior mean, with M averaged in normal coordinates.

        A fit by the filter takes the medians of the other parameters; method="mode" takes the peak.
        """
        manifold = manifold_of(self)
        if self._geometry is not None:
            self._geometry.require_same(compile_geometry(manifold), "fit_ou")
        return self._model(manifold)

    def _numbers(self) -> dict[str, np.ndarray]:
        return {name: self.draws[name].mean() for name in ("theta", "sigma2")}

    def _model(self, manifold: Manifold) -> OrnsteinUhlenbeck:
        theta, sigma2 = self._numbers().values()
        return OrnsteinUhlenbeck(manifold, theta=theta, mean=self._mean, sigma2=sigma2)

    @property
    def observations(self) -> np.ndarray:
        """What was fitted, with a row for each time."""
        return self._series.points.copy()

    @property
    def times(self) -> Any:
        """Their times, as numbers or as dates."""
        return self._series.timeline.labels(self._series.timeline.values.copy())

    @property
    def gaps(self) -> np.ndarray:
        """The N − 1 times between them, as numbers in the unit of θ and σ²."""
        return self._series.gaps.copy()

    @property
    def time_unit(self) -> str | None:
        """The unit of time of θ and σ², or None if the times were bare numbers."""
        return self._series.timeline.unit

    def __repr__(self) -> str:
        unit, numbers = f" per {self.time_unit}" if self.time_unit else "", self._numbers()
        count, width = is_seen(self._series.points).sum(), max(7, *map(len, numbers))
        lines = [f"OUFit on {self.manifold!r}, from {count:,} observations"]
        for name, value in numbers.items():
            errors = self.draws[name].std(axis=(0, 1)) if name in (self.draws.names or ()) else 0.0
            pairs = zip(np.ravel(value), np.ravel(errors))
            text = ", ".join(f"{estimate:.4g} ± {error:.2g}" for estimate, error in pairs)
            lines.append(f"  {name:<{width}} {text}{unit * (name in RATES)}")
        digits: Any = {"float": "{:10.4g}".format}
        mean = np.array2string(self._mean, formatter=digits, threshold=36, prefix=" " * (width + 3))
        lines.append(f"  {'mean':<{width}} {mean}")
        lines += [f"  {name:<{width}} {text}" for name, text in self._notes().items()]
        return "\n".join(lines)

    def _notes(self) -> dict[str, str]:
        notes = {"steps": f"{self.steps} ({self.scheme}): {self.steps_reason}"}
        return notes | self._mixing(f", {self.bridge_acceptance_rate:.1%} of bridges accepted")

    def _mixing(self, more: str = "") -> dict[str, str]:
        r_hat, ess, _ = mixing_of(self.draws)
        if np.isnan(r_hat).all():
            return {}
        text = f"R-hat at most {np.nanmax(r_hat):.3f}, ESS at least {np.nanmin(ess):,.0f}"
        return {"mixing": text + more}

    def summary(self) -> "pd.DataFrame":
        """Tabulate the parameters, with R-hat and ESS, as `Draws.summary` does."""
        return self.draws.summary()

    def residuals(self, *, paths: int = 1000, rng: Seed = None) -> Residuals:
        """Return the generalized residuals of `model`, with their tests and their advice.

        The residual of an entry Y, or of the log determinant, is P(Y ≤ its observed value | the
        rows before), which is uniform under the model (Hong and Li, "Nonparametric specification
        testing for continuous-time models with applications to term structure of interest rates").
        Each is found from `paths` simulated transitions. The tests hold for any number of them.
        """
        paths, integrator = as_count(paths, "paths"), _integrator(self, self.gaps.max())
        require_room_for_paths(paths, 2, self._mean.size)
        process = process_of(self.model, integrator, self._mean)
        return generalized_residuals(integrator, process, self._series, paths, as_generator(rng))

    def states(self, kind: str = "smoothed", *, paths: int | None = None) -> States:
        """Return the hidden path's law at each time, under `model`.

        Parameters
        ----------
        kind : {"smoothed", "filtered"}
            Given all the rows, or those up to each time.
        paths : int, optional
            Points for the bands at each time: by default 1,000, or fewer if they are large.

        Returns
        -------
        States
            See `.center`, `.variance`, `.band`, `.table`, `.plot` and `.moving_mean`.
        """
        return states_of(*filter_of(self.model, self._series), self._series, kind, paths)

    def forecast(
        self, horizons: Any, start: Any = None, *, paths: int = 2000, rng: Seed = None
    ) -> Forecast:
        """Draw paths of observations onward, each with parameters from the posterior.

        They follow the posterior predictive law, ∫ p(path | the rows so far, parameters)
        d posterior(parameters). After method="mode", all have the peak's parameters.

        Parameters
        ----------
        horizons : array_like, shape (H,)
            Increasing times after the start, in the fit's unit; or durations or dates.
            A period such as "2024-03" is met where the last observation lies in its own.
        start : optional
            By default, the last observation's time. A time or a date starts there, from the rows up
            to then; a period such as "2019" starts from its last row. A series of observations, as
            `fit_ou` takes them, starts from its end. One point stands for the hidden point at the
            last observation's time.
        paths : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Forecast
            `.points` has shape (paths, H, *manifold.shape); see `.mean`, `.band`, `.table`,
            `.plot`.
        """
        noise, generator = self._noise_law(), as_generator(rng)
        series, point = self._series, None
        if np.shape(start) == self._mean.shape and not has_times(start):
            point = as_point(self.manifold, start, "start")
        elif start is not None:
            series = (
                series_like(noise, series, start, None) if np.ndim(start) else until(series, start)
            )
        observed, timeline, names = series
        ahead, paths = as_horizons(horizons, timeline), as_count(paths, "paths")
        require_room_for_paths(paths, len(ahead), self._mean.size)
        drawn, states = self._onward(series, point, np.diff(ahead, prepend=0.0), paths, generator)
        now, shown = timeline.values[-1], np.atleast_3d(states if noise.is_of_returns else drawn)
        recent = timeline.values >= min(now - 2 * ahead[-1], timeline.values[-3:][0])
        past = as_columns(observed)[recent]
        is_alike = point is None and past.shape[1:] == shown.shape[2:]
        return Forecast(
            timeline.labels(now + ahead),
            shown,
            outside=flag_outside(self.manifold, states),
            names=names,
            manifold=self.manifold if shown.shape[2:] == self._mean.shape else None,
            _observed=(timeline.labels(timeline.values[recent]), past) if is_alike else None,
            _time_label=timeline.axis_label,
            states=states,
            returns=drawn if noise.is_of_returns else None,
            _manifold=self.manifold,
            _has_state_as_mean=noise.has_state_as_mean,
        )

    def _onward(
        self,
        series: Series,
        point: np.ndarray | None,
        gaps: np.ndarray,
        paths: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations and the hidden points after each gap."""
        last = np.flatnonzero(is_seen(series.points))[-1]
        start = series.points[last] if point is None else point
        gaps = np.append(gaps[0] + np.ptp(series.timeline.values[last:]), gaps[1:])
        integrator = _integrator(self, gaps.sum(), start)
        processes = self._processes(integrator, paths, rng)
        points = free_paths(integrator, processes, start[None], gaps, None, rng)[:, 1:]
        return points, points

    def rolling_forecast(
        self, observations: Any, times: Any = None, *, horizon: Any = 1, rng: Seed = None
    ) -> RollingForecast:
        """Forecast from each row of a series with `model`, which is not fitted again.

        Parameters
        ----------
        observations, times
            As in `fit_ou`. To test a fit, pass its own rows followed by the later ones.
        horizon : float, duration or "next"
            How far ahead of each row, in the fit's unit of time. "next" is as far as the next row.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        RollingForecast
            Row t of `.mean` is the expected observation `horizon` after row t, given the rows up to
            t. See also `.band`, `.score`, `.losses` and `.plot`.
        """
        series = series_like(self._noise_law(), self._series, observations, times)
        horizon = (
            None
            if isinstance(horizon, str) and horizon == "next"
            else as_horizon(horizon, self._series.timeline)
        )
        filter, values = filter_of(self.model, series, np.ptp(self._series.timeline.values))
        seed = int(as_generator(rng).integers(2**63))
        return roll(filter, values, series, horizon, seed)

    def _noise_law(self) -> Noise:
        model = self.model
        return as_noise(model.noise, model.manifold)

    def path(
        self, *, steps: int | None = None, paths: int = 100, rows: Any = None, rng: Seed = None
    ) -> Paths:
        """Draw the path between the observations from its posterior.

        Parameters
        ----------
        steps : int, optional
            Steps across the median gap: by default the fit's, and at least 4.
        paths : int
        rows : slice, optional
            A stretch of the observations; by default all.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Paths
            Each passes through the observations.
        """
        steps = max(self.steps, 4) if steps is None else as_count(steps, "steps")
        paths, generator = as_count(paths, "paths"), as_generator(rng)
        (observed, timeline, _), gaps = self._series, self._series.gaps
        rows = slice(None) if rows is None else rows
        chosen = np.arange(len(observed))[rows] if isinstance(rows, slice) else np.zeros(0, int)
        if len(chosen) < 2 or chosen[1] - chosen[0] != 1:
            raise InputError(
                f"`rows` must be a slice of two or more successive rows, not {rows!r}."
            )
        counts = steps_in(gaps, steps)[chosen[:-1]]
        require_room_for_paths(max(paths, 4), counts.sum(), self._mean.size)
        integrator = _integrator(self)
        processes = self._processes(integrator, paths, generator)
        intervals = integrator.intervals(
            observed[chosen[:-1]], observed[chosen[1:]], gaps[chosen[:-1]]
        )
        ends = np.append(0, np.cumsum(counts))  # where the observations fall
        points, times = np.empty((paths, ends[-1] + 1, *self._mean.shape)), np.empty(ends[-1] + 1)
        accepted, proposals = 0.0, 0
        for count in np.unique(counts):
            some = np.flatnonzero(counts == count)
            drawn = true_bridges(
                integrator, processes, take(intervals, some), int(count), generator
            )
            places = ends[some, None] + np.arange(1, count + 1)
            points[:, places] = np.swapaxes(drawn.points, 0, 1)
            left = integrator.scheme.time_left(np.linspace(1, 0, count + 1)[1:])
            times[places] = (
                timeline.values[chosen[some + 1], None] - intervals.duration[some, None] * left
            )
            accepted, proposals = accepted + drawn.acceptance_sum, proposals + drawn.proposals
        points[:, ends], times[ends] = observed[chosen], timeline.values[chosen]
        return Paths(
            timeline.labels(times),
            points,
            outside=flag_outside(self.manifold, points),
            acceptance_rate=accepted / proposals,
            names=self._series.names,
            manifold=self.manifold,
            _observed=(timeline.labels(timeline.values[chosen]), observed[chosen]),
            _time_label=timeline.axis_label,
        )

    def plot(self, *, entries: Entries | None = None, rng: Seed = 0) -> "Figure":
        """Plot the observations, with the band of the path. `entries` is as in `Paths.plot`."""
        return self.path(rng=rng).plot(paths=0, entries=entries)

    def save(self, path: storage.FilePath) -> None:
        """Write the fit as netCDF, which `rs.load` and ArviZ open. The write is atomic."""
        (observed, timeline, names), draws = self._series, contents_of(self.draws)
        kind, fields, arrays = self._contents()
        fields |= {"variables": names, "timeline": timeline.as_fields()}
        arrays |= {"observations": observed, "times": timeline.values}
        contents = storage.Contents(
            {**draws.fields, "fit": fields}, draws.arrays | arrays, self.manifold
        )
        storage.write(path, kind, contents, groups_of(self.draws))

    def _contents(self) -> tuple[str, dict[str, object], dict[str, np.ndarray]]:
        """Return the kind of file, and the fields and arrays that only it has."""
        fields = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        return "ou fit", fields, {"posterior_mean": self._mean}

    def _processes(self, integrator: Integrator, count: int, rng: np.random.Generator) -> Process:
        draws = np.asarray(self.draws)
        rows = draws[np.resize(rng.permutation(len(draws)), count)]
        means = integrator.lift(rows[:, 2:].reshape(count, *self._mean.shape))[1]
        return Process(rows[:, 0], rows[:, 1], means)


def manifold_of(fit: OUFit) -> Manifold:
    """Return the fit's manifold, which one that was read from a file may lack."""
    if fit.manifold is None:
        raise InputError(
            "This fit was made on your own geometry, which a file cannot hold. Load it with "
            "`rs.load(path, manifold=...)`."
        )
    return fit.manifold


def log_likelihood_terms(fit: OUFit, rng: np.random.Generator) -> transition.Estimate:
    """Return each transition's log density at the posterior mean, against volume."""
    integrator, points = _integrator(fit), fit.observations
    intervals = integrator.intervals(points[:-1], points[1:], fit.gaps)
    process = process_of(fit.model, integrator, points[0])
    return transition.log_densities(
        integrator, process, intervals, _INTERVAL_TOLERANCE, rng, is_each_alone=False
    )


def _integrator(fit: OUFit, horizon: float = 0.0, *starts: np.ndarray) -> Integrator:
    """Return the one for paths between the observations, or for this long after one."""
    model, means = fit.model, np.asarray(fit.draws)[:, 2:]
    means = means[:: 1 + len(means) // _TRIAL_MEANS].reshape(-1, *model.manifold.shape)
    places, duration = (
        np.concatenate([fit.observations, *[x[None] for x in starts], means]),
        max(horizon, fit.gaps.max() / 4),
    )
    return integrator_for(model, places, duration, fit.scheme, fit.time_change)


def series_from(contents: storage.Contents) -> Series:
    """Return a saved fit's observations."""
    fields, arrays = contents.fields["fit"], contents.arrays
    timeline = Timeline.from_fields(arrays["times"], fields["timeline"])
    return Series(arrays["observations"], timeline, fields["variables"])


@storage.reads("ou fit")
def _fit_from(contents: storage.Contents) -> OUFit:
    fields, arrays = contents.fields["fit"], contents.arrays
    storage.require_on(contents.manifold, arrays["observations"], 1)
    return OUFit(
        cast(Manifold, contents.manifold),  # None until the user passes it; see `manifold_of`
        draws_from(contents._replace(manifold=None)),
        **{name: fields[name] for name in _PLAIN_FIELDS},
        _series=series_from(contents),
        _mean=arrays["posterior_mean"],
    )
