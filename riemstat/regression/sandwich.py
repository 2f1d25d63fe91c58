"""The sandwich covariance, for noise whose variances differ. In NumPy or JAX, for one sample."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import numpy as np

_Array = TypeVar("_Array", np.ndarray, jax.Array)

FULL_LEVERAGE = 1 - 1e-8  # an observation that the fit passes through, whatever its value


@dataclass(frozen=True, eq=False)
class Sandwich(Generic[_Array]):
    """A fit to first order: whitened noise z moves the estimate by ``basis @ z @ frame``."""

    basis: _Array  # (m, N): orthonormal rows that span the tangent plane
    frame: _Array  # (m, m): the changes of the parameters that they stand for
    residuals: _Array  # (N,), whitened

    @property
    def leverages(self) -> _Array:
        """The diagonal h of the projector H on the tangent plane."""
        return (self.basis**2).sum(axis=0)

    @property
    def unshrunk(self) -> _Array:
        """The residuals over √(1 − h), which gives them the noise's variance if that is even."""
        return self.residuals / (1 - self.leverages.clip(0, FULL_LEVERAGE)) ** 0.5

    @property
    def meat(self) -> _Array:
        """The covariance of ``basis @ z``, by MacKinnon and White's HC2."""
        scores = self.basis * self.unshrunk
        return scores @ scores.T

    @property
    def covariance(self) -> _Array:
        return self.frame.T @ self.meat @ self.frame

    def freedom(self, rows: _Array) -> _Array:
        """Return the degrees of freedom of the covariance of ``rows @ z``, for q orthonormal rows.

        They are those of the Wishart law that has its total variance if the noise is even:
        q (q + 1) / (2 Σᵢⱼ ρᵢⱼ² (aᵢ′ aⱼ)²), where ρ holds the residuals' correlations and aᵢ is
        column i of `rows` (Bell and McCaffrey for q = 1; Pustejovsky and Tipton).
        """
        h = self.leverages.clip(0, FULL_LEVERAGE)
        # ρᵢⱼ² = (Hᵢⱼ² + δᵢⱼ (1 − 2 hᵢ)) / ((1 − hᵢ) (1 − hⱼ)), summed with no N × N array.
        products = (rows[:, None] * self.basis / (1 - h) ** 0.5).reshape(-1, len(h))
        gram = products.T @ products if len(h) < len(products) else products @ products.T
        diagonal = (1 - 2 * h) * ((rows**2).sum(axis=0) / (1 - h)) ** 2
        return len(rows) * (len(rows) + 1) / (2 * ((gram**2).sum() + diagonal.sum()))

    def freedom_along(self, gradient: _Array) -> _Array:
        """Return the degrees of freedom of the variance of a function with this gradient."""
        row = self.frame @ gradient @ self.basis
        return self.freedom(row[None] / (row @ row) ** 0.5)
