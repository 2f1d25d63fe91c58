"""Descending to a local minimum of the weighted sum of distances, or of their squares.

The method is Riemannian L-BFGS. It needs no frame, so an iteration costs little beyond one `log`
for each point, in any dimension.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling import compiled
from riemstat.geometry import frames
from riemstat.geometry.logs import FULL_ACCURACY, Logs
from riemstat.summaries.tangent_space import coordinates, frame_at, inner_products

TOLERANCE = 1e-10
NEAR = 3e-2  # as a share of the mean distance
_MEMORY = 6
_NEWTON_SLOPE = 3e-3
_ROUGHEST = 1e-4  # the relative accuracy of derived logs far from a minimum
_COINCIDENT = 1e-13  # as a share of the mean distance


class Place(NamedTuple):
    """The objective at one point. `downhill` is minus the (smallest sub)gradient."""

    point: np.ndarray
    value: float
    downhill: np.ndarray
    slope: float  # the length of `downhill`, free of units
    logs: np.ndarray
    distances: np.ndarray
    stride: float  # the multiple of `downhill` that is a safe step in flat space


@dataclasses.dataclass(frozen=True)
class Objective:
    """The weighted mean of dist^power / power. The weights are positive, and sum to one."""

    geometry: Any
    points: np.ndarray
    weights: np.ndarray
    power: int

    @property
    def is_costly(self) -> bool:
        """Whether each `log` is a search."""
        return not self.geometry._has_closed_form("log")

    @property
    def is_convex(self) -> bool:
        """Whether there is only one minimum."""
        return bool(self.geometry._hook("_traits")().has_unique_means)

    @functools.cached_property
    def logs(self) -> Logs:
        """The points' logs, which keep what they have found for the next base point."""
        return Logs(self.geometry, self.points)

    def at(self, point: np.ndarray) -> Place:
        """Evaluate at a point; the value is infinite where a geodesic was not found.

        Derived logs are solved only as exactly as the slope there calls for.
        """
        accuracy = _ROUGHEST if self.is_costly else FULL_ACCURACY
        while True:
            place = self._place(point, *self.logs.at(point, accuracy))
            if not accuracy > (needed := _accuracy_at(place)):  # a NaN slope must end it too
                return place
            accuracy = max(needed / 10, FULL_ACCURACY)

    def _place(self, point: np.ndarray, logs: np.ndarray, squares: np.ndarray) -> Place:
        distances = np.sqrt(np.abs(squares))
        value = float(self.weights @ distances**self.power)
        if not np.isfinite(value):
            return Place(point, np.inf, np.zeros_like(point), np.inf, logs, distances, 1.0)
        pulls, held, unit = self.weights, 0.0, np.sqrt(value)
        if self.power == 1:
            apart = distances > _COINCIDENT * value
            pulls = self.weights * apart / np.where(apart, distances, 1.0)
            held, unit = self.weights @ ~apart, 1.0
        downhill = np.tensordot(pulls, logs, 1)
        length = self.length(downhill, point)
        if length <= held or not value:
            return Place(point, value / self.power, 0 * downhill, 0.0, logs, distances, 1.0)
        downhill, slope = downhill * (1 - held / length), (length - held) / unit
        return Place(point, value / self.power, downhill, slope, logs, distances, 1 / pulls.sum())

    def compile_steps(self) -> None:
        """Build the small programs of a descent, while another thread builds the large one."""
        point = self.points[0]
        still = self.tangent(np.zeros_like(point), point)
        self.step(still, point)
        coordinates(self.geometry, still[None], frame_at(self.geometry, point), point)

    def length(self, vector: np.ndarray, point: np.ndarray) -> float:
        """Return the norm of a tangent vector."""
        return float(np.sqrt(abs(self.inner_products(vector[None], vector, point)[0])))

    def inner_products(self, vectors: np.ndarray, other: np.ndarray, point: np.ndarray) -> Any:
        """Return the inner product of each of `vectors` with `other`."""
        return inner_products(self.geometry, vectors, other, point)

    def hessian(self, place: Place) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a frame at the last place, and the Hessian in it if that is positive definite.

        It is the change of the gradient that the Jacobi fields predict, so it costs no geodesic.
        """
        frame = frame_at(self.geometry, place.point)
        rounding = 2.3e-16 * np.abs(place.point).max() / np.abs(frame).max()
        h = max(1e-6 * (self.weights @ place.distances), 1e4 * rounding)
        changes = np.empty(frame.shape)
        for axis, vector in enumerate(frame):
            point = self.step(h * vector, place.point)
            beside = None if point is None else self._place(point, *self.logs.predicted(point))
            if beside is None or np.isinf(beside.value):
                return None
            changes[axis] = place.downhill - beside.downhill
        hessian = coordinates(self.geometry, changes, frame, place.point) / h
        hessian = (hessian + hessian.T) / 2
        is_definite = np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0
        return (frame, hessian) if is_definite else None

    def step(self, vector: np.ndarray, point: np.ndarray) -> np.ndarray | None:
        """Return `exp`, or None if it leaves the manifold."""
        end, inside = _exp(self.geometry, vector, point)
        return end if inside else None

    def tangent(self, vector: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Return the tangent part of a vector."""
        return _to_tangent(self.geometry, vector, point)


def _accuracy_at(place: Place) -> float:
    """A step gains about the squared slope, relatively, and errors must not hide that."""
    return float(np.clip(1e-2 * place.slope**2, FULL_ACCURACY, _ROUGHEST))


@compiled
def _exp(geometry: Any, vector: Any, point: Any) -> tuple[Any, Any]:
    end = geometry._settle(geometry.exp(geometry.to_tangent(vector, point), point))
    return end, geometry._contains(end)


@compiled
def _to_tangent(geometry: Any, vector: Any, point: Any) -> Any:
    return geometry.to_tangent(vector, point)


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
        if not objective.logs.confirm(place.point, _accuracy_at(place)):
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
