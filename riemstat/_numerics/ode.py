"""An adaptive solver for autonomous equations on [0, 1]: Gragg, Bulirsch and Stoer's extrapolation.

It suits geodesics: at a tolerance near rounding it takes few steps, and its compiled code holds
the vector field only once, which keeps compilation short.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

TOLERANCE = 2e-13
_NOISE_TOLERANCE = 1e-8  # accepted when more columns no longer help: the field itself is noisy
_COLUMNS = 8
_MOST_STEPS = 5000
_SMALLEST_STEP = 1e-10
_SHRINKAGE = 0.3  # of a rejected step
_HOPELESS = 1e-2  # an error, from the fourth column on, that further columns will not mend
_STALLED = 0.02  # the share of the fifth column's error that is left, above which it is noise

_Field = Callable[[Array], Array]
_RelativeError = Callable[[Array, Array], Array]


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
    state: Array
    left: Array
    step: Array
    trials: Array | int


class _Tableau(NamedTuple):
    column: Array | int  # the last one filled
    increments: Array  # by the midpoint rule, for each column
    slope: Array  # the field at the start
    error: Array
    fifth_error: Array
    needed: Array  # the last column that was needed


def integrate(
    field: _Field,
    state: Array,
    error_norm: Callable[[Array], _RelativeError],
    tolerance: float | Array = TOLERANCE,
    most_steps: int = _MOST_STEPS,
    batch_shape: tuple[int, ...] = (),
) -> Array:
    """Return the solution of state' = field(state) at time 1, or NaN if it cannot be reached.

    `error_norm(state)` gives the function (error, increment) -> relative error for a step there.
    With `batch_shape`, the state's last axes hold separate problems. Each has its own error and its
    own steps, and fails alone.
    """

    def is_going(now: _Progress) -> Array:
        return (now.left > 0) & (now.step > _SMALLEST_STEP)

    def advance(now: _Progress) -> _Progress:
        step = jnp.where(is_going(now), jnp.minimum(now.step, now.left), 0.0)
        increment, accepted, column = _extrapolate(
            field, now.state, step, error_norm(now.state), tolerance
        )
        return _Progress(
            jnp.where(accepted, now.state + increment, now.state),
            jnp.where(accepted, now.left - step, now.left),
            step * jnp.where(accepted, jnp.asarray(_GROWTH)[column], _SHRINKAGE),
            now.trials + 1,
        )

    first_step = jnp.where(jnp.isfinite(state).reshape(-1, *batch_shape).all(axis=0), 1.0, 0.0)
    end = lax.while_loop(
        lambda now: is_going(now).any() & (now.trials < most_steps),
        advance,
        _Progress(state, jnp.ones(batch_shape), first_step, 0),
    )
    return jnp.where(end.left > 0, jnp.nan, end.state)


def _extrapolate(
    field: _Field,
    state: Array,
    step: Array,
    relative_error: _RelativeError,
    tolerance: float | Array,
) -> tuple[Array, Array, Array]:
    """Return one step's increment, whether it is accepted, and the column that sets the next step.

    Column j takes 2j + 2 substeps h of the midpoint rule z₁ = h f(x), zₖ₊₁ = zₖ₋₁ + 2h f(x + zₖ).
    Its error is a series in h², so the columns are extrapolated to h = 0 as a polynomial in h²
    (Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I").
    """

    def combine(weights: np.ndarray, column: Array | int, table: Array) -> Array:
        row = jnp.asarray(weights)[column]
        return jnp.sum(row.reshape(-1, *[1] * state.ndim) * table, axis=0)

    def add_column(last: _Tableau) -> _Tableau:
        column, slope = last.column + 1, last.slope
        substeps = 2 * column + 2
        h = step / substeps

        def leap(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            before, current, slope = carry
            rate = field(state + current)
            first = index == 0
            after = jnp.where(first, h * rate, before + 2 * h * rate)
            return current, after, jnp.where(first, rate, slope)

        # The slope at the start is evaluated for the first column, and reused by the others.
        skip = jnp.minimum(column, 1)
        start = (jnp.zeros_like(state), skip * h * slope, slope)
        _, increment, slope = lax.fori_loop(skip, substeps, leap, start)
        table = lax.dynamic_update_index_in_dim(last.increments, increment, column, 0)
        error = relative_error(combine(_ERROR_WEIGHTS, column, table), increment)
        fifth_error = jnp.where(column == 4, error, last.fifth_error)
        needed = jnp.where(_wants_more(last, tolerance), column, last.needed)
        return _Tableau(column, table, slope, error, fifth_error, needed)

    zeros, unknown = jnp.zeros((_COLUMNS, *state.shape)), jnp.full(step.shape, jnp.inf)
    empty = _Tableau(-1, zeros, zeros[0], unknown, unknown, jnp.zeros(step.shape, int))
    column, table, _, error, fifth_error, needed = lax.while_loop(
        lambda last: _wants_more(last, tolerance).any(), add_column, empty
    )
    only_noise = jnp.logical_and(error < _NOISE_TOLERANCE, error > _STALLED * fifth_error)
    growth_column = jnp.where(only_noise, 5, needed)
    return combine(_WEIGHTS, column, table), (error <= tolerance) | only_noise, growth_column


def _wants_more(last: _Tableau, tolerance: float | Array) -> Array:
    hopeless = (last.column >= 3) & (last.error > _HOPELESS)
    return (last.column < 2) | ((last.column < _COLUMNS - 1) & (last.error > tolerance) & ~hopeless)
