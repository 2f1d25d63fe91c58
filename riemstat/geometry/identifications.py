"""Noticing that one point has many coordinates, where the manifold says otherwise, or the reverse.

These are plain calls of what a user wrote, so they compile nothing.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat.errors import InputError, InputWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import as_written, compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.periods import as_periods
from riemstat.geometry.signatures import Array

Density = Callable[[np.ndarray], float]

_MOST_COORDINATES = 32
_USUAL_PERIODS = (1.0, np.pi, 2 * np.pi, 12.0, 24.0, 180.0, 360.0)
_FAR = 1000.37  # beyond any usual period, and no multiple of one
_SAME = 1e-7


def check_identifications(
    manifold: Manifold, points: np.ndarray, log_density: Density | None = None
) -> None:
    """Refuse `periods` that are false, and warn if periods or a quotient are not declared.

    With a `log_density` the points are where chains start, and else they are data.
    """
    if _is_periods_shadowed(manifold, points):
        _warn(
            f"{manifold!r} has an attribute `periods`, which riemstat does not read. If it is for "
            "angles, pass `periods=` to `Manifold.__init__`; if not, rename it.",
            InputWarning,
        )
    for own, columns in _written_in_numpy(manifold):
        rows, geometry = _part(points, own, columns), compile_geometry(own)
        if "is periodic" not in geometry.memo:
            _require_periodic(own, geometry, rows[0])
            geometry.memo["is periodic"] = True
        # Parameters that repeat are a surface of their own, so only say so if it would matter.
        for at, period in _periods_of_embed(own, geometry, rows[0]):
            moved = points[0].copy()
            moved.flat[columns.start + at] += period
            if log_density is None:
                matters = np.ptp(rows.reshape(len(rows), -1)[:, at]) > period / 2
            else:
                is_inside = manifold.belongs(moved)
                matters = is_inside and _is_same(log_density(moved), log_density(points[0]))
            if matters:
                _warn(
                    _advice_on_periods(own, f"`embed` repeats every {period:g}", at), InputWarning
                )
                return
    if message := undeclared_identification(manifold, points):
        _warn(message, InputWarning)


def undeclared_identification(manifold: Manifold, points: np.ndarray) -> str:
    """Return a message if `exp` and `log` take other coordinates for the same point."""
    for own, columns in _written_in_numpy(manifold):
        rows, geometry = _part(points, own, columns), compile_geometry(own)
        if "wrapping" not in geometry.memo:
            geometry.memo["wrapping"] = _wrapping(own, geometry, rows[0])
        if message := geometry.memo["wrapping"] or _aligning(own, geometry, rows):
            return message
    return ""


def _is_periods_shadowed(manifold: Manifold, points: np.ndarray) -> bool:
    """Tell whether the points span over half of what a class's own `periods` seems to declare."""
    if compile_geometry(manifold).periods is None:
        with contextlib.suppress(InputError):
            if periods := as_periods(manifold.periods, manifold.shape):
                return bool(np.any(2 * np.ptp(points, axis=0).ravel() > periods))
    return False


def _part(points: np.ndarray, factor: Manifold, columns: slice) -> np.ndarray:
    return points.reshape(len(points), -1)[:, columns].reshape(-1, *factor.shape)


def _written_in_numpy(manifold: Manifold, start: int = 0) -> Iterator[tuple[Manifold, slice]]:
    """Yield the factors that have a user's methods, each with its part of a flat point."""
    geometry = compile_geometry(manifold)
    if geometry.all_factors() != [geometry]:
        for factor in manifold.factors:  # type: ignore[attr-defined]
            yield from _written_in_numpy(factor, start)
            start += math.prod(factor.shape)
    elif geometry.has_traced_methods and not geometry.is_quotient:
        yield manifold, slice(start, start + geometry.size)


def _plainly(manifold: Manifold, name: str, *args: np.ndarray) -> np.ndarray:
    """Return a method's value; NaN if it has none, as it may not so far from the data."""
    with contextlib.suppress(Exception), user_code.running():
        return np.asarray(as_written(manifold, name)(*map(np.array, args)), float)
    return np.array(np.nan)


def _is_same(a: Array, b: Array) -> bool:
    return bool(np.abs(a - b).max() <= _SAME * np.abs([a, b]).max())


