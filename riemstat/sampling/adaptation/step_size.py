"""Tuning the step to an acceptance rate, by stochastic approximation.

The gain falls only when the error changes sign (Kesten, "Accelerated stochastic approximation"),
so a first guess that is wrong by many powers of ten costs a few dozen moves. With e a move's
acceptance less the rate aimed at, and k the number of sign changes so far,

    log step += log 3 × sign(e) while k = 0, and 1.5 e / k^0.6 afterwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat.sampling.target import Leaf

LEAST_STEP = 1e-130
_SEARCH_CHANGE = np.log(3.0)
_GAIN, _GAIN_DECAY = 1.5, 0.6
_LARGEST_LOG = 300.0
_UNSETTLED = 5  # sign changes before the average begins
_EDGE_FLOOR, _EDGE_FLOOR_WITH_GRADIENT = 1.0, 0.2  # over the dimension


def blind_guess(position: np.ndarray) -> float:
    """Return a first step when nothing is known of the law: a tenth of the position's size."""
    return 0.1 * float(np.abs(position).max() or 1.0)


def whitened(dim: int) -> float:
    """Return a first step for a law of unit spread: ½ dim^(−1/4).

    The power is that of Beskos, Pillai, Roberts, Sanz-Serna and Stuart, "Optimal tuning of the
    hybrid Monte Carlo algorithm".
    """
    return 0.5 * dim**-0.25


def floor_near_edge(last_step: float, dim: int, uses_gradient: bool) -> float:
    """Return the least step for a whitened chain that meets an edge of the support.

    A density that is infinite there draws the chain in, and would draw the step down with it.
    """
    return min((_EDGE_FLOOR_WITH_GRADIENT if uses_gradient else _EDGE_FLOOR) / dim, last_step / 2)


class StepSize(NamedTuple):
    """The step in use, and the weighted average that takes its place after warm-up."""

    log_step: Leaf
    log_average: Leaf
    last_error: Leaf
    sign_changes: Leaf
    averaged: Leaf
    log_floor: Leaf

    @classmethod
    def starting_at(cls, step: float, floor: float = LEAST_STEP) -> "StepSize":
        """Begin, or begin again."""
        zero = np.float64(0)
        return cls(np.log(step), np.log(step), zero, zero, zero, np.log(floor))

    @property
    def tuned(self) -> float:
        """The step that warm-up has settled on so far. In NumPy."""
        return float(np.exp(self.log_average))

    def updated(self, error: Array) -> "StepSize":
        """Take in one move's acceptance less the rate that is aimed at."""
        sign_changes = self.sign_changes + (error * self.last_error < 0)
        change = jnp.where(
            sign_changes == 0,
            _SEARCH_CHANGE * jnp.sign(error),
            _GAIN * error / sign_changes**_GAIN_DECAY,
        )
        log_step = jnp.clip(self.log_step + change, self.log_floor, _LARGEST_LOG)
        averaged = self.averaged + (sign_changes > _UNSETTLED)
        log_average = self.log_average + (log_step - self.log_average) * 2 / (averaged + 2)
        return StepSize(log_step, log_average, error, sign_changes, averaged, self.log_floor)
