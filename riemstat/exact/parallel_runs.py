"""Parallel runs of the Gibbs sampler, of a fixed number of sweeps. Only their ends are kept."""

import abc
import dataclasses
import math

import jax
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._engine.tracing.verification import verify
from riemstat.errors import InputError
from riemstat.geometry.block_update import block_update_of
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import verify_geometry
from riemstat.geometry.sampling_coordinates import coordinates_of
from riemstat.sampling.kernels.sweeps import shuffled_indices, sweep_at_once

_NUMBERS_IN_A_CALL = 2**14


class ConditionalLaw(abc.ABC):
    """The law of a sample given its sufficient statistic. Subclasses are pytrees."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of a sample."""

    @abc.abstractmethod
    def sweep(self, sample: Array, rng_state: Array) -> tuple[Array, Array]:
        """Return the sample after a reversible sweep, and the next random state. In JAX."""

    @abc.abstractmethod
    def shuffle(self, sample: Array, rng_state: Array) -> Array:
        """Permute the observations that are exchangeable. In JAX."""

    @abc.abstractmethod
    def require_regular(self, sample: np.ndarray) -> None:
        """Refuse data from which no block could move."""

    @abc.abstractmethod
    def verify(self, samples: np.ndarray) -> None:
        """Raise unless the compiled forms of the user's functions are right at these samples."""

    def unlike_parts(self, samples: np.ndarray) -> list[np.ndarray]:
        """If rows differ in law, return the free values of each set of exchangeable ones.

        Shapes: (count, n, ...), giving several of (count, size of the set).
        """
        return []

    @property
    def capacity(self) -> int:
        """The number of runs in one call of compiled code."""
        return int(np.clip(_NUMBERS_IN_A_CALL // math.prod(self.shape), 4, 256))

    def run(self, starts: np.ndarray, rng_states: np.ndarray, sweeps: int) -> np.ndarray:
        """Return the end of one run for each random state, from one start or from one for each."""
        shape, capacity = self.shape, self.capacity
        starts, ends = np.broadcast_to(starts, (len(rng_states), *shape)), []
        for first in range(0, len(rng_states), capacity):
            used = min(capacity, len(rng_states) - first)
            points, own_rng_states = np.zeros((capacity, *shape)), np.zeros(capacity, np.uint64)
            points[:used], own_rng_states[:used] = starts[first:][:used], rng_states[first:][:used]
            ends.append(_run(self, points, own_rng_states, used, sweeps)[:used])
        return np.concatenate(ends)


@compiled
def _run(
    law: ConditionalLaw, points: Array, rng_states: Array, used: Array, sweeps: Array
) -> Array:
    def run(at: Array, points: Array) -> Array:
        start = points[at], rng_states[at]
        end = lax.fori_loop(0, sweeps, lambda _, now: law.sweep(*now), start)
        # A shuffle commutes with the sweeps, so the run is still its own reverse.
        return points.at[at].set(law.shuffle(*end))

    return lax.fori_loop(0, used, run, points)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NullLaw(ConditionalLaw):
    """For observations of one law: a fibre's geometry, and the log base density if not flat."""

    geometry: CompiledGeometry
    log_base: TracedFunction | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.geometry.shape

    def sweep(self, sample: Array, rng_state: Array) -> tuple[Array, Array]:
        made = sweep_at_once(self.geometry, sample.ravel(), rng_state, None, log_base=self.log_base)
        return made.position.reshape(self.shape), made.rng_state

    def shuffle(self, sample: Array, rng_state: Array) -> Array:
        return sample[shuffled_indices(rng_state, len(sample))[0]]

    def require_regular(self, sample: np.ndarray) -> None:
        if not block_update_of(self.geometry).is_exact:
            (jacobian,) = map_rows(_jacobian, self.geometry, [sample.reshape(1, -1)])
            require_full_rank(jacobian, sample)

    def verify(self, samples: np.ndarray) -> None:
        verify_geometry(self.geometry, samples)
        verify(self.log_base, samples.reshape(-1, 1, *self.shape[1:]))


def require_full_rank(jacobian: np.ndarray, sample: np.ndarray) -> None:
    """Refuse data at which the sufficient statistic loses rank."""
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
