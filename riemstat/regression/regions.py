"""`ConfidenceRegion`: the parameters that a sample does not rule out."""

import functools
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import Seed
from riemstat.errors import InputError
from riemstat.manifolds.mean_value.curve_fit_adapter import as_parameters
from riemstat.regression import projections
from riemstat.regression.coverage import Coverage, simulate_coverage
from riemstat.regression.extent import Extent
from riemstat.regression.fitted_sample import parameter_freedoms
from riemstat.regression.inputs import Parameters
from riemstat.regression.statistics import threshold

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from riemstat.regression.fit import LeastSquaresFit


@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """A joint confidence region, made by `LeastSquaresFit.region`.

    Attributes
    ----------
    fit : LeastSquaresFit
    level : float
    kind : {"exact", "pazman", "likelihood", "wald"}
    threshold : float
        The region is where `statistic` is at most this: a quantile of χ² if the noise is known,
        of m F if its scale is estimated, and of Hotelling's T² with robust errors.

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
    >>> region = rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1]).region(0.95)
    >>> region.contains([[0, 1], [0, 2]])
    array([ True, False])
    """

    fit: "LeastSquaresFit"
    level: float
    kind: str
    threshold: float

    def __repr__(self) -> str:
        body = self.table() if self._extent.holds_estimate() else "It does not hold the estimate."
        return f"ConfidenceRegion(level={self.level:g}, kind={self.kind!r})\n{body}"

    def statistic(self, theta: Parameters) -> np.ndarray:
        """Return the region's statistic, which is infinite where the model is not defined.

        Shapes: (..., m), giving (...).
        """
        points = as_parameters(theta, self.fit.names, "theta")
        values = self._extent.statistic(points.reshape(-1, points.shape[-1]))
        return values.reshape(points.shape[:-1])[()]

    def contains(self, theta: Parameters) -> np.ndarray:
        """Tell whether parameters are in the region.

        Shapes: (..., m), giving booleans (...).
        """
        return self.statistic(theta) <= self.threshold

    def intervals(self, *, simultaneous: bool = True) -> np.ndarray:
        """Return each parameter's least and greatest value in the region, shape (m, 2).

        An end is infinite where the region is unbounded. The region is followed outward from the
        estimate, so a separate piece of it, such as a mirror image, is left out; if a search
        finds one that fits as well, `NonUniqueWarning` says where.

        Parameters
        ----------
        simultaneous : bool
            By default all the intervals hold together at the region's level. With False, each is
            for one parameter alone: the usual t interval for "wald", and the profile likelihood
            interval for "likelihood". The exact region has no such intervals.
        """
        if simultaneous or len(self.fit.names) == 1:
            return self._extent.limits.copy()
        if self.kind == "exact":
            raise InputError(
                "The exact region gives only simultaneous intervals. For one parameter at a time, "
                "use kind='likelihood'."
            )
        singles = threshold(self.level, 1, parameter_freedoms(self.fit)).tolist()
        found = {each: replace(self, threshold=each).intervals() for each in dict.fromkeys(singles)}
        return np.array([found[each][at] for at, each in enumerate(singles)])

    @property
    def is_bounded(self) -> bool:
        """Whether every one of the `intervals` is finite."""
        return self._extent.is_bounded

    def table(self, *, simultaneous: bool = True) -> "pd.DataFrame":
        """Return the estimates and `intervals`, with a row for each parameter.

        The heading says whether they are simultaneous.
        """
        import pandas as pd

        lower, upper = self.intervals(simultaneous=simultaneous).T
        columns = {"estimate": self.fit.estimate, "lower": lower, "upper": upper}
        heading = f"{100 * self.level:g}%, {'simultaneous' if simultaneous else 'each alone'}"
        return pd.DataFrame(columns, index=list(self.fit.names)).rename_axis(columns=heading)

    def coverage(
        self,
        *,
        replicates: int = 10_000,
        truth: Parameters | None = None,
        noise: str = "auto",
        rng: Seed = None,
        executor: Executor | None = None,
        progress: bool | str = "auto",
    ) -> Coverage:
        """Simulate how often such a region holds the truth; see `LeastSquaresFit.coverage`."""
        return simulate_coverage(
            self.fit, self.level, (self.kind,), replicates, truth, noise, rng, executor, progress
        )

    def plot(
        self,
        parameters: projections.Chosen = None,
        *,
        limits: ArrayLike | None = None,
        resolution: int | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the outline of the region, or of its projection if the model has other parameters.

        Parameters
        ----------
        parameters : one or two names or indices, optional
            By default the first two. For one, the least statistic is drawn against it.
        limits : a (low, high) pair for each, optional
        resolution : int, optional
            Nodes of the grid along each axis.
        ax : matplotlib axes, optional
        """
        return projections.plot_regions([self._extent], parameters, limits, resolution, ax)

    @functools.cached_property
    def _extent(self) -> Extent:
        return Extent(self.fit, self.level, self.kind, self.threshold)
