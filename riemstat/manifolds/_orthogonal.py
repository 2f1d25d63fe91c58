"""What rotations, frames and subspaces share."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm

from riemstat._numerics import dense
from riemstat._numerics.orthogonal import skew, triangular_factors
from riemstat._numerics.row_space import row_space
from riemstat.geometry.expansion import ParameterExpansion
from riemstat.geometry.frozen import Constant
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.sampling_coordinates import ConstraintCoordinates
from riemstat.geometry.signatures import Array

# Entries of a point, up to which the sampler solves the constraint. That costs more than an
# expansion does, but leaves fewer dimensions in which to weigh modes.
MOST_CONSTRAINED = 32
SINGULAR = 1e-14  # a singular value, as a share of the largest, that is only rounding
_HALVINGS = 8


def random_frames(rng: np.random.Generator, count: int, n: int, p: int) -> np.ndarray:
    """Return uniform orthonormal frames, of shape (count, n, p)."""
    frames, triangles = np.linalg.qr(rng.standard_normal((count, n, p)))
    return frames * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]


def gram_excess(x: Array) -> Array:
    """Return X' X − I."""
    return dense.matmul(x.T, x) - jnp.eye(x.shape[1])


def is_orthonormal(x: Array) -> Array:
    """Tell whether X' X = I, to single precision."""
    return jnp.abs(gram_excess(x)).max() < 2 * NEARNESS


def why_not_orthonormal(x: np.ndarray) -> str | None:
    """Return the reason for refusing a matrix whose columns are not orthonormal."""
    miss = np.abs(x.T @ x - np.eye(x.shape[1])).max()
    if miss < 2 * NEARNESS:
        return None
    return f"its columns are not orthonormal: X'X is {miss:.3g} away from I. Use `projection`."


def basis_of(projector: Array, rank: int) -> Array:
    """Return orthonormal columns that span a projector's range."""
    return row_space(projector, rank).basis.T


def plane_turns(n: int) -> np.ndarray:
    """Return an orthonormal basis of the skew matrices, of shape (n (n - 1) / 2, n, n)."""
    first, second = (np.eye(n)[at] for at in np.triu_indices(n, 1))
    return first[:, :, None] * second[:, None] - second[:, :, None] * first[:, None]


def move_frame(x: Array, velocity: Array) -> Array:
    """Return [X, K] expm([[A, −K' K], [I, 0]]) [I, 0]', where A = X' V and K = V − X A.

    It is the end of Stiefel's geodesic, with K in place of its QR factors, which are not smooth.
    """
    p, turn = x.shape[1], skew(dense.matmul(x.T, velocity))
    normal = velocity - dense.matmul(x, turn)
    unit = lax.stop_gradient(jnp.maximum(dense.length(normal), 1.0))  # balances the blocks
    squared = dense.matmul(normal.T, normal)
    flow = expm(jnp.block([[turn, -squared / unit], [unit * jnp.eye(p), jnp.zeros((p, p))]]))
    return dense.matmul(x, flow[:p, :p]) + dense.matmul(normal / unit, flow[p:, :p])


def jacobi_fields(curvature: Array) -> tuple[Array, Array]:
    """Return sin(Z) / Z and cos Z, where Z² is the curvature along a symmetric space's geodesic.

    Series and the double-angle formulas have derivatives where eigenvalues repeat, as these do.
    """
    squared, identity = curvature / 4**_HALVINGS, jnp.eye(len(curvature))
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


class ScaledCoordinates(ConstraintCoordinates, jax=True):
    """A level set's entries, under a metric whose volume is a constant multiple of their area."""

    def __init__(self, log_ratio: float) -> None:
        self.log_ratio = log_ratio

    def parameters(self) -> Mapping[str, object]:
        return {"log_ratio": Constant(self.log_ratio)}

    def log_volume(self, position: Array) -> Array:
        return jnp.asarray(self.log_ratio)


class FrameExpansion(ParameterExpansion, jax=True):
    """The frame X of Z = X R, with R upper triangular. It costs less than Z's polar factor.

    Under the density det(Z' Z)^((ν − n) / 2) exp(−|Z|² / 2), X is uniform, and Z' Z is Wishart with
    ν degrees of freedom. ν is n, or more where Z would come near to losing rank.
    """

    def __init__(self, n: int, p: int) -> None:
        self.n, self.p, self.freedom = n, p, max(n, 2 * p + 8)

    def parameters(self) -> Mapping[str, object]:
        return {"n": self.n, "p": self.p, "freedom": self.freedom}

    @property
    def size(self) -> int:
        return self.n * self.p

    def from_point(self, point: Array) -> Array:
        return np.sqrt(self.freedom) * point.ravel()

    def to_point(self, position: Array) -> Array:
        return triangular_factors(position.reshape(self.n, self.p))[0]

    def log_volume(self, position: Array) -> Array:
        normal = -jnp.sum(position**2) / 2
        if self.freedom == self.n:
            return normal
        _, inverse = triangular_factors(position.reshape(self.n, self.p))
        return normal - (self.freedom - self.n) * jnp.sum(jnp.log(jnp.diagonal(inverse)))
