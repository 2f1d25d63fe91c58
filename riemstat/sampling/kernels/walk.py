"""The random walk of Zappa, Holmes-Cerfon and Goodman, "Monte Carlo on manifolds"."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from riemstat._numerics import random
from riemstat._numerics.row_space import remove_span
from riemstat.sampling.kernels.kernel import Controls, Kernel, Move
from riemstat.sampling.kernels.rattle import passes_reverse_check, project_along_normals
from riemstat.sampling.target import CompiledTarget, Failure, KernelState, choose, first_failure


def _move(target: CompiledTarget, state: KernelState, rng_state: Any, controls: Controls) -> Move:
    noise, rng_state = random.normal(rng_state, state.position.shape)
    level, rng_state = random.uniform(rng_state)
    tangent = controls.step * remove_span(noise, state.normals)
    position, move = project_along_normals(target, state, tangent)
    end = target.evaluate(position, with_gradient=False)
    back = remove_span(move, end.normals)
    proposal_ratio = (jnp.sum(tangent**2) - jnp.sum(back**2)) / (2 * controls.step**2)
    passes = (end.failure == 0) & (
        jnp.log(level) < end.log_weight - state.log_weight + proposal_ratio
    )
    accepted = lax.cond(passes, lambda: passes_reverse_check(target, end, move), lambda: False)
    failure = first_failure(
        (jnp.isnan(position[0]), Failure.PROJECTION),
        (end.failure != 0, end.failure),
        (passes & ~accepted, Failure.REVERSE_CHECK),
    )
    return Move(choose(accepted, end, state), rng_state, 1.0 * accepted, 1.0 * accepted, failure)


# The rates follow Gelman, Roberts and Gilks, "Efficient Metropolis jumping rules". A walk needs
# about `dim` moves to forget its place, and the preconditioner must see it do so many times.
WALK = Kernel(
    "walk",
    _move,
    needs_gradient=False,
    best_acceptance=lambda dim: 0.234 + 0.21 / dim,
    warmup_moves=lambda dim: min(2 * dim + 2, 60),
    most_moves=lambda dim: min(2 * dim + 2, 60),
    early_repeats=10,  # a walk's reach grows only as the root of its length
)
