"""Descending to a local minimum of the weighted sum of distances, or of their squares.

The method is Riemannian L-BFGS. It needs no frame, so an iteration costs little beyond one `log`
for each point, in any dimension. Derived logs bring the Hessian with them, so there the last steps
are Newton's.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.derived import frames
from riemstat.optimization.objective import Objective, Place, accuracy_at
from riemstat.optimization.tangent_space import coordinates

TOLERANCE = 1e-10
NEAR = 3e-2  # as a share of the mean distance
_MEMORY = 6
_NEWTON_SLOPE = 3e-3


@compiled
def _carry(geometry: Any, vectors: Any, point: Any, end: Any, downhill: Any) -> tuple[Any, Any]:
    """Bring vectors to `end`, put `downhill` after them, and return them with their Gram matrix."""

    def carry(vector: Any) -> Any:
        if geometry._has_closed_form("parallel_transport"):
            return geometry.parallel_transport(vector, point, end_point=end)
        return geometry.to_tangent(vector, end)

    carried = jnp.concatenate([jax.vmap(carry)(vectors), downhill[None]])
    return carried, frames.gram(geometry, carried, carried, end)


class _Memory:
    """Recent steps, and the changes of the gradient over them."""

    def __init__(self, objective: Objective, place: Place) -> None:
        self.geometry = objective.geometry
        self.vectors = np.zeros((2 * _MEMORY, *place.point.shape))
        self.scale, self.direction = place.stride, place.stride * place.downhill

    def learn(self, before: Place, step: np.ndarray, after: Place) -> None:
        vectors = np.concatenate([self.vectors[2:], [step, before.downhill]])
        vectors, gram = _carry(self.geometry, vectors, before.point, after.point, after.downhill)
        change = np.eye(len(gram))  # the last pair's second vector becomes a difference
        change[-2, -1] = -1
        vectors[-2] -= vectors[-1]
        gram = change @ gram @ change.T
        if gram[-3, -2] > 0 and np.isfinite(gram).all():
            self.scale = gram[-3, -2] / gram[-2, -2]
            pairs = [at for at in range(0, 2 * _MEMORY, 2) if gram[at, at + 1] > 0]
            self.vectors = vectors[:-1]
            self.direction = np.tensordot(_two_loops(gram, pairs, self.scale), vectors, 1)
        else:  # the objective bends downwards, so go faster
            self.scale = 3 * max(self.scale, after.stride)
            self.vectors, self.direction = 0 * self.vectors, self.scale * after.downhill


def _two_loops(gram: np.ndarray, pairs: list[int], scale: float) -> np.ndarray:
    """Nocedal's recursion, on coefficients of the vectors whose inner products are `gram`."""
    coefficients, shares = np.eye(len(gram))[-1], {}
    for at in reversed(pairs):
        shares[at] = gram[at] @ coefficients / gram[at, at + 1]
        coefficients[at + 1] -= shares[at]
    coefficients *= scale
    for at in pairs:
        coefficients[at] += shares[at] - gram[at + 1] @ coefficients / gram[at, at + 1]
    return coefficients


def descend(
    objective: Objective,
    place: Place,
    tolerance: float,
    iterations: int,
    known: Sequence[Place] = (),
) -> Place:
    """Descend until the slope is under `tolerance`, a `known` minimum is near, or no step helps.

    Geodesics that were carried along may no longer be the shortest, so it ends with a search.
    """
    steps, stalls = iter(range(iterations)), 0
    while True:
        place = _quasi_newton(objective, place, tolerance, steps, known)
        if any(place is other for other in known):
            return place
        if not objective.logs.confirm(place.point, accuracy_at(place)):
            return place
        before, place = place, objective.at(place.point)
        # A descent may have been held up by the old geodesics, but also by rounding.
        stalls += before.slope > tolerance and place.value >= before.value * (1 - 1e-9)
        if stalls > 2:
            return place


