"""Choosing among the coordinates of a point, where periods or a quotient give it many. In NumPy.

Entries can be compared, averaged or plotted only once that choice is made alike for all points.
"""

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.geometry import periods
from riemstat.geometry.compiled import CompiledGeometry

_MOST_AVERAGED = 1000
_MOST_ROUNDS = 50
_SETTLED = 1e-10


def aligned(geometry: CompiledGeometry, points: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """Return the member of each point's orbit that is nearest to its base, or to one base."""
    if not geometry.is_quotient:
        return periods.nearest(points, bases, geometry.periods)
    points, bases = np.broadcast_arrays(points, bases)
    rows = [each.reshape(-1, *geometry.shape) for each in (points, bases)]
    return map_rows(CompiledGeometry.align, geometry, rows).reshape(points.shape)


def canonical(geometry: CompiledGeometry, points: np.ndarray) -> np.ndarray:
    """Return one fixed member of each orbit, so that no result depends on which was given."""
    if geometry.is_quotient:
        origins = [
            each.parameter("origin").ravel() if each.is_quotient else np.zeros(each.size)
            for each in geometry.all_factors()
        ]
        points = aligned(geometry, points, np.concatenate(origins).reshape(geometry.shape))
    return periods.wrap(points, geometry.periods)


def gathered(geometry: CompiledGeometry, points: np.ndarray) -> np.ndarray:
    """Return points, of shape (N, *shape), aligned with their own average.

    It is Gower's iteration, from "Generalized Procrustes analysis".
    """
    if not geometry.is_quotient:
        return periods.gathered(points, geometry.periods)
    some = canonical(geometry, points[:: 1 + len(points) // _MOST_AVERAGED])
    centre = periods.gathered(some, geometry.periods)[0]
    for _ in range(_MOST_ROUNDS):
        average = aligned(geometry, some, centre).mean(axis=0)
        (settled,), (is_inside,) = map_rows(settle, geometry, [average[None]])
        if not is_inside or np.abs(settled - centre).max() <= _SETTLED * np.abs(centre).max():
            break
        centre = settled
    return aligned(geometry, points, canonical(geometry, centre))


def average_of(geometry: CompiledGeometry, points: np.ndarray) -> np.ndarray:
    """Return a point near the average of each column of aligned points; or else its first."""
    settled, is_inside = map_rows(settle, geometry, [points.mean(axis=0)])
    return np.where(is_inside.reshape(-1, *[1] * len(geometry.shape)), settled, points[0])


def settle(geometry: CompiledGeometry, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """In JAX: return a point near an average of points, and whether it is in the domain."""
    settled = geometry.quick_projection(point)
    return settled, geometry.contains(settled)
