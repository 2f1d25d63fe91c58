"""An adaptive solver for autonomous equations on [0, 1]: Gragg, Bulirsch and Stoer's extrapolation.

It suits geodesics: at a tolerance near rounding it takes few steps, and its program holds the
vector field only once, which keeps compilation short.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

TOLERANCE = 2e-13
_NOISE_TOLERANCE = 1e-8  # accepted when more columns no longer help: the field itself is noisy
_COLUMNS = 8
_MOST_STEPS = 5000


def _extrapolation_weights(first: int) -> np.ndarray:
    """Row j takes the midpoint rules `first`..j, with 2, 4, 6... substeps, to a zero step."""
    squares = (2.0 * np.arange(1, _COLUMNS + 1)) ** 2
    weights = np.zeros((_COLUMNS, _COLUMNS))
    for last in range(first, _COLUMNS):
        used = range(first, last + 1)
        for i in used:
            others = squares[[k for k in used if k != i]]
            weights[last, i] = np.prod(squares[i] / (squares[i] - others))
    return weights


_WEIGHTS = _extrapolation_weights(0)
_ERROR_WEIGHTS = _WEIGHTS - _extrapolation_weights(1)
_GROWTH = np.array([4, 4, 4, 3, 2, 1.4, 1.1, 0.8])


class _Progress(NamedTuple):
    state: Any
    left: Any
    step: Any
    count: Any


def integrate(
    field: Callable[[Any], Any],
    state: Any,
    error_norm: Callable[[Any], Callable[[Any, Any], Any]],
    tolerance: float | Array = TOLERANCE,
) -> Any:
    """Return the solution of state' = field(state) at time 1, or NaN if it cannot be reached.

    `error_norm(state)` gives the function (error, increment) -> relative error for a step there.
    """

    def unfinished(now: _Progress) -> Any:
        return (now.left > 0) & (now.step > 1e-10) & (now.count < _MOST_STEPS)

    def advance(now: _Progress) -> _Progress:
        step = jnp.minimum(now.step, now.left)
        increment, accepted, column = _extrapolate(
            field, now.state, step, error_norm(now.state), tolerance
        )
        return _Progress(
            jnp.where(accepted, now.state + increment, now.state),
            jnp.where(accepted, now.left - step, now.left),
            step * jnp.where(accepted, jnp.asarray(_GROWTH)[column], 0.3),
            now.count + 1,
        )

    first_step = jnp.where(jnp.isfinite(state).all(), 1.0, 0.0)
    end = lax.while_loop(unfinished, advance, _Progress(state, 1.0, first_step, 0))
    return jnp.where(end.left > 0, jnp.nan, end.state)


def _extrapolate(
    field: Any, state: Any, step: Any, relative_error: Any, tolerance: float | Array
) -> tuple[Any, Any, Any]:
    def combine(weights: np.ndarray, column: Any, table: Any) -> Any:
        row = jnp.asarray(weights)[column]
        return jnp.sum(row.reshape(-1, *[1] * state.ndim) * table, axis=0)

    def add_column(carry: Any) -> Any:
        column, table, slope, _, earlier = carry
        column = column + 1
        substeps = 2 * column + 2
        h = step / substeps

        def leap(index: Any, pair: Any) -> Any:
            before, current, slope = pair
            rate = field(state + current)
            first = index == 0
            after = jnp.where(first, h * rate, before + 2 * h * rate)
            return current, after, jnp.where(first, rate, slope)

        # The slope at the start is evaluated for the first column, and reused by the others.
        skip = jnp.minimum(column, 1)
        start = (jnp.zeros_like(state), skip * h * slope, slope)
        _, increment, slope = lax.fori_loop(skip, substeps, leap, start)
        table = lax.dynamic_update_index_in_dim(table, increment, column, 0)
        error = relative_error(combine(_ERROR_WEIGHTS, column, table), increment)
        return column, table, slope, error, jnp.where(column == 4, error, earlier)

    def wants_more(carry: Any) -> Any:
        column, _, _, error, _ = carry
        hopeless = (column >= 3) & (error > 1e-2)
        return (column < 2) | ((column < _COLUMNS - 1) & (error > tolerance) & ~hopeless)

    empty = (-1, jnp.zeros((_COLUMNS, *state.shape)), jnp.zeros_like(state), jnp.inf, jnp.inf)
    column, table, _, error, earlier = lax.while_loop(wants_more, add_column, empty)
    only_noise = (error < _NOISE_TOLERANCE) & (error > 0.02 * earlier)
    growth_column = jnp.where(only_noise, 5, column)
    return combine(_WEIGHTS, column, table), (error <= tolerance) | only_noise, growth_column
