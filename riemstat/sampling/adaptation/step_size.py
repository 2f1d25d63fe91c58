"""Tuning the step to an acceptance rate, by stochastic approximation.

The gain falls only when the error changes sign (Kesten, "Accelerated stochastic approximation"),
so a first guess that is wrong by many powers of ten costs a few dozen moves.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

_SEARCH_CHANGE = np.log(3.0)
_LARGEST_LOG = 300.0
_UNSETTLED = 5  # sign changes before the average begins


class StepSize(NamedTuple):
    """The step in use, and the weighted average that takes its place after warm-up."""

    log_step: Any
    log_average: Any
    last_error: Any
    sign_changes: Any
    averaged: Any
    log_floor: Any

    @classmethod
    def starting_at(cls, step: float, floor: float = 1e-130) -> "StepSize":
        """Begin, or begin again."""
        zero = np.float64(0)
        return cls(np.log(step), np.log(step), zero, zero, zero, np.log(floor))

    def updated(self, error: Any) -> "StepSize":
        """Take in one move's acceptance less the rate that is aimed at."""
        sign_changes = self.sign_changes + (error * self.last_error < 0)
        change = jnp.where(
            sign_changes == 0, _SEARCH_CHANGE * jnp.sign(error), 1.5 * error / sign_changes**0.6
        )
        log_step = jnp.clip(self.log_step + change, self.log_floor, _LARGEST_LOG)
        averaged = self.averaged + (sign_changes > _UNSETTLED)
        log_average = self.log_average + (log_step - self.log_average) * 2 / (averaged + 2)
        return StepSize(log_step, log_average, error, sign_changes, averaged, self.log_floor)
