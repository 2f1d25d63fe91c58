"""Where chains begin: at the user's points, or at points found by a random search."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.tracing.trace import plain_call
from riemstat._validation import require_finite
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import candidate_points, clean_point, compile_geometry, off_manifold
from riemstat.geometry.derived.example_points import no_point_found
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import canonical
from riemstat.geometry.points import as_flat

Density = Callable[..., Any] | None
Start = ArrayLike | Mapping[str, object] | Sequence[Mapping[str, object]] | None

_RIVALS = 4  # a chain takes the best of this many points: few, so that chains start apart
_HOPELESS = -1e9  # a log density that calls for points of other scales
_FAR = 0.25  # as a share of the point's length


def find_starts(
    manifold: Manifold, log_density: Density, chains: int, rng: np.random.Generator
) -> np.ndarray:
    """Return one point for each chain, at which the density is finite."""
    found: list[tuple[float, np.ndarray]] = []
    refused: list[float] = []
    is_far = lambda: max(value for value, _ in found) < _HOPELESS
    for turn, batch in enumerate(candidate_points(manifold, rng)):
        for point in batch:
            value = density_at(log_density, point)
            if np.isfinite(value):
                found.append((value, point))
            else:
                refused.append(value)
            if len(found) == _RIVALS * chains and not is_far():
                break
        if len(found) >= chains and (turn or not is_far()):
            break
    if not found and not refused:
        raise no_point_found(manifold)
    if not found:
        kinds = " or ".join(sorted({_describe(value) for value in refused}))
        raise InputError(
            f"`log_density` is {kinds} at all {len(refused):,} points tried on {manifold!r}. "
            "Check it; if it is finite on a small part only, pass a point of that part as `start`."
        )
    groups = [found[chain % len(found) :: chains] for chain in range(chains)]
    return np.array([max(group, key=lambda pair: pair[0])[1] for group in groups])


def check_starts(manifold: Manifold, log_density: Density, chains: int, start: Start) -> np.ndarray:
    """Return the user's start, for each chain, on the manifold."""
    given, shape = as_flat(manifold, start, "start"), manifold.shape
    if given.shape == () and shape == (1,):
        given = given[None]
    if given.shape not in (shape, (chains, *shape)):
        raise InputError(
            f"`start` must be one point, of shape {shape}, or one for each chain, of shape "
            f"{(chains, *shape)}, but has shape {given.shape}."
        )
    require_finite(given, "start", len(shape))
    rows = given.reshape(-1, *shape)
    geometry = compile_geometry(manifold, rows[0])
    points, belongs = map_rows(clean_point, geometry, [rows])
    for at, row in enumerate(rows):
        name = "`start`" if given.shape == shape else f"row {at} of `start`"
        if not belongs[at]:
            points[at] = _projected(manifold, geometry, row, name)
        if not np.isfinite(value := density_at(log_density, points[at])):
            raise InputError(
                f"`log_density` is {_describe(value)} at {name}. Start where it is finite, or "
                "leave `start` out."
            )
    return np.broadcast_to(canonical(geometry, points), (chains, *shape))


def _projected(
    manifold: Manifold, geometry: CompiledGeometry, point: np.ndarray, name: str
) -> np.ndarray:
    (foot,), (inside,) = map_rows(_settle, geometry, [point[None]])
    distance = np.linalg.norm(foot - point)
    if not (inside and distance <= _FAR * np.linalg.norm(foot)):
        raise InputError(f"{off_manifold(manifold, name, point)} Or leave `start` out.")
    _warn(
        f"{name} is {distance:.3g} away from {manifold!r}, so it was projected onto it.",
        InputWarning,
    )
    return foot


def _settle(geometry: CompiledGeometry, point: Array) -> tuple[Array, Array]:
    return clean_point(geometry, geometry.quick_projection(point))


def density_at(log_density: Density, point: np.ndarray) -> float:
    """Return the log density by a plain call."""
    if log_density is None:
        return 0.0

    def checked(x: np.ndarray) -> Any:
        value = log_density(x)
        if isinstance(value, bool) or getattr(value, "dtype", None) == np.bool_:
            raise InputError(
                "`log_density` returned a truth value. For a flat density where a condition "
                "holds, return `np.where(condition, 0.0, -np.inf)`."
            )
        return value

    with user_code.running(checked=True):
        return float(plain_call(checked, [point], name="log_density", shape=()))


def _describe(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:+}"
