"""`Manifold`: the interface that every algorithm sees, derived from an inner product."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat._validation import Seed, as_count, as_generator, require_memory
from riemstat.errors import InputError
from riemstat.geometry._compile.resolution import default, placeholder, resolve, solver
from riemstat.geometry.derived import (
    curvature,
    example_points,
    frames,
    geodesic_equation,
    log_by_shooting,
)
from riemstat.geometry.hooks import Hooks

Array = Any  # a NumPy array for callers; a traced one inside a method


def as_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    """Return the shape of a point as a tuple of positive integers."""
    lengths = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
    if not lengths:
        raise InputError("`shape` must have at least one axis; use 1 for a point of one number.")
    return tuple(as_count(length, "shape") for length in lengths)


class Manifold(Hooks):
    """A Riemannian manifold. Subclass it and write `inner_product`; the rest is derived.

    Write each method for one point, in NumPy. Callers get broadcasting over leading axes, input
    checks and compilation. Override `belongs` to restrict the domain, and any other method whose
    closed form you know. If `dim` is less than the size of a point, write `to_tangent` and
    `projection` too, or subclass `LevelSet`.

    Parameters
    ----------
    dim : int
        Intrinsic dimension.
    shape : int or tuple of int, optional
        Shape of one point, ``(dim,)`` by default.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> class HalfPlane(rs.Manifold):
    ...     def inner_product(self, a, b, base_point):
    ...         return a @ b / base_point[1] ** 2
    ...     def belongs(self, point):
    ...         return point[1] > 0
    >>> HalfPlane(2).exp([0, np.log(3)], [0, 1]).round(9)
    array([0., 3.])
    """

    def __init__(self, dim: int, shape: int | Sequence[int] | None = None) -> None:
        self._dim = as_count(dim, "dim")
        self.shape = as_shape(dim if shape is None else shape)
        name = type(self).__name__
        if self._dim > self._size:
            raise InputError(
                f"`dim` is {dim}, but a point of shape {self.shape} has fewer entries."
            )
        if resolve(self, "inner_product") is None:
            raise InputError(f"{name} must define `inner_product(self, a, b, base_point)`.")
        if self._dim < self._size:
            for method in ("to_tangent", "projection"):
                if (
                    getattr(resolve(self, method), "function", None)
                    is vars(Manifold)[method].__func__
                ):
                    raise InputError(
                        f"{name} has dimension {dim} and points of {self._size} entries, so it "
                        f"must define `{method}` too. If an equation defines it, use LevelSet."
                    )

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "_dim"):
            raise InputError(f"{type(self).__name__}.__init__ must call `super().__init__(...)`.")
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"

    @property
    def dim(self) -> int:
        """The intrinsic dimension."""
        return self._dim

    @placeholder
    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return the inner product of two tangent vectors: the metric.

        Shapes: (..., *shape) three times, giving (...).
        """
        raise NotImplementedError

    def norm(self, vector: Array, base_point: Array) -> Array:
        """Return the length of a tangent vector.

        Shapes: (..., *shape) twice, giving (...).
        """
        return curvature.root(self.inner_product(vector, vector, base_point))

    @solver
    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the end of the geodesic that leaves `base_point` with velocity `tangent_vec`.

        By default the geodesic equation is solved, to a relative error near 1e-12.
        Shapes: (..., *shape) twice, giving (..., *shape).
        """
        return geodesic_equation.exp(self, tangent_vec, base_point)

    @solver
    def log(self, point: Array, base_point: Array) -> Array:
        """Return the velocity of the shortest geodesic from `base_point` to `point`.

        By default it is found by shooting along shortened paths. Where finitely many geodesics
        tie, one is returned; where a whole family does, `CutLocusError` is raised.
        Shapes: (..., *shape) twice, giving (..., *shape).
        """
        velocity, is_cut = log_by_shooting.shortest(self, point, base_point)
        return jnp.where(is_cut, jnp.nan, velocity)

    def dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the geodesic distance.

        Shapes: (..., *shape) twice, giving (...).
        """
        return curvature.root(self.squared_dist(point_a, point_b))

    def squared_dist(self, point_a: Array, point_b: Array) -> Array:
        """Return the squared geodesic distance, which is smooth where the points coincide.

        Shapes: (..., *shape) twice, giving (...).
        """
        if self._is_users("dist"):
            return self.dist(point_a, point_b) ** 2
        return curvature.squared_dist(self, point_a, point_b)

    def geodesic(self, start: Array, end: Array, *, t: Array) -> Array:
        """Return the point of the shortest geodesic that is `start` at t = 0 and `end` at t = 1.

        Shapes: (..., *shape) twice and (...), giving (..., *shape).
        """
        return self.exp(t * self.log(end, start), start)

    @solver
    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Carry a tangent vector along the shortest geodesic to `end_point`.

        Shapes: (..., *shape) three times, giving (..., *shape).
        """
        carried = geodesic_equation.transport(
            self, tangent_vec, base_point, self.log(end_point, base_point)
        )
        return self.to_tangent(carried, end_point)

    def frame(self, base_point: Array) -> Array:
        """Return an orthonormal basis of the tangent space.

        Shapes: (..., *shape), giving (..., dim, *shape).
        """
        return frames.orthonormal_frame(self, base_point)

    def projection(self, point: Array) -> Array:
        """Return the point of the manifold whose `embed` is nearest to an ambient vector.

        Shapes: (..., *ambient shape), giving (..., *shape).
        """
        return jnp.where(self._contains(point), point, jnp.nan)

    def to_tangent(self, vector: Array, base_point: Array) -> Array:
        """Return the tangent part of a vector.

        Shapes: (..., *shape) twice, giving (..., *shape).
        """
        return vector

    def belongs(self, point: Array) -> Array:
        """Tell whether a point is on the manifold, allowing for rounding to single precision.

        Shapes: (..., *shape), giving booleans (...).
        """
        return jnp.isfinite(point).all() & self._is_near(point) & self._inside(point)

    @default
    def embed(self, point: Array) -> Array:
        """Return the point as a vector of the ambient space; by default, unchanged.

        Shapes: (..., *shape), giving (..., *ambient shape).
        """
        return point

    def to_coords(self, point: Array) -> Array:
        """Return chart coordinates: by default the last `dim` entries, if they are a chart.

        Shapes: (..., *shape), giving (..., dim).
        """
        return frames.last_entries(self, point)

    def area_density(self, point: Array) -> Array:
        """Return the Riemannian volume per unit of volume in the chart of `to_coords`.

        Shapes: (..., *shape), giving (...).
        """
        return jnp.exp(frames.log_area_density(self, point))

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return the volume density of `exp` in normal coordinates, which is 1 in flat space.

        Shapes: (..., *shape) twice, giving (...).
        """
        return curvature.exp_jacobian(self, tangent_vec, base_point)

    def scalar_curvature(self, point: Array) -> Array:
        """Return the scalar curvature, which is 2 on the unit 2-sphere.

        Shapes: (..., *shape), giving (...).
        """
        return curvature.scalar_curvature(self, point)

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        """Return the Hessian of x -> dist(x, point)² / 2 at `base_point`, in `frame(base_point)`.

        Shapes: (..., *shape) twice, giving (..., dim, dim).
        """
        return curvature.dist_hessian(self, point, base_point)

    def random_point(self, n: int | None = None, *, rng: Seed = None) -> np.ndarray:
        """Return random points.

        They are uniform on `Sphere`, `Torus` and their products. Elsewhere they are spread out
        but follow no stated law: use `rs.sample` for that.

        Parameters
        ----------
        n : int, optional
            Number of points; by default one, without a leading axis.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        ndarray, shape (n, *shape) or shape
        """
        count, generator = 1 if n is None else as_count(n, "n", 0), as_generator(rng)
        require_memory(24.0 * count * math.prod(self.shape), f"{count:,} points", "Lower `n`.")
        points, misses = [np.empty((0, *self.shape))], 0
        missing = count
        while missing:
            batch = self._hook("_draw")(generator, missing << misses)
            if self._is_restricted():
                batch = batch[self.belongs(batch)]
            misses += not len(batch)
            if missing << misses > max(1e6, 4 * count):
                raise example_points.no_point_found(self)
            points.append(batch[:missing])
            missing -= len(points[-1])
        return np.concatenate(points)[0 if n is None else slice(None)]

    def _is_restricted(self) -> bool:
        return self._is_users("belongs") or self._is_users("support")
