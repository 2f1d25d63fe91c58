"""The moving frame of the affine-invariant metric.

The framed point of X is a factor F with X = F F', and a vector is the symmetric matrix v that
stands for F v F'. A target is held as the inverse of its Cholesky factor.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._numerics import elementary
from riemstat._numerics.batch_last import (
    from_spectrum,
    log_product,
    matmul_tn,
    right_singular,
    total,
    transposed,
)
from riemstat._numerics.dense import cholesky, solve_lower
from riemstat._numerics.series import coth_series
from riemstat.geometry.moving_frame import BATCH_SIZE, MovingFrame
from riemstat.manifolds.spd._symmetric import from_coordinates

_SERIES_BELOW = 1e-2


class _Spectrum(NamedTuple):
    """The matrix R' diag(exp 2l) R. For a pair of eigenvalues, u is the difference of their l."""

    roots: Array  # exp l
    half_logs: Array  # l
    rows: Array  # R

    def log(self) -> Array:
        return from_spectrum(2 * self.half_logs, self.rows)

    def log_jacobian(self) -> Array:
        u, ratio, is_small = self._pairs()
        series = 1 + u**2 * (1 / 6 + u**2 / 120)
        return log_product(jnp.where(is_small, series, (ratio**2 - 1) / (2 * ratio * u))) / 2

    def excess(self) -> Array:
        return total(total(self._pairs()[0] * self._langevin())) / 2

    def slope(self) -> Array:
        return from_spectrum(total(self._langevin()) / 2, self.rows)

    def shrink(self, vector: Array, share: Array) -> tuple[Array, Array]:
        hessian = 1 + self._pairs()[0] * self._langevin()
        factors = 1 / jnp.sqrt(1 + share * hessian)
        columns = transposed(self.rows)
        scaled = factors * matmul_tn(matmul_tn(vector, columns), columns)
        # The entries off the diagonal are there twice.
        counted = jnp.where(np.eye(len(factors), dtype=bool)[..., None], factors**2, factors)
        return matmul_tn(matmul_tn(scaled, self.rows), self.rows), log_product(counted) / 2

    def _pairs(self) -> tuple[Array, Array, Array]:
        u = self.half_logs[:, None] - self.half_logs
        return u, self.roots[:, None] * (1 / self.roots), jnp.abs(u) < _SERIES_BELOW

    def _langevin(self) -> Array:
        """Return coth u - 1/u."""
        u, ratio, is_small = self._pairs()
        closed = (u * (ratio**2 + 1) - (ratio**2 - 1)) / (u * (ratio**2 - 1))
        return jnp.where(is_small, u * coth_series(u**2), closed)


class AffineFrame(MovingFrame, jax=True):
    """A step is F <- F expm(v / 2), which carries the frame by parallel transport."""

    batch_shape = (BATCH_SIZE,)
    is_costly = False

    @property
    def n(self) -> int:
        """The size of the matrices."""
        return self.geometry.shape[0]

    @property
    def _identity(self) -> np.ndarray:
        return np.eye(self.n)[..., None]

    def lift(self, point: Array) -> tuple[Array, Array]:
        lower = cholesky(point)
        return lower.T, solve_lower(lower, jnp.eye(self.n)).T  # both are kept transposed

    def point(self, framed_point: Array) -> Array:
        return matmul_tn(framed_point, framed_point)

    def vector(self, coordinates: Array) -> Array:
        return from_coordinates(coordinates, self.n)

    def move(self, framed_point: Array, vector: Array) -> tuple[Array, Array]:
        # Shifted to be positive definite, a matrix has its eigenvalues as singular values.
        shift = 1.5 * jnp.sqrt(self.dot(vector, vector)) + 1e-30
        values, rows = right_singular(vector + shift * self._identity)
        half_logs = (values - shift) / 2
        step = _Spectrum(elementary.exp(half_logs), half_logs, rows)
        return matmul_tn(from_spectrum(step.roots, rows), framed_point), step.log_jacobian()

    def log_data(self, framed_point: Array, target: Array, with_hessian: bool) -> _Spectrum:
        values, rows = right_singular(matmul_tn(target, transposed(framed_point)))
        return _Spectrum(1 / values, -elementary.log(values), rows)

    def scalar_curvature(self, framed_point: Array) -> float:
        return -self.n * (self.dim - 1) / 4

    def ricci(self, framed_point: Array, vector: Array) -> Array:
        trace = self.dot(vector, self._identity)
        return (trace * self._identity - self.n * vector) / 4
