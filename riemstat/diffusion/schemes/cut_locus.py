"""Noticing a second way between two points, such as the other way round a circle.

Between the ends of a bridge the guide would seldom find it, unless it goes round an axis that is
known to close up. To the mean, it makes the drift jump.
"""

import math

import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.batching import map_rows
from riemstat.diffusion.frames.normal_coordinates import exps, logs
from riemstat.diffusion.schemes.guided import Interval
from riemstat.diffusion.schemes.integrator import Integrator
from riemstat.diffusion.schemes.scheme import Process
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.geometry.periods import wrap

_PROBES = 16
_CLEARLY_SHORTER = 0.999  # than a geodesic, by more than a solver's error
_STRAY = 1.5  # standard deviations beyond its ends, which one bridge in a hundred exceeds
_FREE_STRAY = 3.5  # standard deviations
_FOCUSED = 0.04  # below this J, geodesics meet in a family, which bridges do explore


def warn_of_second_geodesic(
    integrator: Integrator,
    starts: np.ndarray,
    ends: np.ndarray,
    variances: np.ndarray,
    share: float,
) -> None:
    """Warn if, between a start and its end, another route may hold this share of the density."""
    if not integrator.scheme.has_cut_locus or integrator.choice.is_flat:
        return
    slack = -2 * math.log(share) * variances  # the other route's squared length may be this longer
    found = _find_second_geodesics(integrator, starts, ends, slack, np.zeros(len(slack)))
    if integrator.geometry.is_quotient:  # a mirror may lie behind the start, too
        found |= _find_second_geodesics(integrator, ends, starts, slack, np.zeros(len(slack)))
    if integrator.geometry.periods is not None:
        found |= _find_other_turns(integrator, starts, ends, slack)
    if found.any():
        row, where = int(np.argmax(found)), "the two ends"
        if len(found) > 1:
            where = f"{found.sum():,} pairs of points, the first of which starts at row {row},"
        _warn(
            f"Between {where} a second route is nearly as likely as the shortest geodesic. Bridges "
            "seldom take it, so they and the density may miss its share, by more than any stated "
            "error. Use points that are closer in time.",
            ConvergenceWarning,
        )


def near_cut_locus(
    integrator: Integrator, means: np.ndarray, points: np.ndarray, margins: np.ndarray | float
) -> np.ndarray:
    """Tell which points are near a place where the shortest route to the mean changes sides.

    Near is within the margin, and at least halfway there from the mean. Axes that close up are
    left to `near_far_side`.
    """
    means, margins = np.broadcast_to(means, points.shape), np.broadcast_to(margins, len(points))
    return _find_second_geodesics(integrator, means, points, np.zeros(len(points)), margins)


def near_far_side(
    integrator: Integrator, processes: Process, framed_points: np.ndarray, times: np.ndarray | float
) -> np.ndarray:
    """Tell from which points a free path may pass opposite the mean, on an axis that closes up."""
    choice, (theta, sigma2, means) = integrator.choice, processes
    if choice.circumferences is None:
        return np.zeros(len(framed_points), bool)
    if choice.is_flat:
        offsets = wrap(framed_points - means, choice.circumferences)
    else:
        offsets = logs(integrator.geometry, framed_points, means)
    room = np.min(choice.circumferences / 2 - np.abs(offsets), axis=1)
    return room < _FREE_STRAY * np.sqrt(sigma2 * np.minimum(times, 0.5 / theta))


def may_pass_far_side(integrator: Integrator, process: Process, intervals: Interval) -> np.ndarray:
    """Tell the same of bridges, which have at most a quarter of a free path's variance."""
    return np.logical_or(
        *[
            near_far_side(integrator, process, ends, intervals.duration / 4)
            for ends in (intervals.start, intervals.end)
        ]
    )


