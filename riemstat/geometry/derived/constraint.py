"""A level set's constraint and its derivative, at a flat vector. In JAX, for one point."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._numerics import dense
from riemstat._numerics.row_space import RowSpace, refined, remove_span, row_space
from riemstat._numerics.sparse import Pattern
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.frozen import Part

_Arrays = TypeVar("_Arrays", np.ndarray, Array)

_BESIDE = 1e-6  # as a share of each coordinate
_MOST_GROWTH = 1e6  # of a gradient over that distance; more, and it is zero but for rounding
_LEAST_PIVOT = 1e-12  # of a Gram matrix, as a share of its diagonal
_MOST_LEFT = 1e-2  # of a redundant gradient outside the span of the others


def jacobian_of(function: Callable[[Array], Array], position: Array) -> Array:
    """Differentiate a map of flat vectors, in the mode that needs fewer passes."""
    values, pull_back = jax.vjp(function, position)
    if values.size >= position.size:
        return jax.jacfwd(function)(position)
    return jax.vmap(pull_back)(np.eye(values.size))[0]


def residual(geometry: CompiledGeometry, position: Array) -> Array:
    """Return the constraint's values, as a vector."""
    return jnp.ravel(geometry.constraint(position.reshape(geometry.shape)))


def jacobian(geometry: CompiledGeometry, position: Array) -> Array:
    """Return the derivative of `residual`."""
    return jacobian_of(functools.partial(residual, geometry), position)


def pattern_of(geometry: CompiledGeometry) -> Pattern | None:
    """Return where the Jacobian has entries, if it is sparse and of full rank."""
    return vars(geometry.part(Part.MANIFOLD)).get("jacobian_pattern")


def sparse_jacobian(geometry: CompiledGeometry, position: Array) -> tuple[Pattern, Array]:
    """Return the pattern, which there must be, and the Jacobian's entries."""
    pattern = geometry.parameter("jacobian_pattern")
    return pattern, pattern.jacobian(functools.partial(residual, geometry), position)


def tangent_part(geometry: CompiledGeometry, vector: Array, position: Array) -> Array:
    """Return v − J⁺ J v."""
    if pattern_of(geometry) is not None:
        pattern, entries = sparse_jacobian(geometry, position)
        remove = functools.partial(pattern.remove_span, entries, pattern.root(entries))
        return remove(remove(vector))  # the Gram matrix squares the condition number
    normals = normal_space(geometry, position).basis
    part = remove_span(vector, normals)
    # A very small coordinate's axis is nearly normal, and one pass's rounding would swamp it.
    is_small = jnp.sum(normals**2, axis=0) > 1 - 1e-4
    return jnp.where(is_small, remove_span(part, normals), part)


def magnitude(jacobians: _Arrays, points: _Arrays) -> _Arrays:
    """Return the size of the terms in each equation, against which its residual is judged."""
    return (abs(jacobians) * term_sizes(points)[..., None, :]).sum(axis=-1)


def term_sizes(points: _Arrays) -> _Arrays:
    """Return the size of each coordinate, with a floor for those that are near zero."""
    return abs(points) + 1e-4 * abs(points).max(axis=-1, keepdims=True)


def normal_space(geometry: CompiledGeometry, position: Array) -> RowSpace:
    """Return the span of the constraint's gradients, accurate in coordinates of any size."""
    matrix, norms = jacobian(geometry, position), geometry.parameter("gradient_norms")
    return refined(matrix, row_space(matrix, geometry.codim, norms))


def is_regular(geometry: CompiledGeometry, position: Array) -> Array:
    """Tell whether the gradients have the constraint's rank here, no less and no more."""
    if pattern_of(geometry) is not None:
        pattern, entries = sparse_jacobian(geometry, position)
        return jnp.all(pattern.root(entries)[:, 0] ** 2 > _LEAST_PIVOT * jnp.sum(entries**2, 1))
    offset = _BESIDE * jnp.abs(position) * np.sin(np.arange(1.0, position.size + 1) ** 2)
    matrix, beside = (jacobian(geometry, x) for x in (position, position + offset))
    norms = geometry.parameter("gradient_norms")
    basis, mixing, _ = row_space(matrix, geometry.codim, norms)
    grows = magnitude(dense.matmul(mixing, beside), position) > _MOST_GROWTH * magnitude(
        basis, position
    )
    is_full = jnp.isfinite(basis).all() & ~grows.any()
    if len(matrix) == geometry.codim:
        return is_full
    scaled = matrix / norms[:, None]
    left = scaled - dense.matmul(dense.matmul(scaled, basis.T), basis)
    return is_full & (jnp.abs(left).max() <= _MOST_LEFT * jnp.abs(scaled).max())
