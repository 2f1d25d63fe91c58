"""Finding the lowest minima of a sum of distances: first on samples of the points, then on all."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from riemstat.geometry.derived.logs import compile_searches
from riemstat.optimization.lbfgs import NEAR, lbfgs
from riemstat.optimization.multistart import ROUGH_TOLERANCE, are_close, polish, rough_minima
from riemstat.optimization.tangent_space import coordinates, exp_or_none, frames_at, to_tangent
from riemstat.summaries.sum_of_distances.cut_locus import across_cut_locus
from riemstat.summaries.sum_of_distances.objective import Center, SumOfDistances
from riemstat.summaries.sum_of_distances.starts import (
    best_central_point,
    central_points,
    is_nearly_flat,
    scattered_starts,
    shoulder_start,
    stratified_sample,
)

TOLERANCE = 1e-10
_ROUGH_ITERATIONS = 80
_PROMISING = 1.5  # a value on a sample, over the lowest
_SAMPLE = 4000
_SMALL_SAMPLE, _SECOND_SAMPLE = 64, 512  # of points whose logs are derived


def local_minima(objective: SumOfDistances, max_iterations: int) -> list[Center]:
    """Return distinct local minima that could be the lowest, best first.

    The list is empty if there is no start from which every point can be reached. With a derived
    `log` the last answer is kept, since `scale` so often follows a mean of the same points. It
    stays with the compiled geometry, and so goes when the manifold changes.
    """
    if not objective.is_costly:
        return _search(objective, max_iterations)
    geometry, arrays = objective.geometry, (objective.points, objective.weights)
    key = (objective.power, max_iterations, *[array.tobytes() for array in arrays])
    last_key, minima = geometry.memo.get("last minima", (None, []))
    if key != last_key:
        with ThreadPoolExecutor(1) as pool:
            # Any error will recur where the program is needed.
            pool.submit(compile_searches, geometry, objective.points)
            _compile_steps(objective)
            minima = _search(objective, max_iterations)
        geometry.memo["last minima"] = key, minima
    return minima


def _search(objective: SumOfDistances, max_iterations: int) -> list[Center]:
    rng = np.random.default_rng(0)
    tolerance = TOLERANCE / (1 if objective.is_costly else 100)
    if objective.is_convex:
        # One descent is enough, and a start from a sample's minimum would save it no step.
        start = objective.at(best_central_point(objective, rng))
        return [] if np.isinf(start.value) else [lbfgs(objective, start, tolerance, max_iterations)]
    rough = _rough_search(objective, min(max_iterations, _ROUGH_ITERATIONS), rng)
    if not objective.is_costly:
        return polish(objective, rough, tolerance, max_iterations)
    return polish(objective, rough, tolerance, max_iterations, partial(across_cut_locus, objective))


def rival_minima(objective: SumOfDistances) -> list[Center]:
    """Return rough local minima that are not far above the lowest, which is among them."""
    if objective.is_convex:
        return []
    return _rough_search(objective, _ROUGH_ITERATIONS, np.random.default_rng(0))


def _rough_search(
    objective: SumOfDistances, max_iterations: int, rng: np.random.Generator
) -> list[Center]:
    """Descend from many starts on a sample of the points, and evaluate the ends on all of them."""
    sample = stratified_sample(objective, _SMALL_SAMPLE if objective.is_costly else _SAMPLE, rng)
    start = min(map(sample.at, central_points(sample, rng)), key=lambda each: each.value)
    if np.isinf(start.value):
        return []
    first = lbfgs(sample, start, ROUGH_TOLERANCE, max_iterations)
    minima, starts = [first], []
    if start.value and not is_nearly_flat(sample, first, rng):
        starts = scattered_starts(sample, first, rng)
        minima = rough_minima(sample, starts, max_iterations)
        if not any(are_close(sample, first, other, NEAR) for other in minima):
            minima.append(first)
    if objective.is_costly and sample is not objective:
        # So small a sample has minima by accident, and may lack one. A larger one shows which.
        minima += shoulder_start(sample, starts, minima)
        sample = stratified_sample(objective, _SECOND_SAMPLE, rng)
        minima = rough_minima(sample, _promising(minima, sample), max_iterations)
    return minima if sample is objective else _promising(minima, objective)


def _promising(minima: list[Center], objective: SumOfDistances) -> list[Center]:
    """Evaluate the lower of a sample's minima on more of the points, and sort them."""
    lowest = min((each.value for each in minima), default=0.0)
    # The best goes last, so that the geodesics are at hand for its descent.
    minima = sorted(minima, key=lambda each: -each.value)
    again = [objective.at(each.point) for each in minima if each.value <= _PROMISING * lowest]
    return sorted(again, key=lambda each: each.value)


def _compile_steps(objective: SumOfDistances) -> None:
    """Build the small programs of a descent, while another thread builds the large one."""
    geometry, point = objective.geometry, objective.points[0]
    zero = to_tangent(geometry, np.zeros_like(point), point)
    exp_or_none(geometry, zero, point)
    coordinates(geometry, zero[None], frames_at(geometry, point[None])[0], point)
