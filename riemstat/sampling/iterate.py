"""The compiled loop: a number of iterations of one chain, under one preconditioner."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.cache import compiled
from riemstat._numerics import random
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.sampling.adaptation.step_size import StepSize
from riemstat.sampling.kernels.kernel import Controls, Kernel
from riemstat.sampling.target import CompiledTarget, Failure, KernelState, Leaf, choose

# Under ArviZ's names. Of several moves: the mean, the sum, the count, and the last one's twice.
STATISTICS = "acceptance_rate", "n_steps", "diverging", "step_size", "energy"
_GRADIENT_FREE_DEPTH = 2
_GRADIENT_FREE_LOG_RANGE = 3  # their steps have many sizes, down to e⁻³ times the tuned one
_MOST_LEAPFROG_STEPS = 48


class Walker(NamedTuple):
    """The part of a chain's state that the loop changes."""

    state: KernelState
    rng_state: Leaf
    step: StepSize
    acceptance_sum: Leaf
    outcomes: Leaf  # moves counted by `Failure`

    @classmethod
    def untallied(cls, state: KernelState, rng_state: np.uint64, step: StepSize) -> "Walker":
        """Return a walker that has counted no moves."""
        return cls(state, rng_state, step, np.float64(0), np.zeros(len(Failure), np.int64))


class Plan(NamedTuple):
    """What each iteration does.

    Gradient-free moves are short trajectories that ignore the gradient. They can reach an edge
    where the density is infinite, or cross a thin ridge, from which the gradient turns others back.
    """

    moves: int
    gradient_free_moves: int  # after each move
    depth: int
    duration: float  # of every trajectory; or 0, to let each run until it turns
    jitter: float  # each step is the tuned one times exp(±jitter) at most
    is_tuning: bool
    is_backwards: bool = False  # the same moves, in the opposite order


class Rows(NamedTuple):
    """The state after each iteration."""

    position: Leaf
    point: Leaf
    log_density: Leaf
    statistics: Leaf  # those of `STATISTICS`, for the iteration's main moves


@compiled
def iterate(
    target: CompiledTarget,
    walker: Walker,
    plan: Plan,
    count: Array,
    *,
    kernel: Kernel,
    capacity: int,
) -> tuple[Walker, Rows]:
    """Run `count` iterations; only that many of the `capacity` rows are filled."""
    return run_iterations(target, walker, plan, count, kernel, capacity)


def run_iterations(
    target: CompiledTarget,
    walker: Walker,
    plan: Plan,
    count: Array | int,
    kernel: Kernel,
    capacity: int,
) -> tuple[Walker, Rows]:
    """Do the work of `iterate`, in JAX."""
    geometry, zeros = target.geometry, jnp.zeros(len(STATISTICS))
    best_acceptance = kernel.best_acceptance(target.dim)

    def move(index: Array, carry: tuple[Walker, Array]) -> tuple[Walker, Array]:
        now, statistics = carry
        is_main = (index + plan.is_backwards) % (1 + plan.gradient_free_moves) == 0
        level, rng_state = random.uniform(now.rng_state)
        log_factor = jnp.where(
            is_main, plan.jitter * (2 * level - 1), -_GRADIENT_FREE_LOG_RANGE * level**2
        )
        log_step = jnp.where(plan.is_tuning, now.step.log_step, now.step.log_average)
        leapfrog_steps = jnp.clip(
            jnp.round(is_main * plan.duration * jnp.exp(-log_step)), 1, _MOST_LEAPFROG_STEPS
        )
        depth = jnp.where(
            plan.duration > 0, 1, jnp.where(is_main, plan.depth, _GRADIENT_FREE_DEPTH)
        )
        controls = Controls(jnp.exp(log_step + log_factor), leapfrog_steps, depth, is_main)
        state, rng_state, info = kernel.move(target, now.state, rng_state, controls)
        step = lax.cond(
            plan.is_tuning & is_main,
            lambda: now.step.updated(
                info.tuning_signal * _is_short(target, log_step) - best_acceptance
            ),
            lambda: now.step,
        )
        tallies = (
            now.acceptance_sum + info.acceptance,
            now.outcomes + (jnp.arange(len(Failure)) == info.failure),
        )
        tallies = choose(is_main, tallies, (now.acceptance_sum, now.outcomes))
        later = (
            statistics[0] + info.acceptance / plan.moves,
            statistics[1] + info.steps,
            statistics[2] + (info.failure == Failure.DIVERGENCE),
            controls.step,
            info.energy,
        )
        statistics = jnp.where(is_main, jnp.array(later), statistics)
        return Walker(state, rng_state, step, *tallies), statistics

    def row_of(state: KernelState, statistics: Array) -> Rows:
        point = coordinates_of(geometry).to_point(state.position)
        return Rows(state.position, point, state.log_density, statistics)

    def iteration(index: Array, carry: tuple[Walker, Rows]) -> tuple[Walker, Rows]:
        moves = plan.moves * (1 + plan.gradient_free_moves)
        now, statistics = lax.fori_loop(0, moves, move, (carry[0], zeros))
        pairs = zip(carry[1], row_of(now.state, statistics))
        return now, Rows(*[lax.dynamic_update_index_in_dim(a, b, index, 0) for a, b in pairs])

    empty = Rows(*[jnp.zeros((capacity, *jnp.shape(part))) for part in row_of(walker.state, zeros)])
    return lax.fori_loop(0, count, iteration, (walker, empty))


def _is_short(target: CompiledTarget, log_step: Array) -> Array | bool:
    """A flat density on a torus takes every step, and nothing else would stop their growth."""
    periods, scale = target.coordinates.periods, target.whitening.scale
    if periods is None:
        return True
    spreads = scale if scale.ndim == 1 else jnp.sqrt(jnp.sum(scale**2, axis=1))
    return jnp.any(jnp.exp(log_step) * spreads < periods / 4)
