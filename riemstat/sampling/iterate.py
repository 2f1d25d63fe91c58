"""The compiled loop: a number of iterations of one chain, under one preconditioner."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from riemstat._engine.compiling.cache import compiled
from riemstat._numerics import random
from riemstat.sampling.adaptation.step_size import StepSize
from riemstat.sampling.kernels.kernel import Controls, Kernel
from riemstat.sampling.target import CompiledTarget, Failure, KernelState, choose

_GRADIENT_FREE_DEPTH = 2
_MOST_LEAPFROG_STEPS = 48


class Walker(NamedTuple):
    """The part of a chain's state that the loop changes."""

    site: KernelState
    rng_state: Any
    step: StepSize
    acceptance_sum: Any
    outcomes: Any  # moves counted by `Failure`


class Plan(NamedTuple):
    """What each iteration does.

    Drifts are short trajectories without the force. They reach places that it guards, such as an
    edge where the density is infinite, or the far side of a thin ridge.
    """

    moves: int
    gradient_free_moves: int  # after each move
    depth: int
    duration: float  # of every trajectory; or 0, to let each run until it turns
    jitter: float  # each step is the tuned one times exp(±jitter) at most
    is_tuning: bool


class Rows(NamedTuple):
    """The state after each iteration."""

    position: Any
    point: Any
    log_density: Any


@compiled
def iterate(
    target: CompiledTarget, walker: Walker, plan: Plan, count: Any, *, kernel: Kernel, capacity: int
) -> tuple[Walker, Rows]:
    """Run `count` iterations; only that many of the `capacity` rows are filled."""
    geometry = target.geometry
    best_acceptance = kernel.best_acceptance(geometry.dim)

    def move(index: Any, now: Walker) -> Walker:
        is_main = index % (1 + plan.gradient_free_moves) == 0
        level, rng_state = random.uniform(now.rng_state)
        log_factor = jnp.where(is_main, plan.jitter * (2 * level - 1), -3 * level**2)
        log_step = jnp.where(plan.is_tuning, now.step.log_step, now.step.log_average)
        leapfrog_steps = jnp.clip(
            jnp.round(is_main * plan.duration * jnp.exp(-log_step)), 1, _MOST_LEAPFROG_STEPS
        )
        depth = jnp.where(
            plan.duration > 0, 1, jnp.where(is_main, plan.depth, _GRADIENT_FREE_DEPTH)
        )
        controls = Controls(jnp.exp(log_step + log_factor), leapfrog_steps, depth, is_main)
        made = kernel.move(target, now.site, rng_state, controls)
        step = lax.cond(
            plan.is_tuning & is_main,
            lambda: now.step.updated(made.signal - best_acceptance),
            lambda: now.step,
        )
        tallies = (
            now.acceptance_sum + made.acceptance,
            now.outcomes + (jnp.arange(len(Failure)) == made.failure),
        )
        tallies = choose(is_main, tallies, (now.acceptance_sum, now.outcomes))
        return Walker(made.site, made.rng_state, step, *tallies)

    def row_of(site: KernelState) -> Rows:
        return Rows(site.position, geometry._from_working(site.position), site.log_density)

    def iteration(index: Any, carry: tuple[Walker, Rows]) -> tuple[Walker, Rows]:
        now = lax.fori_loop(0, plan.moves * (1 + plan.gradient_free_moves), move, carry[0])
        pairs = zip(carry[1], row_of(now.site))
        return now, Rows(*[lax.dynamic_update_index_in_dim(a, b, index, 0) for a, b in pairs])

    empty = Rows(*[jnp.zeros((capacity, *jnp.shape(part))) for part in row_of(walker.site)])
    return lax.fori_loop(0, count, iteration, (walker, empty))
