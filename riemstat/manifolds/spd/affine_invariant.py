"""`AffineInvariant`: the metric on covariance matrices that no change of variables alters.

`jnp` is JAX's copy of NumPy, and ``congruence(F, A)`` is ``F @ A @ F.T``.
"""

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics.dense import cholesky, matmul, symmetrize
from riemstat._numerics.divided_differences import LOG, SQRT
from riemstat._numerics.spectral import apply, congruence, derivative
from riemstat.geometry.moving_frame import MovingFrame
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd._affine_frame import AffineFrame
from riemstat.manifolds.spd._affine_logs import logs_at
from riemstat.manifolds.spd._affine_pair import congruent_expm, diagonalize_pair, whiten
from riemstat.manifolds.spd._symmetric import (
    basis,
    coordinates,
    from_coordinates,
    log_entry_volume,
    log_sinh_ratios,
)
from riemstat.manifolds.spd.metric import SPDMetric


class AffineInvariant(SPDMetric, jax=True):
    """The metric ⟨A, B⟩ = tr(P⁻¹ A P⁻¹ B) at P, which `rs.SPD` calls "affine-invariant".

    The formulas are those of Pennec, Fillard and Ayache, "A Riemannian framework for tensor
    computing". Below, P is the base point, Q another point and V a symmetric matrix. Any F with
    F F' = P may stand for P^½, as in F expm(F⁻¹ V F⁻ᵀ) F'. The code takes the Cholesky factor L,
    or, given two points, the F that makes Λ = F⁻¹ Q F⁻ᵀ diagonal.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space = rs.SPD(2, rs.metrics.AffineInvariant())
    >>> round(float(space.dist(np.eye(2), np.diag([np.e, 1]))), 9)
    1.0
    """

    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(P⁻¹ A P⁻¹ B), the sum of the products of L⁻¹ A L⁻ᵀ and L⁻¹ B L⁻ᵀ."""
        lower = cholesky(base_point)
        return jnp.sum(whiten(lower, a) * whiten(lower, b))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return Exp_P(V) = P^½ expm(P^−½ V P^−½) P^½."""
        lower = cholesky(base_point)
        return congruent_expm(lower, whiten(lower, tangent_vec), base_point)

    def log(self, point: Array, base_point: Array) -> Array:
        """Return Log_P(Q) = P^½ logm(P^−½ Q P^−½) P^½ = F log(Λ) F'."""
        pair = diagonalize_pair(point, base_point)
        return congruence(pair.factor, pair.log)

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return Σ log² λᵢ, over the eigenvalues of P⁻¹ Q, which are the diagonal of Λ."""
        return jnp.sum(diagonalize_pair(point_b, point_a).log ** 2)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return E V E', where E = (Q P⁻¹)^½ = F Λ^½ F⁻¹."""
        pair = diagonalize_pair(end_point, base_point)
        whitened = congruence(pair.inverse, tangent_vec)
        return congruence(matmul(pair.factor, apply(SQRT, pair.ratio)), whitened)

    def riemannian_gradient(self, euclidean_gradient: Array, base_point: Array) -> Array:
        """Return P G P, where G is the symmetric part of the gradient by the entries."""
        return congruence(base_point, symmetrize(euclidean_gradient))

    def frame(self, base_point: Array) -> Array:
        """Return L E L', for each E of an orthonormal basis of the symmetric matrices."""
        return basis(cholesky(base_point))

    def to_frame_coords(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the upper triangle of L⁻¹ V L⁻ᵀ, times √2 off the diagonal."""
        return coordinates(whiten(cholesky(base_point), tangent_vec))

    def from_frame_coords(self, coords: Array, base_point: Array) -> Array:
        """Return L E L', for the symmetric E that has these coordinates."""
        return congruence(cholesky(base_point), from_coordinates(coords, len(base_point)))

    def log_area_density(self, point: Array) -> Array:
        """Return the log of 2^(n (n − 1) / 4) det(P)^(−(n + 1) / 2), where det(P)^½ = Π Lᵢᵢ."""
        n = len(point)
        return log_entry_volume(n) - (n + 1) * jnp.sum(jnp.log(jnp.diagonal(cholesky(point))))

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return Π sinh(u) / u, over half the gap u between each two eigenvalues of P⁻¹ V."""
        return jnp.exp(log_sinh_ratios(whiten(cholesky(base_point), tangent_vec)))

    def scalar_curvature(self, point: Array) -> Array:
        """Return −n (n − 1) (n + 2) / 8."""
        n = len(point)
        return jnp.asarray(n * (1 - n) * (n + 2) / 8)

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return the map that multiplies entry (i, j) of F⁻¹ V F⁻ᵀ by u coth u.

        Here u = (log λᵢ − log λⱼ) / 2. That is the derivative of logm at Λ along sym(Λ V).
        """
        pair = diagonalize_pair(point, base_point)
        rotation = matmul(pair.inverse, cholesky(base_point)).T  # from F's basis to L's

        def column(direction: Array) -> Array:
            scaled = derivative(LOG, pair.ratio, matmul(pair.ratio.matrix, direction))
            return coordinates(congruence(rotation, scaled))

        return symmetrize(jax.vmap(column)(basis(rotation.T)))  # vmap is a loop over the basis

    # The rest are hooks: each only does faster what the formulas above would do.

    def log_many(self, points: Array, base_point: Array) -> tuple[Array, Array]:
        """Factor P once for all the points."""
        return logs_at(points, base_point)

    def rough_mean(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Scale the average to the mean's determinant, the geometric mean of the points'."""
        average = np.tensordot(weights, points, 1)
        n = len(average)
        if n < 4:  # the step that this saves costs less than the determinants
            return average
        excess = np.linalg.slogdet(average)[1] - weights @ np.linalg.slogdet(points)[1]
        return average * np.exp(-excess / n) if np.isfinite(excess) else average

    def moving_frame(self) -> MovingFrame:
        """Carry a factor F along each path, so that no step factors a matrix again."""
        return AffineFrame()
