"""Newton's step, from differences of the gradient along conjugate directions.

Each direction is cleared of those before it and then measured afresh, at a length of its own. So a
valley's floor is seen even if its walls are 1e20 times as curved, which no stored Hessian could
show. In many dimensions the directions are those of conjugate gradients, and are not all taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.periods import wrap
from riemstat.optimization.compiled_lbfgs import Data, Descent, Evaluation, Numbers, moved

_BEND = 1e-8  # s'Hs of a step s that measures, as a share of the value
_OVER_NOISE = 1e10  # and the least, as a multiple of that of a step in the last digits
_OVER_ROUNDING = 1e-11
_SLACK, _MOST_GROWTH, _MOST_TRIALS = 1e3, 1e3, 14
_SINGULAR = 1e24  # the ratio of curvatures at which the lesser is rounding
_SPENT = 1e-22  # a share of the value; what is left of the gradient can hide no valley


class NewtonStep(NamedTuple):
    """The step −H⁻¹ g, with H's curvatures taken as positive."""

    step: Numbers
    promise: Numbers  # g' H⁻¹ g, twice the fall that it should bring
    is_singular: Numbers  # some direction has no curvature that rounding would show
    is_blocked: Numbers  # some direction falls for as far as it could be followed
    is_partial: Numbers  # the directions ran out before the gradient was spent


class _Search(NamedTuple):
    found: NewtonStep
    steps: Array  # one in each row, scaled so that s'Hs is ±1
    changes: Array  # H s
    residual: Array  # the derivative after the step so far
    first_ratio: Array  # the first direction's promise, over the residual's squared length
    count: Array
    trial: Array  # the step to measure next
    trials: Array  # of this direction
    removed: Array  # the curvature that clearing has taken from `trial`
    is_bounded: Array  # a longer step left the domain, or was not straight


