"""Making residuals, by ranking each observation among simulated ones."""

import numpy as np

from riemstat.diffusion.alignment import aligned, are_in_orbits
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.filtering.frame_choice import can_split, holds_covariances
from riemstat.diffusion.fitting.residuals import Residuals
from riemstat.diffusion.noise.base import Noise, Values, as_columns, is_seen
from riemstat.diffusion.noise.normal import NoNoise
from riemstat.diffusion.noise.wishart import log_determinants, spectra
from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.diffusion.schemes.integrator import Integrator, take
from riemstat.diffusion.schemes.scheme import Process
from riemstat.diffusion.simulation import require_followed, step_length, steps_for
from riemstat.diffusion.state_space.filter import Filter
from riemstat.diffusion.state_space.predictive import Predictive
from riemstat.errors import ConvergenceError, ConvergenceWarning, _warn
from riemstat.plotting.covariances import entries

_BATCH = 2**20  # numbers in the points simulated at once
_MISSING_SHARE = 0.005


class _Ranks:
    """Counts of the simulated observations that lie below each real one, or are tied with it."""

    def __init__(self, noise: Noise, series: Series) -> None:
        self.rows, self.series = np.flatnonzero(is_seen(series.points))[1:], series
        seen = as_columns(series.points)[is_seen(series.points)]
        places = entries(seen[None], series.names)
        manifold, moves = noise.manifold, np.ones(seen.shape[1:], bool)
        are_points = seen.shape[1:] == manifold.shape
        are_covariances = are_points and len(moves) > 1 and holds_covariances(manifold)
        # Where a point has many coordinates, it takes those nearest to the row before. Like the
        # forecast, they depend on no later row.
        self._manifold = manifold
        self._bases = aligned(manifold, seen, seen[0]) if are_in_orbits(manifold, seen) else None
        if are_points and manifold.dim < moves.size and not are_covariances:
            # An entry that a constraint holds fixed would show only rounding.
            moves = np.ptp(seen, axis=0) > 1e-9 * np.abs(seen).max(axis=0)
        self.omitted = [label for label, at in places.items() if not moves[at]]
        self.labels = [label for label, at in places.items() if moves[at]]
        self._entries = [np.ravel_multi_index(places[label], moves.shape) for label in self.labels]
        self._pairs = np.triu_indices(len(moves) * noise.is_of_returns)
        self.labels += [f"{self.labels[i]} * {self.labels[j]}" for i, j in zip(*self._pairs)]
        self._ranks = spectra(seen)[1][1:] if are_covariances else None
        self._observed = self._quantities(seen[1:, None], np.arange(len(self.rows)))
        self.below, self.tied, self.drawn = np.zeros((3, *self._observed[:, 0].shape))

    def _quantities(self, points: np.ndarray, at: np.ndarray) -> np.ndarray:
        if self._bases is not None:
            points = aligned(self._manifold, points, self._bases[at, None])
        flat = points.reshape(*points.shape[:2], -1)
        columns = [flat[..., self._entries], flat[..., self._pairs[0]] * flat[..., self._pairs[1]]]
        if self._ranks is not None:
            columns.append(log_determinants(points, self._ranks[at, None])[..., None])
        return np.concatenate(columns, axis=2)

    def count(self, at: np.ndarray, simulated: np.ndarray) -> None:
        """Take simulations of shape (len(at), paths, ...) for these of the `rows`."""
        values, observed = self._quantities(simulated, at), self._observed[at]
        self.below[at], self.tied[at] = np.sum(values < observed, 1), np.sum(values == observed, 1)
        self.drawn[at] = np.sum(~np.isnan(values), axis=1)  # some may be past an edge

    def residuals(self, paths: int, unused: list[str], rng: np.random.Generator) -> Residuals:
        """Return (below + (tied + 1) U) / (paths + 1), with U uniform.

        Spreading each rank over its cell in this way makes it exactly uniform for any number of
        paths.
        """
        from scipy.stats import kstest

        _warn_of_missing_ends(self.drawn.min(axis=1) / paths)
        values = (self.below + (self.tied + 1) * rng.random(self.below.shape)) / (self.drawn + 1)
        values, rest = np.split(values, [len(self.labels)], axis=1)
        tests, timeline = kstest(values, "uniform", axis=0), self.series.timeline
        return Residuals(
            values,
            timeline.labels(timeline.values[self.rows]),
            self.labels,
            tests.statistic,
            tests.pvalue,
            rest[:, 0] if rest.size else None,
            self.omitted,
            tuple(unused),
        )


