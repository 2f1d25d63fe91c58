"""The guided bridge and its weight. In JAX, for one block of lanes.

The weight is the scheme's density of the path over the guide's, so its mean is the scheme's
transition density whatever the guide.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from riemstat._numerics import dense
from riemstat.diffusion.schemes.batches import draw_noise
from riemstat.diffusion.schemes.scheme import Process, Scheme

# The curvature terms are first order in θh. Held at this value beyond it, they cannot give the
# likelihood a false peak at enormous θ.
LONGEST_STEP = 2.0


class Interval(NamedTuple):
    """The two ends of a bridge, as the moving frame lifts them, and the time between."""

    start: Any
    end: Any
    target: Any
    duration: Any


class _Step(NamedTuple):
    pull: Any  # 1 - a
    variance: Any  # q
    length: Any  # h, for the curvature terms


class _Outlook(NamedTuple):
    """What the start of a step expects of the squared distance from its end to the mean."""

    bending: Any  # H - I at the start
    squared: Any  # by Taylor's formula
    margin: Any  # more than curvature alone can take off it


class _Walk(NamedTuple):
    turn: Any
    framed_point: Any
    to_mean: Any
    before: _Step
    log_weight: Any
    rng_state: Any
    points: Any
    outlook: _Outlook | None


def guided_bridge(
    frame: Any,
    scheme: Scheme,
    process: Process,
    interval: Interval,
    rng_state: Any,
    steps: Any,
    slots: int,
) -> tuple[Any, Any]:
    """Return the log weight of one proposal, and its inner points in the first of `slots` rows.

    At each point the path looks at the mean, and then at its end and steps. These are alternate
    turns of one loop, so that the program holds the geometry's logarithm only once.
    """
    has_drift = jnp.any(process.theta > 0)
    looks_ahead = scheme.is_symmetric and scheme.has_cut_locus

    def time_left(steps_left: Any) -> Any:
        return interval.duration * scheme.time_left(steps_left / steps)

    def step_with(steps_left: Any) -> _Step:
        h = time_left(steps_left) - time_left(steps_left - 1)
        return _Step(*scheme.moments(process, h), jnp.minimum(h, LONGEST_STEP / process.theta))

    def face_mean(walk: _Walk, seen: Any, left: Any) -> _Walk:
        walk = walk._replace(to_mean=seen.log())
        if not scheme.is_symmetric:
            return walk
        before, after = walk.before, step_with(jnp.maximum(left, 1)) if scheme.time_change else even
        squared, is_left = frame.dot(walk.to_mean, walk.to_mean), left > 0
        rate = is_left * (1 - after.pull) * after.pull / after.variance
        rate -= before.pull / before.variance
        curved = process.theta * (before.length + is_left * after.length) * seen.excess() / 4
        if walk.outlook is not None:
            # On crossing the mean's cut locus the distance has a kink, which K does not see. Such
            # a step is drawn towards the mean along the geodesic that it started on.
            kink = walk.outlook.squared - squared
            curved -= (kink > walk.outlook.margin) * before.pull / before.variance * kink / 2
            bending = seen.hessian - jnp.eye(frame.dim)
            walk = walk._replace(outlook=walk.outlook._replace(bending=bending))
        return walk._replace(log_weight=walk.log_weight + rate * squared / 2 + curved)

    def face_end(walk: _Walk, seen: Any, left: Any) -> _Walk:
        step = step_with(left) if scheme.time_change else even

        def arrive() -> Any:
            log_jacobian = seen.log_jacobian() + zero
            constant = -frame.dim / 2 * jnp.log(2 * math.pi * step.variance)
            return seen.log(), interval.end, log_jacobian, constant - log_jacobian, walk.rng_state

        def simulate() -> Any:
            noise, rng_state = draw_noise(frame, walk.rng_state)
            rest = scheme.moments(process, time_left(left - 1), left - 1)
            vector, log_ratio = _guide(frame, seen, walk.to_mean, noise, step, *rest)
            return vector, *frame.move(walk.framed_point, vector), log_ratio, rng_state

        vector, framed_point, log_jacobian, log_weight, rng_state = lax.cond(
            left == 1, arrive, simulate
        )
        if scheme.is_symmetric:
            log_weight += log_jacobian / 2
            log_weight -= (1 - step.pull) * frame.dot(vector, vector) / (2 * step.variance)
            # Each end of a step gives half of its curvature term.
            lengths = jnp.stack([walk.before.length + step.length, step.length])
            ends = jnp.stack([walk.framed_point, interval.end])
            add = lambda i, total: total + lengths[i] * frame.scalar_curvature(ends[i])
            log_weight += process.sigma2 / 24 * lax.fori_loop(0, 1 + (left == 1), add, zero)
        else:
            surprise = vector - step.pull * walk.to_mean
            log_weight -= frame.dot(surprise, surprise) / (2 * step.variance)
        points = walk.points
        if slots:
            points = lax.dynamic_update_index_in_dim(
                points, frame.point(framed_point), steps - left, 0
            )
        return walk._replace(
            framed_point=framed_point,
            before=step,
            log_weight=walk.log_weight + log_weight,
            rng_state=rng_state,
            points=points,
            outlook=walk.outlook and _look_ahead(walk.outlook.bending, walk.to_mean, vector),
        )

    def take_turn(walk: _Walk) -> _Walk:
        at_mean, left = walk.turn % 2 == 0, steps - walk.turn // 2
        target = jnp.where(at_mean, process.mean, interval.target)
        seen = frame.log_data(walk.framed_point, target, scheme.uses_hessian)
        walk = lax.cond(at_mean, face_mean, face_end, walk, seen, left)
        return walk._replace(turn=walk.turn + 2 - has_drift)

    zero, even = jnp.zeros(frame.batch_shape), step_with(1)
    first = _Walk(
        turn=1 - has_drift.astype(int),
        framed_point=interval.start,
        to_mean=frame.vector(jnp.zeros((frame.dim, *frame.batch_shape))),
        before=_Step(zero, zero + 1, zero),
        log_weight=zero,
        rng_state=rng_state,
        points=jnp.zeros((slots, *frame.point(interval.start).shape)) if slots else None,
        outlook=_Outlook(jnp.zeros((frame.dim, frame.dim)), zero, zero) if looks_ahead else None,
    )
    last = lax.while_loop(lambda w: w.turn < 2 * steps + scheme.is_symmetric, take_turn, first)
    return last.log_weight, last.points


def _look_ahead(bending: Any, to_mean: Any, vector: Any) -> _Outlook:
    squared = jnp.sum((to_mean - vector) ** 2) + jnp.sum(bending * jnp.outer(vector, vector))
    margin = (1 + 2 * dense.length(bending)) * jnp.sum(vector**2)
    return _Outlook(bending, squared, margin)


def _guide(
    frame: Any, seen: Any, to_mean: Any, noise: Any, step: _Step, pull: Any, variance: Any
) -> tuple[Any, Any]:
    """Return the step, and the log of N(0; 0, q) over the guide's density of it.

    `pull` and `variance` are those of the steps that remain after this one.
    """
    decay = 1 - pull
    whole = variance + decay**2 * step.variance
    miss = seen.log() - (1 - decay * (1 - step.pull)) * to_mean
    shrunk, log_determinant = seen.shrink(noise, decay**2 * step.variance / variance)
    # Near a conjugate point the slope has no bound, so the shift is capped.
    spread, slope = step.variance * variance / whole, seen.slope()
    shift = jnp.minimum(spread / 2, 0.5 * jnp.sqrt(spread / frame.dot(slope, slope)))
    centre = step.pull * to_mean + step.variance * decay / whole * miss - shift * slope
    return centre + jnp.sqrt(step.variance) * shrunk, frame.dot(noise, noise) / 2 + log_determinant
