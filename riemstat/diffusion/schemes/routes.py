"""The ways round the axes that close up. In JAX.

Along an axis of circumference c, a gap m can be closed by any of the routes m + kc. The axes are at
right angles, so each is treated alone.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import random
from riemstat.diffusion.frames.loops import OPEN, to_shortest
from riemstat.diffusion.schemes.scheme import Process
from riemstat.diffusion.schemes.step_density import Step

_TURNS = np.arange(-3.0, 4.0)  # k, counted from the shortest route
_WIDE = 0.5  # the variance over c², above which those routes are too few and one harmonic is enough
_SHORT_WIDTH, _SHORT_RATE = 0.1, 0.5  # the most σ²h / c², and θh, of a short step
_FAR_TAIL = 20.0


def log_all_routes(gap: Array, variance: Array, circumferences: Array) -> Array:
    """Return, for each axis, the log of a gap's wrapped normal density over its normal one."""
    c = jnp.minimum(circumferences, OPEN)
    least = gap + to_shortest(gap, c)
    narrow = _log_sum(_log_odds(least, _detours(c), variance)) - least**2 / (2 * variance)
    harmonic = 2 * jnp.exp(-2 * math.pi**2 * variance / c**2) * jnp.cos(2 * math.pi * gap / c)
    wide = jnp.log((1 + harmonic) * jnp.sqrt(2 * math.pi * variance) / c)
    return jnp.where(variance > _WIDE * c**2, wide, narrow) + gap**2 / (2 * variance)


def kink_terms(
    process: Process, step: Step, to_mean: Array, vector: Array, circumferences: Array
) -> Array:
    """Return what the drift's jump, opposite the mean, adds to a symmetric step's log density.

    By Girsanov's formula the jump kills a Brownian bridge at the rate κ = cθ / 2σ² of its local
    time there. With s = σ²h, and z the length of the way from its start to its end by that point,
    it survives with the probability

        1 − κ ∫ exp(−κw − ((z + w)² − v²) / 2s) dw,   over w > 0.
    """
    c, middle = jnp.minimum(circumferences, OPEN), vector / 2 - to_mean
    z = jnp.maximum(c - 2 * jnp.abs(middle + to_shortest(middle, c)), jnp.abs(vector))
    variance, push = process.sigma2 * step.length, process.theta * step.length * c / 2
    killed = push / (z + push + 1e-300) * _tail_ratio((z + push) / jnp.sqrt(2 * variance))
    short = jnp.log1p(-killed * jnp.exp((vector**2 - z**2) / (2 * variance)))
    onward = to_mean - vector
    long = -step.pull * _log_odds(onward, to_shortest(onward, c), step.variance)
    return _blend(process, step, c, short, long)


def last_step_terms(
    process: Process, step: Step, to_mean: Array, vector: Array, circumferences: Array
) -> Array:
    """Return what the other routes add to the log density of a symmetric step by the shortest."""
    short = log_all_routes(vector, process.sigma2 * step.length, circumferences)
    long = log_all_routes(vector - step.pull * to_mean, step.variance, circumferences)
    return _blend(process, step, circumferences, short, long)


def choose_route(
    gap: Array, variance: Array, circumferences: Array, noise: Array, rate: Array, rng_state: Array
) -> tuple[Array, Array, Array]:
    """Draw a route in proportion to the normal density of its length; return its whole turns.

    `gap` is the shortest route. The step is normal, with the standard `noise`, around a centre that
    moves by `rate` standard deviations for each unit of the route. Also return the log of its
    density under the mixture of routes, over that under the chosen one; and the random states.
    """
    detours = _detours(circumferences)
    log_odds = _log_odds(gap, detours, variance)
    odds = jnp.exp(log_odds)
    level, rng_state = random.uniform(rng_state, (len(gap), *[1] * rng_state.ndim))
    level, total, turns = level * odds.sum(axis=0), odds[0], jnp.full(gap.shape, _TURNS[0])
    for each in odds[1:]:
        turns, total = turns + (total < level), total + each
    chosen = turns * jnp.minimum(circumferences, OPEN)
    of_step = _log_odds(noise, rate * (chosen - detours), 1.0)
    log_ratio = _log_sum(log_odds + of_step) - jnp.log(total)
    return chosen, jnp.sum(log_ratio, axis=0), rng_state


def _blend(process: Process, step: Step, circumferences: Array, short: Array, long: Array) -> Array:
    """Sum over the axes, passing from the terms of a short step to those of a long one.

    Those of a short step would give the likelihood a false peak at enormous θ or σ². A long one is
    a wrapped normal step towards the mean, which is of first order but always has the mass 1.
    """
    width = process.sigma2 * step.length / (_SHORT_WIDTH * circumferences**2)
    share = jnp.clip(jnp.maximum(width, process.theta * step.length / _SHORT_RATE) - 1, 0, 1)
    return jnp.sum(short + share * (long - short), axis=0)


def _tail_ratio(x: Array) -> Array:
    """Return √π x exp(x²) erfc(x), which rises from 0 to 1."""
    near = jnp.minimum(x, _FAR_TAIL)
    exact = math.sqrt(math.pi) * near * jnp.exp(near**2) * lax.erfc(near)
    return jnp.where(x < _FAR_TAIL, exact, 1 - 1 / (2 * x**2 + 3))


def _detours(circumferences: Array) -> Array:
    return _TURNS.reshape(-1, *[1] * circumferences.ndim) * jnp.minimum(circumferences, OPEN)


def _log_odds(gap: Array, detours: Array, variance: Array | float) -> Array:
    """Return the log of the normal density at gap + detour, over that at the gap."""
    return -detours * (gap + detours / 2) / variance


def _log_sum(logs: Array) -> Array:
    peak = logs.max(axis=0)
    return peak + jnp.log(jnp.exp(logs - peak).sum(axis=0))
