"""The damped Newton iteration, for equations and for minima alike.

From x, with Newton's step p(x) and a step size t, the trial point is y = x + t p(x). Then

    x ← y and t ← min(growth · t, 1)   if merit(y) < merit(x),
    x stays and t ← shrinkage · t      otherwise.

Near a regular solution full steps are accepted, and convergence is quadratic. See Nocedal and
Wright, "Numerical Optimization", on backtracking and on merit functions.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

# An array of JAX or NumPy, as the caller chooses; before the first trial, a Python number.
Numbers = Any


class HasMerit(Protocol):
    """An iterate: a NamedTuple of a point and of whatever its solver keeps with it."""

    @property
    def merit(self) -> Numbers:
        """What the steps must lower. NaN marks a trial that cannot be used."""


Iterate = TypeVar("Iterate", bound=HasMerit)


class Damping(NamedTuple):
    """How the step size t changes. The iteration gives up once t is `smallest` or less."""

    growth: float = 2.0
    shrinkage: float = 0.25
    smallest: float = 0.0
    first: float = 1.0
    largest: float = 1.0
    largest_after_rejection: float = math.inf


UNDAMPED = Damping(shrinkage=0.0)  # full steps, until one is rejected


class Progress(NamedTuple, Generic[Iterate]):
    """The last accepted iterate, the size of the next step, and the trials so far."""

    iterate: Iterate
    step_size: Numbers
    was_rejected: Numbers  # the last trial
    rejections: Numbers
    trials: Numbers

    @property
    def failed_at_start(self) -> Numbers:
        """Whether a start that had no merit yet turned out to be unusable."""
        return self.was_rejected & (self.iterate.merit == math.inf)


def damped_newton(
    try_step: Callable[[Iterate, Numbers], Iterate],
    start: Iterate,
    *,
    is_done: Callable[[Progress[Iterate]], Numbers],
    damping: Damping,
    most_trials: int,
    accepts: Callable[[Iterate, Iterate], Numbers] = lambda trial, last: trial.merit < last.merit,
    after_rejection: Callable[[Iterate, Iterate], Iterate] = lambda trial, last: last,
    xp: ModuleType = jnp,
) -> Progress[Iterate]:
    """Iterate until `is_done`, or until the step size or the trials run out.

    The caller judges from the result whether it converged.

    Parameters
    ----------
    try_step
        Given an iterate and a step size, returns the trial iterate. It is compiled only once.
    start
        With a zero step and an infinite merit, the first trial evaluates the start itself. The
        caller's function then need not be compiled a second time, ahead of the loop.
    accepts
        Replaces the comparison of merits, as when a tie is to be broken.
    after_rejection
        Returns the last iterate with whatever the rejected trial has taught.
    xp
        With `numpy` the loop runs in Python. The iterate may then have a first axis of separate
        problems, each with its own step size; the loop runs until all have ended.
    """

    def is_unfinished(now: Progress[Iterate]) -> Numbers:
        can_go_on = (now.step_size > damping.smallest) & (now.trials < most_trials)
        return xp.any(can_go_on & xp.logical_not(is_done(now)))

    def advance(now: Progress[Iterate]) -> Progress[Iterate]:
        trial = try_step(now.iterate, now.step_size)
        is_accepted = xp.asarray(accepts(trial, now.iterate))
        longer = xp.minimum(damping.growth * now.step_size, damping.largest)
        shorter = xp.minimum(damping.shrinkage * now.step_size, damping.largest_after_rejection)

        def choose(new: Numbers, old: Numbers) -> Numbers:
            further_axes = (1,) * (xp.ndim(new) - is_accepted.ndim) if is_accepted.ndim else ()
            return xp.where(is_accepted.reshape(is_accepted.shape + further_axes), new, old)

        iterate = jax.tree_util.tree_map(choose, trial, after_rejection(trial, now.iterate))
        rejections = now.rejections + ~is_accepted
        return Progress(iterate, choose(longer, shorter), ~is_accepted, rejections, now.trials + 1)

    now = Progress(start, damping.first, False, 0, 0)
    if xp is jnp:
        return lax.while_loop(is_unfinished, advance, now)
    while is_unfinished(now):
        now = advance(now)
    return now
