"""Maximum likelihood, and the standard errors that go with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.cache import compiled
from riemstat.errors import ConvergenceError
from riemstat.moments.snp.data import Series
from riemstat.moments.snp.forms import Form, History

_LEAST_CURVATURE = 0.1  # data are whitened, so a standard error above 3 says only "unknown"
_NOT_FINITE = 1e10  # the loss that BFGS is given where the likelihood is not finite
_MOST_DECREMENT = 0.01  # g' H⁻¹ g at a maximum: the squared distance to it, in standard errors


class Optimum(NamedTuple):
    """Parameters, and the log likelihood of the whitened data there."""

    rho: np.ndarray
    value: float


class Likelihood(NamedTuple):
    """A form, with the whitened observations that count, of shape (k, n), and their history."""

    form: Form
    z: Any
    history: History

    @classmethod
    def of(cls, form: Form, series: Series, first: int) -> "Likelihood":
        """Count the rows from `first` on."""
        z, x = series.whiten(series.values), series.exogenous.standardize()
        return cls(form, z[:, first:], History.of(z, x, first, form.memory))

    @property
    def observations(self) -> int:
        """The number of observations."""
        return self.z.shape[1]

    def total(self, rho: Array, *softening: Array, **blur: Array) -> Array:
        """Return the log likelihood, in JAX."""
        condition = self.form.condition(rho, self.history)
        return jnp.sum(self.form.log_density(rho, condition, self.z[:, None], *softening, **blur))

    def with_slope(self, rho: np.ndarray, *softening: float) -> tuple[float, np.ndarray]:
        """Return the log likelihood and its gradient, in NumPy."""
        return _value_and_slope(self, rho, softening)


@compiled
def _value_and_slope(
    likelihood: Likelihood, rho: Array, softening: tuple[Array, ...]
) -> tuple[Array, Array]:
    return jax.value_and_grad(likelihood.total)(rho, *softening)


Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def climb(
    objective: Objective,
    start: np.ndarray,
    count: int,
    free: np.ndarray | slice = slice(None),
    slope: float = 1e-7,
) -> Optimum:
    """Run BFGS on the `free` entries, until the gradient for each observation is below `slope`."""
    from scipy.optimize import minimize

    rho = start.copy()

    def loss(entries: np.ndarray) -> tuple[float, np.ndarray]:
        rho[free] = entries
        value, gradient = objective(rho)
        if not np.isfinite(value + gradient.sum()):
            return _NOT_FINITE, np.zeros(len(entries))
        return -value / count, -gradient[free] / count

    # A short first step keeps the search from leaping out of the region where all is finite.
    options = {"gtol": slope, "maxiter": 2000, "hess_inv0": 0.1 * np.eye(len(start[free]))}
    with np.errstate(all="ignore"):
        found = minimize(loss, start[free], jac=True, method="BFGS", options=options)
    rho[free] = found.x
    return Optimum(rho, -found.fun * count if found.fun < _NOT_FINITE else -np.inf)


def curvature(objective: Objective, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return minus the Hessian, by differences of the gradient, which need no new compilation."""
    rows = [objective(point - step)[1] - objective(point + step)[1] for step in np.diag(steps)]
    matrix = np.nan_to_num(np.array(rows) / (2 * steps[:, None]), posinf=0, neginf=0)
    return (matrix + matrix.T) / 2


def covariance_at(objective: Objective, optimum: Optimum) -> tuple[np.ndarray, int | None]:
    """Return the inverse information, and a parameter that the data do not determine, if any."""
    rho = optimum.rho
    information = curvature(objective, rho, 1e-6 * np.maximum(np.abs(rho), 0.01))
    values, axes = np.linalg.eigh(information)
    covariance = axes / np.maximum(values, _LEAST_CURVATURE) @ axes.T
    gradient = objective(rho)[1]
    if not (np.isfinite(optimum.value) and gradient @ covariance @ gradient < _MOST_DECREMENT):
        raise ConvergenceError(
            "The likelihood's maximum was not found. It may have none, as when a column follows "
            "exactly from the past, or takes few distinct values. Try a smaller density."
        )
    return covariance, int(np.abs(axes[:, 0]).argmax()) if values[0] < _LEAST_CURVATURE else None
