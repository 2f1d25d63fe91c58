"""What all kernels take and give."""

from collections.abc import Callable
from typing import Any, NamedTuple

from riemstat.sampling.target import CompiledTarget, KernelState


class Controls(NamedTuple):
    """The settings of one move. The Hamiltonian kernel alone reads more than `step`."""

    step: Any
    leapfrog_steps: Any  # steps from one point of a trajectory to the next
    depth: Any  # a trajectory has at most 2^depth points
    uses_gradient: Any


class Move(NamedTuple):
    """The outcome of one move. `signal` is the acceptance as the step's tuning should see it."""

    state: KernelState
    rng_state: Any
    acceptance: Any
    signal: Any
    failure: Any


class Kernel(NamedTuple):
    """A move that leaves the target invariant, and how to tune it in `dim` dimensions."""

    name: str
    move: Callable[[CompiledTarget, KernelState, Any, Controls], Move]
    needs_gradient: bool
    best_acceptance: Callable[[int], float]
    warmup_moves: Callable[[int], int]  # for each iteration of warm-up
    most_moves: Callable[[int], int]  # for each iteration after it
    is_preconditioned: bool = True
    early_repeats: int = 1  # of `warmup_moves`, in the first third of warm-up
