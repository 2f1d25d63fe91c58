"""`BuresWasserstein`: optimal transport between centred normal laws."""

import jax.numpy as jnp
from jax import lax

from riemstat._numerics import dense
from riemstat._numerics.divided_differences import SQRT
from riemstat._numerics.matrix_functions import positive_spectrum, sqrtm
from riemstat._numerics.spectral import Spectrum, congruence, derivative
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd.metric import SPDMetric


def _solve_lyapunov(point: Array, vector: Array) -> Array:
    """Return the X with P X + X P = V, which is the derivative of the square root at P²."""
    _, values, vectors = positive_spectrum(point)
    return derivative(SQRT, Spectrum(dense.matmul(point, point), values**2, vectors), vector)


class BuresWasserstein(SPDMetric, jax=True):
    """The 2-Wasserstein metric between centred normal laws, on their covariances.

    The formulas are those of Malagò, Montrucchio and Pistone, "Wasserstein Riemannian geometry of
    Gaussian densities". Below, P is the base point, Q another point, and S(V) solves P S + S P = V.
    """

    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(S(A) B) / 2."""
        return jnp.sum(_solve_lyapunov(base_point, a) * b) / 2

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return (I + S(V)) P (I + S(V)), while I + S(V) is positive definite."""
        stretch = jnp.eye(len(base_point)) + _solve_lyapunov(base_point, tangent_vec)
        stays_inside = jnp.isfinite(dense.cholesky(stretch)).all()
        return jnp.where(stays_inside, congruence(stretch, base_point), jnp.nan)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return (P Q)^½ + (Q P)^½ − 2 P, where (Q P)^½ = L⁻ᵀ (L' Q L)^½ L' and P = L L'."""
        lower = dense.cholesky(base_point)
        product = dense.solve_upper(lower.T, sqrtm(congruence(lower.T, point)) @ lower.T)
        velocity = 2 * (dense.symmetrize(product) - base_point)
        return jnp.where(
            jnp.all(point == base_point), velocity - lax.stop_gradient(velocity), velocity
        )
