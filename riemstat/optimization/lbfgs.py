"""Descending to a local minimum of a function on a manifold, by Riemannian L-BFGS.

The recursion is that of Nocedal, "Updating quasi-Newton matrices with limited storage", with `exp`
in place of addition, and with past steps and gradients transported to the current point. It needs
no frame, so an iteration costs little beyond the objective itself, in any dimension.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import frames
from riemstat.optimization.objective import Iterate, IterateT, Objective, is_lower, is_no_higher
from riemstat.optimization.tangent_space import coordinates, exp_or_none, norm, to_tangent

NEAR = 3e-2  # as a share of the objective's length scale
_MEMORY = 6  # pairs of a step and a change of the gradient
_STEP_FACTOR = 3  # by which steps shrink and grow
_NEWTON_GRADIENT = 3e-3  # further off, L-BFGS does better, since it also feels the ridges
_TINY_GRADIENT = 1e-8  # under which a failed step is most likely due to rounding
_MOST_TRIALS, _MOST_TRIALS_IF_TINY = 14, 4
_MOST_IDLE_STEPS = 8
_MOST_STALLS = 2
_ROUNDING_MARGIN = 20
# Relative changes of the value: the least that count, for a step, a descent and a recheck.
_STEP_GAIN, GAIN, _RECHECK_GAIN = 1e-13, 1e-12, 1e-9
_KINK_RISE = 1e-14  # and the most that a jump to a kink may cost


def lbfgs(
    objective: Objective[IterateT],
    start: IterateT,
    tolerance: float,
    max_iterations: int,
    known_minimum: Callable[[IterateT], IterateT | None] = lambda iterate: None,
) -> IterateT:
    """Descend until the gradient norm is under `tolerance`, or no step helps.

    The caller judges the result, by its `gradient_norm` and by `is_at_rounding`.

    Parameters
    ----------
    objective : Objective
    start : Iterate
        From `objective.at`.
    tolerance : float
    max_iterations : int
    known_minimum : callable, optional
        Sees each iterate. If it returns a minimum, the descent ends with that.
    """
    iterate, iterations, stalls = start, iter(range(max_iterations)), 0
    while stalls <= _MOST_STALLS:
        end, is_known = _descend(objective, iterate, tolerance, iterations, known_minimum)
        if is_known or (rechecked := objective.recheck(end)) is None:
            return end
        iterate = rechecked
        # A descent may have been held up by the objective's shortcuts, but also by rounding.
        stalls += end.gradient_norm > tolerance and not is_lower(iterate, end, by=_RECHECK_GAIN)
    return iterate


def is_at_rounding(objective: Objective[IterateT], iterate: IterateT) -> bool:
    """Tell whether the gradient is no more than a change in the point's last digits can make it."""
    geometry, point = objective.geometry, iterate.point
    rng, noise = np.random.default_rng(0), 0.0
    size = np.abs(point) + 1e-3 * np.abs(point).max() * bool(geometry.codim)
    for _ in range(3):
        nudge = 1e-15 * size * rng.uniform(-1.5, 1.5, size.shape)
        other = objective.at(point + to_tangent(geometry, nudge, point))
        if np.isfinite(other.value):
            noise = max(noise, norm(geometry, other.gradient - iterate.gradient, point))
    is_defined = bool(np.isfinite(iterate.value))
    return is_defined and norm(geometry, iterate.gradient, point) <= _ROUNDING_MARGIN * noise


def _descend(
    objective: Objective[IterateT],
    iterate: IterateT,
    tolerance: float,
    iterations: Iterator[int],
    known_minimum: Callable[[IterateT], IterateT | None],
) -> tuple[IterateT, bool]:
    """Return the best iterate, and whether it is a minimum that was known before."""
    geometry, kinks_tried = objective.geometry, set()
    memory, best, idle_steps = _Memory(geometry, iterate), iterate, 0
    trust_radius, trusts_hessian = np.inf, True
    for _ in iterations:
        if (known := known_minimum(iterate)) is not None:
            return known, True
        if iterate.gradient_norm <= tolerance or idle_steps > _MOST_IDLE_STEPS:
            break

        kink = objective.nearby_kink(iterate)
        if kink is not None and kink.tobytes() not in kinks_tried:
            kinks_tried.add(kink.tobytes())
            if is_no_higher(trial := objective.at(kink), iterate, within=_KINK_RISE):
                best = iterate = trial
                memory = _Memory(geometry, iterate)
                continue

        newton = _newton_direction(objective, iterate) if trusts_hessian else None
        direction = memory.direction if newton is None else newton
        if (found := _line_search(objective, iterate, direction, trust_radius)) is None:
            # Fall back from Newton's direction to that of L-BFGS, and then to the gradient's.
            if newton is not None:
                trusts_hessian = False
            elif memory.is_new:
                break
            else:
                memory = _Memory(geometry, iterate)
            continue

        step, after = found
        if objective.is_costly:  # a wild trial would leave its solver nothing to start from
            grown = _STEP_FACTOR * norm(geometry, step, iterate.point)
            trust_radius = max(grown, NEAR * objective.length_scale(iterate))
        memory.update(iterate, step, after)
        iterate = after
        gains = iterate.gradient_norm < best.gradient_norm or is_lower(iterate, best, by=GAIN)
        best, idle_steps = (iterate, 0) if gains else (best, idle_steps + 1)
    return best, False


