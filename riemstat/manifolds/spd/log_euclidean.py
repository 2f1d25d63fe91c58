"""`LogEuclidean`: the Frobenius metric on covariance matrices' logarithms."""

import jax
import jax.numpy as jnp

from riemstat._numerics.dense import matmul, symmetrize
from riemstat._numerics.divided_differences import EXP, LOG, ScalarFunction, slopes
from riemstat._numerics.matrix_functions import (
    expm,
    log_spectrum,
    logm,
    positive_spectrum,
    spectrum,
)
from riemstat._numerics.spectral import Spectrum, apply, derivative, with_value
from riemstat.geometry.moving_frame import FlatFrame, MovingFrame
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd._symmetric import (
    basis,
    coordinates,
    from_coordinates,
    log_entry_volume,
    log_sinh_ratios,
)
from riemstat.manifolds.spd.metric import SPDMetric


class LogEuclidean(SPDMetric, jax=True):
    """The metric that makes logm an isometry, which `rs.SPD` calls "log-euclidean".

    The formulas are those of Arsigny, Fillard, Pennec and Ayache, "Geometric means in a novel
    vector space structure on symmetric positive-definite matrices". Below, P is the base point, Q
    another point, and Dlog(V) the derivative of logm at P along V.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space = rs.SPD(2, rs.metrics.LogEuclidean())
    >>> round(float(space.dist(np.eye(2), np.diag([np.e, 1]))), 9)
    1.0
    """

    is_flat = True
    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(Dlog(A) Dlog(B))."""
        base = positive_spectrum(base_point)
        return jnp.sum(derivative(LOG, base, a) * derivative(LOG, base, b))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return expm(logm(P) + Dlog(V)). A small step is added to P, which keeps its digits."""
        base = positive_spectrum(base_point)
        start, step = log_spectrum(base), derivative(LOG, base, tangent_vec)
        end = spectrum(start.matrix + step)
        point = apply(EXP, end)
        nearby = symmetrize(base_point + _difference(EXP, end, start, step))
        return with_value(point, jnp.where(jnp.sum(step**2) < 0.25, nearby, point))

    def log(self, point: Array, base_point: Array) -> Array:
        """Return the derivative of expm at logm(P) along logm(Q) − logm(P)."""
        base = positive_spectrum(base_point)
        return derivative(EXP, log_spectrum(base), _log_difference(positive_spectrum(point), base))

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the sum of the squares of logm(Q) − logm(P)."""
        return jnp.sum(_log_difference(positive_spectrum(point_a), positive_spectrum(point_b)) ** 2)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return the derivative of expm at logm(Q) along Dlog(V)."""
        flat = derivative(LOG, positive_spectrum(base_point), tangent_vec)
        return derivative(EXP, log_spectrum(positive_spectrum(end_point)), flat)

    def frame(self, base_point: Array) -> Array:
        """Return the vectors that Dlog takes to an orthonormal basis of the symmetric matrices."""
        log = log_spectrum(positive_spectrum(base_point))
        return jax.vmap(lambda e: derivative(EXP, log, e))(basis(jnp.eye(len(base_point))))

    def to_frame_coords(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the upper triangle of Dlog(V), times √2 off the diagonal."""
        return coordinates(derivative(LOG, positive_spectrum(base_point), tangent_vec))

    def from_frame_coords(self, coords: Array, base_point: Array) -> Array:
        """Return the vector that Dlog takes to the symmetric matrix with these coordinates."""
        log = log_spectrum(positive_spectrum(base_point))
        return derivative(EXP, log, from_coordinates(coords, len(base_point)))

    def log_area_density(self, point: Array) -> Array:
        """Return the log determinant of Dlog, and of the change to the entries' coordinates."""
        n, log = len(point), logm(point)
        return log_entry_volume(n) - (n + 1) / 2 * jnp.trace(log) - log_sinh_ratios(log)

    def moving_frame(self) -> MovingFrame:
        """Move paths in logm(P)."""
        return _LogarithmFrame()


class _LogarithmFrame(FlatFrame, jax=True):
    def to_flat(self, point: Array) -> Array:
        return coordinates(logm(point))

    def from_flat(self, coords: Array) -> Array:
        return expm(from_coordinates(coords, self.geometry.shape[0]))


def _difference(function: ScalarFunction, a: Spectrum, b: Spectrum, change: Array) -> Array:
    """Return f(a) - f(b) from ``change = a - b``, exactly and without cancellation."""
    mixed = slopes(function, a.values, b.values) * matmul(a.vectors.T, matmul(change, b.vectors))
    return symmetrize(matmul(a.vectors, matmul(mixed, b.vectors.T)))


def _log_difference(a: Spectrum, b: Spectrum) -> Array:
    """Return logm(a) - logm(b), by whichever formula rounds less."""
    direct = apply(LOG, a) - apply(LOG, b)
    change = symmetrize(a.matrix - b.matrix)
    bound = matmul(jnp.abs(a.vectors.T), matmul(jnp.abs(change), jnp.abs(b.vectors)))
    near = jnp.max(slopes(LOG, a.values, b.values) * bound) < 1
    return with_value(direct, jnp.where(near, _difference(LOG, a, b, change), direct))
