"""Searches for what breaks Pázman's assumptions: a loss of rank, and a surface that comes back."""

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.parameter_search import descend
from riemstat.manifolds.mean_value import second_fundamental_form
from riemstat.regression import box_search

_NEWTON_STARTS = 48
_NEWTON_STEPS = 150
_FREE_STEPS = 8  # after these, a search goes on only while its steps shrink
_ARRIVED = 1e-14  # a step, relative to the point and the box
_DISTINCT = 1e-4  # the gap between two parameters, as a share of the box


def find_rank_loss(
    geometry: CompiledGeometry,
    box: np.ndarray,
    points: np.ndarray,
    bend: second_fundamental_form.Bend,
) -> np.ndarray | None:
    """Return a point of the box where the volume √det M vanishes, if Newton's method finds one."""
    low, high = box.T
    lengths = np.full(len(points), np.inf)
    for turn in range(_NEWTON_STEPS):
        usable = bend.is_inside & bend.is_defined
        with np.errstate(all="ignore"):
            slopes = bend.volume_slope * (high - low)
            steps = -(high - low) * slopes / np.sum(slopes**2, axis=1, keepdims=True)
        # Near a zero of any order the step is in proportion to the distance left. Near a pole it
        # is too, but leads away, so a short step counts only after others have led there.
        arrived = np.all(np.abs(steps) <= _ARRIVED * (np.abs(points) + (high - low)), axis=1)
        is_lost = usable & (~bend.has_full_rank | (arrived & (turn > 0)))
        if is_lost.any():
            return points[np.argmax(is_lost)]
        moved = np.clip(points + steps, low, high)
        going = usable & np.isfinite(steps).all(axis=1) & ((moved != points).any(axis=1) | arrived)
        before, lengths = lengths, np.linalg.norm(steps / (high - low), axis=1)
        going &= (turn < _FREE_STEPS) | (lengths < before) | arrived
        kept = np.flatnonzero(going)[np.argsort(lengths[going])[:_NEWTON_STARTS]]
        points, lengths = moved[kept], lengths[kept]
        if not len(points):
            break
        bend = second_fundamental_form.bends(geometry, points)
    return None


def _touching_radius(geometry: CompiledGeometry, pair: jax.Array, widths: jax.Array) -> jax.Array:
    """Return the radius of the least ball that touches the surface at a and passes through b.

    Its infimum over pairs is Federer's reach: the distance within which the nearest point of the
    surface is unique.
    """
    a, b = pair.reshape(2, -1)
    local, image = second_fundamental_form.expand(geometry, a), geometry.whitened_embed(b)
    chord = image - local.image
    length, rounding = jnp.linalg.norm(chord), 1e-12 * jnp.linalg.norm(image)
    normal = chord - (local.basis @ chord) @ local.basis
    height = jnp.linalg.norm(normal - (local.basis @ normal) @ local.basis)
    rounding += 1e-12 * jnp.linalg.norm(local.image)
    radius = length**2 / (2 * jnp.maximum(height - rounding, 0.0))
    expected = jnp.linalg.norm((b - a) @ second_fundamental_form.slopes(geometry, a))
    radius = jnp.where((length <= 1e-8 * expected) & (expected > rounding), 0.0, radius)
    are_distinct = jnp.max(jnp.abs(b - a) / widths) > _DISTINCT
    return jnp.where(are_distinct & geometry.contains(a) & geometry.contains(b), radius, jnp.inf)


def _pair_radius(shared: tuple[CompiledGeometry, jax.Array], pair: jax.Array) -> jax.Array:
    return _touching_radius(shared[0], pair, shared[1][:, 1] - shared[1][:, 0])


def _closest_approach(
    shared: tuple[CompiledGeometry, jax.Array], start: jax.Array, other: jax.Array
) -> jax.Array:
    geometry, box = shared
    target = geometry.whitened_embed(other)
    size = jnp.linalg.norm(target)
    return descend(
        lambda x: geometry.whitened_embed(x) - target, start, box, geometry.contains, size
    )[0]


def find_overlap(
    geometry: CompiledGeometry, box: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the two parameters, shape (2, m), with the least touching ball, and its radius."""
    shared = (geometry, box)
    others = np.random.default_rng(0).permutation(points)
    # A descent toward another point's mean ends at that point, unless another sheet is in the way.
    ends = map_rows(_closest_approach, shared, [points, others], costly=True)
    pairs = np.concatenate([np.hstack([points, others]), np.hstack([ends, others])])
    pair, radius = box_search.minimize(
        lambda rows: map_rows(_pair_radius, shared, [rows]), pairs, np.concatenate([box, box])
    )
    return pair.reshape(2, -1), radius
