"""`BuresWasserstein`: optimal transport between centred normal laws."""

import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense
from riemstat._numerics.divided_differences import SQRT
from riemstat._numerics.eigen import diagonalize, eigh
from riemstat._numerics.general_matrices import polar
from riemstat._numerics.matrix_functions import positive_spectrum
from riemstat._numerics.spectral import Spectrum, congruence, derivative, with_value
from riemstat.geometry.moving_frame import MovingFrame
from riemstat.geometry.signatures import Array
from riemstat.manifolds.spd._bures_frame import BuresFrame, scalar_curvature
from riemstat.manifolds.spd._symmetric import basis, dimension, log_entry_volume
from riemstat.manifolds.spd.metric import SPDMetric


class BuresWasserstein(SPDMetric, jax=True):
    """The 2-Wasserstein metric of centred normal laws, which `rs.SPD` calls "bures-wasserstein".

    Points have shape (n, n), and dist²(P, Q) = tr P + tr Q − 2 tr (P^½ Q P^½)^½. That is the least
    of ‖A − B‖² over the factors with A A' = P and B B' = Q. The curvature is never negative.
    Geodesics can reach a singular matrix in finite time, and `exp` warns when they do.

    The formulas are those of Malagò, Montrucchio and Pistone, "Wasserstein Riemannian geometry of
    Gaussian densities". Below, P = A A' is the base point, B is the factor of another point Q that
    is nearest to A, and S(V) solves P S + S P = V. The eigenvalues of P, Q and A'B are λ, μ and s.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space = rs.SPD(2, rs.metrics.BuresWasserstein())
    >>> round(float(space.dist(np.eye(2), np.diag([16, 25]))), 9)
    5.0
    """

    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(S(a) b) / 2."""
        return jnp.sum(_solve_lyapunov(base_point, a) * b) / 2

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return (I + S(V)) P (I + S(V)), while I + S(V) is positive definite.

        Further on that formula folds back into the cone, so its least eigenvalue is negated.
        """
        stretch = jnp.eye(len(base_point)) + _solve_lyapunov(base_point, tangent_vec)
        end = congruence(stretch, base_point)
        stays_inside = jnp.isfinite(dense.cholesky(stretch)).all()
        return jnp.where(stays_inside, end, _unfolded(end))

    def log(self, point: Array, base_point: Array) -> Array:
        """Return (B − A) A' + A (B − A)'."""
        factor, step = _factor_and_step(point, base_point)
        return 2 * dense.symmetrize(dense.matmul(step, factor.T))

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the sum of the squares of B − A."""
        return jnp.sum(_factor_and_step(point_b, point_a)[1] ** 2)

    def riemannian_gradient(self, euclidean_gradient: Array, base_point: Array) -> Array:
        """Return 2 (G P + P G), where G is the symmetric part of the gradient by the entries."""
        return 4 * dense.symmetrize(dense.matmul(dense.symmetrize(euclidean_gradient), base_point))

    def frame(self, base_point: Array) -> Array:
        """Return S P + P S, for symmetric S that are orthonormal under tr(S P S)."""
        products = _stretches(base_point) @ base_point
        return products + products.mT

    def log_area_density(self, point: Array) -> Array:
        """Return the log of Π (2 λᵢ + 2 λⱼ)^−½ over i ≤ j, and of the change to the entries."""
        n, log_root_det = len(point), jnp.sum(jnp.log(jnp.diagonal(dense.cholesky(point))))
        constant = log_entry_volume(n) - (dimension(n) + n) / 2 * np.log(2)
        return constant - log_root_det - _log_pair_sums(point) / 2

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return Π (sᵢ + sⱼ) / √((λᵢ + λⱼ) (μᵢ + μⱼ)) over i < j, where B = (I + S(V)) A."""
        stretch = jnp.eye(len(base_point)) + _solve_lyapunov(base_point, tangent_vec)
        ends = _log_pair_sums(base_point) + _log_pair_sums(congruence(stretch, base_point))
        return jnp.exp(_log_pair_sums(congruence(dense.cholesky(base_point).T, stretch)) - ends / 2)

    def scalar_curvature(self, point: Array) -> Array:
        """Return 3 Σ [2 / (λᵢ + λⱼ) + Σₘ λₘ / ((λₘ + λᵢ) (λₘ + λⱼ))] over i < j and m ≠ i, j."""
        return scalar_curvature(eigh(point)[0])

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return I − Σ wᵢⱼ wᵢⱼ' / (sᵢ + sⱼ) over i < j.

        For the change X = S A of the factor, w is X'B − B'X in the eigenbasis of A'B.
        """
        if len(point) == 1:
            return jnp.eye(1)
        factor, step = _factor_and_step(point, base_point)
        products = (_stretches(base_point) @ factor).mT @ step  # X'A is symmetric, and drops out
        turns = (products - products.mT)[:, *np.triu_indices(len(point), 1)]
        sums = _pair_sums(dense.symmetrize(dense.matmul(factor.T, factor + step)))
        return jnp.eye(len(turns)) - dense.symmetrize(turns @ dense.solve(sums, turns.T))

    def moving_frame(self) -> MovingFrame:
        """Carry a factor A along each path, which moves in straight lines."""
        return BuresFrame()


def _solve_lyapunov(point: Array, vector: Array) -> Array:
    """Return the X with P X + X P = V, which is the derivative of the square root at P²."""
    _, values, vectors = positive_spectrum(point)
    return derivative(SQRT, Spectrum(dense.matmul(point, point), values**2, vectors), vector)


def _unfolded(matrix: Array) -> Array:
    values, vectors = diagonalize(matrix)
    change = jnp.where(values == values.min(), values + jnp.abs(values), 0.0)
    return matrix - dense.symmetrize(dense.matmul(vectors * change, vectors.T))


def _factor_and_step(point: Array, base_point: Array) -> tuple[Array, Array]:
    """Return A and B − A, by Procrustes' rotation, which squares no condition number."""
    factor, other = dense.cholesky(base_point), dense.cholesky(point)
    step = dense.matmul(other, polar(dense.matmul(other.T, factor))) - factor
    return factor, with_value(step, jnp.where(jnp.all(point == base_point), 0.0, step))


def _stretches(point: Array) -> Array:
    """Return the frame's S, by Gram-Schmidt: eigenvectors would not be smooth in the point."""
    units = basis(jnp.eye(len(point)))
    rows = units.reshape(len(units), -1)
    gram = (units @ point).reshape(rows.shape) @ rows.T
    return dense.solve_lower(dense.cholesky(gram), rows).reshape(units.shape)


def _pair_sums(a: Array) -> Array:
    """Return the matrix of W -> a W + W a on skew matrices, whose eigenvalues are aᵢ + aⱼ."""
    k, m = np.triu_indices(len(a), 1)
    i, j = jnp.asarray(k)[:, None], jnp.asarray(m)[:, None]
    return a[i, k] * (j == m) + a[j, m] * (i == k) - a[i, m] * (j == k) - a[j, k] * (i == m)


def _log_pair_sums(a: Array) -> Array:
    """Return Σ log |aᵢ + aⱼ| over i < j. The determinant is run only for derivatives."""
    if len(a) == 1:
        return jnp.zeros(())
    values, (i, j) = diagonalize(a)[0], np.triu_indices(len(a), 1)
    from_values = jnp.sum(jnp.log(jnp.abs(values[i] + values[j])))
    return with_value(dense.log_abs_det(_pair_sums(a)), from_values)
