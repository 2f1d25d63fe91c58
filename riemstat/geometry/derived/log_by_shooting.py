"""The shortest geodesic between two points, when there is no closed form.

Attempts are made in turn, and the shortest geodesic found is kept:

- the chord's direction, which settles the matter if the geodesic stays close to the chord;
- each shortened path that could be the shortest, aiming at nearer nodes when the end is missed;
- random velocities, if no geodesic found is about as short as the shortest path.

They are one loop, so that the program holds Newton's method only once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from riemstat._numerics import dense
from riemstat.geometry.derived import frames
from riemstat.geometry.derived.geodesic_equation import bending
from riemstat.geometry.derived.initial_paths import SEGMENTS, Paths, path_count, short_paths
from riemstat.geometry.derived.initial_velocity import aim

_RESTARTS = 48
_NEAR_CHORD = 1.05  # a geodesic's length over its chord's
_DISTINCT = 1e-4  # the relative difference of two velocities that are not one geodesic found twice
_CONJUGATE = 2e5  # a sensitivity that the differenced Jacobian cannot tell from infinity


class _Search(NamedTuple):
    attempt: Any  # -1 for the chord, then the paths, then the restarts
    reached: Any  # the node of the path that `velocity` hits
    stride: Any
    velocity: Any
    paths: Paths
    best: Any
    best_length: Any
    is_conjugate: Any
    second: Any  # the shortest of the other geodesics that were met
    done: Any


def two_shortest(
    geometry: Any, point: jax.Array, base_point: jax.Array, known: jax.Array | None = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the best velocity and the next best (NaN for none), and whether `point` is conjugate.

    Only geodesics that could have been the shortest are met. If the velocity of one is `known`
    already, it is not looked for again.
    """
    frame = geometry.frame(base_point)
    count = path_count(geometry)
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((_RESTARTS, geometry._dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    shares = rng.uniform(size=_RESTARTS)

    def in_frame(vector: Any) -> Any:
        return frames.coordinates(
            geometry, geometry.to_tangent(vector, base_point), frame, base_point
        )

    chord = point - base_point
    along_chord = in_frame(chord)
    spans = jnp.sqrt(
        jax.vmap(geometry._chord_squared, (None, 0))(chord, jnp.stack([base_point, point]))
    )
    is_direct = (spans.max() < 2 * spans.min()) & (dense.length(along_chord) > 0.8 * spans[0])
    given = jnp.full(geometry._dim, jnp.nan) if known is None else in_frame(known)
    is_given = jnp.isfinite(given).all()
    is_direct &= ~(dense.length(given) > _NEAR_CHORD * spans.mean())
    along_chord = jnp.where(is_given, given, along_chord)

    def attempt(now: _Search) -> _Search:
        paths = lax.cond(
            (now.attempt == 0) & jnp.isnan(now.paths.lengths[0]),
            lambda: short_paths(geometry, base_point, point, frame),
            lambda: now.paths,
        )
        on_chord, on_path = now.attempt < 0, (now.attempt >= 0) & (now.attempt < count)
        which, restart = jnp.clip(now.attempt, 0, count - 1), jnp.maximum(now.attempt - count, 0)
        nodes, length = paths.nodes[which], paths.lengths[which]
        node = jnp.where(on_path, jnp.minimum(now.reached + now.stride, SEGMENTS), SEGMENTS)

        heading = in_frame(2 * nodes[1] - 1.5 * nodes[0] - 0.5 * nodes[2])
        heading *= length / dense.length(heading)
        path_guess = node * jnp.where(now.reached, now.velocity / now.reached, heading / SEGMENTS)
        floor = jnp.where(jnp.isfinite(paths.lengths[0]), paths.lengths[0], jnp.nanmin(spans))
        ceiling = jnp.minimum(64 * floor, now.best_length)
        speed = ceiling * (floor / ceiling) ** (jnp.asarray(shares)[restart] ** 2)
        guess = jnp.where(on_path, path_guess, speed * jnp.asarray(directions)[restart])
        guess = jnp.where(on_chord, along_chord, guess)

        found = jnp.isfinite(now.best_length)
        repeats = dense.length(heading - now.best) < 0.05 * length
        needless = on_path & (now.reached == 0) & found & (now.stride == SEGMENTS)
        needless &= repeats | (length > 1.05 * now.best_length)
        needless |= on_path & ~jnp.isfinite(length)
        target = jnp.where(node == SEGMENTS, point, nodes[node])
        shot = aim(
            geometry, base_point, frame, target, jnp.where(needless, jnp.nan, guess), ~on_chord
        )

        speed = dense.length(shot.velocity)
        arrives = shot.converged & (node == SEGMENTS)
        improves = arrives & (speed < now.best_length * (1 - 1e-10))
        loser = jnp.where(improves, now.best, shot.velocity)
        is_second = arrives & (dense.length(shot.velocity - now.best) > _DISTINCT * speed)
        is_second &= ~(dense.length(now.second) < dense.length(loser))
        best_length = jnp.where(improves, speed, now.best_length)
        follows = shot.converged & (dense.length(shot.velocity - guess) < 0.4 * dense.length(guess))
        stride = jnp.where(follows, 2 * (node - now.reached), (node - now.reached) // 2)
        moves_on = ~on_path | needless | (follows & (node == SEGMENTS)) | (stride == 0)
        straight = (speed <= _NEAR_CHORD * spans.mean() + 100 * shot.rounding) & (
            shot.distortion < 0.5
        )
        explained = (now.attempt >= count - 1) & (best_length < 1.05 * paths.lengths[0])
        return _Search(
            now.attempt + moves_on,
            jnp.where(moves_on, 0, jnp.where(follows, node, now.reached)),
            jnp.where(moves_on, SEGMENTS, stride),
            jnp.where(follows, shot.velocity, now.velocity),
            paths,
            jnp.where(improves, shot.velocity, now.best),
            best_length,
            jnp.where(improves, shot.sensitivity > _CONJUGATE, now.is_conjugate),
            jnp.where(is_second, loser, now.second),
            jnp.where(
                on_chord,
                shot.converged & straight,
                moves_on & explained & jnp.isfinite(paths.lengths[0]),
            ),
        )

    same = jnp.all(chord == 0)
    unknown = Paths(jnp.zeros((count, SEGMENTS + 1, *point.shape)), jnp.full(count, jnp.nan))
    none = jnp.where(same, 0.0, jnp.full(geometry._dim, jnp.nan))
    trivial = same | ~jnp.isfinite(chord).all()
    is_taken = is_given & ~is_direct & ~trivial
    best, length = (
        jnp.where(is_taken, given, none),
        jnp.where(is_taken, dense.length(given), jnp.inf),
    )
    first = _Search(
        jnp.where(is_direct, -1, 0), 0, SEGMENTS, none, unknown, best, length, False,
        jnp.nan * none, trivial,
    )  # fmt: skip
    last = lax.while_loop(lambda now: ~now.done & (now.attempt < count + _RESTARTS), attempt, first)
    return frames.combine(last.best, frame), frames.combine(last.second, frame), last.is_conjugate


@jax.custom_jvp
def shortest(geometry: Any, point: Any, base_point: Any) -> tuple[Any, Any]:
    """Return the velocity from `base_point` (NaN on failure), and whether `point` is conjugate."""
    velocity, _, is_conjugate = two_shortest(geometry, point, base_point)
    return velocity, is_conjugate


def _shortest_jvp(primals: Any, tangents: Any) -> Any:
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
