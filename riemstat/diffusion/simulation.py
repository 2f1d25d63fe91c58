"""Free paths, with inner steps chosen for accuracy."""

import numpy as np

from riemstat._validation import MOST_STEPS, finite_rows, require_few_steps
from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.diffusion.schemes.cut_locus import near_cut_locus, near_far_side
from riemstat.diffusion.schemes.integrator import Integrator, take
from riemstat.diffusion.schemes.scheme import Process
from riemstat.errors import ConvergenceError, ConvergenceWarning, TooLargeError, _warn
from riemstat.geometry.compiler import as_written, compile_geometry, verify_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import contains

# The most that one step may hold of θh, and of σ²h times the Ricci curvature.
_LIMITS = {"symmetric": (0.25, 0.03), "euler": (0.005, 0.005)}
_KINK_LIMIT = 0.02  # of θh at the mean's cut locus, where the drift jumps and the order is 1
_FLAT_LIMIT = 8.0  # any step is exact, but a longer one would lose digits
_FORGOTTEN = 40.0  # after this much θt no trace of the start is left
_PILOT_STEPS = 16


def step_length(
    integrator: Integrator,
    processes: Process,
    starts: np.ndarray,
    span: float,
    rng: np.random.Generator,
) -> float:
    """Return the longest accurate step, from the curvature that some trial paths meet."""
    most_rate, most_curvature = _LIMITS[integrator.scheme.name]
    theta = processes.theta.max()
    if integrator.is_exact:
        return _FLAT_LIMIT / theta if theta else np.inf
    length = min(span, most_rate / theta if theta else np.inf)
    rows = np.linspace(0, len(starts) - 1, 8 if integrator.is_costly else 32).round().astype(int)
    for _ in range(24):
        steps = int(min(np.ceil(span / length), _PILOT_STEPS))
        plan = np.array([steps * length]), np.array([steps])
        seeds = new_seeds(rng, len(rows))
        ends, distortions = integrator.simulate(take(processes, rows), starts[rows], seeds, *plan)
        finite = np.isfinite(distortions)
        # For a step v, log J is about -Ric(v, v) / 6.
        curvature = (
            6 * distortions[finite].mean() / (steps * integrator.frame.dim)
            if finite.any()
            else np.inf
        )
        if curvature <= most_curvature and finite.all():
            if integrator.scheme.has_cut_locus and theta * length > _KINK_LIMIT:
                if near_far_side(integrator, processes, starts, span).any():
                    return _KINK_LIMIT / theta
                if integrator.choice.is_flat:
                    return float(length)
                met, means = np.concatenate([starts[rows], ends[:, 0]]), np.tile(rows, 2)
                if near_cut_locus(integrator, processes.mean[means], met, np.inf).any():
                    return _KINK_LIMIT / theta
            return float(length)
        length *= np.clip(
            0.8 * most_curvature / (curvature + 1e-300), 1 / 64, 0.8 if finite.all() else 0.25
        )
    raise ConvergenceError(
        "No step is short enough to follow the paths: `exp` or `log` keeps failing. Check the "
        "geometry with `rs.check_manifold`."
    )


def steps_for(gaps: np.ndarray, length: float, theta: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the time that must be simulated of each gap, and the number of steps for it."""
    gaps = np.minimum(gaps, _FORGOTTEN / theta) if theta else gaps
    steps = np.maximum(np.ceil(gaps / length - 1e-9), 1)
    if steps.sum() > MOST_STEPS:
        raise TooLargeError(
            f"An accurate path over these times takes {steps.sum():.1e} steps. Check that `theta` "
            "and `sigma2` are in the unit of the times."
        )
    return gaps, steps.astype(np.int64)


def free_paths(
    integrator: Integrator,
    processes: Process,
    starts: np.ndarray,
    gaps: np.ndarray,
    steps: int | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a path for each process, of shape (paths, 1 + len(gaps), *shape).

    Equally many paths leave each of the `starts`, in turn.
    """
    paths = len(processes.theta)
    origins = np.repeat(np.arange(len(starts)), paths // len(starts))
    points = np.empty((paths, 1 + len(gaps), *starts.shape[1:]))
    points[:, 0] = starts[origins]
    if not len(gaps):
        return points
    require_few_steps(steps or 1, len(gaps) * paths, "`steps` or `paths`")
    framed_points = integrator.lift(starts)[0][origins]
    # A few fast processes among many must not set the step for all.
    octaves = np.frexp(processes.theta / (np.median(processes.theta) or 1.0) / np.sqrt(2))[1]
    for octave in np.unique(octaves):
        rows = np.flatnonzero(octaves == octave)
        some, plan = take(processes, rows), (gaps, np.full(len(gaps), steps))
        if steps is None:
            length = step_length(integrator, some, framed_points[rows], gaps.sum(), rng)
            plan = steps_for(gaps, length, some.theta.min())
        points[rows, 1:], _ = integrator.simulate(
            some, framed_points[rows], new_seeds(rng, len(rows)), *plan
        )
    require_followed(integrator, points)
    return points


def require_followed(integrator: Integrator, points: np.ndarray) -> None:
    """Refuse paths, of shape (paths, times, *shape), that hold NaN.

    In normal coordinates a path goes on past an edge, and NaN says only that no point is there.
    """
    lost = ~finite_rows(points)
    if lost.any() and not integrator.choice.is_flat:
        raise ConvergenceError(
            f"{lost.sum():,} of {len(points):,} paths could not be followed: they reached an edge "
            "of the manifold or overflowed, or `exp` or `log` failed. Shorten the times, lower "
            "`sigma2`, or raise `steps`."
        )


def flag_outside(manifold: Manifold, points: np.ndarray) -> np.ndarray:
    """Tell which points of (paths, times, *shape) are off the manifold, with a warning if any."""
    exists = np.isfinite(points).reshape(*points.shape[:2], -1).all(axis=2)
    geometry = compile_geometry(manifold)
    verify_geometry(geometry, points if exists.all() else points[exists])
    outside = ~contains(geometry, points.reshape(-1, *manifold.shape)).reshape(exists.shape)
    if outside.any():
        path, time = np.argwhere(outside)[0]
        reason = "it is past an edge, where there is no point, so it is NaN"
        if exists[path, time]:
            why_not_on = as_written(manifold, "why_not_on")
            reason = why_not_on(points[path, time]).split(". ")[0].rstrip(".")
        _warn(
            f"{outside.any(axis=1).sum():,} of {len(points):,} paths leave "
            f"{manifold!r}. The first is path {path}, at its point {time}: {reason}. "
            "They are returned as they are; `manifold.belongs` tells which points are outside.",
            ConvergenceWarning,
        )
    return outside
