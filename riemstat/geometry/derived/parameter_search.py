"""Least squares over a box of parameters, in JAX, for one problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import dense
from riemstat._numerics.newton import Damping, damped_newton
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames

_LEAST_DESCENTS, _MOST_DESCENTS = 6, 48
_CONFIRMATIONS = 4  # descents that must end equally near before the search stops
_MOST_STEPS = 300
# Gradients, with each parameter in its own scale and relative to the residual's length:
_STATIONARY = 1e-13
_NEARLY_STATIONARY = 1e-8
# The step size is 1 / λ. Once a step is rejected, a λ below 1e-6 would make no difference.
_MARQUARDT = Damping(
    growth=10.0,
    shrinkage=1 / 8,
    smallest=1e-12,
    first=100.0,
    largest=jnp.inf,
    largest_after_rejection=1e6,
)


class Descent(NamedTuple):
    """Where a descent stopped, and half the sum of squares there."""

    point: Array
    cost: Array
    converged: Array


class _Iterate(NamedTuple):
    point: Array
    residual: Array
    merit: Array  # half the sum of squares
    gradient_norm: Array | float  # where the last trial set out from


def _free(bounds: Array, point: Array, gradient: Array) -> Array:
    """Tell which parameters are not pressed against a bound."""
    low, high = bounds.T
    return ~(((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0)))


def descend(
    gap: Callable[[Array], Array],
    start: Array,
    bounds: Array,
    contains: Callable[[Array], Array | bool],
    size: Array,
    *,
    newton: bool = True,
) -> Descent:
    """Minimize f = |gap|² / 2 within the bounds, by steps p that solve (H + λ D²) p = −∇f.

    H is the Hessian of f, or J'J without `newton`, and D² is the diagonal of J'J (Marquardt, "An
    algorithm for least-squares estimation of nonlinear parameters"). `size` is the length of the
    vectors whose difference `gap` is, which sets its rounding error. Equal bounds hold a parameter
    fixed.
    """
    axes = jnp.eye(len(start))

    def derivatives(x: Array) -> Array:
        return frames.pushed(gap, x, axes)

    def try_step(last: _Iterate, step_size: Array) -> _Iterate:
        x, rows = last.point, derivatives(last.point)
        gradient = jnp.sum(rows * last.residual, axis=1)
        hessian = rows @ rows.T
        if newton:
            hessian += jnp.sum(frames.pushed(derivatives, x, axes) * last.residual, axis=2)
        free = _free(bounds, x, gradient)
        scale = free / (jnp.sqrt(jnp.sum(rows**2, axis=1)) + 1e-150)
        factor = dense.cholesky(hessian * scale * scale[:, None] + jnp.diag(1 / step_size + ~free))
        step = -scale * dense.solve_upper(factor.T, dense.solve_lower(factor, scale * gradient))
        point = jnp.clip(x + step, *bounds.T)
        residual = gap(point)
        norm = jnp.abs(scale * gradient).max() / (jnp.sqrt(2 * last.merit) + 1e-2 * size + 1e-300)
        return _Iterate(point, residual, jnp.sum(residual**2) / 2, norm)

    def accepts(trial: _Iterate, last: _Iterate) -> Array:
        rounding = 1e-15 * (last.merit + size * jnp.sqrt(last.merit))
        return (trial.merit <= last.merit + rounding) & contains(trial.point)

    residual = gap(start)
    end = damped_newton(
        try_step,
        _Iterate(start, residual, jnp.sum(residual**2) / 2, jnp.inf),
        is_done=lambda now: jnp.logical_not(now.iterate.gradient_norm > _STATIONARY),
        damping=_MARQUARDT,
        most_trials=_MOST_STEPS,
        accepts=accepts,
        after_rejection=lambda trial, last: last._replace(gradient_norm=trial.gradient_norm),
    ).iterate
    converged = jnp.logical_and(end.gradient_norm < _NEARLY_STATIONARY, contains(end.point))
    return Descent(end.point, end.merit, converged)


def approach(geometry: CompiledGeometry, start: Array, target: Array) -> Descent:
    """Descend from `start` to the parameters whose image is locally nearest to `target`."""
    size = dense.length(target)
    return descend(
        lambda x: geometry.whitened_embed(x) - target,
        start,
        geometry.parameter("bounds"),
        geometry.contains,
        size,
    )


def _cost(geometry: CompiledGeometry, point: Array, target: Array) -> Array:
    return jnp.sum((geometry.whitened_embed(point) - target) ** 2) / 2


@jax.custom_jvp
def nearest(geometry: CompiledGeometry, target: Array) -> Array:
    """Return the best end of descents from the most promising trials; NaN if it is no minimum."""
    costs = lax.map(lambda x: _cost(geometry, x, target), geometry.parameter("trials"))
    rounding = 1e-26 * jnp.sum(target**2)

    def is_as_low(cost: Array | float, other: Array | float) -> Array:
        return cost <= other * (1 + 1e-8) + 1e6 * rounding

    def is_unsure(carry: tuple) -> Array:
        count, _, _, best_cost, hits, lowest = carry
        is_sure = (hits >= _CONFIRMATIONS) & is_as_low(best_cost, lowest)
        return (count < _LEAST_DESCENTS) | (~is_sure & (count < _MOST_DESCENTS))

    def attempt(carry: tuple) -> tuple:
        count, costs, best, best_cost, hits, lowest = carry
        index = jnp.argmin(costs)
        x, cost, converged = approach(geometry, geometry.parameter("trials")[index], target)
        better = converged & (cost < best_cost - rounding)
        # On a plateau every descent stops at once, which confirms nothing.
        confirms = converged & frames.is_independent(jax.jacfwd(geometry.whitened_embed)(x).T)
        hits = jnp.where(converged & ~is_as_low(best_cost, cost), 0, hits)
        return (
            count + 1,
            jnp.where(jnp.arange(len(costs)) == index, jnp.inf, costs),
            jnp.where(better, x, best),
            jnp.where(better, cost, best_cost),
            hits + (confirms & is_as_low(cost, best_cost)),
            jnp.where(geometry.contains(x) & (cost < lowest), cost, lowest),
        )

    costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
    first = (0, costs, jnp.full(geometry.dim, jnp.nan), jnp.inf, 0, jnp.inf)
    _, _, best, best_cost, hits, lowest = lax.while_loop(is_unsure, attempt, first)
    # A descent that got nearer without settling proves that `best` is not the nearest point.
    is_found = is_as_low(best_cost, lowest) & (hits >= geometry.parameter("least_confirmations"))
    return jnp.where(is_found, best, jnp.nan)


@nearest.defjvp
def _nearest_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    geometry, target = primals
    x = nearest(geometry, target)
    free = _free(geometry.parameter("bounds"), x, jax.grad(_cost, 1)(geometry, x, target))
    hessian = jax.hessian(_cost, 1)(geometry, x, target) * free * free[:, None] + jnp.diag(~free)
    jacobian = jax.jacfwd(geometry.whitened_embed)(x) * free
    return x, dense.matmul(dense.solve(hessian, jacobian.T), tangents[1])
