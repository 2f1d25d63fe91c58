"""Orthonormal frames that are carried by parallel transport: all that a filter sees of a geometry.

In JAX every array ends in an axis of lanes, which hold different parameters or different paths.
From NumPy, arrays begin with an axis of rows. A vector's coordinates run through the factors in
turn.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.xla.unrolling import over_last_axis
from riemstat._limits import core_count
from riemstat._numerics.matrix_functions import inv_sqrtm
from riemstat.diffusion.schemes.batches import BatchLayout, map_batches
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.moving_frame import BATCH_SIZE, moving_frame_of

Result = TypeVar("Result")
Vector = TypeVar("Vector", Array, np.ndarray)
STATIC = {"static": True}

_CALL_SIZE = 2**16  # numbers in the arguments of one call


@dataclasses.dataclass(frozen=True, eq=False)
class ParallelFrame:
    """A *framed point* is an array that holds a point and a frame there.

    `sizes` are the factors' dimensions, and `ricci` their Ricci curvatures, averaged over
    directions.
    """

    geometry: CompiledGeometry
    sizes: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    ricci: np.ndarray

    @property
    def is_flat(self) -> bool:
        """Whether the geometry is a convex part of Euclidean space."""
        return False

    @property
    def lanes(self) -> int:
        """How many are best run at once."""
        return BATCH_SIZE

    @property
    def threads(self) -> int:
        """How many calls may run at once."""
        return 1 if self.geometry.has_callbacks else core_count()

    def lift(self, points: np.ndarray) -> np.ndarray:
        """From NumPy, give each point a frame."""
        return map_rows(_lift, self, [points])

    def exps(self, framed: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From NumPy, move one framed point or many. Return the framed points, and the points."""
        starts = np.broadcast_to(framed, (len(vectors), *framed.shape[1:]))
        return self.over_rows(_exp, self, (starts, vectors))

    def logs(self, framed: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From NumPy, return what `log` does."""
        return self.over_rows(_log, self, (np.broadcast_to(framed, targets.shape), targets))

    def over_rows(self, kernel: Callable[..., Any], shared: object, rows: tuple) -> Any:
        """Run a function of lanes on rows."""
        leaves, lanes = jax.tree.leaves(rows), self.lanes
        width = lanes * sum(leaf[0].size for leaf in leaves)
        capacity = int(np.clip(_CALL_SIZE // width, 1, 512 if self.lanes > 1 else 8))
        layout = BatchLayout(np.ones(len(leaves[0]), int), (lanes,), capacity)
        packed = jax.tree.map(layout.pack, rows)

        def call(at: int) -> Any:
            return map_batches(
                kernel, shared, jax.tree.map(lambda a: a[at], packed), layout.used[at]
            )

        return jax.tree.map(lambda *parts: layout.unpack(parts), *layout.run(call, self.threads))

    def with_frame(self, point: Array) -> Array:
        """Return one point, with no axis of lanes, as a framed point."""
        raise NotImplementedError

    def point(self, framed: Array) -> Array:
        """Return the points."""
        raise NotImplementedError

    def move(self, framed: Array, vector: Array) -> Array:
        """Follow geodesics."""
        raise NotImplementedError

    def end(self, framed: Array, vector: Array) -> Array:
        """Return only the points that geodesics reach."""
        return self.point(self.move(framed, vector))

    def log(self, framed: Array, target: Array) -> tuple[Array, Array]:
        """Return the logs of other framed points, and the log of the `exp_jacobian` there."""
        raise NotImplementedError

    def each_coordinate(self, values: Array) -> Array:
        """Repeat each factor's value for each of its coordinates."""
        parts = zip(values, self.sizes)
        return jnp.concatenate([jnp.broadcast_to(v, (size, *v.shape)) for v, size in parts])

    def mean_squares(self, vector: Array) -> Array:
        """Return the mean square of each factor's coordinates."""
        parts = jnp.split(vector**2, np.cumsum(self.sizes)[:-1])
        return jnp.stack([jnp.sum(part, axis=0) / len(part) for part in parts])


def each_lane(function: Callable[..., Result], *args: Array) -> Result:
    """Apply a function of one point. With one lane it may run solvers, and be differentiated."""
    if args[0].shape[-1] > 1:
        return over_last_axis(function)(*args)
    return jax.tree.map(lambda a: a[..., None], function(*[arg[..., 0] for arg in args]))


def towards_first_axis(direction: Vector) -> Vector:
    """Return the normal of the reflection that takes a unit vector to the first axis, or zero."""
    normal = direction - np.eye(len(direction))[0]
    square = (normal**2).sum()
    return normal * (square > 1e-14) / (square + 1e-300) ** 0.5


def _lift(frame: ParallelFrame, point: Array) -> Array:
    return frame.with_frame(point)


def _exp(frame: ParallelFrame, framed: Array, vector: Array) -> tuple[Array, Array]:
    moved = frame.move(framed, vector)
    return moved, frame.point(moved)


def _log(frame: ParallelFrame, framed: Array, target: Array) -> tuple[Array, Array]:
    return frame.log(framed, target)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CartesianFrame(ParallelFrame):
    """For a geometry that has a `FlatFrame`. A framed point is its flat coordinates, reflected.

    The reflection, along the unit or zero vector `normal`, brings the factors in line with the
    axes.
    """

    normal: np.ndarray

    @property
    def is_flat(self) -> bool:
        return True

    def _reflect(self, coordinates: Array) -> Array:
        return coordinates - 2 * self.normal * jnp.sum(self.normal * coordinates)

    def with_frame(self, point: Array) -> Array:
        return self._reflect(moving_frame_of(self.geometry).lift(point)[0])

    def point(self, framed: Array) -> Array:
        return moving_frame_of(self.geometry).point(jax.vmap(self._reflect, -1, -1)(framed))

    def move(self, framed: Array, vector: Array) -> Array:
        return framed + vector

    def log(self, framed: Array, target: Array) -> tuple[Array, Array]:
        return target - framed, jnp.zeros(framed.shape[-1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TransportedFrame(ParallelFrame):
    """For any geometry. A framed point is a stack of the point and the frame's vectors.

    With `is_volume_first`, the points are matrices, and the first vector scales them.
    """

    is_volume_first: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def lanes(self) -> int:
        is_closed = all(map(self.geometry.has_closed_form, ("exp", "log")))
        return 8 if is_closed and not self.geometry.has_callbacks else 1

    def with_frame(self, point: Array) -> Array:
        axes = self.geometry.frame(point)
        if self.is_volume_first:
            scaling = frames.coordinates(self.geometry, point, axes, point)
            normal = towards_first_axis(scaling / jnp.linalg.norm(scaling))
            axes -= 2 * normal[:, None, None] * frames.combine(normal, axes)
        return jnp.concatenate([point[None], axes])

    def point(self, framed: Array) -> Array:
        return framed[0]

    def move(self, framed: Array, vector: Array) -> Array:
        return each_lane(self._move, framed, vector)

    def log(self, framed: Array, target: Array) -> tuple[Array, Array]:
        return each_lane(self._log, framed, target)

    def end(self, framed: Array, vector: Array) -> Array:
        return each_lane(lambda f, v: self._end(frames.combine(v, f[1:]), f[0]), framed, vector)

    def _end(self, velocity: Array, start: Array) -> Array:
        return self.geometry.quick_projection(self.geometry.exp(velocity, start))

    def _move(self, framed: Array, vector: Array) -> Array:
        geometry, start, axes = self.geometry, framed[0], framed[1:]
        velocity = frames.combine(vector, axes)
        if geometry.has_closed_form("parallel_transport"):
            end = self._end(velocity, start)
            axes = jax.vmap(lambda e: geometry.parallel_transport(e, start, end_point=end))(axes)
            return jnp.concatenate([end[None], axes])
        # The rotation in the derivative of exp is the transport, up to terms in |velocity|⁴.
        end, linear = jax.linearize(lambda v: geometry.exp(v, start), velocity)
        end, axes = geometry.quick_projection(end), jax.vmap(linear)(axes)
        if geometry.is_quotient:  # a Jacobi field does not stay horizontal
            axes = jax.vmap(geometry.to_tangent, (0, None))(axes, end)
        mixing = inv_sqrtm(frames.gram(geometry, axes, axes, end))
        axes = jax.vmap(frames.combine, (0, None))(mixing, axes)
        return jnp.where(jnp.all(vector == 0), framed, jnp.concatenate([end[None], axes]))

    def _log(self, framed: Array, target: Array) -> tuple[Array, Array]:
        geometry, start = self.geometry, framed[0]
        velocity, _ = geometry.log_and_square(target[0], start)
        coordinates = frames.coordinates(geometry, velocity, framed[1:], start)
        return coordinates, jnp.log(geometry.exp_jacobian(velocity, start))
