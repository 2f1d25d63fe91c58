"""`ExactTestResult`: what every exact test returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from riemstat.plotting.null_distribution import plot_null_distribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class ExactTestResult:
    """The outcome of `gamma_test`, `neyman_test` or `conditional_test`.

    Attributes
    ----------
    statistic : float
        Its value for the data.
    pvalue : float
        The share of the data and the replicates whose statistic is at least the data's. Under the
        model, the chance that it is α or less is at most α.
    null_distribution : ndarray, shape (replicates,)
        The statistic of each replicate.
    statistic_name : str
    sweeps : int
        Of the Gibbs sampler, in each run.
    fit : dict of str to float
        The maximum likelihood `shape` and `scale` in `gamma_test`; empty in the others.

    Examples
    --------
    >>> import riemstat as rs
    >>> result = rs.gamma_test([1.2, 0.4, 2.2, 3.9, 1.5], replicates=99, rng=0)
    >>> result.null_distribution.shape, round(result.fit["shape"], 2)
    ((99,), 2.19)
    """

    statistic: float
    pvalue: float
    null_distribution: np.ndarray
    statistic_name: str
    sweeps: int
    fit: dict[str, float]

    def __repr__(self) -> str:
        return (
            f"ExactTestResult({self.statistic_name} = {self.statistic:.4g}, "
            f"pvalue={self.pvalue:.4g}, {len(self.null_distribution):,} replicates of "
            f"{self.sweeps:,} sweeps)"
        )

    def plot(self, ax: Any = None) -> "Figure":
        """Draw the null distribution, with the data's value and the tail beyond it."""
        return plot_null_distribution(
            self.null_distribution, self.statistic, self.pvalue, self.statistic_name, ax
        )
