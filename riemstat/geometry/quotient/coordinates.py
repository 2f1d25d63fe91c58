"""Where the sampler moves on a quotient: in normal coordinates, which hold each orbit once.

So no chain spends its steps along an orbit, and an integral needs no orbit's volume.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics import dense
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.frozen import Frozen, Part
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array

_SAME_GEODESIC = 1e-6
_ROUNDING = 1e-12


def normal_coordinates(
    geometry: CompiledGeometry, point: Array, centre: Array, frame: Array
) -> jax.Array:
    """Return the coordinates of the logarithm of a point, in a frame at the centre."""
    velocity, _ = geometry.shortest_geodesic(point, centre)
    return frames.coordinates(geometry.parameter("total"), velocity, frame, centre)


class NormalCoordinates(SamplingCoordinates, jax=True):
    """Logarithms at a centre, up to its cut locus. Laws look most normal if it lies among them."""

    def _centre_and_frame(self) -> tuple[jax.Array, jax.Array]:
        if "centre" in vars(self):
            return vars(self)["centre"], vars(self)["frame"]
        origin = self.geometry.parameter("origin")
        return origin, self.geometry.frame(origin)

    def _exp(self, position: jax.Array) -> jax.Array:
        centre, frame = self._centre_and_frame()
        return self.geometry.exp(frames.combine(position, frame), centre)

    def from_point(self, point: Array) -> Array:
        return normal_coordinates(self.geometry, point, *self._centre_and_frame())

    def to_point(self, position: Array) -> Array:
        (centre, frame), point = self._centre_and_frame(), self._exp(position)
        miss = dense.length(self.from_point(jax.lax.stop_gradient(point)) - position)
        rounding = _ROUNDING * dense.length(centre) / dense.length(frame)
        return jnp.where(miss <= _SAME_GEODESIC * dense.length(position) + rounding, point, jnp.nan)

    def log_volume(self, position: Array) -> Array:
        geometry, (centre, frame) = self.geometry, self._centre_and_frame()
        if geometry.overrides("exp_jacobian"):
            return jnp.log(geometry.exp_jacobian(frames.combine(position, frame), centre))
        rates = frames.pushed(self._exp, position, jnp.eye(len(position)))
        return dense.log_abs_det(frames.gram(geometry, rates, rates, self._exp(position))) / 2


def centred(geometry: CompiledGeometry, point: np.ndarray) -> CompiledGeometry:
    """Return the geometry with the sampling coordinates of each quotient centred on a point."""
    if not geometry.is_quotient:
        return geometry
    manifold, coordinates = map(geometry.frozen, (Part.MANIFOLD, Part.SAMPLING_COORDINATES))
    assert manifold is not None and coordinates is not None
    if factors := manifold.attributes().get("factors"):
        parts = np.split(point, np.cumsum([each.size for each in factors])[:-1])
        moved = tuple(centred(each, part.reshape(each.shape)) for each, part in zip(factors, parts))
        values = tuple(moved if value is factors else value for value in manifold.values)
        manifold = dataclasses.replace(manifold, values=values)
        return geometry.with_part(Part.MANIFOLD, manifold, geometry.properties)
    if coordinates.kind is not NormalCoordinates:
        return geometry
    (frame,) = map_rows(CompiledGeometry.frame, geometry, [point[None]])
    coordinates = Frozen.of(NormalCoordinates, {"centre": point, "frame": frame})
    return geometry.with_part(Part.SAMPLING_COORDINATES, coordinates, geometry.properties)
