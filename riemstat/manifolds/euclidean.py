"""`Euclidean`: flat space."""

import jax.numpy as jnp
import numpy as np

from riemstat.geometry.manifold import Manifold, describe
from riemstat.geometry.signatures import Array


class Euclidean(Manifold, jax=True):
    """Flat space, with points of shape (dim,).

    Parameters
    ----------
    dim : int

    Examples
    --------
    >>> import riemstat as rs
    >>> float(rs.Euclidean(2).dist([0, 0], [3, 4]))
    5.0
    """

    is_flat = True
    has_unique_means = True
    has_no_cut_locus = True
    has_infinite_volume = True
    has_ambient_metric = True
    embeds_isometrically = True
    has_lebesgue_measure = True

    def __init__(self, dim: int) -> None:
        super().__init__(dim)

    def __repr__(self) -> str:
        return describe(self, self.dim)

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        """Return Σ aᵢ bᵢ."""
        return jnp.sum(a * b)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        """Return x + v."""
        return base_point + tangent_vec

    def log(self, point: Array, base_point: Array) -> Array:
        """Return y − x."""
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
        """Return standard normal vectors."""
        return rng.standard_normal((count, self.dim))
