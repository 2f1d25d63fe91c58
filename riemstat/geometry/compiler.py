"""All that other folders, and classes written in JAX, need in order to compile a manifold."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._validation import as_float_array
from riemstat.errors import InputError
from riemstat.geometry._compile.build import Builder, compile_geometry, partial_geometry
from riemstat.geometry._compile.faults import clean_point, off_manifold, validate_points
from riemstat.geometry._compile.public_method import given_functions
from riemstat.geometry._compile.resolution import Resolution
from riemstat.geometry._compile.state import Space, cache_of, state_of
from riemstat.geometry._compile.verification import GeometryRecord, verify_geometry
from riemstat.geometry.markers import markers_of
from riemstat.geometry.metric import Metric
from riemstat.geometry.properties import Properties
from riemstat.geometry.signatures import DOMAIN, PROPERTIES, Array

__all__ = [
    "Builder",
    "GeometryRecord",
    "clean_point",
    "compile_geometry",
    "given_functions",
    "off_manifold",
    "partial_geometry",
    "validate_points",
    "verify_geometry",
]


def properties_of(manifold: Space) -> Properties:
    """Return the declared properties that hold, whatever else a subclass uses their names for."""
    return Properties(*map(Resolution(manifold).declares, PROPERTIES))


def overrides(manifold: Space, name: str) -> bool:
    """Tell, without compiling, whether a method is other than the generic default."""
    return Resolution(manifold).overrides(name)


def is_forwarded(manifold: Space, name: str) -> bool:
    """Tell whether a method is a product's, which calls that of each factor."""
    return markers_of(Resolution(manifold)[name].function).is_forwarded


def as_written(manifold: Space, name: str) -> Callable[..., Array]:
    """Return a method that was written in NumPy, with no checks and no tracing."""
    return Resolution(manifold)[name].bound(name)


def held_metric(manifold: Space) -> Metric | None:
    """Return the metric object that a manifold was given, if any."""
    return state_of(manifold).current_metric


def has_assigned_members(manifold: Space) -> bool:
    """Tell whether this instance was given methods or properties of its own."""
    return not all(isinstance(change, Metric) for change in state_of(manifold).changes)


def warnings_given(manifold: Space) -> set[str]:
    """Return the record by which tracing warns only once for each manifold."""
    return cache_of(manifold).warned


def nan_outside(manifold: Space, point: jax.Array) -> jax.Array:
    """In JAX: return the point, or NaN if it is outside the domain, which a subclass may narrow."""
    return jnp.where(compile_geometry(manifold).contains(point), point, jnp.nan)


def candidate_points(manifold: Space, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield what the hook of this name does, less any point that does not belong."""
    for points in as_written(manifold, "candidate_points")(rng):
        yield _belonging(manifold, "candidate_points", points)


def draw_points(manifold: Space, rng: np.random.Generator, count: int) -> np.ndarray:
    """Return what the hook of this name does, less any point that does not belong."""
    return _belonging(manifold, "draw_points", as_written(manifold, "draw_points")(rng, count))


def _belonging(manifold: Space, hook: str, points: np.ndarray) -> np.ndarray:
    resolution = Resolution(manifold)
    if resolution[hook].is_jax and not resolution.is_outdated(resolution[hook], *DOMAIN):
        return points
    points = as_float_array(points, f"the result of {hook}")
    if points.shape[1:] != manifold.shape or not points.ndim:
        wanted = ", ".join(map(str, ("N", *manifold.shape)))
        raise InputError(f"`{hook}` must give points in the shape ({wanted}), not {points.shape}.")
    if not len(points):
        return points
    return points[map_rows(clean_point, compile_geometry(manifold, points[0]), [points])[1]]
