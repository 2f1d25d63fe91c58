"""`FilteredFit`: an `OUFit` whose likelihood is a filter's."""

import dataclasses
from typing import TYPE_CHECKING, cast

import numpy as np

from riemstat._validation import Seed, as_count, as_generator
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.fitting.ranks import predictive_residuals
from riemstat.diffusion.fitting.residuals import Residuals
from riemstat.diffusion.fitting.result import OUFit, series_from
from riemstat.diffusion.model import OrnsteinUhlenbeck, filter_of, is_plain, require_room_for_paths
from riemstat.diffusion.noise.base import RATES
from riemstat.diffusion.noise.kinds import NoiseLike, as_noise, label_of
from riemstat.diffusion.noise.own import OwnNoise, fitted_names
from riemstat.diffusion.paths import Paths
from riemstat.diffusion.schemes.integrator import take
from riemstat.diffusion.state_space.laws import draw_states
from riemstat.errors import InputError
from riemstat.geometry.compiler import GeometryRecord
from riemstat.geometry.manifold import Manifold
from riemstat.plotting.quantities import Entries
from riemstat.results import storage
from riemstat.results.draws import Draws, draws_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KIND = "filtered ou fit"
_OWN = OwnNoise.name  # stands for a user's noise, which a file cannot hold
_FILTERED_DRAWS = 96  # of the parameters, among which a forecast's paths are shared


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FilteredFit(OUFit):
    """`_estimates` holds the posterior's medians and its mean of M, or its peak."""

    _estimates: dict[str, np.ndarray]
    _noise: NoiseLike

    @classmethod
    def of(
        cls,
        manifold: Manifold,
        draws: Draws,
        series: Series,
        estimates: dict[str, np.ndarray],
        noise: NoiseLike,
        geometry: GeometryRecord | None = None,
    ) -> "FilteredFit":
        """Fill in the fields that are about bridges."""
        of_bridges = 1, "the filter imputes no path", "auto", False, 1.0
        rest = series, estimates["mean"], geometry
        return cls(manifold, draws, *of_bridges, *rest, _estimates=estimates, _noise=noise)

    def _numbers(self) -> dict[str, np.ndarray]:
        return {name: value.squeeze() for name, value in self._estimates.items() if name != "mean"}

    def _model(self, manifold: Manifold) -> OrnsteinUhlenbeck:
        noise, numbers = self._noise, self._numbers()
        if isinstance(noise, str) and noise == _OWN:
            raise InputError(
                "This fit was made with your own noise, which a file cannot hold. Load it with "
                "`rs.load(path, noise=...)`."
            )
        if isinstance(own := as_noise(noise, manifold), OwnNoise):
            noise = own.with_values([float(numbers.pop(name)) for name in own.names])
        return OrnsteinUhlenbeck(manifold, mean=self._mean, noise=noise, **numbers)

    def _notes(self) -> dict[str, str]:
        notes = {} if self._noise is None else {"noise": label_of(self._noise)}
        if self.draws.method == "laplace":
            return notes | {
                "method": "the posterior's peak, ± the deviations of a normal law there"
            }
        return notes | self._mixing()

    def residuals(self, *, paths: int = 1000, rng: Seed = None) -> Residuals:
        paths = as_count(paths, "paths")
        require_room_for_paths(paths, 2, self._mean.size)
        model = self.model
        is_split = bool(np.ndim(model.theta))
        return predictive_residuals(
            *filter_of(model, self._series), self._series, is_split, paths, as_generator(rng)
        )

    def _onward(
        self,
        series: Series,
        point: np.ndarray | None,
        gaps: np.ndarray,
        paths: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        filter, values = filter_of(
            self.model, series, np.ptp(self._series.timeline.values) + gaps.sum()
        )
        frame = filter.space.frame
        if self.draws.method != "laplace":
            flat = {name: self.draws[name] for name in self.draws.names or ()}
            chosen = rng.permutation(self.draws.log_density.size)[: min(paths, _FILTERED_DRAWS)]
            drawn = {name: np.concatenate(each)[chosen] for name, each in flat.items()}
            drawn = {name: each.reshape(len(chosen), -1) for name, each in drawn.items()} | {
                "mean": frame.lift(drawn["mean"])
            }
            values = {**take(values, 0 * chosen), **drawn}
        owners = np.arange(paths) % len(values["theta"])
        states = filter.last_states(values)
        x, m = draw_states(frame, take(states, owners), rng)
        if point is not None:
            x = np.repeat(frame.lift(point[None]), paths, axis=0)
        return filter.space.paths(take(values, owners), x, m, gaps, rng)

    def path(
        self, *, steps: int | None = None, paths: int = 100, rows: object = None, rng: Seed = None
    ) -> Paths:
        if not self._has_bridges:
            raise InputError(
                "`path` draws bridges between exact observations of the plain model. For this one, "
                "use `states`; to see a time between two rows, add a row of NaN there."
            )
        return super().path(steps=steps, paths=paths, rows=rows, rng=rng)

    @property
    def _has_bridges(self) -> bool:
        return is_plain(self.model) and not np.isnan(self._series.points).any()

    def plot(self, *, entries: Entries | None = None, rng: Seed = 0) -> "Figure":
        if self._has_bridges:
            return super().plot(entries=entries, rng=rng)
        return self.states().plot(entries=entries)

    def _contents(self) -> tuple[str, dict[str, object], dict[str, np.ndarray]]:
        noise = self._noise if isinstance(self._noise, str | None) else _OWN
        arrays = {f"estimate_{at}": each for at, each in enumerate(self._estimates.values())}
        return _KIND, {"noise": noise, "estimates": list(self._estimates)}, arrays


@storage.reads(_KIND)
def _fit_from(contents: storage.Contents) -> FilteredFit:
    fields, noise = contents.fields["fit"], contents.noise
    estimates = {
        name: contents.arrays[f"estimate_{at}"] for at, name in enumerate(fields["estimates"])
    }
    storage.require_on(contents.manifold, estimates["mean"][None], 1)
    if noise is None or fields["noise"] != _OWN:
        noise = fields["noise"]
    else:
        saved = [name for name in estimates if name not in (*RATES, "mean")]
        if isinstance(noise, str) or set(fitted_names(noise)) != set(saved):
            raise InputError(
                f"`noise` must be the model that was fitted, whose `fitted` holds {saved}."
            )
    draws = draws_from(contents._replace(manifold=None))
    return FilteredFit.of(
        cast(Manifold, contents.manifold), draws, series_from(contents), estimates, noise
    )