def predictive_residuals(
    filter: Filter,
    values: Values,
    series: Series,
    is_split: bool,
    paths: int,
    rng: np.random.Generator,
) -> Residuals:
    """Rank each observation among draws from the filter's prediction."""
    (_, noise, is_moving), seed = filter.space, int(rng.integers(2**63))
    ranks, states = _Ranks(noise, series), filter.steps(values).state
    rows = ranks.rows
    predictive = Predictive.after(filter, values, take(states, rows - 1), filter.gaps[rows])

    def rank(at: int) -> None:
        drawn = predictive.draw(at, paths, seed, filter.spans[rows[at]], series.points[rows[at]])[1]
        ranks.count(np.array([at]), drawn[None])

    predictive.each_row(rank, range(len(rows)))
    first = predictive.hidden.around(slice(1), np.zeros((1, noise.manifold.dim)))[1][0, 0]
    taken = {
        "noise": noise.name,
        "moving_mean": is_moving,
        "split": is_split or not can_split(noise.manifold, first),
    }
    return ranks.residuals(
        paths, [option for option, is_taken in taken.items() if not is_taken], rng
    )


def generalized_residuals(
    integrator: Integrator, process: Process, series: Series, paths: int, rng: np.random.Generator
) -> Residuals:
    """Rank each observation among simulated transitions of the plain model."""
    starts, observed = integrator.lift(series.points[:-1])[0], series.points[1:]
    ranks = _Ranks(NoNoise(integrator.manifold), series)

    def processes(durations: np.ndarray) -> Process:
        """The process in the time that makes each duration 1."""
        means = np.broadcast_to(process.mean, (len(durations), *process.mean.shape))
        return Process(process.theta * durations, process.sigma2 * durations, means)

    length = step_length(
        integrator, processes(np.ones(len(starts))), starts, series.gaps.max(), rng
    )
    gaps, steps = steps_for(series.gaps, length, process.theta)
    for count in np.unique(steps):
        intervals = np.flatnonzero(steps == count)
        batches = min(len(intervals), 1 + len(intervals) * paths * observed[0].size // _BATCH)
        for batch in np.array_split(intervals, batches):
            rows, plan = np.repeat(batch, paths), (np.ones(1), np.array([count]))
            seeds = new_seeds(rng, len(rows))
            ends, _ = integrator.simulate(processes(gaps[rows]), starts[rows], seeds, *plan)
            require_followed(integrator, ends)
            ranks.count(batch, ends.reshape(len(batch), paths, *observed.shape[1:]))
    splits = can_split(integrator.manifold, observed[0])
    return ranks.residuals(paths, ["noise", "moving_mean", *["split"] * splits], rng)


def _warn_of_missing_ends(shares_kept: np.ndarray) -> None:
    row = int(np.argmin(shares_kept))
    cause = f"from row {row} are past an edge of the manifold, or `exp` has no value there"
    if not shares_kept[row]:
        raise ConvergenceError(f"All the simulated transitions {cause}. Try more `paths`.")
    if shares_kept[row] < 1 - _MISSING_SHARE:
        _warn(
            f"{1 - shares_kept[row]:.0%} of the simulated transitions {cause}. Each residual is a "
            "rank among the rest.",
            ConvergenceWarning,
        )
