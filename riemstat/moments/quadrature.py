"""The moment conditions under rules of any size, and the check that a rule has enough nodes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.compiling.cache import compiled
from riemstat._validation import require_memory
from riemstat.errors import InputError, PerformanceWarning, TooLargeError, _warn
from riemstat.moments.problem import Problem
from riemstat.moments.snp.hermite import Rule

_BLOCK, _BLOCK_FOR_FEW_TIMES = 8, 64  # nodes; one executable serves every rule
_COUNTS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 32, 40, 48, 64)  # nodes an axis
_MOST_NODES = 5000
_REFERENCE_NODES = 200
_REFERENCE_COUNT = 16  # reaches 6.6 standard deviations
FIRST_COUNT = 4
_SLOW, _HOPELESS = 1e5, 2e6  # evaluations of the moments in one q, with the times thinned


class Linearized(NamedTuple):
    """The conditions at a point, their root mean squares over the nodes, and their Jacobian."""

    values: np.ndarray
    sizes: np.ndarray
    jacobian: np.ndarray


class Quadrature:
    """Evaluates a problem's conditions from NumPy code. `count` is the number of nodes an axis."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.width = problem, len(problem.centre)
        self.counts = [n for n in _COUNTS if n <= 3 or n**self.width <= _MOST_NODES]
        self.weights = problem.times.weights  # over time; `error` compares with the plain average
        self._blocks: dict[int, list[Rule]] = {}

    def over_time(self, point: np.ndarray, count: int) -> np.ndarray:
        """Return the moments' conditional means, in shape (m, times)."""
        parts = (_integrals(self.problem, point, rule) for rule in self._rules(count))
        return functools.reduce(np.add, parts)

    def values(self, point: np.ndarray, count: int) -> np.ndarray:
        """Return q."""
        return self.over_time(point, count) @ self.weights

    def linearize(self, point: np.ndarray, count: int) -> Linearized:
        """Return q and its derivative."""
        problem = dataclasses.replace(
            self.problem, times=self.problem.times._replace(weights=self.weights)
        )
        shares = self.problem.times.weights
        parts = zip(*[_linearize(problem, point, rule, shares) for rule in self._rules(count)])
        values, squares, jacobian = (np.sum(part, axis=0) for part in parts)
        return Linearized(values, np.sqrt(squares), jacobian)

    def error(
        self,
        points: Sequence[np.ndarray],
        count: int,
        judge: Callable[[np.ndarray], float],
        known: dict[int, np.ndarray] | None = None,
    ) -> float:
        """Return the worst that `judge` makes of the change in q under finer rules.

        One finer rule is odd and one even, since a symmetric jump can fool all of either kind.
        """
        known = {} if known is None else known
        finer = max(count + 1, min(_REFERENCE_COUNT, int(_REFERENCE_NODES ** (1 / self.width))))
        for each in {finer, finer + 1} - known.keys():
            weights = self.problem.times.weights
            known[each] = np.array([self.over_time(x, each) @ weights for x in points])
        own = [self.values(point, count) for point in points]
        changes = np.concatenate([own - known[each] for each in (finer, finer + 1)])
        return max(map(judge, changes)) if np.isfinite(changes).all() else np.inf

    def choose(
        self, points: Sequence[np.ndarray], judge: Callable[[np.ndarray], float], tolerance: float
    ) -> tuple[int, float]:
        """Return the fewest nodes that meet the tolerance, or else the most; and the error."""
        known: dict[int, np.ndarray] = {}
        for count in self.counts:
            error = self.error(points, count, judge, known)
            if error <= tolerance or error == np.inf:
                break
        return count, error

    def _rules(self, count: int) -> list[Rule]:
        if count not in self._blocks:
            require_grid(count, self.width, self.problem.split)
            nodes, table = self.problem.form.rule(count)
            block = _BLOCK_FOR_FEW_TIMES if len(self.weights) <= _BLOCK else _BLOCK
            rows = np.arange(-(-len(nodes) // block) * block)
            nodes, table = nodes[rows % len(nodes)], table[rows % len(nodes)]
            table[count**self.width :] = 0
            self._blocks[count] = [Rule(nodes[at], table[at]) for at in rows.reshape(-1, block)]
        return self._blocks[count]


def require_grid(count: int, width: int, parameters: int) -> None:
    """Refuse a rule that would not fit in memory; the nodes are eigenvalues of a matrix."""
    require_memory(
        800 * count**width * parameters + 32 * count**2,
        f"A grid of {count:,} nodes on each of {width} axes",
        "Use fewer columns, lower `nodes`, or pass density='empirical'.",
    )


def require_feasible(width: int, times: int, nodes: int | None, warned: set[str]) -> None:
    """Say before any work is done if the grid is too large. With `nodes` the user has chosen."""
    size = (nodes or FIRST_COUNT) ** width
    work = size * min(max(times, 16), 256)  # what a node costs, and what thinning leaves
    message = (
        f"Quadrature over {width} columns takes {size:,} nodes{' for each row' * (times > 1)}, "
        f"which would be {'too ' * (work > _HOPELESS)}slow. Pass density='empirical', which needs "
        "none, or list in `exogenous` the columns that need no density."
    )
    if nodes is None and work > _HOPELESS:
        raise TooLargeError(message)
    if work > _SLOW and message not in warned:
        warned.add(message)
        _warn(message, PerformanceWarning)


def too_rough(count: int, error: float) -> InputError:
    """Return the error for moments that no rule integrates."""
    if error == np.inf:
        return InputError(
            "`moments` is NaN or infinite at some of the quadrature's nodes. The density reaches "
            "beyond the data, so a logarithm, root or power must be defined for every real `y`. "
            "Pass density='empirical', which uses only the data; or model log(y) in place of a "
            "positive y. Check the guess in `theta` too."
        )
    return InputError(
        f"The quadrature does not settle: with {count} nodes an axis the conditions still move by "
        f"{error:.2g} standard deviations. `moments` must be smooth in `y`, and have a finite mean "
        "under the density. Pass density='empirical', which takes steps and kinks; or pass `nodes` "
        "to accept the error."
    )


@compiled
def _integrals(problem: Problem, point: Array, rule: Rule) -> Array:
    return problem.integrals(point, rule)


@compiled
def _linearize(
    problem: Problem, point: Array, rule: Rule, shares: Array
) -> tuple[Array, Array, Array]:
    squares = problem.integrals(point, rule, squared=True) @ shares
    values, pull_back = jax.vjp(lambda x: problem.expectation(x, rule), point)
    return values, squares, jax.vmap(pull_back)(jnp.eye(len(values)))[0]
