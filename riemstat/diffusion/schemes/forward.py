"""Free paths. In JAX, for one block of lanes."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from riemstat.diffusion.schemes.batches import draw_noise
from riemstat.diffusion.schemes.scheme import Process, Scheme


def advance(
    frame: Any, scheme: Scheme, process: Process, state: Any, duration: Any, steps: Any
) -> Any:
    """Move a (carrier, stream, bend) on. `bend` sums |log J| over the steps' noise.

    Euler's scheme takes the drift and the noise in one step. The symmetric scheme puts the noise
    between two halves of the drift, whose flow is exact: it follows the geodesic to the mean.
    """
    h, has_drift = duration / steps, jnp.any(process.theta > 0)
    rate = process.theta * h

    def to_mean(framed_point: Any) -> Any:
        return frame.log_data(framed_point, process.mean, False).log()

    def euler(_: Any, state: Any) -> Any:
        framed_point, rng_state, distortion = state
        noise, rng_state = draw_noise(frame, rng_state)
        drift = lax.cond(has_drift, to_mean, lambda _: jnp.zeros_like(noise), framed_point)
        vector = rate * drift + jnp.sqrt(process.sigma2 * h) * noise
        framed_point, log_jacobian = frame.move(framed_point, vector)
        return framed_point, rng_state, distortion + jnp.abs(log_jacobian)

    if not scheme.is_symmetric:
        return lax.fori_loop(0, steps, euler, state)

    # The half drift that follows shrinks this to the exact variance of flat space.
    variance = scheme.moments(process, h)[1] * jnp.exp(rate)
    half_pull, pull = -jnp.expm1(-rate / 2), -jnp.expm1(-rate)

    def symmetric(index: Any, state: Any) -> Any:
        framed_point, rng_state, distortion = state
        is_noise = ~has_drift | (index % 2 == 1)

        def diffuse() -> Any:
            noise, later = draw_noise(frame, rng_state)
            # To second order the heat kernel's covariance is t (I - t Ric / 6).
            return jnp.sqrt(variance) * (
                noise - variance / 12 * frame.ricci(framed_point, noise)
            ), later

        def drift() -> Any:
            at_an_end = (index == 0) | (index == 2 * steps)
            return jnp.where(at_an_end, half_pull, pull) * to_mean(framed_point), rng_state

        vector, later = lax.cond(is_noise, diffuse, drift)
        moved, log_jacobian = frame.move(framed_point, vector)
        return moved, later, distortion + jnp.where(is_noise, jnp.abs(log_jacobian), 0.0)

    return lax.fori_loop(0, jnp.where(has_drift, 2 * steps + 1, steps), symmetric, state)
