"""Generalized residuals: where each entry fell in its law given the rows before."""

import functools
import textwrap
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.plotting.uniformity import plot_uniformity

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PLOTTED = 6
_FALSE_ALARM, _LONG_LAGS = 0.005, 12  # of each piece of advice; and the lags that show a slow drift
LOG_DETERMINANT = "log determinant"


@dataclass(frozen=True, eq=False, repr=False)
class Residuals:
    """Generalized residuals. Under the model each column is independent and uniform.

    Attributes
    ----------
    values : ndarray, shape (N - 1, entries)
    times : ndarray or pandas.DatetimeIndex, shape (N - 1,)
    labels : list of str
        The entries. Of a symmetric matrix they are the diagonal, and then those above it.
        Of returns, their products come after them.
    statistics, pvalues : ndarray, shape (entries,)
        Kolmogorov-Smirnov tests of uniformity. They take the parameters as known, which makes
        the p-values too large: a small one is evidence, a large one less so.
    log_determinant : ndarray of shape (N - 1,), or None
        The residuals of covariance matrices' log determinants, or for singular ones of the sum of
        the logs of their nonzero eigenvalues. `table`, `plot` and `advice` include them.
    omitted : list of str
        The entries that a constraint holds fixed, which have no residuals.
    """

    values: np.ndarray
    times: Any
    labels: list[str]
    statistics: np.ndarray
    pvalues: np.ndarray
    log_determinant: np.ndarray | None = None
    omitted: list[str] = field(default_factory=list)
    _unused: tuple[str, ...] = ()  # the options of `fit_ou` that the model could still take

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        table = self.table().to_string(float_format="{:.3g}".format)
        lines = [f"Residuals of {len(self.values):,} transitions", table]
        if self.omitted:
            lines.append(f"Left out, since they never vary: {', '.join(self.omitted)}.")
        return "\n".join([*lines, *map(textwrap.fill, self.advice)])

    @functools.cached_property
    def _columns(self) -> tuple[list[str], np.ndarray]:
        """The labels and the values, with the log determinant's."""
        if self.log_determinant is None:
            return self.labels, self.values
        return [*self.labels, LOG_DETERMINANT], np.column_stack([self.values, self.log_determinant])

    @property
    def advice(self) -> list[str]:
        """A sentence for each option of `fit_ou` that the residuals call for."""
        (labels, values), found = self._columns, []
        limit, count = -NormalDist().inv_cdf(_FALSE_ALARM / len(labels)), len(values)
        scores = _autocorrelation(values, _LONG_LAGS) * count**0.5
        later = scores[1:].sum(axis=0) / max(len(scores) - 1, 1) ** 0.5
        if "noise" in self._unused and scores[0].min() < -limit:
            kind = "'wishart', or 'normal'" if LOG_DETERMINANT in labels else "'normal'"
            found.append(
                f"{labels[scores[0].argmin()]} turns back after each step, as it does when "
                f"observations hold noise. Try noise={kind}."
            )
        if "moving_mean" in self._unused and later.max() > limit:
            found.append(
                f"{labels[later.argmax()]} stays on one side of its forecasts for many rows, "
                "as it does with a second time scale. Try moving_mean=True."
            )
        # A uniform variable's squared distance from ½ has the mean 1/12 and the variance 1/180.
        widths = (np.mean((values - 0.5) ** 2, axis=0) - 1 / 12) * (180 * count) ** 0.5
        if "split" in self._unused and np.abs(widths).max() > limit:
            at = np.abs(widths).argmax()
            found.append(
                f"{labels[at]} varies {'more' if widths[at] > 0 else 'less'} than the model "
                "says. Try split=True, which gives each factor its own variance."
            )
        return found

    def autocorrelation(self, lags: int = 20) -> np.ndarray:
        """Return each column's autocorrelations from lag 1, with shape (lags, entries)."""
        return _autocorrelation(self.values, lags)

    def table(self, lags: int = 10) -> "pd.DataFrame":
        """Tabulate the tests of uniformity, and Ljung-Box tests of independence up to `lags`.

        With r_k the autocorrelations of n residuals, n (n + 2) Σ r_k² / (n − k) is about χ² (Ljung
        and Box, "On a measure of lack of fit in time series models").
        """
        import pandas as pd
        from scipy.stats import chi2, kstest

        labels, values = self._columns
        count, correlations = len(values), _autocorrelation(values, lags)
        tests = kstest(values, "uniform", axis=0)
        weights = count * (count + 2) / (count - np.arange(1, len(correlations) + 1))
        columns = {
            "ks_statistic": tests.statistic,
            "ks_pvalue": tests.pvalue,
            "autocorrelation": correlations[0],
            "ljung_box_pvalue": chi2.sf(weights @ correlations**2, len(correlations)),
        }
        return pd.DataFrame(columns, index=labels)

    def plot(self, labels: Any = None, *, lags: int = 20) -> "Figure":
        """Plot distributions and autocorrelations: by default, of the six least uniform entries."""
        (known, values), table = self._columns, self.table()
        if labels is None:
            chosen = sorted(np.argsort(-table["ks_statistic"].to_numpy())[:_MOST_PLOTTED])
        else:
            labels = [labels] if isinstance(labels, str) else list(labels)
            if not labels or not set(labels) <= set(known):
                raise InputError(f"`labels` must be among {known}, not {labels}.")
            chosen = [known.index(label) for label in labels]
        titles = [f"{known[at]}\nK-S p = {table['ks_pvalue'].iloc[at]:.2g}" for at in chosen]
        values = values[:, chosen]
        figure = plot_uniformity(values, _autocorrelation(values, lags), titles)
        if labels is None and len(chosen) < len(known):
            figure.suptitle(
                f"The {len(chosen)} least uniform of {len(known)}; choose with `labels`"
            )
        return figure


def _autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    lags, centred = min(as_count(lags, "lags"), len(values) - 1), values - values.mean(axis=0)
    products = [np.sum(centred[lag:] * centred[:-lag], axis=0) for lag in range(1, lags + 1)]
    return np.array(products) / np.sum(centred**2, axis=0)
