"""Finding points of a level set, and the rank of its constraint. In NumPy, from many guesses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._numerics.newton import Damping, damped_newton
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived import constraint
from riemstat.geometry.derived.example_points import jitter

_RANK_TOLERANCE = 1e-9
_MOST_STEPS = 250
_DAMPING = Damping(smallest=1e-6)
# Residuals, relative to the terms of their equations:
_SOLVED = 1e-15
_ACCEPTABLE = 1e-11


class Equations(NamedTuple):
    """A compiled geometry that has only its constraint and its support."""

    geometry: CompiledGeometry

    def linearize(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and Jacobians at flat points."""
        return map_rows(_linearize, self.geometry, [points])

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Tell which flat points are in the support."""
        return map_rows(_inside, self.geometry, [points])


class RegularPoint(NamedTuple):
    """A regular point, the constraint's rank there, and the usual lengths of its gradients."""

    point: np.ndarray
    rank: int
    gradient_norms: np.ndarray


def _linearize(geometry: CompiledGeometry, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    return constraint.residual(geometry, position), constraint.jacobian(geometry, position)


def _inside(geometry: CompiledGeometry, position: jax.Array) -> jax.Array:
    return geometry.in_domain(position.reshape(geometry.shape))


def magnitude(jacobians: Any, points: Any) -> Any:
    """Return the size of the terms in each equation, against which its residual is judged."""
    sizes = abs(points) + 1e-4 * abs(points).max(axis=-1, keepdims=True)
    return (abs(jacobians) * sizes[..., None, :]).sum(axis=-1)


def _row_norms(array: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(array, axis=-1, keepdims=True)
    return np.where(norms > 0, norms, 1.0)


def _rank(matrices: np.ndarray, tolerance: float) -> np.ndarray:
    return np.sum(np.linalg.svd(matrices, compute_uv=False) > tolerance, axis=-1)


class _Iterates(NamedTuple):
    """A row for each initial guess."""

    points: np.ndarray
    residuals: np.ndarray
    jacobians: np.ndarray
    merit: np.ndarray  # |residual|², with the equations scaled as at the point before
    merit_before: np.ndarray  # of that point, in the same scales
    has_ended: np.ndarray


def _is_zero(
    points: np.ndarray, residuals: np.ndarray, jacobians: np.ndarray, tolerance: float
) -> np.ndarray:
    return np.all(np.abs(residuals) <= tolerance * magnitude(jacobians, points), axis=1)


def project(equations: Equations, guesses: np.ndarray) -> np.ndarray:
    """Run damped Gauss-Newton, x ← x − t J⁺q, from each guess; return the zeros that it reaches."""
    # Every other guess moves each coordinate in proportion to its size, which keeps signs and
    # copes with coordinates of very unequal scales.
    proportional = (np.arange(len(guesses)) % 2 == 0)[:, None] & (len(guesses) > 1)

    def try_step(last: _Iterates, step_size: np.ndarray) -> _Iterates:
        step_size = np.broadcast_to(step_size, len(guesses))
        at = np.flatnonzero(~last.has_ended & (step_size > _DAMPING.smallest))
        x, residual, jacobian = last.points[at], last.residuals[at], last.jacobians[at]
        sizes = np.abs(x) + 1e-9 * np.abs(x).max(axis=1, keepdims=True)
        columns = np.where(proportional[at], sizes, 1.0)[:, None, :]
        rows = _row_norms(jacobian * columns)
        inverse = np.linalg.pinv(jacobian * columns / rows, rcond=1e-12) * columns.mT / rows.mT
        points = x - step_size[at, None] * (inverse @ residual[..., None])[..., 0]
        residuals, jacobians = equations.linearize(points)
        before, after = (np.sum((r / rows[..., 0]) ** 2, axis=1) for r in (residual, residuals))
        after[~np.isfinite(jacobians).all(axis=(1, 2))] = np.nan
        is_solved = _is_zero(points, residuals, jacobians, _SOLVED)
        trial = _Iterates(*map(np.zeros_like, last))  # the other rows tie, and so are rejected
        for whole, part in zip(trial, (points, residuals, jacobians, after, before, is_solved)):
            whole[at] = part
        return trial

    residuals, jacobians = equations.linearize(guesses)
    is_finite = np.isfinite(residuals).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
    has_ended = ~is_finite | _is_zero(guesses, residuals, jacobians, _SOLVED)
    unknown = np.full(len(guesses), np.inf)
    points, residuals, jacobians, *_ = damped_newton(
        try_step,
        _Iterates(guesses, residuals, jacobians, unknown, unknown, has_ended),
        is_done=lambda now: now.iterate.has_ended,
        damping=_DAMPING,
        most_trials=_MOST_STEPS,
        accepts=lambda trial, _: trial.merit < trial.merit_before,
        xp=np,
    ).iterate
    is_close = _is_zero(points, residuals, jacobians, _ACCEPTABLE)
    return points[is_close & np.isfinite(jacobians).all(axis=(1, 2))]


class Zeros(NamedTuple):
    """Zeros in the support, with the rank at each; it is 0 where the set is not smooth."""

    points: np.ndarray
    ranks: np.ndarray
    balanced: np.ndarray  # the Jacobians, with rows and columns brought to one scale
    row_scales: np.ndarray
    outside: int  # zeros found outside the support


def find_zeros(equations: Equations, guesses: np.ndarray) -> Zeros:
    """Project the guesses and classify what is reached."""
    with np.errstate(all="ignore"):
        reached = project(equations, guesses)
        points = reached[equations.inside(reached)]
        residuals, jacobians = equations.linearize(points)
        # A redundant equation's gradient may be zero but for rounding, here and not close by.
        rng = np.random.default_rng(0)
        beside = np.reshape([jitter(x, rng, 1e-4) for x in points], points.shape)
        near = np.linalg.norm(np.nan_to_num(equations.linearize(beside)[1]), axis=2, keepdims=True)
        rows = np.maximum(np.linalg.norm(jacobians, axis=2, keepdims=True), near)
        rows = np.where(rows > 0, rows, 1.0)
        balanced = jacobians / rows
        # Coordinates of very unequal scales can make independent gradients look parallel.
        sizes = np.abs(points) + 1e-9 * np.abs(points).max(axis=1, keepdims=True)
        relative = balanced * sizes[:, None, :]
        relative *= np.linalg.norm(balanced, axis=2, keepdims=True) / _row_norms(relative)
        ranks = np.maximum(_rank(balanced, _RANK_TOLERANCE), _rank(relative, 1e-5))
        smooth = _is_linear(equations, points, residuals, jacobians, rows)
    return Zeros(points, ranks * smooth, balanced, rows[..., 0], len(reached) - len(points))


def _is_linear(
    equations: Equations,
    points: np.ndarray,
    residuals: np.ndarray,
    jacobians: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """Tell where a tiny normal step changes the constraint as its Jacobian says: not so for q²."""
    shares = np.sin(np.arange(1.0, residuals.shape[1] + 1) ** 2)  # unequal, so that none cancel
    wanted = shares * magnitude(jacobians, points + 1e-100 * (points == 0)) / rows[..., 0]
    normal = (np.linalg.pinv(jacobians / rows, rcond=_RANK_TOLERANCE) @ wanted[..., None])[..., 0]
    linear = np.zeros(len(points), bool)
    for size in (1e-11, 1e-8):
        predicted = size * (jacobians @ normal[..., None] / rows)[..., 0]
        actual = (equations.linearize(points + size * normal)[0] - residuals) / rows[..., 0]
        linear |= np.abs(actual - predicted).max(axis=1) < 0.2 * np.abs(predicted).max(axis=1)
    return linear


def find_regular_point(
    equations: Equations, batches: Iterator[np.ndarray], codim: int | None, name: str
) -> RegularPoint:
    """Search batch after batch until regular points are found, or say why there are none."""
    outside = singular = 0
    other_rank = None
    for guesses in batches:
        zeros = find_zeros(equations, guesses)
        outside, singular = outside + zeros.outside, singular + np.sum(zeros.ranks == 0)
        ranks, counts = np.unique(zeros.ranks[zeros.ranks > 0], return_counts=True)
        if not ranks.size:
            continue
        if codim is not None and codim not in ranks:
            other_rank = ranks[counts.argmax()]
            continue
        common = ranks[counts >= max(2, counts.max() / 4)]
        if codim is None and len(common) > 1:
            raise _varying_rank(zeros, common, name)
        rank = int(codim or ranks[counts.argmax()])
        if rank == guesses.shape[1]:
            raise InputError(
                f"The constraint of {name} has rank {rank} in {rank} coordinates, so its zeros are "
                "isolated points and not a manifold. Drop an equation."
            )
        chosen = zeros.ranks == rank
        return RegularPoint(
            zeros.points[chosen][0], rank, np.median(zeros.row_scales[chosen], axis=0)
        )
    raise _nothing_found(name, other_rank, guesses.shape[1], outside, singular)


def dependent_rows(jacobian: np.ndarray) -> list[int]:
    """Return the equations whose gradients are combinations of the earlier ones."""
    ranks = [int(_rank(jacobian[: i + 1], _RANK_TOLERANCE)) for i in range(len(jacobian))]
    return [int(row) for row in np.flatnonzero(np.diff([0, *ranks]) == 0)]


def _varying_rank(zeros: Zeros, ranks: np.ndarray, name: str) -> InputError:
    dependent = dependent_rows(zeros.balanced[zeros.ranks == ranks[0]][0])
    return InputError(
        f"The rank of the constraint of {name} is {ranks[0]} at some of its zeros and {ranks[-1]} "
        f"at others, so they are not one manifold. Where it is {ranks[0]}, equations {dependent} "
        "(counted from 0) depend on the earlier ones. Drop those, or choose a part with `dim` or "
        "`support`."
    )


def _nothing_found(
    name: str, rank: int | None, size: int, outside: int, singular: int
) -> InputError:
    if rank is not None:
        return InputError(
            f"The constraint of {name} has rank {rank} in {size} coordinates, so its zeros have "
            f"dimension {size - rank}, which is not the `dim` given. Leave `dim` out."
        )
    if singular:
        return InputError(
            f"The constraint of {name} has zeros, but its gradient vanishes or loses rank at "
            "them. Write it so that it crosses zero: q(x), not q(x)² or |q(x)|."
        )
    if outside:
        return InputError(
            f"The constraint of {name} has zeros, but none of the {outside} found is inside its "
            "support. Check `support`, or pass a point of the manifold (as `start`)."
        )
    return InputError(
        f"No solution of the constraint of {name} was found, from a thousand starting points of "
        "every scale. Check that it has one, at which its gradient is not zero, or pass a point of "
        "the manifold (as `start`)."
    )
