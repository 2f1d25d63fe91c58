"""Descending to a local minimum of the weighted sum of distances, or of their squares.

The method is Riemannian L-BFGS. It needs no frame, so an iteration costs little beyond one `log`
for each point, in any dimension.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.batching import map_rows
from riemstat._engine.compiling import compiled
from riemstat.geometry import frames

TOLERANCE = 1e-10
_MEMORY = 6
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

    def at(self, point: np.ndarray) -> Place:
        """Evaluate at a point; the value is infinite where a geodesic was not found."""
        logs, squares = self._logs(point)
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

    def _logs(self, base_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared = self.geometry, base_point
        if self.is_costly:
            return map_rows(_log, shared, [self.points], costly=True)
        logs, squares = map_rows(_quick_logs, shared, [self.points], at_once=True)
        if (declined := np.isnan(squares)).any():
            logs[declined], squares[declined] = map_rows(_log, shared, [self.points[declined]])
        return logs, squares

    def length(self, vector: np.ndarray, point: np.ndarray) -> float:
        """Return the norm of a tangent vector."""
        return float(np.sqrt(abs(self.inner_products(vector[None], vector, point)[0])))

    def inner_products(self, vectors: np.ndarray, other: np.ndarray, point: np.ndarray) -> Any:
        """Return the inner product of each of `vectors` with `other`."""
        return map_rows(_inner_product, (self.geometry, other, point), [vectors])

    def step(self, vector: np.ndarray, point: np.ndarray) -> np.ndarray | None:
        """Return `exp`, or None if it leaves the manifold."""
        end, inside = _exp(self.geometry, vector, point)
        return end if inside else None

    def tangent(self, vector: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Return the tangent part of a vector."""
        return _to_tangent(self.geometry, vector, point)


def _log(shared: Any, point: Any) -> tuple[Any, Any]:
    geometry, base_point = shared
    return geometry._log_and_square(point, base_point)


def _quick_logs(shared: Any, points: Any) -> tuple[Any, Any]:
    geometry, base_point = shared
    return geometry._quick_logs(points, base_point)


def _inner_product(shared: Any, vector: Any) -> Any:
    geometry, other, point = shared
    return geometry.inner_product(vector, other, point)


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
    """Descend until the slope is under `tolerance`, a `known` minimum is near, or no step helps."""
    memory, tried, is_fresh = _Memory(objective, place), set(), True
    best, idle = place, 0
    for _ in range(iterations):
        if near := next((other for other in known if is_same(objective, place, other, 3e-2)), None):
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
        found = _search_line(objective, place, memory.direction)
        if found is None:
            if is_fresh:
                break
            memory, is_fresh = _Memory(objective, place), True
            continue
        memory.learn(place, *found)
        place, is_fresh = found[1], False
        gains = place.slope < best.slope or place.value < best.value * (1 - 1e-12)
        best, idle = (place, 0) if gains else (best, idle + 1)
    return best


def _pulls_most(objective: Objective, place: Place, index: int) -> bool:
    return bool(objective.weights[index] * place.stride > 0.02 * place.distances[index] > 0)


def _search_line(
    objective: Objective, place: Place, direction: np.ndarray
) -> tuple[np.ndarray, Place] | None:
    length = objective.length(direction, place.point)
    step = direction * min(1.0, place.distances.max() / (length + 1e-300))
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


def is_at_rounding(objective: Objective, place: Place) -> bool:
    """Tell whether the slope is no more than a change in the point's last digits can make it."""
    rng, noise = np.random.default_rng(0), 0.0
    size = np.abs(place.point) + 1e-3 * np.abs(place.point).max() * bool(objective.geometry._codim)
    for _ in range(3):
        nudge = 1e-15 * size * rng.choice([-1, 1], size.shape)
        other = objective.at(place.point + objective.tangent(nudge, place.point))
        if np.isfinite(other.value):
            noise = max(noise, objective.length(other.downhill - place.downhill, place.point))
    return objective.length(place.downhill, place.point) <= 20 * noise
