"""Generalized residuals: where each entry fell in its law given the observation before."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat._validation import as_count
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.diffusion.schemes.integrator import Integrator
from riemstat.diffusion.schemes.scheme import Process
from riemstat.diffusion.simulation import require_followed, step_length, steps_for
from riemstat.errors import ConvergenceError, ConvergenceWarning, InputError, _warn
from riemstat.plotting.covariances import entries
from riemstat.plotting.uniformity import plot_uniformity

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_BATCH = 2**20  # numbers in the points simulated at once
_MISSING_SHARE = 0.005
_MOST_PLOTTED = 6


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Generalized residuals. Under the model each column is independent and uniform.

    Attributes
    ----------
    values : ndarray, shape (N - 1, entries)
    times : ndarray or pandas.DatetimeIndex, shape (N - 1,)
    labels : list of str
        The entries. Of a symmetric matrix they are the diagonal, and then those above it.
    statistics, pvalues : ndarray, shape (entries,)
        Kolmogorov-Smirnov tests of uniformity. They take the parameters as known, which makes
        the p-values too large: a small one is evidence, a large one less so.
    """

    values: np.ndarray
    times: Any
    labels: list[str]
    statistics: np.ndarray
    pvalues: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        table = self.table().to_string(float_format="{:.3g}".format)
        return f"Residuals of {len(self.values):,} transitions\n{table}"

    def autocorrelation(self, lags: int = 20) -> np.ndarray:
        """Return each column's autocorrelations from lag 1, with shape (lags, entries)."""
        lags = min(as_count(lags, "lags"), len(self.values) - 1)
        centred = self.values - self.values.mean(axis=0)
        products = [np.sum(centred[lag:] * centred[:-lag], axis=0) for lag in range(1, lags + 1)]
        return np.array(products) / np.sum(centred**2, axis=0)

    def table(self, lags: int = 10) -> "pd.DataFrame":
        """Tabulate the tests of uniformity, and Ljung-Box tests of independence up to `lags`.

        With r_k the autocorrelations of n residuals, n (n + 2) Σ r_k² / (n − k) is about χ² (Ljung
        and Box, "On a measure of lack of fit in time series models").
        """
        import pandas as pd
        from scipy.stats import chi2

        count, correlations = len(self.values), self.autocorrelation(lags)
        weights = count * (count + 2) / (count - np.arange(1, len(correlations) + 1))
        columns = {
            "ks_statistic": self.statistics,
            "ks_pvalue": self.pvalues,
            "autocorrelation": correlations[0],
            "ljung_box_pvalue": chi2.sf(weights @ correlations**2, len(correlations)),
        }
        return pd.DataFrame(columns, index=self.labels)

    def plot(self, labels: Any = None, *, lags: int = 20) -> "Figure":
        """Plot distributions and autocorrelations: by default, of the six least uniform entries."""
        if labels is None:
            chosen = sorted(np.argsort(-self.statistics)[:_MOST_PLOTTED])
        else:
            labels = [labels] if isinstance(labels, str) else list(labels)
            if not labels or not set(labels) <= set(self.labels):
                raise InputError(f"`labels` must be among {self.labels}, not {labels}.")
            chosen = [self.labels.index(label) for label in labels]
        titles = [f"{self.labels[at]}\nK-S p = {self.pvalues[at]:.2g}" for at in chosen]
        return plot_uniformity(
            self.values[:, chosen], self.autocorrelation(lags)[:, chosen], titles
        )


def generalized_residuals(
    integrator: Integrator, process: Process, series: Series, paths: int, rng: np.random.Generator
) -> Residuals:
    """Rank each observed entry among simulated ones.

    The residual is (below + (tied + 1) U) / (paths + 1), with U uniform. Spreading each rank over
    its cell in this way makes it exactly uniform for any number of paths.
    """
    from scipy.stats import kstest

    starts, observed = integrator.lift(series.points[:-1])[0], series.points[1:]

    def processes(durations: np.ndarray) -> Process:
        """The process in the time that makes each duration 1."""
        means = np.broadcast_to(process.mean, (len(durations), *process.mean.shape))
        return Process(process.theta * durations, process.sigma2 * durations, means)

    length = step_length(
        integrator, processes(np.ones(len(starts))), starts, series.gaps.max(), rng
    )
    gaps, steps = steps_for(series.gaps, length, process.theta)
    below, tied, drawn = np.zeros((3, *observed.shape))
    for count in np.unique(steps):
        intervals = np.flatnonzero(steps == count)
        batches = min(len(intervals), 1 + len(intervals) * paths * observed[0].size // _BATCH)
        for batch in np.array_split(intervals, batches):
            rows, plan = np.repeat(batch, paths), (np.ones(1), np.array([count]))
            seeds = new_seeds(rng, len(rows))
            ends, _ = integrator.simulate(processes(gaps[rows]), starts[rows], seeds, *plan)
            require_followed(integrator, ends)
            ends = ends.reshape(len(batch), paths, *observed.shape[1:])
            below[batch] = np.sum(ends < observed[batch, None], axis=1)
            tied[batch] = np.sum(ends == observed[batch, None], axis=1)
            drawn[batch] = np.sum(~np.isnan(ends), axis=1)  # some may be past an edge
    _warn_of_missing_ends(drawn.reshape(len(drawn), -1).min(axis=1) / paths)
    ranks = (below + (tied + 1) * rng.random(below.shape)) / (drawn + 1)
    # An entry that a constraint holds fixed would show only rounding.
    moves = np.ptp(series.points, axis=0) > 1e-9 * np.abs(series.points).max(axis=0)
    places = {k: at for k, at in entries(observed[None], series.names).items() if moves[at]}
    values = np.column_stack([ranks[(slice(None), *at)] for at in places.values()])
    tests = kstest(values, "uniform", axis=0)
    times = series.timeline.labels(series.timeline.values[1:])
    return Residuals(values, times, list(places), tests.statistic, tests.pvalue)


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
