"""What all kernels take and give."""

import abc
import dataclasses
import math
from typing import ClassVar, NamedTuple

from jax import Array

from riemstat.sampling.target import CompiledTarget, KernelState


class Controls(NamedTuple):
    """The settings of one move. The Hamiltonian kernel alone reads more than `step`."""

    step: Array
    leapfrog_steps: Array  # from one point of a trajectory to the next
    depth: Array  # a trajectory has at most 2^depth points
    uses_gradient: Array


class MoveInfo(NamedTuple):
    """What became of one move. Each field is a scalar.

    Attributes
    ----------
    acceptance
        From 0 to 1; its mean over the moves is the chain's acceptance rate.
    tuning_signal
        The acceptance as the step's tuning should see it, which discounts the losses that a
        smaller step would not cure.
    failure
        A `Failure`: why the proposal was lost, or its trajectory cut short.
    energy
        The Hamiltonian of the trajectory, if there is one.
    steps
        The number of leapfrog steps, or 1.
    """

    acceptance: Array
    tuning_signal: Array
    failure: Array
    energy: Array | float = math.nan
    steps: Array | int = 1


Transition = tuple[KernelState, Array, MoveInfo]


@dataclasses.dataclass(frozen=True)
class Kernel(abc.ABC):
    """A move that leaves any target invariant, and how to tune it in `dim` dimensions.

    A kernel is a constant of the compiled loop, so equal kernels share an executable. One with
    parameters must itself be a frozen dataclass of them.
    """

    name: ClassVar[str]
    needs_gradient: ClassVar[bool] = False
    is_preconditioned: ClassVar[bool] = True
    early_repeats: ClassVar[int] = 1  # of `warmup_moves`, early in warm-up

    @abc.abstractmethod
    def move(
        self, target: CompiledTarget, state: KernelState, rng_state: Array, controls: Controls
    ) -> Transition:
        """Return the next state, the next random state, and what became of the move. In JAX."""

    @abc.abstractmethod
    def best_acceptance(self, dim: int) -> float:
        """Return the mean of `tuning_signal` to which the step is tuned."""

    def warmup_moves(self, dim: int) -> int:
        """Return the number of moves in an iteration of warm-up."""
        return 1

    def most_moves(self, dim: int) -> int:
        """Return the most moves that tuning may put in an iteration after warm-up."""
        return 1
