"""Polar factors, and logarithms of rotations. Each is differentiable to any order."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense, series
from riemstat._numerics.matrix_functions import inv_sqrtm
from riemstat._numerics.row_space import inverse_root
from riemstat._numerics.spectral import with_value

TIE = 1e-9  # a cosine below this is that of a right angle, from which either way is as short
# θ / sin θ = Σ cₖ sin²ᵏ(θ / 2). Up to a right angle, each term is less than half of the last.
_ANGLE_OVER_SINE = np.array([4**k / math.comb(2 * k, k) / (2 * k + 1) for k in range(52)])


def skew(matrix: Array) -> Array:
    """Return (A − A') / 2."""
    return (matrix - matrix.T) / 2


def quick_polar(matrix: Array) -> Array:
    """Return A (A' A)^(−½), which squares the condition number."""
    return dense.matmul(matrix, inv_sqrtm(dense.matmul(matrix.T, matrix)))


def polar(matrix: Array) -> tuple[Array, Array]:
    """Return U V' and the singular values, largest first, where A = U S V'.

    If A is singular, U V' is one of the nearest matrices with orthonormal columns.
    """
    is_finite = jnp.isfinite(matrix).all()  # LAPACK may never return from other input
    fixed = lax.stop_gradient(jnp.where(is_finite, matrix, 0.0))
    left, values, right = jnp.linalg.svd(fixed, full_matrices=False)
    factor = jnp.where(is_finite, dense.matmul(left, right), jnp.nan)
    return with_value(quick_polar(matrix / values[0]), factor), values


@jax.custom_jvp
def triangular_factors(matrix: Array) -> tuple[Array, Array]:
    """Return Q and R⁻¹, where A = Q R, from the Cholesky factor of A' A."""
    inverse = inverse_root(matrix.T @ matrix)[0].T
    return matrix @ inverse, inverse


@triangular_factors.defjvp
def _triangular_factors_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Q' dA R⁻¹ is the sum of the skew Q' dQ and the upper triangular dR R⁻¹."""
    frame, inverse = triangular_factors(*primals)
    moved = tangents[0] @ inverse
    both, ones = frame.T @ moved, np.ones(inverse.shape)
    growth = both * np.triu(ones) + both.T * np.triu(ones, 1)
    return (frame, inverse), (moved - frame @ growth, -inverse @ growth)


def angle_over_sine(cosine: Array) -> Array:
    """Return Θ / sin Θ, given the symmetric matrix cos Θ, for angles up to a right angle."""
    identity = jnp.eye(len(cosine))
    haversine = (identity - dense.symmetrize(cosine)) / 2

    def horner(total: Array, coefficient: Array) -> tuple[Array, None]:
        return dense.matmul(total, haversine) + coefficient * identity, None

    return lax.scan(horner, 0 * identity, jnp.asarray(_ANGLE_OVER_SINE), reverse=True)[0]


def log_rotation(rotation: Array) -> tuple[Array, Array]:
    """Return a shortest logarithm, and whether the rotation is a half turn, which has several.

    The root H of R is the polar factor of I + R, and log R = 2 (Θ / sin Θ) skew(H), where
    cos Θ = sym(H).
    """
    n = len(rotation)
    if n <= 3:
        log, is_half_turn = _log_by_quaternion(jnp.eye(3).at[:n, :n].set(rotation))
        return log[:n, :n], is_half_turn
    root, values = polar(jnp.eye(n) + rotation)
    is_half_turn = values[-1] < TIE
    # There I + R leaves the root open, and a small turn picks one.
    nudge = 10 * TIE * skew(jnp.asarray(np.random.default_rng(0).standard_normal((n, n))))
    nudged = lambda: polar(jnp.eye(n) + rotation + rotation @ nudge)[0]
    root = lax.cond(is_half_turn, nudged, lambda: root)
    return 2 * skew(angle_over_sine(root) @ skew(root)), is_half_turn


def _log_by_quaternion(r: Array) -> tuple[Array, Array]:
    """The quaternion q = (w, v) is the longest row of 4 q q', which is linear in the rotation."""
    trace, axis = jnp.trace(r), jnp.stack([r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]])
    outer = jnp.block([[1 + trace, axis], [axis[:, None], r + r.T + (1 - trace) * jnp.eye(3)]])
    row = lax.dynamic_index_in_dim(outer, jnp.argmax(jnp.diagonal(outer)), keepdims=False)
    q = row / jnp.where(row[0] < 0, -1.0, 1.0) / dense.length(row)
    squared = jnp.sum(q[1:] ** 2)
    is_acute = squared < 0.5
    sine = jnp.sqrt(jnp.where(is_acute, 1.0, squared))
    near = series.arcsine_ratio(jnp.where(is_acute, squared, 0.0), curvature=1)
    x, y, z = 2 * jnp.where(is_acute, near, jnp.arctan2(sine, q[0]) / sine) * q[1:]
    return jnp.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]), 2 * q[0] < TIE
