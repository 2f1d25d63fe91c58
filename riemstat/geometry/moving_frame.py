"""A frame that a path carries along, which is all that a diffusion sees of a geometry."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from riemstat._numerics import dense
from riemstat._numerics.eigen import diagonalize
from riemstat.geometry.compilable import BoundComponent
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.derived.geodesic_equation import transport_rate
from riemstat.geometry.frozen import Part
from riemstat.geometry.markers import abstract
from riemstat.geometry.signatures import Array

BATCH_SIZE = 32


class LogData(NamedTuple):
    """A target seen from a framed point. H is the Hessian of half the squared distance to it."""

    velocity: jax.Array
    log_volume: jax.Array
    hessian: jax.Array

    def log(self) -> jax.Array:
        """Return the logarithm of the target."""
        return self.velocity

    def log_jacobian(self) -> jax.Array:
        """Return log J, with J the `exp_jacobian` at the logarithm."""
        return self.log_volume

    def excess(self) -> jax.Array:
        """Return the trace of H, less the dimension."""
        return jnp.trace(self.hessian) - len(self.hessian)

    def slope(self) -> jax.Array:
        """Return the gradient of log J, or an approximation: here its part along the geodesic."""
        squared = jnp.sum(self.velocity**2)
        return -self.excess() * self.velocity / jnp.where(squared > 0, squared, 1.0)

    def shrink(self, vector: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Apply (I + share H)^-½, with H clipped at zero; also return the map's log determinant."""
        values, vectors = diagonalize(self.hessian)
        factors = (1 + share * jnp.maximum(values, 0.0)) ** -0.5
        shrunk = dense.matmul(vectors, factors * dense.matmul(vector, vectors))
        return shrunk, jnp.sum(jnp.log(factors))


