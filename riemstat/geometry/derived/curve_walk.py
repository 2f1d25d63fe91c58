"""Moving a few coordinates along a level set while the others stay. In JAX, for one block.

Given the others, a block of k + 1 coordinates under k equations lies on a curve. A proposal here,
accepted with probability exp(`log_ratio`), is reversible for the flat conditional law on that
curve: length / sqrt(det G G'), with G the equations' derivative by the block.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemstat._numerics import dense, random
from riemstat._numerics.newton import UNDAMPED, damped_newton
from riemstat._numerics.row_space import remove_span, row_space

_MOST_ITERATIONS = 12
_SOLVED = 1e-8  # the last correction, as a share of the move; its square is what is left
_SAME_POINT = 1e-6
_MOST_ROUNDING = 1e-5  # as a share of the step; a block with more is singular, for our purposes


class BlockMove(NamedTuple):
    """A proposal for one block. It is lost unless it is solved, inside and reversible."""

    values: Array
    log_ratio: Array | float
    is_solved: Array
    is_inside: Array
    is_reversible: Array
    needs_step: Array  # whether a shorter step would have made acceptance likelier

    @property
    def is_valid(self) -> Array:
        """Whether the proposal may be put to the Metropolis test."""
        return self.is_solved & self.is_inside & self.is_reversible


class Curve(NamedTuple):
    """What is known of a block. Each function takes its flat values."""

    equations: Callable[[Array], Array]
    rank: int
    row_scale: Array | float
    contains: Callable[[Array], Array]
    step: Callable[[Array], Array]  # for each coordinate


class _CurvePoint(NamedTuple):
    """A point of the curve. Normals and moves are in units of its `step`."""

    values: Array
    step: Array
    jacobian: Array
    normals: Array
    mixing: Array
    rounding: Array


class _Correction(NamedTuple):
    values: Array
    merit: Array | float  # the length of the Newton step that led here


def walk_curve(curve: Curve, values: Array, rng_state: Array) -> BlockMove:
    """Step along the tangent, return to the curve along the normals, and check the way back.

    With D the diagonal matrix of steps at x and N the orthonormal rows of G(x) D, the density of
    proposing y, against the flat conditional law, is normal(v) |det N D G(y)'| / det D. If the
    step is constant, the ratio both ways is exp((v² - v'²) / 2) J(x) / J(y), with J² = det G G'.
    """
    level, rng_state = random.uniform(rng_state)
    noise, _ = random.normal(rng_state, values.shape)
    shrinking = jnp.exp(-3 * level**3)  # curves come in many sizes

    def evaluate(at: Array) -> _CurvePoint:
        step, jacobian = shrinking * curve.step(at), jax.jacfwd(curve.equations)(at)
        space = row_space(jacobian * step, curve.rank, curve.row_scale)
        terms = dense.matmul(jnp.abs(jacobian), jnp.abs(at))
        rounding = 1e-15 * jnp.sum(jnp.abs(space.mixing) * terms)
        return _CurvePoint(at, step, jacobian, space.basis, space.mixing, rounding)

    start = evaluate(values)
    tangent = remove_span(noise, start.normals)
    reached = _project_along_normals(curve, start, tangent)
    is_solved = jnp.isfinite(reached).all()
    is_inside = curve.contains(reached)

    def way_back() -> tuple[Array, Array]:
        end = evaluate(reached)
        move = (values - reached) / end.step
        back = remove_span(move, end.normals)
        missed = dense.length((_project_along_normals(curve, end, back) - values) / end.step)
        log_ratio = _log_proposal(end, back, start) - _log_proposal(start, tangent, end)
        return log_ratio, missed <= _SAME_POINT * dense.length(move) + 100 * end.rounding

    log_ratio, returns = lax.cond(is_solved & is_inside, way_back, lambda: (0.0, False))
    # Rounding grows as the step falls, so a shorter step cannot help a block that it stops.
    needs_step = start.rounding < _MOST_ROUNDING
    return BlockMove(reached, log_ratio, is_solved, is_inside, returns, needs_step)


def _log_proposal(start: _CurvePoint, tangent: Array, end: _CurvePoint) -> Array:
    crossing = dense.matmul(start.normals, (end.jacobian * start.step).T)
    log_volume = row_space(crossing, len(crossing)).log_volume
    return log_volume - jnp.sum(tangent**2) / 2 - jnp.sum(jnp.log(start.step))


def _project_along_normals(curve: Curve, start: _CurvePoint, tangent: Array) -> Array:
    """Return the point of the curve that Newton's method finds along the normals, or NaN.

    Its steps are full ones, and it fails as soon as one is longer than the last.
    """
    normals = start.normals * start.step
    tolerance = _SOLVED * dense.length(tangent) + 10 * start.rounding

    def chosen(at: Array) -> Array:
        return dense.matmul(start.mixing, curve.equations(at))

    def try_step(last: _Correction, _step_size: Array) -> _Correction:
        residual, slope = jax.linearize(chosen, last.values)
        change = dense.solve(jax.vmap(slope, out_axes=1)(normals), residual)
        return _Correction(last.values - dense.matmul(change, normals), dense.length(change))

    reached, size = damped_newton(
        try_step,
        _Correction(start.values + start.step * tangent, jnp.inf),
        is_done=lambda now: now.iterate.merit <= tolerance,
        damping=UNDAMPED,
        most_trials=_MOST_ITERATIONS,
    ).iterate
    solved = (size <= tolerance) & (start.rounding < _MOST_ROUNDING)
    if len(start.jacobian) > curve.rank:  # the chosen equations may have zeros of their own
        allowed = 1e-7 * curve.row_scale * (jnp.abs(reached).max() + start.step.max())
        solved &= jnp.all(jnp.abs(curve.equations(reached)) <= allowed)
    return jnp.where(solved, reached, jnp.nan)
