"""Sampling in more coordinates than a manifold has dimensions, with no equation to solve."""

import jax

from riemstat.errors import InputError
from riemstat.geometry.compilable import freeze, is_in_jax
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.frozen import Part
from riemstat.geometry.markers import abstract, markers_of
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array


class ParameterExpansion(SamplingCoordinates, jax=True):
    """A map from flat space onto the manifold, under which many positions have the same point.

    `rs.sample` draws positions z with the density p(to_point(z)) exp(log_volume(z)), so that their
    points have the density p (Jauch, Hoff and Dunson, "Monte Carlo simulation on the Stiefel
    manifold via polar expansion"). Write a subclass with ``jax=True``, and return an instance from
    the manifold's `parameter_expansion`. `from_point` gives a typical position of the point, which
    is continuous in it, but for what `align` undoes.

    Examples
    --------
    >>> import jax.numpy as jnp, riemstat as rs
    >>> class Directions(rs.ParameterExpansion, jax=True):
    ...     size = 3
    ...     def from_point(self, point):
    ...         return point
    ...     def to_point(self, position):
    ...         return position / jnp.linalg.norm(position)
    ...     def log_volume(self, position):  # a normal vector's direction is uniform
    ...         return -position @ position / 2
    >>> class Globe(rs.Sphere):
    ...     def parameter_expansion(self):
    ...         return Directions()
    """

    @abstract
    def log_volume(self, position: Array) -> Array:
        """Return the log density, up to a constant, of positions whose points are uniform."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The length of a position; by default the number of entries of a point."""
        return self.geometry.size

    @property
    def codim(self) -> int:
        return 0

    def align(self, position: jax.Array, other: jax.Array) -> jax.Array:
        """Return the image of a position that is nearest to `other`; by default the position.

        Write it if a group of orthogonal maps keeps both the point and `log_volume`, as turning a
        subspace's basis does. The images are those under that group.
        """
        return position


def expanded(geometry: CompiledGeometry, expansion: object) -> CompiledGeometry:
    """Return the geometry with these as its sampling coordinates; as it is, for None."""
    if expansion is None:
        return geometry
    kind = type(expansion)
    if not (isinstance(expansion, ParameterExpansion) and is_in_jax(kind)):
        raise InputError(
            "`parameter_expansion` must return None, or an instance of a subclass of "
            f"rs.ParameterExpansion that is declared with `jax=True`, not {expansion!r}."
        )
    for name in expansion.__traceable__:
        if markers_of(getattr(kind, name)).is_abstract:
            raise InputError(f"{kind.__name__} must define `{name}`.")
    return geometry.with_part(Part.SAMPLING_COORDINATES, freeze(expansion), geometry.properties)
