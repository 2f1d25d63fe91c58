"""The logs of fixed points, from each base point that an iteration visits."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.continuation import FULL_ACCURACY, Continuation, compile_search


class Logs:
    """Each factor's logs by its closed form if it has one, and else by continuation."""

    def __init__(self, geometry: CompiledGeometry, points: np.ndarray) -> None:
        self._parts = []
        for entries, factor, own in _by_factor(geometry, points):
            kind = Continuation if _is_continued(factor) else _ClosedForm
            self._parts.append((entries, kind(factor, own)))

    def at(
        self, base_point: np.ndarray, accuracy: float = FULL_ACCURACY
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the logs and their squared lengths, which are NaN where none was found."""
        parts = [part.logs(base, accuracy) for _, part, base in self._each(base_point)]
        return _joined(parts, base_point.shape)

    def predicted(self, base_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `at` for a point beside the last one, to first order and with no solving."""
        parts = [part.predicted_logs(base) for _, part, base in self._each(base_point)]
        return _joined(parts, base_point.shape)

    def confirm(self, base_point: np.ndarray, accuracy: float) -> bool:
        """Search wherever a shorter geodesic may have arisen, and tell if there was any such."""
        searched = [part.confirm(base, accuracy) for _, part, base in self._derived(base_point)]
        return any(searched)

    def alternatives(self, base_point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the geodesics that are nearly as short: their points, logs and squared lengths."""
        logs, squares = self.at(base_point)
        found = [(np.zeros(0, int), logs[:0], squares[:0])]
        for entries, part, base in self._derived(base_point):
            first, (others, second) = part.logs(base, FULL_ACCURACY)[1], part.second_logs(base)
            which = np.flatnonzero(np.isfinite(second))
            changed = logs[which].reshape(-1, base_point.size)
            changed[:, entries] = others[which].reshape(-1, base.size)
            longer = (squares + second - first)[which]
            found.append((which, changed.reshape(-1, *base_point.shape), longer))
        which, logs, squares = map(np.concatenate, zip(*found))
        return which, logs, squares

    def _each(self, base_point: np.ndarray) -> list[tuple[slice, Any, np.ndarray]]:
        flat = base_point.ravel()
        return [(at, part, flat[at].reshape(part.geometry.shape)) for at, part in self._parts]

    def _derived(self, base_point: np.ndarray) -> list[tuple[slice, Continuation, np.ndarray]]:
        return [each for each in self._each(base_point) if isinstance(each[1], Continuation)]


def compile_searches(geometry: CompiledGeometry, points: np.ndarray) -> None:
    """Build ahead the slowest programs that `Logs` will need, as another thread may."""
    for _, factor, own in _by_factor(geometry, points[:1]):
        if _is_continued(factor):
            compile_search(factor, own[0])


def _is_continued(geometry: CompiledGeometry) -> bool:
    """A quotient's geodesics end wherever `align` says, so they cannot be carried along."""
    return not (geometry.has_closed_form("log") or geometry.is_quotient)


def _by_factor(
    geometry: CompiledGeometry, points: np.ndarray
) -> Iterator[tuple[slice, CompiledGeometry, np.ndarray]]:
    """Yield each factor, between its entries of a flat point and its part of the points."""
    flat, start = points.reshape(len(points), -1), 0
    for factor in geometry.factors():
        entries = slice(start, start := start + factor.size)
        yield entries, factor, flat[:, entries].reshape(-1, *factor.shape)


def _joined(
    parts: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    logs, squares = zip(*parts)
    if len(parts) == 1:
        return logs[0].reshape(-1, *shape), squares[0]
    return np.hstack([log.reshape(len(log), -1) for log in logs]), np.sum(squares, axis=0)


class _ClosedForm:
    def __init__(self, geometry: CompiledGeometry, points: np.ndarray) -> None:
        self.geometry, self.points = geometry, points

    def logs(self, base_point: np.ndarray, _accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        return self.predicted_logs(base_point)

    def predicted_logs(self, base_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared = self.geometry, base_point
        logs, squares = map_rows(_quick_logs, shared, [self.points], at_once=True)
        if (declined := np.isnan(squares)).any():
            logs[declined], squares[declined] = map_rows(_log, shared, [self.points[declined]])
        return logs, squares


def _log(
    shared: tuple[CompiledGeometry, jax.Array], point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    geometry, base_point = shared
    return geometry.log_and_square(point, base_point)


def _quick_logs(
    shared: tuple[CompiledGeometry, jax.Array], points: jax.Array
) -> tuple[jax.Array, jax.Array]:
    geometry, base_point = shared
    return geometry.log_many(points, base_point)
