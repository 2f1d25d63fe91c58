"""The frame of a flat geometry: its normal coordinates at any one point are an isometry."""

from jax import Array

from riemstat.diffusion.frames import normal_coordinates
from riemstat.geometry.moving_frame import FlatFrame


class NormalFrame(FlatFrame, jax=True):
    """Moves paths in normal coordinates around `origin`."""

    origin: Array

    def to_flat(self, point: Array) -> Array:
        return normal_coordinates.log(self.geometry, point, self.origin)

    def from_flat(self, coords: Array) -> Array:
        return normal_coordinates.exp(self.geometry, coords, self.origin)
