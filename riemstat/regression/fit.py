"""`LeastSquaresFit`: an estimate, its errors, and the regions that go with it."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import Seed, as_choice, as_level
from riemstat.errors import InputError
from riemstat.manifolds.mean_value.surface import MeanValueSurface
from riemstat.regression import projections, statistics
from riemstat.regression.coverage import Coverage, simulate_coverage
from riemstat.regression.curvature import Curvature
from riemstat.regression.extent import Extent
from riemstat.regression.fitted_sample import fit_threshold, observed_sample
from riemstat.regression.inputs import Parameters
from riemstat.regression.regions import ConfidenceRegion

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """The result of `least_squares`, for m parameters and N observations.

    Attributes
    ----------
    names : tuple of str
    estimate : ndarray, shape (m,)
        ``fit["name"]`` is one entry.
    covariance : ndarray, shape (m, m)
        σ² (J' Σ⁻¹ J)⁻¹, the linear approximation to the estimate's covariance.
    sigma : float
        The noise's scale σ, as given or as estimated.
    sigma_is_known : bool
    fitted, residuals : ndarray, shape (N,)
        The means at the estimate, and the observations less those.
    sum_of_squares : float
        Of the residuals, weighted by Σ⁻¹.
    curvature : Curvature

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
    >>> round(rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1])["b"], 6)
    0.97
    """

    names: tuple[str, ...]
    estimate: np.ndarray
    covariance: np.ndarray
    sigma: float
    sigma_is_known: bool
    fitted: np.ndarray
    residuals: np.ndarray
    sum_of_squares: float
    curvature: Curvature
    _surface: MeanValueSurface | None = field(repr=False)

    def __getitem__(self, name: str) -> float:
        return float(dict(zip(self.names, self.estimate))[name])

    def __repr__(self) -> str:
        source = "given" if self.sigma_is_known else f"{self.degrees_of_freedom} degrees of freedom"
        verdict = "small" if self.curvature.is_small else "these intervals may mislead"
        return (
            f"LeastSquaresFit({len(self.fitted)} observations, sigma={self.sigma:.6g}, {source})\n"
            f"{self.summary()}\n{self.curvature}: {verdict}"
        )

    @property
    def standard_errors(self) -> np.ndarray:
        """The square roots of the diagonal of `covariance`, shape (m,)."""
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def degrees_of_freedom(self) -> int:
        """N − m."""
        return len(self.fitted) - len(self.names)

    @property
    def surface(self) -> MeanValueSurface:
        """The model with the fitted noise, σ² Σ, as its covariance."""
        if self._surface is None:
            raise InputError(
                "The model fits the observations exactly, up to rounding, so they say nothing of "
                "the noise. Pass `sigma` to `least_squares`."
            )
        return self._surface

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """Return the estimates, their standard errors, and Wald's interval for each alone."""
        import pandas as pd

        margin = np.sqrt(fit_threshold(self, as_level(level), 1)) * self.standard_errors
        columns = {
            "estimate": self.estimate,
            "standard error": self.standard_errors,
            f"Wald {50 * (1 - level):.6g}%": self.estimate - margin,
            f"Wald {50 * (1 + level):.6g}%": self.estimate + margin,
        }
        return pd.DataFrame(columns, index=list(self.names))

    def region(self, level: float = 0.95, kind: str = "exact") -> ConfidenceRegion:
        """Return a joint confidence region for the parameters.

        It is the set of θ at which a statistic is at most a quantile of χ²(m), or of m F(m, N − m)
        if σ is estimated. With S the sum of squares and P(θ) the projector on the tangent plane,
        and lengths measured by Σ⁻¹, the statistics are these, each over σ²:

        - "exact": ‖P(θ) (y − η(θ))‖², with σ² from the rest of that residual (Halperin; Hartley).
        - "pazman": ‖P(θ̂) (η(θ̂) − η(θ))‖² (Pázman, "Probability distribution of the multivariate
          nonlinear least squares estimates").
        - "likelihood": S(θ) − S(θ̂).
        - "wald": ‖J(θ̂) (θ − θ̂)‖².

        Parameters
        ----------
        level : float
        kind : {"exact", "pazman", "likelihood", "wald"}
            With normal noise the exact region has its level for any model and sample size. The
            next two are close to it unless the intrinsic curvature is large; Wald's ellipsoid
            needs both curvatures to be small.
        """
        level, kind = as_level(level), as_choice(kind, "kind", statistics.KINDS)
        observed_sample(self)  # refuses a model that has changed
        return ConfidenceRegion(self, level, kind, fit_threshold(self, level, len(self.names)))

    def coverage(
        self,
        level: float = 0.95,
        *,
        replicates: int = 10_000,
        truth: Parameters | None = None,
        rng: Seed = None,
        executor: Executor | None = None,
        progress: bool | str = "auto",
    ) -> Coverage:
        """Simulate how often each kind of region holds the truth.

        Samples have normal noise of this fit's size. Each is fitted starting from the truth, and
        its σ is estimated if this fit's was.

        Parameters
        ----------
        level : float
        replicates : int
        truth : array of shape (m,), optional
            By default the estimate.
        rng : int or numpy.random.Generator, optional
        executor : concurrent.futures.Executor, optional
            By default one thread for each core. The result for a seed does not depend on it.
        progress : bool or "auto"
        """
        return simulate_coverage(
            self, as_level(level), statistics.KINDS, replicates, truth, rng, executor, progress
        )

    def plot(
        self,
        parameters: projections.Chosen = None,
        *,
        level: float = 0.95,
        kinds: str | Sequence[str] = statistics.KINDS,
        limits: ArrayLike | None = None,
        resolution: int | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw several kinds of region together; the rest is as in `ConfidenceRegion.plot`."""
        chosen = [kinds] if isinstance(kinds, str) else list(kinds)
        if not chosen:
            raise InputError("`kinds` is empty; name at least one kind of region.")
        regions = [self.region(level, kind) for kind in chosen]
        extents = [Extent(self, each.level, each.kind, each.threshold) for each in regions]
        return projections.plot_regions(extents, parameters, limits, resolution, ax)
