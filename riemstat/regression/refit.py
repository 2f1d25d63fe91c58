"""Fitting one simulated sample, in JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.parameter_search import descend
from riemstat.manifolds.mean_value.second_fundamental_form import slopes

_MOST_DESCENTS = 6
_STEP = 1e-7  # across a kink, in standard errors
_JUMP = 1e-3  # the least relative change of a slope over that step that makes a kink


class _Search(NamedTuple):
    point: jax.Array
    normal: jax.Array  # of the kink to keep to, with the parameters scaled by `lengths`; or zeros
    lengths: jax.Array
    converged: jax.Array | bool = False
    is_over: jax.Array | bool = False
    descents: jax.Array | int = 0


def refit(
    geometry: CompiledGeometry, start: jax.Array, target: jax.Array
) -> tuple[jax.Array, jax.Array | bool]:
    """Return the local minimum that `start` leads to, and whether it was reached.

    A descent stalls at a kink. The next keeps to the kink's tangent plane, and its end is a minimum
    if the sum of squares rises on both sides. Otherwise a free descent goes on from there, as it
    does if the steps ran out in a curved valley.
    """
    bounds, size = geometry.parameter("bounds"), dense.length(target)

    def advance(now: _Search) -> _Search:
        is_held = now.normal.any()

        def height(theta: jax.Array) -> jax.Array:
            return jnp.sum((theta - now.point) * now.lengths * now.normal)

        def projected(theta: jax.Array) -> jax.Array:
            return theta - height(theta) * now.normal / now.lengths

        def gap(theta: jax.Array) -> jax.Array:
            return jnp.append(geometry.whitened_embed(projected(theta)) - target, height(theta))

        end = descend(gap, now.point, bounds, geometry.contains, size)
        point = projected(end.point)
        lengths = jnp.linalg.norm(slopes(geometry, point), axis=1) + 1e-150
        across = jnp.where(is_held, now.normal, jnp.cos(jnp.arange(len(start))))
        step = _STEP * across / jnp.where(is_held, now.lengths, lengths)
        sides = lax.map(lambda x: slopes(geometry, x), jnp.stack([point - step, point + step]))
        rises = step @ sides @ (geometry.whitened_embed(point) - target)
        jumps = (sides[1] - sides[0]) / lengths[:, None]
        jump = jumps[:, jnp.argmax(jnp.sum(jumps**2, axis=0))]
        is_kink = (dense.length(jump) > _JUMP) & (dense.length(jump) < 1 / _JUMP)
        converged = end.converged & (~is_held | (is_kink & (rises[0] <= 0) & (rises[1] >= 0)))
        normal = jnp.where(is_kink & ~is_held, jump / dense.length(jump), 0.0)
        has_moved = dense.length((point - now.point) * lengths) > _STEP
        is_over = (
            converged | ~(is_kink | is_held | has_moved) | (now.descents + 1 == _MOST_DESCENTS)
        )
        return _Search(point, normal, lengths, converged, is_over, now.descents + 1)

    first = _Search(start, jnp.zeros_like(start), jnp.ones_like(start))
    end = lax.while_loop(lambda now: jnp.logical_not(now.is_over), advance, first)
    return end.point, end.converged
