"""Telling whether modes are copies of one another, which differ only in signs or labels."""

import dataclasses

import numpy as np

from riemstat._numerics.random import new_rng_states
from riemstat.results.quantities import Quantities
from riemstat.sampling.adaptation.settings import Adaptation
from riemstat.sampling.modes.ascent import Climber, Ends
from riemstat.sampling.modes.basins import Basins
from riemstat.sampling.modes.landscape import Landscape

_ALIKE = 0.5  # the most by which copies differ: in the log density, and in a chain's sds
_DRAWS = 50  # of each chain, for those sds
_ROUNDING = 1e-12
_MOST_CLIMBS, _LEAST_GAIN = 30, 1e-3
_APART = 3.0  # sds, between distinct peaks
_VISITS, _THIN = 16, 20


def count_copies(basins: Basins, quantities: Quantities) -> int:
    """Count the peaks, if each has the height and the derived values of the highest; else give 0.

    Any other passes too if a short chain from it spends half its time on the copies' slopes. It is
    then a saddle or a bump, which by detailed balance the first chains enter as often as is due.
    """
    if not quantities.derived or basins.spikes:
        return 0
    landscape, climber = basins.landscape, basins.landscape.climber.uncorrelated()
    derived_at = lambda positions: quantities.joined_at(landscape.chain.target.points(positions))
    peaks = _climb_to_top(climber, basins.tops)
    top = peaks.rows(np.argmax(peaks.heights[:, 1], keepdims=True))
    at_top = derived_at(top.positions[None])
    at_draws = derived_at(landscape.visited[:, :: 1 + landscape.visited.shape[1] // _DRAWS])
    if at_top is None or at_draws is None:
        return 0
    allowed = _ALIKE * at_draws.std(axis=1).min(axis=0) + _ROUNDING * np.abs(at_top)

    def is_copy(ends: Ends) -> np.ndarray:
        values = derived_at(ends.positions[None])
        is_same = values is not None and np.all(np.abs(values - at_top) <= allowed, axis=2)[0]
        return is_same & (np.abs(ends.heights[:, 1] - top.heights[0, 1]) < _ALIKE)

    is_alike = is_copy(peaks)
    others = (_short_chain(landscape, climber, start) for start in peaks.positions[~is_alike])
    if not all(is_copy(_climb_to_top(climber, visited)).mean() >= 0.5 for visited in others):
        return 0
    is_near = landscape.distances(*[peaks.positions[is_alike]] * 2) < _APART
    return int(np.sum(~np.tril(is_near, -1).any(axis=1)))


def _short_chain(landscape: Landscape, climber: Climber, start: np.ndarray) -> np.ndarray:
    """Return some positions of a chain that tunes only its step."""
    scale = climber.chain.whitening.scale
    tuning = Adaptation(_THIN, initial_scale=scale.reshape(len(scale), -1), window_shares=())
    chain = dataclasses.replace(landscape.chain, adaptation=tuning, thin=1)
    state, done = chain.begin(start, new_rng_states(landscape.rng, 1)[0]), 0
    visited: list[np.ndarray] = []
    while len(visited) < _VISITS:
        state, _, count = chain.advance(state, done, _THIN - done % _THIN)
        if (done := done + count) % _THIN == 0:
            visited.append(state.walker.state.position)
    return np.array(visited)


def _climb_to_top(climber: Climber, starts: np.ndarray) -> Ends:
    """Repeat the search's brief climb until it gains nothing."""
    ends, at = climber.climb(starts, np.ones(len(starts))), np.arange(len(starts))
    for _ in range(_MOST_CLIMBS):
        later = climber.climb(ends.positions[at], np.ones(len(at)))
        rises = later.heights[:, 0] > ends.heights[at, 0] + _LEAST_GAIN
        for part, new in zip(ends, later):
            part[at] = new
        if not len(at := at[rises]):
            break
    return ends
