"""`Grassmann`: linear subspaces."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from riemstat._numerics import dense
from riemstat._numerics.orthogonal import TIE, angle_over_sine, polar
from riemstat._validation import as_count, as_float_array, first_true, name_row, require_finite
from riemstat.errors import InputError
from riemstat.geometry.compiler import nan_outside
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.expansion import ParameterExpansion
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import describe
from riemstat.geometry.points import as_points
from riemstat.geometry.signatures import Array
from riemstat.manifolds import _orthogonal
from riemstat.manifolds._orthogonal import basis_of


class Grassmann(LevelSet, jax=True):
    """Subspaces of p dimensions in n, as their orthogonal projectors, of shape (n, n).

    The metric is the Frobenius one, so the distance is √2 times the length of the vector of
    principal angles.

    Below, P = X X' is the base point, Q = Y Y' another point and V a tangent vector, which moves
    the basis X at the rate V X. Y is the basis for which X' Y = cos Θ is symmetric and positive
    semidefinite: the eigenvalues of Θ are the principal angles. The geodesics are in Edelman, Arias
    and Smith, "The geometry of algorithms with orthogonality constraints".

    Parameters
    ----------
    n : int
        At least 2.
    p : int
        From 1 to n − 1.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> planes = rs.Grassmann(4, 2)
    >>> first, second = planes.from_basis(np.eye(4)[:, :2]), planes.from_basis(np.eye(4)[:, 2:])
    >>> round(float(planes.dist(first, second)), 9)
    3.141592654
    """

    def __init__(self, n: int, p: int) -> None:
        n, self.p = as_count(n, "n", 2), as_count(p, "p")
        if p >= n:
            raise InputError(
                f"`p` is {p}, but must be less than `n` = {n}, the dimension of the whole space, "
                "which comes first."
            )
        super().__init__(shape=(n, n), dim=self.p * (n - self.p))

    def __repr__(self) -> str:
        return describe(self, f"{self.shape[0]}, {self.p}")

    def parameters(self) -> Mapping[str, object]:
        return {"p": self.p}

    def from_basis(self, basis: ArrayLike) -> np.ndarray:
        """Return the span of p independent columns, which need not be orthonormal.

        Shapes: (..., n, p), giving (..., n, n).
        """
        columns = as_float_array(basis, "basis")
        if columns.shape[-2:] != (self.shape[0], self.p):
            raise InputError(
                f"`basis` must have shape (..., {self.shape[0]}, {self.p}), with a vector in each "
                f"column, but has shape {columns.shape}."
            )
        require_finite(columns, "basis", 2)
        sizes = np.abs(columns).max(axis=-2, keepdims=True)
        frames, values, _ = np.linalg.svd(columns / np.where(sizes, sizes, 1), full_matrices=False)
        if (is_flat := values[..., -1] <= _orthogonal.SINGULAR * values[..., 0]).any():
            raise InputError(
                f"The columns of {name_row('basis', first_true(is_flat))} are dependent, so they "
                f"span fewer than {self.p} dimensions."
            )
        return frames @ frames.mT

    def to_basis(self, points: ArrayLike) -> np.ndarray:
        """Return orthonormal columns that span each subspace, one choice of many.

        Shapes: (..., n, n), giving (..., n, p).
        """
        leading = as_float_array(points, "points").shape[:-1]
        return np.linalg.eigh(as_points(self, points))[1][..., -self.p :].reshape(*leading, self.p)

    def constraint(self, x: Array) -> Array:
        """Return P' P − P, and tr P − p."""
        return jnp.append(dense.matmul(x.T, x) - x, jnp.trace(x) - self.p)

    def projection(self, point: Array) -> Array:
        """Return the span of the eigenvectors of sym(Q) that have the p largest eigenvalues."""
        symmetric = dense.symmetrize(point) / jnp.abs(point).max()
        values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(symmetric))
        below, above = values[-self.p - 1], values[-self.p]
        # A symmetric matrix's polar factor is its sign.
        identity = jnp.eye(len(point))
        sign, _ = polar(symmetric - (below + above) / 2 * identity)
        is_unique = above - below > _orthogonal.SINGULAR * jnp.abs(values).max()
        nearest = _span(basis_of((identity + sign) / 2, self.p))
        return nan_outside(self, jnp.where(is_unique, nearest, jnp.nan))

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return P S (I − P) + (I − P) S P, where S = sym(V)."""
        left = base_point @ dense.symmetrize(vector)
        return 2 * dense.symmetrize(left - left @ base_point)

    def riemannian_gradient(self, euclidean_gradient: Array, base_point: Array) -> Array:
        """Return the tangent part of ∇f."""
        return Grassmann.to_tangent(self, euclidean_gradient, base_point)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the span of X cos Θ + V X (sin Θ / Θ), where Θ² = X' V² X."""
        x = basis_of(base_point, self.p)
        return _span(_orthogonal.move_frame(x, tangent_vec @ x))

    def retraction(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the span of X + V X."""
        x = basis_of(base_point, self.p)
        return _span(polar(x + tangent_vec @ x)[0])

    def log(self, point: Array, base_point: Array) -> Array:
        """Return the V for which V X = (I − P) Y (Θ / sin Θ)."""
        velocity, is_cut = Grassmann.shortest_geodesic(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return the W for which W Y = V X − (X + Y) (I + cos Θ)⁻¹ Y' V X."""
        x, y, is_cut = _principal_bases(end_point, base_point, self.p)
        rate = tangent_vec @ x
        rate -= (x + y) @ dense.solve(jnp.eye(self.p) + x.T @ y, y.T @ rate)
        return jnp.where(is_cut, jnp.nan, _tangent(rate, y))

    def frame(self, base_point: Array) -> Array:
        """Return (u x' + x u') / √2, for each column u of X⊥ and x of X."""
        inside, outside = _bases(base_point, self.p)
        outer = jnp.einsum("ai,bj->ijab", outside, inside).reshape(self.dim, *self.shape)
        return (outer + outer.mT) / math.sqrt(2)

    def to_frame_coords(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the entries of √2 X⊥' V X."""
        return math.sqrt(2) * _rates(tangent_vec, base_point, self.p).ravel()

    def from_frame_coords(self, coords: Array, base_point: Array) -> Array:
        """Return the V for which √2 X⊥' V X has these entries."""
        inside, outside = _bases(base_point, self.p)
        return _tangent(outside @ coords.reshape(-1, self.p) / math.sqrt(2), inside)

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return det(sin Z / Z), where Z² is the curvature along V."""
        ratio, _ = _orthogonal.jacobi_fields(_curvature(_rates(tangent_vec, base_point, self.p)))
        return jnp.exp(dense.log_abs_det(ratio))

    def scalar_curvature(self, point: Array) -> Array:
        """Return dim (n − 2) / 2."""
        return jnp.asarray(self.dim * (len(point) - 2) / 2)

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return Z cot Z, where Z² is the curvature along Log_P(Q)."""
        curvature = _curvature(_rates(self.log(point, base_point), base_point, self.p))
        return dense.symmetrize(dense.solve(*_orthogonal.jacobi_fields(curvature)))

    # The rest are hooks: each only does faster what `LevelSet` would do by a solver.

    def shortest_geodesic(self, point: Array, base_point: Array) -> tuple[Array, Array]:
        x, y, is_cut = _principal_bases(point, base_point, self.p)
        sines = (point - base_point) @ y  # (I − P) Y, with less to cancel
        sines -= x @ (x.T @ sines)
        return _tangent(sines @ angle_over_sine(x.T @ y), x), is_cut

    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return 2 V² (I − 2 P)."""
        squared = tangent_vec @ tangent_vec
        return 2 * dense.symmetrize(squared - 2 * squared @ base_point)

    def meets_equations(self, point: Array) -> Array:
        misses = Grassmann.constraint(self, point)
        return jnp.all(jnp.abs(misses.at[-1].divide(len(point))) < 2 * NEARNESS)

    def quick_projection(self, point: Array) -> Array:
        """Take one step of subspace iteration from a basis of Q, with the error's square left."""
        symmetric = dense.symmetrize(point)
        columns = symmetric @ basis_of(symmetric, self.p)
        return _span(basis_of(columns.T, self.p))

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return uniform subspaces: the spans of normal vectors."""
        frames = _orthogonal.random_frames(rng, count, self.shape[0], self.p)
        return frames @ frames.mT

    def regular_point(self) -> RegularPoint:
        point = Grassmann.draw_points(self, np.random.default_rng(0), 1)[0]
        return RegularPoint(point, point.size - self.dim, gradient_norms=np.ones(point.size + 1))

    def parameter_expansion(self) -> ParameterExpansion | None:
        n, is_large = self.shape[0], math.prod(self.shape) > _orthogonal.MOST_CONSTRAINED
        return _Spans(n, min(self.p, n - self.p)) if is_large else None

    def why_not_on(self, point: np.ndarray) -> str:
        if self.meets_equations(point):
            return super().why_not_on(point)
        return (
            f"it is not a symmetric matrix P with P² = P and the trace {self.p}. Make one from "
            "spanning vectors with `from_basis`, or from a matrix near one with `projection`."
        )


class _Spans(_orthogonal.FrameExpansion, jax=True):
    """The span of a matrix's columns; or its complement, if that takes fewer of them."""

    def from_point(self, point: Array) -> Array:
        return super().from_point(basis_of(self._smaller(point), self.p))

    def to_point(self, position: Array) -> Array:
        return self._smaller(_span(super().to_point(position)))

    def align(self, position: jax.Array, other: jax.Array) -> jax.Array:
        z, aim = position.reshape(self.n, self.p), other.reshape(self.n, self.p)
        return (z @ polar(z.T @ aim)[0]).ravel()

    def _smaller(self, projector: Array) -> Array:
        return projector if self.p == self.geometry.parameter("p") else jnp.eye(self.n) - projector


def _span(frame: Array) -> Array:
    return dense.matmul(frame, frame.T)


def _tangent(rate: Array, basis: Array) -> Array:
    """Return the tangent vector that moves a basis at this rate."""
    return 2 * dense.symmetrize(dense.matmul(rate, basis.T))


def _bases(point: Array, p: int) -> tuple[Array, Array]:
    return basis_of(point, p), basis_of(jnp.eye(len(point)) - point, len(point) - p)


def _rates(vector: Array, point: Array, p: int) -> Array:
    inside, outside = _bases(point, p)
    return outside.T @ vector @ inside


def _principal_bases(point: Array, base_point: Array, p: int) -> tuple[Array, Array, Array]:
    """Return X and Y, and whether some principal angle is right."""
    x, y = basis_of(base_point, p), basis_of(point, p)
    turn, cosines = polar(y.T @ x)
    return x, y @ turn, cosines[-1] < TIE


def _curvature(d: Array) -> Array:
    """Return the matrix of B -> D D' B + B D' D − 2 D B' D."""
    axes = jnp.eye(d.size).reshape(-1, *d.shape)
    return (d @ d.T @ axes + axes @ (d.T @ d) - 2 * d @ axes.mT @ d).reshape(d.size, d.size)
