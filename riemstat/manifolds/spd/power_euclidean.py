"""`PowerEuclidean`: the Frobenius metric on a power of covariance matrices."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

from riemstat._numerics.dense import matmul, symmetrize
from riemstat._numerics.divided_differences import scaled_power, slopes
from riemstat._numerics.eigen import diagonalize
from riemstat._numerics.matrix_functions import logm, positive_spectrum
from riemstat._numerics.spectral import Spectrum, apply_power, congruence, with_value
from riemstat._validation import as_float_array
from riemstat.errors import InputError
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

_LEAST_POWER = 1e-6  # φ is about I / power, so its rounding error is 1e-16 / power


class PowerEuclidean(SPDMetric, jax=True):
    """The metric that makes φ(P) = Pᵖ / p an isometry, on points of shape (n, n).

    It is that of Dryden, Pennec and Peyrat, "Power Euclidean metrics for covariance matrices with
    application to diffusion tensor imaging". The power 1 gives the Euclidean metric, and the limit
    at 0 is the log-Euclidean one. Geodesics can leave the cone, and `exp` warns when they do.
    Below, P is the base point, Q another point, and Dφ the derivative of φ at P.

    Parameters
    ----------
    power : float
        Positive or negative, and at least 1e-6 in size. Changing it compiles nothing.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space = rs.SPD(2, rs.metrics.PowerEuclidean(0.5))
    >>> round(float(space.dist(np.eye(2), np.diag([16, 25]))), 9)
    10.0
    """

    is_flat = True
    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def __init__(self, power: float) -> None:
        self.power = _as_power(power)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.power!r})"

    def parameters(self) -> Mapping[str, object]:
        return {"power": _as_power(self.power)}

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(Dφ(A) Dφ(B))."""
        base = positive_spectrum(base_point)
        return jnp.sum(apply_power(self.power, base, a) * apply_power(self.power, base, b))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return (Pᵖ + p Dφ(V))^(1/p). Past the cone's edge, an eigenvalue keeps its sign."""
        _, values, vectors = positive_spectrum(base_point)
        # In the eigenbasis of P, large eigenvalues do not swamp small ones.
        base = Spectrum(congruence(vectors.T, base_point), values, jnp.eye(len(values)))
        step = apply_power(self.power, base, congruence(vectors.T, tangent_vec))
        end = self.power * (apply_power(self.power, base) + step)
        return congruence(vectors, _odd_root(end, self.power))

    def log(self, point: Array, base_point: Array) -> Array:
        """Return Dφ⁻¹(φ(Q) − φ(P))."""
        base = positive_spectrum(base_point)
        return _pull(_difference(positive_spectrum(point), base, self.power), base, self.power)

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the sum of the squares of φ(Q) − φ(P)."""
        a, b = positive_spectrum(point_a), positive_spectrum(point_b)
        return jnp.sum(_difference(a, b, self.power) ** 2)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return the vector at Q that has the same Dφ."""
        change = apply_power(self.power, positive_spectrum(base_point), tangent_vec)
        return _pull(change, positive_spectrum(end_point), self.power)

    def frame(self, base_point: Array) -> Array:
        """Return the vectors that Dφ takes to an orthonormal basis of the symmetric matrices."""
        base = positive_spectrum(base_point)
        return jax.vmap(lambda e: _pull(e, base, self.power))(basis(jnp.eye(len(base_point))))

    def log_area_density(self, point: Array) -> Array:
        """Return the log determinant of Dφ, and of the change to the entries' coordinates."""
        n, log = len(point), logm(point)
        gaps = log_sinh_ratios(self.power * log) - log_sinh_ratios(log)
        return log_entry_volume(n) + (n + 1) / 2 * (self.power - 1) * jnp.trace(log) + gaps

    def moving_frame(self) -> MovingFrame:
        """Move paths in φ(P)."""
        return _PowerFrame(_as_power(self.power))


class _PowerFrame(FlatFrame, jax=True):
    def __init__(self, power: float) -> None:
        self.power = power

    def parameters(self) -> Mapping[str, object]:
        return {"power": self.power}

    def to_flat(self, point: Array) -> Array:
        return coordinates(apply_power(self.power, positive_spectrum(point)))

    def from_flat(self, coords: Array) -> Array:
        return _odd_root(self.power * from_coordinates(coords, self.geometry.shape[0]), self.power)


def _as_power(power: object) -> float:
    value = as_float_array(power, "power")
    if value.ndim or not _LEAST_POWER <= abs(value) < float("inf"):
        raise InputError(
            f"`power` must be one finite number, at least {_LEAST_POWER:g} in size, not {power!r}. "
            'For the limit at 0, use the metric "log-euclidean".'
        )
    return float(value)


def _raised(base: Spectrum, power: float) -> Spectrum:
    return Spectrum(power * apply_power(power, base), base.values**power, base.vectors)


def _pull(change: Array, base: Spectrum, power: float) -> Array:
    """Apply Dφ⁻¹, which is the derivative at Pᵖ of the same map with the power 1 / p."""
    return apply_power(1 / power, _raised(base, power), change)


def _odd_root(a: Array, power: float) -> Array:
    """Apply sign(λ) |λ|^(1/p), so that a point past the edge is not folded back into the cone."""
    inside = apply_power(1 / power, positive_spectrum(a)) / power
    values, vectors = diagonalize(a)
    roots = jnp.sign(values) * jnp.abs(values) ** (1 / power)
    outside = symmetrize(matmul(vectors * roots, vectors.T))
    return with_value(inside, jnp.where(jnp.isnan(inside).any(), outside, inside))


def _difference(a: Spectrum, b: Spectrum, power: float) -> Array:
    """Return φ(a) − φ(b), directly or from divided differences, whichever rounds less."""
    direct, change = apply_power(power, a) - apply_power(power, b), symmetrize(a.matrix - b.matrix)
    rates = slopes(scaled_power(jnp.asarray(power)), a.values, b.values)
    mixed = rates * matmul(a.vectors.T, matmul(change, b.vectors))
    bound = rates * matmul(jnp.abs(a.vectors.T), matmul(jnp.abs(change), jnp.abs(b.vectors)))
    is_near = bound.max() * jnp.abs(power) < jnp.maximum(a.values**power, b.values**power).max()
    near = symmetrize(matmul(a.vectors, matmul(mixed, b.vectors.T)))
    return with_value(direct, jnp.where(is_near, near, direct))
