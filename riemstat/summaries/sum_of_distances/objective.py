"""An objective made of the distances to weighted points, and what derived logs ask of it."""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.logs import FULL_ACCURACY, Logs
from riemstat.optimization.objective import Hessian, Iterate, Objective
from riemstat.optimization.tangent_space import coordinates, exp_or_none, frames_at, norm

TIED = 1e-10  # the relative difference between values that are equally good
_ROUGHEST = 1e-4  # the relative accuracy of derived logs far from a minimum
_CONVEX_RISE = 1e-4
_DIFFERENCE_STEP = 1e-6  # for the Hessian, as a share of the mean distance


@dataclass(frozen=True, eq=False)
class Center(Iterate):
    """An iterate m, with Log_m(xᵢ) and dist(m, xᵢ) for each point."""

    logs: np.ndarray
    distances: np.ndarray


class SumOfDistances(Objective[Center]):
    """Σ wᵢ dist(m, xᵢ)^p / p, for positive weights that sum to one. Subclasses give the formula."""

    name: ClassVar[str]
    power: ClassVar[int]

    def __init__(
        self,
        geometry: CompiledGeometry,
        points: np.ndarray,
        weights: np.ndarray,
        rough_mean: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(geometry)
        self.points, self.weights, self.rough_mean = points, weights, rough_mean

    @abstractmethod
    def value_and_gradient(self, logs: np.ndarray, dist: np.ndarray) -> tuple[float, np.ndarray]:
        """Return both at m, given logs[i] = Log_m(xᵢ) and dist[i] = dist(m, xᵢ), all finite."""

    def center(self, m: np.ndarray, logs: np.ndarray, distances: np.ndarray) -> Center:
        """Add to the formula what the optimizer needs, here for a sum of squares."""
        value, gradient = self.value_and_gradient(logs, distances)
        gradient_norm = self.norm(gradient, m) / np.sqrt(2 * value) if value else 0.0
        step_size = 1 / self.weights.sum()  # which reaches the mean at once in flat space
        return Center(m, value, gradient, gradient_norm, step_size, logs, distances)

    def middle_of_tie(self, minimum: Center) -> Center | None:
        """Return the middle of a stretch of geodesic that is all as good as `minimum`, if any."""
        return None

    def at(self, point: np.ndarray) -> Center:
        """Evaluate at a point; the value is infinite where a geodesic was not found.

        Derived logs are solved only as exactly as the gradient there calls for.
        """
        accuracy = _ROUGHEST if self.is_costly else FULL_ACCURACY
        while True:
            center = self._evaluate(point, *self.logs.at(point, accuracy))
            if not accuracy > (needed := _accuracy_at(center)):  # NaN must end it too
                return center
            accuracy = max(needed / 10, FULL_ACCURACY)

    def on_sample(self, rows: np.ndarray, weights: np.ndarray) -> Self:
        """Return the same objective for some of the points."""
        return type(self)(self.geometry, self.points[rows], weights, self.rough_mean)

    def norm(self, vector: np.ndarray, point: np.ndarray) -> float:
        """Return the length of a tangent vector."""
        return norm(self.geometry, vector, point)

    @functools.cached_property
    def logs(self) -> Logs:
        """The points' logs, which keep what they have found for the next base point."""
        return Logs(self.geometry, self.points)

    @property
    def is_costly(self) -> bool:
        """Whether each `log` is a search."""
        return not self.geometry.has_closed_form("log")

    @property
    def is_convex(self) -> bool:
        """Whether there is only one minimum."""
        return bool(self.geometry.properties.has_unique_means)

    @property
    def allowed_rise(self) -> float:
        # A convex mean has no other basin to stray into, so its gradient may judge sooner.
        return _CONVEX_RISE if self.is_convex and self.power == 2 else super().allowed_rise

    def length_scale(self, iterate: Center) -> float:
        return float(self.weights @ iterate.distances)

    def max_step(self, iterate: Center) -> float:
        return float(iterate.distances.max())

    def recheck(self, iterate: Center) -> Center | None:
        """Geodesics that were carried along may no longer be the shortest, so search again."""
        has_searched = self.logs.confirm(iterate.point, _accuracy_at(iterate))
        return self.at(iterate.point) if has_searched else None

    def hessian(self, iterate: Center) -> Hessian | None:
        """Derived logs predict the gradient nearby by their Jacobi fields, with no new geodesic."""
        return self.hessian_by_differences(iterate) if self.is_costly else None

    def hessian_by_differences(self, iterate: Center) -> Hessian | None:
        """Return the Hessian near a minimum, or None unless it is positive definite."""
        geometry, m = self.geometry, iterate.point
        frame = frames_at(geometry, m[None])[0]
        rounding = 2.3e-16 * np.abs(m).max() / np.abs(frame).max()
        h = max(_DIFFERENCE_STEP * self.length_scale(iterate), 1e4 * rounding)
        changes = np.empty(frame.shape)
        for axis, vector in enumerate(frame):
            point = exp_or_none(geometry, h * vector, m)
            beside = None if point is None else self._evaluate(point, *self.logs.predicted(point))
            if beside is None or np.isinf(beside.value):
                return None
            changes[axis] = beside.gradient - iterate.gradient
        matrix = coordinates(geometry, changes, frame, m) / h
        matrix = (matrix + matrix.T) / 2
        is_definite = np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0
        return Hessian(frame, matrix) if is_definite else None

    def _evaluate(self, point: np.ndarray, logs: np.ndarray, squares: np.ndarray) -> Center:
        distances = np.sqrt(np.abs(squares))
        if not np.isfinite(distances).all():
            return Center(point, np.inf, np.zeros_like(point), np.inf, 1.0, logs, distances)
        return self.center(point, logs, distances)


def _accuracy_at(center: Center) -> float:
    """A step gains about the squared gradient norm, relatively, and errors must not hide that."""
    return float(np.clip(1e-2 * center.gradient_norm**2, FULL_ACCURACY, _ROUGHEST))
