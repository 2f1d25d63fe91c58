"""Newton's method for the velocity with which a geodesic hits a target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from riemstat._numerics import dense
from riemstat._numerics.row_space import row_space
from riemstat.geometry.derived import frames

_DAMPING = 1e-7  # the Jacobian has no units, and is singular at a conjugate point
_MOST_SHOTS = 30


class Aim(NamedTuple):
    """The outcome, with the velocity in the frame at the start."""

    velocity: Any
    converged: Any
    distortion: Any  # how far the Jacobian is from that of flat space
    sensitivity: Any  # the norm of its inverse
    rounding: Any  # the distance that the target's last digits are worth


class _Newton(NamedTuple):
    velocity: Any
    residual: Any
    miss: Any
    jacobian: Any
    step: Any
    sensitivity: Any
    refresh: Any
    is_fresh: Any
    setbacks: Any
    shots: Any


def aim(geometry: Any, start: Any, frame: Any, target: Any, guess: Any, careful: Any) -> Aim:
    """Correct `guess`. Unless `careful`, the Jacobian is updated by Broyden's rule while it works.

    Jacobians are forward differences: they only steer, and so the program holds `exp` just once.
    """
    dim = geometry._dim
    target_frame = geometry.frame(target)
    axes = frames.tangent_parts(geometry, target)
    measure = frames.gram(geometry, target_frame, axes, target)  # flat vector -> coordinates
    normal_unit = jnp.sqrt(dim / jnp.sum(target_frame**2))
    rounding = 2.3e-16 * dense.length(dense.matmul(jnp.abs(measure), jnp.abs(target).ravel()))
    rounding += 2.3e-16 * dense.length(dense.matmul(jnp.abs(measure), jnp.abs(start).ravel()))

    def shoot(velocity: Any, with_jacobian: Any) -> tuple[Any, Any, Any]:
        h = jnp.maximum(1e-6 * dense.length(velocity), 1e5 * rounding)

        def one(index: Any, gaps: Any) -> Any:
            nudged = velocity + h * (jnp.arange(dim) == index - 1)
            gap = geometry.exp(frames.combine(nudged, frame), start) - target
            return lax.dynamic_update_index_in_dim(gaps, gap.ravel(), index, 0)

        gaps = lax.fori_loop(0, 1 + dim * with_jacobian, one, jnp.zeros((dim + 1, target.size)))
        residuals = dense.matmul(gaps, measure.T)
        off_plane = gaps[0] - frames.combine(residuals[0], target_frame).ravel()
        miss = dense.length(residuals[0])
        if dim < target.size:  # the far side of a closed surface has no tangent residual either
            far = jnp.maximum(dense.length(off_plane) - 1e-13 * dense.length(target), 0)
            miss = jnp.hypot(miss, normal_unit * far)
        return residuals[0], miss, (residuals[1:] - residuals[0]).T / h

    def iterate(now: _Newton) -> _Newton:
        velocity = now.velocity + now.step
        residual, miss, jacobian = shoot(velocity, now.refresh)
        surprise = residual - now.residual - dense.matmul(now.jacobian, now.step)
        broyden = now.jacobian + surprise[:, None] * now.step / jnp.sum(now.step**2)
        jacobian = jnp.where(now.refresh, jacobian, broyden)
        space = row_space(jnp.concatenate([jacobian, _DAMPING * jnp.eye(dim)], axis=1), dim)
        step = -dense.matmul(dense.matmul(space.mixing, residual), space.basis)[:dim]
        step *= jnp.minimum(
            1.0, (0.5 * dense.length(velocity) + rounding) / (dense.length(step) + 1e-300)
        )
        refresh = careful | (miss > 0.2 * now.miss)
        moved = _Newton(
            velocity, residual, miss, jacobian, step, dense.length(space.mixing),
            refresh, now.refresh, now.setbacks, now.shots + 1,
        )  # fmt: skip
        # After a worse shot: a shorter step if the Jacobian was fresh, and else a fresh Jacobian.
        stayed = now._replace(
            step=jnp.where(now.is_fresh, 0.3 * now.step, 0.0),
            refresh=True,
            setbacks=now.setbacks + jnp.where(jnp.isfinite(now.miss), 1, _MOST_SHOTS),
            shots=now.shots + 1,
        )
        better = (miss < now.miss) | ((miss == now.miss) & ~now.is_fresh)
        return jax.tree_util.tree_map(lambda a, b: jnp.where(better, a, b), moved, stayed)

    def is_within(now: _Newton, tolerance: float, roundings: float) -> Any:
        speed = dense.length(now.velocity)
        allowed = tolerance * speed + roundings * rounding
        steady = (
            (dense.length(now.step) <= allowed) & (now.miss <= 1e-6 * speed) & (now.setbacks == 0)
        )
        return (now.miss <= allowed) | steady

    def unfinished(now: _Newton) -> Any:
        at_noise = (now.setbacks > 1) & is_within(now, 1e-9, 100)
        done = is_within(now, 1e-12, 2) | at_noise
        return ~done & (now.setbacks < 7) & (now.shots < _MOST_SHOTS)

    zeros = jnp.zeros(dim)
    first = _Newton(guess, zeros, jnp.inf, jnp.eye(dim), zeros, 0.0, True, False, 0, 0)
    last = lax.while_loop(unfinished, iterate, first)
    is_small = dense.length(last.step) < 1e-8 * dense.length(last.velocity)
    flat_jacobian = dense.matmul(measure, frame.reshape(dim, -1).T)
    return Aim(
        last.velocity + jnp.where(is_small, last.step, 0.0),
        is_within(last, 1e-9, 100) & jnp.isfinite(last.miss),
        jnp.sqrt(jnp.sum((last.jacobian - flat_jacobian) ** 2, axis=0).max()),
        last.sensitivity,
        rounding,
    )
