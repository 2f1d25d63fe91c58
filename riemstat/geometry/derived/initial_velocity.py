"""Newton's method for the initial velocity v of a geodesic: solve exp(v, start) = target.

This is simple shooting (Stoer and Bulirsch, "Introduction to Numerical Analysis"). The velocity
and the residual are coordinates in orthonormal frames, at the start and at the target.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import dense
from riemstat._numerics.newton import Damping, Progress, damped_newton
from riemstat._numerics.row_space import row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.geodesic_equation import arrival
from riemstat.geometry.derived.local_coordinates import Ends

_MOST_TRIALS = 30
_MOST_REJECTIONS = 7
_MOST_ODE_STEPS = 1000
_DAMPING = Damping(growth=jnp.inf, shrinkage=0.3)
_RIDGE = 1e-7  # the Jacobian has no units, and is singular at a conjugate point
_SLOW_PROGRESS = 0.2  # the share of the miss that is left, above which Broyden's update is dropped
# As shares of the speed:
_DIFFERENCE_STEP = 1e-6
_LONGEST_STEP = 0.5
_UNTRIED_STEP = 1e-8  # a last step this short is taken on trust
_SMALL_MISS = 1e-6  # below it, the step's length measures the error as well as the miss does


class _Tolerance(NamedTuple):
    relative: float  # to the speed
    roundings: float


_SOLVED = _Tolerance(1e-12, 2)
_ACCEPTABLE = _Tolerance(1e-9, 100)


class Solution(NamedTuple):
    """The outcome, with the velocity in the frame at the start."""

    velocity: Array
    converged: Array
    distortion: Array  # how far the Jacobian is from that of flat space
    sensitivity: Array  # the norm of its inverse
    rounding: Array  # the distance that the target's last digits are worth


class _Iterate(NamedTuple):
    velocity: Array
    residual: Array
    merit: Array | float  # the miss: how far from the target the geodesic ends
    jacobian: Array
    step: Array
    sensitivity: Array | float
    is_differenced: Array | bool  # this Jacobian, as against updated
    needs_differences: Array | bool  # the next one


def solve_initial_velocity(
    geometry: CompiledGeometry, ends: Ends, guess: Array, use_broyden: Array
) -> Solution:
    """Correct `guess`. With `use_broyden`, the Jacobian is updated for as long as that works.

    Jacobians are forward differences: they only steer, and so the program holds `exp` just once.
    """
    dim, (start, target) = geometry.dim, ends
    rounding = target.rounding(target.point) + target.rounding(start.point)

    def shoot(velocity: Array, with_jacobian: Array | bool) -> tuple[Array, Array, Array]:
        """Return the residual, the miss, and the Jacobian if it is asked for."""
        h = jnp.maximum(_DIFFERENCE_STEP * dense.length(velocity), 1e5 * rounding)

        def one(index: Array, gaps: Array) -> Array:
            nudged = velocity + h * (jnp.arange(dim) == index - 1)
            end, _ = arrival(geometry, start.vector(nudged), start.point, _MOST_ODE_STEPS)
            gap = end - target.point
            return lax.dynamic_update_index_in_dim(gaps, gap.ravel(), index, 0)

        gaps = lax.fori_loop(0, 1 + dim * with_jacobian, one, jnp.zeros((dim + 1, geometry.size)))
        residuals = dense.matmul(gaps, target.coframe.T)
        jacobian = (residuals[1:] - residuals[0]).T / h
        return residuals[0], target.miss(gaps[0], residuals[0]), jacobian

    def try_step(last: _Iterate, step_size: Array) -> _Iterate:
        taken = step_size * last.step
        velocity, is_differenced = last.velocity + taken, last.needs_differences
        residual, miss, differenced = shoot(velocity, is_differenced)
        updated = _broyden_update(last.jacobian, taken, residual - last.residual)
        jacobian = jnp.where(is_differenced, differenced, updated)
        longest = _LONGEST_STEP * dense.length(velocity) + rounding
        step, sensitivity = ridge_step(jacobian, residual)
        step *= jnp.minimum(1.0, longest / (dense.length(step) + 1e-300))
        needs_differences = ~use_broyden | (miss > _SLOW_PROGRESS * last.merit)
        return _Iterate(
            velocity, residual, miss, jacobian, step, sensitivity, is_differenced, needs_differences
        )

    def is_done(now: Progress[_Iterate]) -> Array:
        is_at_noise = (now.rejections > 1) & _is_within(now, _ACCEPTABLE, rounding)
        has_failed = now.failed_at_start | (now.rejections >= _MOST_REJECTIONS)
        return _is_within(now, _SOLVED, rounding) | is_at_noise | has_failed

    zeros = jnp.zeros(dim)
    progress = damped_newton(
        try_step,
        _Iterate(guess, zeros, jnp.inf, jnp.eye(dim), zeros, 0.0, False, True),
        is_done=is_done,
        damping=_DAMPING,
        most_trials=_MOST_TRIALS,
        accepts=_accepts,
        after_rejection=_after_rejection,
    )
    last, step = progress.iterate, progress.step_size * progress.iterate.step
    is_small = dense.length(step) < _UNTRIED_STEP * dense.length(last.velocity)
    flat_jacobian = dense.matmul(target.coframe, start.frame.T)
    return Solution(
        velocity=last.velocity + jnp.where(is_small, step, 0.0),
        converged=_is_within(progress, _ACCEPTABLE, rounding) & jnp.isfinite(last.merit),
        distortion=jnp.sqrt(jnp.sum((last.jacobian - flat_jacobian) ** 2, axis=0).max()),
        sensitivity=jnp.asarray(last.sensitivity),
        rounding=rounding,
    )


def _broyden_update(jacobian: Array, step: Array, change: Array) -> Array:
    """Return J + (y − J s) s' / s's, the least change of J that takes the step s to the change y.

    See Broyden, "A class of methods for solving nonlinear simultaneous equations".
    """
    return jacobian + (change - dense.matmul(jacobian, step))[:, None] * step / jnp.sum(step**2)


def ridge_step(jacobian: Array, residual: Array) -> tuple[Array, Array]:
    """Return −J'(J J' + ε² I)⁻¹ r, and about the norm of J⁻¹."""
    dim = len(residual)
    space = row_space(jnp.concatenate([jacobian, _RIDGE * jnp.eye(dim)], axis=1), dim)
    step = -dense.matmul(dense.matmul(space.mixing, residual), space.basis)[:dim]
    return step, dense.length(space.mixing)


def _accepts(trial: _Iterate, last: _Iterate) -> Array:
    """Accept a smaller miss, or the same one where the trial only renewed the Jacobian."""
    is_renewal = jnp.logical_not(last.is_differenced) & (trial.merit == last.merit)
    return is_renewal | (trial.merit < last.merit)


def _after_rejection(_trial: _Iterate, last: _Iterate) -> _Iterate:
    """Blame an updated Jacobian before the step size: stay, and take differences there."""
    step = jnp.where(last.is_differenced, last.step, 0.0)
    return last._replace(step=step, needs_differences=True)


def _is_within(now: Progress[_Iterate], tolerance: _Tolerance, rounding: Array) -> Array:
    """Tell whether the miss is within the tolerance, or the step if none was rejected."""
    speed, miss = dense.length(now.iterate.velocity), now.iterate.merit
    allowed = tolerance.relative * speed + tolerance.roundings * rounding
    is_steady = (miss <= _SMALL_MISS * speed) & (now.rejections == 0)
    return (miss <= allowed) | (is_steady & (dense.length(now.iterate.step) <= allowed))
