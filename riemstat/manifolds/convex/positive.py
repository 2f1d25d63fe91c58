"""`Positive`: scales and rates."""

import jax.numpy as jnp
import numpy as np

from riemstat._validation import as_count
from riemstat.geometry.markers import follows
from riemstat.geometry.sampling_coordinates import ChartCoordinates, SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds.convex._base import ConvexSet
from riemstat.manifolds.euclidean import Euclidean


class Positive(ConvexSet, Euclidean, jax=True):
    """Positive numbers under the flat metric, with points of shape (n,).

    They are sampled in their logarithms. A density is that of the numbers, with no Jacobian.

    Parameters
    ----------
    n : int

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.Positive(2).belongs([[1, 2], [1, 0]])
    array([ True, False])
    """

    has_infinite_volume = True
    _is_cone = True

    def __init__(self, n: int = 1) -> None:
        super().__init__(as_count(n, "n"))

    def in_domain(self, point: Array) -> Array:
        return jnp.all((point > 0) & (point < jnp.inf))

    @follows("inner_product")
    def sampling_coordinates(self) -> SamplingCoordinates:
        return _Logarithms()

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return standard log-normal vectors."""
        return rng.lognormal(size=(count, self.dim))

    def why_not_on(self, point: np.ndarray) -> str:
        if np.all(point > 0):
            return super().why_not_on(point)
        return f"entry {np.argmin(point)} is {point.min():g}, which is not positive."


class _Logarithms(ChartCoordinates, jax=True):
    def from_point(self, point: Array) -> Array:
        return jnp.log(point)

    def to_point(self, position: Array) -> Array:
        return jnp.exp(position)

    def log_jacobian(self, position: Array) -> Array:
        return jnp.sum(position)
