"""Frames, coordinates and volumes, derived from the inner product. In JAX, for one point."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from riemstat._numerics import dense
from riemstat._numerics.row_space import row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import constraint


def tangent_parts(geometry: CompiledGeometry, point: Array) -> Array:
    """Return the tangent part of each coordinate axis, shape (size, *shape)."""
    axes = jnp.eye(geometry.size).reshape(-1, *geometry.shape)
    return jax.vmap(lambda axis: geometry.to_tangent(axis, point))(axes)


def normal_projector(geometry: CompiledGeometry, point: Array) -> Array:
    """Return the matrix that takes a flat vector to what `to_tangent` removes from it."""
    return jnp.eye(geometry.size) - tangent_parts(geometry, point).reshape(geometry.size, -1).T


def tangent_basis(geometry: CompiledGeometry, point: Array, squarings: int = 0) -> Array:
    """Return a basis of the tangent space, orthonormal in the Euclidean sense.

    A little off the manifold `to_tangent` may keep a small normal part, and the span then jumps
    with the choice of rows. Each of the `squarings` of its matrix squares that part.
    """
    parts = tangent_parts(geometry, point)
    if geometry.dim == geometry.size:
        return parts
    matrix = parts.reshape(len(parts), -1)
    for _ in range(squarings):
        matrix = dense.matmul(matrix, matrix)
    # A group can make rows equally long at every point, and rounding must not choose among them.
    scale = 1 + 1e-6 * jnp.arange(len(matrix)) if geometry.is_quotient else 1.0
    basis = row_space(matrix, geometry.dim, scale).basis
    return basis.reshape(-1, *geometry.shape)


def coordinates(geometry: CompiledGeometry, vector: Array, frame: Array, point: Array) -> Array:
    """Return the inner products of a tangent vector with each vector of `frame`."""
    return jax.vmap(lambda axis: geometry.inner_product(axis, vector, point))(frame)


def combine(coefficients: Array, frame: Array) -> Array:
    """Return the vector that has these coordinates in `frame`."""
    return dense.matmul(coefficients, frame.reshape(len(frame), -1)).reshape(frame.shape[1:])


def gram(geometry: CompiledGeometry, left: Array, right: Array, point: Array) -> Array:
    """Return the matrix of inner products of two stacks of tangent vectors."""
    return jax.vmap(lambda vector: coordinates(geometry, vector, right, point))(left)


def orthonormal_frame(geometry: CompiledGeometry, point: Array, squarings: int = 0) -> Array:
    """Return a frame that is orthonormal in the metric."""
    basis = tangent_basis(geometry, point, squarings)
    factor = dense.cholesky(dense.symmetrize(gram(geometry, basis, basis, point)))
    return dense.solve_lower(factor, basis.reshape(len(basis), -1)).reshape(basis.shape)


def pushed(function: Callable[[Array], Array], point: Array, vectors: Array) -> Array:
    """Return the derivative of `function` at `point` along each of `vectors`."""
    return jax.vmap(lambda vector: jax.jvp(function, (point,), (vector,))[1])(vectors)


def linearly(function: Callable[[Array], Array], change: Array) -> Array:
    """Apply a linear function in a derivative rule, where JAX must be able to transpose it.

    A user's `inner_product` or `to_tangent` is linear, but need not be built of linear steps.
    """
    return jax.jvp(function, (jnp.zeros(change.shape),), (change,))[1]


def tangent_coordinates(
    geometry: CompiledGeometry, vector: Array, frame: Array, point: Array
) -> Array:
    """Return the coordinates of the tangent part of a change, for a derivative rule."""
    return linearly(
        lambda v: coordinates(geometry, geometry.to_tangent(v, point), frame, point), vector
    )


def log_area_density(geometry: CompiledGeometry, point: Array) -> Array:
    """Return the log of volume per unit of coordinate volume; NaN where there is no chart."""
    rates = pushed(geometry.to_coords, point, geometry.frame(point))
    lengths = jnp.sqrt(jnp.sum(rates**2, axis=0))
    log_volume = dense.log_abs_det(rates / lengths) + jnp.sum(jnp.log(lengths))
    chart = is_independent(rates.T) & jnp.isfinite(geometry.to_coords(point)).all()
    return jnp.where(chart, -log_volume, jnp.nan)


def is_independent(rows: Array) -> Array:
    """Tell whether the rows are linearly independent beyond rounding, whatever their lengths."""
    rows = jax.lax.stop_gradient(rows)
    unit_rows = rows / jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True))
    return jnp.abs(row_space(unit_rows, len(rows)).mixing).max() < 1e12


def last_entries(geometry: CompiledGeometry, point: Array) -> Array:
    """Return the last `dim` entries of a point, or NaN if they are not a chart around it."""
    flat, codim = point.ravel(), geometry.size - geometry.dim
    if not codim:
        return flat
    # A chart may fail on a thin set, like the sphere's equator, so it is judged a little way off.
    fixed = jax.lax.stop_gradient(point)
    offset = jnp.sin(jnp.arange(1.0, flat.size + 1) ** 2).reshape(point.shape)
    offset = 1e-3 * offset * (jnp.abs(fixed) + 1e-3 * jnp.abs(fixed).max())
    beside = geometry.quick_projection(fixed + geometry.to_tangent(offset, fixed))
    at = jnp.where(jnp.isfinite(beside), beside, fixed)
    if geometry.overrides("constraint"):
        normals = constraint.normal_space(geometry, at.ravel()).basis
    else:
        normals = row_space(normal_projector(geometry, at), codim, 1.0).basis
    return flat[codim:] * jnp.where(is_independent(normals[:, :codim].T), 1.0, jnp.nan)
