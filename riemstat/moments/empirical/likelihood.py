"""The exponentially tilted empirical likelihood, in JAX.

Of all weights w on the observations for which Σ wₜ gₜ = 0, it takes those nearest the uniform in
Kullback-Leibler divergence. They are wₜ ∝ exp(λ'gₜ), where λ minimizes log Σ exp(λ'gₜ), and the
likelihood is Π wₜ: Schennach, "Bayesian exponentially tilted empirical likelihood".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense
from riemstat._numerics.newton import Damping, Progress, damped_newton
from riemstat.moments.conditions import CompiledConditions

_SOLVED = 1e-11  # Newton's squared decrement; one more step then reaches rounding
_DAMPING, _MOST_TRIALS = Damping(smallest=1e-8), 60


class TiltedPosterior(NamedTuple):
    """The pytree. `inverse_temperature` is 1 for the posterior and 0 for the prior.

    `whitening` drops redundant moments and decorrelates the rest, which changes no weight.
    """

    conditions: CompiledConditions
    whitening: np.ndarray
    inverse_temperature: np.float64

    def log_density(self, theta: Array) -> Array:
        """Return log likelihood + log prior."""
        prior = self.conditions.log_prior(theta)
        return prior + lax.cond(
            (prior > -jnp.inf) & (self.inverse_temperature > 0),
            lambda: log_likelihood(dense.matmul(self.whitening, self.conditions.values(theta))),
            lambda: 0.0,
        )


def log_likelihood(values: Array) -> Array:
    """Return Σ log wₜ for moments of shape (m, n); -inf if the origin is outside their hull."""
    total = jnp.sum(jax.nn.log_softmax(dense.matmul(multipliers(values), values)))
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


class _Iterate(NamedTuple):
    multipliers: Array
    merit: Array  # the log of the mean of exp(λ'gₜ)
    step: Array
    decrement: Array


@jax.custom_jvp
def multipliers(values: Array) -> Array:
    """Return λ, or NaN if there is no minimum."""
    size, count = values.shape

    def try_step(last: _Iterate, step_size: Array) -> _Iterate:
        trial = last.multipliers + step_size * last.step
        merit, weights = _tilt(trial, values)
        gradient = values @ weights
        step = -_solve_hessian(values, weights, gradient)
        return _Iterate(trial, merit + 0 * step[0], step, -jnp.sum(step * gradient))

    def is_done(now: Progress[_Iterate]) -> Array:
        # The minimum is minus the weights' divergence, which is at most log n.
        has_none = now.failed_at_start | (now.iterate.merit < -np.log(count))
        return has_none | (now.iterate.decrement < _SOLVED)

    start = _Iterate(jnp.zeros(size), jnp.array(np.inf), jnp.zeros(size), jnp.array(np.inf))
    end = damped_newton(
        try_step, start, is_done=is_done, damping=_DAMPING, most_trials=_MOST_TRIALS
    ).iterate
    return jnp.where(end.decrement < _SOLVED, end.multipliers + end.step, jnp.nan)


@multipliers.defjvp
def _multipliers_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate Σ exp(λ'gₜ) gₜ = 0."""
    (values,), (change,) = primals, tangents
    solution = multipliers(values)
    weights = _tilt(solution, values)[1]
    pull = change @ weights + values @ (weights * dense.matmul(solution, change))
    return solution, -_solve_hessian(values, weights, pull)


def _tilt(multipliers: Array, values: Array) -> tuple[Array, Array]:
    exponents = dense.matmul(multipliers, values)
    largest = lax.stop_gradient(jnp.max(exponents))
    terms = jnp.exp(exponents - largest)
    return largest + jnp.log(jnp.mean(terms)), terms / jnp.sum(terms)


def _solve_hessian(values: Array, weights: Array, vector: Array) -> Array:
    """The Hessian is that of Σ exp(λ'gₜ), over its value."""
    root = dense.cholesky((values * weights) @ values.T)
    return dense.solve_upper(root.T, dense.solve_lower(root, vector))
