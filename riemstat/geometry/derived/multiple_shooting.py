"""The geodesic that lies along a polygon, by multiple shooting.

Each node has a position and a velocity, and Newton's method makes the short geodesic from each
node arrive as the next node's (Stoer and Bulirsch, "Introduction to Numerical Analysis"). No error
is then magnified by the whole length, as it is in simple shooting. Geodesics are shot from both
ends towards the middle: an end near an edge of the space is easy to leave, and hard to hit.

The linear equations are solved by marching with reorthonormalization (Godunov's and Conte's
method). Changes of a node are 2 dim numbers: its position's and its velocity's, in its frame.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import dense
from riemstat._numerics.newton import Damping, Progress, damped_newton
from riemstat._numerics.row_space import row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.geodesic_equation import arrival
from riemstat.geometry.derived.initial_velocity import Solution, ridge_step
from riemstat.geometry.derived.local_coordinates import Ends, LocalCoordinates, local_coordinates

_MOST_TRIALS = 100
_MOST_ODE_STEPS = 100  # for one segment
_DAMPING = Damping(shrinkage=0.3, smallest=1e-3)
# Gaps, as shares of their segments:
_SOLVED = 1e-12
_NOISE = 1e-7  # below it, a rejected step is put down to the errors of the geodesics


class _Iterate(NamedTuple):
    states: Array  # (2, nodes, 2, *shape): from each end to the middle, positions and velocities
    step: Array
    merit: Array | float  # the root mean square of the gaps, as shares of their segments
    sensitivity: Array | float


class _Family(NamedTuple):
    """A node's changes that close the gaps before it, to first order: c @ basis + offset."""

    basis: Array  # (dim, 2 dim), with orthonormal rows
    offset: Array


class _Marched(NamedTuple):
    """A node, and how the previous node's c follows from its own: (c − shift) @ mixing."""

    state: Array
    local: LocalCoordinates
    family: _Family
    mixing: Array
    shift: Array
    gap: Array


def solve_along_path(
    geometry: CompiledGeometry, ends: Ends, nodes: Array, lengths: Array
) -> Solution:
    """Find the geodesic near a polygon, which has an even number of segments of these lengths."""
    half = len(lengths) // 2
    sides = jnp.stack([nodes[: half + 1], nodes[::-1][: half + 1]])
    # A velocity is for one unit of time on its own segment, so it changes scale at each node.
    middle = lengths[half - 1 : half + 1].mean(keepdims=True)
    spans = jnp.stack([jnp.append(each[:half], middle) for each in (lengths, lengths[::-1])])

    def try_step(last: _Iterate, step_size: Array) -> _Iterate:
        states = last.states + step_size * last.step
        states = states.at[1, -1].set(_of_velocity(geometry, -1.0) * states[0, -1])
        marched = lax.map(lambda side: _march(geometry, *side), (states, spans))
        middles, sensitivity = _meet(jax.tree.map(lambda each: each[:, -1], marched.family))
        step = lax.map(lambda side: _step_back(*side), (marched, middles))
        merit = jnp.sqrt(jnp.mean(marched.gap**2))
        merit = jnp.where(jnp.isfinite(step).all(), merit, jnp.nan)
        return _Iterate(marched.state, step, merit, sensitivity)

    def is_done(now: Progress[_Iterate]) -> Array:
        return now.iterate.merit <= jnp.where(now.was_rejected, _NOISE, _SOLVED)

    # The first step is to the guess, so that one too fast to be followed is slowed down.
    velocities = _velocities(ends, sides, spans)
    at_rest = jnp.stack([sides, jnp.zeros_like(sides)], axis=2)
    guess = jnp.stack([jnp.zeros_like(sides), velocities], axis=2)
    last = damped_newton(
        try_step,
        _Iterate(at_rest, guess, jnp.inf, 0.0),
        is_done=is_done,
        damping=_DAMPING,
        most_trials=_MOST_TRIALS,
    ).iterate
    return Solution(
        velocity=ends[0].of(last.states[0, 0, 1]) * lengths.sum() / lengths[0],
        converged=jnp.asarray(last.merit <= _NOISE),
        distortion=jnp.full((), jnp.inf),
        sensitivity=jnp.asarray(last.sensitivity),
        rounding=ends[1].rounding(nodes[-1]),
    )


def _of_velocity(geometry: CompiledGeometry, factor: Array | float) -> Array:
    """Return what multiplies a state's velocity by `factor`, and leaves its position."""
    return jnp.array([1.0, factor]).reshape(2, *[1] * len(geometry.shape))


