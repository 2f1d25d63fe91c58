"""Least squares over a box of parameters, in JAX, for one problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from riemstat._numerics import dense
from riemstat.geometry.derived import frames

_LEAST_DESCENTS, _MOST_DESCENTS = 6, 48
_CONFIRMATIONS = 4  # descents that must end equally near before the search stops
_MOST_STEPS = 300


class Descent(NamedTuple):
    """Where a descent stopped, and half the sum of squares there."""

    point: Any
    cost: Any
    converged: Any


def _free(bounds: Any, point: Any, gradient: Any) -> Any:
    """Tell which parameters are not pressed against a bound."""
    low, high = bounds.T
    return ~(((point <= low) & (gradient >= 0)) | ((point >= high) & (gradient <= 0)))


def descend(
    gap: Callable[[Any], Any],
    start: Any,
    bounds: Any,
    contains: Callable[[Any], Any],
    size: Any,
    *,
    newton: bool = True,
) -> Descent:
    """Minimize |gap|² within the bounds, damping each step as Levenberg and Marquardt do.

    `size` is the length of the vectors whose difference `gap` is, which sets its rounding error.
    Equal bounds hold a parameter fixed. Without `newton`, no second derivative is taken.
    """
    axes = jnp.eye(len(start))

    def slopes(x: Any) -> Any:
        return frames.pushed(gap, x, axes)

    def iterate(carry: Any) -> Any:
        x, residual, _, damping, count = carry
        cost, rows = jnp.sum(residual**2) / 2, slopes(x)
        gradient = jnp.sum(rows * residual, axis=1)
        hessian = rows @ rows.T
        if newton:
            hessian += jnp.sum(frames.pushed(slopes, x, axes) * residual, axis=2)
        free = _free(bounds, x, gradient)
        scale = free / (jnp.sqrt(jnp.sum(rows**2, axis=1)) + 1e-150)
        factor = dense.cholesky(hessian * scale * scale[:, None] + jnp.diag(damping + ~free))
        step = -scale * dense.solve_upper(factor.T, dense.solve_lower(factor, scale * gradient))
        trial = jnp.clip(x + step, *bounds.T)
        moved = gap(trial)
        allowed = cost + 1e-15 * (cost + size * jnp.sqrt(cost))
        better = (jnp.sum(moved**2) / 2 <= allowed) & contains(trial)
        slope = jnp.abs(scale * gradient).max() / (jnp.sqrt(2 * cost) + 1e-2 * size + 1e-300)
        damping = jnp.where(better, damping / 10, jnp.maximum(8 * damping, 1e-6))
        x, residual = jnp.where(better, trial, x), jnp.where(better, moved, residual)
        return x, residual, slope, damping, count + 1

    x, residual, slope, _, _ = lax.while_loop(
        lambda carry: (carry[2] > 1e-13) & (carry[3] < 1e12) & (carry[4] < _MOST_STEPS),
        iterate,
        (start, gap(start), jnp.inf, 1e-2, 0),
    )
    return Descent(x, jnp.sum(residual**2) / 2, (slope < 1e-8) & contains(x))


def approach(geometry: Any, start: Any, target: Any) -> Descent:
    """Descend from `start` to the parameters whose image is locally nearest to `target`."""
    size = dense.length(target)
    return descend(
        lambda x: geometry._image(x) - target, start, geometry.bounds, geometry._contains, size
    )


def _cost(geometry: Any, point: Any, target: Any) -> Any:
    return jnp.sum((geometry._image(point) - target) ** 2) / 2


@jax.custom_jvp
def nearest(geometry: Any, target: Any) -> Any:
    """Return the best end of descents from the most promising trials; NaN if it is no minimum."""
    costs = lax.map(lambda x: _cost(geometry, x, target), geometry._trials)
    rounding = 1e-26 * jnp.sum(target**2)

    def is_as_low(cost: Any, other: Any) -> Any:
        return cost <= other * (1 + 1e-8) + 1e6 * rounding

    def is_unsure(carry: Any) -> Any:
        count, _, _, best_cost, hits, lowest = carry
        is_sure = (hits >= _CONFIRMATIONS) & is_as_low(best_cost, lowest)
        return (count < _LEAST_DESCENTS) | (~is_sure & (count < _MOST_DESCENTS))

    def attempt(carry: Any) -> Any:
        count, costs, best, best_cost, hits, lowest = carry
        index = jnp.argmin(costs)
        x, cost, converged = approach(geometry, geometry._trials[index], target)
        better = converged & (cost < best_cost - rounding)
        # On a plateau every descent stops at once, which confirms nothing.
        confirms = converged & frames.is_independent(jax.jacfwd(geometry._image)(x).T)
        hits = jnp.where(converged & ~is_as_low(best_cost, cost), 0, hits)
        return (
            count + 1,
            jnp.where(jnp.arange(len(costs)) == index, jnp.inf, costs),
            jnp.where(better, x, best),
            jnp.where(better, cost, best_cost),
            hits + (confirms & is_as_low(cost, best_cost)),
            jnp.where(geometry._contains(x) & (cost < lowest), cost, lowest),
        )

    costs = jnp.where(jnp.isnan(costs), jnp.inf, costs)
    first = (0, costs, jnp.full(geometry.dim, jnp.nan), jnp.inf, 0, jnp.inf)
    _, _, best, best_cost, hits, lowest = lax.while_loop(is_unsure, attempt, first)
    # A descent that got nearer without settling proves that `best` is not the nearest point.
    is_found = is_as_low(best_cost, lowest) & (hits >= geometry._least_confirmations)
    return jnp.where(is_found, best, jnp.nan)


@nearest.defjvp
def _nearest_jvp(primals: Any, tangents: Any) -> Any:
    geometry, target = primals
    x = nearest(geometry, target)
    free = _free(geometry.bounds, x, jax.grad(_cost, 1)(geometry, x, target))
    hessian = jax.hessian(_cost, 1)(geometry, x, target) * free * free[:, None] + jnp.diag(~free)
    jacobian = jax.jacfwd(geometry._image)(x) * free
    return x, dense.matmul(dense.solve(hessian, jacobian.T), tangents[1])
