"""The two ways of cutting dX = θ Log_X(M) dt + σ dB into steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Process(NamedTuple):
    """The parameters, with the mean as a target of the moving frame."""

    theta: Any
    sigma2: Any
    mean: Any


class Scheme(NamedTuple):
    """How a path is discretized.

    `uses_hessian` is false if the geometry has no exact one. `has_cut_locus` is false only if it is
    known to have none.
    """

    name: str
    time_change: bool
    uses_hessian: bool
    has_cut_locus: bool

    @property
    def is_symmetric(self) -> bool:
        """Whether this is the symmetric scheme, and not Euler's."""
        return self.name == "symmetric"

    def refinement(self, crosses: np.ndarray) -> np.ndarray:
        """Return the factor by which each interval's error falls when the steps are doubled.

        Where the drift jumps, either scheme is of first order.
        """
        return np.where(self.is_symmetric & ~crosses, 4, 2)

    def time_left(self, share: Any) -> Any:
        """Return the share of the time that is left when this share of the steps is."""
        return share**2 if self.time_change else share

    def moments(self, process: Process, time: Any, steps: Any = 1) -> tuple[Any, Any]:
        """In flat space, return 1 - a and q: the pull to the mean, and the variance gained."""
        rate = process.theta * time
        if self.is_symmetric:
            pull = -jnp.expm1(-rate)
            average = jnp.where(rate > 0, pull * (1 - pull / 2) / rate, 1.0)
            return pull, process.sigma2 * time * average
        each = jnp.minimum(rate / steps, 1 - 1e-9)  # only the guide takes several steps at once
        pull = -jnp.expm1(steps * jnp.log1p(-each))
        average = jnp.where(rate > 0, pull * (2 - pull) / (steps * each * (2 - each)), 1.0)
        return jnp.where(steps == 1, rate, pull), process.sigma2 * time * average
