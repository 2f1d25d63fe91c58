"""The metric applied to changes of a point's entries, which solvers need. In JAX, for one point."""

import jax
import jax.numpy as jnp
from jax import Array

from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames


def coordinate_scales(geometry: CompiledGeometry, point: Array) -> Array:
    """Return the length in the metric of a unit change in each entry of a point."""
    if geometry.properties.has_ambient_metric:
        return jnp.ones(geometry.size)
    axes = frames.tangent_parts(geometry, point)
    return jnp.sqrt(jnp.abs(jax.vmap(lambda a: geometry.inner_product(a, a, point))(axes)))


def chord_squared(geometry: CompiledGeometry, chord: Array, point: Array) -> Array:
    """Return the squared length of a chord, by the metric along its tangent part."""
    whole = jnp.sum(chord**2)
    if geometry.properties.has_ambient_metric:
        return whole
    tangent = geometry.to_tangent(chord, point)
    squared = geometry.inner_product(tangent, tangent, point)
    if not geometry.codim:
        return squared
    return squared * whole / jnp.where(whole > 0, jnp.sum(tangent**2), 1.0)


def cometric(geometry: CompiledGeometry, point: Array) -> Array:
    """Return the inverse metric on flat vectors, extended to be positive off the tangents.

    The identity is returned as the number 1.
    """
    if geometry.properties.has_ambient_metric:
        return jnp.ones(())
    frame = geometry.frame(point).reshape(geometry.dim, -1)
    inverse = dense.matmul(frame.T, frame)
    if not geometry.codim:
        return inverse
    normal = frames.normal_projector(geometry, point).T
    return inverse + jnp.trace(inverse) / geometry.dim * dense.matmul(normal.T, normal)
