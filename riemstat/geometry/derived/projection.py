"""Moving a point onto a level set: anywhere close by, or to the nearest point. In JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import banded, dense
from riemstat._numerics.newton import Damping, Progress, damped_newton
from riemstat._numerics.row_space import RowSpace, remove_span, row_space
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import constraint

_EXTRA_STARTS = 8
# Residuals, relative to the terms of their equations:
_SOLVED = 3e-16
_NOISE = 1e-11  # below it, a rejected step is put down to rounding
_ACCEPTABLE = 1e-10
# Gradients of the distance, relative to the distance:
_STATIONARY = 1e-14
_NEARLY_STATIONARY = 1e-8

_Operator = Callable[[Array], Array]


class _Settling(NamedTuple):
    point: Array
    step: Array
    merit: Array | float  # the residual's length
    error: Array | float


class _Descending(NamedTuple):
    point: Array
    step: Array
    merit: Array | float  # the distance to the target
    gradient_norm: Array | float


def newton_step(geometry: CompiledGeometry, position: Array) -> tuple[Array, Array, Array]:
    """Return the step −J⁺q to the linearized zeros of q, the length of q, and its relative size."""
    if constraint.pattern_of(geometry) is not None:
        return _sparse_newton_step(geometry, position)
    residual, jacobian = (
        constraint.residual(geometry, position),
        constraint.jacobian(geometry, position),
    )
    norms = geometry.parameter("gradient_norms")
    space = row_space(jacobian, geometry.codim, norms)
    step = -dense.matmul(dense.matmul(space.mixing, residual), space.basis)
    scale = constraint.magnitude(jacobian, position)
    if len(residual) > geometry.codim:  # a redundant equation may have no gradient here
        scale += 1e-3 * norms * jnp.abs(position).max()
    error = jnp.max(jnp.abs(residual) / (scale + 1e-300))
    return step, dense.length(residual / norms), error


def _sparse_newton_step(geometry: CompiledGeometry, position: Array) -> tuple[Array, Array, Array]:
    pattern, entries = constraint.sparse_jacobian(geometry, position)
    residual, root = constraint.residual(geometry, position), pattern.root(entries)
    length = dense.length(residual / geometry.parameter("gradient_norms"))
    residual = pattern.sorted(residual)
    step = -pattern.along_normals(entries, root, banded.solve_lower(root, residual))
    terms = pattern.times(jnp.abs(entries), constraint.term_sizes(position))
    return step, length, jnp.max(jnp.abs(residual) / (terms + 1e-300))


def settle(geometry: CompiledGeometry, position: Array) -> Array:
    """Return a zero of the constraint q close by, or NaN: damped Gauss-Newton, x ← x − t J⁺q."""

    def try_step(last: _Settling, step_size: Array) -> _Settling:
        point = last.point + step_size * last.step
        step, residual, error = newton_step(geometry, point)
        return _Settling(point, step, jnp.where(jnp.isfinite(step).all(), residual, jnp.nan), error)

    def is_done(now: Progress[_Settling]) -> Array:
        error = now.iterate.error
        is_at_noise = now.was_rejected & (error < _NOISE)
        return jnp.logical_not(error > _SOLVED) | is_at_noise | now.failed_at_start

    start = _Settling(position, jnp.zeros_like(position), jnp.inf, jnp.inf)
    end = damped_newton(
        try_step, start, is_done=is_done, damping=Damping(smallest=1e-8), most_trials=120
    ).iterate
    return jnp.where(end.error < _ACCEPTABLE, end.point, jnp.nan)


def _hessian_product(
    geometry: CompiledGeometry, x: Array, target: Array, space: RowSpace
) -> _Operator:
    """Return the Riemannian Hessian of |x − target|² / 2, as a function on tangent vectors.

    It is the tangent part of I + Σ λᵢ ∇²qᵢ, where the Lagrange multipliers solve J'λ = target − x.
    """
    multipliers = dense.matmul(dense.matmul(space.basis, target - x), space.mixing)
    pull = jax.grad(lambda y: jnp.sum(multipliers * constraint.residual(geometry, y)))
    _, curve = jax.linearize(pull, x)
    return lambda vector: remove_span(vector + curve(vector), space.basis)


def _conjugate_gradients(product: _Operator, right: Array, most_steps: int) -> Array:
    """Solve product(x) = right, or stop at a direction of negative curvature."""

    def iterate(carry: tuple) -> tuple:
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


def _descend(geometry: CompiledGeometry, start: Array, target: Array) -> Array:
    """Return the local minimum of the distance that Newton's method reaches from `start`.

    The step solves Hess f(x) p = −grad f(x) in the tangent space, and `settle` is the retraction
    (Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds").
    """

    def try_step(last: _Descending, step_size: Array) -> _Descending:
        point = settle(geometry, last.point + step_size * last.step)
        space = constraint.normal_space(geometry, point)
        descent = remove_span(remove_span(target - point, space.basis), space.basis)
        product = _hessian_product(geometry, point, target, space)
        step = _conjugate_gradients(product, descent, geometry.dim + 2)
        return _Descending(point, step, dense.length(target - point), dense.length(descent))

    end = damped_newton(
        try_step,
        _Descending(start, jnp.zeros_like(start), jnp.inf, jnp.inf),
        is_done=lambda now: _is_stationary(now.iterate, _STATIONARY) | now.failed_at_start,
        damping=Damping(growth=4.0, smallest=1e-7),
        most_trials=300,
        accepts=_is_nearer,
    ).iterate
    is_inside = geometry.contains(end.point.reshape(geometry.shape))
    return jnp.where(_is_stationary(end, _NEARLY_STATIONARY) & is_inside, end.point, jnp.nan)


def _is_nearer(trial: _Descending, last: _Descending) -> Array:
    """Compare the distances; where rounding hides their difference, compare the gradients."""
    is_level = trial.merit < last.merit + 1e-14 * (last.merit + dense.length(trial.point))
    is_flatter = trial.gradient_norm < 0.9 * last.gradient_norm
    return (is_level & is_flatter) | (trial.merit < last.merit)


def _is_stationary(at: _Descending, tolerance: float) -> Array:
    allowed = tolerance * (at.merit + 1e-2 * dense.length(at.point))
    return jnp.isfinite(at.gradient_norm) & (at.gradient_norm <= allowed)


@jax.custom_jvp
def nearest(geometry: CompiledGeometry, target: Array) -> Array:
    """Return the nearest point of the level set to a flat vector, from several starts."""
    ways = np.random.default_rng(0).standard_normal((_EXTRA_STARTS // 2, len(target)))
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    reference = geometry.parameter("reference_point")
    offsets = jnp.concatenate([jnp.zeros((2, len(target))), ways, -ways])

    def attempt(carry: tuple) -> tuple:
        best, distance, index = carry
        reach = jnp.minimum(distance, dense.length(reference - target))
        start = jnp.where(index == 1, reference, target + reach * offsets[index])
        found = _descend(geometry, start, target)
        closer = dense.length(found - target) < distance * (1 - 1e-12)
        return (
            jnp.where(closer, found, best),
            jnp.where(closer, dense.length(found - target), distance),
            index + 1,
        )

    def unfinished(carry: tuple) -> Array:
        return (carry[2] < len(offsets)) & (carry[1] > 1e-9 * dense.length(target))

    return lax.while_loop(unfinished, attempt, (jnp.full_like(target, jnp.nan), jnp.inf, 0))[0]


@nearest.defjvp
def _nearest_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    geometry, target = primals
    x = nearest(geometry, target)
    space = constraint.normal_space(geometry, x)
    normal = dense.matmul(space.basis.T, space.basis)
    tangent = jnp.eye(len(x)) - normal
    hessian = jax.vmap(_hessian_product(geometry, x, target, space))(tangent)
    return x, dense.matmul(dense.solve(hessian + normal, tangent), tangents[1])
