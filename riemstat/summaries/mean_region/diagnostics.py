"""Warnings for where a mean's normal law fails, which is judged on the region's own scale."""

import numpy as np

from riemstat.errors import ConvergenceWarning, NonUniqueWarning, _warn
from riemstat.summaries.mean_region.sandwich import Sandwich
from riemstat.summaries.sum_of_distances.objective import Center, SumOfDistances
from riemstat.summaries.sum_of_distances.search import rival_minima
from riemstat.summaries.tangent.chart import TangentChart, exps, logs_of
from riemstat.summaries.tangent.cut_locus import near_cut_locus

_MOST_AXES = 4
# The objective's rise over the Hessian's forecast. At 0.9, a 95% interval covers 92%.
_LEAST_RISE, _MOST_RISE = 0.9, 1.3
_MOST_LOSS = 0.5  # the share of the Hessian that the cut locus may take away without a warning
_TINY = 1e-3  # a radius, over the points' distance, within which rounding would judge


def warn_if_unsound(
    objective: SumOfDistances, mean: Center, chart: TangentChart, law: Sandwich, reach: float
) -> None:
    """Look over the region, which extends for `reach` standard errors, and for rivals beyond it."""
    if objective.geometry.properties.is_flat and objective.is_convex:
        return
    rises = _rises(objective, mean, chart, law, reach)
    # Where the region allows for the cut locus, the few points that happen to cross it say little.
    is_allowed_for = law.loss > 0 and objective.geometry.properties.is_flat
    least = -np.inf if is_allowed_for else _LEAST_RISE - law.loss
    worst = rises.min() if rises.min() < least else rises.max()
    if (distance := _distance_to_rival(objective, mean, chart, law, reach)) is not None:
        _warn(
            f"The region may miss the mean: another local minimum, at a distance of "
            f"{distance:.3g}, is as low within sampling error.",
            NonUniqueWarning,
        )
    elif law.loss > _MOST_LOSS:
        _warn(
            "The region may be too small: so many points lie near the mean's cut locus that the "
            "mean is barely determined, and the region's allowance for them is rough.",
            ConvergenceWarning,
        )
    elif not least <= worst <= _MOST_RISE:
        near = near_cut_locus(objective.geometry, mean.logs, mean.distances**2, mean.point, 0.25)
        cause = "there are too few points for so curved a space"
        if len(near):
            cause = f"{len(near)} of the points lie near the mean's cut locus"
        _warn(
            f"The region may be too {'small' if worst < 1 else 'large'}: {cause}. At its edge the "
            f"mean squared distance has risen by {worst:.2f} times what the normal law assumes.",
            ConvergenceWarning,
        )


def _rises(
    objective: SumOfDistances, mean: Center, chart: TangentChart, law: Sandwich, reach: float
) -> np.ndarray:
    """Return [f(v) + f(−v) − 2 f(0)] / v'Hv for the longest semi-axes v.

    A point that crosses the cut locus bends f downwards, which no Hessian at the mean can see
    (Hotz and Huckemann, "Intrinsic means on the circle: uniqueness, locus and asymptotics").
    """
    steps = (reach * law.errors[:, None] * law.axes)[:_MOST_AXES]
    rises = [1.0]
    for step in steps[np.linalg.norm(steps, axis=1) > _TINY * objective.length_scale(mean)]:
        ends = exps(objective.geometry, chart.vectors(np.array([step, -step])), mean.point)
        if np.isfinite(ends).all():
            rise = sum(objective.at(end).value - mean.value for end in ends)
            rises += [rise / (step @ law.hessian @ step)] if np.isfinite(rise) else []
    return np.array(rises)


def _distance_to_rival(
    objective: SumOfDistances, mean: Center, chart: TangentChart, law: Sandwich, reach: float
) -> float | None:
    """Return how far off a minimum outside the region is, if a paired test cannot reject it."""
    weights = objective.weights
    for rival in rival_minima(objective):
        gaps = rival.distances**2 - mean.distances**2
        variance = weights @ (gaps - weights @ gaps) ** 2 / law.freedom
        if weights @ gaps < 1.645 * np.sqrt(variance):
            log, square = logs_of(objective.geometry, rival.point[None], mean.point)
            is_outside = np.linalg.norm(chart.coordinates(log) @ law.axes.T / law.errors) > reach
            if is_outside and square[0] > (0.03 * objective.length_scale(mean)) ** 2:
                return float(np.sqrt(square[0]))
    return None
