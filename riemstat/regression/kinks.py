"""Minima at which the model is continuous but not smooth, as a broken line's often is.

The method is Burke, Lewis and Overton's gradient sampling. The shortest convex combination of the
gradients around a point leads down along a kink, and is zero at a minimum.
"""

from collections.abc import Callable

import numpy as np

from riemstat.regression.linearization import Linearization

# Lengths on the surface, over that of the residuals:
_RADII = np.geomspace(1e-3, 1e-11, 9)
_PROOF_RADIUS = 1e-7
_STATIONARY = 1e-5  # the shortest combination within that radius
_MOST_STEPS = 40  # for each radius
_STRETCH = 100  # a continuous model moves by at most so many times the radius

_Linearize = Callable[[np.ndarray], Linearization]


def minimum_at_kink(at: _Linearize, state: Linearization) -> tuple[Linearization, bool]:
    """Descend from where a smooth method stalled; return the end, and whether it is a minimum.

    A minimum lies a hair's breadth to the side of the kink on which the errors are the larger.
    """
    for radius in _RADII:
        for _ in range(_MOST_STEPS):
            lower = _step(at, state, radius)
            if lower is None:
                break
            state = lower
    around, size = _around(at, state, _PROOF_RADIUS), np.sqrt(state.cost)
    moves = [np.linalg.norm(each.residuals - state.residuals) for each in around]
    if not around or max(moves) > _STRETCH * _PROOF_RADIUS * size:
        return state, False  # a jump, or a plateau on the way to infinity
    if np.linalg.norm(_shortest_gradient(state, around)) > _STATIONARY * size:
        return state, False
    frame = state.sandwich().frame
    volumes = [np.linalg.svd(each.jacobian @ frame.T, compute_uv=False).prod() for each in around]
    side = around[np.argmin(np.where(np.array(volumes) > 1e-6, volumes, np.inf))]
    nearer = at(state.point + 1e-2 * (side.point - state.point))
    is_same_side = np.linalg.norm((nearer.jacobian - side.jacobian) @ frame.T) < 1e-3
    return (nearer if is_same_side else side), True


def _around(at: _Linearize, state: Linearization, radius: float) -> list[Linearization]:
    """Linearize at points on every side, where the model is defined."""
    frame = state.sandwich().frame
    if not np.isfinite(frame).all():
        return []
    directions = np.random.default_rng(0).standard_normal((2 * len(frame), len(frame)))
    steps = radius * np.sqrt(state.cost / len(frame)) * directions @ frame
    found = [at(state.point + step) for step in [*steps, *-steps]]
    return [each for each in found if np.isfinite(each.cost)]


def _shortest_gradient(state: Linearization, around: list[Linearization]) -> np.ndarray:
    """Return the shortest convex combination of the gradients of S / 2, in the tangent frame."""
    from scipy.optimize import nnls

    gradients = state.sandwich().frame @ np.transpose([s.residuals @ s.jacobian for s in around])
    system = np.vstack([gradients / np.sqrt(state.cost), np.ones(len(around))])
    if not np.isfinite(system).all():
        return np.full(len(gradients), np.inf)
    weights = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(around))[0]
    return gradients @ weights / weights.sum()


def _step(at: _Linearize, state: Linearization, radius: float) -> Linearization | None:
    """Return a lower point, unless none is to be had at this radius."""
    around = _around(at, state, radius)
    if not around:
        return None
    gradient, frame = _shortest_gradient(state, [state, *around]), state.sandwich().frame
    length, share = np.linalg.norm(gradient), 1.0
    while np.isfinite(length) and share * length > radius * np.sqrt(state.cost) / 10:
        trial = at(state.point - share * gradient @ frame)
        if trial.cost < state.cost - share * length**2 / 2:
            return trial
        share /= 2
    return None