class MovingFrame(BoundComponent, jax=True):
    """How a diffusion's path steps, and how it looks at the mean and at its end.

    A path's state is a *framed point*: an array that holds a point and an orthonormal frame.
    Vectors are coordinates in that frame, and a point that the path looks at is a *target*. By
    default both arrays are the point, and the frame is the manifold's `frame`.

    Override what you can do faster, and return an instance from `moving_frame` of the manifold or
    of its metric. If you write `lift`, write `point`, `move` and `log_terms` too. In JAX, a class
    may set `batch_shape`: all arrays but `lift`'s then end in an axis of paths.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> class Straight(rs.MovingFrame):
    ...     def move(self, framed_point, vector):
    ...         return framed_point + vector, 0.0
    >>> class Plane(rs.Euclidean):
    ...     def moving_frame(self):
    ...         return Straight()
    """

    __traceable__: tuple[str, ...] = (
        "lift",
        "point",
        "move",
        "log_terms",
        "scalar_curvature",
        "ricci",
    )

    batch_shape: tuple[int, ...] = ()
    is_flat = False

    @property
    def dim(self) -> int:
        """The number of a vector's coordinates."""
        return self.geometry.dim

    @property
    def is_costly(self) -> bool:
        """Whether a step runs a solver."""
        return not (self.geometry.has_closed_form("log") and self.geometry.has_closed_form("exp"))

    def lift(self, point: Array) -> tuple[Array, Array]:
        """Return a point as a framed point, and as a target."""
        return point, point

    def point(self, framed_point: Array) -> Array:
        """Return the point that a framed point is at."""
        return framed_point

    def move(self, framed_point: Array, vector: Array) -> tuple[Array, Array]:
        """Follow a geodesic; return the new framed point and the log of `exp_jacobian`."""
        geometry = self.geometry
        velocity = frames.combine(vector, geometry.frame(framed_point))
        end = geometry.quick_projection(geometry.exp(velocity, framed_point))
        return end, jnp.log(geometry.exp_jacobian(velocity, framed_point))

    def log_terms(self, framed_point: Array, target: Array) -> tuple[Array, Array, Array]:
        """Return the target's `log`, the log of its `exp_jacobian`, and its `dist_hessian`."""
        return self._derived_log_data(framed_point, target, True)

    def scalar_curvature(self, framed_point: Array) -> Array:
        """Return the scalar curvature."""
        return self.geometry.scalar_curvature(self.point(framed_point))

    def ricci(self, framed_point: Array, vector: Array) -> Array:
        """Apply the Ricci tensor, or an approximation: by default its mean over directions."""
        return self.scalar_curvature(framed_point) / self.dim * vector

    # These are for JAX only.

    def vector(self, coordinates: jax.Array) -> jax.Array:
        """Return the vector that has these `dim` orthonormal coordinates."""
        return coordinates

    def dot(self, a: jax.Array, b: jax.Array | Array) -> jax.Array:
        """Return the inner product of two vectors."""
        return jnp.sum(a * b, axis=tuple(range(a.ndim - len(self.batch_shape))))

    def log_data(self, framed_point: Array, target: Array, with_hessian: bool) -> Array:
        """Return `log_terms` as an object with the methods of `LogData`.

        Without the Hessian, the identity may stand for it.
        """
        if "log_terms" in vars(self) or type(self).log_terms is not MovingFrame.log_terms:
            return LogData(*self.log_terms(framed_point, target))
        return self._derived_log_data(framed_point, target, with_hessian)

    def _derived_log_data(self, point: jax.Array, target: jax.Array, with_hessian: bool) -> LogData:
        geometry = self.geometry
        frame = geometry.frame(point)
        velocity, _ = geometry.shortest_geodesic(target, point)
        coordinates = frames.coordinates(geometry, velocity, frame, point)
        if with_hessian and not geometry.has_closed_form("log"):
            return LogData(coordinates, *self._jacobi_fields(point, velocity, frame))
        hessian = geometry.dist_hessian(target, point) if with_hessian else jnp.eye(self.dim)
        return LogData(coordinates, jnp.log(geometry.exp_jacobian(velocity, point)), hessian)

    def _jacobi_fields(
        self, point: jax.Array, velocity: jax.Array, frame: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return log J and H from one derivative of `exp`, so that `log` is solved only once."""
        geometry = self.geometry
        end, linear = jax.linearize(geometry.exp, velocity, point)
        turns = jax.vmap(lambda e: transport_rate(geometry, point, e, velocity))(frame)
        rates = jax.vmap(linear)(
            jnp.concatenate([frame, turns]), jnp.concatenate([jnp.zeros_like(frame), frame])
        )
        by_velocity, by_point = jnp.split(
            frames.gram(geometry, geometry.frame(end), rates, end), 2, axis=1
        )
        at_target = jnp.all(velocity == 0)
        hessian = dense.symmetrize(dense.solve(by_velocity, by_point))
        return (
            jnp.where(at_target, 0.0, dense.log_abs_det(by_velocity)),
            jnp.where(at_target, jnp.eye(self.dim), hessian),
        )


class FlatLogData(NamedTuple):
    """As `LogData`, in flat space and with a last axis of paths."""

    velocity: jax.Array

    def log(self) -> jax.Array:
        return self.velocity

    def log_jacobian(self) -> float:
        return 0.0

    def excess(self) -> float:
        return 0.0

    def slope(self) -> jax.Array:
        return jnp.zeros_like(self.velocity)

    def shrink(self, vector: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        return vector / jnp.sqrt(1 + share), -len(vector) / 2 * jnp.log1p(share)


class FlatFrame(MovingFrame, jax=True):
    """The moving frame of a manifold that is isometric to a convex part of Euclidean space.

    Write the isometry, `to_flat`, and its inverse, `from_flat`. Paths then move in those
    coordinates, where an Ornstein-Uhlenbeck step is exact.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> class Logarithms(rs.FlatFrame):
    ...     def to_flat(self, point):
    ...         return np.log(point)
    ...     def from_flat(self, coords):
    ...         return np.exp(coords)
    """

    __traceable__ = (*MovingFrame.__traceable__, "to_flat", "from_flat")

    batch_shape = (BATCH_SIZE,)
    is_flat = True
    is_costly = False

    @abstract
    def to_flat(self, point: Array) -> Array:
        """Return a point's `dim` Euclidean coordinates."""
        raise NotImplementedError

    @abstract
    def from_flat(self, coords: Array) -> Array:
        """Return the point that has these Euclidean coordinates."""
        raise NotImplementedError

    def lift(self, point: Array) -> tuple[Array, Array]:
        return (self.to_flat(point),) * 2

    def point(self, framed_point: Array) -> Array:
        return jax.vmap(self.from_flat, -1, -1)(framed_point)

    def move(self, framed_point: Array, vector: Array) -> tuple[Array, Array]:
        return framed_point + vector, jnp.zeros(self.batch_shape)

    def log_data(self, framed_point: Array, target: Array, with_hessian: bool) -> Array:
        return FlatLogData(target - framed_point)

    def scalar_curvature(self, framed_point: Array) -> Array:
        return 0.0


def moving_frame_of(geometry: CompiledGeometry) -> MovingFrame:
    """Return a geometry's moving frame."""
    return geometry.part(Part.MOVING_FRAME)
