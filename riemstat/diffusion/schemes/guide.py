"""The guide: a normal law for the next step of a path that must end at V. In JAX.

It is the exact law of a bridge's step in flat space, corrected for curvature. With no drift it is
there the modified bridge of Durham and Gallant, "Numerical techniques for maximum likelihood
estimation of continuous-time diffusion processes". Where an axis closes up, it is a mixture of
such laws, one for each way round to V.
"""

import jax.numpy as jnp
from jax import Array

from riemstat.diffusion.schemes.batches import draw_noise
from riemstat.diffusion.schemes.routes import choose_route
from riemstat.diffusion.schemes.step_density import Step
from riemstat.geometry.moving_frame import LogData, MovingFrame

# In standard deviations of the step. Near a conjugate point the gradient of log J has no bound.
_LARGEST_SHIFT = 0.5
_LEAST_DECAY = 1e-30


def guided_step(
    frame: MovingFrame,
    step: Step,
    rest: tuple[Array, Array],
    to_mean: Array,
    to_end: LogData,
    circumferences: Array | None,
    rng_state: Array,
) -> tuple[Array, Array, Array]:
    """Return v = μ + C^½ ξ for a standard normal ξ, its log density, and the next random states.

    `rest` holds 1 − b and Q, the pull and the variance of all the steps after this one. With
    A = Log_x M, L = Log_x V, H the Hessian of dist²(·, V)/2, and J the `exp_jacobian` at L,

        μ = (1 − a) A + qb (L − (1 − ab) A) / (Q + b²q) − ½ qQ ∇log J / (Q + b²q),
        C = q (I + b²q H / Q)⁻¹.

    The log density is that of Exp_x v less `log_normalizer`: −|ξ|²/2 − ½ log det(C / q).
    """
    noise, rng_state = draw_noise(frame, rng_state)
    q, b, rest_variance = step.variance, 1 - rest[0], rest[1]
    total_variance = rest_variance + b**2 * q
    miss = to_end.log() - (1 - b * (1 - step.pull)) * to_mean
    shift = _curvature_shift(frame, q * rest_variance / total_variance, to_end.slope())
    centre = step.pull * to_mean + q * b / total_variance * miss - shift
    shrunk, log_determinant = to_end.shrink(noise, b**2 * q / rest_variance)
    vector = centre + jnp.sqrt(q) * shrunk
    log_density = -(frame.dot(noise, noise) / 2 + log_determinant)
    if circumferences is None:
        return vector, log_density, rng_state
    # The axes that close up are flat factors, so C is diagonal in them.
    closes, gain = jnp.isfinite(circumferences), q * b / total_variance
    deviations = jnp.sqrt(q) * to_end.shrink(1.0 * closes, b**2 * q / rest_variance)[0]
    rate = jnp.where(closes, gain / deviations, 0.0)
    # The drift is a gradient, so its work is the same on every route: only their lengths count.
    spread = total_variance / jnp.maximum(b * (1 - step.pull), _LEAST_DECAY)
    turns, log_ratio, rng_state = choose_route(
        to_end.log(), spread, circumferences, noise, rate, rng_state
    )
    return vector + gain * turns, log_density + log_ratio, rng_state


def _curvature_shift(frame: MovingFrame, variance: Array, gradient: Array) -> Array:
    """Return ½ variance ∇log J, shortened if need be to the largest shift."""
    most = _LARGEST_SHIFT * jnp.sqrt(variance / frame.dot(gradient, gradient))
    return jnp.minimum(variance / 2, most) * gradient
