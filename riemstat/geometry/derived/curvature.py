"""Distances and curvature, derived from geodesics. In JAX, for one point."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.derived.geodesic_equation import transport_rate


def root(squared: Array) -> Array:
    """Return the square root of a squared length, with the derivative zero at zero."""
    is_zero = squared == 0
    return jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, squared)))


@jax.custom_jvp
def squared_dist(geometry: CompiledGeometry, point_a: Array, point_b: Array) -> Array:
    """Return the squared length of a shortest geodesic."""
    velocity, _ = geometry.shortest_geodesic(point_b, point_a)
    return geometry.inner_product(velocity, velocity, point_a)


def _squared_dist_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gradient is -2 log, which needs no derivative of the solver and is finite at zero."""
    geometry, point_a, point_b = primals
    value, change = None, jnp.zeros(())
    for here, there, move in ((point_a, point_b, tangents[1]), (point_b, point_a, tangents[2])):
        if not isinstance(move, SymbolicZero):
            velocity, _ = geometry.shortest_geodesic(there, here)
            value = geometry.inner_product(velocity, velocity, here)
            change -= 2 * frames.tangent_coordinates(geometry, move, velocity[None], here)[0]
    return squared_dist(*primals) if value is None else value, change


squared_dist.defjvp(_squared_dist_jvp, symbolic_zeros=True)


def exp_jacobian(geometry: CompiledGeometry, vector: Array, point: Array) -> Array:
    """Return the volume that `exp` gives to the unit cube of a frame."""
    end, linear = jax.linearize(lambda v: geometry.exp(v, point), vector)
    rates = jax.vmap(linear)(geometry.frame(point))
    volume = jnp.exp(dense.log_abs_det(frames.gram(geometry, geometry.frame(end), rates, end)))
    return jnp.where(jnp.all(vector == 0), 1.0, volume)


def dist_hessian(geometry: CompiledGeometry, point: Array, base_point: Array) -> Array:
    """Return minus the covariant derivative of the field log(point, .), in the frame."""
    frame = geometry.frame(base_point)
    velocity, linear = jax.linearize(lambda x: geometry.log(point, x), base_point)
    rates = jax.vmap(lambda e: transport_rate(geometry, base_point, e, velocity) - linear(e))(frame)
    hessian = dense.symmetrize(frames.gram(geometry, frame, rates, base_point))
    return jnp.where(jnp.all(point == base_point), jnp.eye(len(frame)), hessian)


def scalar_curvature(geometry: CompiledGeometry, point: Array) -> Array:
    """Sum g(R(a, b) b, a) over a frame, with R the curvature of the connection d - B."""

    def turn(a: Array, b: Array, at: Array = point) -> Array:
        return transport_rate(geometry, at, a, b)

    def turn_rate(direction: Array, a: Array, b: Array) -> Array:
        return jax.jvp(lambda x: turn(a, b, x), (point,), (direction,))[1]

    def half(a: Array, b: Array, c: Array) -> Array:
        return turn(a, turn(b, c)) - turn_rate(a, b, c)

    def sectional(a: Array, b: Array) -> Array:
        halves = jax.vmap(half, (0, 0, None))(jnp.stack([a, b]), jnp.stack([b, a]), b)
        return geometry.inner_product(geometry.to_tangent(halves[0] - halves[1], point), a, point)

    frame = geometry.frame(point)
    return jnp.sum(jax.lax.map(lambda a: jax.vmap(sectional, (None, 0))(a, frame), frame))
