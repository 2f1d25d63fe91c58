"""`Rotations`: the group SO(n)."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from numpy.typing import ArrayLike

from riemstat._numerics import dense, series
from riemstat._numerics.eigen import eigh
from riemstat._numerics.orthogonal import log_rotation, polar, quick_polar, skew
from riemstat._validation import as_count, as_float_array
from riemstat.errors import InputError
from riemstat.geometry.compiler import nan_outside
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.expansion import ParameterExpansion
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import describe
from riemstat.geometry.points import as_points
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds import _orthogonal

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation


class Rotations(LevelSet, jax=True):
    """The rotations of n dimensions, SO(n), as matrices of shape (n, n).

    The metric is half the Frobenius one, so that the distance in SO(2) and SO(3) is the angle.
    SciPy's `Rotation` is taken wherever points of ``Rotations(3)`` are.

    Below, X is the base point, Y another point, V a tangent vector and A = X' V, which is skew.
    The geodesics are in Edelman, Arias and Smith, "The geometry of algorithms with orthogonality
    constraints".

    Parameters
    ----------
    n : int
        At least 2.

    Examples
    --------
    >>> import riemstat as rs
    >>> from scipy.spatial.transform import Rotation
    >>> space, turns = rs.Rotations(3), Rotation.from_rotvec([[0, 0, 0.2], [0, 0, 0.6]])
    >>> round(float(space.dist(turns[0], turns[1])), 9)
    0.4
    >>> round(float(space.to_scipy(rs.frechet_mean(space, turns).point).magnitude()), 6)
    0.4
    """

    has_coarea_measure = True

    def __init__(self, n: int) -> None:
        n = as_count(n, "n", 2)
        super().__init__(shape=(n, n), dim=n * (n - 1) // 2)

    def __repr__(self) -> str:
        return describe(self, self.shape[0])

    def to_scipy(self, points: ArrayLike) -> "Rotation":
        """Return a point of ``Rotations(3)``, or a stack of them, as SciPy's `Rotation`.

        Several leading axes, as of chains and draws, become one.
        """
        from scipy.spatial.transform import Rotation

        self._require_three_dimensions()
        matrices = as_points(self, points)
        return Rotation.from_matrix(matrices[0] if np.ndim(points) == 2 else matrices)

    def from_scipy(self, rotation: "Rotation") -> np.ndarray:
        """Return the matrices of SciPy's `Rotation`, which are points of ``Rotations(3)``."""
        from scipy.spatial.transform import Rotation

        self._require_three_dimensions()
        if not isinstance(rotation, Rotation):
            raise InputError(f"`rotation` must be SciPy's Rotation, not {type(rotation).__name__}.")
        return as_float_array(rotation, "rotation")

    def _require_three_dimensions(self) -> None:
        if self.shape != (3, 3):
            raise InputError(f"SciPy's Rotation is of three dimensions, unlike {self!r}.")

    def constraint(self, x: Array) -> Array:
        """Return X' X − I."""
        return _orthogonal.gram_excess(x)

    def support(self, x: Array) -> Array:
        """Return det X."""
        return jnp.linalg.det(x)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(a' b) / 2."""
        return jnp.sum(a * b) / 2

    def projection(self, point: Array) -> Array:
        """Return U diag(1, ..., 1, det U W') W', where Y = U S W' (Kabsch's rotation)."""
        factor, values = polar(point)
        mirrors = jnp.linalg.det(factor) < 0
        # The stand-in has distinct eigenvalues, and so derivatives.
        stretch = jnp.where(mirrors, factor.T @ point, np.diag(np.arange(len(point))))
        weakest = eigh(stretch / jnp.abs(stretch).max())[1][:, 0]
        nearest = factor - 2 * mirrors * jnp.outer(factor @ weakest, weakest)
        margin = values[-2] + jnp.where(mirrors, -values[-1], values[-1])
        is_unique = margin > _orthogonal.SINGULAR * values[0]
        return nan_outside(self, jnp.where(is_unique, nearest, jnp.nan))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return X skew(X' V)."""
        return dense.matmul(base_point, _turn(vector, base_point))

    def riemannian_gradient(self, euclidean_gradient: Array, base_point: Array) -> Array:
        """Return 2 X skew(X' ∇f)."""
        return 2 * dense.matmul(base_point, _turn(euclidean_gradient, base_point))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return X expm(A)."""
        return dense.matmul(base_point, _exp_turn(_turn(tangent_vec, base_point)))

    def log(self, point: Array, base_point: Array) -> Array:
        """Return X logm(X' Y)."""
        velocity, is_cut = Rotations.shortest_geodesic(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return X H A H, where H = (X' Y)^½."""
        half = _exp_turn(_turn(self.log(end_point, base_point), base_point) / 2)
        return base_point @ half @ base_point.T @ tangent_vec @ half

    def frame(self, base_point: Array) -> Array:
        """Return X times the turn of each coordinate plane."""
        turns = _orthogonal.plane_turns(len(base_point))
        return jax.vmap(dense.matmul, (None, 0))(base_point, turns)

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return det(sin Z / Z), where Z² = −ad(A)² / 4."""
        ratio, _ = _orthogonal.jacobi_fields(_curvature(_turn(tangent_vec, base_point)))
        return jnp.exp(dense.log_abs_det(ratio))

    def scalar_curvature(self, point: Array) -> Array:
        """Return dim (n − 2) / 2."""
        return jnp.asarray(self.dim * (len(point) - 2) / 2)

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return Z cot Z, where Z² = −ad(logm(X' Y))² / 4."""
        curvature = _curvature(_turn(self.log(point, base_point), base_point))
        return dense.symmetrize(dense.solve(*_orthogonal.jacobi_fields(curvature)))

    # The rest are hooks: each only does faster what `LevelSet` would do by a solver.

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        log, is_cut = log_rotation(dense.matmul(base_point.T, point))
        return dense.matmul(base_point, log), is_cut

    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return −X V' V."""
        return -dense.matmul(base_point, dense.matmul(tangent_vec.T, tangent_vec))

    def meets_equations(self, point: Array) -> Array:
        return _orthogonal.is_orthonormal(point)

    def quick_projection(self, point: Array) -> Array:
        return quick_polar(point)

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return uniform rotations: uniform frames, with one row's sign set."""
        frames = _orthogonal.random_frames(rng, count, *self.shape)
        frames[:, 0] *= np.sign(np.linalg.det(frames))[:, None]
        return frames

    def regular_point(self) -> RegularPoint:
        point = Rotations.draw_points(self, np.random.default_rng(0), 1)[0]
        return RegularPoint(point, point.size - self.dim, gradient_norms=np.ones(point.size))

    def sampling_coordinates(self) -> SamplingCoordinates:
        return _orthogonal.ScaledCoordinates(-self.dim / 2 * math.log(2))

    def parameter_expansion(self) -> ParameterExpansion | None:
        is_large = math.prod(self.shape) > _orthogonal.MOST_CONSTRAINED
        return _orthogonal.FrameExpansion(*self.shape) if is_large else None

    def why_not_on(self, point: np.ndarray) -> str:
        if (reason := _orthogonal.why_not_orthonormal(point)) or np.linalg.det(point) > 0:
            return reason or super().why_not_on(point)
        return "it is a reflection, of determinant −1. Change the sign of a column."


def _turn(vector: Array, base_point: Array) -> Array:
    return skew(dense.matmul(base_point.T, vector))


def _exp_turn(a: Array) -> Array:
    """Return expm(A); up to three dimensions by Rodrigues' formula, in which θ = |A| / √2."""
    if len(a) > 3:
        return expm(a)
    squared = jnp.sum(a**2) / 2
    sine_ratio, half_ratio = (series.sine_ratio(x, curvature=1) for x in (squared, squared / 4))
    return jnp.eye(len(a)) + sine_ratio * a + half_ratio**2 / 2 * dense.matmul(a, a)


def _curvature(a: Array) -> Array:
    """Return −ad(A)² / 4, in the turns of the coordinate planes."""
    turns = _orthogonal.plane_turns(len(a))
    rows = turns.reshape(len(turns), -1)
    ad = dense.matmul(jax.vmap(dense.matmul, (None, 0))(a, turns).reshape(rows.shape), rows.T)
    return dense.matmul(ad.T, ad) / 4
