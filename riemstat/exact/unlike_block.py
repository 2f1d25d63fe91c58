"""Moving a block of observations that enter the sufficient statistic in different ways. In JAX.

The block's derivative G can have any rank: rows of one group do not touch another group's sum, and
where a 0/1 covariate is all ones it repeats the intercept. The move is `walk_curve` under the
equations that are independent. Near the block's fibre the others are functions of those, so the
co-area law, area / sqrt(det G G'), is the same up to a constant whichever are kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import dense
from riemstat._numerics.row_space import remove_span
from riemstat.geometry.derived.curve_walk import BlockMove, Curve, walk_curve

_STEP_PER_SPREAD = 1.0
_STEP_PER_ROOM = 2.2
_FARTHEST_EDGE = 8.0  # in steps
_FIRST_STRIDE, _HALVINGS = 16, 9  # of the bisection, in the logarithm of that distance
_DEPENDENT = 1e-10  # what is left of a row of G, as a share of its length
_UNLINKED = 1e-7  # an entry of the projector on the tangent space
_MOST_DRIFT = 1e-10  # of a sum, as a share of its terms


class _Pattern(NamedTuple):
    """What is the same all along a block's fibre, but for a set of measure zero."""

    is_kept: Array  # for each equation
    are_linked: Array  # for each pair of values: whether moving one moves the other
    freedom: Array  # for each value: the dimension of the fibre of those linked to it, or 1


def walk_block(
    terms: Callable[[Array], Array],
    allows: Callable[[Array], Array],
    block: Array,
    rng_state: Array,
) -> BlockMove:
    """Propose values with the same sum of `terms`, reversibly for their co-area law.

    Shapes: `block` is (m, ...), of which `terms` makes (m, k) and `allows` m truth values.
    """
    start, size = block.ravel(), block.size
    coordinates = jnp.arange(size) % block[0].size

    def sums(values: Array) -> Array:
        return jnp.sum(terms(values[:size].reshape(block.shape)), axis=0)

    def jacobian(values: Array) -> Array:
        return jacobian_of_sums(terms, values.reshape(block.shape))

    def can_occur(observations: Array) -> Array:
        return allows(observations) & jnp.isfinite(terms(observations)).all(axis=1)

    def pattern_at(values: Array) -> _Pattern:
        normals, is_kept = _independent_rows(jacobian(values))
        projector = jnp.eye(size) - dense.matmul(normals.T, normals)
        are_linked = (jnp.abs(projector) > _UNLINKED) & (coordinates == coordinates[:, None])
        diagonal = 1 - jnp.sum(normals**2, axis=0)  # `jnp.diag` cannot join a fused kernel
        freedom = jnp.round(jnp.sum(are_linked * diagonal, axis=1))
        return _Pattern(is_kept, are_linked, jnp.maximum(freedom, 1))

    wanted, pattern = sums(start), pattern_at(start)

    def steps(extended: Array) -> Array:
        """Return the spread of linked values about their least-squares fit on the design.

        With all observations equal, the rows of G span the design: the covariates, or the groups.
        A value near the support's edge takes a shorter step, or it would hold back all the others.
        """
        values = extended[:size]
        centre = jnp.broadcast_to(values.reshape(block.shape).mean(axis=0), block.shape)
        residuals = remove_span(values, _independent_rows(jacobian(centre))[0])
        squares = jnp.sum(pattern.are_linked * residuals**2, axis=1)
        spread = _STEP_PER_SPREAD * jnp.sqrt(squares / pattern.freedom)
        spread = jnp.where(spread > 0, spread, spread.max())
        room = _room(can_occur, values.reshape(block.shape), spread.reshape(block.shape)).ravel()
        shortening = jnp.sqrt(1 + pattern.freedom / (_STEP_PER_ROOM * room) ** 2)
        return jnp.append(spread / shortening, jnp.ones_like(wanted))

    # Compiled code needs a constant rank. So each equation has a slack variable, which it holds at
    # zero if it is not kept. The other slack variables move freely, and cancel in the ratio.
    curve = Curve(
        lambda extended: jnp.where(pattern.is_kept, sums(extended) - wanted, extended[size:]),
        len(wanted),
        1.0,
        lambda extended: allows(extended[:size].reshape(block.shape)).all(),
        steps,
    )
    move = walk_curve(curve, jnp.append(start, jnp.zeros_like(wanted)), rng_state)
    reached = move.values[:size]
    is_alike = jnp.array([jnp.all(a == b) for a, b in zip(pattern, pattern_at(reached))]).all()
    sizes = jnp.abs(terms(block)).sum(axis=0) + jnp.abs(jacobian(start) * start).sum(axis=1)
    return move._replace(
        values=reached.reshape(block.shape),
        is_solved=move.is_solved & jnp.all(jnp.abs(sums(reached) - wanted) <= _MOST_DRIFT * sizes),
        is_reversible=move.is_reversible & is_alike,
    )


def jacobian_of_sums(terms: Callable[[Array], Array], observations: Array) -> Array:
    """Return G, of shape (k, observations.size). Each row of `terms` reads one observation."""
    shifted = jax.jacfwd(lambda shift: terms(observations + shift))(jnp.zeros_like(observations[0]))
    return jnp.moveaxis(shifted, 1, 0).reshape(-1, observations.size)


def _room(can_occur: Callable[[Array], Array], block: Array, step: Array) -> Array:
    """Return about how many steps each value is from the support's edge, by bisection."""
    axes = jnp.eye(block[0].size).reshape(-1, *block.shape[1:])

    def fits(room: Array) -> Array:
        def along(axis: Array) -> Array:
            shift = axis * room * step
            return can_occur(block + shift) & can_occur(block - shift)

        return jax.vmap(along, out_axes=1)(axes).reshape(block.shape)

    def halve(turn: Array, room: Array) -> Array:
        trial = room * jnp.exp(-_FIRST_STRIDE * 0.5**turn)
        return jnp.where(fits(trial), room, trial)

    far = jnp.full(block.shape, _FARTHEST_EDGE)
    is_far = fits(far)
    near = lax.cond(is_far.all(), lambda: far, lambda: lax.fori_loop(0, _HALVINGS, halve, far))
    return jnp.where(is_far, jnp.inf, near)


def _independent_rows(matrix: Array) -> tuple[Array, Array]:
    """Orthonormalize the rows in order, leaving zeros for any that depends on those before it."""
    least = _DEPENDENT * jnp.sqrt(jnp.sum(matrix**2, axis=1))

    def take(rows: Array, turn: Array) -> tuple[Array, tuple[Array, Array]]:
        length = dense.length(rows[turn])
        unit = jnp.where(is_kept := length > least[turn], rows[turn] / length, 0.0)
        return rows - jnp.sum(rows * unit, axis=1, keepdims=True) * unit, (unit, is_kept)

    return lax.scan(take, matrix, jnp.arange(len(matrix)))[1]
