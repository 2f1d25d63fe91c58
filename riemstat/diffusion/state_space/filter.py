"""Running a filter over a series, for many sets of parameters at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from riemstat._engine.compiling.cache import compiled
from riemstat._validation import finite_rows, require_memory
from riemstat.diffusion.filtering import kalman
from riemstat.diffusion.filtering.kalman import FOREVER, Parameters, State, Step
from riemstat.diffusion.noise.base import Values, is_seen, with_stand_ins
from riemstat.diffusion.schemes.batches import in_threads
from riemstat.diffusion.schemes.integrator import take
from riemstat.diffusion.state_space.smoother import refined_terms
from riemstat.diffusion.state_space.space import StateSpace
from riemstat.errors import ConvergenceError

Tree = TypeVar("Tree")

_CALL_SIZE = 2**17  # numbers that one call returns
_MOST_ROWS, _SMALL = 256, 2

_run_rows = compiled(kalman.run_rows)


class Likelihood(NamedTuple):
    """Each row's log predictive density, and their sum's gradient and curvature by the mean.

    The last two are those of a linear model, as in de Jong, "The diffuse Kalman filter".
    """

    terms: np.ndarray  # (sets, N)
    score: np.ndarray  # (sets, dim)
    information: np.ndarray  # (sets, dim, dim)


def _to_lanes(rows: Tree) -> Tree:
    return jax.tree.map(lambda array: np.ascontiguousarray(np.moveaxis(array, 0, -1)), rows)


def _joined(parts: list[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


class Filter:
    """A filter that starts from the stationary law. Without noise it is given the first point."""

    def __init__(
        self, space: StateSpace, observations: np.ndarray, times: np.ndarray, example: np.ndarray
    ) -> None:
        self.space, self.is_seen, gaps = space, is_seen(observations), np.diff(times)
        self.gaps = np.append(FOREVER, gaps)
        self.spans = np.append(gaps[:1] if len(gaps) else 1.0, gaps)  # of returns
        self.counts = self.is_seen.copy()
        self.counts[np.argmax(self.is_seen)] &= space.noise.name is not None
        frame, filled = space.frame, with_stand_ins(observations)
        self.update, self.data = space.noise.prepare(frame, filled, self.spans, example)
        dim = sum(frame.sizes)
        # With a full covariance, lanes only share the cost of a call.
        most = frame.lanes if self.update.is_isotropic else 8 if dim <= _SMALL else 1
        self.lanes = min(frame.lanes, most)
        block = len(frame.sizes) if self.update.is_isotropic else dim**2
        self._size = 2 * frame.lift(example[None]).size + 2 * dim + 13 * block
        self._rows = int(np.clip(_CALL_SIZE // (self._size * self.lanes), 1, _MOST_ROWS))
        self._calls = self._cut(self.gaps)

    def _cut(self, gaps: np.ndarray) -> list[tuple[tuple, int]]:
        """Cut the series into calls of one shape, so that its length causes no compilation."""
        calls, count = [], len(gaps)
        for first in range(0, count, self._rows):
            at = np.minimum(first + np.arange(self._rows), count - 1)
            rows = take((gaps, self.is_seen, self.data), np.tile(at, (self.lanes, 1)))
            calls.append((_to_lanes(rows), min(self._rows, count - first)))
        return calls

    def _run(self, parameters: Parameters, calls: list[tuple[tuple, int]]) -> Iterator[Step]:
        """Yield the steps of each call, for one set of parameters in each lane."""
        space, mean = self.space, parameters.mean
        state, parameters = _to_lanes((space.at(mean, mean, self.update.is_isotropic), parameters))
        for rows, count in calls:
            steps = _run_rows(space.dynamics, self.update, parameters, state, rows, count)
            state = take(steps.state, count - 1)
            yield take(steps, slice(count))

    def _in_groups(self, function: Callable[[np.ndarray], Tree], count: int) -> Tree:
        """Join the results for the numbers below `count`, taken a lane each."""
        groups = np.minimum(np.arange(-(-count // self.lanes) * self.lanes), count - 1)
        threads = 1 if self.has_callbacks else self.space.frame.threads
        parts = in_threads(function, list(groups.reshape(-1, self.lanes)), threads)
        return take(_joined(parts), slice(count))

    @property
    def has_callbacks(self) -> bool:
        """Whether the geometry or the noise runs in Python."""
        return self.space.frame.geometry.has_callbacks or self.update.has_callbacks

    def likelihood(
        self, values: Values, *, is_rough: bool = False, is_shuffled: bool = False
    ) -> Likelihood:
        """Filter with each set of values.

        `is_rough` forgoes `refined_terms`, and `is_shuffled` takes the rows as independent.
        """
        (frame, noise, _), count = self.space, len(values["theta"])
        parameters, sizes = self.space.parameters(values, count), frame.sizes
        calls = self._cut(np.full(len(self.gaps), FOREVER)) if is_shuffled else self._calls
        refines = noise.may_be_skewed and frame.is_flat and not is_rough
        if refines:
            self._require_room(4 * self.lanes)

        def of_group(at: np.ndarray) -> Likelihood:
            kept, score, information = [], np.zeros(()), np.zeros(())
            for number, steps in enumerate(self._run(take(parameters, at), calls)):
                counts = self.counts[number * self._rows : (number + 1) * self._rows]
                kept.append(steps if refines else steps.evidence.log_density)
                score = score + steps.mean_score[counts].sum(axis=0)
                information = information + steps.mean_information[counts].sum(axis=0)
            terms = (
                self._refined(_joined(kept), parameters.noise[at])
                if refines
                else np.concatenate(kept).T
            )
            return Likelihood(terms, np.moveaxis(score, -1, 0), np.moveaxis(information, -1, 0))

        terms, score, information = self._in_groups(of_group, count)
        if self.update.is_isotropic:
            information = np.repeat(information, sizes, axis=1)[..., None] * np.eye(sum(sizes))
        terms = terms + noise.log_constants(values, self.data)
        return Likelihood(np.where(self.counts, terms, 0.0), score, information)

    def terms(self, values: Values) -> np.ndarray:
        """Return the log likelihood's terms for one set of values, which must all be finite."""
        require_finite_terms(terms := self.likelihood(values).terms[0])
        return terms

    def _refined(self, steps: Step, noise: np.ndarray) -> np.ndarray:
        rows = jax.tree.map(lambda array: np.concatenate(np.moveaxis(array, -1, 0)), steps)
        lanes, at = np.divmod(np.arange(self.lanes * len(self.gaps)), len(self.gaps))
        with np.errstate(all="ignore"):
            terms = refined_terms(
                self.space.frame, self.update, rows, noise[lanes], take(self.data, at)
            )
        return terms.reshape(self.lanes, -1)

    def _require_room(self, copies: int) -> None:
        size = 24.0 * copies * self._size * len(self.gaps)
        require_memory(size, "The filtered states", "Pass fewer rows at once.")

    def steps(self, values: Values) -> Step:
        """Return every row's step, for one set of values."""
        self._require_room(1)
        run = self._run(self.space.parameters(values, self.lanes), self._calls)
        steps = _joined([jax.tree.map(lambda array: array[..., 0].copy(), part) for part in run])
        require_finite_terms(
            steps.evidence.log_density + steps.state.x.reshape(len(self.gaps), -1).sum(1)
        )
        return steps

    def last_states(self, values: Values) -> State:
        """Return the state after the last row, for each set of values."""
        parameters = self.space.parameters(values, len(values["theta"]))

        def of_group(at: np.ndarray) -> State:
            for steps in self._run(take(parameters, at), self._calls):
                last = take(steps.state, -1)
            return jax.tree.map(lambda array: np.moveaxis(array, -1, 0), last)

        states = self._in_groups(of_group, len(values["theta"]))
        if len(lost := np.flatnonzero(~finite_rows(states.x))):
            self.steps(take(dict(values), lost[:1]))  # which names the row
        return states

    def onward(self, values: Values, states: State, gaps: np.ndarray, rows: np.ndarray) -> Step:
        """Take one step from each state, to its row of the series, or to none if that is -1."""
        parameters = _to_lanes(self.space.parameters(values, self.lanes))
        moves = gaps, self.is_seen[rows] & (rows >= 0)

        def of_group(at: np.ndarray) -> Step:
            filled = np.tile(at[:, None], self._rows)
            call = _to_lanes((*take(moves, filled), take(self.data, rows[filled])))
            start = _to_lanes(take(states, at))
            steps = _run_rows(self.space.dynamics, self.update, parameters, start, call, 1)
            return jax.tree.map(lambda array: np.moveaxis(array[0], -1, 0).copy(), steps)

        return self._in_groups(of_group, len(rows))


def require_finite_terms(terms: np.ndarray) -> None:
    """Refuse a series in which the filter met something that is not finite."""
    if not np.isfinite(terms).all():
        raise ConvergenceError(
            f"The filter failed at row {np.argmin(np.isfinite(terms))} of the observations: the "
            "noise rules it out, the hidden point left the manifold, or `exp` or `log` failed. "
            "Look for an outlier there, or try another metric."
        )
