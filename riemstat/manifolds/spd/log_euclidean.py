"""The flat metrics on positive definite matrices: Frobenius on logarithms, or on the entries."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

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
from riemstat.geometry.moving_frame import FlatFrame
from riemstat.manifolds.spd._symmetric import (
    basis,
    coordinates,
    dimension,
    from_coordinates,
    log_entry_volume,
    log_sinh_ratios,
)


class _Flat:
    """What every flat metric shares."""

    def exp_jacobian(self: Any, tangent_vec: Array, base_point: Array) -> Array:
        return jnp.ones(())

    def scalar_curvature(self: Any, point: Array) -> Array:
        return jnp.zeros(())

    def dist_hessian(self: Any, point: Array, base_point: Array) -> Array:
        return jnp.eye(dimension(len(base_point)))


class LogEuclidean(_Flat):
    """Closed forms for one point. The matrix logarithm is an isometry, and carries the frame."""

    def inner_product(self: Any, a: Array, b: Array, base_point: Array) -> Array:
        base = positive_spectrum(base_point)
        return jnp.sum(derivative(LOG, base, a) * derivative(LOG, base, b))

    def exp(self: Any, tangent_vec: Array, base_point: Array) -> Array:
        base = positive_spectrum(base_point)
        start, step = log_spectrum(base), derivative(LOG, base, tangent_vec)
        end = spectrum(start.matrix + step)
        point = apply(EXP, end)
        nearby = symmetrize(base_point + _difference(EXP, end, start, step))
        return with_value(point, jnp.where(jnp.sum(step**2) < 0.25, nearby, point))

    def log(self: Any, point: Array, base_point: Array) -> Array:
        base = positive_spectrum(base_point)
        return derivative(EXP, log_spectrum(base), _log_difference(positive_spectrum(point), base))

    def squared_dist(self: Any, point_a: Array, point_b: Array) -> Array:
        return jnp.sum(_log_difference(positive_spectrum(point_a), positive_spectrum(point_b)) ** 2)

    def parallel_transport(
        self: Any, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        flat = derivative(LOG, positive_spectrum(base_point), tangent_vec)
        return derivative(EXP, log_spectrum(positive_spectrum(end_point)), flat)

    def frame(self: Any, base_point: Array) -> Array:
        log = log_spectrum(positive_spectrum(base_point))
        return jax.vmap(lambda e: derivative(EXP, log, e))(basis(jnp.eye(len(base_point))))

    def area_density(self: Any, point: Array) -> Array:
        return jnp.exp(_log_euclidean_log_density(point))

    def _log_area_density(self: Any, point: Array) -> Array:
        return _log_euclidean_log_density(point)

    def _moving_frame(self: Any) -> FlatFrame:
        return FlatFrame(
            dimension(self.n),
            lambda point: coordinates(logm(point)),
            lambda values: expm(from_coordinates(values, self.n)),
        )


class EuclideanMetric(_Flat):
    """Closed forms for one point. Geodesics are straight lines, and may leave the cone."""

    def inner_product(self: Any, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(symmetrize(a) * symmetrize(b))

    def exp(self: Any, tangent_vec: Array, base_point: Array) -> Array:
        return symmetrize(jnp.add(base_point, tangent_vec))

    def log(self: Any, point: Array, base_point: Array) -> Array:
        return symmetrize(jnp.subtract(point, base_point))

    def squared_dist(self: Any, point_a: Array, point_b: Array) -> Array:
        return jnp.sum(symmetrize(point_a - point_b) ** 2)

    def parallel_transport(
        self: Any, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        return symmetrize(jnp.asarray(tangent_vec))

    def frame(self: Any, base_point: Array) -> Array:
        return basis(jnp.eye(len(base_point)))

    def area_density(self: Any, point: Array) -> Array:
        return jnp.exp(log_entry_volume(len(point)))

    def _log_area_density(self: Any, point: Array) -> Array:
        return jnp.asarray(log_entry_volume(len(point)))

    def _moving_frame(self: Any) -> FlatFrame:
        return FlatFrame(dimension(self.n), coordinates, lambda v: from_coordinates(v, self.n))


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


def _log_euclidean_log_density(point: Array) -> Array:
    n, log = len(point), logm(point)
    return log_entry_volume(n) - (n + 1) / 2 * jnp.trace(log) - log_sinh_ratios(log)
