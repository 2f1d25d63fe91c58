"""A level set's equations and support at many points, and Newton's method on them. In NumPy."""

from typing import NamedTuple

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.xla.margins import margins
from riemstat._numerics.newton import Damping, damped_newton
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import constraint
from riemstat.geometry.derived.constraint import magnitude

_MOST_STEPS = 250
_DAMPING = Damping(smallest=1e-6)
# Residuals, relative to the terms of their equations:
_SOLVED = 1e-15
_ACCEPTABLE = 1e-11


class Equations(NamedTuple):
    """A compiled geometry that has only its constraint and its support."""

    geometry: CompiledGeometry

    def linearize(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and Jacobians at flat points."""
        return map_rows(_linearize, self.geometry, [points])

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Tell which flat points are in the support."""
        return map_rows(_inside, self.geometry, [points])

    def margins(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return numbers that are all positive in the support, and their gradients."""
        return map_rows(_margins, self.geometry, [points])


def _linearize(geometry: CompiledGeometry, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    return constraint.residual(geometry, position), constraint.jacobian(geometry, position)


def _inside(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    return geometry.in_domain(position.reshape(geometry.shape))


def _margins(geometry: CompiledGeometry, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    def twice(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = margins(lambda y: _inside(geometry, y), x)
        return values, values

    gradients, values = jax.jacfwd(twice, has_aux=True)(position)
    return values, gradients


def row_norms(array: np.ndarray) -> np.ndarray:
    """Return the lengths along the last axis, with 1 for a row of zeros."""
    norms = np.linalg.norm(array, axis=-1, keepdims=True)
    return np.where(norms > 0, norms, 1.0)


class _Iterates(NamedTuple):
    """A row for each initial guess."""

    points: np.ndarray
    residuals: np.ndarray
    jacobians: np.ndarray
    merit: np.ndarray  # |residual|², with the equations scaled as at the point before
    merit_before: np.ndarray  # of that point, in the same scales
    has_ended: np.ndarray


def _is_zero(
    points: np.ndarray, residuals: np.ndarray, jacobians: np.ndarray, tolerance: float
) -> np.ndarray:
    return np.all(np.abs(residuals) <= tolerance * magnitude(jacobians, points), axis=1)


def _marquardt_inverse(matrices: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Return (A'A + damping I)⁻¹ A' for each matrix A."""
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    factors = np.where(values > 1e-12, values / (values**2 + damping), 0.0)
    return right.mT * factors[:, None, :] @ left.mT


def project(equations: Equations, guesses: np.ndarray, is_cautious: bool = False) -> np.ndarray:
    """Run damped Gauss-Newton, x ← x − t J⁺q, from each guess; return the zeros that it reaches.

    Redundant equations are often independent off their zeros, and J⁺ then follows its least
    singular values far away. The cautious step is Levenberg and Marquardt's, damped by |q| (Fan
    and Yuan, "On the quadratic convergence of the Levenberg-Marquardt method without
    nonsingularity assumption").
    """
    # Every other guess moves each coordinate in proportion to its size, which keeps signs and
    # copes with coordinates of very unequal scales.
    proportional = (np.arange(len(guesses)) % 2 == 0)[:, None] & (len(guesses) > 1)

    def try_step(last: _Iterates, step_size: np.ndarray) -> _Iterates:
        step_size = np.broadcast_to(step_size, len(guesses))
        at = np.flatnonzero(~last.has_ended & (step_size > _DAMPING.smallest))
        x, residual, jacobian = last.points[at], last.residuals[at], last.jacobians[at]
        sizes = np.abs(x) + 1e-9 * np.abs(x).max(axis=1, keepdims=True)
        columns = np.where(proportional[at], sizes, 1.0)[:, None, :]
        rows = row_norms(jacobian * columns)
        balanced = jacobian * columns / rows
        if is_cautious:
            distance = row_norms(residual / rows[..., 0]) / row_norms(x / columns[:, 0])
            inverse = _marquardt_inverse(balanced, np.minimum(distance, 1.0))
        else:
            inverse = np.linalg.pinv(balanced, rcond=1e-12)
        inverse = inverse * columns.mT / rows.mT
        points = x - step_size[at, None] * (inverse @ residual[..., None])[..., 0]
        residuals, jacobians = equations.linearize(points)
        before, after = (np.sum((r / rows[..., 0]) ** 2, axis=1) for r in (residual, residuals))
        after[~np.isfinite(jacobians).all(axis=(1, 2))] = np.nan
        is_solved = _is_zero(points, residuals, jacobians, _SOLVED)
        trial = _Iterates(*map(np.zeros_like, last))  # the other rows tie, and so are rejected
        for whole, part in zip(trial, (points, residuals, jacobians, after, before, is_solved)):
            whole[at] = part
        return trial

    residuals, jacobians = equations.linearize(guesses)
    is_finite = np.isfinite(residuals).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
    has_ended = ~is_finite | _is_zero(guesses, residuals, jacobians, _SOLVED)
    unknown = np.full(len(guesses), np.inf)
    points, residuals, jacobians, *_ = damped_newton(
        try_step,
        _Iterates(guesses, residuals, jacobians, unknown, unknown, has_ended),
        is_done=lambda now: now.iterate.has_ended,
        damping=_DAMPING,
        most_trials=_MOST_STEPS,
        accepts=lambda trial, _: trial.merit < trial.merit_before,
        xp=np,
    ).iterate
    is_close = _is_zero(points, residuals, jacobians, _ACCEPTABLE)
    return points[is_close & np.isfinite(jacobians).all(axis=(1, 2))]
