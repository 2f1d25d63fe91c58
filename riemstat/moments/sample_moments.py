"""The moments at the data, and their derivatives by theta, for NumPy code.

Moments that jump with theta, as a quantile's do, have a smooth mean in the population. Secants a
few standard errors wide estimate its slope: see Hong, Mahajan and Nekipelov, "Extremum estimation
and numerical derivatives".
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled
from riemstat.moments.conditions import CompiledConditions

_MOST_RESCALINGS = 60
_BISECTIONS = 30


@dataclasses.dataclass(eq=False)
class SampleMoments:
    """gₜ(θ) = m(yₜ, pastₜ, θ), for the moments in `kept`.

    If they jump, the columns of `basis` are the directions of the secants.
    """

    conditions: CompiledConditions
    kept: np.ndarray | slice = dataclasses.field(default_factory=lambda: slice(None))
    basis: np.ndarray | None = None

    @property
    def count(self) -> int:
        """The number of observations."""
        return self.conditions.rows.shape[1]

    @property
    def has_jumps(self) -> bool:
        """Whether the slopes are secants."""
        return self.basis is not None

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Return shape (m, n)."""
        return _values(self.conditions, theta)[0][self.kept]

    def is_allowed(self, theta: np.ndarray) -> bool:
        """Tell whether theta is inside the support."""
        return self.conditions.margins is None or bool(_values(self.conditions, theta)[1])

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Return the log prior at each row."""
        return map_rows(CompiledConditions.log_prior, self.conditions, [points])

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """Return ∂gₜ / ∂θ, in shape (p, m, n)."""
        if self.basis is None:
            return _slopes(self.conditions, theta)[:, self.kept]
        basis = self._reach(theta, self.basis, self.count ** (1 / 6))  # Hall and Sheather's rate
        secants = np.array([self.values(theta + h) - self.values(theta - h) for h in basis.T]) / 2
        # Along the axes of the estimate's covariance, the secants' noise is not magnified.
        means = secants.mean(axis=2) @ np.linalg.pinv(whitening_factor(self.values(theta)), 1e-10)
        if np.isfinite(means).all() and np.linalg.matrix_rank(means, 1e-9) == len(theta):
            self.basis = basis @ np.linalg.inv(np.linalg.qr(means.T, mode="r"))
        return np.tensordot(np.linalg.inv(basis).T, secants, 1)

    def axis_steps(self, theta: np.ndarray) -> np.ndarray:
        """Return for each parameter a change that moves the means by about a standard error."""
        return np.diag(self._reach(theta, np.diag(np.where(theta == 0, 1, np.abs(theta))), 1.0))

    def jumps_near(self, theta: np.ndarray, step: np.ndarray) -> bool:
        """Tell whether some moment's change survives as a segment is halved towards it."""
        ends, sizes = (
            [theta - 2 * step, theta + 2.7 * step],
            root_mean_square(self.values(theta))[:, None],
        )
        values, changes = [self.values(end) / sizes for end in ends], []
        for _ in range(_BISECTIONS):
            centre = (ends[0] + ends[1]) / 2
            middle = self.values(centre) / sizes
            halves = [np.nan_to_num(np.abs(middle - each), posinf=0).max() for each in values]
            changes.append(max(halves))
            dropped = int(np.argmin(halves))
            ends[dropped], values[dropped] = centre, middle
        return 1e-4 * changes[0] < changes[-1] < 1e3 * changes[0]  # more is a pole

    def _reach(self, theta: np.ndarray, directions: np.ndarray, errors: float) -> np.ndarray:
        """Scale each column to move some moment's mean by about so many standard errors."""
        values = self.values(theta)
        means, allowed = values.mean(axis=1), errors * root_mean_square(values) / self.count**0.5

        def is_short(step: np.ndarray) -> bool:
            moved = [self.values(theta + sign * step).mean(axis=1) for sign in (1, -1)]
            return bool(np.all(np.abs(moved - means) < allowed))

        def scaled(step: np.ndarray) -> np.ndarray:
            was_short = is_short(step)
            factor, trial = 2.0 if was_short else 0.5, step
            for _ in range(_MOST_RESCALINGS):
                if is_short(trial := trial * factor) != was_short:
                    return trial if was_short else 2 * trial
            return step

        return np.column_stack([scaled(step) for step in directions.T])


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """Return each moment's size, or 1 for one that is zero."""
    sizes = np.sqrt(np.mean(values**2, axis=1))
    return np.where(sizes > 0, sizes, 1.0)


def whitening_factor(values: np.ndarray) -> np.ndarray:
    """Return the triangular R with R'R = Σ gₜ gₜ' / n, without squaring its condition number."""
    return np.linalg.qr(values.T, mode="r") / np.sqrt(values.shape[1])


@compiled
def _values(conditions: CompiledConditions, theta: Array) -> tuple[Array, Array]:
    return conditions.values(theta), jnp.all(conditions.support(theta) > 0)


@compiled
def _slopes(conditions: CompiledConditions, theta: Array) -> Array:
    return jax.vmap(lambda d: jax.jvp(conditions.values, (theta,), (d,))[1])(jnp.eye(len(theta)))
