"""The coordinates in which the sampler moves. It sees every manifold as the zeros of a residual."""

import jax
import jax.numpy as jnp

from riemstat._numerics import dense
from riemstat._numerics.row_space import RowSpace, row_space
from riemstat.geometry.compilable import BoundComponent
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import constraint, frames
from riemstat.geometry.frozen import Part
from riemstat.geometry.markers import abstract
from riemstat.geometry.periods import Periods, wrap
from riemstat.geometry.signatures import Array


class SamplingCoordinates(BoundComponent, jax=True):
    """A chart of the whole manifold, in which `rs.sample` moves in place of a point's entries.

    Write `from_point` and `to_point`, and return an instance from the manifold's
    `sampling_coordinates`. A chart with no edge, in which laws look normal, mixes fastest. The
    law of the draws does not depend on it.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> class Logarithms(rs.SamplingCoordinates):
    ...     def from_point(self, point):
    ...         return np.log(point)
    ...     def to_point(self, position):
    ...         return np.exp(position)
    >>> class Positive(rs.Euclidean):
    ...     def belongs(self, point):
    ...         return np.all(point > 0)
    ...     def sampling_coordinates(self):
    ...         return Logarithms()
    """

    __traceable__ = ("from_point", "to_point", "log_volume")

    @abstract
    def from_point(self, point: Array) -> Array:
        """Return the position of a point, of shape (dim,)."""
        raise NotImplementedError

    @abstract
    def to_point(self, position: Array) -> Array:
        """Return the point at a position, or NaN if there is none. It must be one to one."""
        raise NotImplementedError

    def log_volume(self, position: Array) -> Array:
        """Return the log of Riemannian volume per unit of Euclidean volume of positions.

        By default it is ½ log det G, where G is the metric in these coordinates.
        """
        return derived_log_volume(self.geometry, position)

    # Coordinates that outnumber the dimension are tied by equations. These are for JAX only.

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.geometry.dim

    @property
    def codim(self) -> int:
        """The number of independent equations that tie a position."""
        return self.size - self.geometry.dim

    @property
    def periods(self) -> Periods:
        """The period of each entry of a position, or infinity; None if none has one."""
        return None

    def residual(self, position: jax.Array) -> jax.Array:
        """Return the equations' values, which are zero at the position of a point."""
        return jnp.zeros(0)

    def jacobian(self, position: jax.Array) -> jax.Array:
        """Return the derivative of `residual`, at the position of a point."""
        return jnp.zeros((0, self.size))

    def row_scale(self, position: jax.Array) -> jax.Array | float:
        """Return the usual lengths of the rows of `jacobian`."""
        return 1.0

    def normal_space(self, position: jax.Array) -> RowSpace:
        """Return the span of the rows of `jacobian`."""
        return row_space(self.jacobian(position), self.codim, self.row_scale(position))


class ChartCoordinates(SamplingCoordinates, jax=True):
    """Coordinates whose Jacobian is known, so that they serve under any metric."""

    def log_jacobian(self, position: Array) -> Array:
        """Return the log determinant of the derivative of `to_coords` by the position."""
        raise NotImplementedError

    def log_volume(self, position: Array) -> Array:
        geometry = self.geometry
        if geometry.properties.has_ambient_metric and not geometry.codim:
            return self.log_jacobian(position)
        if not geometry.overrides("log_area_density"):
            return derived_log_volume(geometry, position)
        return geometry.log_area_density(self.to_point(position)) + self.log_jacobian(position)


class AmbientCoordinates(SamplingCoordinates, jax=True):
    """The entries of a point. The residual is the normal part of the way to the manifold."""

    def from_point(self, point: Array) -> Array:
        return point.ravel()

    def to_point(self, position: Array) -> Array:
        return wrap(position.reshape(self.geometry.shape), self.geometry.periods)

    def log_volume(self, position: Array) -> Array:
        if self.geometry.properties.has_ambient_metric:
            return jnp.zeros(())
        return derived_log_volume(self.geometry, position)

    @property
    def size(self) -> int:
        return self.geometry.size

    @property
    def periods(self) -> Periods:
        return None if self.geometry.periods is None else self.geometry.periods.ravel()

    def residual(self, position: jax.Array) -> jax.Array:
        if not self.codim:
            return super().residual(position)
        point = self.to_point(position)
        foot = self.geometry.quick_projection(point)
        return (point - foot - self.geometry.to_tangent(point - foot, foot)).ravel()

    def jacobian(self, position: jax.Array) -> jax.Array:
        if not self.codim:
            return super().jacobian(position)
        return frames.normal_projector(self.geometry, self.to_point(position))


class ConstraintCoordinates(AmbientCoordinates, jax=True):
    """The entries of a level set's point. The residual is its constraint."""

    def residual(self, position: jax.Array) -> jax.Array:
        return constraint.residual(self.geometry, position)

    def jacobian(self, position: jax.Array) -> jax.Array:
        return constraint.jacobian(self.geometry, position)

    def row_scale(self, position: jax.Array) -> jax.Array:
        return self.geometry.parameter("gradient_norms")


def coordinates_of(geometry: CompiledGeometry) -> SamplingCoordinates:
    """Return a geometry's sampling coordinates."""
    return geometry.part(Part.SAMPLING_COORDINATES)


def position_of(geometry: CompiledGeometry, point: jax.Array) -> jax.Array:
    """Return a point in the geometry's sampling coordinates."""
    return coordinates_of(geometry).from_point(point)


def point_at(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    """Return the point that has these sampling coordinates."""
    return coordinates_of(geometry).to_point(position)


def log_volume(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    """Return the coordinates' `log_volume`, or derive it if it was written for another metric."""
    coordinates = coordinates_of(geometry)
    if vars(coordinates).get("is_volume_outdated"):
        return derived_log_volume(geometry, position)
    return coordinates.log_volume(position)


def derived_log_volume(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    """Return ½ log det G, with G the metric on an orthonormal basis of the tangent positions."""
    coordinates, basis = coordinates_of(geometry), jnp.eye(len(position))
    if coordinates.codim:
        normals = coordinates.normal_space(position).basis
        basis = row_space(basis - dense.matmul(normals.T, normals), geometry.dim).basis
    vectors = frames.pushed(coordinates.to_point, position, basis)
    metric = frames.gram(geometry, vectors, vectors, coordinates.to_point(position))
    return jnp.sum(jnp.log(jnp.diagonal(dense.cholesky(dense.symmetrize(metric)))))
