"""`PowerSumFibre`: the samples in [0, 1] with given sums of their first powers."""

import math
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import random
from riemstat._validation import as_count
from riemstat.errors import InputError
from riemstat.geometry.block_update import BlockUpdate, shuffled_move
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.curve_walk import BlockMove
from riemstat.geometry.signatures import Array
from riemstat.manifolds.fibres.additive import AdditiveFibre, as_sample, as_sums, require_dimension
from riemstat.manifolds.fibres.power_sum_block import draw_roots
from riemstat.manifolds.fibres.smooth_family import fit_moments


class PowerSumFibre(AdditiveFibre, jax=True):
    """The samples of n numbers in [0, 1] with Σx = sums[0], Σx² = sums[1], and so on.

    It is the fibre of Neyman's smooth family, in section 4 of Diaconis, Holmes and Shahshahani,
    "Sampling from a manifold". Its dimension is n less the order, which is the number of sums,
    and its chart is ``x[order:]``.

    Parameters
    ----------
    n : int
        More than the order.
    sums : array_like, shape (order,)

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.PowerSumFibre.through([0.1, 0.2, 0.6, 0.7], order=2)
    PowerSumFibre(4, sums=[1.6, 0.9])
    """

    def __init__(self, n: int, sums: Array) -> None:
        self.sums = as_sums(sums)
        self._set_size(n, len(self.sums))
        PowerSumFibre.parameters(self)

    @classmethod
    def through(cls, x: Array, order: int = 4) -> "PowerSumFibre":  # type: ignore[override]
        """Return the fibre on which the sample `x`, of shape (n,), lies."""
        order = as_count(order, "order")
        sample = as_unit_sample(x, "x", order)
        fibre = cls(len(sample), [math.fsum(sample**power) for power in range(1, order + 1)])
        fibre._known = sample
        return fibre

    @property
    def order(self) -> int:
        """The highest power whose sum is fixed."""
        return len(self.sums)

    def parameters(self) -> Mapping[str, object]:
        sums = as_sums(self.sums)
        if len(sums) != self._equation_count:
            raise InputError(
                f"`sums` must hold {self._equation_count} numbers; make a new fibre for more."
            )
        if not _could_be_moments(np.concatenate([[1.0], sums / self.n])):
            raise InputError(
                f"No {self.n} values in [0, 1] have the power sums {sums.tolist()}. Pass the sums "
                "of x, x² and so on, in that order, and not their means."
            )
        return {"sums": sums}

    def _terms(self, observation: Array) -> Array:
        return jnp.stack([observation**power for power in range(1, self.order + 1)])

    def _allows(self, observation: Array) -> Array:
        return (observation >= 0) & (observation <= 1)

    def block_update(self) -> BlockUpdate:
        return _RootsDraw()

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if len(seeds := self._stratified(rng, 32)):
            yield seeds
        yield from super().trial_points(rng)

    def _lookalike(self, geometry: CompiledGeometry, rng: np.random.Generator) -> np.ndarray | None:
        return next(iter(self._stratified(rng, 1)), None)

    def _stratified(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return samples from the law that has these moments; none if rounding hides its spread."""
        raw = np.concatenate([[1.0], as_sums(self.sums) / self.n])
        variance = raw[2] - raw[1] ** 2 if self.order > 1 else (raw[1] * (1 - raw[1])) ** 2
        if not variance > 0:
            return np.empty((0, self.n))
        width = math.sqrt(variance)
        scaled = np.polynomial.Polynomial([-raw[1], 1.0]) / width
        moments = [(scaled**j).coef @ raw[: j + 1] for j in range(1, self.order + 1)]
        fit = fit_moments(raw[1], width, np.array(moments))
        strata = rng.permuted(np.tile(np.arange(self.n), (count, 1)), axis=1)
        return np.interp((strata + rng.uniform(size=strata.shape)) / self.n, fit.cdf, fit.nodes)


class _RootsDraw(BlockUpdate, jax=True):
    """One value more than the order, drawn exactly given their power sums."""

    __traceable__ = ()
    is_additive = True

    def propose(
        self, units: jax.Array, block: jax.Array, rng_state: jax.Array, step: jax.Array | None
    ) -> BlockMove:
        own_rng_state, rng_state = random.bits(rng_state)
        values = units[block]
        return shuffled_move(values, draw_roots(values, own_rng_state), rng_state, True)


def as_unit_sample(x: Array, name: str, order: int) -> np.ndarray:
    """Return values in [0, 1], with enough of them distinct to be a regular point of a fibre."""
    sample = as_sample(x, name)
    if (outside := (sample < 0) | (sample > 1)).any():
        row = int(np.argmax(outside))
        raise InputError(
            f"row {row} of `{name}` is {sample[row]:g}, outside [0, 1]. Put the data through a "
            "distribution function first."
        )
    require_dimension(len(sample), order)
    if (distinct := len(np.unique(sample))) < order:
        raise InputError(
            f"`{name}` has only {distinct} distinct values, so it is a singular point of the "
            f"fibre of order {order}. Lower `order`, or use data that are less rounded."
        )
    return sample


def _could_be_moments(moments: np.ndarray) -> bool:
    """Hausdorff's conditions: no square, times 1, u, 1 - u or u (1 - u), has a negative mean."""
    for weighted in (moments, moments[1:], -np.diff(moments), -np.diff(moments[1:])):
        index = np.arange((len(weighted) + 1) // 2)
        if len(index) and np.linalg.eigvalsh(weighted[index[:, None] + index])[0] < -1e-13:
            return False
    return True