def _line_search(
    objective: Objective[IterateT], iterate: IterateT, direction: np.ndarray, trust_radius: float
) -> tuple[np.ndarray, IterateT] | None:
    """Backtrack until the value falls, or stays level while the gradient shortens."""
    geometry, longest = objective.geometry, min(trust_radius, objective.max_step(iterate))
    length = norm(geometry, direction, iterate.point)
    step = direction * (longest / length) if length > longest else direction
    is_tiny = iterate.gradient_norm < _TINY_GRADIENT
    for _ in range(_MOST_TRIALS_IF_TINY if is_tiny else _MOST_TRIALS):
        if (point := exp_or_none(geometry, step, iterate.point)) is not None:
            trial = objective.at(point)
            is_level = is_no_higher(trial, iterate, within=objective.allowed_rise)
            is_flatter = trial.gradient_norm < iterate.gradient_norm
            if is_lower(trial, iterate, by=_STEP_GAIN) or (is_level and is_flatter):
                return step, trial
        step = step / _STEP_FACTOR
    return None


def _newton_direction(objective: Objective[IterateT], iterate: IterateT) -> np.ndarray | None:
    """Return −H⁻¹ g, near a minimum of an objective that offers its Hessian."""
    if iterate.gradient_norm > _NEWTON_GRADIENT or (hessian := objective.hessian(iterate)) is None:
        return None
    g = coordinates(objective.geometry, iterate.gradient[None], hessian.frame, iterate.point)[0]
    return -np.tensordot(np.linalg.solve(hessian.matrix, g), hessian.frame, 1)


class _Memory:
    """Recent steps s and the gradient's changes y over them, and the direction that they give."""

    def __init__(self, geometry: CompiledGeometry, iterate: Iterate) -> None:
        self.geometry, self.is_new = geometry, True
        self.vectors = np.zeros((2 * _MEMORY, *iterate.point.shape))  # s, y, s, y, ...
        self.scale, self.direction = iterate.step_size, -iterate.step_size * iterate.gradient

    def update(self, before: Iterate, step: np.ndarray, after: Iterate) -> None:
        self.is_new = False
        kept = np.concatenate([self.vectors[2:], [step, before.gradient]])
        vectors, gram = _transport(self.geometry, kept, before.point, after.point, after.gradient)
        # The last three are s and the gradients before and after it. The middle one becomes y.
        s, y, g = -3, -2, -1
        vectors[y] = vectors[g] - vectors[y]
        change = np.eye(len(gram))
        change[y, [y, g]] = -1, 1
        gram = change @ gram @ change.T
        # On a straight stretch, as a median has between two points, y is only rounding.
        if gram[s, y] > 0 and gram[y, y] > 1e-14 * gram[g, g] and np.isfinite(gram).all():
            self.vectors, self.scale = vectors[:g], gram[s, y] / gram[y, y]
            self.direction = -np.tensordot(_two_loop_recursion(gram, self.scale), vectors, 1)
        else:  # the objective bends downwards, so go faster
            self.scale = _STEP_FACTOR * max(self.scale, after.step_size)
            self.vectors, self.direction = 0 * self.vectors, -self.scale * after.gradient


def _two_loop_recursion(gram: np.ndarray, scale: float) -> np.ndarray:
    """Return H⁻¹ g as coefficients of s, y, ..., s, y, g, whose inner products are `gram`."""
    pairs = [(s, s + 1) for s in range(0, 2 * _MEMORY, 2) if gram[s, s + 1] > 0]
    q, alpha = np.eye(len(gram))[-1], {}
    for s, y in reversed(pairs):
        alpha[s] = gram[s] @ q / gram[s, y]
        q[y] -= alpha[s]
    q *= scale
    for s, y in pairs:
        q[s] += alpha[s] - gram[y] @ q / gram[s, y]
    return q


@compiled
def _transport(
    geometry: CompiledGeometry,
    vectors: jax.Array,
    point: jax.Array,
    end: jax.Array,
    gradient: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Bring vectors to `end`, put `gradient` after them, and return them with their Gram matrix."""

    def transport(vector: jax.Array) -> jax.Array:
        if geometry.has_closed_form("parallel_transport"):
            return geometry.parallel_transport(vector, point, end_point=end)
        return geometry.to_tangent(vector, end)

    moved = jnp.concatenate([jax.vmap(transport)(vectors), gradient[None]])
    return moved, frames.gram(geometry, moved, moved, end)
