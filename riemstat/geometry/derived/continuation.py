"""Derived logs of fixed points from a base point that moves, by numerical continuation.

Each geodesic is shot from its point towards the base. Its Jacobi fields then tell how it changes
when the base moves, so a small move costs no shot at all and a large one a few Newton steps, where
a search would cost dozens. A geodesic that is carried along may stop being the shortest, though.
So a second that is nearly as short is carried too, and the search is repeated after a long way.
"""

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics.ode import TOLERANCE
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.jacobi_fields import Shot, shoot
from riemstat.geometry.derived.log_by_shooting import two_shortest
from riemstat.geometry.periods import wrap

FULL_ACCURACY = TOLERANCE
_MOST_NEWTON_STEPS = 8
_MOST_FAILURES = 2  # after which a point's geodesic is no longer carried
_LONGEST_SECOND = 1.5  # a second geodesic's length over the first's, beyond which it is dropped
_ROUGHEST_SHOT = 1e-6
# How far the base may move before a point is searched for again, as a share of its distance:
_LONG_MOVE = 0.15  # on the way
_SAFE_MOVE = 0.002  # and for an answer
_USUAL_SENSITIVITY = 1.5  # beyond it a conjugate point is near, where new geodesics arise


class Continuation:
    """The two shortest known geodesics from each point: point i has the rows i and N + i."""

    def __init__(self, geometry: CompiledGeometry, points: np.ndarray) -> None:
        self.geometry, self.points = geometry, points
        rows, dim, size = 2 * len(points), geometry.dim, geometry.size
        shapes = (dim, size), (dim,), (size,), (size,), (dim, size), (dim, size), (size,)
        self._shots = Shot(*[np.zeros((rows, *shape)) for shape in shapes])
        self._accuracy = np.zeros(rows)
        self._is_known = np.zeros(rows, bool)
        self._failures = np.zeros(len(points), int)
        self._uncarried = np.zeros(0, int), points[:0], np.zeros(0)  # with their last logs
        self._searched_from = np.full((len(points), size), np.nan)
        # Newton's method from rest finds most geodesics, and the search then only confirms them.
        self._is_known[: len(points)] = True
        self._shoot(np.arange(len(points)), np.zeros_like(points), FULL_ACCURACY)

    def logs(self, base_point: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the logs and their squared lengths, to about this relative accuracy, or NaN."""
        was_known = self._is_known.copy()
        self._follow(base_point, accuracy)
        is_lost = (was_known & ~self._is_known).reshape(2, -1).any(axis=0)
        self._search(is_lost | ~(self._moves(base_point) <= _LONG_MOVE), base_point, accuracy)
        logs, squares = (array[0] for array in self._by_length(base_point))
        is_apart = self._is_apart(base_point)
        logs[~is_apart], squares[~is_apart] = 0.0, 0.0
        # A geodesic that cannot be carried, as to a conjugate point, may yet be found from here.
        if len(rest := np.flatnonzero(np.isnan(squares))):
            self._failures[rest] += 1
            found, lengths = self._two_shortest(rest, base_point, logs[rest] + np.nan)
            logs[rest], squares[rest] = found[:, 0], lengths
        self._uncarried = rest, logs[rest], squares[rest]
        return logs, squares

    def predicted_logs(self, base_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `logs` to first order in the move, with no shot. Those not carried stay put."""
        logs, squares = (array[0] for array in self._by_length(base_point))
        rest, logs[rest], squares[rest] = self._uncarried
        return logs, squares

    def second_logs(self, base_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """After `logs`, return the same for the second shortest geodesics; NaN for most points."""
        logs, squares = self._by_length(base_point)
        return logs[1], squares[1]

    def confirm(self, base_point: np.ndarray, accuracy: float) -> bool:
        """Search wherever a shorter geodesic may have arisen, and tell if there was any such."""
        self._follow(base_point, accuracy)
        return self._search(self._moves(base_point) > _SAFE_MOVE, base_point, accuracy)

    def _moves(self, base_point: np.ndarray) -> np.ndarray:
        """Return the move since each point's search over its distance; NaN with no geodesic."""
        shots = Shot(*[array[: len(self.points)] for array in self._shots])
        moves = np.linalg.norm(shots.units * self._gaps(base_point, self._searched_from), axis=1)
        with np.errstate(all="ignore"):
            rates = np.sum((shots.steering / shots.units[:, None]) ** 2, axis=2)
            moves *= np.maximum(1.0, rates.mean(axis=1) / _USUAL_SENSITIVITY**2)
            speeds = np.where(self._is_known, np.linalg.norm(self._shots.velocity, axis=1), np.inf)
            moves /= speeds.reshape(2, -1).min(axis=0)
        return np.where(self._is_known[: len(self.points)], moves, np.nan)

    def _gaps(self, base_point: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Return the way from each flat end to the base."""
        shaped = ends.reshape(*ends.shape[:-1], *base_point.shape)
        return wrap(base_point - shaped, self.geometry.periods).reshape(ends.shape)

    def _is_apart(self, base_point: np.ndarray) -> np.ndarray:
        return (self.points != base_point).reshape(len(self.points), -1).any(axis=1)

    def _search(self, is_due: np.ndarray, base_point: np.ndarray, accuracy: float) -> bool:
        is_due = is_due & self._is_apart(base_point) & (self._failures < _MOST_FAILURES)
        if not len(which := np.flatnonzero(is_due)):
            return False
        self._searched_from[which] = base_point.ravel()
        known, squares = self._by_length(base_point, which)
        found = self._two_shortest(which, base_point, known[0])[0].swapaxes(0, 1)
        is_long = squares[1] > _LONGEST_SECOND**2 * squares[0]
        is_new = ~_are_alike(found[0], known[0]) | _are_finite(found[1])
        is_new |= is_long | ~self._is_known[which]
        # The search need not meet the second geodesic again.
        is_kept = ~_are_finite(found[1]) & ~_are_alike(found[0], known[1]) & ~is_long
        found[1, is_kept] = known[1, is_kept]
        rows = np.concatenate([which[is_new], which[is_new] + len(self.points)])
        self._start_from(rows, np.concatenate(found[:, is_new]), base_point, accuracy)
        # Without the shortest, the second must not pass for it.
        self._is_known[which[is_new] + len(self.points)] &= self._is_known[which[is_new]]
        return True

    def _two_shortest(
        self, which: np.ndarray, base_point: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        rows = [self.points[which], known]
        return map_rows(_search_row, (self.geometry, base_point), rows, costly=True)

    def _start_from(
        self, rows: np.ndarray, logs: np.ndarray, base_point: np.ndarray, accuracy: float
    ) -> None:
        """Replace these rows by the geodesics that leave the base with these velocities."""
        self._is_known[rows] = is_found = _are_finite(logs)
        if is_found.any():
            logs = logs[is_found]
            outwards = shoot(
                self.geometry, np.broadcast_to(base_point, logs.shape), logs, TOLERANCE
            )
            # In full accuracy, since near a conjugate point a rough shot would mislead Newton.
            self._shoot(rows[is_found], -outwards.end_velocity.reshape(logs.shape), FULL_ACCURACY)
            self._follow(base_point, accuracy)

    def _follow(self, base_point: np.ndarray, accuracy: float) -> None:
        """Take Newton steps until the last may go untried. Forget the geodesics that fail."""
        rows = np.flatnonzero(self._is_known)
        for remaining in range(_MOST_NEWTON_STEPS, -1, -1):
            velocity = self._shots.velocity[rows]
            gap = self._gaps(base_point, self._shots.end[rows])
            step = np.einsum("nij,nj->ni", self._shots.steering[rows], gap)
            speed, length = np.linalg.norm(velocity, axis=1), np.linalg.norm(step, axis=1)
            miss = np.linalg.norm(self._shots.units[rows] * gap, axis=1)
            rounding = 1e-15 * np.linalg.norm(self._shots.units[rows] * base_point.ravel(), axis=1)
            # The error of a step that goes untried is of the second order.
            is_close = np.maximum(miss, length) <= np.sqrt(accuracy) * speed + rounding
            is_done = is_close & (self._accuracy[rows] <= accuracy)
            goes_on = ~is_done & np.isfinite(length) & bool(remaining)
            self._is_known[rows] = is_done | goes_on
            if not goes_on.any():
                return
            damping = np.minimum(1.0, np.maximum(speed / 2, miss) / (length + 1e-300))
            rows, velocity = rows[goes_on], (velocity + damping[:, None] * step)[goes_on]
            self._shoot(rows, self._vectors(rows, velocity), accuracy)

    def _shoot(self, rows: np.ndarray, vectors: np.ndarray, accuracy: float) -> None:
        accuracy = min(accuracy, _ROUGHEST_SHOT)
        starts = self.points[rows % len(self.points)]
        shots = shoot(self.geometry, starts, vectors, max(accuracy / 10, TOLERANCE))
        for kept, new in zip(self._shots, shots):
            kept[rows] = new
        self._accuracy[rows] = accuracy

    def _vectors(self, rows: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        vectors = np.einsum("ni,nij->nj", velocities, self._shots.frame[rows])
        return vectors.reshape(-1, *self.geometry.shape)

    def _by_length(
        self, base_point: np.ndarray, which: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' two logs and their squared lengths: the shorter first, NaN if unknown.

        They are those of one more Newton step, which is not tried.
        """
        which = np.arange(len(self.points)) if which is None else which
        rows, shots = np.stack([which, which + len(self.points)]), self._shots
        gaps = np.where(self._is_known[rows, None], self._gaps(base_point, shots.end[rows]), np.nan)
        steps = np.einsum("...ij,...j->...i", shots.steering[rows], gaps)
        logs = -shots.end_velocity[rows] - np.einsum("...i,...ij->...j", steps, shots.turning[rows])
        squares = np.sum((shots.velocity[rows] + steps) ** 2, axis=-1)
        order = np.argsort(squares, axis=0, kind="stable"), np.arange(len(which))
        return logs[order].reshape(2, -1, *base_point.shape), squares[order]


def _are_finite(vectors: np.ndarray) -> np.ndarray:
    return np.isfinite(vectors).all(axis=tuple(range(1, vectors.ndim)))


def _are_alike(vectors: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell which velocities are those of one geodesic, allowing for a rough solution."""
    axes = tuple(range(1, vectors.ndim))
    return np.abs(vectors - others).max(axis=axes) <= 1e-3 * np.abs(vectors).max(axis=axes)


def compile_search(geometry: CompiledGeometry, point: np.ndarray) -> None:
    """Build the search's program, which takes longer than all the others that a mean needs."""
    map_rows(_search_row, (geometry, point), [point[None]] * 2, costly=True)


def _search_row(
    shared: tuple[CompiledGeometry, jax.Array], point: jax.Array, known: jax.Array
) -> tuple[jax.Array, jax.Array]:
    geometry, base_point = shared
    best, second, _ = two_shortest(geometry, point, base_point, known)
    return jnp.stack([best, second]), geometry.inner_product(best, best, base_point)
