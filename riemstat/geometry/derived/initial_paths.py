"""Short polygonal paths between two points, which give the shooting method its initial guesses."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense
from riemstat._numerics.newton import Damping, damped_newton
from riemstat._numerics.row_space import row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.lengths import chord_squared, cometric
from riemstat.geometry.derived.local_coordinates import Ends

_SEGMENTS = 16
_SEGMENTS_IN_METRIC = 32  # a metric of its own must change little along each
_MOST_TRIALS = 150
_DAMPING = Damping(smallest=2.5e-5)
_LEAST_GAIN = 2e-6  # the share of the energy that a full step must remove, for another to follow
_RESPACINGS = 12  # each can shrink a segment by as many times as there are segments
_DETOURS = 3  # directions in which the chord is bent, each both ways


class Paths(NamedTuple):
    """Paths of shape (count, nodes, *shape), the shortest first; failures are infinite."""

    nodes: Array
    segments: Array  # their lengths
    lengths: Array


class _Polygon(NamedTuple):
    inner: Array  # the nodes between the two ends
    step: Array
    merit: Array | float  # the energy
    segments: Array
    has_converged: Array | bool


def no_paths(geometry: CompiledGeometry) -> Paths:
    """Return NaN in the shapes that `short_paths` gives."""
    count, segments = 1 + 2 * sum(_detour_counts(geometry)), _segment_count(geometry)
    shapes = (count, segments + 1, *geometry.shape), (count, segments), count
    return Paths(*[jnp.full(shape, jnp.nan) for shape in shapes])


def _segment_count(geometry: CompiledGeometry) -> int:
    return _SEGMENTS if geometry.properties.has_ambient_metric else _SEGMENTS_IN_METRIC


def _detour_counts(geometry: CompiledGeometry) -> tuple[int, int]:
    """Return how many directions are taken from the frame at the start, and how many at the end.

    With more than one normal direction, the start's frame misses some of the ways round the chord.
    """
    from_start = min(geometry.dim, _DETOURS)
    return from_start, min(from_start, max(geometry.codim - 1, 0))


def short_paths(geometry: CompiledGeometry, ends: Ends) -> Paths:
    """Shorten the chord and several detours, so that both ways round an obstacle are tried."""
    start, end = (each.point for each in ends)
    chord = end - start
    length = dense.length(chord)

    def detour(axis: Array) -> Array:
        across = axis - chord * jnp.sum(axis * chord) / length**2
        return 0.5 * length * across / dense.length(across)

    axes = [each.frame[:count] for each, count in zip(ends, _detour_counts(geometry))]
    detours = jax.vmap(detour)(jnp.concatenate(axes).reshape(-1, *chord.shape))
    offsets = jnp.concatenate([jnp.zeros_like(chord)[None], detours, -detours])
    nodes, segments = lax.map(
        lambda offset: _shorten(geometry, start, end, _arc(geometry, start, end, offset)), offsets
    )
    lengths = segments.sum(axis=1)
    order = dense.argsort(lengths)
    return Paths(nodes[order], segments[order], lengths[order])


def _arc(geometry: CompiledGeometry, start: Array, end: Array, offset: Array) -> Array:
    """Return inner nodes on the chord, bent by `offset`, about evenly spaced in the metric."""
    even = np.linspace(0, 1, _segment_count(geometry) + 1)

    def nodes(t: Array | np.ndarray) -> Array:
        t = t.reshape(-1, *[1] * start.ndim)
        return (1 - t) * start + t * end + jnp.sin(np.pi * jnp.minimum(t, 1 - t)) * offset

    def respace(_round: Array, t: Array) -> Array:
        lengths = _lengths(_squared_lengths(geometry, nodes(t)))
        before = jnp.sum(np.tri(len(lengths), k=-1) * lengths, axis=1)
        covered = jnp.clip((even[:, None] * lengths.sum() - before) / lengths, 0, 1)
        spaced = jnp.sum(covered * jnp.diff(t), axis=1).at[-1].set(1.0)
        return jnp.where(jnp.isfinite(spaced).all(), spaced, t)

    if geometry.properties.has_ambient_metric:
        return nodes(even)[1:-1]
    return nodes(lax.fori_loop(0, _RESPACINGS, respace, even))[1:-1]


def _lengths(squared: Array) -> Array:
    """Return the geometric means, which are near the true lengths even if the metric varies."""
    return jnp.sqrt(jnp.sqrt(squared).prod(axis=0))


def _squared_lengths(geometry: CompiledGeometry, nodes: Array) -> Array:
    """Return each segment's squared length in the metrics at its two ends: (2, segments)."""
    chords = nodes[1:] - nodes[:-1]
    ends = jnp.concatenate([nodes[:-1], nodes[1:]])
    both = jax.vmap(functools.partial(chord_squared, geometry))(
        jnp.concatenate([chords, chords]), ends
    )
    return both.reshape(2, -1)


