"""The two ways of cutting dX = θ Log_X(M) dt + σ dB into steps.

In flat space a step of length h from x is normal, with mean M + a (x − M) and variance q in each
direction. The schemes differ in a and q, and in how they allow for curvature:

    "euler"       a = 1 − θh      q = σ²h                  first order
    "symmetric"   a = exp(−θh)    q = σ² (1 − a²) / 2θ     second order; exact in flat space

Euler's is equation (14) of Bui, Pokern and Dellaportas, "Inference for partially observed
Riemannian Ornstein-Uhlenbeck diffusions of covariance matrices".
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

SCHEMES = "auto", "symmetric", "euler"

_ALMOST_ONE = 1 - 1e-9


def flat_variance(theta: np.ndarray | float, time: float) -> np.ndarray:
    """From NumPy, return (1 − exp(−2θt)) / 2θ: the exact q for each unit of σ², if θ > 0."""
    return -np.expm1(-2 * np.asarray(theta) * time) / (2 * theta)


class Process(NamedTuple):
    """The parameters, with the mean as a target of the moving frame.

    Each may be one value, or an array with a row for each path.
    """

    theta: Any
    sigma2: Any
    mean: Any


class Scheme(NamedTuple):
    """How a path is discretized.

    `uses_hessian` is false if the geometry has no exact one. `has_cut_locus` is false only if it is
    known to have none. `is_unrolled` tells that the geometry is flat, but for axes that close up.
    """

    name: str
    time_change: bool
    uses_hessian: bool
    has_cut_locus: bool
    is_unrolled: bool

    @property
    def is_symmetric(self) -> bool:
        """Whether this is the symmetric scheme, and not Euler's."""
        return self.name == "symmetric"

    def refinement(self, crosses: np.ndarray) -> np.ndarray:
        """Return 2^order, the factor by which each interval's error falls with twice the steps.

        Where the drift jumps, either scheme is of first order.
        """
        return np.where(self.is_symmetric & ~crosses, 4, 2)

    def time_left(self, share: Any) -> Any:
        """Return the share of the time that is left when this share of the steps is."""
        return share**2 if self.time_change else share

    def moments(
        self, process: Process, time: ArrayLike, steps: ArrayLike = 1
    ) -> tuple[Array, Array]:
        """Return the pull 1 − aᵐ and the variance q Σ_{i<m} a²ⁱ of m steps that fill `time`."""
        rate = process.theta * time
        if self.is_symmetric:
            pull = -jnp.expm1(-rate)
            average = jnp.where(rate > 0, pull * (1 - pull / 2) / rate, 1.0)
            return pull, process.sigma2 * time * average
        # Only the guide takes several steps at once, so this bound changes no density.
        each = jnp.minimum(rate / steps, _ALMOST_ONE)
        pull = -jnp.expm1(steps * jnp.log1p(-each))
        average = jnp.where(rate > 0, pull * (2 - pull) / (steps * each * (2 - each)), 1.0)
        return jnp.where(steps == 1, rate, pull), process.sigma2 * time * average
