"""Orthonormal coordinates around a point, in which solvers measure. In JAX, for one point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames

_EPSILON = 2.3e-16
_DRIFT = 1e-13  # off the manifold, relative to the point, that following a geodesic may leave


class LocalCoordinates(NamedTuple):
    """A point with its frame and the dual frame, both of shape (dim, size)."""

    point: Array
    frame: Array
    coframe: Array

    def of(self, vector: Array) -> Array:
        """Return the coordinates of a vector's tangent part."""
        return dense.matmul(self.coframe, vector.ravel())

    def vector(self, coordinates: Array) -> Array:
        """Return the tangent vector that has these coordinates."""
        return dense.matmul(coordinates, self.frame).reshape(self.point.shape)

    def rounding(self, point: Array) -> Array:
        """Return the distance, measured here, that the last digits of `point` are worth."""
        return _EPSILON * dense.length(dense.matmul(jnp.abs(self.coframe), jnp.abs(point).ravel()))

    def miss(self, gap: Array, residual: Array) -> Array:
        """Return the length of a gap whose tangent part has the coordinates `residual`."""
        if len(residual) == gap.size:
            return dense.length(residual)
        # The far side of a closed surface has no tangent residual either.
        normal = dense.length(gap.ravel() - self.vector(residual).ravel())
        normal = jnp.maximum(normal - _DRIFT * dense.length(self.point), 0)
        unit = jnp.sqrt(len(residual) / jnp.sum(self.frame**2))
        return jnp.hypot(dense.length(residual), unit * normal)


Ends = tuple[LocalCoordinates, LocalCoordinates]  # of a geodesic: its start and its target


def local_coordinates(geometry: CompiledGeometry, point: Array) -> LocalCoordinates:
    """Return the coordinates that `frame` gives at this point."""
    frame = coframe = geometry.frame(point)
    if not geometry.properties.has_ambient_metric:
        coframe = frames.gram(geometry, frame, frames.tangent_parts(geometry, point), point)
    return LocalCoordinates(point, *(each.reshape(geometry.dim, -1) for each in (frame, coframe)))
