"""`Ordered`: increasing vectors."""

import jax.numpy as jnp
import numpy as np

from riemstat._validation import as_count
from riemstat.geometry.markers import follows
from riemstat.geometry.sampling_coordinates import ChartCoordinates, SamplingCoordinates
from riemstat.geometry.signatures import Array
from riemstat.manifolds.convex._base import ConvexSet
from riemstat.manifolds.euclidean import Euclidean


class Ordered(ConvexSet, Euclidean, jax=True):
    """Vectors with x₀ < x₁ < ..., such as cut points, under the flat metric. Their shape is (n,).

    They are sampled in their mean and the logarithms of the gaps. A density is that of the entries.

    Parameters
    ----------
    n : int

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.Ordered(3).belongs([[-1, 0, 4], [0, 2, 1]])
    array([ True, False])
    """

    has_infinite_volume = True
    _is_cone = True

    def __init__(self, n: int) -> None:
        super().__init__(as_count(n, "n"))

    def in_domain(self, point: Array) -> Array:
        return jnp.all(jnp.diff(point) > 0) & jnp.isfinite(point).all()

    @follows("inner_product")
    def sampling_coordinates(self) -> SamplingCoordinates:
        return _LogGaps()

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return standard normal vectors, sorted."""
        return np.sort(rng.standard_normal((count, self.dim)))

    def why_not_on(self, point: np.ndarray) -> str:
        if np.all(rises := np.diff(point) > 0):
            return super().why_not_on(point)
        at = np.argmin(rises)
        return (
            f"entry {at + 1} is {point[at + 1]:g}, which is not above the {point[at]:g} before it."
        )


class _LogGaps(ChartCoordinates, jax=True):
    """With x₀ in place of the mean, a law far from the start would pull one gap wide open."""

    def from_point(self, point: Array) -> Array:
        return jnp.append(jnp.mean(point), jnp.log(jnp.diff(point)))

    def to_point(self, position: Array) -> Array:
        offsets = jnp.cumsum(jnp.append(0.0, jnp.exp(position[1:])))
        return position[0] + (offsets - jnp.mean(offsets))

    def log_jacobian(self, position: Array) -> Array:
        return jnp.sum(position[1:])