def _velocities(ends: Ends, sides: Array, spans: Array) -> Array:
    """Guess each node's velocity from the slopes of the chords on either side of it."""
    spans = spans.reshape(*spans.shape, *[1] * (sides.ndim - 2))
    slopes = (sides[:, 1:] - sides[:, :-1]) / spans[:, :-1]
    following = jnp.concatenate([slopes[:, 1:], -slopes[::-1, -1:]], axis=1)
    # An end has one chord, which is far too fast if the metric is large there.
    first = jnp.stack(
        [slope / dense.length(end.of(slope)) for end, slope in zip(ends, slopes[:, 0])]
    )
    return spans * jnp.concatenate([first[:, None], (slopes + following) / 2], axis=1)


def _march(geometry: CompiledGeometry, states: Array, spans: Array) -> _Marched:
    """Go from an end to the middle, and carry along the changes that keep the end in place."""
    dim = geometry.dim

    def visit(before: tuple[Array, Array, Array], node: tuple[Array, ...]) -> tuple:
        arrivals, nudges, last_span = before
        index, state, span = node
        is_end = index == 0
        point = jnp.where(is_end, state[0], geometry.quick_projection(state[0]))
        local = local_coordinates(geometry, point)
        state = jnp.stack([point, local.vector(local.of(state[1]))])

        rescaled = arrivals * _of_velocity(geometry, span / last_span)
        gaps = dense.matmul((rescaled - state).reshape(2 * dim + 4, -1), local.coframe.T)
        gaps = gaps.reshape(dim + 2, 2 * dim)
        rates = (gaps[1:] - gaps[0]) / nudges[:, None]
        images = jnp.where(is_end, jnp.eye(dim, 2 * dim, dim), rates[:dim])
        offset = jnp.where(is_end, 0.0, gaps[0] + rates[dim])
        basis, mixing, _ = row_space(images, dim)
        shift = dense.matmul(basis, offset)
        family = _Family(basis, offset - dense.matmul(shift, basis))

        miss = local.miss(arrivals[0, 0] - point, gaps[0, :dim])
        gap = jnp.where(is_end, 0.0, jnp.hypot(miss, dense.length(gaps[0, dim:])) / span)
        gap = jnp.where(geometry.contains(point), gap, jnp.nan)
        h = jnp.sqrt(span * jnp.maximum(local.rounding(point), _SOLVED * span))
        nudges = h / jnp.append(jnp.ones(dim), jnp.maximum(dense.length(family.offset), h))
        changes = nudges[:, None] * jnp.concatenate([basis, family.offset[None]])
        moves = dense.matmul(changes.reshape(-1, dim), local.frame).reshape(-1, *state.shape)
        starts = jnp.concatenate([state[None], state + moves])
        starts = jnp.where(index == len(spans) - 1, jnp.nan, starts)  # which ends at once
        arrivals = lax.map(functools.partial(_shoot, geometry), starts)
        return (arrivals, nudges, span), _Marched(state, local, family, mixing, shift, gap)

    nothing = jnp.zeros((dim + 2, *states.shape[1:])), jnp.ones(dim + 1), spans[0]
    return lax.scan(visit, nothing, (jnp.arange(len(spans)), states, spans))[1]


def _shoot(geometry: CompiledGeometry, state: Array) -> Array:
    point, velocity = state[0], geometry.to_tangent(state[1], state[0])
    return jnp.stack(arrival(geometry, velocity, point, _MOST_ODE_STEPS))


def _meet(families: _Family) -> tuple[Array, Array]:
    """Return each side's c for which the two agree at the middle, and the system's sensitivity."""
    dim = families.basis.shape[1]
    mirror = jnp.repeat(jnp.array([1.0, -1.0]), dim)
    matrix = jnp.concatenate([families.basis[0], -mirror * families.basis[1]]).T
    both, sensitivity = ridge_step(matrix, families.offset[0] - mirror * families.offset[1])
    return both.reshape(2, dim), sensitivity


def _step_back(marched: _Marched, last: Array) -> Array:
    """Return the changes of the nodes' states, from the middle node's c."""

    def back(c: Array, node: _Marched) -> tuple[Array, Array]:
        change = dense.matmul(c, node.family.basis) + node.family.offset
        move = dense.matmul(change.reshape(2, -1), node.local.frame).reshape(node.state.shape)
        return dense.matmul(c - node.shift, node.mixing), move

    return lax.scan(back, last, marched, reverse=True)[1]
