"""`LeastSquaresFit`: an estimate, its errors, and the regions that go with it."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._validation import Seed, as_choice, as_level
from riemstat.errors import InputError, _warn
from riemstat.manifolds.mean_value.surface import MeanValueSurface
from riemstat.regression import curve_plot, prediction, projections, statistics
from riemstat.regression.ascent import Function
from riemstat.regression.coverage import Coverage, simulate_coverage
from riemstat.regression.curvature import Curvature, CurvatureWarning
from riemstat.regression.extent import Extent
from riemstat.regression.fitted_sample import (
    joint_threshold,
    noise_freedom,
    noise_surface,
    observed_sample,
    parameter_freedoms,
)
from riemstat.regression.inputs import Parameters, as_quantity
from riemstat.regression.prediction import Prediction
from riemstat.regression.predictors import Predictors, means_at, single_predictor
from riemstat.regression.profile_intervals import ProfileIntervals
from riemstat.regression.regions import ConfidenceRegion
from riemstat.regression.sandwich import Sandwich
from riemstat.regression.unequal_variances import UnequalVarianceWarning

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TRIAL_FITS = 1000  # that check Wald's region for a curved model


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """The result of `least_squares`, for m parameters and N observations.

    Attributes
    ----------
    names : tuple of str
    estimate : ndarray, shape (m,)
        ``fit["name"]`` is one entry.
    covariance : ndarray, shape (m, m)
        σ² (J' Σ⁻¹ J)⁻¹, the linear approximation to the estimate's covariance; or the sandwich.
    sigma : float
        The noise's scale σ, as given or as estimated. If the variances are unequal, it is only
        their root mean square, and robust errors do not use it.
    sigma_is_known : bool
    fitted, residuals : ndarray, shape (N,)
        The means at the estimate, and the observations less those.
    sum_of_squares : float
        Of the residuals, weighted by Σ⁻¹.
    curvature : Curvature
    errors : {"classical", "robust"}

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
    errors: str = "classical"
    _sandwich: Sandwich[np.ndarray] | None = field(default=None, repr=False)  # if they are robust
    _cautions: tuple[str, ...] = field(default=(), repr=False)
    _y_label: str = field(default="y", repr=False)

    def __getitem__(self, name: str) -> float:
        return float(dict(zip(self.names, self.estimate))[name])

    def __repr__(self) -> str:
        source = "given" if self.sigma_is_known else f"{self.degrees_of_freedom} degrees of freedom"
        noise = f"sigma={self.sigma:.6g}, {source}"
        if self.errors == "robust":
            freedoms = ", ".join(f"{each:.1f}" for each in parameter_freedoms(self))
            noise = f"robust errors with {freedoms} degrees of freedom"
        heading = f"LeastSquaresFit({len(self.fitted)} observations, {noise})"
        return "\n".join(map(str, [heading, self.summary(), self.curvature, *self._cautions]))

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
        """The model with the fitted noise, σ² Σ, as its covariance. A robust fit warns of that."""
        if self.errors == "robust":
            _warn(
                "Robust errors give no model of the noise, so this surface has one σ for all the "
                "observations. Its lengths, and densities and posteriors on it, are not robust. "
                "For those, give the surface a `covariance` that follows the noise.",
                UnequalVarianceWarning,
            )
        return noise_surface(self)

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """Return the estimates, their standard errors, and Wald's interval for each alone."""
        import pandas as pd

        squared_t = statistics.threshold(as_level(level), 1, parameter_freedoms(self))
        margin = np.sqrt(squared_t) * self.standard_errors
        columns = {
            "estimate": self.estimate,
            "standard error": self.standard_errors,
            f"Wald {50 * (1 - level):.6g}%": self.estimate - margin,
            f"Wald {50 * (1 + level):.6g}%": self.estimate + margin,
        }
        return pd.DataFrame(columns, index=list(self.names))

    def interval(
        self, function: Callable[[np.ndarray], ArrayLike] | str, level: float = 0.95
    ) -> tuple[float, float]:
        """Return the profile likelihood interval of one parameter, or of a function of them all.

        It is the range of g(θ) over the θ with S(θ) − S(θ̂) ≤ t² σ², for Student's t (Bates and
        Watts, "Nonlinear regression analysis and its applications"). It does not depend on how the
        model is parametrized. With robust errors, σ² is multiplied by the ratio of g's sandwich
        variance to its classical one, and t has the former's degrees of freedom.

        Parameters
        ----------
        function : callable or str
            A parameter's name; or g, which takes the parameters as an array of shape (m,) and
            returns one number. It runs in plain Python, and must be continuous but for poles.
        level : float

        Returns
        -------
        lower, upper : float
            Infinite where the data set no limit. They come from local searches, which follow the
            region outward from the estimate.

        Examples
        --------
        >>> import numpy as np, riemstat as rs
        >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
        >>> fit = rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1])
        >>> np.round(fit.interval(lambda theta: (3 - theta[0]) / theta[1]), 2)  # where y is 3
        array([2.59, 3.52])
        """
        quantity = as_quantity(function, self.names, self.estimate)
        lower, upper = self._profile([quantity], as_level(level), np.zeros(1))[0].tolist()
        return lower, upper

    def predict(
        self,
        x: Predictors | None = None,
        level: float = 0.95,
        kind: str = "confidence",
        *,
        variance: ArrayLike | None = None,
    ) -> Prediction:
        """Return the fitted curve at `x`, with a pointwise band from the profile likelihood.

        The confidence band is the `interval` of f(x, θ) at each x. The prediction band holds the
        values y with min over θ of S(θ) + (y − f(x, θ))² / v at most S(θ̂) + t² σ², for a new,
        independent and normal observation of variance σ² v. In a linear model both are the
        textbook's.

        Parameters
        ----------
        x : array, DataFrame or dict, optional
            Laid out as `xdata` was in `from_curve`; for one predictor, of any shape. By default
            the observations' own, which any surface has.
        level : float
        kind : {"confidence", "prediction"}
            Robust errors give no prediction band, since they do not model the noise at x.
        variance : float or array, optional
            v for each x, in the unit of the surface's `covariance`. It is needed if that is uneven.

        Examples
        --------
        >>> import riemstat as rs
        >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
        >>> band = rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1]).predict([2.5, 5])
        >>> band.lower.round(2), band.upper.round(2)
        (array([2.14, 4.01]), array([2.91, 5.89]))
        """
        level, kind = as_level(level), as_choice(kind, "kind", prediction.KINDS)
        if kind == "prediction" and self.errors == "robust":
            raise InputError(
                "A prediction band needs the noise's variance at `x`, which robust errors do not "
                "estimate. Give the surface a `covariance` that follows the noise, fit with "
                "classical errors, and pass `variance` here."
            )
        if kind == "confidence" and variance is not None:
            raise InputError('`variance` is that of a new observation: pass kind="prediction".')
        surface = noise_surface(self)
        observed_sample(self)  # refuses a model that has changed
        means, shape = means_at(surface, x, self.estimate, self.fitted)
        noises = np.zeros(shape)
        if kind == "prediction":
            covariance = surface.covariance / self.sigma**2
            noises = (
                self.sigma * prediction.new_variances(variance, covariance, shape, x is None) ** 0.5
            )
        with user_code.running():
            values = np.reshape([mean(self.estimate) for mean in means], shape)
        for row in np.flatnonzero(~np.isfinite(values)):
            raise InputError(f"The fitted model is not finite at row {row} of `x`.")
        ends = self._profile(means, level, noises.ravel()) if means else np.empty((0, 2))
        lower, upper = ends.T.reshape(2, *shape)
        return Prediction(values[()], lower, upper, level, kind)

    def region(self, level: float = 0.95, kind: str | None = None) -> ConfidenceRegion:
        """Return a joint confidence region for the parameters.

        It is the set of θ at which a statistic is at most a quantile of χ²(m), or of m F(m, N − m)
        if σ is estimated. With S the sum of squares and P(θ) the projector on the tangent plane,
        and lengths measured by Σ⁻¹, the statistics are these, each over σ²:

        - "exact": ‖P(θ) (y − η(θ))‖², with σ² from the rest of that residual (Halperin; Hartley).
        - "pazman": ‖P(θ̂) (η(θ̂) − η(θ))‖² (Pázman, "Probability distribution of the multivariate
          nonlinear least squares estimates").
        - "likelihood": S(θ) − S(θ̂).
        - "wald": ‖J(θ̂) (θ − θ̂)‖².

        With robust errors there are only Pázman's and Wald's. They measure lengths by the sandwich,
        and the quantile is of Hotelling's T² (Pustejovsky and Tipton).

        Parameters
        ----------
        level : float
        kind : {"exact", "pazman", "likelihood", "wald"}, optional
            With normal noise the exact region has its level for any model and sample size. The
            next two are close to it unless the intrinsic curvature is large; Wald's ellipsoid
            needs both curvatures to be small. The default is "exact", or "pazman" if the errors
            are robust.

        Warns
        -----
        CurvatureWarning
            If Wald's region is asked for, and misses twice as often as it should in simulations.
        """
        region = self._region(level, self._kinds[0] if kind is None else kind)
        if kind == "wald" and not self.curvature.is_small:
            noise = "residuals" if self.errors == "robust" else "normal"
            rate = region.coverage(replicates=_TRIAL_FITS, noise=noise, rng=0)["wald"]
            if 1 - rate > 2 * (1 - level) + 0.005:
                _warn(
                    f"The model is so curved that Wald's joint {100 * level:g}% region holds the "
                    f"truth in {100 * rate:.0f}% of simulated samples. Use the default `kind`.",
                    CurvatureWarning,
                )
        return region

    def coverage(
        self,
        level: float = 0.95,
        *,
        replicates: int = 10_000,
        truth: Parameters | None = None,
        noise: str = "auto",
        rng: Seed = None,
        executor: Executor | None = None,
        progress: bool | str = "auto",
    ) -> Coverage:
        """Simulate how often each kind of region, and each of Wald's intervals, holds the truth.

        Each sample is fitted starting from the truth, and gets errors of the same kind as this fit.

        Parameters
        ----------
        level : float
        replicates : int
        truth : array of shape (m,), optional
            By default the estimate.
        noise : {"auto", "normal", "residuals"}
            Normal with the covariance σ² Σ; or rᵢ / √(1 − hᵢ) with a random sign, the wild
            bootstrap. "auto" is the latter if the errors are robust or the variances look unequal.
        rng : int or numpy.random.Generator, optional
        executor : concurrent.futures.Executor, optional
            By default one thread for each core. The result for a seed does not depend on it.
        progress : bool or "auto"
        """
        return simulate_coverage(
            self, as_level(level), self._kinds, replicates, truth, noise, rng, executor, progress
        )

    def plot(
        self,
        parameters: projections.Chosen = None,
        *,
        level: float = 0.95,
        kinds: str | Sequence[str] | None = None,
        limits: ArrayLike | None = None,
        resolution: int | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw kinds of region, by default all; the rest is as in `ConfidenceRegion.plot`."""
        kinds = self._kinds if kinds is None else kinds
        chosen = [kinds] if isinstance(kinds, str) else list(kinds)
        if not chosen:
            raise InputError("`kinds` is empty; name at least one kind of region.")
        regions = [self._region(level, kind) for kind in chosen]
        extents = [Extent(self, each.level, each.kind, each.threshold) for each in regions]
        return projections.plot_regions(extents, parameters, limits, resolution, ax)

    def plot_curve(
        self,
        x: ArrayLike | None = None,
        *,
        level: float = 0.95,
        kind: str = "confidence",
        variance: ArrayLike | None = None,
        xscale: str | None = None,
        axes: "Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the data with the fitted curve and its band, and below them the residuals.

        The residuals are over their standard deviations in σ² Σ. A model that is not a curve in one
        predictor is drawn against its fitted means, with no band. The axes take the names of
        `xdata` and `y`, if those were pandas Series.

        Parameters
        ----------
        x : array of shape (n,), optional
            Where to draw the curve; by default across the data.
        level, kind, variance
            As in `predict`.
        xscale : {"linear", "log"}, optional
            By default "log" if the values crowd near zero, as a dilution series does.
        axes : two matplotlib axes, optional

        Examples
        --------
        >>> import riemstat as rs
        >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
        >>> figure = rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1]).plot_curve([0, 2, 5])
        """
        surface = noise_surface(self)
        variances = prediction.new_variances(None, surface.covariance, self.fitted.shape, True)
        return curve_plot.plot_curve(
            lambda nodes: self.predict(nodes, level, kind, variance=variance),
            single_predictor(surface, len(self.fitted)),
            (self.fitted + self.residuals, self.fitted, self.residuals / np.sqrt(variances)),
            self._y_label,
            x,
            xscale,
            axes,
        )

    @property
    def _kinds(self) -> tuple[str, ...]:
        return statistics.ROBUST_KINDS if self.errors == "robust" else statistics.KINDS

    def _region(self, level: float, kind: str) -> ConfidenceRegion:
        level, kind = as_level(level), as_choice(kind, "kind", statistics.KINDS)
        if kind not in self._kinds:
            raise InputError(
                f"The {statistics.LABELS[kind]} region assumes equal variances, so a robust fit "
                "has none. Use kind='pazman', or `fit.interval` for profile intervals."
            )
        observed_sample(self)  # refuses a model that has changed
        return ConfidenceRegion(self, level, kind, joint_threshold(self, level))

    def _profile(self, functions: list[Function], level: float, noises: np.ndarray) -> np.ndarray:
        sample, freedom = observed_sample(self), noise_freedom(self)
        return ProfileIntervals(sample, self.names, functions, level, freedom).ends(noises)
