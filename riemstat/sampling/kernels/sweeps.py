"""One sweep of the Gibbs sampler: each block of a random partition is updated once. In JAX.

Each update is reversible, and an order is as likely as its reverse, so a sweep is reversible too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import random
from riemstat.geometry.block_update import block_update_of
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.curve_walk import BlockMove
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.sampling.target import Failure, first_failure


class Sweep(NamedTuple):
    """The position and the random state afterwards, and what became of each block."""

    position: Array
    rng_state: Array
    accepted: Array
    needs_step: Array
    failure: Array


def shuffled_indices(rng_state: Array, count: int, firsts: Array | int = 0) -> tuple[Array, Array]:
    """Return a permutation, by Fisher and Yates's shuffle inside out, and the next random state.

    `firsts` gives, for each place, the start of the stretch within which it is shuffled.
    """
    levels, rng_state = random.uniform(rng_state, (count,))
    partners = (firsts + jnp.floor(levels * (jnp.arange(1, count + 1) - firsts))).astype(jnp.uint32)

    def insert(at: Array, order: Array) -> Array:
        partner = lax.dynamic_index_in_dim(partners, at, keepdims=False)
        order = lax.dynamic_update_slice(order, lax.dynamic_slice(order, [partner], [1]), [at])
        return lax.dynamic_update_slice(order, at[None], [partner])

    empty = jnp.zeros(count, jnp.uint32)
    return lax.fori_loop(jnp.uint32(0), jnp.uint32(count), insert, empty), rng_state


def _partition(
    geometry: CompiledGeometry, position: Array, rng_state: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the units that are moved whole, blocks of them, and each block's randomness."""
    units = position.reshape(-1, *block_update_of(geometry).observation_shape)
    size = min(coordinates_of(geometry).codim + 1, len(units))
    count = len(units) // size
    order, rng_state = shuffled_indices(rng_state, len(units))
    own_rng_states, rng_state = random.bits(rng_state, (count,))
    levels, rng_state = random.uniform(rng_state, (count,))
    return units, order[: count * size].reshape(count, size), own_rng_states, levels, rng_state


def _failure(move: BlockMove) -> Array:
    return first_failure(
        (~move.is_solved, Failure.PROJECTION),
        (~move.is_inside, Failure.SUPPORT),
        (~move.is_reversible, Failure.REVERSE_CHECK),
    )


