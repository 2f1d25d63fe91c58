"""The fast path of L-BFGS: a whole descent in one compiled loop, for smooth objectives in JAX.

It is the recursion of `lbfgs.py`, less the hints that only Python can give. Gradients are kept as
derivatives by the entries, whose products with steps need no metric. The metric enters once in
each iteration, as the first guess at the inverse Hessian, so nothing needs to be transported.
"""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.compiling.cache import compiled
from riemstat._engine.running.progress import progress_bar
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.optimization.tangent_space import lowered

Data = TypeVar("Data")
Numbers = np.ndarray | Array
# From a point, its value, the derivatives by its entries, and any arrays to keep.
Evaluation = Callable[[CompiledGeometry, Data, Array], tuple[Array, Array, tuple[Array, ...]]]

_MEMORY = 8  # pairs of a step and a change of the derivative
_FIRST_STEP = 0.1  # as a share of the largest entry
_GROWTH = 4.0
_ARMIJO = 1e-4
_LEVEL = 1e-11  # a relative rise of the value that may be rounding
_GAIN = 1e-14  # and the least fall that is not
_MOST_TRIALS, _MOST_IDLE_STEPS = 25, 25
_FIRST_SLICE, _SLICE_SECONDS = 32, 0.2


class Descent(NamedTuple):
    """All that a descent needs in order to go on."""

    point: Numbers
    value: Numbers  # infinite until the first trial succeeds
    derivative: Numbers  # by the entries, along the manifold
    gradient: Numbers  # Riemannian
    kept: tuple[Numbers, ...]
    step: Numbers  # the next to try
    pairs: Numbers  # (memory, 2, *shape), the latest last
    scale: Numbers  # the multiple of the gradient to take; 0 if not yet known
    diagonal: Numbers  # a guess at the inverse Hessian; 0 for the metric's
    least_square: Numbers  # of the gradient's length, so far
    counts: Numbers  # of steps, of idle steps in a row, of failed trials in a row; and 1 if done

    @classmethod
    def start(
        cls,
        point: np.ndarray,
        step: np.ndarray | None = None,
        *,
        scale: float = 0.0,
        memory: int = _MEMORY,
        kept: tuple[np.ndarray, ...] = (),
    ) -> "Descent":
        """Begin where `step` leads from `point`. `kept` gives the shapes of what is to be kept."""
        zero, infinity = np.zeros(point.shape), np.array(np.inf)
        pairs, first = np.zeros((memory, 2, *point.shape)), zero if step is None else step
        counts = np.array([-1, 0, 0, 0])
        return cls(
            point, infinity, zero, zero, kept, first, pairs, np.array(scale), zero, infinity, counts
        )

    def restarted(self, step: Numbers, diagonal: np.ndarray) -> "Descent":
        """Forget the past, try `step`, and go on with a diagonal inverse Hessian as the guess."""
        return self._replace(
            step=step,
            pairs=np.zeros(self.pairs.shape),
            scale=np.array(1.0),
            diagonal=diagonal,
            counts=np.array([self.iterations, 0, 0, 0]),
        )

    @property
    def iterations(self) -> int:
        return int(self.counts[0])

    @property
    def is_done(self) -> bool:
        """Whether the tolerance is met, or no step helps."""
        return bool(self.counts[3])

    @property
    def gradient_norm(self) -> float:
        return float(np.sqrt(abs(np.vdot(self.derivative, self.gradient))))


def descend(
    geometry: CompiledGeometry,
    evaluate: Evaluation[Data],
    data: Data,
    state: Descent,
    tolerance: float,
    max_iterations: int,
    *,
    by_exp: bool = False,
) -> Descent:
    """Descend until a step promises less than a share `tolerance` of the value, or none helps.

    Steps are retractions. With `by_exp` they are geodesics, along which the past is transported:
    that saves a step or two of a costly objective. The loop returns now and then, for Ctrl-C.
    """
    # A minimum at the origin, with the value 0, has no relative error.
    least_step = 1e-30 * np.abs([state.point, state.step]).max()
    limits = np.array([tolerance, least_step, max_iterations, _FIRST_SLICE])
    began = time.perf_counter()
    state = _run(geometry, data, state, limits, evaluate=evaluate, by_exp=by_exp)
    if state.is_done or state.iterations >= max_iterations:
        return state
    with progress_bar(max_iterations, "auto", "descending") as bar:
        while not state.is_done and state.iterations < max_iterations:
            seconds, began = time.perf_counter() - began, time.perf_counter()
            limits[3] = np.clip(limits[3] * _SLICE_SECONDS / (seconds + 1e-6), 4, 1e6)
            state = _run(geometry, data, state, limits, evaluate=evaluate, by_exp=by_exp)
            bar.update(state.iterations - bar.n)
    return state


