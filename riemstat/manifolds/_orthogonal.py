"""What rotations, frames and subspaces share: a logarithm of rotations that compiles."""

import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._numerics import dense
from riemstat.geometry.frozen import Constant
from riemstat.geometry.sampling_coordinates import ConstraintCoordinates
from riemstat.geometry.signatures import Array

_ROOTS = 4
HALF_TURN = 1e-9  # a rotation this close to a half turn has no logarithm to speak of


def skew(matrix: Array) -> Array:
    """Return (A − A') / 2."""
    return (matrix - matrix.T) / 2


def _root(rotation: Array, _: Array) -> tuple[Array, None]:
    """The square root is the polar factor of I + R, found by Newton's method with scaling."""
    identity = jnp.eye(len(rotation))

    def newton(x: Array, _: Array) -> tuple[Array, None]:
        inverse = dense.solve(x, identity).T
        scale = (jnp.sum(inverse**2) / jnp.sum(x**2)) ** 0.25
        return (scale * x + inverse / scale) / 2, None

    return lax.scan(newton, identity + rotation, length=10)[0], None


def log_rotation(rotation: Array) -> tuple[Array, Array]:
    """Return a shortest logarithm, and whether the rotation is a half turn, which has several."""
    n = len(rotation)
    inverse = dense.solve(jnp.eye(n) + lax.stop_gradient(rotation), jnp.eye(n))
    is_half_turn = ~(jnp.abs(inverse).max() < 1 / HALF_TURN)
    nudge = 10 * HALF_TURN * skew(np.random.default_rng(0).standard_normal((n, n)))
    rotation += dense.matmul(rotation, is_half_turn * nudge)
    sine = skew(lax.scan(_root, rotation, length=_ROOTS)[0])
    squared, series = -dense.matmul(sine, sine), jnp.zeros((n, n))
    for k in reversed(range(11)):  # of the arcsine
        coefficient = math.comb(2 * k, k) / 4**k / (2 * k + 1)
        series = dense.matmul(series, squared) + coefficient * np.eye(n)
    return 2**_ROOTS * skew(dense.matmul(sine, series)), is_half_turn


def random_frames(rng: np.random.Generator, count: int, n: int, p: int) -> np.ndarray:
    """Return uniform orthonormal frames, of shape (count, n, p)."""
    frames, triangles = np.linalg.qr(rng.standard_normal((count, n, p)))
    return frames * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]


class ScaledCoordinates(ConstraintCoordinates, jax=True):
    """A level set's entries, under a metric whose volume is a constant multiple of their area."""

    def __init__(self, log_ratio: float) -> None:
        self.log_ratio = log_ratio

    def parameters(self) -> Mapping[str, object]:
        return {"log_ratio": Constant(self.log_ratio)}

    def log_volume(self, position: Array) -> Array:
        return jnp.asarray(self.log_ratio)
