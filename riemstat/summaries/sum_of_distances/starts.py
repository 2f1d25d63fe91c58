"""Where descents on a sum of distances start, and the samples of the points on which they run."""

from collections.abc import Iterator

import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.orbits import gathered, settle
from riemstat.optimization.tangent_space import exp_or_none, inner_products, to_tangent
from riemstat.summaries.sum_of_distances.objective import Center, SumOfDistances

_FLAT = 0.03  # the relative error of the tangent space's squared distances
_JITTER = 0.15  # of a start, as a share of the mean distance
_APART = 0.25  # from every minimum, likewise
_settle = compiled(settle)


def central_points(objective: SumOfDistances, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield a rough mean, if it is on the manifold, and the point nearest to it."""
    points = gathered(objective.geometry, objective.points)
    average = objective.rough_mean(points, objective.weights)
    settled, inside = _settle(objective.geometry, average)
    if inside:
        yield settled
    gaps = (points - average).reshape(len(points), -1)
    central = objective.points[np.argmin(np.einsum("ij,ij->i", gaps, gaps))]
    yield central
    if not inside:  # a user's `log` may have no value between two of the points
        nudge = 1e-2 * np.abs(central).max() * rng.standard_normal(central.shape)
        if (beside := exp_or_none(objective.geometry, nudge, central)) is not None:
            yield beside


def best_central_point(objective: SumOfDistances, rng: np.random.Generator) -> np.ndarray:
    """Return the best of the `central_points`, as judged on a few of the points."""
    few = _sample_in_order(objective, np.arange(len(objective.points)), 8, rng)
    return min(central_points(objective, rng), key=lambda point: few.at(point).value)


def scattered_starts(
    objective: SumOfDistances, first: Center, rng: np.random.Generator
) -> list[Center]:
    """Return starts beside the first minimum, which may be a saddle, and beside the points."""
    count, jitter = len(objective.points), _JITTER * objective.length_scale(first)
    most = max(6, 200 // count) if objective.is_costly else 48  # few points are soon tried
    starts = []
    for base in (first.point, *objective.points[rng.permutation(count)[:most]]):
        noise = _random_vector(objective, base, jitter, rng)
        signs = (1, -1) if base is first.point or count <= 3 else (1,)
        points = [exp_or_none(objective.geometry, sign * noise, base) for sign in signs]
        starts += [objective.at(point) for point in points if point is not None]
    beside, others = starts[:2], sorted(starts[2:], key=lambda each: each.value)
    if objective.power == objective.geometry.dim == 1 and not objective.is_costly:
        # On a closed curve a sum of distances has many minima, and the lowest is at a point.
        beside.append(min(map(objective.at, objective.points), key=lambda each: each.value))
    # The lowest starts often share one basin, so some of the rest go too.
    return [*beside, *others[:6], *others[6::8]]


def shoulder_start(
    objective: SumOfDistances, starts: list[Center], minima: list[Center]
) -> list[Center]:
    """Return the start, if any, that is lowest for its distance from the minima."""
    lowest = min(minimum.value for minimum in minima)

    def curvature(start: Center) -> float:
        # By the triangle inequality, no point's distance changes by more than the base moves.
        apart = min(np.abs(start.distances - other.distances).max() for other in minima)
        is_apart = apart > _APART * objective.length_scale(start)
        return (start.value - lowest) / apart**2 if is_apart else np.inf

    return sorted((start for start in starts if np.isfinite(curvature(start))), key=curvature)[:1]


def is_nearly_flat(objective: SumOfDistances, center: Center, rng: np.random.Generator) -> bool:
    """Tell whether distances from far out are the tangent space's, so that one start is enough."""
    geometry, m, weights = objective.geometry, center.point, objective.weights
    aside = [_random_vector(objective, m, center.distances.max(), rng) for _ in range(2)]
    for vector in (*center.logs[np.argsort(center.distances)[-2:]], *aside):
        products = inner_products(geometry, center.logs, vector, m)
        flat = center.distances**2 - 2 * products + objective.norm(vector, m) ** 2
        if (far_out := exp_or_none(geometry, vector, m)) is None:
            return False
        actual = objective.at(far_out).distances ** 2
        if not weights @ np.abs(actual - flat) <= _FLAT * (weights @ flat):
            return False
    return True


def stratified_sample(
    objective: SumOfDistances, size: int, rng: np.random.Generator
) -> SumOfDistances:
    """Return the objective on about `size` of the points, or itself if there are not many more."""
    if len(objective.points) <= 2 * size:
        return objective
    from scipy.spatial import KDTree

    flat = objective.points.reshape(len(objective.points), -1)
    # In standard units, a cell does not hold both faces of a thin surface.
    varies = np.ptp(flat, axis=0) > 1e-10 * np.abs(flat).max(axis=0)
    standard = flat / np.where(varies, flat.std(axis=0), np.inf)
    # In a tree's order each pick stands for one small cell.
    order = KDTree(standard, leafsize=max(1, len(flat) // size // 2)).indices
    return _sample_in_order(objective, order, size, rng)


def _sample_in_order(
    objective: SumOfDistances, order: np.ndarray, size: int, rng: np.random.Generator
) -> SumOfDistances:
    """Take one point from each of `size` stretches of this order that have equal weight."""
    levels = (np.arange(size) + rng.uniform(size=size)) / size
    picks = np.searchsorted(np.cumsum(objective.weights[order]), levels).clip(max=len(order) - 1)
    rows, counts = np.unique(order[picks], return_counts=True)
    return objective.on_sample(rows, counts / size)


def _random_vector(
    objective: SumOfDistances, point: np.ndarray, length: float, rng: np.random.Generator
) -> np.ndarray:
    noise = to_tangent(objective.geometry, rng.standard_normal(point.shape), point)
    return noise * length / objective.norm(noise, point)
