"""Finding points of a level set, and the rank of its constraint. In NumPy, on batches of seeds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.errors import InputError
from riemstat.geometry.derived.example_points import jitter

_RANK_TOLERANCE = 1e-9
_MOST_STEPS = 250


class Equations(NamedTuple):
    """A snapshot that has only its constraint and its support."""

    geometry: Any

    def linearize(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and Jacobians at flat points."""
        return map_rows(_linearize, self.geometry, [points])

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Tell which flat points are in the support."""
        return map_rows(_inside, self.geometry, [points])


class RegularPoint(NamedTuple):
    """A regular point, the constraint's rank there, and the usual lengths of its gradients."""

    anchor: np.ndarray
    rank: int
    row_scale: np.ndarray


def jacobian_of(function: Any, position: Any) -> Any:
    """Differentiate a map of flat vectors, in the mode that needs fewer passes."""
    values, pull_back = jax.vjp(function, position)
    if values.size >= position.size:
        return jax.jacfwd(function)(position)
    return jax.vmap(pull_back)(np.eye(values.size))[0]


def _linearize(geometry: Any, position: Any) -> Any:
    return geometry._residual(position), geometry._residual_jacobian(position)


def _inside(geometry: Any, position: Any) -> Any:
    return geometry._inside(position.reshape(geometry.shape))


def magnitude(jacobians: Any, points: Any) -> Any:
    """Return the size of the terms in each equation, against which its residual is judged."""
    sizes = abs(points) + 1e-4 * abs(points).max(axis=-1, keepdims=True)
    return (abs(jacobians) * sizes[..., None, :]).sum(axis=-1)


def _row_norms(array: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(array, axis=-1, keepdims=True)
    return np.where(norms > 0, norms, 1.0)


def _rank(matrices: np.ndarray, tolerance: float) -> Any:
    return np.sum(np.linalg.svd(matrices, compute_uv=False) > tolerance, axis=-1)


def project(equations: Equations, seeds: np.ndarray) -> np.ndarray:
    """Run damped Gauss-Newton from each seed, and return the zeros that it reaches."""
    points = seeds.copy()
    residuals, jacobians = equations.linearize(points)
    # Every other seed moves each coordinate in proportion to its size, which keeps signs and
    # copes with coordinates of very unequal scales.
    proportional = (np.arange(len(seeds)) % 2 == 0)[:, None] & (len(seeds) > 1)
    rates = np.ones(len(seeds))
    active = np.isfinite(residuals).all(axis=1) & np.isfinite(jacobians).all(axis=(1, 2))
    for _ in range(_MOST_STEPS):
        solved = np.all(np.abs(residuals) <= 1e-15 * magnitude(jacobians, points), axis=1)
        active &= ~solved & (rates > 1e-6)
        at = np.flatnonzero(active)
        if not at.size:
            break
        x, residual, jacobian = points[at], residuals[at], jacobians[at]
        sizes = np.abs(x) + 1e-9 * np.abs(x).max(axis=1, keepdims=True)
        columns = np.where(proportional[at], sizes, 1.0)[:, None, :]
        rows = _row_norms(jacobian * columns)
        inverse = np.linalg.pinv(jacobian * columns / rows, rcond=1e-12) * columns.mT / rows.mT
        trial = x - rates[at, None] * (inverse @ residual[..., None])[..., 0]
        new_residual, new_jacobian = equations.linearize(trial)
        before, after = (np.sum((r / rows[..., 0]) ** 2, axis=1) for r in (residual, new_residual))
        better = (after < before) & np.isfinite(new_jacobian).all(axis=(1, 2))
        kept = at[better]
        points[kept], residuals[kept] = trial[better], new_residual[better]
        jacobians[kept] = new_jacobian[better]
        rates[at] = np.where(better, np.minimum(2 * rates[at], 1.0), rates[at] / 4)
    close = np.all(np.abs(residuals) <= 1e-11 * magnitude(jacobians, points), axis=1)
    return points[close & np.isfinite(jacobians).all(axis=(1, 2))]


class Zeros(NamedTuple):
    """Zeros in the support, with the rank at each; it is 0 where the set is not smooth."""

    points: np.ndarray
    ranks: np.ndarray
    balanced: np.ndarray  # the Jacobians, with rows and columns brought to one scale
    row_scales: np.ndarray
    outside: int  # zeros found outside the support


def find_zeros(equations: Equations, seeds: np.ndarray) -> Zeros:
    """Project the seeds and classify what is reached."""
    with np.errstate(all="ignore"):
        reached = project(equations, seeds)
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


def _is_linear(equations: Equations, points: Any, residuals: Any, jacobians: Any, rows: Any) -> Any:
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
    for seeds in batches:
        zeros = find_zeros(equations, seeds)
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
        if rank == seeds.shape[1]:
            raise InputError(
                f"The constraint of {name} has rank {rank} in {rank} coordinates, so its zeros are "
                "isolated points and not a manifold. Drop an equation."
            )
        chosen = zeros.ranks == rank
        return RegularPoint(
            zeros.points[chosen][0], rank, np.median(zeros.row_scales[chosen], axis=0)
        )
    raise _nothing_found(name, other_rank, seeds.shape[1], outside, singular)


def dependent_rows(jacobian: np.ndarray) -> list[int]:
    """Return the equations whose gradients are combinations of the earlier ones."""
    ranks = [_rank(jacobian[: i + 1], _RANK_TOLERANCE) for i in range(len(jacobian))]
    return [int(row) for row in np.flatnonzero(np.diff([0, *ranks]) == 0)]


def _varying_rank(zeros: Zeros, ranks: np.ndarray, name: str) -> InputError:
    dependent = dependent_rows(zeros.balanced[zeros.ranks == ranks[0]][0])
    return InputError(
        f"The rank of the constraint of {name} is {ranks[0]} at some of its zeros and {ranks[-1]} "
        f"at others, so they are not one manifold. Where it is {ranks[0]}, equations {dependent} "
        "(counted from 0) depend on the earlier ones. Drop those, or choose a part with `dim` or "
        "`support`."
    )


def _nothing_found(name: str, rank: Any, size: int, outside: int, singular: int) -> InputError:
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
