"""Taking a collection of points from the user."""

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._validation import as_float_array, finite_rows, first_true, name_row, require_finite
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import (
    clean_point,
    compile_geometry,
    off_manifold,
    overrides,
    validate_points,
    verify_geometry,
)
from riemstat.geometry.derived import constraint
from riemstat.geometry.identifications import check_identifications
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.named_parts import pack
from riemstat.geometry.orbits import canonical
from riemstat.geometry.periods import warn_of_degrees
from riemstat.geometry.product import layout_of

_DIFFERENCE = 1e-6  # as a share of each coordinate
_SOLVED = 1e-12  # a residual, over the size of its equation's terms


def is_geomstats_space(thing: object) -> bool:
    """Tell whether this is one of geomstats' manifolds, without importing geomstats."""
    return any(kind.__module__ == "geomstats.geometry.manifold" for kind in type(thing).__mro__)


def require_manifold(manifold: object) -> None:
    """Refuse anything but an instance of `Manifold`."""
    if is_geomstats_space(manifold):
        raise InputError(
            f"`manifold` is geomstats' {type(manifold).__name__}. Convert it first, with "
            "`rs.from_geomstats(space)`."
        )
    if not isinstance(manifold, Manifold):
        kind = type(manifold).__name__
        found = f"the class {manifold.__name__}" if isinstance(manifold, type) else f"a {kind}"
        raise InputError(
            f"`manifold` must be an instance of riemstat's Manifold, such as rs.Sphere(2), but is "
            f"{found}."
        )


def as_flat(manifold: Manifold, points: object, name: str) -> np.ndarray:
    """Return points as an array, unchecked. Those of a named product may be a mapping."""
    return as_float_array(pack(layout_of(manifold), points, name), name)


def as_points(manifold: Manifold, points: object, name: str = "points") -> np.ndarray:
    """Return a new array of shape (N, *shape), N > 0, with rounding off the manifold removed.

    Where a point has many coordinates, it gets the same ones whichever were given.
    """
    require_manifold(manifold)
    array, shape = as_flat(manifold, points, name), manifold.shape
    if not array.size:
        raise InputError(f"`{name}` holds no points; at least one is needed.")
    if shape == (1,) and array.ndim == 1:
        array = array[:, None]
    leading = array.shape[: max(array.ndim - len(shape), 0)]
    if array.shape[len(leading) :] != shape:
        wanted = ", ".join(map(str, ("N", *shape)))
        is_stack = len(shape) == 2 and array.shape[1:] == shape[1:] and not len(array) % shape[0]
        raise InputError(
            f"`{name}` must have shape ({wanted}), with one point in each row, but has shape "
            f"{array.shape}."
            + f" If matrices are stacked in it, pass np.reshape({name}, {(-1, *shape)})."
            * is_stack
        )
    require_finite(array, name, len(shape))
    rows = array.reshape(-1, *shape)
    geometry = compile_geometry(manifold, rows[0])
    cleaned, good = _cleaned(manifold, geometry, rows)
    verify_geometry(geometry, rows)
    if not good.all():
        index = first_true(~good.reshape(leading))
        raise off_manifold(manifold, name_row(name, index), array[index])
    validate_points(geometry, cleaned)
    check_identifications(manifold, cleaned)
    warn_of_degrees(rows.reshape(len(rows), -1), geometry.flat_periods, name)
    return canonical(geometry, cleaned)


def contains(geometry: CompiledGeometry, points: np.ndarray) -> np.ndarray:
    """Tell which points, that meet the equations or are NaN, are on the manifold."""
    is_finite = finite_rows(points)
    return is_finite & map_rows(CompiledGeometry.contains, geometry, [points])


def embed_rows(manifold: Manifold | None, rows: np.ndarray) -> np.ndarray:
    """Return flattened points in ambient space; the very array `rows` if they are already there."""
    # Asking for the default `embed` would round the points, and can compile for long.
    if manifold is None or not overrides(manifold, "embed"):
        return rows
    embedded = np.reshape(manifold.embed(rows.reshape(-1, *manifold.shape)), (len(rows), -1))
    return rows if np.array_equal(embedded, rows) else embedded


def _cleaned(
    manifold: Manifold, geometry: CompiledGeometry, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `clean_point` of each row, by the cheapest way that the geometry allows."""
    if not (geometry.codim or geometry.has_traced_methods):  # there is nothing to solve
        return map_rows(_clean_all, geometry, [rows], at_once=True)
    if not (isinstance(manifold, LevelSet) and geometry.properties.has_costly_solvers):
        return map_rows(clean_point, geometry, [rows])
    cleaned, good = rows.copy(), _are_zeros(geometry, rows)
    if (rest := ~good).any():
        cleaned[rest], good[rest] = map_rows(clean_point, geometry, [rows[rest]])
    return cleaned, good


def _are_zeros(geometry: CompiledGeometry, rows: np.ndarray) -> np.ndarray:
    """Tell which rows are in a level set's support, and solve its equations to rounding.

    A sampler's draws do. That takes no Jacobian, where `clean_point` takes several for each row.
    The size of each equation's terms comes from differences at the first row.
    """
    flat = rows.reshape(len(rows), -1)
    residuals, is_inside = map_rows(_residual_and_support, geometry, [flat])
    steps = _DIFFERENCE * constraint.term_sizes(flat[0])
    beside = map_rows(_residual_and_support, geometry, [flat[0] + np.diag(steps)])[0]
    with np.errstate(all="ignore"):
        terms = constraint.term_sizes(flat) @ np.abs((beside - residuals[0]) / steps[:, None])
    return is_inside & np.all(np.isfinite(terms) & (np.abs(residuals) <= _SOLVED * terms), axis=1)


def _residual_and_support(
    geometry: CompiledGeometry, position: jax.Array
) -> tuple[jax.Array, jax.Array]:
    is_inside = geometry.contains(position.reshape(geometry.shape))
    return constraint.residual(geometry, position), is_inside


def _clean_all(geometry: CompiledGeometry, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda point: clean_point(geometry, point))(points)
