"""The Gibbs sampler for observations whose laws differ, by their rows of `fixed`.

Blocks have 2k rows or more, for k sums. Any k + 1 rows can move together, and such moves span the
fibre's tangent space; but a block of just that size would refresh one dimension at the price of k.
Half of the sweeps draw their blocks at random. The others sort the rows by a column of `fixed`, so
that the members of a small group meet. Neither choice reads the observations.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics import random
from riemstat.exact.parallel_runs import ConditionalLaw, require_full_rank
from riemstat.exact.row_function import RowFunction
from riemstat.exact.unlike_block import jacobian_of_sums, walk_block
from riemstat.geometry.derived.gauss_newton import row_norms
from riemstat.sampling.kernels.sweeps import shuffled_indices

_PINNED = 1 - 1e-9  # the leverage of a value that the sums determine


class Ordering(NamedTuple):
    """The rows sorted by a key, and for each place the first one that has the same key."""

    rows: np.ndarray
    firsts: np.ndarray

    @classmethod
    def by(cls, keys: np.ndarray) -> "Ordering":
        """Sort along the last axis."""
        is_new = np.diff(np.sort(keys), prepend=-1) > 0
        firsts = np.maximum.accumulate(is_new * np.arange(keys.shape[-1]), axis=-1)
        return cls(np.argsort(keys, kind="stable"), firsts)

    def draw(self, rng_state: Array) -> tuple[Array, Array]:
        """Return the rows with their ties in random order, and the next random state. In JAX."""
        places, rng_state = shuffled_indices(rng_state, len(self.rows), jnp.asarray(self.firsts))
        return jnp.asarray(self.rows)[places], rng_state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class UnlikeLaw(ConditionalLaw):
    """The density Π exp(log_base(xᵢ, zᵢ)) / J against area, on Σ sufficient(xᵢ, zᵢ) = sums."""

    sums: np.ndarray
    sufficient: RowFunction
    support: RowFunction | None
    log_base: RowFunction | None
    by_stratum: Ordering
    for_blocks: Ordering  # a stack, of which each sweep takes one
    sample_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    rows_per_sum: int = dataclasses.field(default=2, metadata={"static": True})  # in a block

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sample_shape

    def with_best_blocks(self) -> "UnlikeLaw":
        """Take larger blocks if the support has no edge, which any one value could run into."""
        far_out = np.outer([-1e3, 1e3], np.ones(self.shape))
        has_edge = self.support is not None or not np.isfinite(self.linearize(far_out)[0]).all()
        return self if has_edge else dataclasses.replace(self, rows_per_sum=4)

    def sweep(self, sample: Array, rng_state: Array) -> tuple[Array, Array]:
        n = len(sample)
        count = max(n // (self.rows_per_sum * len(self.sums)), 1)
        (which, start), rng_state = random.uniform(rng_state, (2,))
        chosen = (which * len(self.for_blocks.rows)).astype(int)
        order, rng_state = Ordering(*(stack[chosen] for stack in self.for_blocks)).draw(rng_state)
        places = ((start * n).astype(int) + jnp.arange(n - n % count)) % n
        blocks = order[places].reshape(count, -1)
        own_rng_states, rng_state = random.bits(rng_state, (count,))
        levels, rng_state = random.uniform(rng_state, (count,))
        chosen_blocks = sample[blocks], blocks, own_rng_states, levels
        moved = lax.map(lambda each: self._update(*each), chosen_blocks)
        return sample.at[blocks].set(moved, unique_indices=True), rng_state

    def _update(self, values: Array, rows: Array, rng_state: Array, level: Array) -> Array:
        move = walk_block(
            lambda x: self.sufficient(x, rows), lambda x: self.allows(x, rows), values, rng_state
        )
        log_ratio = move.log_ratio
        if self.log_base is not None:
            proposed = jnp.where(move.is_valid, move.values, jnp.nan)  # not to be called outside
            log_ratio += jnp.sum(self.log_base(proposed, rows) - self.log_base(values, rows))
        return jnp.where(move.is_valid & (jnp.log(level) < log_ratio), move.values, values)

    def allows(self, values: Array, rows: Array) -> Array:
        """Tell, for each of these rows, whether its value is in the support. In JAX."""
        if self.support is None:
            return jnp.ones(len(rows), bool)
        return (self.support(values, rows) > 0).all(axis=1)

    def shuffle(self, sample: Array, rng_state: Array) -> Array:
        drawn, _ = self.by_stratum.draw(rng_state)
        return sample.at[self.by_stratum.rows].set(sample[drawn], unique_indices=True)

    def linearize(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals, NaN outside the support, and the Jacobians at flat points."""
        return map_rows(_linearize, self, [points])

    def require_regular(self, sample: np.ndarray) -> None:
        require_full_rank(self.linearize(sample.reshape(1, -1))[1][0], sample)

    def verify(self, samples: np.ndarray) -> None:
        for function in filter(None, (self.sufficient, self.support, self.log_base)):
            function.verify(samples)

    def unlike_parts(self, samples: np.ndarray) -> list[np.ndarray]:
        (jacobian,) = self.linearize(samples[:1].reshape(1, -1))[1]
        leverages = np.sum(np.linalg.qr((jacobian / row_norms(jacobian)).T)[0] ** 2, axis=1)
        is_free = (leverages < _PINNED).reshape(self.shape[0], -1)
        values = samples.reshape(len(samples), *is_free.shape)
        rows, firsts = self.by_stratum
        return [
            values[:, stratum, coordinate]
            for stratum in np.split(rows, np.unique(firsts)[1:])
            for coordinate in np.flatnonzero(is_free[stratum].any(axis=0))
        ]


def _linearize(law: UnlikeLaw, position: Array) -> tuple[Array, Array]:
    sample, rows = position.reshape(law.shape), jnp.arange(law.shape[0])
    is_inside = law.allows(sample, rows).all()
    if law.log_base is not None:
        is_inside &= jnp.isfinite(law.log_base(jnp.where(is_inside, sample, jnp.nan), rows)).all()
    residual = jnp.where(is_inside, law.sufficient(sample, rows).sum(axis=0) - law.sums, jnp.nan)
    return residual, jacobian_of_sums(lambda x: law.sufficient(x, rows), sample)
