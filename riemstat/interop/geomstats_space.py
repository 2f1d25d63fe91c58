"""A riemstat manifold behind geomstats' interface. Importing this file imports geomstats."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from geomstats.geometry.manifold import Manifold as GeomstatsManifold
from geomstats.geometry.riemannian_metric import RiemannianMetric

from riemstat.geometry.compiler import overrides
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.signatures import Array


class LentSpace(GeomstatsManifold):
    """The space of `to_geomstats`. Tolerances are riemstat's, so `atol` is not read."""

    def __init__(self, original: Manifold, equip: bool = True) -> None:
        self.original = original
        intrinsic = original.dim == math.prod(original.shape)
        super().__init__(original.dim, original.shape, intrinsic=intrinsic, equip=equip)

    @staticmethod
    def default_metric() -> type:
        return LentMetric

    def belongs(self, point: Array, atol: float = 0.0) -> Array:
        if np.shape(point)[np.ndim(point) - self.point_ndim :] != self.shape:
            return np.zeros(np.shape(point)[: -self.point_ndim], bool)
        return self.original.belongs(point)

    def is_tangent(self, vector: Array, base_point: Array = None, atol: float = 0.0) -> Array:
        axes = tuple(range(-self.point_ndim, 0))
        normal = np.abs(self.to_tangent(vector, base_point) - vector).max(axis=axes)
        return normal <= 1e-6 * np.abs(vector).max(axis=axes)

    def to_tangent(self, vector: Array, base_point: Array = None) -> Array:
        return self.original.to_tangent(vector, base_point)

    def projection(self, point: Array) -> Array:
        is_embedded_apart = overrides(self.original, "embed")
        return self.original.projection(self.original.embed(point) if is_embedded_apart else point)

    def random_point(self, n_samples: int = 1, bound: float = 1.0) -> Array:
        seed = np.random.randint(2**31)  # noqa: NPY002 (geomstats' users seed the global generator)
        return self.original.random_point(None if n_samples == 1 else n_samples, rng=seed)


class LentMetric(RiemannianMetric):
    """The metric of `to_geomstats`."""

    @property
    def original(self) -> Manifold:
        return self._space.original

    def inner_product(
        self, tangent_vec_a: Array, tangent_vec_b: Array, base_point: Array = None
    ) -> Array:
        return self.original.inner_product(tangent_vec_a, tangent_vec_b, base_point)

    def exp(self, tangent_vec: Array, base_point: Array, **_: Any) -> Array:
        # Near convergence an average of logs is mostly rounding, which is not tangent.
        return self.original.exp(self.original.to_tangent(tangent_vec, base_point), base_point)

    def log(self, point: Array, base_point: Array, **_: Any) -> Array:
        return self.original.log(point, base_point)

    def squared_dist(self, point_a: Array, point_b: Array, **_: Any) -> Array:
        return self.original.squared_dist(point_a, point_b)

    def parallel_transport(
        self,
        tangent_vec: Array,
        base_point: Array,
        direction: Array = None,
        end_point: Array = None,
    ) -> Array:
        end_point = self.exp(direction, base_point) if end_point is None else end_point
        return self.original.parallel_transport(tangent_vec, base_point, end_point=end_point)

    def geodesic(
        self, initial_point: Array, end_point: Array = None, initial_tangent_vec: Array = None
    ) -> Callable[[Array], Array]:
        if initial_tangent_vec is None:
            initial_tangent_vec = self.log(end_point, initial_point)
        axis = -1 - self._space.point_ndim

        def path(t: Array) -> Array:
            times = np.reshape(t, (-1, *[1] * self._space.point_ndim))
            vectors = times * np.expand_dims(initial_tangent_vec, axis)
            return self.exp(vectors, np.expand_dims(initial_point, axis))

        return path

    def scalar_curvature(self, base_point: Array = None) -> Array:
        return self.original.scalar_curvature(base_point)