def _quasi_newton(
    objective: Objective,
    place: Place,
    tolerance: float,
    steps: Iterator[int],
    known: Sequence[Place],
) -> Place:
    memory, tried, is_fresh = _Memory(objective, place), set(), True
    best, idle, reach, is_smooth = place, 0, np.inf, objective.is_costly
    for _ in steps:
        if near := next((other for other in known if is_near_lower(objective, place, other)), None):
            return near
        if place.slope <= tolerance or idle > 8:
            break
        nearest = int(np.argmin(place.distances))
        if objective.power == 1 and nearest not in tried and _pulls_most(objective, place, nearest):
            # A median is often one of the points, which descent would only creep towards.
            tried.add(nearest)
            corner = objective.at(objective.points[nearest])
            if corner.value <= place.value * (1 + 1e-14):
                best = place = corner
                memory, is_fresh = _Memory(objective, place), True
                continue
        newton = _newton_step(objective, place) if is_smooth else None
        direction = memory.direction if newton is None else newton
        found = _search_line(objective, place, direction, reach)
        if found is None and newton is not None:
            is_smooth = False
            continue
        if found is None:
            if is_fresh:
                break
            memory, is_fresh = _Memory(objective, place), True
            continue
        if objective.is_costly:  # a wild trial would lose every geodesic
            spread = objective.weights @ place.distances
            reach = max(3 * objective.length(found[0], place.point), NEAR * spread)
        memory.learn(place, *found)
        place, is_fresh = found[1], False
        gains = place.slope < best.slope or place.value < best.value * (1 - 1e-12)
        best, idle = (place, 0) if gains else (best, idle + 1)
    return best


def _newton_step(objective: Objective, place: Place) -> np.ndarray | None:
    """Near a minimum only: further off, L-BFGS does better, since it also feels the cut loci."""
    if place.slope > _NEWTON_SLOPE or (curvature := objective.hessian(place)) is None:
        return None
    frame, hessian = curvature
    downhill = coordinates(objective.geometry, place.downhill[None], frame, place.point)[0]
    return np.tensordot(np.linalg.solve(hessian, downhill), frame, 1)


def _pulls_most(objective: Objective, place: Place, index: int) -> bool:
    return bool(objective.weights[index] * place.stride > 0.02 * place.distances[index] > 0)


def _search_line(
    objective: Objective, place: Place, direction: np.ndarray, reach: float
) -> tuple[np.ndarray, Place] | None:
    length = objective.length(direction, place.point)
    step = direction * min(1.0, min(reach, place.distances.max()) / (length + 1e-300))
    # Close to a minimum the value changes by less than its rounding, and the slope must judge.
    level = place.value * (1 + (1e-4 if objective.is_convex and objective.power == 2 else 1e-11))
    for _ in range(4 if place.slope < 1e-8 else 14):
        if (point := objective.step(step, place.point)) is not None:
            trial = objective.at(point)
            if trial.value < place.value * (1 - 1e-13) or (
                trial.value <= level and trial.slope < place.slope
            ):
                return step, trial
        step = step / 3
    return None


def is_same(objective: Objective, first: Place, second: Place, tolerance: float) -> bool:
    """Tell whether two places are close, relative to their distance from the points."""
    gap = first.point - second.point
    along = objective.tangent(gap, first.point)
    spread = objective.weights @ first.distances
    is_across = np.linalg.norm(gap - along) > np.linalg.norm(along) + 1e-12 * abs(first.point).max()
    return not is_across and objective.length(along, first.point) <= tolerance * spread


def is_near_lower(objective: Objective, place: Place, minimum: Place) -> bool:
    """Tell whether a descent from `place` would add nothing to a known `minimum`."""
    return minimum.value <= place.value * (1 + 1e-6) and is_same(objective, place, minimum, NEAR)


def is_at_rounding(objective: Objective, place: Place) -> bool:
    """Tell whether the slope is no more than a change in the point's last digits can make it."""
    rng, noise = np.random.default_rng(0), 0.0
    size = np.abs(place.point) + 1e-3 * np.abs(place.point).max() * bool(objective.geometry._codim)
    for _ in range(3):
        nudge = 1e-15 * size * rng.uniform(-1.5, 1.5, size.shape)
        other = objective.at(place.point + objective.tangent(nudge, place.point))
        if np.isfinite(other.value):
            noise = max(noise, objective.length(other.downhill - place.downhill, place.point))
    is_found = bool(np.isfinite(place.value))
    return is_found and objective.length(place.downhill, place.point) <= 20 * noise
