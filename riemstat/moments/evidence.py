"""The marginal likelihood of a moment model."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riemstat.sampling.normalizing.integration import NormalizingConstant


class Terms(NamedTuple):
    """What decides whether two models can be compared.

    Attributes
    ----------
    tilted
        The number of moments in an empirical likelihood; 0 for a density.
    given_first_row
        Returns the model with `lags=1`, if the default let the first row count.
    """

    tilted: int = 0
    given_first_row: Callable[[], object] | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MarginalLikelihood:
    """The mean of the likelihood under the normalized prior.

    That is ∫ likelihood × prior / ∫ prior, with both integrals over the model's manifold.

    Attributes
    ----------
    joint, prior : NormalizingConstant
        The integrals of likelihood times prior, and of the prior.
    """

    joint: NormalizingConstant
    prior: NormalizingConstant
    _observations: np.ndarray
    _terms: Terms = Terms()  # noqa: RUF009 (it is immutable)

    @property
    def observed(self) -> np.ndarray:
        """The rows of the data that are in the likelihood."""
        return self._observations

    @property
    def log_value(self) -> float:
        """The log marginal likelihood, in the data's units."""
        return self.joint.log_value - self.prior.log_value

    @property
    def standard_error(self) -> float:
        """The Monte Carlo error of `log_value`."""
        return float(np.hypot(self.joint.standard_error, self.prior.standard_error))

    @property
    def converged(self) -> bool:
        """Whether both integrals did."""
        return self.joint.converged and self.prior.converged

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_terms": Terms(self._terms.tilted)}  # without the user's functions

    def __float__(self) -> float:
        return self.log_value

    def __repr__(self) -> str:
        return (
            f"MarginalLikelihood(log_value={self.log_value:.3f}, standard_error="
            f"{self.standard_error:.2g}{', converged=False' * (not self.converged)})"
        )
