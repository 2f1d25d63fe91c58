"""The geodesic equation and its solutions: `exp` and parallel transport. In JAX, for one point.

The solver's state is a stack of (position, velocity) pairs. The first is the geodesic's; the
others are carried along it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from riemstat._numerics.ode import integrate
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.derived.lengths import coordinate_scales

_ENERGY_DRIFT = 1e-4  # relative; a noisy field may leave 1e-8 a step


def bending(geometry: CompiledGeometry, point: Array, direction: Array, vector: Array) -> Array:
    """Return the change that keeps `vector` tangent as the point moves along `direction`."""
    return jax.jvp(lambda x: geometry.to_tangent(vector, x), (point,), (direction,))[1]


def acceleration(geometry: CompiledGeometry, point: Array, velocity: Array) -> Array:
    """Solve the Euler-Lagrange equation of the energy, held to the manifold, for x''.

    Along each unit tangent e it reads g(x'', e) = (d_e g)(v, v) / 2 - (d_v g)(v, e).
    """

    def rate(a: Array, b: Array, direction: Array) -> Array:
        def metric(x: Array) -> Array:
            return geometry.inner_product(geometry.to_tangent(a, x), geometry.to_tangent(b, x), x)

        return jax.jvp(metric, (point,), (direction,))[1]

    # The solver's trial points are off the manifold, and it needs a smooth field there.
    is_derived = not geometry.overrides("frame")
    frame = frames.orthonormal_frame(geometry, point, 2) if is_derived else geometry.frame(point)
    forces = jax.vmap(lambda e: rate(velocity, velocity, e) / 2 - rate(velocity, e, velocity))(
        frame
    )
    return frames.combine(forces, frame) + bending(geometry, point, velocity, velocity)


def transport_rate(
    geometry: CompiledGeometry, point: Array, velocity: Array, vector: Array
) -> Array:
    """Return the rate of change of a parallel `vector`: the bilinear form of the acceleration."""
    rate = jax.jvp(lambda v: geometry.geodesic_acceleration(v, point), (velocity,), (vector,))[1]
    return (
        rate / 2 + oneill_tensor(geometry, point, velocity, vector)
        if geometry.is_quotient
        else rate / 2
    )


def oneill_tensor(geometry: CompiledGeometry, point: Array, a: Array, b: Array) -> Array:
    """Return half the vertical part of [a, b], for the horizontal fields through a and b."""
    return (bending(geometry, point, a, b) - bending(geometry, point, b, a)) / 2


def _geodesic_field(geometry: CompiledGeometry, state: Array) -> Array:
    return jnp.stack([state[1], geometry.geodesic_acceleration(state[1], state[0])])


def _transport_field(geometry: CompiledGeometry, state: Array) -> Array:
    (point, velocity), (_, vector) = state
    rate = transport_rate(geometry, point, velocity, vector)
    return jnp.stack([_geodesic_field(geometry, state[0]), jnp.stack([0 * rate, rate])])


class _Varied(NamedTuple):
    """A field together with its linearization, on a stack of a state and its variations."""

    field: Callable[[CompiledGeometry, Array], Array]

    def __call__(self, geometry: CompiledGeometry, stack: Array) -> Array:
        rate, linear = jax.linearize(lambda state: self.field(geometry, state), stack[0])
        return jnp.concatenate([rate[None], jax.vmap(linear)(stack[1:])])


def _error_norm(geometry: CompiledGeometry, start: Array) -> Callable[[Array, Array], Array]:
    """Measure each pair's error in the metric, relative to its size and its change."""
    pairs = start.reshape(-1, 2, geometry.size)
    units = coordinate_scales(geometry, pairs[0, 0].reshape(geometry.shape))

    def sizes(stack: Array) -> Array:
        return jnp.max(jnp.abs(stack.reshape(pairs.shape)) * units, axis=(1, 2))

    is_position = (jnp.arange(2 * len(pairs)) == 0).reshape(-1, 2, 1)
    scale = sizes(jnp.where(is_position, 0.0, pairs)) + 1e-300
    return lambda error, increment: jnp.max(sizes(error) / (scale + sizes(increment)))


def _keeps_speed(geometry: CompiledGeometry, start: Array, end: Array) -> Array:
    """Tell whether the geodesic ends as fast as it began.

    At an edge where the metric is singular, rounding can throw the solver back inside, with no
    large error in any one step.
    """
    pairs = jnp.stack([start, end]).reshape(2, -1, 2, *geometry.shape)[:, 0]
    before, after = jax.vmap(lambda pair: geometry.inner_product(pair[1], pair[1], pair[0]))(pairs)
    return jnp.abs(after - before) <= _ENERGY_DRIFT * before + 1e-290


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flow(
    field: Callable[[CompiledGeometry, Array], Array], geometry: CompiledGeometry, state: Array
) -> Array:
    end = integrate(lambda now: field(geometry, now), state, lambda at: _error_norm(geometry, at))
    return jnp.where(_keeps_speed(geometry, state, end), end, jnp.nan)


