"""`OUFit`: a fitted diffusion, and what can be done with it."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from riemstat._validation import Seed, as_count, as_generator
from riemstat.diffusion import transition
from riemstat.diffusion.bridges import true_bridges
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.data.times import Timeline, as_horizons
from riemstat.diffusion.fitting.posterior import steps_in
from riemstat.diffusion.fitting.residuals import Residuals, generalized_residuals
from riemstat.diffusion.model import OrnsteinUhlenbeck, integrator_for, process_of, require_room
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.schemes.integrator import Integrator, take
from riemstat.diffusion.schemes.scheme import Process
from riemstat.diffusion.simulation import flag_outside, free_paths
from riemstat.errors import InputError
from riemstat.geometry.compiler import GeometryRecord, compile_geometry
from riemstat.geometry.manifold import Manifold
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
        Of "theta", "sigma2" and "mean".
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
        """The diffusion at the posterior mean; M is averaged in normal coordinates."""
        manifold = manifold_of(self)
        if self._geometry is not None:
            self._geometry.require_same(compile_geometry(manifold), "fit_ou")
        theta, sigma2 = self.draws["theta"].mean(), self.draws["sigma2"].mean()
        return OrnsteinUhlenbeck(manifold, theta=theta, mean=self._mean, sigma2=sigma2)

    @property
    def observations(self) -> np.ndarray:
        """The points that were fitted, of shape (N, *manifold.shape)."""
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
        r_hat, ess, _ = mixing_of(self.draws)
        unit = f" per {self.time_unit}" if self.time_unit else ""
        lines = [f"OUFit on {self.manifold!r}, from {len(self._series.points):,} observations"]
        for name in ("theta", "sigma2"):
            values = self.draws[name]
            lines.append(f"  {name:<7} {values.mean():.4g} ± {values.std():.2g}{unit}")
        digits: Any = {"float": "{:10.4g}".format}
        mean = np.array2string(self._mean, formatter=digits, threshold=36, prefix=" " * 10)
        lines.append(f"  mean    {mean}")
        lines.append(f"  steps   {self.steps} ({self.scheme}): {self.steps_reason}")
        if not np.isnan(r_hat).all():
            lines.append(
                f"  mixing  R-hat at most {np.nanmax(r_hat):.3f}, ESS at least "
                f"{np.nanmin(ess):,.0f}, {self.bridge_acceptance_rate:.1%} of bridges accepted"
            )
        return "\n".join(lines)

    def summary(self) -> "pd.DataFrame":
        """Tabulate the parameters, with R-hat and ESS, as `Draws.summary` does."""
        return self.draws.summary()

    def residuals(self, *, paths: int = 1000, rng: Seed = None) -> Residuals:
        """Return each entry's generalized residuals at the posterior mean, with their tests.

        The residual of an entry X at the i-th time is P(X ≤ its observed value | x_{i−1}), which is
        uniform under the model (Hong and Li, "Nonparametric specification testing for
        continuous-time models with applications to term structure of interest rates"). Each is
        found from `paths` simulated transitions. The tests hold for any number of them.
        """
        paths, integrator = as_count(paths, "paths"), _integrator(self, self.gaps.max())
        require_room(paths, 2, self._mean.size)
        process = process_of(self.model, integrator, self._mean)
        return generalized_residuals(integrator, process, self._series, paths, as_generator(rng))

    def forecast(self, horizons: Any, *, paths: int = 2000, rng: Seed = None) -> Paths:
        """Draw paths onward from the last observation, each with parameters from the posterior.

        They follow the posterior predictive law, ∫ p(path | x_N, θ, σ², M) d posterior(θ, σ², M).

        Parameters
        ----------
        horizons : array_like, shape (H,)
            Increasing times after the last observation, in the fit's unit; or durations or dates.
            A period such as "2024-03" is met where the last observation lies in its own.
        paths : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Paths
            `.points` has shape (paths, H, *manifold.shape); see `.band`, `.table` and `.plot`.
        """
        (observed, timeline, _), generator = self._series, as_generator(rng)
        ahead, paths = as_horizons(horizons, timeline), as_count(paths, "paths")
        require_room(paths, len(ahead), self._mean.size)
        integrator, now = _integrator(self, ahead[-1]), timeline.values[-1]
        processes = self._processes(integrator, paths, generator)
        gaps = np.diff(ahead, prepend=0.0)
        points = free_paths(integrator, processes, observed[-1:], gaps, None, generator)[:, 1:]
        recent = timeline.values >= min(now - 2 * ahead[-1], timeline.values[-3])
        return self._paths(integrator, now + ahead, points, recent)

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
        require_room(max(paths, 4), counts.sum(), self._mean.size)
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
        return self._paths(integrator, times, points, chosen, accepted / proposals)

    def plot(self, *, rng: Seed = 0) -> "Figure":
        """Plot the observations, with the posterior band of the path between them."""
        return self.path(rng=rng).plot(paths=0)

    def save(self, path: storage.FilePath) -> None:
        """Write the fit as netCDF, which `rs.load` and ArviZ open. The write is atomic."""
        (observed, timeline, names), draws = self._series, contents_of(self.draws)
        fields = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        fields |= {"variables": names, "timeline": timeline.as_fields()}
        arrays = {"observations": observed, "times": timeline.values, "posterior_mean": self._mean}
        contents = storage.Contents(
            {**draws.fields, "fit": fields}, draws.arrays | arrays, self.manifold
        )
        storage.write(path, "ou fit", contents, groups_of(self.draws))

    def _processes(self, integrator: Integrator, count: int, rng: np.random.Generator) -> Process:
        draws = np.asarray(self.draws)
        rows = draws[np.resize(rng.permutation(len(draws)), count)]
        means = integrator.lift(rows[:, 2:].reshape(count, *self._mean.shape))[1]
        return Process(rows[:, 0], rows[:, 1], means)

    def _paths(
        self, integrator: Integrator, times: Any, points: Any, shown: Any, rate: float | None = None
    ) -> Paths:
        observed, timeline, names = self._series
        return Paths(
            timeline.labels(times),
            points,
            outside=flag_outside(integrator, points),
            acceptance_rate=rate,
            names=names,
            _observed=(timeline.labels(timeline.values[shown]), observed[shown]),
            _time_label=timeline.axis_label,
        )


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


def _integrator(fit: OUFit, horizon: float = 0.0) -> Integrator:
    """Return the one for paths between the observations, or for this long after one."""
    model, means = fit.model, np.asarray(fit.draws)[:, 2:]
    means = means[:: 1 + len(means) // _TRIAL_MEANS].reshape(-1, *model.manifold.shape)
    places, duration = np.concatenate([fit.observations, means]), max(horizon, fit.gaps.max() / 4)
    return integrator_for(model, places, duration, fit.scheme, fit.time_change)


@storage.reads("ou fit")
def _fit_from(contents: storage.Contents) -> OUFit:
    fields, arrays = contents.fields["fit"], contents.arrays
    storage.require_on(contents.manifold, arrays["observations"], 1)
    timeline = Timeline.from_fields(arrays["times"], fields["timeline"])
    return OUFit(
        cast(Manifold, contents.manifold),  # None until the user passes it; see `manifold_of`
        draws_from(contents._replace(manifold=None)),
        **{name: fields[name] for name in _PLAIN_FIELDS},
        _series=Series(arrays["observations"], timeline, fields["variables"]),
        _mean=arrays["posterior_mean"],
    )
