"""The random walk of Zappa, Holmes-Cerfon and Goodman, "Monte Carlo on manifolds"."""

import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import random
from riemstat.sampling.kernels.kernel import Controls, Kernel, MoveInfo, Transition
from riemstat.sampling.kernels.rattle import passes_reverse_check, project_along_normals
from riemstat.sampling.target import (
    CompiledTarget,
    Failure,
    KernelState,
    choose,
    first_failure,
)


class RandomWalk(Kernel):
    """From x, draw a tangent v ~ N(0, σ² I), and project x + v along x's normals to y.

    With v' the tangent at y that leads back to x, y is accepted with the probability

        min(1, p(y) / p(x) exp((|v|² − |v'|²) / 2σ²)),

    if the reverse check passes. The Jacobians of the two projections are equal, and cancel.
    """

    name = "walk"
    early_repeats = 10  # a walk's reach grows only as the root of its length

    def move(
        self, target: CompiledTarget, state: KernelState, rng_state: Array, controls: Controls
    ) -> Transition:
        noise, rng_state = random.normal(rng_state, state.position.shape)
        level, rng_state = random.uniform(rng_state)
        tangent = controls.step * target.to_tangent(state, noise)
        position, move = project_along_normals(target, state, tangent)
        end = target.evaluate(position, with_gradient=False)
        back = target.to_tangent(end, move)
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
        info = MoveInfo(1.0 * accepted, 1.0 * accepted, failure)
        return choose(accepted, end, state), rng_state, info

    def best_acceptance(self, dim: int) -> float:
        """The rates follow Gelman, Roberts and Gilks, "Efficient Metropolis jumping rules"."""
        return 0.234 + 0.21 / dim

    def warmup_moves(self, dim: int) -> int:
        """A walk forgets its place in about `dim` moves; tuning must see it do so many times."""
        return min(2 * dim + 2, 60)

    def most_moves(self, dim: int) -> int:
        return self.warmup_moves(dim)
