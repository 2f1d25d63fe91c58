"""Moving zeros of a constraint into its support, by sequential linear programming. In NumPy.

Each program finds, within a trust region of the tangent space, the step that leads deepest into
the linearized conditions. Conditions that failed at earlier points stay in as cutting
planes (Kelley, "The cutting-plane method for solving convex programs"), so a support that gives
only its least margin is found too.
"""

import numpy as np

from riemstat.geometry.derived.gauss_newton import Equations, project, row_norms

_MOST_PROGRAMS = 300
_MOST_FAILURES = 3
_OVERSHOOT = 0.25  # as a share of the least distance to go so far
_LEAST_GAIN = 1e-6  # as a share of the distance to go


def move_inside(equations: Equations, zeros: np.ndarray) -> np.ndarray:
    """Return the zeros in the support that are reached from these."""
    moved: list[np.ndarray] = []
    for tried, zero in enumerate(zeros):
        if tried - len(moved) == _MOST_FAILURES:
            break
        if (found := _move(equations, zero)) is not None:
            moved.append(found)
    return np.reshape(moved, (-1, zeros.shape[1]))


def _move(equations: Equations, point: np.ndarray) -> np.ndarray | None:
    from scipy.linalg import null_space

    cuts, levels = np.empty((0, len(point))), np.empty(0)  # each asks for cut @ x > level
    stretch, goal = 4.0, np.inf
    for _ in range(min(_MOST_PROGRAMS, 30 + 8 * len(point))):
        (margins,), (gradients,) = equations.margins(point[None])
        is_usable = np.isfinite(margins) & np.isfinite(gradients).all(axis=1)
        margins, gradients = margins[is_usable], gradients[is_usable]
        jacobian = equations.linearize(point[None])[1][0]
        tangents = null_space(jacobian / row_norms(jacobian), 1e-9)
        normals = np.concatenate([gradients, cuts])
        slopes, slack = normals @ tangents, np.concatenate([margins, cuts @ point - levels])
        lengths = np.linalg.norm(slopes, axis=1)
        can_change = lengths > 1e-13 * np.linalg.norm(normals, axis=1)
        if not np.any(slack[can_change] <= 0):
            return None
        depths = slack[can_change] / lengths[can_change]
        distance = -depths.min() or 1e-9 * np.linalg.norm(point)
        radius, goal = stretch * distance, min(goal, _OVERSHOOT * distance)
        normals = slopes[can_change] / lengths[can_change, None]
        step, depth = _deepest(normals, depths / radius, goal / radius)
        if not depth * radius > (_LEAST_GAIN - 1) * distance:
            return None
        aim = point + radius * tangents @ step
        reached = project(equations, aim[None])
        if not len(reached):
            reached = project(equations, aim[None], is_cautious=True)
        if len(reached) and equations.inside(reached)[0]:
            return reached[0]
        bend = np.linalg.norm(reached - aim) / np.linalg.norm(aim - point) if len(reached) else 9.0
        is_held = np.abs(step).max() > 0.99  # by the trust region
        stretch *= 4.0 if bend < 0.1 and depth <= 0 and is_held else 0.5 if bend > 0.3 else 1.0
        if bend < 1:
            cuts = np.concatenate([cuts, gradients[margins <= 0]])
            levels = np.concatenate([levels, (gradients @ point - margins)[margins <= 0]])
            point = reached[0]
    return None


def _deepest(normals: np.ndarray, depths: np.ndarray, goal: float) -> tuple[np.ndarray, float]:
    """Maximize r subject to depths + normals @ step ≥ r, for steps in the unit cube.

    r stops at the goal, and the shortest step breaks ties. Else a program
    that knows only a few of the conditions would go far past the others.
    """
    from scipy.optimize import linprog

    count = normals.shape[1]
    found = linprog(
        np.append(np.full(2 * count, 1e-3), -1e3),
        A_ub=np.column_stack([-normals, normals, np.ones(len(normals))]),
        b_ub=np.minimum(depths, 1e9),
        bounds=[(0, 1)] * 2 * count + [(None, goal)],
    )
    if not found.success:
        return np.zeros(count), np.nan
    return found.x[:count] - found.x[count:-1], found.x[-1]
