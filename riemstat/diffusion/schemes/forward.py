"""Free paths. In JAX, for one batch of paths."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat.diffusion.schemes.batches import draw_noise
from riemstat.diffusion.schemes.scheme import Process, Scheme
from riemstat.geometry.moving_frame import MovingFrame


class PathState(NamedTuple):
    """Where a free path is. `distortion` sums |log J| over its random steps."""

    framed_point: Array | np.ndarray
    rng_state: Array | np.ndarray
    distortion: Array | np.ndarray


def advance(
    frame: MovingFrame,
    scheme: Scheme,
    process: Process,
    state: PathState,
    duration: Array,
    steps: Array,
) -> PathState:
    """Move on for `duration`, in equal steps."""
    if scheme.is_symmetric:
        return _symmetric(frame, scheme, process, state, duration / steps, steps)
    return _euler(frame, process, state, duration / steps, steps)


def _euler(
    frame: MovingFrame, process: Process, state: PathState, h: Array, steps: Array
) -> PathState:
    """Repeat x ← Exp_x(θh Log_x M + σ √h ξ), with ξ standard normal."""
    rate, has_drift = process.theta * h, jnp.any(process.theta > 0)

    def step(_: Array, state: PathState) -> PathState:
        noise, rng_state = draw_noise(frame, state.rng_state)
        to_mean = lax.cond(
            has_drift, lambda: _to_mean(frame, process, state), lambda: jnp.zeros_like(noise)
        )
        vector = rate * to_mean + jnp.sqrt(process.sigma2 * h) * noise
        moved, log_jacobian = frame.move(state.framed_point, vector)
        return PathState(moved, rng_state, state.distortion + jnp.abs(log_jacobian))

    return lax.fori_loop(0, steps, step, state)


def _symmetric(
    frame: MovingFrame, scheme: Scheme, process: Process, state: PathState, h: Array, steps: Array
) -> PathState:
    """Put the noise of each step between two halves of its drift: Strang's splitting.

        drift for a time s:  x ← Exp_x((1 − exp(−θs)) Log_x M), which is its exact flow;
        noise:               x ← Exp_x(√t (ξ − t Ric ξ / 12)), with t = q / a.

    To second order the heat kernel has the covariance t (I − t Ric / 6), and the half drift that
    follows shrinks t to q. Halves that meet are joined. Drift and noise are alternate turns of one
    loop, so that the program holds the geometry's exponential only once.
    """
    rate, has_drift = process.theta * h, jnp.any(process.theta > 0)
    t = scheme.moments(process, h)[1] * jnp.exp(rate)
    half_pull, pull = -jnp.expm1(-rate / 2), -jnp.expm1(-rate)

    def take_turn(turn: Array, state: PathState) -> PathState:
        def diffuse() -> tuple[Array, Array]:
            noise, rng_state = draw_noise(frame, state.rng_state)
            ricci = frame.ricci(state.framed_point, noise)
            return jnp.sqrt(t) * (noise - t / 12 * ricci), rng_state

        def drift() -> tuple[Array, Array | np.ndarray]:
            share = jnp.where((turn == 0) | (turn == 2 * steps), half_pull, pull)
            return share * _to_mean(frame, process, state), state.rng_state

        is_noise = ~has_drift | (turn % 2 == 1)
        vector, rng_state = lax.cond(is_noise, diffuse, drift)
        moved, log_jacobian = frame.move(state.framed_point, vector)
        distortion = state.distortion + jnp.where(is_noise, jnp.abs(log_jacobian), 0.0)
        return PathState(moved, rng_state, distortion)

    return lax.fori_loop(0, jnp.where(has_drift, 2 * steps + 1, steps), take_turn, state)


def _to_mean(frame: MovingFrame, process: Process, state: PathState) -> Array:
    return frame.log_data(state.framed_point, process.mean, False).log()
