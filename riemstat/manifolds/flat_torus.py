"""`FlatTorus`: angles."""

import jax.numpy as jnp
import numpy as np

from riemstat.geometry.manifold import Manifold, describe
from riemstat.geometry.signatures import Array


class FlatTorus(Manifold, jax=True):
    """Angles in radians, with points of shape (dim,). Any are taken, and results lie in (−π, π].

    The formulas are those of flat space, since `periods` brings two points within half a turn of
    each other before a method sees them. `random_point` is uniform.

    Parameters
    ----------
    dim : int

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.frechet_mean(rs.FlatTorus(1), [3.0, -3.1]).point.round(3)
    array([3.092])
    """

    is_flat = True
    has_ambient_metric = True

    def __init__(self, dim: int) -> None:
        super().__init__(dim, periods=2 * np.pi)

    def __repr__(self) -> str:
        return describe(self, self.dim)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return Σ aᵢ bᵢ."""
        return jnp.sum(a * b)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return x + v, less whole turns."""
        return base_point + tangent_vec

    def log(self, point: Array, base_point: Array) -> Array:
        """Return y − x, less whole turns."""
        return point - base_point

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        """Return the vector unchanged."""
        return tangent_vec

    def frame(self, base_point: Array) -> Array:
        """Return the coordinate axes."""
        return jnp.eye(self.dim)

    def draw_points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return -rng.uniform(-np.pi, np.pi, (count, self.dim))
