"""What a fit warns of: each reason why its errors may not mean what they seem to."""

from typing import NamedTuple

from riemstat.errors import InputWarning
from riemstat.regression.curvature import GUIDE, Curvature, CurvatureWarning
from riemstat.regression.unequal_variances import Trend, UnequalVarianceWarning


class Caution(NamedTuple):
    """A warning, and the few words that the fit's `repr` keeps of it."""

    brief: str
    message: str
    category: type[Warning]


def on_bound(names: list[str]) -> Caution:
    return Caution(
        f"{', '.join(names)} lies on a bound, so these intervals may mislead.",
        f"The estimate of {', '.join(names)} lies on a bound. Standard errors, and every region "
        "but the exact one, assume that it does not.",
        InputWarning,
    )


def at_kink() -> Caution:
    return Caution(
        "The minimum lies at a kink: these errors are those of its less certain side.",
        "The minimum lies at a kink, as when a line breaks at a data point. The model's slopes "
        "differ on its sides, and the standard errors and curvatures are those of the side where "
        "the errors are larger: a rough guide, as the estimate is not normal. Report "
        "`fit.interval(name)` and `fit.predict(x)`, which follow the sum of squares on both sides.",
        CurvatureWarning,
    )


def curved(names: list[str], curvature: Curvature) -> Caution:
    advice = "" if curvature.intrinsic > GUIDE else " Another parametrization may cure it."
    return Caution(
        f"These intervals may mislead for {', '.join(names)}; see `interval`.",
        f"Intervals from these standard errors mislead for {', '.join(names)}: the likelihood "
        "allows values well beyond them. The model's parameter-effects curvature is "
        f"{curvature.parameter_effects:.3g} and its intrinsic curvature is "
        f"{curvature.intrinsic:.3g}. Report the profile interval instead, "
        f"`fit.interval({names[0]!r})`, which is also for one parameter at a time.{advice}",
        CurvatureWarning,
    )


def unequal_variances(trend: Trend) -> Caution:
    return Caution(
        "The variances look unequal, so these intervals may mislead; see errors='robust'.",
        f"The variances look unequal: the residuals' size changes about {trend.ratio:.2g}-fold "
        f"over the observations (p = {trend.pvalue:.1g}), so some intervals are too narrow and "
        'others too wide. Pass errors="robust" to `least_squares`, or give the surface a '
        "`covariance` that follows the noise. A curve that misses the data can look the same: "
        "see `fit.plot_curve()`.",
        UnequalVarianceWarning,
    )
