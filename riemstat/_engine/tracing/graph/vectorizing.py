"""Turning the operations that a Python loop recorded into a few on whole arrays.

Running totals become sums. Then each line of the loop is done for all turns at once, as far as
the turns do not depend on each other: the loop distribution of Allen and Kennedy, "Automatic
translation of FORTRAN programs to vector form".
"""

import collections
import functools
import graphlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.tracing.graph.rolling import rolled, stacked, stacked_results
from riemstat._engine.tracing.tape import Entries, Operand, Operation, Tape

_LEAST_OPERATIONS = 48  # fewer compile quickly as they are
_LEAST_TERMS = 8
_LEAST_BATCH = 4
_REDUCTIONS: dict[np.ufunc | None, Callable[..., jax.Array]]
_REDUCTIONS = {np.add: jnp.sum, np.subtract: jnp.sum, np.multiply: jnp.prod}
_REDUCTIONS |= {np.maximum: jnp.max, np.minimum: jnp.min}

_Graph = dict[int, Operation]  # by their places on the tape, in that order


def plan(tape: Tape, target: Entries) -> list[Operation]:
    """Return operations that compute `target`, in an order in which they can be done."""
    graph = _needed(tape, target)
    if len(graph) < _LEAST_OPERATIONS:
        return list(graph.values())
    graph = _with_reductions(tape, graph, target)
    parents = {at: _parents(tape, operation.operands) for at, operation in graph.items()}
    steps = []
    for members in _components(graph, parents):
        steps += rolled(tape, list(_in_levels(graph, parents, members)))
    return steps


def _parents(tape: Tape, operands: Iterable[Operand]) -> set[int]:
    traced = (operand.ids for operand in operands if isinstance(operand, Entries))
    return {tape.owners[block] for ids in traced for block in tape.blocks_of(ids)} - {-1}


def _needed(tape: Tape, target: Entries) -> _Graph:
    waiting = list(found := _parents(tape, [target]))
    while waiting:
        new = _parents(tape, tape.operations[waiting.pop()].operands) - found
        found |= new
        waiting += new
    return {at: tape.operations[at] for at in sorted(found)}


def _with_reductions(tape: Tape, graph: _Graph, target: Entries) -> _Graph:
    """Replace each long chain such as ((a + b) − c) + d, whose parts serve nothing else."""
    operands = [target, *(each for operation in graph.values() for each in operation.operands)]
    uses = collections.Counter(at for each in operands for at in _parents(tape, [each]))
    chains: dict[int, tuple[list[int], list[tuple[Operand, float]]]] = {}
    for at, operation in graph.items():
        if operation.ufunc not in _REDUCTIONS or not _is_in_floats(operation):
            continue
        left, right = operation.operands
        sign = -1.0 if operation.ufunc is np.subtract else 1.0
        links: list[int] = []
        terms = [(left, 1.0)]
        for total, term in [(left, right), (right, left)][: 2 if sign > 0 else 1]:
            for parent in _parents(tape, [total]) & chains.keys():
                if uses[parent] == 1 and _continues(operation, total, graph[parent]) and not links:
                    (links, terms), right = chains.pop(parent), term
        links.append(at)
        terms.append((right, sign))
        chains[at] = links, terms
    graph = dict(graph)
    for links, terms in chains.values():
        if len(terms) >= _LEAST_TERMS:
            graph[links[-1]] = _reduction(tape, graph[links[-1]], terms)
            for link in links[:-1]:
                del graph[link]
    return graph


def _is_in_floats(operation: Operation) -> bool:
    return all(each.dtype == float for each in (*operation.operands, *operation.results))


def _continues(operation: Operation, total: Operand, parent: Operation) -> bool:
    return (
        isinstance(total, Entries)
        and _REDUCTIONS[parent.ufunc] is _REDUCTIONS[operation.ufunc]
        and total.shape == operation.results[0].shape
        and np.array_equal(total.ids, parent.results[0].ids)
    )


def _reduction(tape: Tape, last: Operation, terms: list[tuple[Operand, float]]) -> Operation:
    (result,), reduce = last.results, _REDUCTIONS[last.ufunc]
    lines: dict[Hashable, list[tuple[np.ndarray, float]]] = {}  # so that slices fetch the terms
    for term, sign in terms:
        ids = term.ids if isinstance(term, Entries) else tape.constant_ids(term)
        line = next((tape.operations[at].key for at in _parents(tape, [term])), None)
        lines.setdefault(line, []).append((np.broadcast_to(ids, result.shape), sign))
    rows, signs = zip(*(pair for line in lines.values() for pair in line))

    def function(stack: jax.Array) -> list[jax.Array]:
        if min(signs) < 0:
            stack = stack * np.reshape(signs, (-1, *[1] * len(result.shape)))
        return [reduce(stack, axis=0)]

    operand = Entries(np.stack(rows), result.dtype)
    return Operation(function, (reduce, signs, last.key), (operand,), last.results, last.site)


def _components(graph: _Graph, parents: dict[int, set[int]]) -> Iterator[list[int]]:
    """Yield the operations of each set of lines that feed each other, after those that feed it."""
    from scipy.sparse import coo_array, csgraph

    numbers: dict[Hashable, int] = {}
    line = {at: numbers.setdefault(operation.key, len(numbers)) for at, operation in graph.items()}
    edges = sorted({(line[parent], line[at]) for at in graph for parent in parents[at]})
    ends = np.array(edges, np.int32).reshape(-1, 2).T
    matrix = coo_array((np.ones(len(edges)), tuple(ends)), shape=(len(numbers),) * 2)
    labels = csgraph.connected_components(matrix, connection="strong")[1].tolist()
    members = collections.defaultdict(list)
    for at in graph:
        members[labels[line[at]]].append(at)
    order = graphlib.TopologicalSorter[int](dict.fromkeys(members, ()))
    for before, after in edges:
        if labels[before] != labels[after]:
            order.add(labels[after], labels[before])
    return map(members.__getitem__, order.static_order())


def _in_levels(
    graph: _Graph, parents: dict[int, set[int]], members: list[int]
) -> Iterator[Operation]:
    """Join the operations of one line that are equally deep within the component."""
    depth: dict[int, int] = {}
    ranks: dict[Hashable, int] = {}
    levels = collections.defaultdict(list)
    for at in members:
        depth[at] = 1 + max((depth.get(parent, 0) for parent in parents[at]), default=0)
        levels[depth[at], ranks.setdefault(graph[at].key, len(ranks))].append(graph[at])
    for level in sorted(levels):
        alike = levels[level]
        yield from [_batched(alike)] if len(alike) >= _LEAST_BATCH else alike


def _batched(alike: Sequence[Operation]) -> Operation:
    first = alike[0]
    operands, axes = [], []
    for column in zip(*(operation.operands for operation in alike)):
        operand, varies = stacked(column)
        operands.append(operand)
        axes.append(0 if varies else None)
    results = stacked_results([[operation] for operation in alike])
    function = jax.vmap(functools.partial(_as_list, first), tuple(axes), axis_size=len(alike))
    key = first.key, len(alike), *axes
    return Operation(function, key, tuple(operands), results, first.site)


def _as_list(operation: Operation, *operands: jax.Array) -> list[jax.Array]:
    return list(operation.function(*operands))