def _axes(point: np.ndarray, chosen: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield some of the chosen coordinates, each with its unit vector."""
    found = np.flatnonzero(np.broadcast_to(chosen, point.shape))
    for at in found[:: 1 + len(found) // _MOST_COORDINATES]:
        yield at, (np.arange(point.size) == at).reshape(point.shape) * 1.0


def _undeclared(geometry: CompiledGeometry) -> np.ndarray:
    return np.array(True) if geometry.periods is None else np.isinf(geometry.periods)


def _require_periodic(manifold: Manifold, geometry: CompiledGeometry, point: np.ndarray) -> None:
    vector = np.sin(np.arange(1.0, point.size + 1)).reshape(point.shape)
    before = {"embed": (), "inner_product": (vector, vector), "belongs": (), "in_domain": ()}
    for at, axis in _axes(point, ~_undeclared(geometry)):
        period = geometry.flat_periods[at]
        for name in filter(geometry.traced, before):
            here, *others = (
                _plainly(manifold, name, *before[name], point + turns * period * axis)
                for turns in (0, -1, 1)
            )
            if not all(_is_same(here, other) for other in others):
                raise InputError(
                    f"`periods` gives coordinate {at} of {manifold!r} the period {period:g}, but "
                    f"`{name}` changes when that is added to it. It must be the same at all the "
                    "coordinates of one point, so test no range of an angle."
                )


def _wrapping(manifold: Manifold, geometry: CompiledGeometry, point: np.ndarray) -> str:
    """Look for an `exp` or a `log` that takes whole periods off a long move along one axis."""
    if geometry.codim:  # such a move leaves the manifold, and a `log` may project it back
        return ""
    for at, axis in _axes(point, _undeclared(geometry)):
        far, ends = point + _FAR * axis, {}
        if geometry.traced("exp"):
            ends["exp"] = _plainly(manifold, "exp", 0 * point, far)
        if geometry.traced("log"):
            end = point + _plainly(manifold, "log", far, point)
            if np.abs(_plainly(manifold, "log", far, end)).max() <= _SAME:
                ends["log"] = end
        for name, end in ends.items():
            gap = np.abs(end - far)
            if np.sum(gap * axis) > _FAR / 2 and (gap * (1 - axis)).max() <= _SAME:
                return _advice_on_periods(manifold, f"`{name}` wraps around", at)
    return ""


def _periods_of_embed(
    manifold: Manifold, geometry: CompiledGeometry, point: np.ndarray
) -> list[tuple[int, float]]:
    """Return the coordinates in which `embed` repeats, each with its period."""
    if "periods of embed" not in geometry.memo:

        def repeats(shift: np.ndarray) -> bool:
            return all(
                _is_same(_plainly(manifold, "embed", x), _plainly(manifold, "embed", x + shift))
                for x in (point, point + 0.37 * shift)
            )

        found = []
        for at, axis in _axes(point, _undeclared(geometry) & bool(geometry.traced("embed"))):
            period = next((each for each in _USUAL_PERIODS if repeats(each * axis)), None)
            found += [(at, period)] if period and not repeats(0.37 * period * axis) else []
        geometry.memo["periods of embed"] = found
    return geometry.memo["periods of embed"]


def _advice_on_periods(manifold: Manifold, evidence: str, at: int) -> str:
    return (
        f"{manifold!r} seems to have an angle: {evidence} in coordinate {at}. Unless it is "
        "declared by `periods=`, means, standard deviations and integrals may be wrong."
    )


def _aligning(manifold: Manifold, geometry: CompiledGeometry, points: np.ndarray) -> str:
    """Look for a `log` that leads to other coordinates, which it then says are the same point."""
    if not (geometry.traced("log") and geometry.traced("exp")) or geometry.periods is not None:
        return ""
    for x, y in zip(points[:3], points[::-1]):
        end = _plainly(manifold, "exp", _plainly(manifold, "log", y, x), x)
        gap, apart = np.abs(end - y).max(), np.abs(_plainly(manifold, "log", y, end)).max()
        if gap > 1e-3 * np.abs(y - x).max() + _SAME * np.abs(y).max() and apart <= 1e-4 * gap:
            return (
                f"In {manifold!r} one point seems to have many coordinates: `log` is zero between "
                "two that differ. Unless it is written as an `rs.Quotient`, its curvature, "
                "standard deviations and integrals may be wrong."
            )
    return ""
