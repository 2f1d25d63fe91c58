"""Looking for the lowest of several local minima of a sum of distances."""

import dataclasses
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.derived.logs import compile_searches
from riemstat.optimization.cut_locus import across_cut_locus
from riemstat.optimization.lbfgs import NEAR, TOLERANCE, descend, is_near_lower, is_same
from riemstat.optimization.objective import Objective, Place

_ROUGH = 1e-4
_ROUGH_ITERATIONS = 80
_DISTINCT = 1e-3
_PROMISING = 1.5  # a value on a sample, over the lowest
_SMALL_SAMPLE = 64  # of points whose logs are derived


def local_minima(objective: Objective, iterations: int) -> list[Place]:
    """Return distinct local minima that could be the lowest, best first.

    The list is empty if there is no start from which every point can be reached. With a derived
    `log` the last answer is kept, since `scale` so often follows a mean of the same points. It
    stays with the snapshot, and so goes when the manifold changes.
    """
    if not objective.is_costly:
        return _search(objective, iterations)
    arrays = objective.points, objective.weights
    key = (objective.power, iterations, *[array.tobytes() for array in arrays])
    last_key, minima = vars(objective.geometry).get("_last_minima", (None, []))
    if key != last_key:
        with ThreadPoolExecutor(1) as pool:
            # Any error will recur where the program is needed.
            pool.submit(compile_searches, objective.geometry, objective.points)
            objective.compile_steps()
            minima = _search(objective, iterations)
        vars(objective.geometry)["_last_minima"] = key, minima
    return minima


def _search(objective: Objective, iterations: int) -> list[Place]:
    """Descend from many starts on a sample of the points, and polish what they find on all."""
    rng = np.random.default_rng(0)
    tolerance = TOLERANCE / (1 if objective.is_costly else 100)
    if objective.is_convex:
        # One descent is enough, and a start from a sample's minimum would save it no step.
        first = objective.at(_best_start(objective, rng))
        return [] if np.isinf(first.value) else [descend(objective, first, tolerance, iterations)]
    sample = _sampled(objective, _SMALL_SAMPLE if objective.is_costly else 4000, rng)
    first = min(map(sample.at, _central_points(sample, rng)), key=lambda place: place.value)
    if np.isinf(first.value):
        return []
    rough_iterations = min(iterations, _ROUGH_ITERATIONS)
    rough, starts = [descend(sample, first, _ROUGH, rough_iterations)], []
    if first.value and not _is_nearly_flat(sample, rough[0], rng):
        starts = _starts(sample, rough[0], rng)
        found = _descend_from(sample, starts, rough_iterations)
        is_new = not any(is_same(sample, rough[0], other, NEAR) for other in found)
        rough = found + rough * is_new
    if objective.is_costly and sample is not objective:
        # So small a sample has minima by accident, and may lack one. A larger one shows which.
        rough += _on_a_shoulder(sample, starts, rough)
        sample = _sampled(objective, 8 * _SMALL_SAMPLE, rng)
        rough = _descend_from(sample, _promising(rough, sample), rough_iterations)
    if sample is not objective:
        rough = _promising(rough, objective)
    return _polish(objective, rough, tolerance, iterations)


def _polish(
    objective: Objective, rough: list[Place], tolerance: float, iterations: int
) -> list[Place]:
    rough = sorted((p for p in rough if np.isfinite(p.value)), key=lambda place: place.value)
    # The slack lets a start that is still far from its minimum take part.
    contenders = [p for p in rough if p.value * (1 - 1e-3 - 10 * p.slope**2) <= rough[0].value]
    found: list[Place] = []
    for place in contenders[:4]:
        known = found if objective.is_costly else []
        place = descend(objective, place, tolerance, iterations, known)
        if objective.is_costly and not any(place is other for other in found):
            place = _lowest_nearby(objective, place, tolerance, iterations)
        twins = [other for other in found if is_same(objective, place, other, _DISTINCT)]
        found = [other for other in found if not any(other is twin for twin in twins)]
        found.append(min([*twins, place], key=lambda p: (p.slope > tolerance, p.value)))
    return sorted(found, key=lambda place: place.value)


def _on_a_shoulder(objective: Objective, starts: list[Place], minima: list[Place]) -> list[Place]:
    """Return the start, if any, that is lowest for its distance from the minima."""
    lowest = min(place.value for place in minima)

    def bend(start: Place) -> float:
        # By the triangle inequality, no point's distance changes by more than the base moves.
        apart = min(np.abs(start.distances - other.distances).max() for other in minima)
        is_apart = apart > 0.25 * (objective.weights @ start.distances)
        return (start.value - lowest) / apart**2 if is_apart else np.inf

    return sorted((start for start in starts if np.isfinite(bend(start))), key=bend)[:1]


def _promising(minima: list[Place], objective: Objective) -> list[Place]:
    """Evaluate the lower of a sample's minima on more of the points, and sort them."""
    lowest = min((place.value for place in minima), default=0.0)
    # The best goes last, so that the geodesics are at hand for its descent.
    minima = sorted(minima, key=lambda place: -place.value)
    places = [objective.at(place.point) for place in minima if place.value <= _PROMISING * lowest]
    return sorted(places, key=lambda place: place.value)