@compiled
def _run(
    geometry: CompiledGeometry,
    data: Data,
    state: Descent,
    limits: Array,
    *,
    evaluate: Evaluation[Data],
    by_exp: bool,
) -> Descent:
    tolerance, least_step, max_iterations, most_trials = limits

    def goes_on(carry: tuple[Descent, Array]) -> Array:
        (iterations, _, _, is_done), trials = carry[0].counts, carry[1]
        return (is_done == 0) & (iterations < max_iterations) & (trials < most_trials)

    def try_step(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        now = carry[0]
        step = geometry.to_tangent(now.step, now.point)
        point = moved(geometry, step, now.point, by_exp)
        is_inside = jnp.isfinite(point).all() & geometry.contains(point)
        point = jnp.where(is_inside, point, now.point)  # a user's function may refuse any other
        value, by_entries, kept = evaluate(geometry, data, point)
        (derivative,) = jax.vjp(lambda v: geometry.to_tangent(v, point), step)[1](by_entries)
        is_defined = is_inside & jnp.isfinite(value) & jnp.isfinite(derivative).all()

        # Near a minimum the value changes by less than its rounding, and the slope must judge
        # (Hager and Zhang, "A new conjugate gradient method with guaranteed descent").
        before, after = jnp.sum(now.derivative * step), jnp.sum(derivative * step)
        is_level = (value <= now.value + _LEVEL * jnp.abs(value)) & (after <= -0.8 * before)
        is_taken = is_defined & ((value < now.value + _ARMIJO * before) | is_level)
        trial = now._replace(point=point, value=value, derivative=derivative, kept=kept)
        past = now._replace(step=step)
        past = _transported(geometry, past, point) if by_exp else past
        taken = _after_step(geometry, past, trial, tolerance, least_step)
        # The minimum of the parabola through both values.
        share = jnp.where(is_defined, before / (2 * (before + now.value - value)), 0.0)
        failed = _after_failure(now, jnp.clip(jnp.nan_to_num(share), 0.1, 0.5) * step)
        return jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), taken, failed), carry[1] + 1

    return lax.while_loop(goes_on, try_step, (state, jnp.array(0)))[0]


def moved(geometry: CompiledGeometry, step: Array, point: Numbers, by_exp: bool) -> Array:
    """In JAX: return where a step leads, with any rounding off the manifold removed."""
    if by_exp:
        return geometry.quick_projection(geometry.exp(step, point))
    end = geometry.retraction(step, point)
    is_projected = not (geometry.has_closed_form("exp") or geometry.overrides("retraction"))
    return end if is_projected else geometry.quick_projection(end)


def _transported(geometry: CompiledGeometry, state: Descent, end: Array) -> Descent:
    """Carry the step, the derivative and the pairs along the geodesic to `end`."""
    start, (steps, changes) = state.point, state.pairs.swapaxes(0, 1)
    raised = jax.vmap(lambda each: geometry.riemannian_gradient(each, start))(changes)
    vectors = jnp.concatenate([steps, state.step[None], raised, state.gradient[None]])
    carry = jax.vmap(lambda each: geometry.parallel_transport(each, start, end_point=end))
    s, gradients = jnp.split(carry(vectors), 2)
    y = jax.vmap(lambda each: lowered(geometry, each, end))(gradients)
    return state._replace(step=s[-1], derivative=y[-1], pairs=jnp.stack([s[:-1], y[:-1]], axis=1))


