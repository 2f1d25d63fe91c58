"""`Stiefel`: orthonormal frames."""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

from riemstat._numerics import dense
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import describe
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds._orthogonal import (
    ScaledCoordinates,
    random_frames,
    skew,
)


class Stiefel(LevelSet, jax=True):
    """Orthonormal frames of p vectors in n dimensions, with the canonical metric.

    The conventions are geomstats', and the geodesics those of Edelman, Arias and Smith, "The
    geometry of algorithms with orthogonality constraints".
    Below, X is the base point and V a tangent vector.
    """

    has_coarea_measure = True

    def __init__(self, n: int, p: int) -> None:
        super().__init__(shape=(n, p), dim=n * p - p * (p + 1) // 2)

    def __repr__(self) -> str:
        return describe(self, f"{self.shape[0]}, {self.shape[1]}")

    def constraint(self, x: Array) -> Array:
        """Return X' X − I."""
        return dense.matmul(x.T, x) - jnp.eye(x.shape[1])

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(a' (I − X X' / 2) b)."""
        return jnp.sum(a * b) - jnp.sum((base_point.T @ a) * (base_point.T @ b)) / 2

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return V − X sym(X' V)."""
        return vector - base_point @ dense.symmetrize(base_point.T @ vector)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return expm(W X' − X W') X, where W = (I − X X' / 2) V."""
        lifted = tangent_vec - base_point @ (base_point.T @ tangent_vec) / 2
        return expm(2 * skew(lifted @ base_point.T)) @ base_point

    def sampling_coordinates(self) -> SamplingCoordinates:
        p = self.shape[1]
        return ScaledCoordinates(-p * (p - 1) / 4 * math.log(2))

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return random_frames(rng, count, *self.shape)

    def regular_point(self) -> RegularPoint:
        point = Stiefel.draw_points(self, np.random.default_rng(0), 1)[0]
        return RegularPoint(
            point, point.size - self.dim, gradient_norms=np.ones(self.shape[1] ** 2)
        )