@_flow.defjvp
def _flow_jvp(
    field: Callable[[CompiledGeometry, Array], Array], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    # Variations get their own error control: a geodesic can be a straight line in the chart,
    # and so be solved in one step, while its neighbours are not.
    geometry, state = primals
    variations = jnp.eye(state.size).reshape(-1, *state.shape)
    ends = _flow(_Varied(field), geometry, jnp.concatenate([state[None], variations]))
    return ends[0], frames.combine(tangents[1].ravel(), ends[1:])


@jax.custom_jvp
def exp(geometry: CompiledGeometry, vector: Array, point: Array) -> Array:
    """Return the end of the geodesic from `point` with velocity `vector`."""
    return _polish(geometry, _flow(_geodesic_field, geometry, jnp.stack([point, vector]))[0])


def _exp_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    geometry, vector, point = primals
    frame = geometry.frame(point)
    variations, coefficients = [], []
    for moves_point, change in enumerate(tangents[1:]):
        if not isinstance(change, SymbolicZero):
            if moves_point:
                turns = jax.vmap(lambda e: bending(geometry, point, e, vector))(frame)
                variations.append(jnp.stack([frame, turns], axis=1))
            else:
                variations.append(jnp.stack([jnp.zeros_like(frame), frame], axis=1))
            coefficients.append(frames.tangent_coordinates(geometry, change, frame, point))
    if not variations:
        return exp(geometry, vector, point), jnp.zeros_like(point)
    stack = jnp.concatenate([jnp.stack([point, vector])[None], *variations])
    ends = _flow(_Varied(_geodesic_field), geometry, stack)[:, 0]
    return _polish(geometry, ends[0]), frames.combine(jnp.concatenate(coefficients), ends[1:])


exp.defjvp(_exp_jvp, symbolic_zeros=True)


def _polish(geometry: CompiledGeometry, point: Array) -> Array:
    """Remove the solver's drift off the manifold, which is too small to have a derivative."""
    fixed = jax.lax.stop_gradient(point)
    return point + (geometry.quick_projection(fixed) - fixed)


def arrival(
    geometry: CompiledGeometry, vector: Array, point: Array, most_steps: int
) -> tuple[Array, Array]:
    """Return a geodesic's end and its velocity there, for a solver that needs no derivative.

    The drift off the manifold is left in, and so are whole periods.
    """
    if geometry.overrides("exp") and geometry.periods is None:
        return jax.jvp(lambda v: geometry.exp(v, point), (vector,), (vector,))
    field = functools.partial(_geodesic_field, geometry)
    norm = functools.partial(_error_norm, geometry)
    end = integrate(field, jnp.stack([point, vector]), norm, most_steps=most_steps)
    return end[0], end[1]


def flow_together(
    geometry: CompiledGeometry, vectors: Array, points: Array, tolerance: Array
) -> tuple[Array, Array]:
    """Return the ends and the end velocities of a stack of geodesics; all NaN if one fails.

    They share their steps, and the stack is the last axis, so the processor takes several at once.
    """
    if geometry.has_closed_form("exp") and geometry.periods is None:
        ends = lambda vectors: jax.vmap(geometry.exp)(vectors, points)
        return jax.jvp(ends, (vectors,), (vectors,))

    def error_norm(start: Array) -> Callable[[Array, Array], Array]:
        units = jax.vmap(coordinate_scales, (None, -1), -1)(geometry, start[0])

        def sizes(stack: Array) -> Array:
            return jnp.max(jnp.abs(stack.reshape(-1, *units.shape)) * units, axis=(0, 1))

        scale = sizes(start[1]) + 1e-300
        return lambda error, increment: jnp.max(sizes(error) / (scale + sizes(increment)))

    field = jax.vmap(functools.partial(_geodesic_field, geometry), -1, -1)
    state = jnp.moveaxis(jnp.stack([points, vectors]), 1, -1)
    end = jnp.moveaxis(integrate(field, state, error_norm, tolerance), -1, 1)
    return end[0], end[1]


def transport(geometry: CompiledGeometry, vector: Array, point: Array, velocity: Array) -> Array:
    """Carry `vector` along the geodesic from `point` that has this velocity."""
    state = jnp.stack([jnp.stack([point, velocity]), jnp.stack([0 * vector, vector])])
    return _flow(_transport_field, geometry, state)[1, 1]
