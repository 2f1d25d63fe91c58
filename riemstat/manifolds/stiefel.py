"""`Stiefel`: orthonormal frames."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense
from riemstat._numerics.orthogonal import polar, quick_polar, skew
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry, nan_outside
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.expansion import ParameterExpansion
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import describe
from riemstat.geometry.sampling_coordinates import SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds import _orthogonal, _stiefel_log


class Stiefel(LevelSet, jax=True):
    """Frames of p orthonormal vectors in n dimensions, as the columns of matrices (n, p).

    The metric is the canonical one. Its volume is a constant multiple of the entries' own, so a
    density has the same draws under both. ``Stiefel(n, n)`` has two pieces, the rotations and the
    reflections, and no geodesic leads from one to the other.

    Below, X is the base point, Y another point, V a tangent vector and A = X' V, which is skew.
    The formulas are in Edelman, Arias and Smith, "The geometry of algorithms with orthogonality
    constraints".

    Parameters
    ----------
    n : int
        At least 2.
    p : int
        From 1 to n.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> frames = rs.Stiefel(4, 2)
    >>> frames.projection([[2, 0], [0, 3], [0, 0], [0, 4]]).round(9) + 0
    array([[1. , 0. ],
           [0. , 0.6],
           [0. , 0. ],
           [0. , 0.8]])
    >>> round(float(frames.dist(np.eye(4)[:, [0, 1]], np.eye(4)[:, [0, 2]])), 4)
    1.5708
    """

    has_coarea_measure = True

    def __init__(self, n: int, p: int) -> None:
        n, p = as_count(n, "n", 2), as_count(p, "p")
        if p > n:
            raise InputError(
                f"`p` is {p}, but only {n} vectors can be orthonormal in `n` = {n} dimensions. "
                "The dimension comes first."
            )
        super().__init__(shape=(n, p), dim=n * p - p * (p + 1) // 2)

    def __repr__(self) -> str:
        return describe(self, f"{self.shape[0]}, {self.shape[1]}")

    def constraint(self, x: Array) -> Array:
        """Return X' X − I."""
        return _orthogonal.gram_excess(x)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return tr(a' (I − X X' / 2) b)."""
        return jnp.sum(a * b) - jnp.sum((base_point.T @ a) * (base_point.T @ b)) / 2

    def projection(self, point: Array) -> Array:
        """Return the polar factor Y (Y' Y)^(−½)."""
        factor, values = polar(point)
        is_unique = values[-1] > _orthogonal.SINGULAR * values[0]
        return nan_outside(self, jnp.where(is_unique, factor, jnp.nan))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return V − X sym(X' V)."""
        return vector - base_point @ dense.symmetrize(base_point.T @ vector)

    def riemannian_gradient(self, euclidean_gradient: Array, base_point: Array) -> Array:
        """Return ∇f − X ∇f' X."""
        return euclidean_gradient - base_point @ (euclidean_gradient.T @ base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return [X, Q] expm([[A, −R'], [R, 0]]) [I, 0]', where Q R = V − X A."""
        return _orthogonal.move_frame(base_point, tangent_vec)

    def retraction(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the polar factor of X + V."""
        return polar(base_point + tangent_vec)[0]

    def log(self, point: Array, base_point: Array) -> Array:
        """Return X A + Q R, for the least A and R with which `exp` gives Y, by iteration."""
        velocity, is_cut = Stiefel.shortest_geodesic(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def frame(self, base_point: Array) -> Array:
        """Return X times the turn of each coordinate plane, then each column's moves out of X."""
        n, p = self.shape
        moves = jnp.einsum("ai,jb->ijab", _complement(base_point), np.eye(p))
        turns = base_point @ _orthogonal.plane_turns(p)
        return jnp.concatenate([turns, moves.reshape(p * (n - p), n, p)])

    def to_frame_coords(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the entries of A above its diagonal, and those of X⊥' V."""
        turn = skew(base_point.T @ tangent_vec)[np.triu_indices(self.shape[1], 1)]
        return jnp.append(turn, _complement(base_point).T @ tangent_vec)

    def from_frame_coords(self, coords: Array, base_point: Array) -> Array:
        """Return X A + X⊥ B, for the entries of A above its diagonal and those of B."""
        n, p = self.shape
        turn, out = jnp.split(coords, [p * (p - 1) // 2])
        turn = jnp.tensordot(turn, _orthogonal.plane_turns(p), 1)
        return base_point @ turn + _complement(base_point) @ out.reshape(n - p, p)

    def scalar_curvature(self, point: Array) -> Array:
        """Return the sum of Ricci's: (n − 2) / 2 for turns, and n − (p + 3) / 2 for the rest."""
        n, p = self.shape
        return jnp.asarray(p * (p - 1) * (n - 2) / 4 + p * (n - p) * (n - (p + 3) / 2))

    # The rest are hooks: each only does faster what `LevelSet` would do by a solver.

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        return _stiefel_log.shortest(compile_geometry(self), point, base_point)

    def log_many(self, points: Array, base_point: Array) -> tuple[Array, Array]:
        """Take the points in turn: side by side, each would wait for the slowest."""
        geometry = compile_geometry(self)
        return jax.lax.map(lambda point: geometry.log_and_square(point, base_point), points)

    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return V A − X (A² + V' V)."""
        turn = base_point.T @ tangent_vec
        return -tangent_vec @ turn.T - base_point @ (turn @ turn + tangent_vec.T @ tangent_vec)

    def meets_equations(self, point: Array) -> Array:
        return _orthogonal.is_orthonormal(point)

    def quick_projection(self, point: Array) -> Array:
        return quick_polar(point)

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return uniform frames: normal vectors, made orthonormal."""
        return _orthogonal.random_frames(rng, count, *self.shape)

    def regular_point(self) -> RegularPoint:
        point = Stiefel.draw_points(self, np.random.default_rng(0), 1)[0]
        return RegularPoint(
            point, point.size - self.dim, gradient_norms=np.ones(self.shape[1] ** 2)
        )

    def sampling_coordinates(self) -> SamplingCoordinates:
        p = self.shape[1]
        return _orthogonal.ScaledCoordinates(-p * (p - 1) / 4 * math.log(2))

    def parameter_expansion(self) -> ParameterExpansion | None:
        is_large = math.prod(self.shape) > _orthogonal.MOST_CONSTRAINED
        return _orthogonal.FrameExpansion(*self.shape) if is_large else None

    def why_not_on(self, point: np.ndarray) -> str:
        return _orthogonal.why_not_orthonormal(point) or super().why_not_on(point)

    def why_not_joined(self, point: np.ndarray, base_point: np.ndarray) -> str:
        n, p = self.shape
        if p < n or np.linalg.det(base_point.T @ point) > 0:
            return ""
        return (
            "one point is a rotation and the other a reflection (their determinants are 1 and −1), "
            "and no path joins those two pieces. Take each piece apart, or, if the last column's "
            f"sign means nothing, drop that column and use Stiefel({n}, {n - 1})."
        )


def _complement(x: Array) -> Array:
    n, p = x.shape
    return _orthogonal.basis_of(jnp.eye(n) - x @ x.T, n - p)
