"""`Euclidean`: flat space."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat.geometry.hooks import Traits
from riemstat.geometry.manifold import Array, Manifold


class Euclidean(Manifold):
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

    def __init__(self, dim: int) -> None:
        super().__init__(dim)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.dim})"

    def inner_product(self, a: Array, b: Array, base_point: Array) -> Array:
        return jnp.sum(a * b)

    def exp(self, tangent_vec: Array, base_point: Array) -> Array:
        return base_point + tangent_vec

    def log(self, point: Array, base_point: Array) -> Array:
        return point - base_point

    def parallel_transport(
        self, tangent_vec: Array, base_point: Array, *, end_point: Array
    ) -> Array:
        return tangent_vec

    def frame(self, base_point: Array) -> Array:
        return jnp.eye(self.dim)

    def exp_jacobian(self, tangent_vec: Array, base_point: Array) -> Array:
        return jnp.ones(())

    def scalar_curvature(self, point: Array) -> Array:
        return jnp.zeros(())

    def dist_hessian(self, point: Array, base_point: Array) -> Array:
        return jnp.eye(self.dim)

    def _log_volume(self, position: Any) -> Any:
        return jnp.zeros(())

    def _arguments(self) -> dict[str, Any] | None:
        return {"dim": self.dim}

    def _draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.standard_normal((count, self.dim))

    def _traits(self) -> Traits:
        return Traits(True, has_unique_means=True, has_infinite_volume=not self._is_restricted())
