"""The Gibbs sampler of Diaconis, Holmes and Shahshahani, "Sampling from a manifold".

The geometry proposes a block from the flat conditional law, or reversibly for it. That law has
the density 1 / J against area, so the area measure is reached by the weight J.
"""

import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics.row_space import log_pseudo_determinant
from riemstat.geometry.block_update import block_update_of
from riemstat.geometry.sampling_coordinates import coordinates_of, log_volume
from riemstat.sampling.kernels.kernel import Controls, Kernel, MoveInfo, Transition
from riemstat.sampling.kernels.sweeps import Sweep, sweep_at_once, sweep_in_turn
from riemstat.sampling.target import CompiledTarget, KernelState, choose

_SWEEPS = 4  # in one move
_BEST_ACCEPTANCE = 0.55


def _sweep(target: CompiledTarget, position: Array, rng_state: Array, step: Array) -> Sweep:
    geometry = target.geometry
    is_additive = block_update_of(geometry).is_additive
    is_flat = target.density is None and (
        target.is_coarea or geometry.properties.embeds_isometrically
    )
    if is_additive and is_flat:
        return sweep_at_once(geometry, position, rng_state, step, by_area=not target.is_coarea)

    def log_weight(x: Array) -> Array | float:
        density = (
            0.0 if target.density is None else target.density(coordinates_of(geometry).to_point(x))
        )
        if target.is_coarea:
            return density
        jacobian = log_pseudo_determinant(
            coordinates_of(geometry).jacobian(x), coordinates_of(geometry).normal_space(x)
        )
        return density + jacobian + log_volume(geometry, x)

    return sweep_in_turn(geometry, position, rng_state, step, log_weight)


class Gibbs(Kernel):
    """A few sweeps, each of which updates every block of a random partition once."""

    name = "gibbs"
    is_preconditioned = False

    def move(
        self, target: CompiledTarget, state: KernelState, rng_state: Array, controls: Controls
    ) -> Transition:
        def sweep(
            carry: tuple[Array, Array], _: None
        ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            made = _sweep(target, *carry, controls.step)
            excess = jnp.mean(jnp.where(made.needs_step, made.accepted - _BEST_ACCEPTANCE, 0.0))
            outcome = jnp.mean(1.0 * made.accepted), excess, made.failure[0]
            return (made.position, made.rng_state), outcome

        first = (state.position, rng_state)
        (position, rng_state), (rates, excesses, failures) = lax.scan(sweep, first, length=_SWEEPS)
        end = target.evaluate(position, with_gradient=False)
        is_regular = end.failure == 0
        # One block, which is as random as any, stands for the move in the count of failures.
        failure = jnp.where(is_regular, failures[0], end.failure)
        info = MoveInfo(is_regular * rates.mean(), _BEST_ACCEPTANCE + excesses.mean(), failure)
        return choose(is_regular, end, state), rng_state, info

    def best_acceptance(self, dim: int) -> float:
        return _BEST_ACCEPTANCE
