"""A model to first order at one point."""

from typing import NamedTuple

import numpy as np

from riemstat.regression.sandwich import Sandwich


class Linearization(NamedTuple):
    """Whitened residuals (model less data), shape (N,), and their Jacobian, shape (N, m)."""

    point: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray

    @property
    def cost(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def lengths(self) -> np.ndarray:
        return np.hypot.reduce(self.jacobian, axis=0, initial=0.0)

    @property
    def unit_columns(self) -> np.ndarray:
        """The Jacobian without the parameters' units."""
        return self.jacobian / np.where(self.lengths > 0, self.lengths, 1.0)

    def sandwich(self) -> Sandwich[np.ndarray]:
        """Factor the Jacobian: (J'J)⁻¹ is frame' frame, without squaring the condition number."""
        basis, values, rows = np.linalg.svd(self.unit_columns, full_matrices=False)
        return Sandwich(basis.T, rows / values[:, None] / self.lengths, self.residuals)
