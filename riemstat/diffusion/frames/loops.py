"""Finding the axes of the frame that close up, as those of a circle, a cylinder or a torus do."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat._validation import finite_rows
from riemstat.diffusion.frames.normal_coordinates import exps, logs
from riemstat.geometry.compiled import CompiledGeometry

OPEN = 1e100  # in JAX, for an infinite circumference, which would give NaN

_TRIALS = 128
_SAME = 1e-6
_STRAY = 5.0  # standard deviations
_SHOTS = 24


class Loops(NamedTuple):
    """Each axis's circumference, or infinity; and whether all else is plain Euclidean space."""

    circumferences: np.ndarray
    is_flat: bool


def to_shortest(gap: Array, circumferences: Array) -> Array:
    """In JAX, return the whole turns that make a gap shortest."""
    c = jnp.minimum(circumferences, OPEN)
    return -c * jnp.round(gap / c)


def find_loops(geometry: CompiledGeometry, points: np.ndarray, variance: float) -> Loops | None:
    """Look in each factor, for paths that stray from these points by this variance."""
    factors = geometry.all_factors()
    if len(factors) > 1 and geometry.traced("frame"):  # its axes may mix the factors
        return None
    columns = np.cumsum([factor.size for factor in factors])[:-1]
    parts = np.split(points.reshape(len(points), -1), columns, axis=1)
    found = [
        _of_factor(factor, part.reshape(-1, *factor.shape), _STRAY * math.sqrt(variance))
        for factor, part in zip(factors, parts)
    ]
    circumferences = np.concatenate([each.circumferences for each in found])
    if np.isinf(circumferences).all():
        return None
    return Loops(circumferences, all(each.is_flat for each in found))


def _of_factor(factor: CompiledGeometry, points: np.ndarray, stray: float) -> Loops:
    declared, lengths = factor.properties, None
    if not declared.has_no_cut_locus:
        if factor.periods is not None and not (factor.codim or factor.is_quotient):
            lengths = _from_periods(factor, points, stray)
        if lengths is None and factor.dim == 1:
            lengths = _of_closed_curve(factor, points, stray)
    if lengths is not None:
        return Loops(lengths, True)
    return Loops(np.full(factor.dim, np.inf), declared.is_flat and declared.has_no_cut_locus)


def _from_periods(factor: CompiledGeometry, points: np.ndarray, stray: float) -> np.ndarray | None:
    """Return the periods' lengths, if the metric is constant and each lies along one axis."""
    rng, periods = np.random.default_rng(0), np.array(factor.flat_periods)
    is_periodic, rows = np.isfinite(periods), points.reshape(len(points), -1)
    frame = map_rows(CompiledGeometry.frame, factor, [points[:1]]).reshape(factor.dim, -1)
    inverse = np.linalg.inv(frame)
    trials = rows[np.resize(rng.permutation(len(rows)), _TRIALS)]
    trials += rng.uniform(-stray, stray, trials.shape) @ frame
    trials += rng.random(trials.shape) * np.where(is_periodic, periods, 0.0)
    places = np.concatenate([rows, trials]).reshape(-1, *factor.shape)
    frames = map_rows(CompiledGeometry.frame, factor, [places]).reshape(-1, *frame.shape)
    loops = np.abs(periods[is_periodic, None] * inverse[is_periodic])
    is_along = loops > _SAME * loops.max(axis=1, keepdims=True)
    if np.any(np.abs(frames @ inverse - np.eye(factor.dim)) > _SAME) or is_along.sum() > len(loops):
        return None
    return np.where(is_along, loops, np.inf).min(axis=0)


def _of_closed_curve(
    curve: CompiledGeometry, points: np.ndarray, stray: float
) -> np.ndarray | None:
    """Return the length of a curve, if paths can reach its far side.

    Once past that, the distances onward and back add up to the length.
    """
    if curve.has_callbacks and not all(map(curve.has_closed_form, ("exp", "log"))):
        return None

    def distances(lengths: np.ndarray, starts: np.ndarray) -> np.ndarray:
        ends = exps(curve, lengths[:, None], starts)
        is_point = finite_rows(ends)
        ends[~is_point] = np.broadcast_to(starts, ends.shape)[~is_point]
        return np.where(is_point, np.abs(logs(curve, ends, starts)[:, 0]), np.nan)

    origin = points[len(points) // 2]
    reach = 2 * np.abs(logs(curve, points, origin)).max() + stray
    if not 0 < reach < math.inf:
        return None
    lengths = reach * 0.6 ** np.arange(_SHOTS)[::-1]
    back = distances(lengths, origin)
    is_past = back < 0.999 * lengths
    if not is_past.any():
        return None
    length = (lengths + back)[np.argmax(is_past)]
    # A geodesic that is reflected at an end comes back too, but not from all starts alike.
    starts = exps(curve, length * np.arange(4.0)[:, None] / 4, origin)
    if not np.isfinite(starts).all():
        return None
    around = distances(np.full(4, 0.6 * length), starts)
    return np.array([length]) if np.allclose(around, 0.4 * length, rtol=_SAME, atol=0) else None
