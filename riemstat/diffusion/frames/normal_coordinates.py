"""`log` and `exp` in the coordinates of `frame`, from NumPy. Each is compiled only once."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames


def logs(geometry: CompiledGeometry, points: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Return the normal coordinates of each point around its base, or around one base."""
    rows = np.broadcast_arrays(points, bases)
    return map_rows(log, geometry, rows, costly=not geometry.has_closed_form("log"))


def exps(geometry: CompiledGeometry, coordinates: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Return the points that have these normal coordinates."""
    rows = coordinates, np.broadcast_to(bases, (len(coordinates), *geometry.shape))
    return map_rows(exp, geometry, rows, costly=not geometry.has_closed_form("exp"))


def log(geometry: CompiledGeometry, point: Array, base: Array) -> Array:
    """In JAX, return one point's normal coordinates."""
    velocity, _ = geometry.shortest_geodesic(point, base)
    return frames.coordinates(geometry, velocity, geometry.frame(base), base)


def exp(geometry: CompiledGeometry, coordinates: Array, base: Array) -> Array:
    """In JAX, return one point."""
    velocity = frames.combine(coordinates, geometry.frame(base))
    return jnp.asarray(geometry.quick_projection(geometry.exp(velocity, base)))
