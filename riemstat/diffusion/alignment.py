"""Making the entries of paths and observations comparable, where a point has many coordinates."""

import numpy as np

from riemstat.geometry import orbits, periods
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold

_CHECKED = 64
_ROUNDS = 4


def are_in_orbits(manifold: Manifold, rows: np.ndarray) -> bool:
    """Tell whether rows are points that have other coordinates too. Noise may give other things."""
    if rows.shape[1:] != manifold.shape or not compile_geometry(manifold).has_orbits:
        return False
    known = rows[_are_known(rows, manifold.shape)][:_CHECKED]
    return bool(len(known) and manifold.belongs(known).all())


def aligned(manifold: Manifold, points: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """As `orbits.aligned`, but a point that is NaN, or whose base is, stays as it is."""
    points, bases = np.broadcast_arrays(points, bases)
    known, found = _are_known(points + bases, manifold.shape), points.copy()
    if known.any():
        found[known] = orbits.aligned(compile_geometry(manifold), points[known], bases[known])
    return found


def centres_of(manifold: Manifold, points: np.ndarray) -> np.ndarray:
    """Return the middle, at each time, of points of shape (paths, times, *shape).

    Angles are principal values, and the orbits of a quotient are aligned with one another.
    """
    geometry, known = compile_geometry(manifold), _are_known(points, manifold.shape)
    stand_ins = points[np.argmax(known, axis=0), np.arange(points.shape[1])]
    stand_ins[~known.any(axis=0)] = points[known][0]
    points = np.where(known.reshape(*known.shape, *[1] * len(manifold.shape)), points, stand_ins)
    if not geometry.is_quotient:
        average = periods.gathered(points, geometry.periods).mean(axis=0)
        return periods.wrap(average, geometry.periods)
    centres = points[0]
    for _ in range(_ROUNDS):
        centres = orbits.average_of(geometry, orbits.aligned(geometry, points, centres))
    return periods.wrap(orbits.gathered(geometry, centres), geometry.periods)


def _are_known(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.isfinite(points).all(axis=tuple(range(-len(shape), 0)))