@compiled
def newton_step(
    geometry: CompiledGeometry,
    data: Data,
    state: Descent,
    sizes: Array,
    noise: Array,
    *,
    evaluate: Evaluation[Data],
    most: int,
) -> NewtonStep:
    """Take `most` directions. `sizes` are the entries', and `noise` is s'Hs in their last digits."""
    point, shape, size = jnp.asarray(state.point), geometry.shape, geometry.size
    slope, sizes = jnp.ravel(state.derivative), sizes.ravel()
    is_complete = most == geometry.dim
    least_aim = jnp.maximum(_BEND * jnp.abs(state.value), _OVER_NOISE * noise)

    def direction(count: Array, residual: Array) -> Array:
        if is_complete and geometry.codim:
            mixtures = np.random.default_rng(0).normal(size=(most + 1, size))
            return jnp.asarray(mixtures)[count] * sizes
        if is_complete:
            return jnp.where(jnp.arange(size) == count, sizes, 0.0)
        if geometry.codim:
            return geometry.riemannian_gradient(residual.reshape(shape), point).ravel()
        return jnp.ravel(state.diagonal) * residual

    def measure(step: Array) -> tuple[Array, Array, Array]:
        """Return the step's tangent part, the derivative's change, and whether that counts."""
        step = geometry.to_tangent(step.reshape(shape), point)
        end = moved(geometry, step, point, by_exp=False)
        miss = jnp.abs(wrap(end - point - step, geometry.periods)).max()
        is_straight = miss <= 0.1 * jnp.abs(step).max() + 1e-14 * jnp.abs(point).max()
        end = jnp.where(is_inside := is_straight & geometry.contains(end), end, point)
        value, by_entries, _ = evaluate(geometry, data, end)
        (derivative,) = jax.vjp(lambda v: geometry.to_tangent(v, end), step)[1](by_entries)
        is_defined = is_inside & jnp.isfinite(value) & jnp.isfinite(derivative).all()
        return step.ravel(), jnp.where(is_defined, derivative.ravel() - slope, 0.0), is_defined

    def advance(now: _Search) -> _Search:
        s, y, is_defined = measure(jnp.where(slope @ now.trial > 0, -now.trial, now.trial))
        overlaps = now.steps @ y
        shares = overlaps * jnp.sign(jnp.sum(now.steps * now.changes, axis=1))
        s, y, cleared = s - shares @ now.steps, y - shares @ now.changes, overlaps @ overlaps
        bend, fall, removed = jnp.abs(s @ y), slope @ s, now.removed + cleared

        # Along a valley's floor, the gradient's rounding looks like curvature unless s is long.
        aim = jnp.maximum(least_aim, _OVER_ROUNDING * jnp.sqrt(jnp.abs(state.value) * removed))
        is_faint, is_last = bend < aim / _SLACK, now.trials >= _MOST_TRIALS
        is_lost = removed > _SINGULAR * jnp.maximum(bend, aim / _SLACK)
        is_singular = is_defined & ~now.is_bounded & (is_lost | (is_faint & is_last))
        is_fit = (bend <= _SLACK * aim) & (cleared <= _SLACK * bend) & ~is_faint
        is_over = is_last | is_singular | (is_defined & (is_fit | (is_faint & now.is_bounded)))
        growth = jnp.minimum(jnp.sqrt(aim / bend), jnp.where(now.is_bounded, 1.0, _MOST_GROWTH))
        growth = jnp.where(is_defined, jnp.maximum(growth, 1e-6), 1 / 30)
        again = now._replace(
            trial=growth * s,
            trials=now.trials + 1,
            removed=growth**2 * removed,
            is_bounded=now.is_bounded | ~is_defined,
        )

        # A faint curvature may be rounding, so it sends the step no further than was measured.
        divisor = jnp.where(is_faint, jnp.maximum(bend, jnp.abs(fall)), bend)
        length = jnp.where(is_defined & ~is_singular & (divisor > 0), -fall / divisor, 0.0)
        found = NewtonStep(
            now.found.step + length * s.reshape(shape),
            now.found.promise - length * fall,
            now.found.is_singular | is_singular,
            now.found.is_blocked | ~is_defined | (is_faint & (jnp.abs(fall) > bend)),
            now.found.is_partial,
        )
        unit = jnp.where(is_faint | is_singular, 0.0, lax.rsqrt(bend))
        residual = now.residual - jnp.sign(s @ y) * unit**2 * fall * y
        steps, changes = (
            now.steps.at[now.count].set(unit * s),
            now.changes.at[now.count].set(unit * y),
        )
        trial, count = direction(now.count + 1, residual), now.count + 1
        ratio = now.first_ratio
        if not is_complete:
            ratio = jnp.where(now.count == 0, found.promise / first_square, ratio)
            is_spent = ratio * (trial @ residual) <= _SPENT * jnp.abs(state.value) + noise
            count = jnp.where(is_spent | (unit == 0), most, count)
            trial, found = _shortened(trial, sizes), found._replace(is_partial=~is_spent)
        products = changes @ trial
        trial -= (products * jnp.sign(jnp.sum(steps * changes, axis=1))) @ steps
        # The last direction's length is the best guess at the next one's.
        factor = jnp.where(unit == 0, 1e-4, jnp.abs(s / sizes).max()) / jnp.abs(trial / sizes).max()
        factor = jnp.minimum(factor, 1e-2 / jnp.abs(trial / sizes).max())
        taken = factor**2 * (products @ products)
        onward = _Search(
            found, steps, changes, residual, ratio, count, factor * trial, zero, taken, false
        )
        return jax.tree.map(lambda a, b: jnp.where(is_over, a, b), onward, again)

    zero, false, nothing = jnp.array(0), jnp.array(False), jnp.zeros(())
    rows, first = jnp.zeros((most, size)), direction(zero, slope)
    first_square, found = first @ slope, NewtonStep(jnp.zeros(shape), nothing, false, false, false)
    trial = 1e-4 * _shortened(first, sizes)
    search = _Search(found, rows, rows, slope, nothing, zero, trial, zero, nothing, false)
    return lax.while_loop(lambda now: now.count < most, advance, search).found


def _shortened(step: Array, sizes: Array) -> Array:
    return jnp.nan_to_num(step / jnp.abs(step / sizes).max())
