"""Turning the repeated steps of a recurrence, such as a filter, into one compiled loop."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from riemstat._engine.tracing.graph.gathering import assemble
from riemstat._engine.tracing.graph.values import Places
from riemstat._engine.tracing.tape import Entries, Operand, Operation, Tape

_LEAST_TURNS = 8
_LONGEST_PERIOD = 200
_LONGEST_LAG = 16  # turns
_OUTSIDE = -1

_Arrays = list[jax.Array]


def stacked(column: Sequence[Operand]) -> tuple[Operand, bool]:
    """Return the operands along a new first axis and True, or the one that all are and False."""
    first = column[0]
    if isinstance(first, np.ndarray):
        is_shared = all(each is first for each in column)
        return (first, False) if is_shared else (np.stack(column), True)  # type: ignore[arg-type]
    ids = np.stack([each.ids for each in column])  # type: ignore[union-attr]
    return (first, False) if (ids == ids[0]).all() else (Entries(ids, first.dtype), True)


def stacked_results(turns: Sequence[Sequence[Operation]]) -> tuple[Entries, ...]:
    """Return each result of a turn, with those of all the turns along a new first axis."""
    return tuple(
        Entries(np.stack([each.ids for each in column]), column[0].dtype)
        for column in zip(*([result for step in turn for result in step.results] for turn in turns))
    )


class _Pattern(NamedTuple):
    """Where a turn finds an operand's entries. A source counts the results back from this turn."""

    source: np.ndarray
    position: np.ndarray


def rolled(tape: Tape, steps: list[Operation]) -> list[Operation]:
    """Return the steps, with a stretch around the middle as one loop if its turns are alike."""
    if (stretch := _periodic_stretch(steps)) is None:
        return steps
    start, period, count = stretch
    turns = [steps[at : at + period] for at in range(start, start + count * period, period)]
    slots = sum(len(step.results) for step in turns[0])
    places = Places(tape)
    for at, result in enumerate(r for turn in turns for step in turn for r in step.results):
        places.add(result.ids, at)

    # The source 0 is a turn's last result, `slots` the last of the turn before, and so on.
    middle, is_alike = count // 2, np.ones(count, bool)
    patterns: list[_Pattern | None] = []
    for column in _columns(turns):
        pattern = None
        if isinstance(column[0], Entries):
            source, position = places.find(np.stack([each.ids for each in column]))  # type: ignore[union-attr]
            last = (slots * np.arange(1, count + 1) - 1).reshape(-1, *[1] * len(column[0].shape))
            position = np.where(source < 0, 0, position)
            source = np.where(source < 0, _OUTSIDE, last - source)
            same = (source == source[middle]) & (position == position[middle])
            is_alike &= same.reshape(count, -1).all(axis=1)
            if (source[middle] != _OUTSIDE).any():
                pattern = _Pattern(np.array(source[middle]), np.array(position[middle]))
        patterns.append(pattern)
    unlike = np.flatnonzero(~is_alike)
    first, end = (
        1 + unlike[unlike < middle].max(initial=-1),
        unlike[unlike > middle].min(initial=count),
    )
    lag = max((int(each.source.max()) // slots for each in patterns if each), default=0)
    if end - first < _LEAST_TURNS or lag > min(first, _LONGEST_LAG):
        return steps
    loop = _loop(turns[first - lag : first], turns[first:end], patterns)
    before, after = steps[: start + first * period], steps[start + end * period :]
    return [*rolled(tape, before), loop, *rolled(tape, after)]


def _periodic_stretch(steps: list[Operation]) -> tuple[int, int, int] | None:
    """Return the start, the period and the number of turns of a stretch of repeating keys."""
    if len(steps) < 2 * _LEAST_TURNS:
        return None
    numbers: dict[Hashable, int] = {}
    keys = np.array([numbers.setdefault(step.key, len(numbers)) for step in steps])
    best = None
    for period in range(1, min(_LONGEST_PERIOD, len(keys) // _LEAST_TURNS) + 1):
        breaks, middle = np.flatnonzero(keys[period:] != keys[:-period]), len(keys) // 2
        start = 1 + breaks[breaks < middle].max(initial=-1)
        end = period + breaks[breaks >= middle].min(initial=len(keys) - period)
        count = (end - start) // period
        # An inner loop repeats too, but over a shorter stretch.
        if count > _LEAST_TURNS and (best is None or count * period > 1.5 * best[1] * best[2]):
            best = int(start), period, int(count)
    return best


def _columns(turns: Sequence[Sequence[Operation]]) -> list[tuple[Operand, ...]]:
    return list(zip(*([each for step in turn for each in step.operands] for turn in turns)))


def _loop(
    earlier: Sequence[Sequence[Operation]],
    turns: Sequence[Sequence[Operation]],
    patterns: Sequence[_Pattern | None],
) -> Operation:
    body = turns[0]
    history = [result for turn in earlier for step in turn for result in step.results][::-1]
    slots = sum(len(step.results) for step in body)
    outside = []
    for column, pattern in zip(_columns(turns), patterns):
        if pattern is not None:
            is_outside = pattern.source == _OUTSIDE
            column = tuple(Entries(each.ids[is_outside], each.dtype) for each in column)  # type: ignore[union-attr]
            pattern.position[is_outside] = np.arange(is_outside.sum())
        outside.append(stacked(column))

    def function(*operands: jax.Array) -> list[jax.Array]:
        given = operands[len(history) :]

        def turn(past: list[jax.Array], rows: list[jax.Array]) -> tuple[_Arrays, _Arrays]:
            own = iter(rows)
            inputs = iter(
                zip([next(own) if v else x for x, (_, v) in zip(given, outside)], patterns)
            )
            arrays, results = dict(enumerate(past, slots)), []
            for step in body:
                values = [
                    value if pattern is None else assemble({**arrays, _OUTSIDE: value}, *pattern)
                    for _, (value, pattern) in zip(step.operands, inputs)
                ]
                for result in step.function(*values):
                    results.append(result)
                    arrays[slots - len(results)] = result
            return [*results[::-1], *past][: len(past)], results

        varying = [operand for operand, (_, varies) in zip(given, outside) if varies]
        return lax.scan(turn, list(operands[: len(history)]), varying, length=len(turns))[1]

    operands = (*history, *(operand for operand, _ in outside))
    return Operation(function, object(), operands, stacked_results(turns), body[0].site)
