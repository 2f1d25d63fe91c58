"""A level set's constraint and its derivative, at a flat vector. In JAX, for one point."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._numerics.row_space import RowSpace, row_space
from riemstat.geometry.compiled import CompiledGeometry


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


def normal_space(geometry: CompiledGeometry, position: Array) -> RowSpace:
    """Return the span of the constraint's gradients."""
    norms = geometry.parameter("gradient_norms")
    return row_space(jacobian(geometry, position), geometry.codim, norms)
