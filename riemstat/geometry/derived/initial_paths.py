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

SEGMENTS = 16
_MOST_TRIALS = 150
_DAMPING = Damping(smallest=2.5e-5)
_LEAST_GAIN = 2e-6  # the share of the energy that a full step must remove, for another to follow
_DETOURS = 3  # directions in which the chord is bent, each both ways


class Paths(NamedTuple):
    """Paths of shape (count, SEGMENTS + 1, *shape), the shortest first; failures are infinite."""

    nodes: Array
    lengths: Array


class _Polygon(NamedTuple):
    inner: Array  # the nodes between the two ends
    step: Array
    merit: Array | float  # the energy
    length: Array | float
    has_converged: Array | bool


def path_count(geometry: CompiledGeometry) -> int:
    """Return the number of paths that `short_paths` tries."""
    return 1 + 2 * sum(_detour_counts(geometry))


def _detour_counts(geometry: CompiledGeometry) -> tuple[int, int]:
    """Return how many directions are taken from the frame at the start, and how many at the end.

    With more than one normal direction, the start's frame misses some of the ways round the chord.
    """
    from_start = min(geometry.dim, _DETOURS)
    return from_start, min(from_start, max(geometry.codim - 1, 0))


def short_paths(geometry: CompiledGeometry, start: Array, end: Array, frame: Array) -> Paths:
    """Shorten the chord and several detours, so that both ways round an obstacle are tried."""
    chord = end - start
    length = dense.length(chord)

    def detour(axis: Array) -> Array:
        across = axis - chord * jnp.sum(axis * chord) / length**2
        return 0.5 * length * across / dense.length(across)

    from_start, from_end = _detour_counts(geometry)
    axes = (
        [frame[:from_start], geometry.frame(end)[:from_end]] if from_end else [frame[:from_start]]
    )
    detours = jax.vmap(detour)(jnp.concatenate(axes))
    offsets = jnp.concatenate([jnp.zeros_like(chord)[None], detours, -detours])
    t = np.linspace(0, 1, SEGMENTS + 1)[1:-1].reshape(-1, *[1] * chord.ndim)
    nodes, lengths = lax.map(
        lambda offset: _shorten(
            geometry, start, end, start + t * chord + np.sin(np.pi * t) * offset
        ),
        offsets,
    )
    order = dense.argsort(lengths)
    return Paths(nodes[order], lengths[order])


def _squared_lengths(geometry: CompiledGeometry, nodes: Array) -> Array:
    """Return each segment's squared length, averaged over the metrics at its two ends."""
    chords = nodes[1:] - nodes[:-1]
    ends = jnp.concatenate([nodes[:-1], nodes[1:]])
    both = jax.vmap(functools.partial(chord_squared, geometry))(
        jnp.concatenate([chords, chords]), ends
    )
    return (both[:SEGMENTS] + both[SEGMENTS:]) / 2


def _shorten(
    geometry: CompiledGeometry, start: Array, end: Array, inner: Array
) -> tuple[Array, Array]:
    """Minimize the energy E = Σ |xᵢ₊₁ − xᵢ|² over the inner nodes; return all, and the length."""

    def with_ends(inner: Array) -> Array:
        return jnp.concatenate([start[None], inner, end[None]])

    def energy_and_length(nodes: Array) -> tuple[Array, Array]:
        squared = _squared_lengths(geometry, nodes)
        return jnp.sum(squared), jnp.sum(jnp.sqrt(squared))

    def try_step(last: _Polygon, step_size: Array) -> _Polygon:
        inner = lax.map(geometry.quick_projection, last.inner + step_size * last.step)
        nodes = with_ends(inner)
        (energy, length), gradient = jax.value_and_grad(energy_and_length, has_aux=True)(nodes)
        step = _newton_step(geometry, nodes, gradient)
        is_usable = jax.vmap(geometry.contains)(inner).all() & jnp.isfinite(step).all()
        has_converged = last.merit - energy < _LEAST_GAIN * step_size * energy
        return _Polygon(inner, step, jnp.where(is_usable, energy, jnp.nan), length, has_converged)

    shortest = damped_newton(
        try_step,
        _Polygon(inner, jnp.zeros_like(inner), jnp.inf, jnp.inf, False),
        is_done=lambda now: now.iterate.has_converged | now.failed_at_start,
        damping=_DAMPING,
        most_trials=_MOST_TRIALS,
    ).iterate
    return with_ends(shortest.inner), jnp.asarray(shortest.length)


def _newton_step(geometry: CompiledGeometry, nodes: Array, gradient: Array) -> Array:
    """Return −H⁻¹∇E, where H is the energy's Hessian with the metric G held still.

    H is block tridiagonal, and two sums along the path solve it. Segment i changes by
    dᵢ = Gᵢ⁻¹ (sᵢ − c), where sᵢ is half the sum of ∇E over the nodes before it, and the constant c
    makes Σ dᵢ = 0, since the ends stay. Each node moves by the sum of the d before it.
    """
    inner = nodes[1:-1]

    def tangent_part(node: Array, covector: Array) -> Array:
        return jax.vjp(lambda vector: geometry.to_tangent(vector, node), covector)[1](covector)[0]

    gradients = jax.vmap(tangent_part)(inner, gradient[1:-1]).reshape(SEGMENTS - 1, -1)
    sums = dense.matmul(jnp.tri(SEGMENTS, SEGMENTS - 1, -1), gradients) / 2
    cometrics = jax.vmap(functools.partial(cometric, geometry))(nodes)
    if cometrics.ndim == 1:  # a multiple of the identity
        changes = sums - sums.mean(axis=0)
    else:
        inverses = (cometrics[1:] + cometrics[:-1]) / 2
        unconstrained = jnp.sum(inverses * sums[:, None, :], axis=2)
        constant = _solve_scaled(inverses.sum(axis=0), unconstrained.sum(axis=0))
        changes = unconstrained - jnp.sum(inverses * constant, axis=2)
    moves = dense.matmul(jnp.tri(SEGMENTS - 1, SEGMENTS), changes).reshape(inner.shape)
    return jax.vmap(geometry.to_tangent)(moves, inner)


def _solve_scaled(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system, scaled to a unit diagonal, without a call of LAPACK."""
    scale = lax.rsqrt(jnp.diagonal(matrix))
    space = row_space(matrix * scale * scale[:, None], len(matrix))
    return scale * dense.matmul(dense.matmul(space.mixing, scale * right), space.basis)
