"""The shortest geodesic between two points, when there is no closed form.

Attempts are made in turn, and the shortest geodesic found is kept:

- the chord's direction, which settles the matter if the geodesic stays close to the chord;
- each shortened path that could be the shortest, which is followed if a simple shot strays from it;
- random velocities, if no geodesic found is about as short as the shortest path.

They are one loop, so that the program holds each solver only once.
"""

import functools
from collections.abc import Callable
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
from riemstat.geometry.derived.initial_paths import Paths, no_paths, short_paths
from riemstat.geometry.derived.initial_velocity import Solution
from riemstat.geometry.derived.lengths import chord_squared
from riemstat.geometry.derived.local_coordinates import LocalCoordinates, local_coordinates
from riemstat.geometry.derived.path_following import Aim, follow_path
from riemstat.geometry.derived.windings import ways_round

_RESTARTS = 48
_DETOUR = 2.0  # a way round is tried unless its chord is this many times as long as a geodesic
_FASTEST_RESTART = 64  # its speed over the shortest path's length
_CONJUGATE = 2e5  # a sensitivity that the differenced Jacobian cannot tell from infinity
# The chord is tried first if:
_MOST_STRETCH = 2.0  # its lengths in the metrics at its two ends are within this factor
_LEAST_TANGENT = 0.8  # and this share of it is tangent
# Its geodesic is taken for the shortest if:
_NEAR_CHORD = 1.05  # it is at most this many times as long
_MOST_DISTORTION = 0.5  # and the derivative of exp is this near to flat space's
_SAME_NODE = 0.1  # the gap between two paths that are one, over the span of two segments
_PATH_ERROR = 1.05  # the factor by which a path's length and its geodesic's may differ
# Relative differences of two velocities:
_SHORTER = 1e-10  # in length, for one to replace the other
_DISTINCT = 1e-4  # for two geodesics, as against one found twice
_SAME_PATH = 0.05  # for a path to lead to a geodesic that is known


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


class _Search(NamedTuple):
    attempt: Array  # -1 for the chord, then the paths, then the restarts
    paths: Paths
    followed: Array  # the nodes of the last path that led to a geodesic
    found: _Found
    is_done: Array


