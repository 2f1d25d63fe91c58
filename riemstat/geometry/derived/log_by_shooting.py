"""The shortest geodesic between two points, when there is no closed form.

Attempts are made in turn, and the shortest geodesic found is kept:

- the chord's direction, which settles the matter if the geodesic stays close to the chord;
- each shortened path that could be the shortest, by way of nearer nodes if the end is missed;
- random velocities, if no geodesic found is about as short as the shortest path.

They are one loop, so that the program holds Newton's method only once.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.derived.geodesic_equation import bending
from riemstat.geometry.derived.initial_paths import SEGMENTS, Paths, path_count, short_paths
from riemstat.geometry.derived.initial_velocity import Solution, solve_initial_velocity
from riemstat.geometry.derived.lengths import chord_squared

_RESTARTS = 48
_FASTEST_RESTART = 64  # its speed over the shortest path's length
_CONJUGATE = 2e5  # a sensitivity that the differenced Jacobian cannot tell from infinity
# The chord is tried first if:
_MOST_STRETCH = 2.0  # its lengths in the metrics at its two ends are within this factor
_LEAST_TANGENT = 0.8  # and this share of it is tangent
# Its geodesic is taken for the shortest if:
_NEAR_CHORD = 1.05  # it is at most this many times as long
_MOST_DISTORTION = 0.5  # and the derivative of exp is this near to flat space's
_PATH_ERROR = 1.05  # the factor by which a path's length and its geodesic's may differ
# Relative differences of two velocities:
_SHORTER = 1e-10  # in length, for one to replace the other
_DISTINCT = 1e-4  # for two geodesics, as against one found twice
_SAME_PATH = 0.05  # for a path to lead to a geodesic that is known
_FOLLOWS_PATH = 0.4  # for a solution to be the one that its guess stood for


class _Chord(NamedTuple):
    """The straight line between the two points' coordinates."""

    velocity: Array  # its tangent part at the base point
    lengths: Array  # in the metric at the base point, and at the other end


class _Found(NamedTuple):
    """The geodesics met so far. Velocities are NaN where there is none."""

    best: Array
    length: Array
    is_conjugate: Array
    second: Array  # the shortest of the others


class _AlongPath(NamedTuple):
    """Continuation along a path: the target moves from node to node, towards the end."""

    reached: Array | int  # the node that `velocity` hits
    stride: Array | int  # how many nodes further the next target is
    velocity: Array


class _Search(NamedTuple):
    attempt: Array  # -1 for the chord, then the paths, then the restarts
    paths: Paths
    along: _AlongPath
    found: _Found
    is_done: Array


