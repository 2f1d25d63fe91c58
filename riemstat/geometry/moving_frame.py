"""A frame that a path carries along, which is all that a diffusion sees of a geometry.

A path's state is a *carrier*: a point with a frame. Vectors are coordinates in that frame, and a
point that the path looks at is a *target*. Arrays may end in `lanes`, an axis of paths that are
moved together; `lift` alone always works on one point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from riemstat._numerics import dense
from riemstat._numerics.eigen import diagonalize
from riemstat.geometry.derived import frames
from riemstat.geometry.derived.geodesic_equation import transport_rate

BATCH_SIZE = 32


class LogData(NamedTuple):
    """A target seen from a carrier. H is the Hessian of half the squared distance to it."""

    velocity: Any
    log_volume: Any
    hessian: Any

    def log(self) -> Any:
        """Return the logarithm of the target."""
        return self.velocity

    def log_jacobian(self) -> Any:
        """Return log J, with J the `exp_jacobian` at the logarithm."""
        return self.log_volume

    def excess(self) -> Any:
        """Return the trace of H, less the dimension."""
        return jnp.trace(self.hessian) - len(self.hessian)

    def slope(self) -> Any:
        """Return the gradient of log J, or an approximation: here its part along the geodesic."""
        squared = jnp.sum(self.velocity**2)
        return -self.excess() * self.velocity / jnp.where(squared > 0, squared, 1.0)

    def shrink(self, vector: Any, share: Any) -> tuple[Any, Any]:
        """Apply (I + share H)^-½, with H clipped at zero; also return the map's log determinant."""
        values, vectors = diagonalize(self.hessian)
        factors = (1 + share * jnp.maximum(values, 0.0)) ** -0.5
        shrunk = dense.matmul(vectors, factors * dense.matmul(vector, vectors))
        return shrunk, jnp.sum(jnp.log(factors))


class MovingFrame:
    """The default: the carrier is the point, and its frame is the geometry's `frame`."""

    batch_shape: tuple[int, ...] = ()
    is_flat = False

    def __init__(self, geometry: Any) -> None:
        self.geometry, self.dim = geometry, geometry._dim
        self.is_costly = not (geometry._has_closed_form("log") and geometry._has_closed_form("exp"))

    def lift(self, point: Any) -> tuple[Any, Any]:
        """Return a point as a carrier, and as a target."""
        return point, point

    def point(self, framed_point: Any) -> Any:
        """Return the point that a carrier is at."""
        return framed_point

    def vector(self, coordinates: Any) -> Any:
        """Return the vector that has these `dim` orthonormal coordinates."""
        return coordinates

    def dot(self, a: Any, b: Any) -> Any:
        """Return the inner product of two vectors."""
        return jnp.sum(a * b, axis=tuple(range(a.ndim - len(self.batch_shape))))

    def move(self, framed_point: Any, vector: Any) -> tuple[Any, Any]:
        """Follow a geodesic; return the new carrier and the log of `exp_jacobian`."""
        geometry = self.geometry
        velocity = frames.combine(vector, geometry.frame(framed_point))
        end = geometry._settle(geometry.exp(velocity, framed_point))
        return end, jnp.log(geometry.exp_jacobian(velocity, framed_point))

    def log_data(self, framed_point: Any, target: Any, with_hessian: bool) -> Any:
        """Look at a target. Without the Hessian, the identity stands for it."""
        geometry = self.geometry
        frame = geometry.frame(framed_point)
        velocity, _ = geometry._shortest(target, framed_point)
        coordinates = frames.coordinates(geometry, velocity, frame, framed_point)
        if with_hessian and not geometry._has_closed_form("log"):
            return LogData(coordinates, *self._jacobi_fields(framed_point, velocity, frame))
        hessian = geometry.dist_hessian(target, framed_point) if with_hessian else jnp.eye(self.dim)
        return LogData(coordinates, jnp.log(geometry.exp_jacobian(velocity, framed_point)), hessian)

    def scalar_curvature(self, framed_point: Any) -> Any:
        """Return the scalar curvature."""
        return self.geometry.scalar_curvature(framed_point)

    def ricci(self, framed_point: Any, vector: Any) -> Any:
        """Apply the Ricci tensor, or an approximation: here its mean over directions."""
        return self.scalar_curvature(framed_point) / self.dim * vector

    def _jacobi_fields(self, point: Any, velocity: Any, frame: Any) -> tuple[Any, Any]:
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


class _FlatLogData(NamedTuple):
    velocity: Any

    def log(self) -> Any:
        return self.velocity

    def log_jacobian(self) -> Any:
        return 0.0

    def excess(self) -> Any:
        return 0.0

    def slope(self) -> Any:
        return jnp.zeros_like(self.velocity)

    def shrink(self, vector: Any, share: Any) -> tuple[Any, Any]:
        return vector / jnp.sqrt(1 + share), -len(vector) / 2 * jnp.log1p(share)


class FlatFrame(MovingFrame):
    """For a space that `flatten` maps isometrically to `dim` coordinates, and `restore` back."""

    batch_shape = (BATCH_SIZE,)
    is_flat = True

    def __init__(
        self, dim: int, flatten: Callable[[Any], Any], restore: Callable[[Any], Any]
    ) -> None:
        self.dim, self.is_costly, self._flatten, self._restore = dim, False, flatten, restore

    def lift(self, point: Any) -> tuple[Any, Any]:
        return (self._flatten(point),) * 2

    def point(self, framed_point: Any) -> Any:
        return jax.vmap(self._restore, -1, -1)(framed_point)

    def move(self, framed_point: Any, vector: Any) -> tuple[Any, Any]:
        return framed_point + vector, jnp.zeros(self.batch_shape)

    def log_data(self, framed_point: Any, target: Any, with_hessian: bool) -> Any:
        return _FlatLogData(target - framed_point)

    def scalar_curvature(self, framed_point: Any) -> Any:
        return 0.0
