"""Geodesics together with their Jacobi fields, for many points at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.callbacks import callback
from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics import dense
from riemstat._numerics.row_space import row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames, geodesic_equation
from riemstat.geometry.derived.lengths import coordinate_scales

_GEODESICS_TOGETHER = 48  # enough to fill the processor's vectors, and few enough to be alike


class Shot(NamedTuple):
    """A geodesic, and how it changes to first order when its end is moved. Points are flat.

    To move the end by `gap`, add ``change = steering @ gap`` to `velocity`. The end velocity then
    changes by ``change @ turning``.
    """

    frame: Any  # (dim, size), at the start
    velocity: Any  # (dim,), in that frame
    end: Any  # (size,)
    end_velocity: Any  # (size,)
    steering: Any  # (dim, size)
    turning: Any  # (dim, size)
    units: Any  # (size,), the length of a unit change in each entry of the end


def shoot(
    geometry: CompiledGeometry, points: np.ndarray, vectors: np.ndarray, tolerance: float
) -> Shot:
    """Follow the geodesic from each point. A failure is NaN, and takes a few others with it."""
    # Python gains nothing from a batch, and would pay for its padding.
    has_callbacks = callback.functions_among(
        list(map(np.asarray, jax.tree_util.tree_leaves(geometry)))
    )
    size = 1 if has_callbacks else max(1, _GEODESICS_TOGETHER // (geometry.dim + 1))
    # A batch takes the steps of its hardest geodesic, so those of like length go together.
    order = np.argsort(np.sum(vectors.reshape(len(vectors), -1) ** 2, axis=1), kind="stable")
    batches = np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size)
    rows = [points[batches], vectors[batches]]
    shots = map_rows(_shoot_batch, (geometry, tolerance), rows, costly=True)
    places = np.divmod(np.argsort(order), size)
    return Shot(*[array[places] for array in shots])


def _shoot_batch(
    shared: tuple[CompiledGeometry, jax.Array], points: jax.Array, vectors: jax.Array
) -> Shot:
    """Shoot in JAX, along with the neighbouring geodesics.

    The Jacobi fields are forward differences. Their error only multiplies a gap that is already
    small, and the program then holds no higher derivative of the geometry than `exp` does.
    """
    geometry, tolerance = shared
    dim, count = geometry.dim, len(points)

    def fan(point: jax.Array, vector: jax.Array) -> tuple[jax.Array, ...]:
        frame = geometry.frame(point)
        vector = geometry.to_tangent(vector, point)  # a predicted one is tangent to first order
        velocity = frames.coordinates(geometry, vector, frame, point)
        rounding = 2.3e-16 * dense.length(coordinate_scales(geometry, point) * point.ravel())
        h = jnp.maximum(1e-6 * dense.length(velocity), 1e5 * rounding)
        return (
            frame.reshape(dim, -1),
            velocity,
            h,
            vector + h * jnp.concatenate([0 * frame[:1], frame]),
        )

    def linearize(h: jax.Array, ends: jax.Array, rates: jax.Array) -> tuple[jax.Array, ...]:
        units = coordinate_scales(geometry, ends[0].reshape(geometry.shape))
        if dim < geometry.size:  # a gap across the manifold has no length in the metric
            units = jnp.full_like(units, units.max())
        fields = row_space((ends[1:] - ends[0]) / h * units, dim)
        steering = dense.matmul(fields.mixing.T, fields.basis) * units
        return ends[0], rates[0], steering, (rates[1:] - rates[0]) / h, units

    frame, velocity, h, fans = jax.vmap(fan)(points, vectors)
    starts = jnp.repeat(points, dim + 1, axis=0)
    arrivals = geodesic_equation.flow_together(
        geometry, fans.reshape(starts.shape), starts, tolerance
    )
    ends, rates = (array.reshape(count, dim + 1, -1) for array in arrivals)
    return Shot(frame, velocity, *jax.vmap(linearize)(h, ends, rates))
