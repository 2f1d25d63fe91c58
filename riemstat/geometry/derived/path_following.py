"""From a guess to a geodesic, and along a path if the simple shot strays from it. In JAX.

Continuation is the smaller program, and serves on surfaces. A metric of its own can grow by orders
of magnitude along the way, and then only multiple shooting arrives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.initial_velocity import Solution, solve_initial_velocity
from riemstat.geometry.derived.local_coordinates import Ends, LocalCoordinates, local_coordinates
from riemstat.geometry.derived.multiple_shooting import solve_along_path

_FOLLOWS_PATH = 0.4  # the relative error of a guess that stood for the solution
_MOST_TURN = 0.25  # the relative change from one chord of a path to the next, in its tangent part


class Aim(NamedTuple):
    """A guess of the initial velocity, which fails at once if NaN; and its path, if it has one."""

    guess: Array
    nodes: Array
    segments: Array  # their lengths
    has_path: Array
    use_broyden: Array


def follow_path(geometry: CompiledGeometry, ends: Ends, aim: Aim) -> tuple[Solution, Solution]:
    """Return the simple shot's solution, and the one along the path if that was needed."""
    if geometry.properties.has_ambient_metric:
        return _by_continuation(geometry, ends, aim)
    guess = jnp.where(aim.has_path & _is_uneven(ends, aim.nodes), jnp.nan, aim.guess)
    simple = solve_initial_velocity(geometry, ends, guess, aim.use_broyden)
    return simple, lax.cond(
        aim.has_path & ~_follows(simple, guess),
        lambda: solve_along_path(geometry, ends, aim.nodes, aim.segments),
        lambda: simple._replace(converged=jnp.zeros((), bool)),
    )


def _follows(solution: Solution, guess: Array) -> Array:
    is_near = dense.length(solution.velocity - guess) < _FOLLOWS_PATH * dense.length(guess)
    return solution.converged & is_near


def _is_uneven(ends: Ends, nodes: Array) -> Array:
    """Tell whether the metric changes so fast at a path's ends that simple shooting would fail."""

    def turns_fast(local: LocalCoordinates, nodes: Array) -> Array:
        first, second = local.of(nodes[1] - nodes[0]), local.of(nodes[2] - nodes[1])
        return dense.length(second - first) > _MOST_TURN * dense.length(first)

    return turns_fast(ends[0], nodes) | turns_fast(ends[1], nodes[::-1])


class _Continuation(NamedTuple):
    reached: Array | int  # the last node that was hit
    stride: Array | int  # how many nodes further the next target is
    rate: Array  # the velocity that hit it, over its number
    simple: Solution
    along_path: Solution


def _by_continuation(geometry: CompiledGeometry, ends: Ends, aim: Aim) -> tuple[Solution, Solution]:
    """Shoot at the end, then at nearer nodes. The stride doubles with a hit, and else halves."""
    last = len(aim.segments)

    def shoot(now: _Continuation) -> _Continuation:
        node = jnp.minimum(now.reached + now.stride, last)
        target = lax.cond(
            node == last, lambda: ends[1], lambda: local_coordinates(geometry, aim.nodes[node])
        )
        guess, is_first = node * now.rate, node - now.reached == last
        solution = solve_initial_velocity(geometry, (ends[0], target), guess, aim.use_broyden)
        is_hit = _follows(solution, guess)
        stride = jnp.where(is_hit, 2 * (node - now.reached), (node - now.reached) // 2)

        def replaced(is_new: Array, old: Solution) -> Solution:
            return jax.tree.map(lambda a, b: jnp.where(is_new, a, b), solution, old)

        return _Continuation(
            reached=jnp.where(is_hit, node, now.reached),
            stride=jnp.where(aim.has_path, stride, 0),
            rate=jnp.where(is_hit, solution.velocity / node, now.rate),
            simple=replaced(is_first, now.simple),
            along_path=replaced(~is_first & (node == last) & solution.converged, now.along_path),
        )

    none = Solution(aim.guess, jnp.zeros((), bool), *jnp.zeros(3))
    end = lax.while_loop(
        lambda now: (now.reached < last) & (now.stride > 0),
        shoot,
        _Continuation(0, last, aim.guess / last, none, none),
    )
    return end.simple, end.along_path