def _after_step(
    geometry: CompiledGeometry,
    old: Descent,
    new: Descent,
    tolerance: Array,
    least_step: Array,
) -> Descent:
    """Remember s and the derivative's change y, and find −H⁻¹ g by the two-loop recursion."""
    s, y = old.step, jnp.subtract(new.derivative, old.derivative)
    is_first, sy = jnp.isinf(old.value), jnp.sum(s * y)
    is_curved = ~is_first & (sy > 1e-12 * jnp.abs(jnp.sum(old.derivative * s)))
    pairs = jnp.where(is_curved, jnp.concatenate([old.pairs[1:], jnp.stack([s, y])[None]]), 0.0)
    products = jnp.sum((pairs[:, 0] * pairs[:, 1]).reshape(len(pairs), -1), axis=1)
    rho = jnp.where(products > 0, 1 / products, 0.0)

    def backwards(q: Numbers, past: tuple[Array, Array]) -> tuple[Numbers, Array]:
        (s, y), rho = past
        alpha = rho * jnp.sum(s * q)
        return q - alpha * y, alpha

    def forwards(r: Array, past: tuple[Array, Array, Array]) -> tuple[Array, None]:
        (s, y), rho, alpha = past
        return r + (alpha - rho * jnp.sum(y * r)) * s, None

    q, alpha = lax.scan(backwards, new.derivative, (pairs, rho), reverse=True)
    raised = jax.vmap(lambda each: geometry.riemannian_gradient(each, new.point))
    gradient, y_vector, q_vector = raised(jnp.stack([new.derivative, y, q]))
    y_vector, q_vector = _guess(new, y, y_vector), _guess(new, q, q_vector)
    largest = jnp.abs(new.point).max()
    guess = _FIRST_STEP * jnp.where(largest > 0, largest, 1.0) / jnp.abs(gradient).max()
    # Where the objective bends downwards, go faster.
    scale = jnp.where(is_first, jnp.where(old.scale > 0, old.scale, guess), _GROWTH * old.scale)
    scale = jnp.where(is_curved, sy / jnp.sum(y * y_vector), scale)
    step = -lax.scan(forwards, scale * q_vector, (pairs, rho, alpha))[0]

    square, promise = jnp.sum(new.derivative * gradient), -jnp.sum(new.derivative * step)
    gains = (square < old.least_square) | (new.value < old.value - _GAIN * jnp.abs(new.value))
    idle = jnp.where(gains, 0, old.counts[1] + 1)
    is_short = jnp.all(jnp.abs(step) <= 1e-15 * jnp.abs(new.point) + least_step)
    is_met = is_curved & (is_short | (promise <= tolerance * jnp.abs(new.value)))
    is_done = is_met | (idle > _MOST_IDLE_STEPS) | ~(square > 0) | ~jnp.isfinite(step).all()
    return new._replace(
        gradient=gradient,
        step=step,
        pairs=pairs,
        scale=scale,
        least_square=jnp.minimum(square, old.least_square),
        counts=jnp.stack([old.counts[0] + 1, idle, 0, is_done]),
    )


def _guess(state: Descent, derivative: Numbers, gradient: Numbers) -> Array:
    """Apply the first guess at the inverse Hessian, up to its scale."""
    return jnp.where(jnp.any(state.diagonal > 0), state.diagonal * derivative, gradient)


def _after_failure(state: Descent, shorter: Array) -> Descent:
    """Try a shorter step; failing that the gradient's direction; and failing that, stop."""
    iterations, idle, trials, _ = state.counts
    is_short = jnp.all(jnp.abs(shorter) <= 1e-16 * jnp.abs(state.point))
    is_lost, is_new = is_short | (trials >= _MOST_TRIALS), jnp.all(state.pairs[-1] == 0)
    steepest = _guess(state, state.derivative, state.gradient)
    return state._replace(
        step=jnp.where(is_lost, -state.scale * steepest, shorter),
        pairs=jnp.where(is_lost, 0.0, state.pairs),
        scale=jnp.where(is_new, state.scale / _GROWTH, state.scale),
        counts=jnp.stack([iterations, idle, jnp.where(is_lost, 0, trials + 1), is_lost & is_new]),
    )
