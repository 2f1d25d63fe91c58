"""`Interval`: numbers between bounds."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from riemstat._validation import as_count, as_float_array
from riemstat.errors import InputError
from riemstat.geometry.manifold import describe
from riemstat.geometry.markers import follows
from riemstat.geometry.sampling_coordinates import ChartCoordinates, SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds.convex._base import ConvexSet
from riemstat.manifolds.euclidean import Euclidean


class Interval(ConvexSet, Euclidean, jax=True):
    """Numbers with low < x < high, under the flat metric, with points of shape (n,).

    They are sampled in log(x − low) − log(high − x), less the term of an infinite bound. A density
    is that of the numbers, with no Jacobian.

    Parameters
    ----------
    low, high : float, or array_like of shape (n,)
        One of an entry's two bounds may be infinite.
    n : int
        Bounds that are arrays set it.

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.Interval(-1, 1).belongs([[0.3], [1.0]])
    array([ True, False])
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, n: int = 1) -> None:
        bounds, n = [as_float_array(low, "low"), as_float_array(high, "high")], as_count(n, "n")
        n = max(each.size for each in bounds) if n == 1 else n
        if any(each.shape not in ((), (1,), (n,)) for each in bounds) or not n:
            raise InputError(
                f"`low` and `high` must each be a number or have shape ({n},), but have shapes "
                f"{bounds[0].shape} and {bounds[1].shape}."
            )
        self.low, self.high = (np.broadcast_to(each, n).copy() for each in bounds)
        is_fit = (self.low < self.high) & (np.isfinite(self.low) | np.isfinite(self.high))
        if not is_fit.all():
            at = np.argmin(is_fit)
            raise InputError(
                f"`low` must be below `high`, and one of them finite, but for entry {at} they are "
                f"{self.low[at]:g} and {self.high[at]:g}. For no bounds, use rs.Euclidean."
            )
        super().__init__(n)

    def __repr__(self) -> str:
        low, high = (x[0] if np.all(x == x[0]) else x for x in (self.low, self.high))
        return describe(self, f"{low.tolist()}, {high.tolist()}, {self.dim}")

    @property
    def has_infinite_volume(self) -> bool:  # type: ignore[override]
        return bool(np.isinf([self.low, self.high]).any())

    def parameters(self) -> Mapping[str, object]:
        return {"low": self.low, "high": self.high}

    def in_domain(self, point: Array) -> Array:
        return jnp.all((point > self.low) & (point < self.high))

    @follows("inner_product")
    def sampling_coordinates(self) -> SamplingCoordinates:
        return _Logits()

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return uniform points; or, beside an infinite bound, log-normal offsets."""
        shares = rng.uniform(size=(count, self.dim))
        offsets = rng.lognormal(size=shares.shape)
        with np.errstate(invalid="ignore"):
            between = self.low + shares * (self.high - self.low)
        beside = np.where(np.isfinite(self.low), self.low + offsets, self.high - offsets)
        return np.where(np.isfinite(between), between, beside)

    def why_not_on(self, point: np.ndarray) -> str:
        if np.all(is_inside := (point > self.low) & (point < self.high)):
            return super().why_not_on(point)
        at = np.argmin(is_inside)
        return (
            f"entry {at} is {point[at]:g}, which is not strictly between {self.low[at]:g} and "
            f"{self.high[at]:g}."
        )


class _Logits(ChartCoordinates, jax=True):
    def _bounds(self) -> tuple[Array, Array, Array, Array]:
        """Return which bounds are finite, and the bounds with zeros for the others."""
        low, high = map(self.geometry.parameter, ("low", "high"))
        has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
        return has_low, has_high, jnp.where(has_low, low, 0.0), jnp.where(has_high, high, 0.0)

    def from_point(self, point: Array) -> Array:
        has_low, has_high, low, high = self._bounds()
        above, below = jnp.where(has_low, point - low, 1.0), jnp.where(has_high, high - point, 1.0)
        return jnp.log(above) - jnp.log(below)

    def to_point(self, position: Array) -> Array:
        has_low, has_high, low, high = self._bounds()
        # Measuring from the nearer bound keeps the digits.
        is_from_low = has_low & ~(has_high & (position > 0))
        odds = jnp.exp(jnp.where(is_from_low, position, -position))
        offset = jnp.where(has_low & has_high, (high - low) * odds / (1 + odds), odds)
        return jnp.where(is_from_low, low + offset, high - offset)

    def log_jacobian(self, position: Array) -> Array:
        has_low, has_high, low, high = self._bounds()
        between = jnp.log(jnp.abs(high - low)) + position - 2 * jax.nn.softplus(position)
        beside = jnp.where(has_low, position, -position)
        return jnp.sum(jnp.where(has_low & has_high, between, beside))
