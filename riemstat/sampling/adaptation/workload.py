"""How much an iteration should do, judging by the last window of warm-up. In NumPy."""

from typing import NamedTuple

import numpy as np

from riemstat.sampling.adaptation import trajectory_length
from riemstat.sampling.adaptation.settings import Adaptation
from riemstat.sampling.kernels.kernel import Kernel
from riemstat.sampling.kernels.walk import RandomWalk
from riemstat.sampling.target import Failure, Whitening

# Shares of a window's moves that ended at an edge of the support.
_NEAR_EDGE = 0.02
_BOXED_IN = 0.5
_OVERSHOOTS = 3  # of a window's search for the step, which diverge in many dimensions


class Workload(NamedTuple):
    """The moves of an iteration. Checkpoints hold these fields in this order."""

    gradient_free_moves: int = 0  # after each move
    moves: int = 1  # after warm-up
    warmup_repeats: int = 1  # of the kernel's `warmup_moves`
    duration: float = 0.0  # of every trajectory; or 0, to let each run until it turns


def is_near_edge(outcomes: np.ndarray, share: float = _NEAR_EDGE) -> bool:
    """Tell whether more than this share of the moves, counted by `Failure`, left the support."""
    at_edge = outcomes[[Failure.SUPPORT, Failure.DENSITY_NOT_FINITE]].sum()
    return bool(at_edge > share * outcomes.sum())


def next_workload(
    last: Workload,
    window: np.ndarray,
    outcomes: np.ndarray,
    *,
    kernel: Kernel,
    adaptation: Adaptation,
    whitening: Whitening,
    dim: int,
    windows_left: int,
) -> Workload:
    """Return the workload after a window, whose positions and outcomes were made under `last`.

    An iteration gets the moves that it takes for successive draws to be little correlated:
    (moves for each row of the window) × (rows to forget), up to the kernel's cap.
    """
    is_normal = adaptation.is_nearly_normal
    watched = trajectory_length.with_squares(window) if is_normal and last.duration else window
    wanted = (
        kernel.warmup_moves(dim) * last.warmup_repeats * trajectory_length.rows_to_forget(watched)
    )
    if not kernel.needs_gradient:
        return Workload(moves=int(np.clip(np.ceil(wanted), 1, kernel.most_moves(dim))))

    # Trajectories that mostly end at an edge are no longer than a walk's steps.
    near_edge, is_boxed_in = is_near_edge(outcomes), is_near_edge(outcomes, _BOXED_IN)
    most = max(kernel.most_moves(dim), RandomWalk().most_moves(dim) * is_boxed_in)
    moves = int(np.clip(np.ceil(wanted), 1, most))

    # For a chain that already mixes, the last window tries one duration for all trajectories.
    # A nearly normal law is tried a window sooner, and in any case.
    duration = 0.0
    is_calm = not near_edge and outcomes[Failure.DIVERGENCE] <= _OVERSHOOTS * is_normal
    is_due = 1 <= windows_left <= 1 + is_normal or last.duration
    is_untried = is_normal and not last.duration
    if is_calm and is_due and (is_untried or trajectory_length.forgets_quickly(window)):
        if is_normal:
            duration = trajectory_length.quarter_period(window, whitening)
        else:
            duration = trajectory_length.duration(window, whitening, dim)
    elif last.duration:  # the trial failed, so its window says nothing of the moves needed
        moves = last.moves

    most_gradient_free = adaptation.most_gradient_free_moves
    return Workload(
        gradient_free_moves=most_gradient_free if near_edge else min(1, most_gradient_free),
        moves=min(moves, adaptation.most_trajectories or moves),
        warmup_repeats=moves if is_boxed_in else 1,
        duration=duration,
    )
