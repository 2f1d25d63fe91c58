"""Proposals for a few coordinates of a point of a level set, while the others stay."""

from typing import Any

import jax.numpy as jnp

from riemstat._numerics import dense, random
from riemstat.geometry.derived.curve_walk import BlockMove, Curve, walk_curve


def exact_move(values: Any, drawn: Any, rng_state: Any, is_inside: Any) -> BlockMove:
    """Return a draw from the block's law, in random order; NaN stands for staying."""
    shuffled = drawn[dense.argsort(random.uniform(rng_state, drawn.shape)[0])]
    stays = jnp.isnan(drawn).any()
    yes = jnp.ones((), bool)
    return BlockMove(jnp.where(stays, values, shuffled), 0.0, yes, stays | is_inside, yes, ~yes)


def general_move(geometry: Any, position: Any, block: Any, rng_state: Any, step: Any) -> BlockMove:
    """Propose new values for `position[block]`, on any level set."""
    curve = Curve(
        lambda values: geometry._residual(position.at[block].set(values)),
        geometry._codim,
        geometry._row_scale(position),
        lambda values: geometry._contains(geometry._from_working(position.at[block].set(values))),
        lambda values: jnp.full(values.shape, step),
    )
    return walk_curve(curve, position[block], rng_state)
