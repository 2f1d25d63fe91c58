"""`GMMResult`: an estimate by the generalized method of moments."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from riemstat._validation import as_level
from riemstat.moments.snp.forms import Layout, labels_of, split

if TYPE_CHECKING:
    import pandas as pd


class JTest(NamedTuple):
    """Hansen's statistic, and its degrees of freedom."""

    statistic: float
    degrees: int

    @property
    def pvalue(self) -> float:
        """The χ² tail; or 1, if there is nothing to test."""
        from scipy.special import chdtrc

        return float(chdtrc(self.degrees, self.statistic)) if self.degrees else 1.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GMMResult:
    """What `MomentModel.gmm` returns. ``result["beta"]`` is one parameter's estimate.

    Attributes
    ----------
    estimate : ndarray, shape (p,)
        In the order of `labels`.
    covariance : ndarray, shape (p, p)
        The sandwich, with no correction for degrees of freedom.
    j_statistic : float
        Hansen's J. If the conditions hold it is about χ², on `j_degrees_of_freedom`.
    j_degrees_of_freedom : int
        The independent moments less the parameters. With none, J is 0 and its p-value 1.
    observations : int
    weighting : str
        Its name, or "given" for a matrix.
    bandwidth : int
        The lags of autocorrelation that were allowed for.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    j_statistic: float
    j_degrees_of_freedom: int
    observations: int
    weighting: str
    bandwidth: int
    _layout: Layout

    @property
    def labels(self) -> list[str]:
        """The name of each entry of `estimate`."""
        return labels_of(self._layout)

    @property
    def standard_errors(self) -> np.ndarray:
        """Shape (p,)."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def j_pvalue(self) -> float:
        """The chance of a larger J, if the conditions hold."""
        return JTest(self.j_statistic, self.j_degrees_of_freedom).pvalue

    def __getitem__(self, name: str) -> np.ndarray:
        return split(self._layout, self.estimate.copy())[name]

    def table(self, level: float = 0.95) -> "pd.DataFrame":
        """Tabulate the estimates, their standard errors, and Wald's intervals."""
        import pandas as pd
        from scipy.special import ndtri

        half = ndtri((1 + as_level(level)) / 2) * self.standard_errors
        columns = {"estimate": self.estimate, "standard_error": self.standard_errors}
        columns |= {"lower": self.estimate - half, "upper": self.estimate + half}
        return pd.DataFrame(columns, index=self.labels)

    def __repr__(self) -> str:
        head = f"GMM with {self.weighting} weights, on {self.observations:,} observations"
        head += f", with HAC errors of bandwidth {self.bandwidth}" * bool(self.bandwidth)
        test = (
            f"\nHansen's J = {self.j_statistic:.4g} on {self.j_degrees_of_freedom} degrees of "
            f"freedom, p = {self.j_pvalue:.3g}"
        )
        table = self.table().to_string(float_format="{:.5g}".format)
        return f"{head}\n{table}{test * bool(self.j_degrees_of_freedom)}"
