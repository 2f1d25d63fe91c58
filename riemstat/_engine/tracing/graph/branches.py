"""Recording each path through a function's branches, and joining the paths in JAX."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.tracing.call_site import enclosing_loop
from riemstat._engine.tracing.graph.values import Values
from riemstat._engine.tracing.graph.vectorizing import plan
from riemstat._engine.tracing.tape import (
    BRANCH_ADVICE,
    LOOP_ADVICE,
    MOST_PATHS,
    TOO_MANY_PATHS,
    Decision,
    Entries,
    Operation,
    Tape,
    Untraceable,
)

_MOST_UNROLLED = 600  # steps of loops that could not be rolled up; more take too long to compile
_ROUNDING = 1e-14
_LEAST_REPEATS = 8  # of a line, for it to count as in a loop


class Path(NamedTuple):
    """The outcomes of the tests along one path, and what it returns."""

    decisions: list[Decision]
    result: Entries


def explore(tape: Tape, run: Callable[[], Entries]) -> list[Path]:
    """Call `run` once for each path, with other outcomes of its tests each time."""
    paths: list[Path] = []
    waiting: list[tuple[list[Operation], list[bool]]] = [([], [])]
    while waiting:
        replay, outcomes = waiting.pop()
        with tape.running(replay, outcomes):
            result = run()
        paths.append(Path(tape.decisions, result))
        for at, decision in list(enumerate(tape.decisions))[len(outcomes) :]:
            before = [each.outcome for each in tape.decisions[:at]]
            waiting.append((tape.path[: decision.operations], [*before, False]))
            if len(paths) + len(waiting) > MOST_PATHS:
                raise Untraceable(TOO_MANY_PATHS, BRANCH_ADVICE, decision.site)
    return paths


def joined(tape: Tape, arguments: Sequence[Entries], paths: list[Path]) -> Callable[..., Array]:
    """Return the JAX function that finds which path its arguments take, and computes only that."""
    conditions = sorted({decision.condition for path in paths for decision in path.decisions})
    # Paths that return a constant, as an early `return -np.inf` does, share one branch.
    constant = [path for path in paths if conditions and (path.result.ids <= 0).all()]
    computed = [path for path in paths if not (conditions and (path.result.ids <= 0).all())]
    targets = [Entries(np.array(conditions, int), np.dtype(bool))]
    targets += [path.result for path in computed]
    plans = [plan(tape, target) for target in targets]
    _require_short([step for steps in plans for step in steps])

    def compute(at: int, *args: Array, is_nested: bool = True) -> Array:
        values = Values(tape, is_nested)
        values.store(arguments, args)
        for step in plans[at]:
            values.store(step.results, _carried_out(step, values))
        return jnp.asarray(values.read(targets[at]))

    if not conditions:
        return functools.partial(compute, 1, is_nested=False)
    wanted = np.zeros((len(paths), len(conditions)), int)
    for row, path in zip(wanted, [*computed, *constant]):
        for decision in path.decisions:
            row[conditions.index(decision.condition)] = 1 if decision.outcome else -1

    def along(outcomes: Array, args: Sequence[Array]) -> Array:
        index = jnp.argmax(jnp.all(wanted * jnp.where(outcomes, 1, -1) >= 0, axis=1))
        branches: list[Callable[..., Array]]
        branches = [functools.partial(compute, at) for at in range(1, len(targets))]
        if constant:
            ids = np.stack([path.result.ids for path in constant])
            table = jnp.asarray(tape.constant_values(ids, np.dtype(float)))
            value = lax.dynamic_index_in_dim(table, jnp.maximum(index - len(computed), 0), 0, False)
            branches.append(lambda *_: value)
        return lax.switch(index, branches, *args)

    usual = np.array([_usual_outcome(tape, condition) for condition in conditions])

    def function(*args: Array) -> Array:
        fixed = lax.stop_gradient(args)
        outcomes = compute(0, *fixed, is_nested=False)
        if usual.any():
            # A branch for `x == 0` may have the right value there, but has not the derivatives.
            around = jnp.where(usual == 0, outcomes, usual > 0)
            own, other = lax.map(lambda each: along(each, fixed), jnp.stack([outcomes, around]))
            is_continuous = jnp.all(jnp.abs(own - other) <= _ROUNDING * jnp.abs(own))
            outcomes = jnp.where(is_continuous, around, outcomes)
        return along(outcomes, args)

    return function


def _usual_outcome(tape: Tape, condition: int) -> int:
    """Return 1 or -1 for a test that floats pass or fail almost everywhere, and else 0."""
    (block,) = tape.blocks_of(np.array(condition))
    operation = tape.operations[tape.owners[block]]
    is_on_floats = operation.operands[0].dtype.kind == "f"
    return is_on_floats * ((operation.ufunc is np.not_equal) - (operation.ufunc is np.equal))


def _carried_out(step: Operation, values: Values) -> Sequence[Array]:
    operands = [values.read(operand) for operand in step.operands]
    try:
        return step.function(*operands)
    except (NotImplementedError, jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise Untraceable("JAX has no such operation", site=step.site) from error


def _require_short(steps: list[Operation]) -> None:
    counts = collections.Counter(step.site for step in steps)
    if sum(count for count in counts.values() if count >= _LEAST_REPEATS) > _MOST_UNROLLED:
        raise Untraceable(
            "its loop has too many iterations to unroll, and they differ too much to share code",
            LOOP_ADVICE,
            enclosing_loop(counts.most_common(1)[0][0]),
        )
