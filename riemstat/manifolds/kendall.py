"""`KendallShapes`: landmarks, less their position, size and orientation."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense, series
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry.compiler import Builder, nan_outside
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.manifold import Manifold, describe
from riemstat.geometry.quotient.space import Quotient
from riemstat.geometry.signatures import Array
from riemstat.manifolds.sphere import Sphere

_COINCIDE = 1e-13  # the landmarks' spread, over their distance from the origin


class KendallShapes(Quotient, jax=True):
    """The shapes of labelled landmarks in the plane or in space. A mirror image is another shape.

    A point has shape (landmarks, dim), is centred and has unit size; `projection` takes raw
    landmarks to one. The distance is the angle between two points once one is rotated onto the
    other. See Kendall, "Shape manifolds, Procrustean metrics, and complex projective spaces".
    `random_point` gives the shapes of independent normal landmarks, which are uniform in the plane.

    Parameters
    ----------
    landmarks : int
        At least 3.
    dim : {2, 3}
        Of the space that the landmarks lie in.

    Examples
    --------
    >>> import riemstat as rs
    >>> triangles = rs.KendallShapes(3, 2)
    >>> right, line = triangles.projection([[[0, 0], [1, 0], [0, 1]], [[5, 5], [5, 3], [5, 7]]])
    >>> round(float(triangles.dist(right, line)), 4)  # π / 6
    0.5236
    """

    def __init__(self, landmarks: int, dim: int) -> None:
        landmarks, dim = as_count(landmarks, "landmarks", 3), as_count(dim, "dim", 2)
        if dim > 3:
            raise InputError(f"`dim` must be 2 or 3, not {dim}. For others, write a `Quotient`.")
        total = _Preshapes(landmarks, dim)
        super().__init__(total, dim=total.dim - dim * (dim - 1) // 2)

    def __repr__(self) -> str:
        return describe(self, "{}, {}".format(*self.shape))

    def align(self, point: Array, base_point: Array) -> Array:
        """Return y R, for the rotation R that maximizes tr(x' y R).

        In space R is the leading eigenvector of a 4 × 4 matrix, as a quaternion (Horn,
        "Closed-form solution of absolute orientation using unit quaternions").
        """
        turns, cross = _turns(self.shape[1]), dense.matmul(point.T, base_point)
        trace, twist = jnp.trace(cross), jnp.sum(turns * cross, axis=(1, 2))
        if len(turns) == 1:
            angle = jnp.arctan2(twist[0], trace)
            return jnp.cos(angle) * point + jnp.sin(angle) * dense.matmul(point, turns[0])
        corner = cross + cross.T - trace * jnp.eye(3)
        horn = jnp.block([[trace, twist], [twist[:, None], corner]])
        quaternion = jnp.linalg.eigh(horn)[1][:, -1]
        turn = jnp.sum(quaternion[1:, None, None] * turns, axis=0)
        return point + 2 * dense.matmul(point, quaternion[0] * turn + dense.matmul(turn, turn))

    def vertical(self, point: Array) -> Array:
        """Return x A, for a basis of the skew matrices A."""
        return jax.vmap(dense.matmul, (None, 0))(point, _turns(self.shape[1]))

    def frame(self, base_point: Array) -> Array:
        """Return the axes that are left when reflections take off each shift, scaling and turn."""
        shifts = np.repeat(np.eye(self.shape[1])[:, None], self.shape[0], axis=1)
        axes = jnp.eye(base_point.size)
        for normal in (*shifts, base_point, *self.vertical(base_point)):
            u = dense.matmul(axes, normal.ravel())
            m = u.at[0].add(jnp.where(u[0] < 0, -1, 1) * jnp.sqrt(jnp.sum(u**2) + 1e-100))
            axes = axes[1:] - 2 * jnp.outer(m[1:], dense.matmul(m, axes)) / jnp.sum(m**2)
        return axes.reshape(-1, *self.shape)

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return that of a sphere of as many dimensions, times the cosine between the two orbits.

        In the plane the cosine is cos|v|.
        """
        here, there = (
            self.vertical(x).reshape(-1, x.size)
            for x in (base_point, self.exp(tangent_vec, base_point))
        )
        volume = lambda a, b: dense.log_abs_det(dense.matmul(a, b.T))
        cosine = jnp.exp(volume(here, there) - (volume(here, here) + volume(there, there)) / 2)
        sine_ratio = series.sine_ratio(jnp.sum(tangent_vec**2), curvature=1)
        return cosine * jnp.abs(sine_ratio) ** (self.dim - 1)

    def scalar_curvature(self, point: Array) -> Array:
        """Return d (d − 1) + 3 Σ |A(a, b)|² over a frame, with A O'Neill's tensor and d = `dim`.

        In the plane that is d (d + 2).
        """
        if self.shape[1] == 2:
            return jnp.asarray(self.dim * (self.dim + 2.0))
        frame, vertical = self.frame(point), self.vertical(point).reshape(3, -1)
        twists = jnp.einsum("apij,bij->pab", jax.vmap(self.vertical)(frame), frame).reshape(3, -1)
        root = dense.cholesky(dense.matmul(vertical, vertical.T))
        return self.dim * (self.dim - 1) + 3 * jnp.sum(dense.solve_lower(root, twists) ** 2)


def _turns(dim: int) -> np.ndarray:
    """Return the turn about each axis, or the plane's one, as skew matrices that act on rows."""
    about_axes = np.cross(np.eye(3)[:, None], np.eye(3))
    return about_axes if dim == 3 else about_axes[2:, :2, :2]


class _Preshapes(Manifold, jax=True):
    """Centred landmarks of unit size. They are a great subsphere, so geodesics are a sphere's."""

    has_ambient_metric = True

    def __init__(self, landmarks: int, dim: int) -> None:
        super().__init__((landmarks - 1) * dim - 1, (landmarks, dim))
        self.sphere = Sphere(landmarks * dim - 1)

    def __repr__(self) -> str:
        return describe(self, "{}, {}".format(*self.shape)).removeprefix("_")

    def parameters(self) -> Mapping[str, object]:
        return {"sphere": self.sphere}

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(a * b)

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        return vector - vector.mean(axis=0) - jnp.sum(vector * base_point) * base_point

    def projection(self, point: Array) -> Array:
        centred = (point - point.mean(axis=0)) / jnp.abs(point).max()
        centred = jnp.where(jnp.abs(centred).max() > _COINCIDE, centred, jnp.nan)
        centred -= centred.mean(axis=0)  # far from the origin, rounding is left the first time
        return nan_outside(self, centred / dense.length(centred))

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        return self.sphere.exp(tangent_vec.ravel(), base_point.ravel()).reshape(self.shape)

    def log(self, point: Array, base_point: Array) -> Array:
        return self.sphere.log(point.ravel(), base_point.ravel()).reshape(self.shape)

    def geodesic_acceleration(self, tangent_vec: Array, base_point: Array) -> Array:
        return -jnp.sum(tangent_vec**2) * base_point

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        points = rng.standard_normal((count, *self.shape))
        points -= points.mean(axis=1, keepdims=True)
        return points / np.linalg.norm(points, axis=(1, 2), keepdims=True)

    def example_point(self, builder: Builder) -> np.ndarray:
        return _Preshapes.draw_points(self, np.random.default_rng(0), 1)[0]

    def why_not_on(self, point: np.ndarray) -> str:
        if np.ptp(point, axis=0).max() <= _COINCIDE * np.abs(point).max():
            return "its landmarks all coincide, so it has no shape. Leave it out."
        if max(np.abs(point.mean(axis=0)).max(), abs(np.linalg.norm(point) - 1)) < NEARNESS / 10:
            return super().why_not_on(point)
        return "its landmarks are not centred and of unit size. Pass them through `projection`."
