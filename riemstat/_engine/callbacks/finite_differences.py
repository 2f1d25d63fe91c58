"""Finite differences of sixth order, with a step chosen afresh for each point and coordinate."""

from collections.abc import Callable
from typing import Any

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

_OFFSETS = (-3, -2, -1, 1, 2, 3)
_FIRST = np.array([-1, 9, -45, 45, -9, 1]) / 60
_SECOND = np.array([2, -27, 270, 270, -27, 2]) / 180
# Each row is a sixth-order rule less the fourth-order one.
_ERRORS = np.array(
    [_FIRST - np.array([0, 1, -8, 8, -1, 0]) / 12, _SECOND - np.array([0, -1, 16, 16, -1, 0]) / 12]
)
_FOURTH_ORDER_TOLERANCE = 1e-8  # the sixth-order rule is then good to about 1e-12
_ROUNDS = 16


class Stencil:
    """Values of a function of a vector along each axis through `x`, close enough to be smooth.

    `unit` is a typical size of the coordinates, from which the steps only shrink. The function
    returns a flat array, with NaN outside its domain.
    """

    def __init__(self, function: Function, x: np.ndarray, unit: float) -> None:
        self.function, self.x = function, x
        self.centre = function(x)
        self.steps = 2.0 ** np.floor(np.log2(np.maximum(np.abs(x), unit) / 64))
        self.rises = np.full((x.size, len(_OFFSETS), self.centre.size), np.nan)
        if np.isfinite(self.centre).all():
            self._choose_steps()

    def _choose_steps(self) -> None:
        trial, best = self.steps.copy(), np.full(self.x.size, np.inf)
        noise = np.abs(self.centre)
        unsettled = list(range(self.x.size))
        for _ in range(_ROUNDS):
            for axis in list(unsettled):
                rises = self._along(self.function, axis, trial[axis]) - self.centre
                allowed = _FOURTH_ORDER_TOLERANCE * np.abs(rises).max(axis=0) / 3 + 1e-14 * noise
                excess = np.max(np.abs(_ERRORS @ rises) / (allowed + 1e-300), initial=0)
                if excess < best[axis]:
                    best[axis], self.steps[axis], self.rises[axis] = excess, trial[axis], rises
                if excess <= 1:
                    unsettled.remove(axis)
                    noise = noise + np.abs(_FIRST @ rises * self.x[axis] / trial[axis])
                else:
                    halvings = np.log2(excess) / 4 if np.isfinite(excess) else 4
                    trial[axis] /= 2.0 ** min(np.ceil(halvings), 6)
            if not unsettled:
                break

    def _along(self, function: Function, axes: int | list[int], step: Any) -> np.ndarray:
        move = np.zeros(self.x.size)
        move[axes] = step
        return np.array([function(self.x + offset * move) for offset in _OFFSETS])

    def jacobian(self) -> np.ndarray:
        """Return the first derivatives, of shape (outputs, inputs)."""
        return (_FIRST @ self.rises).T / self.steps

    def hessian(self) -> np.ndarray:
        """Return the second derivatives, of shape (outputs, inputs, inputs)."""
        size = self.x.size
        bends = _SECOND @ self.rises
        result = np.empty((self.centre.size, size, size))
        for i in range(size):
            result[:, i, i] = bends[i]
            for j in range(i):
                rises = self._along(self.function, [i, j], self.steps[[i, j]]) - self.centre
                result[:, i, j] = result[:, j, i] = (_SECOND @ rises - bends[i] - bends[j]) / 2
        return result / np.outer(self.steps, self.steps)

    def jacobian_of(self, derivative: Function) -> np.ndarray:
        """Differentiate one of the function's own derivatives, with the same steps."""
        columns = [
            _FIRST @ self._along(derivative, axis, step) / step
            for axis, step in enumerate(self.steps)
        ]
        return np.array(columns).T
