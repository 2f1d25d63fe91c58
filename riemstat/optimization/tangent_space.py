"""The geometry at a point that is checked already, which spares the public methods' checks."""

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled, fast_compile
from riemstat.geometry.compiled import CompiledGeometry


def frames_at(geometry: CompiledGeometry, points: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the tangent space at each point."""
    return map_rows(_frame, geometry, [points])


def entry_units(geometry: CompiledGeometry, point: np.ndarray) -> np.ndarray:
    """Return about how far each entry moves in a step whose frame coordinates are ±1."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, geometry.dim))
    return np.abs(from_frame_coords(geometry, signs, point)).max(axis=0)


def from_frame_coords(
    geometry: CompiledGeometry, coords: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Return the tangent vector that each row of `coords` gives in the manifold's frame."""
    return map_rows(_from_frame_coords, (geometry, point), [coords])


def inner_products(
    geometry: CompiledGeometry, vectors: np.ndarray, other: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Return the inner product of each of `vectors` with `other`."""
    return map_rows(_inner_product, (geometry, other, point), [vectors])


def norm(geometry: CompiledGeometry, vector: np.ndarray, point: np.ndarray) -> float:
    """Return the length of a tangent vector."""
    return float(np.sqrt(abs(inner_products(geometry, vector[None], vector, point)[0])))


def coordinates(
    geometry: CompiledGeometry, vectors: np.ndarray, frame: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Return the coordinates of each of `vectors` in `frame`, with shape (len(vectors), dim)."""
    return np.column_stack([inner_products(geometry, vectors, axis, point) for axis in frame])


def to_tangent(geometry: CompiledGeometry, vector: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return the tangent part of a vector."""
    return _to_tangent(geometry, vector, point)


def tangent_parts(geometry: CompiledGeometry, vectors: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Return `to_tangent` of many vectors, which share the work of finding the tangent space."""
    return map_rows(_tangent_parts, (geometry, point), [vectors], at_once=True)


def exp_or_none(
    geometry: CompiledGeometry, vector: np.ndarray, point: np.ndarray
) -> np.ndarray | None:
    """Return `exp` of a vector's tangent part, or None if that leaves the manifold."""
    end, inside = _exp(geometry, vector, point)
    return end if inside else None


def lowered(geometry: CompiledGeometry, vector: jax.Array, point: jax.Array) -> jax.Array:
    """In JAX: return the array whose dot product with any tangent vector u is ⟨u, vector⟩."""
    return jax.grad(geometry.inner_product)(vector, vector, point)


@fast_compile
def _frame(geometry: CompiledGeometry, point: jax.Array) -> jax.Array:
    return geometry.frame(point)


def _from_frame_coords(shared: tuple[CompiledGeometry, jax.Array], coords: jax.Array) -> jax.Array:
    geometry, point = shared
    return geometry.from_frame_coords(coords, point)


def _inner_product(
    shared: tuple[CompiledGeometry, jax.Array, jax.Array], vector: jax.Array
) -> jax.Array:
    geometry, other, point = shared
    return geometry.inner_product(vector, other, point)


def _tangent_parts(shared: tuple[CompiledGeometry, jax.Array], vectors: jax.Array) -> jax.Array:
    geometry, point = shared
    return jax.vmap(lambda vector: geometry.to_tangent(vector, point))(vectors)


@compiled
def _to_tangent(geometry: CompiledGeometry, vector: jax.Array, point: jax.Array) -> jax.Array:
    return geometry.to_tangent(vector, point)


@compiled
def _exp(
    geometry: CompiledGeometry, vector: jax.Array, point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    end = geometry.quick_projection(geometry.exp(geometry.to_tangent(vector, point), point))
    return end, geometry.contains(end)
