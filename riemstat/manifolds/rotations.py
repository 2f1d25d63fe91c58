"""`Rotations`: the group SO(n)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm

from riemstat._numerics import dense
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import describe
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds._orthogonal import (
    ScaledCoordinates,
    log_rotation,
    random_frames,
    skew,
)

_HALVINGS = 8


class Rotations(LevelSet, jax=True):
    """SO(n), with half the Frobenius metric: the distance in SO(3) is the angle.

    The conventions are geomstats', and the geodesics those of Edelman, Arias and Smith, "The
    geometry of algorithms with orthogonality constraints".
    Below, X is the base point, Y another point, V a tangent vector and A = X' V, which is skew.
    """

    has_coarea_measure = True

    def __init__(self, n: int) -> None:
        super().__init__(shape=(n, n), dim=n * (n - 1) // 2)

    def __repr__(self) -> str:
        return describe(self, self.shape[0])

    def constraint(self, x: Array) -> Array:
        """Return X' X − I."""
        return dense.matmul(x.T, x) - jnp.eye(len(x))

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(a' b) / 2."""
        return jnp.sum(a * b) / 2

    def support(self, x: Array) -> Array:
        return jnp.linalg.det(x)

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return X skew(X' V)."""
        return dense.matmul(base_point, skew(dense.matmul(base_point.T, vector)))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return X expm(A)."""
        return dense.matmul(base_point, expm(skew(dense.matmul(base_point.T, tangent_vec))))

    def log(self, point: Array, base_point: Array) -> Array:
        """Return X logm(X' Y)."""
        velocity, is_cut = Rotations.shortest_geodesic(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return X H A H, where H = (X' Y)^½."""
        half = expm(dense.matmul(base_point.T, self.log(end_point, base_point)) / 2)
        return base_point @ half @ base_point.T @ tangent_vec @ half

    def frame(self, base_point: Array) -> Array:
        """Return X times the turn of each coordinate plane."""
        return jax.vmap(dense.matmul, (None, 0))(base_point, _plane_turns(len(base_point)))

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return det(sin Z / Z), where Z² = −ad(A)² / 4."""
        ratio, _ = _jacobi_fields(skew(dense.matmul(base_point.T, tangent_vec)))
        return jnp.exp(dense.log_abs_det(ratio))

    def scalar_curvature(self, point: Array) -> Array:
        """Return dim (n − 2) / 2."""
        return jnp.asarray(self.dim * (len(point) - 2) / 2)

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return Z cot Z, where Z² = −ad(logm(X' Y))² / 4."""
        velocity = dense.matmul(base_point.T, self.log(point, base_point))
        return dense.symmetrize(dense.solve(*_jacobi_fields(velocity)))

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        log, is_cut = log_rotation(dense.matmul(base_point.T, point))
        return dense.matmul(base_point, log), is_cut

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        frames = random_frames(rng, count, *self.shape)
        frames[:, 0] *= np.sign(np.linalg.det(frames))[:, None]
        return frames

    def regular_point(self) -> RegularPoint:
        point = Rotations.draw_points(self, np.random.default_rng(0), 1)[0]
        return RegularPoint(point, point.size - self.dim, gradient_norms=np.ones(point.size))

    def sampling_coordinates(self) -> SamplingCoordinates:
        return ScaledCoordinates(-self.dim / 2 * math.log(2))


def _plane_turns(n: int) -> np.ndarray:
    """Return an orthonormal basis of the skew matrices, of shape (n (n - 1) / 2, n, n)."""
    first, second = (np.eye(n)[at] for at in np.triu_indices(n, 1))
    return first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]


def _jacobi_fields(velocity: Array) -> tuple[Array, Array]:
    """Return sin(X) / X and cos X, where X² = -ad(velocity)² / 4 is the curvature along it.

    Series and the double-angle formulas have derivatives where eigenvalues repeat, as these do.
    """
    turns = _plane_turns(len(velocity))
    rows = turns.reshape(len(turns), -1)
    ad = dense.matmul(
        jax.vmap(dense.matmul, (None, 0))(velocity, turns).reshape(rows.shape), rows.T
    )
    squared, identity = dense.matmul(ad.T, ad) / 4 ** (_HALVINGS + 1), jnp.eye(len(turns))
    ratio = versine = identity
    for k in (8, 6, 4, 2):
        ratio = identity - dense.matmul(squared, ratio) / (k * (k + 1))
        versine = identity - dense.matmul(squared, versine) / ((k + 1) * (k + 2))

    def double(_: Array, pair: Array) -> Array:
        ratio, versine = pair
        return ratio - dense.matmul(ratio, versine), 4 * versine - 2 * dense.matmul(
            versine, versine
        )

    ratio, versine = lax.fori_loop(
        0, _HALVINGS, double, (ratio, dense.matmul(squared, versine) / 2)
    )
    return ratio, identity - versine
