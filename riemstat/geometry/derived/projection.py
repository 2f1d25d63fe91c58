"""Moving a point onto a level set: anywhere close by, or to the nearest point. In JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from riemstat._numerics import dense
from riemstat._numerics.row_space import remove_span, row_space
from riemstat.geometry.derived.find_points import magnitude

_EXTRA_STARTS = 8


def newton_step(geometry: Any, position: Any) -> tuple[Any, Any, Any]:
    """Return the shortest step to the linearized zeros, the residual, and its relative size."""
    residual, jacobian = geometry._residual(position), geometry._residual_jacobian(position)
    space = row_space(jacobian, geometry._codim, geometry._gradient_scale)
    step = -dense.matmul(dense.matmul(space.mixing, residual), space.basis)
    scale = magnitude(jacobian, position)
    if len(residual) > geometry._codim:  # a redundant equation may have no gradient here
        scale += 1e-3 * geometry._gradient_scale * jnp.abs(position).max()
    error = jnp.max(jnp.abs(residual) / (scale + 1e-300))
    return step, dense.length(residual / geometry._gradient_scale), error


def settle(geometry: Any, position: Any) -> Any:
    """Run damped Gauss-Newton on the constraint; NaN if it fails."""

    def iterate(carry: Any) -> Any:
        x, step, rate, merit, error, count = carry
        trial = x + rate * step
        new_step, new_merit, new_error = newton_step(geometry, trial)
        better = (new_merit < merit) & jnp.isfinite(new_step).all()
        hopeless = (count == 0) | (error < 1e-11)
        return (
            jnp.where(better, trial, x),
            jnp.where(better, new_step, step),
            jnp.where(better, jnp.minimum(2 * rate, 1.0), jnp.where(hopeless, 0.0, rate / 4)),
            jnp.where(better, new_merit, merit),
            jnp.where(better, new_error, error),
            count + 1,
        )

    def unfinished(carry: Any) -> Any:
        return (carry[4] > 3e-16) & (carry[2] > 1e-8) & (carry[5] < 120)

    first = (position, jnp.zeros_like(position), 1.0, jnp.inf, jnp.inf, 0)
    x, _, _, _, error, _ = lax.while_loop(unfinished, iterate, first)
    return jnp.where(error < 1e-10, x, jnp.nan)


def _hessian_product(geometry: Any, x: Any, target: Any, space: Any) -> Any:
    """Return the Riemannian Hessian of |x - target|² / 2, as a function on tangent vectors."""
    multipliers = dense.matmul(dense.matmul(space.basis, target - x), space.mixing)
    pull = jax.grad(lambda y: jnp.sum(multipliers * geometry._residual(y)))
    _, curve = jax.linearize(pull, x)
    return lambda vector: remove_span(vector + curve(vector), space.basis)


def _conjugate_gradients(product: Any, right: Any, most_steps: int) -> Any:
    """Solve product(x) = right, or stop at a direction of negative curvature."""

    def iterate(carry: Any) -> Any:
        x, residual, direction, _, count = carry
        image = product(direction)
        bend, before = jnp.sum(direction * image), jnp.sum(residual**2)
        rate = jnp.where(bend > 0, before / bend, 1.0)
        residual = residual - rate * image
        after = jnp.sum(residual**2)
        going = (bend > 0) & (after > 1e-16 * jnp.sum(right**2))
        return (
            x + rate * direction,
            residual,
            residual + after / before * direction,
            going,
            count + 1,
        )

    first = (jnp.zeros_like(right), right, right, jnp.any(right != 0), 0)
    return lax.while_loop(lambda carry: carry[3] & (carry[4] < most_steps), iterate, first)[0]


def _descend(geometry: Any, start: Any, target: Any) -> Any:
    """Return the local minimum of the distance that Newton's method reaches from `start`."""

    def iterate(carry: Any) -> Any:
        x, step, rate, distance, slope, count = carry
        trial = settle(geometry, x + rate * step)
        space = geometry._normal_space(trial)
        descent = remove_span(remove_span(target - trial, space.basis), space.basis)
        product = _hessian_product(geometry, trial, target, space)
        new_step = _conjugate_gradients(product, descent, geometry._dim + 2)
        new_distance, new_slope = dense.length(target - trial), dense.length(descent)
        level = new_distance < distance + 1e-14 * (distance + dense.length(trial))
        better = (new_distance < distance) | (level & (new_slope < 0.9 * slope))
        return (
            jnp.where(better, trial, x),
            jnp.where(better, new_step, step),
            jnp.where(better, jnp.minimum(4 * rate, 1.0), jnp.where(count == 0, 0.0, rate / 4)),
            jnp.where(better, new_distance, distance),
            jnp.where(better, new_slope, slope),
            count + 1,
        )

    def is_flat(carry: Any, tolerance: float) -> Any:
        x, _, _, distance, slope, _ = carry
        return jnp.isfinite(slope) & (slope <= tolerance * (distance + 1e-2 * dense.length(x)))

    first = (start, jnp.zeros_like(start), 1.0, jnp.inf, jnp.inf, 0)
    last = lax.while_loop(
        lambda carry: ~is_flat(carry, 1e-14) & (carry[2] > 1e-7) & (carry[5] < 300), iterate, first
    )
    found = is_flat(last, 1e-8) & geometry._contains(last[0].reshape(geometry.shape))
    return jnp.where(found, last[0], jnp.nan)


@jax.custom_jvp
def nearest(geometry: Any, target: Any) -> Any:
    """Return the nearest point of the level set to a flat vector, from several starts."""
    ways = np.random.default_rng(0).standard_normal((_EXTRA_STARTS // 2, len(target)))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    offsets = jnp.concatenate([jnp.zeros((2, len(target))), ways, -ways])

    def attempt(carry: Any) -> Any:
        best, distance, index = carry
        reach = jnp.minimum(distance, dense.length(geometry._anchor - target))
        start = jnp.where(index == 1, geometry._anchor, target + reach * offsets[index])
        found = _descend(geometry, start, target)
        closer = dense.length(found - target) < distance * (1 - 1e-12)
        return (
            jnp.where(closer, found, best),
            jnp.where(closer, dense.length(found - target), distance),
            index + 1,
        )

    def unfinished(carry: Any) -> Any:
        return (carry[2] < len(offsets)) & (carry[1] > 1e-9 * dense.length(target))

    return lax.while_loop(unfinished, attempt, (jnp.full_like(target, jnp.nan), jnp.inf, 0))[0]


@nearest.defjvp
def _nearest_jvp(primals: Any, tangents: Any) -> Any:
    geometry, target = primals
    x = nearest(geometry, target)
    space = geometry._normal_space(x)
    normal = dense.matmul(space.basis.T, space.basis)
    tangent = jnp.eye(len(x)) - normal
    hessian = jax.vmap(_hessian_product(geometry, x, target, space))(tangent)
    return x, dense.matmul(dense.solve(hessian + normal, tangent), tangents[1])
