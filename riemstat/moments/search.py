"""Finding where the posterior lies, by following the λ-prior's mode as λ grows. In NumPy.

Each condition is measured in its own sampling error, so that one schedule of λ suits any units.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat._numerics.newton import Damping, damped_newton
from riemstat.moments.problem import Problem
from riemstat.moments.quadrature import Linearized, Quadrature
from riemstat.moments.snp.maximize import curvature
from riemstat.sampling.target import LogDensity

_PENALTIES = (0.01, 1.0, 100.0, 1e4, 1e6)
_MOST_STEPS = 40
_MOST_HALVINGS = 40
_HALVING = Damping(growth=np.inf, shrinkage=0.5, smallest=0.5**_MOST_HALVINGS)
_LEAST_DECREMENT = 1e-4  # Newton's step times the gradient: twice the gain that it promises
_STEPS_PER_HESSIAN = 4
_MOST_CORRECTIONS = 8  # enough only if convergence is quadratic, as it is at a regular zero
RANK_TOLERANCE = 1e-8


class _Iterate(NamedTuple):
    point: np.ndarray
    merit: float  # minus the penalized score
    step: np.ndarray
    information: np.ndarray
    steps: int  # taken so far
    is_last: bool


@compiled
def _score(problem: Problem, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    return with_barrier(problem.log_density, problem.support, point)


def with_barrier(
    log_density: LogDensity, support: Callable[[jax.Array], jax.Array], point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Add a barrier that keeps the mode off the support's edge; return the value and gradient."""

    def total(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        margins = support(x)
        logs = jnp.log(jnp.abs(jnp.where(jnp.isfinite(margins), margins, 1.0)))
        return log_density(x) + jnp.sum(logs), jnp.all(margins > 0)

    (value, inside), gradient = jax.value_and_grad(total, has_aux=True)(point)
    return jnp.where(inside & jnp.isfinite(value), value, -jnp.inf), gradient


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix with its eigenvalues made positive, whatever its rows' units."""
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    is_curved, sizes = sizes > 0, np.where(sizes > 0, sizes, 1.0)
    values, axes = np.linalg.eigh(matrix / sizes / sizes[:, None])
    sizes *= is_curved
    return sizes[:, None] * (axes * np.abs(values) @ axes.T) * sizes


def inverse_root(metric: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return S, with S S' the inverse. A direction that nothing holds gets the sizes in `reach`."""
    sizes = np.where(np.diag(metric) > 0, np.sqrt(np.abs(np.diag(metric))), 1 / reach)
    values, axes = np.linalg.eigh(metric / sizes / sizes[:, None])
    loose = np.sum((axes / (reach * sizes)[:, None]) ** 2, axis=0)
    values = np.where(values > 1e-14, values, np.maximum(loose, 1e-14))
    return axes / np.sqrt(values) @ axes.T / sizes[:, None]


@dataclasses.dataclass
class Search:
    """`errors` are the standard errors of rho; `count` is the number of nodes an axis."""

    quadrature: Quadrature
    errors: np.ndarray
    count: int

    def score(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density with its barrier, -inf outside the support, and its gradient."""
        return _score(self.quadrature.problem, point)

    def linearize(self, point: np.ndarray) -> Linearized:
        """Return the conditions and their derivative."""
        return self.quadrature.linearize(point, self.count)

    def units(self, point: np.ndarray, local: Linearized) -> np.ndarray:
        """Return the sampling error of each condition."""
        split = len(self.errors)
        by_rho = np.linalg.norm(local.jacobian[:, :split] * self.errors, axis=1)
        by_theta = np.linalg.norm(local.jacobian[:, split:] * self._reach(point), axis=1)
        units = np.maximum(by_rho, 1e-3 * local.sizes / np.sqrt(self.quadrature.problem.count))
        # A condition on theta alone has no sampling error.
        units = np.where(by_rho == 0, np.maximum(units, 0.01 * by_theta), units)
        return np.where(units > 0, units, 1.0)

    def information(self, point: np.ndarray) -> np.ndarray:
        """Return minus the score's Hessian, with its eigenvalues made positive."""
        theta = np.abs(point[len(self.errors) :])
        steps = np.concatenate([1e-4 * self.errors, 1e-6 * np.where(theta > 0, theta, 1e-3)])
        return positive_part(curvature(self.score, point, steps))

    def whitening(self, point: np.ndarray, information: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return S, with S S' the inverse of information + rows' rows."""
        reach = np.concatenate([np.ones(len(self.errors)), self._reach(point)])
        return inverse_root(information + rows.T @ rows, reach)

    def follow(self, point: np.ndarray) -> np.ndarray:
        """Return the mode under the largest penalty."""
        for penalty in (_PENALTIES[0], *_PENALTIES):  # the first pass only finds the units
            point = self._climb(point, penalty)
        return point

    def project(self, point: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
        """Return a zero of the conditions close by, inside the support; or None.

        The steps are full ones and none is rejected, since their number is the test of regularity.
        """
        for _ in range(_MOST_CORRECTIONS):
            local = self.linearize(point)
            if not np.isfinite(local.values.sum() + local.jacobian.sum()):
                return None
            units = self.units(point, local)
            rounding = 1e-14 * (np.abs(local.jacobian) @ np.abs(point) + local.sizes)
            if np.all(np.abs(local.values) <= 1e-10 * units + rounding):
                return point if np.isfinite(self.score(point)[0]) else None
            rows = local.jacobian @ scale / units[:, None]
            point = point - scale @ np.linalg.lstsq(rows, local.values / units, RANK_TOLERANCE)[0]
        return None

    def _reach(self, point: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(point[len(self.errors) :]), 1.0)

    def _climb(self, point: np.ndarray, penalty: float) -> np.ndarray:
        """Maximize score(x) − λ |m(x) / units|² / 2 by damped Gauss-Newton; λ is `penalty`."""
        weights = np.sqrt(penalty) / self.units(point, self.linearize(point))

        def merit(x: np.ndarray) -> float:
            if (value := self.score(x)[0]) == -np.inf:
                return np.inf
            return np.sum((weights * self.quadrature.values(x, self.count)) ** 2) / 2 - value

        def with_step(at: _Iterate) -> _Iterate:
            if at.steps == _MOST_STEPS:
                return at._replace(is_last=True)
            if at.steps % _STEPS_PER_HESSIAN == 0:
                at = at._replace(information=self.information(at.point))
            local = self.linearize(at.point)
            rows = weights[:, None] * local.jacobian
            gradient = self.score(at.point)[1] - rows.T @ (weights * local.values)
            if not np.isfinite(gradient).all():
                return at._replace(is_last=True)
            step = self._step(at.point, self.whitening(at.point, at.information, rows), gradient)
            return at._replace(step=step, is_last=step @ gradient < _LEAST_DECREMENT)

        def try_step(last: _Iterate, step_size: float) -> _Iterate:
            x = last.point + step_size * last.step
            trial = last._replace(point=x, merit=merit(x), steps=last.steps + 1)
            return with_step(trial) if trial.merit < last.merit else trial  # a step is costly

        size = len(point)
        start = _Iterate(point, merit(point), np.zeros(size), np.zeros((size, size)), 0, False)
        return damped_newton(
            try_step,
            with_step(start),
            is_done=lambda now: now.iterate.is_last,
            damping=_HALVING,
            most_trials=_MOST_STEPS * _MOST_HALVINGS,
            xp=np,
        ).iterate.point

    def _step(self, point: np.ndarray, scale: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Return Newton's step, holding any coordinate that is against an edge with no barrier."""
        step = scale @ (scale.T @ gradient)
        if np.isfinite(self.score(point + step / 1000)[0]):
            return step
        held = scale[[self.score(point + move / 1000)[0] == -np.inf for move in np.diag(step)]]
        whitened = scale.T @ gradient
        return scale @ (whitened - np.linalg.pinv(held) @ held @ whitened)