def may_cross(integrator: Integrator, process: Process, intervals: Interval) -> np.ndarray:
    """Tell on which intervals a bridge may meet the jump of the drift, at the mean's cut locus."""
    count = len(intervals.duration)
    if not (integrator.scheme.has_cut_locus and process.theta > 0):
        return np.zeros(count, bool)
    # The symmetric scheme allows for the jump on an axis that closes up.
    crosses = may_pass_far_side(integrator, process, intervals) & (
        not integrator.scheme.is_symmetric
    )
    if integrator.choice.is_flat:
        return crosses
    margins = np.tile(_STRAY * np.sqrt(process.sigma2 * intervals.duration), 2)
    near = near_cut_locus(
        integrator, process.mean, np.concatenate([intervals.start, intervals.end]), margins
    )
    return crosses | near[:count] | near[count:]


def _find_second_geodesics(
    integrator: Integrator,
    starts: np.ndarray,
    ends: np.ndarray,
    slack: np.ndarray,
    margins: np.ndarray,
) -> np.ndarray:
    """Go on past each end. If a short cut appears within δ, a route is at most 2δ longer."""
    geometry = integrator.geometry
    around = integrator.choice.circumferences
    is_open = np.ones(geometry.dim, bool) if around is None else np.isinf(around)
    if not is_open.any():
        return np.zeros(len(starts), bool)
    velocities = logs(geometry, ends, starts) * is_open
    lengths = np.linalg.norm(velocities, axis=1)
    headings = np.where(lengths[:, None] > 0, velocities, np.eye(geometry.dim)[is_open][0])
    headings /= np.linalg.norm(headings, axis=1, keepdims=True)
    reach = (lengths + np.sqrt(lengths**2 + slack)) / 2 + np.minimum(lengths, margins)
    found = ~integrator.choice.is_shortest(reach)
    if found.any():
        beyond = exps(geometry, reach[found, None] * headings[found], starts[found])
        distances = np.linalg.norm(logs(geometry, beyond, starts[found]), axis=1)
        found[found] = distances < _CLEARLY_SHORTER * reach[found]
    if found.any():
        probes = np.linspace(lengths[found], reach[found], _PROBES, axis=1)
        rows = [probes[..., None] * headings[found, None], starts[found]]
        least = map_rows(_least_jacobian, geometry, rows, costly=integrator.frame.is_costly)
        found[found] = least > _FOCUSED
    return found


def _find_other_turns(
    integrator: Integrator, starts: np.ndarray, ends: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Try the line in the coordinates that goes the other way round each uncounted period."""
    geometry, around = integrator.geometry, integrator.choice.circumferences
    velocities, found = logs(geometry, ends, starts), np.zeros(len(starts), bool)
    entries, axes = slice(0), slice(0)
    for factor in geometry.all_factors():
        entries = slice(entries.stop, entries.stop + factor.size)
        axes = slice(axes.stop, axes.stop + factor.dim)
        is_counted = around is not None and np.isfinite(around[axes]).any()
        if factor.periods is None or factor.codim or is_counted:
            continue
        x, y = (each.reshape(len(each), -1)[:, entries] for each in (starts, ends))
        periods, most = factor.periods.ravel(), np.sum(velocities[:, axes] ** 2, axis=1) + slack
        for at in np.flatnonzero(np.isfinite(periods)):
            chords = wrap(y - x, periods)
            chords[:, at] -= np.copysign(periods[at], chords[:, at])
            found |= map_rows(_line_length, factor, [x, chords]) ** 2 < most
    return found


def _line_length(geometry: CompiledGeometry, start: Array, chord: Array) -> Array:
    start, chord = start.reshape(geometry.shape), chord.reshape(geometry.shape)
    shares = (np.arange(_PROBES) + 0.5) / _PROBES
    return lax.map(lambda share: geometry.norm(chord, start + share * chord), shares).mean()


def _least_jacobian(geometry: CompiledGeometry, vectors: Array, start: Array) -> Array:
    frame = geometry.frame(start)
    return lax.map(lambda v: geometry.exp_jacobian(frames.combine(v, frame), start), vectors).min()
