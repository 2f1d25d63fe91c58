"""The weighted sum of distances, or of their squares, with its gradient and Hessian."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.derived.logs import FULL_ACCURACY, Logs
from riemstat.optimization.tangent_space import coordinates, frames_at, inner_products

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
            if not accuracy > (needed := accuracy_at(place)):  # a NaN slope must end it too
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
        coordinates(self.geometry, still[None], frames_at(self.geometry, point[None])[0], point)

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
        frame = frames_at(self.geometry, place.point[None])[0]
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


def accuracy_at(place: Place) -> float:
    """A step gains about the squared slope, relatively, and errors must not hide that."""
    return float(np.clip(1e-2 * place.slope**2, FULL_ACCURACY, _ROUGHEST))


@compiled
def _exp(geometry: Any, vector: Any, point: Any) -> tuple[Any, Any]:
    end = geometry._settle(geometry.exp(geometry.to_tangent(vector, point), point))
    return end, geometry._contains(end)


@compiled
def _to_tangent(geometry: Any, vector: Any, point: Any) -> Any:
    return geometry.to_tangent(vector, point)
