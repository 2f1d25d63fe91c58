"""Distances and curvature, derived from geodesics. In JAX, for one point."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.derived.geodesic_equation import oneill_tensor, transport_rate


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
    """Sum g(R(a, b) b, a) over a frame, with R the curvature of the connection d - B.

    R(a, b) b = B(a, B(b, b)) − B(b, B(a, b)) − ∂ₐB(b, b) + ∂_b B(a, b). Each term is a first
    derivative of the acceleration A(v) = B(v, v), the last by polarization. They are found in one
    loop, so that the program holds that derivative only once. On a quotient each term gains
    3 |A(a, b)|², with A O'Neill's tensor.
    """
    frame = geometry.frame(point)

    def curvature_vector(pair: Array) -> Array:
        a, b = frame[pair]
        zero = jnp.zeros_like(a)
        velocities = jnp.stack([b, a, b, a + b, a - b])
        moves = jnp.stack([zero, zero, -a, b / 4, -b / 4])

        def term(turns: Array, turn: Array) -> tuple[Array, Array]:
            value, rate = jax.jvp(
                geometry.geodesic_acceleration,
                (velocities[turn], point),
                (turns[turn], moves[turn]),
            )
            # The first turn gives B(b, b) and 2 B(a, b), which the next two need.
            following = jnp.stack([a, value / 2, -rate / 4, zero, zero])
            return jnp.where(turn == 0, following, turns), rate

        _, rates = lax.scan(term, jnp.stack([a] * len(moves)), jnp.arange(len(moves)))
        return rates[1:].sum(axis=0)

    def sectional(pair: Array) -> Array:
        vector = geometry.to_tangent(curvature_vector(pair), point)
        curvature = geometry.inner_product(vector, frame[pair[0]], point)
        if geometry.is_quotient:
            twist = oneill_tensor(geometry, point, *frame[pair])
            curvature += 3 * _total_square(geometry, twist, point)
        return curvature

    return 2 * jnp.sum(lax.map(sectional, np.transpose(np.triu_indices(len(frame), 1))))


def _total_square(geometry: CompiledGeometry, vector: Array, point: Array) -> Array:
    """Return the squared length of a vertical vector, in the total space of each quotient."""
    square, start = jnp.zeros(()), 0
    for factor in geometry.all_factors():
        at = slice(start, start := start + factor.size)
        if factor.is_quotient:
            v, x = (each.ravel()[at].reshape(factor.shape) for each in (vector, point))
            square += factor.parameter("total").inner_product(v, v, x)
    return square
