"""`GammaFibre`: the positive samples with a given sum and product."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat._numerics import random
from riemstat._validation import as_float_array, as_positive, first_true, name_row
from riemstat.errors import InputError
from riemstat.geometry import block_update
from riemstat.geometry._compile.build import Recording
from riemstat.geometry.derived import curve_walk
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.hooks import NEARNESS
from riemstat.manifolds.fibres.additive import AdditiveFibre, as_sample, require_dimension
from riemstat.manifolds.fibres.gamma_block import draw_triple


class GammaFibre(AdditiveFibre):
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
        No value is below it: the fibre of the three-parameter Gamma family.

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
    def through(cls, x: Any, *, minimum: float = 0) -> "GammaFibre":  # type: ignore[override]
        """Return the fibre on which the sample `x`, of shape (n,), lies."""
        sample, least = as_sample(x, "x"), _as_number(minimum, "minimum")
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
        return f"{type(self).__name__}({self.n}, {self.total:g}, {self.log_product:g}{minimum})"

    @property
    def sums(self) -> Any:  # type: ignore[override]
        """The sum, and the sum of the logarithms."""
        pair = [self.total, self.log_product]
        return jnp.stack(pair) if "_layout" in vars(self) else np.array(pair)

    def from_coords(self, coords: Any) -> np.ndarray:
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
        log_product = _as_number(self.log_product, "log_product")
        minimum = _as_number(self.minimum, "minimum")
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

    def _parameters(self) -> dict[str, Any]:
        numbers = zip(("total", "log_product", "minimum"), map(np.array, self._checked()))
        return {"shape": self.shape, **dict(numbers)}

    def _arguments(self) -> dict[str, Any]:
        return {"n": self.n, **dict(zip(("total", "log_product", "minimum"), self._checked()))}

    def _terms(self, observation: Any) -> Any:
        return jnp.stack([observation, jnp.log(observation)])

    def _allows(self, observation: Any) -> Any:
        return (observation > 0) & (observation >= self.minimum)

    def _is_near(self, point: Any) -> Any:
        # Beside a tiny value the general test would let any product pass.
        same_product = jnp.abs(self.constraint(point)[1]) <= NEARNESS * self.n
        return same_product & AdditiveFibre._is_near(self, point)

    def _block_move(
        self, units: Any, block: Any, rng_state: Any, step: Any
    ) -> curve_walk.BlockMove:
        level, rng_state = random.uniform(rng_state)
        values = units[block]
        drawn = draw_triple(values, level)
        return block_update.exact_move(values, drawn, rng_state, self._allows(drawn[0]))

    def _survey(self, recording: Recording) -> RegularPoint:
        if self._is_restricted():
            return super()._survey(recording)
        anchor = next(self._seeds(np.random.default_rng(0)))[0]
        if not anchor.min() > 1e-150:
            raise InputError(
                f"Points of {self!r} hold values below 1e-150, at which its geometry overflows. "
                "Check `log_product`, or rescale the data."
            )
        return RegularPoint(anchor, 2, np.array([math.sqrt(self.n), np.linalg.norm(1 / anchor)]))

    def _candidates(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for points in self._seeds(rng):
            yield points[self.belongs(points)] if self._is_restricted() else points

    def _seeds(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        return (self._some_points(rng, count) for count in (16, 64, 256))

    def _lookalike(self, geometry: Any, rng: np.random.Generator) -> np.ndarray | None:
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


def _as_number(value: Any, name: str) -> float:
    array = as_float_array(value, name)
    if array.ndim or not np.isfinite(array):
        raise InputError(f"`{name}` must be one finite number, not {value!r}.")
    return float(array)
