"""Scalar curvature from differences. In JAX, for a batch of points."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.xla.unrolling import over_last_axis
from riemstat.geometry.compiled import CompiledGeometry

SIDE = 0.1  # the h of `from_distances`, as a share of a typical distance

Accelerations = Callable[[Array, Array], Array]  # of a batch of vectors, at a batch of points


def _planes(dim: int) -> Array:
    return jnp.asarray(np.transpose(np.triu_indices(dim, 1)))


def from_distances(geometry: CompiledGeometry, points: Array, frame: Array, h: Array) -> Array:
    """Return twice the sum of the sectional curvatures K of the frame's planes.

    For orthonormal a and b, dist²(Exp ha, Exp hb) = 2h² − h⁴ K / 3 + O(h⁵). The mean over h and −h
    has no odd terms.
    """
    axes = jnp.concatenate([frame, -frame])
    ends = lax.map(lambda axis: over_last_axis(geometry.exp)(h * axis, points), axes)

    def add_plane(total: Array, pair: Array) -> tuple[Array, None]:
        squared = over_last_axis(geometry.squared_dist)(ends[pair[0]], ends[pair[1]])
        return total + 3 * (2 - squared / h**2) / h**2, None

    pairs = jnp.concatenate([_planes(geometry.dim), _planes(geometry.dim) + geometry.dim])
    return lax.scan(add_plane, jnp.zeros(points.shape[-1]), pairs)[0]


def from_acceleration(
    geometry: CompiledGeometry,
    accelerations: Accelerations,
    points: Array,
    frame: Array,
    h: Array,
    unit: Array,
) -> Array:
    """Return Σ ⟨R(a, b) b, a⟩ over pairs from the frame, by forward differences of step h.

    With B = −Γ the bilinear form of the geodesic acceleration,

        R(a, b) b = ∂_b B(a, b) − B(b, B(a, b)) − ∂_a B(b, b) + B(a, B(b, b)).

    Each term is a value of B, so one loop holds the geometry's acceleration only once. `unit` is
    a typical length, so that polarization adds vectors of like size.
    """

    def bilinear(at: Array, left: Array, right: Array) -> Array:
        """Return B(u, v) = (B(u + v, u + v) − B(u − v, u − v)) / 4, for stacks of two."""
        vectors = jnp.concatenate([*(left + right), *(left - right)], axis=-1)
        found = accelerations(vectors, jnp.concatenate([*at, *at], axis=-1))
        found = jnp.moveaxis(found.reshape(*geometry.shape, 2, len(at), -1), (-3, -2), (0, 1))
        return (found[0] - found[1]) / 4

    def add_plane(total: Array, pair: Array) -> tuple[Array, None]:
        a, b = frame[pair[0]], frame[pair[1]]

        def evaluate(turn: Array, values: Array) -> Array:
            # B(a, b) and B(b, b) here; then a little way along b and a; then B of the first two.
            at = points + jnp.where(turn == 1, h, 0.0) * jnp.stack([b, a])
            left = jnp.where(turn == 2, jnp.stack([b, a]), jnp.stack([a, b]))
            right = jnp.where(turn == 2, values[0] * unit, jnp.stack([b, b]))
            return lax.dynamic_update_index_in_dim(values, bilinear(at, left, right), turn, 0)

        here, beside, twice = lax.fori_loop(0, 3, evaluate, jnp.zeros((3, 2, *points.shape)))
        halves = (beside - here) / h - twice / unit
        return total + 2 * over_last_axis(product)(halves[0] - halves[1], a, points), None

    def product(vector: Array, axis: Array, point: Array) -> Array:
        return geometry.inner_product(geometry.to_tangent(vector, point), axis, point)

    return lax.scan(add_plane, jnp.zeros(points.shape[-1]), _planes(geometry.dim))[0]