def two_shortest(
    geometry: CompiledGeometry, point: Array, base_point: Array, known: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return the best velocity and the next best (NaN for none), and whether `point` is conjugate.

    Only geodesics that could have been the shortest are met. If the velocity of one is `known`
    already, it is not looked for again.
    """
    if geometry.periods is None:
        return _vectors(*_search(geometry, point, base_point, known, None))

    # Each way round leads to other coordinates of the point.
    def try_way(earlier: _Found, end: Array) -> tuple[_Found, LocalCoordinates]:
        nodes = base_point + np.linspace(0, 1, 5).reshape(-1, *[1] * end.ndim) * (end - base_point)
        squares = jax.vmap(functools.partial(chord_squared, geometry), (None, 0))
        is_far = _DETOUR * earlier.length < jnp.sqrt(jnp.nanmin(squares(end - base_point, nodes)))
        end = jnp.where(is_far, jnp.nan, end)
        return _search(geometry, end, base_point, known, earlier)

    none = jnp.full(geometry.dim, jnp.nan)
    nothing = _Found(none, jnp.full((), jnp.inf), jnp.zeros((), bool), none)
    found, starts = lax.scan(try_way, nothing, ways_round(geometry, point, base_point))
    return _vectors(found, jax.tree.map(lambda stack: stack[0], starts))


def _vectors(found: _Found, start: LocalCoordinates) -> tuple[Array, Array, Array]:
    return start.vector(found.best), start.vector(found.second), found.is_conjugate


def _search(
    geometry: CompiledGeometry,
    point: Array,
    base_point: Array,
    known: Array | None,
    earlier: _Found | None,
) -> tuple[_Found, LocalCoordinates]:
    """Add the geodesics that end at these very coordinates to any that were found `earlier`."""
    unknown = no_paths(geometry)
    count = len(unknown.lengths)
    difference, points = point - base_point, jnp.stack([base_point, point])
    both = lax.map(functools.partial(local_coordinates, geometry), points)
    ends = start, _ = jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)
    squares = jax.vmap(functools.partial(chord_squared, geometry), (None, 0))(difference, points)
    chord = _Chord(start.of(difference), jnp.sqrt(squares))
    given = jnp.full(geometry.dim, jnp.nan) if known is None else start.of(known)
    chord_guess = jnp.where(jnp.isfinite(given).all(), given, chord.velocity)

    def attempt(now: _Search) -> _Search:
        paths = lax.cond(now.attempt == 0, lambda: short_paths(geometry, ends), lambda: now.paths)
        on_chord, on_path = now.attempt < 0, (now.attempt >= 0) & (now.attempt < count)
        which, restart = jnp.clip(now.attempt, 0, count - 1), jnp.maximum(now.attempt - count, 0)
        nodes, segments, length = (each[which] for each in paths)
        path_guess = start.of(_initial_direction(nodes))
        path_guess *= length / dense.length(path_guess)
        is_skipped = on_path & _is_needless(nodes, path_guess, length, now)

        random_guess = _random_velocity(restart, chord, paths, now.found)
        guess = jnp.where(on_chord, chord_guess, jnp.where(on_path, path_guess, random_guess))
        guess, has_path = jnp.where(is_skipped, jnp.nan, guess), on_path & ~is_skipped
        aim = Aim(guess, nodes, segments, has_path, on_chord)
        simple, along_path = follow_path(geometry, ends, aim)
        found = _with_geodesic(_with_geodesic(now.found, simple), along_path)
        followed = jnp.where(along_path.converged, nodes, now.followed)
        is_settled = (now.attempt >= count - 1) & _is_as_short(found, paths)
        is_done = jnp.where(on_chord, _is_near_chord(simple, chord), is_settled)
        return _Search(now.attempt + 1, paths, followed, found, is_done)

    first = _first_search(difference, chord, given, unknown)
    if earlier is not None:
        later = first._replace(attempt=jnp.zeros_like(first.attempt), found=earlier)
        first = jax.tree.map(functools.partial(jnp.where, earlier.length < jnp.inf), later, first)
    last = lax.while_loop(
        lambda now: ~now.is_done & (now.attempt < count + _RESTARTS), attempt, first
    )
    return last.found, start


def _first_search(difference: Array, chord: _Chord, given: Array, paths: Paths) -> _Search:
    """Begin with the chord if it is promising; else with the paths, and any `given` geodesic."""
    is_same = jnp.all(difference == 0)
    is_trivial = is_same | ~jnp.isfinite(difference).all()
    tries_chord = _is_promising(chord) & ~(dense.length(given) > _NEAR_CHORD * chord.lengths.mean())
    is_taken = jnp.isfinite(given).all() & ~tries_chord & ~is_trivial
    none = jnp.full_like(given, jnp.nan)
    best = jnp.where(is_taken, given, jnp.where(is_same, 0.0, none))
    length = jnp.where(is_taken, dense.length(given), jnp.where(is_same, 0.0, jnp.inf))
    found = _Found(best, length, jnp.zeros((), bool), none)
    return _Search(jnp.where(tries_chord, -1, 0), paths, paths.nodes[0], found, is_trivial)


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


def _is_needless(nodes: Array, velocity: Array, length: Array, now: _Search) -> Array:
    """Tell whether a path failed, is too long to beat the best geodesic, or is known already."""
    is_known = dense.length(velocity - now.found.best) < _SAME_PATH * length
    strides = jnp.abs(nodes[2:] - nodes[:-2]).reshape(len(nodes) - 2, -1).max(axis=1)
    offsets = jnp.abs(nodes - now.followed)[1:-1].reshape(len(nodes) - 2, -1).max(axis=1)
    is_followed = jnp.all(offsets < _SAME_NODE * strides)
    return (
        ~jnp.isfinite(length) | (length > _PATH_ERROR * now.found.length) | is_known | is_followed
    )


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


def _with_geodesic(found: _Found, solution: Solution) -> _Found:
    """Keep the two shortest distinct geodesics, counting the solution if it converged."""
    length, arrives = dense.length(solution.velocity), solution.converged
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


Solver = Callable[[CompiledGeometry, Array, Array], tuple[Array, Array]]


def differentiated_implicitly(solver: Solver) -> Solver:
    """Give a solver of `shortest_geodesic` the derivatives that follow from those of `exp`."""
    wrapped = jax.custom_jvp(solver)
    wrapped.defjvp(functools.partial(_shortest_jvp, wrapped), symbolic_zeros=True)
    return wrapped


def _shortest_jvp(solver: Solver, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Differentiate exp(velocity, base_point) = point, and solve for the velocity's change."""
    geometry, point, base_point = primals
    _, point_change, base_change = tangents
    velocity, is_conjugate = solver(geometry, point, base_point)
    frame, end_frame = geometry.frame(base_point), geometry.frame(point)
    gap = turn = jnp.zeros_like(point)
    if not isinstance(point_change, SymbolicZero):
        gap = point_change
    if isinstance(base_change, SymbolicZero):
        rates = frames.pushed(lambda v: geometry.exp(v, base_point), velocity, frame)
    else:
        base_change = frames.linearly(lambda v: geometry.to_tangent(v, base_point), base_change)
        turn = bending(geometry, base_point, base_change, velocity)
        linear = jax.linearize(geometry.exp, velocity, base_point)[1]
        rates = jax.vmap(linear)(frame, jnp.zeros_like(frame))
        gap -= linear(turn, base_change)
    inverse = dense.solve(frames.gram(geometry, end_frame, rates, point), jnp.eye(len(frame)))
    wanted = frames.tangent_coordinates(geometry, gap, end_frame, point)
    change = turn + frames.combine(dense.matmul(inverse, wanted), frame)
    return (velocity, is_conjugate), (change, np.zeros((), jax.dtypes.float0))


@differentiated_implicitly
def shortest(geometry: CompiledGeometry, point: Array, base_point: Array) -> tuple[Array, Array]:
    """Return the velocity from `base_point` (NaN on failure), and whether `point` is conjugate."""
    velocity, _, is_conjugate = two_shortest(geometry, point, base_point)
    return velocity, is_conjugate