def sweep_in_turn(
    geometry: CompiledGeometry,
    position: Array,
    rng_state: Array,
    step: Array,
    log_weight: Callable[[Array], Array | float],
) -> Sweep:
    """Sweep any level set. `log_weight` of a position is against the flat conditional law."""
    units, blocks, own_rng_states, levels, rng_state = _partition(geometry, position, rng_state)

    def update(
        carry: tuple[Array, Array], chosen: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (now, weight), (block, own_rng_state, level) = carry, chosen
        move = block_update_of(geometry).propose(now, block, own_rng_state, step)
        proposed = now.at[block].set(move.values)
        inside = move.is_inside & geometry.contains(
            coordinates_of(geometry).to_point(proposed.ravel())
        )
        move = move._replace(is_inside=inside)
        new_weight = log_weight(jnp.where(move.is_valid, proposed.ravel(), jnp.nan))
        failure = first_failure(
            (~move.is_valid, _failure(move)),
            (new_weight == -jnp.inf, Failure.SUPPORT),
            (~jnp.isfinite(new_weight), Failure.DENSITY_NOT_FINITE),
        )
        accepted = (failure == 0) & (jnp.log(level) < move.log_ratio + new_weight - weight)
        later = jnp.where(accepted, proposed, now), jnp.where(accepted, new_weight, weight)
        return later, (accepted, move.needs_step, failure)

    first = (units, jnp.asarray(log_weight(position), float))
    (units, _), outcomes = lax.scan(update, first, (blocks, own_rng_states, levels))
    return Sweep(units.ravel(), rng_state, *outcomes)


def sweep_at_once(
    geometry: CompiledGeometry,
    position: Array,
    rng_state: Array,
    step: Array | None,
    *,
    log_base: Callable[[Array], Array] | None = None,
    by_area: bool = False,
) -> Sweep:
    """Sweep an additive fibre, whose blocks do not see each other, in a time that is O(n).

    The law is the conditional one of independent observations with the density exp(`log_base`).
    With `by_area` it is multiplied by the co-area Jacobian.
    """
    units, blocks, own_rng_states, levels, rng_state = _partition(geometry, position, rng_state)

    def propose(chosen: tuple[Array, Array]) -> BlockMove:
        return block_update_of(geometry).propose(units, *chosen, step)

    if block_update_of(geometry).is_exact:
        moves = jax.vmap(propose)((blocks, own_rng_states))
    else:  # side by side, every solver would run for as long as the slowest
        moves = lax.map(propose, (blocks, own_rng_states))

    def where(mask: Array, otherwise: Array | float) -> Array:
        return jnp.where(mask.reshape(-1, *[1] * units.ndim), moves.values, otherwise)

    before, log_ratios = units[blocks], moves.log_ratio
    if log_base is not None:
        each = jax.vmap(jax.vmap(log_base))
        log_ratios += jnp.sum(each(where(moves.is_valid, jnp.nan)) - each(before), axis=1)
    margins = jnp.where(moves.is_valid, log_ratios - jnp.log(levels), -jnp.inf)
    if by_area:
        proposed = units.at[blocks].set(where(moves.is_valid, before))
        accepted = _accept_by_area(geometry, units, proposed, blocks, margins)
    else:
        accepted = margins > 0
    units = units.at[blocks].set(where(accepted, before), unique_indices=True)
    return Sweep(units.ravel(), rng_state, accepted, moves.needs_step, _failure(moves))


def _accept_by_area(
    geometry: CompiledGeometry, units: Array, proposed: Array, blocks: Array, margins: Array
) -> Array:
    """Test the blocks in turn, with the ratio of J over all observations.

    J² = det G G', and each observation has its own columns of G. Triangular factors stand for the
    columns before and after a block, so that a test costs O(1) and nothing is subtracted.
    """
    rank = coordinates_of(geometry).codim

    def columns(at: Array) -> Array:
        return coordinates_of(geometry).jacobian(at.ravel()).reshape(rank, len(units), -1)

    def by_block(array: Array) -> Array:
        return jnp.moveaxis(array[:, blocks], 1, 0).reshape(len(blocks), rank, -1)

    def log_jacobian(*parts: Array) -> Array:
        return jnp.sum(jnp.log(jnp.diagonal(_factor(*parts))))

    def test(earlier: Array, block: tuple[Array, ...]) -> tuple[Array, Array]:
        old, new, later, margin = block
        change = log_jacobian(earlier, new, later) - log_jacobian(earlier, old, later)
        accepted = margin + change > 0
        return _factor(earlier, jnp.where(accepted, new, old)), accepted

    every = columns(units)
    left_out = _factor(every.at[:, blocks].set(0.0).reshape(rank, -1))
    old, new, none = by_block(every), by_block(columns(proposed)), jnp.zeros((rank, rank))
    later = lax.scan(lambda rest, own: (_factor(rest, own), rest), none, old, reverse=True)[1]
    return lax.scan(test, left_out, (old, new, later, margins))[1]


def _factor(*parts: Array) -> Array:
    """Return a lower triangular L with L L' = A A', where A is the parts side by side."""

    def take(rows: Array, turn: Array) -> tuple[Array, Array]:
        length = jnp.sqrt(jnp.sum(rows[turn] ** 2))
        unit = rows[turn] / jnp.where(length > 0, length, 1.0)
        shares = jnp.where(turns >= turn, jnp.sum(rows * unit, axis=1), 0.0)
        return rows - shares[:, None] * unit, shares

    turns = jnp.arange(len(parts[0]))
    return lax.scan(take, jnp.concatenate(parts, axis=1), turns)[1].T