def two_shortest(
    geometry: CompiledGeometry, point: Array, base_point: Array, known: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return the best velocity and the next best (NaN for none), and whether `point` is conjugate.

    Only geodesics that could have been the shortest are met. If the velocity of one is `known`
    already, it is not looked for again.
    """
    frame = geometry.frame(base_point)
    count = path_count(geometry)

    def in_frame(vector: Array) -> Array:
        tangent = geometry.to_tangent(vector, base_point)
        return frames.coordinates(geometry, tangent, frame, base_point)

    difference, ends = point - base_point, jnp.stack([base_point, point])
    squares = jax.vmap(functools.partial(chord_squared, geometry), (None, 0))(difference, ends)
    chord = _Chord(in_frame(difference), jnp.sqrt(squares))
    given = jnp.full(geometry.dim, jnp.nan) if known is None else in_frame(known)
    chord_guess = jnp.where(jnp.isfinite(given).all(), given, chord.velocity)

    def attempt(now: _Search) -> _Search:
        paths = lax.cond(
            (now.attempt == 0) & jnp.isnan(now.paths.lengths[0]),
            lambda: short_paths(geometry, base_point, point, frame),
            lambda: now.paths,
        )
        on_chord, on_path = now.attempt < 0, (now.attempt >= 0) & (now.attempt < count)
        which, restart = jnp.clip(now.attempt, 0, count - 1), jnp.maximum(now.attempt - count, 0)
        nodes, length = paths.nodes[which], paths.lengths[which]
        path_velocity = in_frame(_initial_direction(nodes))
        path_velocity *= length / dense.length(path_velocity)
        is_skipped = on_path & _is_needless(path_velocity, length, now.along, now.found)

        node = jnp.minimum(now.along.reached + now.along.stride, SEGMENTS)
        node = jnp.where(on_path, node, SEGMENTS)
        path_guess = _extrapolated(now.along, path_velocity, node)
        random_guess = _random_velocity(restart, chord, paths, now.found)
        guess = jnp.where(on_chord, chord_guess, jnp.where(on_path, path_guess, random_guess))
        guess = jnp.where(is_skipped, jnp.nan, guess)  # which fails at once
        target = jnp.where(node == SEGMENTS, point, nodes[node])
        solution = solve_initial_velocity(geometry, base_point, frame, target, guess, on_chord)

        found = _with_geodesic(now.found, solution, solution.converged & (node == SEGMENTS))
        along, moves_on = _continued(now.along, node, guess, solution, ~on_path | is_skipped)
        is_past_paths = moves_on & (now.attempt >= count - 1)
        is_done = jnp.where(
            on_chord, _is_near_chord(solution, chord), is_past_paths & _is_as_short(found, paths)
        )
        return _Search(now.attempt + moves_on, paths, along, found, is_done)

    last = lax.while_loop(
        lambda now: ~now.is_done & (now.attempt < count + _RESTARTS),
        attempt,
        _first_search(difference, chord, given, count),
    ).found
    return frames.combine(last.best, frame), frames.combine(last.second, frame), last.is_conjugate


def _first_search(difference: Array, chord: _Chord, given: Array, count: int) -> _Search:
    """Begin with the chord if it is promising; else with the paths, and any `given` geodesic."""
    is_same = jnp.all(difference == 0)
    is_trivial = is_same | ~jnp.isfinite(difference).all()
    tries_chord = _is_promising(chord) & ~(dense.length(given) > _NEAR_CHORD * chord.lengths.mean())
    is_taken = jnp.isfinite(given).all() & ~tries_chord & ~is_trivial
    none = jnp.full_like(given, jnp.nan)
    best = jnp.where(is_taken, given, jnp.where(is_same, 0.0, none))
    length = jnp.where(is_taken, dense.length(given), jnp.inf)
    found = _Found(best, length, jnp.zeros((), bool), none)
    paths = Paths(jnp.zeros((count, SEGMENTS + 1, *difference.shape)), jnp.full(count, jnp.nan))
    along = _AlongPath(0, SEGMENTS, none)
    return _Search(jnp.where(tries_chord, -1, 0), paths, along, found, is_trivial)


def _is_promising(chord: _Chord) -> Array:
    """Tell whether the metric changes little along the chord, and the chord is nearly tangent."""
    is_even = chord.lengths.max() < _MOST_STRETCH * chord.lengths.min()
    return is_even & (dense.length(chord.velocity) > _LEAST_TANGENT * chord.lengths[0])


def _is_near_chord(solution: Solution, chord: _Chord) -> Array:
    """Tell whether a geodesic is so nearly straight that no shorter one need be looked for."""
    longest = _NEAR_CHORD * chord.lengths.mean() + 100 * solution.rounding
    is_short = dense.length(solution.velocity) <= longest
    return solution.converged & is_short & (solution.distortion < _MOST_DISTORTION)


def _is_as_short(found: _Found, paths: Paths) -> Array:
    """Tell whether the best geodesic is about as short as the shortest path."""
    return jnp.isfinite(paths.lengths[0]) & (found.length < _PATH_ERROR * paths.lengths[0])


def _initial_direction(nodes: Array) -> Array:
    """Return (−3x₀ + 4x₁ − x₂) / 2, the one-sided difference of second order."""
    return 2 * nodes[1] - 1.5 * nodes[0] - 0.5 * nodes[2]


def _is_needless(velocity: Array, length: Array, along: _AlongPath, found: _Found) -> Array:
    """Tell whether a path failed, or before it is begun, whether it cannot beat the best."""
    is_new = (along.reached == 0) & (along.stride == SEGMENTS)
    is_known = dense.length(velocity - found.best) < _SAME_PATH * length
    cannot_win = jnp.isfinite(found.length) & (is_known | (length > _PATH_ERROR * found.length))
    return ~jnp.isfinite(length) | (is_new & cannot_win)


def _extrapolated(along: _AlongPath, path_velocity: Array, node: Array) -> Array:
    """Guess the velocity to node k as k vⱼ / j, from the last node j reached or the whole path."""
    return node * jnp.where(along.reached, along.velocity / along.reached, path_velocity / SEGMENTS)


def _continued(
    along: _AlongPath, node: Array, guess: Array, solution: Solution, is_off_path: Array
) -> tuple[_AlongPath, Array]:
    """Double the stride if `node` was reached, and else halve it. Tell if the attempt is over."""
    is_near_guess = dense.length(solution.velocity - guess) < _FOLLOWS_PATH * dense.length(guess)
    follows = solution.converged & is_near_guess
    stride = jnp.where(follows, 2 * (node - along.reached), (node - along.reached) // 2)
    is_over = is_off_path | (follows & (node == SEGMENTS)) | (stride == 0)
    following = _AlongPath(
        reached=jnp.where(is_over, 0, jnp.where(follows, node, along.reached)),
        stride=jnp.where(is_over, SEGMENTS, stride),
        velocity=jnp.where(follows, solution.velocity, along.velocity),
    )
    return following, is_over


def _random_velocity(restart: Array, chord: _Chord, paths: Paths, found: _Found) -> Array:
    """Return a uniform direction at the speed b (a / b)^(u²), for a uniform u; fixed in advance.

    a is the shortest path's length, or the chord's; b is the length to beat.
    """
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((_RESTARTS, len(chord.velocity)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    u = jnp.asarray(rng.uniform(size=_RESTARTS))[restart]
    a = jnp.where(jnp.isfinite(paths.lengths[0]), paths.lengths[0], jnp.nanmin(chord.lengths))
    b = jnp.minimum(_FASTEST_RESTART * a, found.length)
    return b * (a / b) ** (u**2) * jnp.asarray(directions)[restart]


def _with_geodesic(found: _Found, solution: Solution, arrives: Array) -> _Found:
    """Keep the two shortest distinct geodesics, counting the solution if it `arrives`."""
    length = dense.length(solution.velocity)
    is_best = arrives & (length < found.length * (1 - _SHORTER))
    longer = jnp.where(is_best, found.best, solution.velocity)
    is_distinct = dense.length(solution.velocity - found.best) > _DISTINCT * length
    is_second = arrives & is_distinct & ~(dense.length(found.second) < dense.length(longer))
    return _Found(
        best=jnp.where(is_best, solution.velocity, found.best),
        length=jnp.where(is_best, length, found.length),
        is_conjugate=jnp.where(is_best, solution.sensitivity > _CONJUGATE, found.is_conjugate),
        second=jnp.where(is_second, longer, found.second),
    )


@jax.custom_jvp
def shortest(geometry: CompiledGeometry, point: Array, base_point: Array) -> tuple[Array, Array]:
    """Return the velocity from `base_point` (NaN on failure), and whether `point` is conjugate."""
    velocity, _, is_conjugate = two_shortest(geometry, point, base_point)
    return velocity, is_conjugate


def _shortest_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate exp(velocity, base_point) = point, and solve for the velocity's change."""
    geometry, point, base_point = primals
    _, point_change, base_change = tangents
    velocity, is_conjugate = shortest(geometry, point, base_point)
    frame, end_frame = geometry.frame(base_point), geometry.frame(point)
    gap = turn = jnp.zeros_like(point)
    if not isinstance(point_change, SymbolicZero):
        gap = point_change
    if not isinstance(base_change, SymbolicZero):
        base_change = frames.linearly(lambda v: geometry.to_tangent(v, base_point), base_change)
        turn = bending(geometry, base_point, base_change, velocity)
        gap -= jax.jvp(geometry.exp, (velocity, base_point), (turn, base_change))[1]
    rates = frames.pushed(lambda v: geometry.exp(v, base_point), velocity, frame)
    inverse = dense.solve(frames.gram(geometry, end_frame, rates, point), jnp.eye(len(frame)))
    wanted = frames.tangent_coordinates(geometry, gap, end_frame, point)
    change = turn + frames.combine(dense.matmul(inverse, wanted), frame)
    return (velocity, is_conjugate), (change, np.zeros((), jax.dtypes.float0))


shortest.defjvp(_shortest_jvp, symbolic_zeros=True)
