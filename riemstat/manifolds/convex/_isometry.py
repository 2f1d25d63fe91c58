"""The flat metric that a map into a linear space pulls back, when its inverse is known."""

import jax
import jax.numpy as jnp
import numpy as np

from riemstat.geometry.frozen import Part
from riemstat.geometry.metric import Metric
from riemstat.geometry.moving_frame import FlatFrame, MovingFrame
from riemstat.geometry.signatures import Array


class FlatPullback(Metric, jax=True):
    """The metric ⟨a, b⟩ = dφ a · dφ b. By default φ is the identity."""

    is_flat = True
    has_unique_means = True
    has_no_cut_locus = True

    def forward(self, point: Array) -> Array:
        """Return φ(x), in the shape of a point."""
        return point

    def inverse(self, image: Array) -> Array:
        """Return φ⁻¹ of an image."""
        return image

    def basis(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one image, and an orthonormal basis of the directions that the images span."""
        raise NotImplementedError

    def push(self, vector: Array, point: Array) -> Array:
        """Return dφ v."""
        return jax.jvp(self.forward, (jnp.asarray(point),), (jnp.asarray(vector),))[1]

    def pull(self, change: Array, point: Array) -> Array:
        """Return dφ⁻¹ of a change of the image."""
        return jax.jvp(self.inverse, (self.forward(point),), (change,))[1]

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return dφ a · dφ b."""
        return jnp.sum(self.push(a, base_point) * self.push(b, base_point))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return φ⁻¹(φ(x) + dφ v)."""
        return self.inverse(self.forward(base_point) + self.push(tangent_vec, base_point))

    def log(self, point: Array, base_point: Array) -> Array:
        """Return dφ⁻¹(φ(y) − φ(x))."""
        return self.pull(self.forward(point) - self.forward(base_point), base_point)

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the sum of the squares of φ(y) − φ(x)."""
        return jnp.sum((self.forward(point_b) - self.forward(point_a)) ** 2)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return the vector at y that has the same dφ."""
        return self.pull(self.push(tangent_vec, base_point), end_point)

    def frame(self, base_point: Array) -> Array:
        """Return the vectors that dφ takes to the basis."""
        _, axes = self.basis(len(base_point))
        return jax.vmap(self.pull, (0, None))(jnp.asarray(axes), base_point)

    def moving_frame(self) -> MovingFrame:
        """Move paths in φ(x)."""
        return _ImageFrame()


class _ImageFrame(FlatFrame, jax=True):
    def to_flat(self, point: Array) -> Array:
        metric = self.geometry.part(Part.METRIC)
        origin, axes = metric.basis(len(point))
        return jnp.sum((axes * (metric.forward(point) - origin)).reshape(len(axes), -1), axis=1)

    def from_flat(self, coords: Array) -> Array:
        metric = self.geometry.part(Part.METRIC)
        origin, axes = metric.basis(self.geometry.shape[0])
        return metric.inverse(origin + jnp.tensordot(coords, axes, 1))
