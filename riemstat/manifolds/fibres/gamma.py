"""`GammaFibre`: the positive samples with a given sum and product."""

import math
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import random
from riemstat._validation import as_float_array, as_positive, first_true, name_row
from riemstat.errors import InputError
from riemstat.geometry.block_update import BlockUpdate, shuffled_move
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.curve_walk import BlockMove
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.frozen import binding_of
from riemstat.geometry.hooks import NEARNESS
from riemstat.geometry.manifold import describe
from riemstat.geometry.signatures import Array
from riemstat.manifolds.fibres.additive import AdditiveFibre, as_sample, require_dimension
from riemstat.manifolds.fibres.gamma_block import draw_triple


class GammaFibre(AdditiveFibre, jax=True):
    """The samples of n positive numbers with a given sum and product, of dimension n - 2.

    It is Example 1B of Diaconis, Holmes and Shahshahani, "Sampling from a manifold". Given the
    two, a Gamma sample has the law that `rs.sample` draws with ``measure="coarea"``, whatever its
    shape and scale. The chart is ``x[2:]``, and covers each of the halves x[0] > x[1] and
    x[0] < x[1].

    Parameters
    ----------
    n : int
        At least 3.
    total : float
        The sum.
    log_product : float
        The sum of the logarithms, since the product itself soon overflows.
    minimum : float
        No value is below it: the fibre of the Gamma family truncated there.

    Examples
    --------
    >>> import riemstat as rs
    >>> fibre = rs.GammaFibre.through([1, 2, 3, 4])
    >>> fibre
    GammaFibre(4, 10, 3.17805)
    >>> fibre.from_coords([3, 4]).round(9)
    array([2., 1., 3., 4.])
    """

    def __init__(self, n: int, total: float, log_product: float, *, minimum: float = 0) -> None:
        self.total, self.log_product, self.minimum = total, log_product, minimum
        self._set_size(n, 2)
        self.total, self.log_product, self.minimum = self._checked()

    @classmethod
    def through(cls, x: Array, *, minimum: float = 0) -> "GammaFibre":  # type: ignore[override]
        """Return the fibre on which the sample `x`, of shape (n,), lies."""
        sample, least = as_sample(x, "x"), as_number(minimum, "minimum")
        if (outside := (sample <= 0) | (sample < least)).any():
            row = int(np.argmax(outside))
            fault = (
                "Gamma data must be positive. Model zeros apart, or drop the row"
                if sample[row] <= 0
                else f"`minimum` is {least:g}. Lower it, or drop the row"
            )
            raise InputError(f"row {row} of `x` is {sample[row]:g}, but {fault}.")
        require_dimension(len(sample), 2)
        return cls(len(sample), math.fsum(sample), math.fsum(np.log(sample)), minimum=least)

    def __repr__(self) -> str:
        minimum = f", minimum={self.minimum:g}" if self.minimum else ""
        return describe(self, f"{self.n}, {self.total:g}, {self.log_product:g}{minimum}")

    @property
    def sums(self) -> Array:  # type: ignore[override]
        """The sum, and the sum of the logarithms."""
        pair = [self.total, self.log_product]
        return jnp.stack(pair) if binding_of(self) else np.array(pair)

    def from_coords(self, coords: Array) -> np.ndarray:
        """Return the point with these chart coordinates and x[0] ≥ x[1].

        Shapes: (..., n - 2), giving (..., n).
        """
        rest = as_float_array(coords, "coords")
        if rest.shape[-1:] != (self.dim,):
            raise InputError(f"`coords` must have shape (..., {self.dim}), not {rest.shape}.")
        with np.errstate(all="ignore"):
            half = (self.total - rest.sum(axis=-1, keepdims=True)) / 2
            log_pair = self.log_product - np.log(rest).sum(axis=-1, keepdims=True)
            ratio = np.exp(log_pair - 2 * np.log(half))
            larger = 1 + np.sqrt(np.maximum(1 - ratio, 0))
            points = np.concatenate([half * larger, half * ratio / larger, rest], axis=-1)
        inside = (ratio[..., 0] <= 1 + 1e-12) & ((points > 0) & (points >= self.minimum)).all(-1)
        if not inside.all():
            raise InputError(
                f"{name_row('coords', first_true(~inside))} is outside the chart of {self!r}: no "
                "two allowed values complete its sum and product."
            )
        return points

    def _checked(self) -> tuple[float, float, float]:
        n, total = self.n, as_positive(self.total, "total")
        log_product = as_number(self.log_product, "log_product")
        minimum = as_number(self.minimum, "minimum")
        if not 0 <= minimum < total / n:
            raise InputError(
                f"`minimum` must be at least 0 and below the mean, {total / n:g}, not {minimum:g}."
            )
        most = n * math.log(total / n)
        if abs(log_product - most) <= 1e-15 * (n + abs(most)):
            raise InputError(
                "This sum and product force all values to be equal, to within rounding, so the "
                "fibre is a single point."
            )
        least = -math.inf
        if minimum:
            least = (n - 1) * math.log(minimum) + math.log(total - (n - 1) * minimum)
        if not least < log_product < most:
            raise InputError(
                f"No data have this sum and product: {n} values above {minimum:g} with sum "
                f"{total:g} have a `log_product` between {least:g} and {most:g}, not "
                f"{log_product:g}. It is the sum of the logarithms, not the product itself."
            )
        return total, log_product, minimum

    def parameters(self) -> Mapping[str, object]:
        numbers = zip(("total", "log_product", "minimum"), map(np.array, self._checked()))
        return dict(numbers)

    def _terms(self, observation: Array) -> Array:
        return jnp.stack([observation, jnp.log(observation)])

    def _allows(self, observation: Array) -> Array:
        return (observation > 0) & (observation >= self.minimum)

    def meets_equations(self, point: Array) -> Array:
        # Beside a tiny value the general test would let any product pass.
        same_product = jnp.abs(self.constraint(point)[1]) <= NEARNESS * self.n
        return same_product & AdditiveFibre.meets_equations(self, point)

    def block_update(self) -> BlockUpdate:
        return _TripleDraw()

    def regular_point(self) -> RegularPoint:
        point = next(GammaFibre.trial_points(self, np.random.default_rng(0)))[0]
        if not point.min() > 1e-150:
            raise InputError(
                f"Points of {self!r} hold values below 1e-150, at which its geometry overflows. "
                "Check `log_product`, or rescale the data."
            )
        return RegularPoint(point, 2, np.array([math.sqrt(self.n), np.linalg.norm(1 / point)]))

    def candidate_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return GammaFibre.trial_points(self, rng)

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return (self._some_points(rng, count) for count in (16, 64, 256))

    def _lookalike(self, geometry: CompiledGeometry, rng: np.random.Generator) -> np.ndarray | None:
        return self._some_points(rng, 1)[0]

    def _some_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return points of the fibre: powers of exponential samples, found by bisection."""
        total, log_product, minimum = self._checked()
        logs = np.log(rng.standard_exponential((count, self.n)))
        logs -= logs.max(axis=1, keepdims=True)
        log_power = np.zeros((count, 1))
        with np.errstate(divide="ignore"):
            for stride in 20 * 0.5 ** np.arange(60):
                weights = np.exp(np.exp(log_power) * logs)
                shares = weights / weights.sum(axis=1, keepdims=True)
                points = minimum + (total - self.n * minimum) * shares
                too_even = np.log(points).sum(axis=1, keepdims=True) > log_product
                log_power += np.where(too_even, stride, -stride)
        return points


class _TripleDraw(BlockUpdate, jax=True):
    """Three values, drawn exactly given their sum and product."""

    __traceable__ = ()
    is_additive = True

    def propose(
        self, units: jax.Array, block: jax.Array, rng_state: jax.Array, step: jax.Array | None
    ) -> BlockMove:
        level, rng_state = random.uniform(rng_state)
        values = units[block]
        drawn = draw_triple(values, level)
        is_inside = (drawn[0] > 0) & (drawn[0] >= self.geometry.parameter("minimum"))
        return shuffled_move(values, drawn, rng_state, is_inside)


def as_number(value: Array, name: str) -> float:
    """Return one finite number."""
    array = as_float_array(value, name)
    if array.ndim or not np.isfinite(array):
        raise InputError(f"`{name}` must be one finite number, not {value!r}.")
    return float(array)
