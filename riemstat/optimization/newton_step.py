"""Newton's step, from differences of the gradient along conjugate directions.

Each direction is cleared of those before it and then measured afresh, at a length of its own. So a
valley's floor is seen even if its walls are 1e20 times as curved, which no stored Hessian could
show. In many dimensions the directions are those of conjugate gradients, and are not all taken.
"""

from functools import partial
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
_FIRST_REACH = 1e-4  # as a share of the entries
_SINGULAR = 1e24  # the ratio of curvatures at which the lesser is rounding
_SPENT = 1e-22  # a share of the value; what is left of the gradient can hide no valley


class NewtonStep(NamedTuple):
    """The step −H⁻¹ g, with H's curvatures taken as positive."""

    step: Numbers
    promise: Numbers  # g' H⁻¹ g, twice the fall that it should bring
    is_singular: Numbers  # some direction has no curvature that rounding would show
    is_blocked: Numbers  # some direction falls for as far as it could be followed
    is_partial: Numbers  # the directions ran out before the gradient was spent


class _Basis(NamedTuple):
    """The directions so far, one in each row, scaled so that s'Hs is ±1."""

    steps: Array
    changes: Array  # H s
    signs: Array


class _Direction(NamedTuple):
    """A step s, as last measured."""

    step: Array
    change: Array  # H s
    removed: Array  # the curvature that clearing has taken from it
    growth: Array  # by which to lengthen it for the next trial
    trials: Array
    is_bounded: Array  # a longer step left the domain, or was not straight
    is_defined: Array
    is_faint: Array  # its curvature may be rounding
    is_singular: Array
    is_over: Array


class _Search(NamedTuple):
    found: NewtonStep
    basis: _Basis
    taken: Array  # directions
    residual: Array  # the derivative after the step so far
    first_ratio: Array  # the first direction's promise, over the residual's squared length
    reach: Array  # the last direction's length, which is the best guess at the next one's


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
    """Take `most` directions. `sizes` are the entries'; `noise` is s'Hs in their last digits."""
    point, shape, size = jnp.asarray(state.point), geometry.shape, geometry.size
    slope, sizes = jnp.ravel(state.derivative), sizes.ravel()
    is_complete = most == geometry.dim
    if geometry.codim and not is_complete:  # the metric's directions heed no entry's own size
        sizes = jnp.full(size, sizes.max())
    least_aim = jnp.maximum(_BEND * jnp.abs(state.value), _OVER_NOISE * noise)

    def direction(count: Array, residual: Array) -> Array:
        if is_complete and geometry.codim:
            mixtures = np.random.default_rng(0).normal(size=(most, size))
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

    def refine(basis: _Basis, last: _Direction) -> _Direction:
        trial, is_bounded = last.growth * last.step, last.is_bounded
        s, y, is_defined = measure(jnp.where(slope @ trial > 0, -trial, trial))
        shares = basis.signs * (basis.steps @ y)
        s, y, cleared = s - shares @ basis.steps, y - shares @ basis.changes, shares @ shares
        bend, removed = jnp.abs(s @ y), last.growth**2 * last.removed + cleared
        # Along a valley's floor, the gradient's rounding looks like curvature unless s is long.
        aim = jnp.maximum(least_aim, _OVER_ROUNDING * jnp.sqrt(jnp.abs(state.value) * removed))
        is_faint, is_last = bend < aim / _SLACK, last.trials >= _MOST_TRIALS
        is_lost = removed > _SINGULAR * jnp.maximum(bend, aim / _SLACK)
        is_singular = is_defined & ~is_bounded & (is_lost | (is_faint & is_last))
        is_fit = jnp.where(
            is_faint, is_bounded, (bend <= _SLACK * aim) & (cleared <= _SLACK * bend)
        )
        # The lesser power settles on a quartic, about which the greater would swing.
        growth = (aim / bend) ** jnp.where(last.trials < 3, 0.5, 0.25)
        growth = jnp.clip(growth, 1e-6, jnp.where(is_bounded, 1.0, _MOST_GROWTH))
        return _Direction(
            s,
            y,
            removed,
            growth=jnp.where(is_defined, growth, 1 / 30),
            trials=last.trials + 1,
            is_bounded=is_bounded | ~is_defined,
            is_defined=is_defined,
            is_faint=is_faint,
            is_singular=is_singular,
            is_over=is_last | is_singular | (is_defined & is_fit),
        )

    def advance(now: _Search) -> _Search:
        basis, count = now.basis, now.taken
        raw = direction(count, now.residual)
        shares = basis.signs * (basis.changes @ (trial := _shortened(raw, sizes)))
        trial -= shares @ basis.steps
        growth = now.reach / jnp.abs(trial / sizes).max()
        new = _Direction(trial, trial, shares @ shares, growth, zero, *[false] * 5)
        new = lax.while_loop(lambda each: ~each.is_over, partial(refine, basis), new)

        s, y = new.step, new.change
        bend, sign, fall = jnp.abs(s @ y), jnp.sign(s @ y), slope @ s
        # A faint curvature sends the step no further than was measured.
        divisor = jnp.where(new.is_faint, jnp.maximum(bend, jnp.abs(fall)), bend)
        length = jnp.where(new.is_defined & ~new.is_singular & (divisor > 0), -fall / divisor, 0.0)
        unit = jnp.where(new.is_faint | new.is_singular, 0.0, lax.rsqrt(bend))
        basis = _Basis(
            *(rows.at[count].set(x) for rows, x in zip(basis, (unit * s, unit * y, sign)))
        )
        residual, promise = (
            now.residual - sign * unit**2 * fall * y,
            now.found.promise - length * fall,
        )
        ratio, is_partial, count = now.first_ratio, false, count + 1
        if not is_complete:
            ratio = jnp.where(count == 1, promise / (raw @ slope), ratio)
            left = ratio * (direction(count, residual) @ residual)
            is_partial = left > _SPENT * jnp.abs(state.value) + noise
            count = jnp.where(is_partial & (unit > 0), count, most)
        found = NewtonStep(
            now.found.step + length * s.reshape(shape),
            promise,
            now.found.is_singular | new.is_singular,
            now.found.is_blocked | ~new.is_defined | (new.is_faint & (jnp.abs(fall) > bend)),
            is_partial,
        )
        reach = jnp.minimum(new.growth * jnp.abs(s / sizes).max(), 100 * _FIRST_REACH)
        return _Search(
            found, basis, count, residual, ratio, jnp.where(unit > 0, reach, _FIRST_REACH)
        )

    zero, false, nothing = jnp.array(0), jnp.array(False), jnp.zeros(())
    found = NewtonStep(jnp.zeros(shape), nothing, false, false, false)
    basis = _Basis(jnp.zeros((most, size)), jnp.zeros((most, size)), jnp.zeros(most))
    search = _Search(found, basis, zero, slope, nothing, jnp.array(_FIRST_REACH))
    return lax.while_loop(lambda now: now.taken < most, advance, search).found


def _shortened(step: Array, sizes: Array) -> Array:
    return jnp.nan_to_num(step / jnp.abs(step / sizes).max())