def _descend_from(objective: Objective, starts: list[Place], iterations: int) -> list[Place]:
    found: list[Place] = []
    for start in starts:
        if np.isfinite(start.value):
            place = descend(objective, start, _ROUGH, iterations, found)
            if not any(place is other for other in found):
                found = [p for p in found if not is_near_lower(objective, p, place)] + [place]
    return found


def _lowest_nearby(objective: Objective, place: Place, tolerance: float, iterations: int) -> Place:
    while place.slope <= _ROUGH and (point := across_cut_locus(objective, place)) is not None:
        beyond = descend(objective, objective.at(point), tolerance, iterations)
        if not beyond.value < place.value * (1 - 1e-12):
            break
        place = beyond
    return place


def _best_start(objective: Objective, rng: np.random.Generator) -> np.ndarray:
    few = _picked(objective, np.arange(len(objective.points)), 8, rng)
    return min(_central_points(objective, rng), key=lambda point: few.at(point).value)


def _sampled(objective: Objective, size: int, rng: np.random.Generator) -> Objective:
    if len(objective.points) <= 2 * size:
        return objective
    from scipy.spatial import KDTree

    # In a tree's order each pick stands for one small cell, which makes the sample stratified.
    flat = objective.points.reshape(len(objective.points), -1)
    # In standard units, a cell does not hold both faces of a thin surface.
    varies = np.ptp(flat, axis=0) > 1e-10 * np.abs(flat).max(axis=0)
    standard = flat / np.where(varies, flat.std(axis=0), np.inf)
    order = KDTree(standard, leafsize=max(1, len(flat) // size // 2)).indices
    return _picked(objective, order, size, rng)


def _picked(
    objective: Objective, order: np.ndarray, size: int, rng: np.random.Generator
) -> Objective:
    """Return one point from each of `size` stretches of this order that have equal weight."""
    levels = (np.arange(size) + rng.uniform(size=size)) / size
    picks = np.searchsorted(np.cumsum(objective.weights[order]), levels).clip(max=len(order) - 1)
    rows, counts = np.unique(order[picks], return_counts=True)
    return dataclasses.replace(objective, points=objective.points[rows], weights=counts / size)


def _central_points(objective: Objective, rng: np.random.Generator) -> Iterator[np.ndarray]:
    average = objective.geometry._hook("_rough_mean")(objective.points, objective.weights)
    settled, inside = _settle(objective.geometry, average)
    if inside:
        yield settled
    gaps = (objective.points - average).reshape(len(objective.points), -1)
    central = objective.points[np.argmin(np.einsum("ij,ij->i", gaps, gaps))]
    yield central
    if not inside:  # a user's `log` may have no value between two of the points
        nudge = 1e-2 * np.abs(central).max() * rng.standard_normal(central.shape)
        if (beside := objective.step(nudge, central)) is not None:
            yield beside


@compiled
def _settle(geometry: Any, point: Any) -> tuple[Any, Any]:
    settled = geometry._settle(point)
    return settled, geometry._contains(settled)


def _is_nearly_flat(objective: Objective, centre: Place, rng: np.random.Generator) -> bool:
    """Tell whether distances from far out are those of the centre's tangent space."""
    reach = centre.distances.max()
    aside = [_random_vector(objective, centre.point, reach, rng) for _ in range(2)]
    for vector in (*centre.logs[np.argsort(centre.distances)[-2:]], *aside):
        products = objective.inner_products(centre.logs, vector, centre.point)
        flat = centre.distances**2 - 2 * products + objective.length(vector, centre.point) ** 2
        if (outpost := objective.step(vector, centre.point)) is None:
            return False
        actual = objective.at(outpost).distances ** 2
        if not objective.weights @ np.abs(actual - flat) <= 0.03 * (objective.weights @ flat):
            return False
    return True


def _random_vector(
    objective: Objective, point: np.ndarray, length: float, rng: np.random.Generator
) -> np.ndarray:
    noise = objective.tangent(rng.standard_normal(point.shape), point)
    return noise * length / objective.length(noise, point)


def _starts(objective: Objective, first: Place, rng: np.random.Generator) -> list[Place]:
    """Return places beside the first minimum, which may be a saddle, and beside the points."""
    count = len(objective.points)
    spread = objective.weights @ first.distances
    most = max(6, 200 // count) if objective.is_costly else 48  # few points are soon tried
    anchors = objective.points[rng.permutation(count)[:most]]
    starts = []
    for anchor in (first.point, *anchors):
        noise = _random_vector(objective, anchor, 0.15 * spread, rng)
        both_ways = anchor is first.point or count <= 3
        points = [objective.step(sign * noise, anchor) for sign in (1, -1)[: 1 + both_ways]]
        starts += [objective.at(point) for point in points if point is not None]
    beside, others = starts[:2], sorted(starts[2:], key=lambda place: place.value)
    # The lowest starts often share one basin, so some of the rest go too.
    return [*beside, *others[:6], *others[6::8]]
