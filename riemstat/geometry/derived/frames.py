"""Frames, coordinates and volumes, derived from the inner product. In JAX, for one point."""

from typing import Any

import jax
import jax.numpy as jnp

from riemstat._numerics import dense
from riemstat._numerics.row_space import row_space


def tangent_parts(geometry: Any, point: Any) -> Any:
    """Return the tangent part of each coordinate axis, shape (size, *shape)."""
    axes = jnp.eye(geometry._size).reshape(-1, *geometry.shape)
    return jax.vmap(lambda axis: geometry.to_tangent(axis, point))(axes)


def tangent_basis(geometry: Any, point: Any) -> Any:
    """Return a basis of the tangent space, orthonormal in the Euclidean sense."""
    parts = tangent_parts(geometry, point)
    if geometry._dim == geometry._size:
        return parts
    basis = row_space(parts.reshape(len(parts), -1), geometry._dim).basis
    return basis.reshape(-1, *geometry.shape)


def coordinates(geometry: Any, vector: Any, frame: Any, point: Any) -> Any:
    """Return the inner products of a tangent vector with each vector of `frame`."""
    return jax.vmap(lambda axis: geometry.inner_product(axis, vector, point))(frame)


def combine(coefficients: Any, frame: Any) -> Any:
    """Return the vector that has these coordinates in `frame`."""
    return dense.matmul(coefficients, frame.reshape(len(frame), -1)).reshape(frame.shape[1:])


def gram(geometry: Any, left: Any, right: Any, point: Any) -> Any:
    """Return the matrix of inner products of two stacks of tangent vectors."""
    return jax.vmap(lambda vector: coordinates(geometry, vector, right, point))(left)


def orthonormal_frame(geometry: Any, point: Any) -> Any:
    """Return a frame that is orthonormal in the metric."""
    basis = tangent_basis(geometry, point)
    factor = dense.cholesky(dense.symmetrize(gram(geometry, basis, basis, point)))
    return dense.solve_lower(factor, basis.reshape(len(basis), -1)).reshape(basis.shape)


def pushed(function: Any, point: Any, vectors: Any) -> Any:
    """Return the derivative of `function` at `point` along each of `vectors`."""
    return jax.vmap(lambda vector: jax.jvp(function, (point,), (vector,))[1])(vectors)


def linearly(function: Any, change: Any) -> Any:
    """Apply a linear function in a derivative rule, where JAX must be able to transpose it.

    A user's `inner_product` or `to_tangent` is linear, but need not be built of linear steps.
    """
    return jax.jvp(function, (jnp.zeros(change.shape),), (change,))[1]


def tangent_coordinates(geometry: Any, vector: Any, frame: Any, point: Any) -> Any:
    """Return the coordinates of the tangent part of a change, for a derivative rule."""
    return linearly(
        lambda v: coordinates(geometry, geometry.to_tangent(v, point), frame, point), vector
    )


def log_area_density(geometry: Any, point: Any) -> Any:
    """Return the log of volume per unit of coordinate volume; NaN where there is no chart."""
    rates = pushed(geometry.to_coords, point, geometry.frame(point))
    lengths = jnp.sqrt(jnp.sum(rates**2, axis=0))
    log_volume = dense.log_abs_det(rates / lengths) + jnp.sum(jnp.log(lengths))
    chart = is_independent(rates.T) & jnp.isfinite(geometry.to_coords(point)).all()
    return jnp.where(chart, -log_volume, jnp.nan)


def is_independent(rows: Any) -> Any:
    """Tell whether the rows are linearly independent beyond rounding, whatever their lengths."""
    rows = jax.lax.stop_gradient(rows)
    unit_rows = rows / jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True))
    return jnp.abs(row_space(unit_rows, len(rows)).mixing).max() < 1e12


def last_entries(geometry: Any, point: Any) -> Any:
    """Return the last `dim` entries of a point, or NaN if they are not a chart around it."""
    flat, codim = point.ravel(), geometry._size - geometry._dim
    if not codim:
        return flat
    # A chart may fail on a thin set, like the sphere's equator, so it is judged a little way off.
    fixed = jax.lax.stop_gradient(point)
    offset = jnp.sin(jnp.arange(1.0, flat.size + 1) ** 2).reshape(point.shape)
    offset = 1e-3 * offset * (jnp.abs(fixed) + 1e-3 * jnp.abs(fixed).max())
    beside = geometry._settle(fixed + geometry.to_tangent(offset, fixed))
    normals = geometry._normal_space(jnp.where(jnp.isfinite(beside), beside, fixed).ravel()).basis
    return flat[codim:] * jnp.where(is_independent(normals[:, :codim].T), 1.0, jnp.nan)


def log_working_volume(geometry: Any, position: Any) -> Any:
    """Return the log of Riemannian volume per unit of Euclidean area in working coordinates."""
    basis = jnp.eye(len(position))
    if geometry._codim:
        normals = geometry._normal_space(position).basis
        basis = row_space(basis - dense.matmul(normals.T, normals), geometry._dim).basis
    vectors = pushed(geometry._from_working, position, basis)
    metric = gram(geometry, vectors, vectors, geometry._from_working(position))
    return jnp.sum(jnp.log(jnp.diagonal(dense.cholesky(dense.symmetrize(metric)))))
