"""The metric at a point that has been checked already, which spares the public methods' checks."""

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry.manifold import Manifold


def frames_at(geometry: Manifold, points: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the tangent space at each point."""
    return map_rows(_frame, geometry, [points])


def inner_products(
    geometry: Manifold, vectors: np.ndarray, other: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Return the inner product of each of `vectors` with `other`."""
    return map_rows(_inner_product, (geometry, other, point), [vectors])


def coordinates(
    geometry: Manifold, vectors: np.ndarray, frame: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Return the coordinates of each of `vectors` in `frame`, with shape (len(vectors), dim)."""
    return np.column_stack([inner_products(geometry, vectors, axis, point) for axis in frame])


def _frame(geometry: Manifold, point: jax.Array) -> jax.Array:
    return geometry.frame(point)


def _inner_product(shared: tuple[Manifold, jax.Array, jax.Array], vector: jax.Array) -> jax.Array:
    geometry, other, point = shared
    return geometry.inner_product(vector, other, point)
