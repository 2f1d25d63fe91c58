"""`Grassmann`: linear subspaces."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

from riemstat._numerics import dense
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import describe
from riemstat.geometry.signatures import Array
from riemstat.manifolds._orthogonal import HALF_TURN, log_rotation, random_frames, skew


class Grassmann(LevelSet, jax=True):
    """Subspaces of p dimensions in n, as projection matrices, with the Frobenius metric.

    The conventions are geomstats', and the geodesics those of Edelman, Arias and Smith, "The
    geometry of algorithms with orthogonality constraints".
    Below, P is the base point, Q another point, V a tangent vector and [A, B] = A B − B A.
    """

    def __init__(self, n: int, p: int) -> None:
        self.p = int(p)
        super().__init__(shape=(n, n), dim=p * (n - p))

    def __repr__(self) -> str:
        return describe(self, f"{self.shape[0]}, {self.p}")

    def constraint(self, x: Array) -> Array:
        """Return P' P − P, and tr P − p."""
        return jnp.append(dense.matmul(x.T, x) - x, jnp.trace(x) - self.p)

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return P S (I − P) + (I − P) S P, where S = sym(V)."""
        left = base_point @ dense.symmetrize(vector)
        return 2 * dense.symmetrize(left - left @ base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return R P R', where R = expm([V, P])."""
        turn = expm(2 * skew(tangent_vec @ base_point))
        return dense.symmetrize(turn @ base_point @ turn.T)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return [Ω, P], where Ω = logm((2Q − I)(2P − I)) / 2."""
        velocity, is_cut = Grassmann.shortest_geodesic(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return R V R', where R = expm([Log_P(Q), P])."""
        turn = expm(2 * skew(self.log(end_point, base_point) @ base_point))
        return turn @ tangent_vec @ turn.T

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        identity = jnp.eye(len(point))
        mirror = 2 * base_point - identity
        # At the cut locus some of the logarithms do not lead to the point, so step off it.
        nudge = self.to_tangent(np.random.default_rng(0).standard_normal(self.shape), point)
        inverse = dense.solve(identity + (2 * point - identity) @ mirror, identity)
        is_cut = ~(jnp.abs(inverse).max() < 1 / HALF_TURN)
        point += 10 * HALF_TURN * is_cut * nudge
        log = log_rotation((2 * point - identity) @ mirror)[0]
        return dense.symmetrize(log @ base_point), is_cut

    def parameters(self) -> Mapping[str, object]:
        return {"p": self.p}

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        frames = random_frames(rng, count, self.shape[0], self.p)
        return frames @ frames.mT

    def regular_point(self) -> RegularPoint:
        point = Grassmann.draw_points(self, np.random.default_rng(0), 1)[0]
        return RegularPoint(point, point.size - self.dim, gradient_norms=np.ones(point.size + 1))
