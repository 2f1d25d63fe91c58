"""The log density, against volume, of one step from x to y = Exp_x v. In JAX.

Let d be the dimension, A = Log_x M, J the `exp_jacobian` at v, K the Laplacian of dist²(·, M)/2
less d, and Scal the scalar curvature; a, q and h are those of `scheme`. Then

    Euler's scheme:    log p = log_normalizer + euler_terms
    the symmetric one: log p = log_normalizer + symmetric_terms + drift_terms + curvature_terms,

where the last two are sums over x and y. A point is the end of one step and the start of the next,
so those functions give its share of both.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from riemstat.diffusion.schemes.scheme import Process, Scheme
from riemstat.geometry.moving_frame import MovingFrame

# The terms in K and Scal are first order in θh. Held at this value beyond it, they cannot give the
# likelihood a false peak at enormous θ.
LONGEST_STEP = 2.0
# For each dimension. The term in Scal is first order in hσ² Scal, and without a bound it would give
# a false peak at enormous σ², or near a place of unbounded curvature.
_MOST_CURVED = 0.1


class Step(NamedTuple):
    """The coefficients of one step."""

    pull: Array  # 1 − a
    variance: Array  # q
    length: Array  # h, or LONGEST_STEP / θ if that is less

    @classmethod
    def of(cls, scheme: Scheme, process: Process, h: Array) -> "Step":
        """Return the step that takes the time h."""
        return cls(*scheme.moments(process, h), jnp.minimum(h, LONGEST_STEP / process.theta))

    @classmethod
    def absent(cls, batch_shape: tuple[int, ...]) -> "Step":
        """Return a step that adds no term, to stand before a path's start or after its end."""
        return cls(jnp.zeros(batch_shape), jnp.ones(batch_shape), jnp.zeros(batch_shape))


def log_normalizer(dim: int, step: Step, log_jacobian: Array) -> Array:
    """Return −(d/2) log 2πq − log J. The guide's density has the same factor."""
    return -dim / 2 * jnp.log(2 * math.pi * step.variance) - log_jacobian


def euler_terms(frame: MovingFrame, step: Step, vector: Array, to_mean: Array) -> Array:
    """Return −|v − (1 − a) A|² / 2q."""
    innovation = vector - step.pull * to_mean
    return -frame.dot(innovation, innovation) / (2 * step.variance)


def symmetric_terms(frame: MovingFrame, step: Step, vector: Array, log_jacobian: Array) -> Array:
    """Return ½ log J − a |v|² / 2q."""
    return log_jacobian / 2 - (1 - step.pull) * frame.dot(vector, vector) / (2 * step.variance)


def drift_terms(
    process: Process, before: Step, after: Step, squared_dist: Array, excess: ArrayLike
) -> Array:
    """Return a point's share of (1 − a) (a dist²(x, M) − dist²(y, M)) / 2q + hθ (K(x) + K(y)) / 4.

    The point is y to the step `before`, and x to the step `after`. `excess` is its K.
    """
    rate = (1 - after.pull) * after.pull / after.variance - before.pull / before.variance
    return rate * squared_dist / 2 + process.theta * (before.length + after.length) * excess / 4


def curvature_terms(
    frame: MovingFrame, process: Process, lengths: Array, framed_point: Array
) -> Array:
    """Return a point's share of hσ² (Scal(x) + Scal(y)) / 24; `lengths` sums h over its steps."""
    terms = process.sigma2 / 24 * (lengths * frame.scalar_curvature(framed_point))
    return jnp.minimum(terms, _MOST_CURVED * frame.dim)


class Prediction(NamedTuple):
    """What dist²(y, M) would be if no cut locus of M lay between x and y."""

    squared_dist: Array
    margin: Array  # more than curvature alone can take off it


def predict(hessian_excess: Array, to_mean: Array, vector: Array) -> Prediction:
    """Return Taylor's |A − v|² + v'(H − I) v, with H the Hessian of dist²(·, M)/2 at x."""
    curved = jnp.sum(hessian_excess * vector[:, None] * vector, axis=(0, 1))
    size = jnp.sqrt(jnp.sum(hessian_excess**2, axis=(0, 1)))
    margin = (1 + 2 * size) * jnp.sum(vector**2, axis=0)
    return Prediction(jnp.sum((to_mean - vector) ** 2, axis=0) + curved, margin)


def cut_locus_term(step: Step, predicted: Prediction, squared_dist: Array) -> Array:
    """Return what puts the predicted dist²(y, M) in `drift_terms`, if the step crossed a cut locus.

    There the distance has a kink, which K does not see. Such a step is drawn towards the mean
    along the geodesic that it started on.
    """
    shortfall = predicted.squared_dist - squared_dist
    return -((shortfall > predicted.margin) * step.pull / step.variance * shortfall / 2)
