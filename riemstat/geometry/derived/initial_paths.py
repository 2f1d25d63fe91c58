"""Short polygonal paths between two points, which tell the shooting method where to aim."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._numerics import dense
from riemstat._numerics.row_space import row_space

SEGMENTS = 16
_MOST_ROUNDS = 150
_DETOURS = 3  # directions in which the chord is bent, each both ways


class Paths(NamedTuple):
    """Paths of shape (count, SEGMENTS + 1, *shape), the shortest first; failures are infinite."""

    nodes: Any
    lengths: Any


def path_count(geometry: Any) -> int:
    """Return the number of paths that `short_paths` tries."""
    return 1 + 2 * min(geometry._dim, _DETOURS)


def short_paths(geometry: Any, start: Any, end: Any, frame: Any) -> Paths:
    """Shorten the chord and several detours, so that both ways round an obstacle are tried."""
    chord = end - start
    length = dense.length(chord)

    def detour(axis: Any) -> Any:
        across = axis - chord * jnp.sum(axis * chord) / length**2
        return 0.5 * length * across / dense.length(across)

    detours = jax.vmap(detour)(frame[:_DETOURS])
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


def _squared_lengths(geometry: Any, nodes: Any) -> Any:
    chords = nodes[1:] - nodes[:-1]
    ends = jnp.concatenate([nodes[:-1], nodes[1:]])
    both = jax.vmap(geometry._chord_squared)(jnp.concatenate([chords, chords]), ends)
    return (both[:SEGMENTS] + both[SEGMENTS:]) / 2


def _shorten(geometry: Any, start: Any, end: Any, inner: Any) -> tuple[Any, Any]:
    """Descend the path's energy, preconditioned by its Hessian with the metric held still."""

    def energy(nodes: Any) -> tuple[Any, Any]:
        squared = _squared_lengths(geometry, nodes)
        return jnp.sum(squared), jnp.sum(jnp.sqrt(squared))

    def try_step(carry: Any) -> Any:
        inner, move, rate, value, length, _, count = carry
        trial = lax.map(geometry._settle, inner + rate * move)
        nodes = jnp.concatenate([start[None], trial, end[None]])
        (new_value, new_length), gradient = jax.value_and_grad(energy, has_aux=True)(nodes)
        new_move = _descent(geometry, nodes, gradient)
        better = (new_value < value) & jax.vmap(geometry._contains)(trial).all()
        better &= jnp.isfinite(new_move).all()
        settled = jnp.where(better, value - new_value < 2e-6 * rate * new_value, rate < 1e-4)
        return (
            jnp.where(better, trial, inner),
            jnp.where(better, new_move, move),
            jnp.where(better, jnp.minimum(2 * rate, 1.0), rate / 4),
            jnp.where(better, new_value, value),
            jnp.where(better, new_length, length),
            settled | (~better & (count == 0)),
            count + 1,
        )

    first = (inner, jnp.zeros_like(inner), 1.0, jnp.inf, jnp.inf, False, 0)
    inner, _, _, _, length, _, _ = lax.while_loop(
        lambda carry: ~carry[5] & (carry[6] < _MOST_ROUNDS), try_step, first
    )
    return jnp.concatenate([start[None], inner, end[None]]), length


def _descent(geometry: Any, nodes: Any, gradient: Any) -> Any:
    """Solve the block tridiagonal system of the energy, by summing along the path twice."""
    inner = nodes[1:-1]

    def tangent_force(node: Any, force: Any) -> Any:
        return jax.vjp(lambda vector: geometry.to_tangent(vector, node), force)[1](force)[0]

    forces = jax.vmap(tangent_force)(inner, gradient[1:-1]).reshape(SEGMENTS - 1, -1)
    tensions = dense.matmul(jnp.tri(SEGMENTS, SEGMENTS - 1, -1), forces) / 2
    cometrics = jax.vmap(geometry._cometric)(nodes)
    if cometrics.ndim == 1:  # a multiple of the identity
        changes = tensions - tensions.mean(axis=0)
    else:
        compliance = (cometrics[1:] + cometrics[:-1]) / 2
        stretches = jnp.sum(compliance * tensions[:, None, :], axis=2)
        total = compliance.sum(axis=0)
        scale = lax.rsqrt(jnp.diagonal(total))
        space = row_space(total * scale * scale[:, None], len(total))
        pull = dense.matmul(dense.matmul(space.mixing, scale * stretches.sum(axis=0)), space.basis)
        changes = stretches - jnp.sum(compliance * (scale * pull), axis=2)
    moves = dense.matmul(jnp.tri(SEGMENTS - 1, SEGMENTS), changes).reshape(inner.shape)
    return jax.vmap(geometry.to_tangent)(moves, inner)