def _shorten(
    geometry: CompiledGeometry, start: Array, end: Array, inner: Array
) -> tuple[Array, Array]:
    """Minimize the energy E = Σ |xᵢ₊₁ − xᵢ|² over the inner nodes; return all, and the length."""

    def with_ends(inner: Array) -> Array:
        return jnp.concatenate([start[None], inner, end[None]])

    def energy_of(nodes: Array) -> tuple[Array, Array]:
        squared = _squared_lengths(geometry, nodes)
        return jnp.sum(squared) / 2, squared

    def try_step(last: _Polygon, step_size: Array) -> _Polygon:
        inner = lax.map(geometry.quick_projection, last.inner + step_size * last.step)
        nodes = with_ends(inner)
        (energy, squared), gradient = jax.value_and_grad(energy_of, has_aux=True)(nodes)
        step = _newton_step(geometry, nodes, gradient, squared)
        is_usable = jax.vmap(geometry.contains)(inner).all() & jnp.isfinite(step).all()
        has_converged = last.merit - energy < _LEAST_GAIN * step_size * energy
        return _Polygon(
            inner, step, jnp.where(is_usable, energy, jnp.nan), _lengths(squared), has_converged
        )

    shortest = damped_newton(
        try_step,
        _Polygon(inner, jnp.zeros_like(inner), jnp.inf, jnp.full(len(inner) + 1, jnp.inf), False),
        is_done=lambda now: now.iterate.has_converged | now.failed_at_start,
        damping=_DAMPING,
        most_trials=_MOST_TRIALS,
    ).iterate
    return with_ends(shortest.inner), shortest.segments


def _newton_step(
    geometry: CompiledGeometry, nodes: Array, gradient: Array, squared: Array
) -> Array:
    """Return −H⁻¹∇E, where H is the energy's Hessian with the metric G held still.

    H is block tridiagonal, and two sums along the path solve it. Segment i changes by
    dᵢ = Gᵢ⁻¹ (sᵢ − c), where sᵢ is half the sum of ∇E over the nodes before it, and the constant c
    makes Σ dᵢ = 0, since the ends stay. Each node moves by the sum of the d before it.
    """
    inner = nodes[1:-1]

    def tangent_part(node: Array, covector: Array) -> Array:
        return jax.vjp(lambda vector: geometry.to_tangent(vector, node), covector)[1](covector)[0]

    gradients = jax.vmap(tangent_part)(inner, gradient[1:-1]).reshape(len(inner), -1)
    sums = dense.matmul(jnp.tri(len(inner) + 1, len(inner), -1), gradients) / 2
    cometrics = jax.vmap(functools.partial(cometric, geometry))(nodes)
    if cometrics.ndim == 1:  # a multiple of the identity
        changes = sums - sums.mean(axis=0)
    else:
        # These weights give the inverse of the mean of the ends' metrics, if one is a multiple
        # of the other. The mean of the inverses would hide the larger metric.
        weights = 2 * (squared / squared.sum(axis=0))[..., None, None] ** 2
        inverses = weights[0] * cometrics[:-1] + weights[1] * cometrics[1:]
        unconstrained = jnp.sum(inverses * sums[:, None, :], axis=2)
        constant = _solve_scaled(inverses.sum(axis=0), unconstrained.sum(axis=0))
        changes = unconstrained - jnp.sum(inverses * constant, axis=2)
    moves = dense.matmul(jnp.tri(len(inner), len(inner) + 1), changes).reshape(inner.shape)
    return jax.vmap(geometry.to_tangent)(moves, inner)


def _solve_scaled(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system, scaled to a unit diagonal, without a call of LAPACK."""
    scale = lax.rsqrt(jnp.diagonal(matrix))
    space = row_space(matrix * scale * scale[:, None], len(matrix))
    return scale * dense.matmul(dense.matmul(space.mixing, scale * right), space.basis)
