"""Parallel runs of the Gibbs sampler, of a fixed number of sweeps. Only their ends are kept."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.sampling.kernels.sweeps import shuffled_indices, sweep_at_once

_NUMBERS_IN_A_CALL = 2**14


class NullLaw(NamedTuple):
    """A fibre's compiled geometry, and the log of the family's base density if that is not flat."""

    geometry: CompiledGeometry
    log_base: TracedFunction | None

    @property
    def capacity(self) -> int:
        """The number of runs in one call of compiled code."""
        return int(np.clip(_NUMBERS_IN_A_CALL // self.geometry.size, 4, 256))

    def run(self, starts: np.ndarray, rng_states: np.ndarray, sweeps: int) -> np.ndarray:
        """Return the end of one run for each random state, from one start or from one for each."""
        shape, capacity = self.geometry.shape, self.capacity
        starts, ends = np.broadcast_to(starts, (len(rng_states), *shape)), []
        for first in range(0, len(rng_states), capacity):
            used = min(capacity, len(rng_states) - first)
            points, own_rng_states = np.zeros((capacity, *shape)), np.zeros(capacity, np.uint64)
            points[:used], own_rng_states[:used] = starts[first:][:used], rng_states[first:][:used]
            ends.append(_run(self, points, own_rng_states, used, sweeps)[:used])
        return np.concatenate(ends)


@compiled
def _run(law: NullLaw, points: Array, rng_states: Array, used: Array, sweeps: Array) -> Array:
    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return sweep_at_once(law.geometry, carry[0], carry[1], None, log_base=law.log_base)[:2]

    def run(at: Array, points: Array) -> Array:
        position, rng_state = lax.fori_loop(0, sweeps, sweep, (points[at].ravel(), rng_states[at]))
        # A shuffle commutes with the sweeps, so the run is still its own reverse.
        order, _ = shuffled_indices(rng_state, law.geometry.shape[0])
        return points.at[at].set(jnp.reshape(position, law.geometry.shape)[order])

    return lax.fori_loop(0, used, run, points)


def require_regular(geometry: CompiledGeometry, sample: np.ndarray) -> None:
    """Refuse data at which the sufficient statistic loses rank, since no block could move."""
    (jacobian,) = map_rows(_jacobian, geometry, [sample.reshape(1, -1)])
    if not np.isfinite(jacobian).all():
        row = int(np.argmin(np.isfinite(jacobian).all(axis=0))) // sample[0].size
        raise InputError(f"`sufficient` has no finite derivative at row {row} of `x`. Drop it.")
    for axis in (1, 0):
        sizes = np.abs(jacobian).max(axis=axis, keepdims=True)
        jacobian = jacobian / np.where(sizes > 0, sizes, 1.0)
    if (rank := np.linalg.matrix_rank(jacobian, rtol=1e-13)) < len(jacobian):
        raise InputError(
            f"The {len(jacobian)} numbers that `sufficient` returns vary in only {rank} ways "
            "around `x`. Drop any that is constant or a combination of the others, and check that "
            "`x` has enough distinct values."
        )


def _jacobian(geometry: CompiledGeometry, position: Array) -> Array:
    return coordinates_of(geometry).jacobian(position)
