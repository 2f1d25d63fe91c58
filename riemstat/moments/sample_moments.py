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

    def slopes(self, theta: np.ndarray, widening: float = 1.0) -> np.ndarray:
        """Return ∂gₜ / ∂θ, in shape (p, m, n). `widening` is a factor on any secants' width."""
        if self.basis is None:
            return _slopes(self.conditions, theta)[:, self.kept]
        # The width shrinks as n^(−1/3), the rate that suits a quantile's intervals.
        basis = self._reach(theta, self.basis, widening * self.count ** (1 / 6))
        secants = np.array([self.values(theta + h) - self.values(theta - h) for h in basis.T]) / 2
        # Along the axes of the estimate's covariance, the secants' noise is not magnified.
        means = in_standard_errors(self.values(theta)) @ secants.mean(axis=2).T
        if np.isfinite(means).all() and np.linalg.matrix_rank(means, 1e-3) == len(theta):
            self.basis = basis @ np.linalg.inv(np.linalg.qr(means, mode="r"))
        return np.tensordot(np.linalg.inv(basis).T, secants, 1)

    def axis_steps(self, theta: np.ndarray) -> np.ndarray:
        """Return for each parameter a change that moves the means by about a standard error."""
        return np.diag(self._reach(theta, np.diag(np.where(theta == 0, 1, np.abs(theta))), 1.0))

    def jump_near(self, theta: np.ndarray, step: np.ndarray) -> float:
        """Halve a segment towards the moments' largest change, and see if that change survives.

        Return the jump of their means, in standard errors; or 0.
        """
        ends, sizes = [theta - 2 * step, theta + 2.7 * step], root_mean_square(self.values(theta))
        values, changes = [self.values(end) / sizes[:, None] for end in ends], []
        for _ in range(_BISECTIONS):
            centre = (ends[0] + ends[1]) / 2
            middle = self.values(centre) / sizes[:, None]
            halves = [np.nan_to_num(np.abs(middle - each), posinf=0).max() for each in values]
            changes.append(max(halves))
            dropped = int(np.argmin(halves))
            ends[dropped], values[dropped] = centre, middle
        is_jump = 1e-4 * changes[0] < changes[-1] < 1e3 * changes[0]  # more is a pole
        jump = np.abs(np.sum(values[1] - values[0], axis=1)).max() / np.sqrt(self.count)
        return float(jump) if is_jump else 0.0

    def _reach(self, theta: np.ndarray, directions: np.ndarray, errors: float) -> np.ndarray:
        """Scale each column to move the moments' means by about so many standard errors."""
        values = self.values(theta)
        means, root = values.mean(axis=1), in_standard_errors(values)

        def is_short(step: np.ndarray) -> bool:
            moved = [self.values(theta + sign * step).mean(axis=1) for sign in (1, -1)]
            return bool(np.all(np.linalg.norm((moved - means) @ root.T, axis=1) < errors))

        def scaled(step: np.ndarray) -> np.ndarray:
            was_short = is_short(step)
            factor, trial = 2.0 if was_short else 0.5, step
            for _ in range(_MOST_RESCALINGS):
                if is_short(trial := trial * factor) != was_short:
                    return trial if was_short else 2 * trial
            return step

        return np.column_stack([scaled(step) for step in directions.T])


def in_standard_errors(values: np.ndarray) -> np.ndarray:
    """Return A, with A'A a generalized inverse of Σ gₜ gₜ' / n², for finite moments (m, n)."""
    sizes = root_mean_square(values)
    factor = np.linalg.qr(values.T / sizes, mode="r")  # this does not square the condition number
    return values.shape[1] * np.linalg.pinv(factor, 1e-13).T / sizes


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """Return each moment's size, or 1 for one that is zero."""
    sizes = np.sqrt(np.mean(values**2, axis=1))
    return np.where(sizes > 0, sizes, 1.0)


@compiled
def _values(conditions: CompiledConditions, theta: Array) -> tuple[Array, Array]:
    return conditions.values(theta), jnp.all(conditions.support(theta) > 0)


@compiled
def _slopes(conditions: CompiledConditions, theta: Array) -> Array:
    return jax.vmap(lambda d: jax.jvp(conditions.values, (theta,), (d,))[1])(jnp.eye(len(theta)))
