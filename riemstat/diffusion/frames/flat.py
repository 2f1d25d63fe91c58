"""The frame of a flat geometry: its normal coordinates at any one point are an isometry."""

import jax.numpy as jnp
from jax import Array

from riemstat.diffusion.frames import normal_coordinates
from riemstat.diffusion.frames.loops import to_shortest
from riemstat.geometry.moving_frame import FlatFrame, FlatLogData


class NormalFrame(FlatFrame, jax=True):
    """Moves paths in normal coordinates around `origin`."""

    origin: Array

    def to_flat(self, point: Array) -> Array:
        return normal_coordinates.log(self.geometry, point, self.origin)

    def from_flat(self, coords: Array) -> Array:
        return normal_coordinates.exp(self.geometry, coords, self.origin)


class UnrolledFrame(NormalFrame, jax=True):
    """The same for a cylinder or a torus, where those coordinates repeat."""

    circumferences: Array

    is_flat = False  # the drift jumps opposite the mean, so no step is exact

    def from_flat(self, coords: Array) -> Array:
        return super().from_flat(coords + to_shortest(coords, self.circumferences))

    def log_data(self, framed_point: Array, target: Array, with_hessian: bool) -> FlatLogData:
        gap = target - framed_point
        return FlatLogData(gap + to_shortest(gap, jnp.expand_dims(self.circumferences, -1)))
