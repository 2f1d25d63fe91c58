"""One chain from start to end: windows of warm-up, each of which retunes it, then the draws."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from riemstat._engine.callbacks import callback, user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.running.jobs import Job, Records
from riemstat._engine.tracing.trace import trace_function
from riemstat._engine.tracing.traced_function import digest
from riemstat.geometry.manifold import Manifold
from riemstat.sampling.adaptation import preconditioner, trajectory_length
from riemstat.sampling.adaptation.step_size import StepSize
from riemstat.sampling.iterate import Plan, Walker, iterate
from riemstat.sampling.kernels.gibbs import GIBBS
from riemstat.sampling.kernels.hamiltonian import HAMILTONIAN, MOST_DEPTH
from riemstat.sampling.kernels.walk import WALK
from riemstat.sampling.target import CompiledTarget, Failure, KernelState, Whitening

KERNELS = {kernel.name: kernel for kernel in (WALK, HAMILTONIAN, GIBBS)}

# Shares of warm-up. A window can widen S only as far as the chain has travelled, so very unequal
# scales need many windows. The rest of warm-up tunes the step alone.
_WINDOW_ENDS = (0.02, 0.035, 0.05, 0.07, 0.09, 0.12, 0.15, 0.19, 0.25, 0.33, 0.5, 0.85)
_SHORTEST_WINDOW = 12
_EARLY, _EARLY_DEPTH = 0.19, 6  # long trajectories are wasted before S is roughly right
_MOST_REMEMBERED = 5000
_MOST_JACOBIANS = 24
_JITTER = 0.3


class ChainState(NamedTuple):
    """All that a chain carries from one slice of its run to the next."""

    walker: Walker
    whitening: Whitening
    window: np.ndarray  # positions since the last retuning
    gradient_free_moves: Any = 0
    moves: Any = 1  # for each iteration after warm-up
    warmup_repeats: Any = 1
    duration: Any = 0.0  # as in `Plan`


@dataclasses.dataclass(eq=False)
class TunedChain(Job):
    """The job of `sample`. `example` is a point where the density is finite."""

    manifold: Manifold
    log_density: Callable[..., Any] | None
    example: np.ndarray
    is_coarea: bool
    method: str
    warmup: int
    thin: int
    step: float | None

    def prepare(self) -> CompiledTarget:
        geometry = self.manifold._snapshot(self.example)
        density = self.log_density and trace_function(
            self.log_density, [self.example], name="log_density", shape=()
        )
        whitening = preconditioner.identity(geometry._working_size)
        return CompiledTarget(geometry, density, whitening, self.is_coarea)

    @property
    def host_functions(self) -> list[Any]:
        """The users' functions that could not be compiled."""
        leaves = jax.tree_util.tree_leaves(self.prepared)
        return callback.functions_among([np.asarray(leaf) for leaf in leaves])

    @property
    def runs_on_host(self) -> bool:
        return bool(self.host_functions)

    def inspect(self, positions: np.ndarray, whitening: Whitening | None = None) -> tuple[Any, Any]:
        """Return the stacked sites at these positions, and the constraint's Jacobians."""
        target = self._target(whitening or self.prepared.whitening)
        with_gradient = KERNELS[self.method].needs_gradient
        return map_rows(_inspect, target, [positions], with_gradient=with_gradient)

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Return a stack of points in the coordinates in which chains move."""
        return map_rows(_to_working, self.prepared.geometry, [points])

    def begin_all(self, positions: np.ndarray, rng_states: Sequence[np.uint64]) -> list[ChainState]:
        """Settle the method, if it is "auto", and return the states of chains that start here."""
        if self.method == "auto":
            self.method = "hamiltonian" if self._has_gradient(positions) else "walk"
        return [
            self.begin(position, rng_state) for position, rng_state in zip(positions, rng_states)
        ]

    def _has_gradient(self, positions: np.ndarray) -> bool:
        if not all(function.has_autograd for function in self.host_functions):
            return False
        try:
            gradients = map_rows(_inspect, self.prepared, [positions], with_gradient=True)[
                0
            ].gradient
        except (ValueError, NotImplementedError):  # JAX has no reverse rule for some operation
            return False
        return bool(np.isfinite(gradients).all(axis=1).any())

    def begin(self, position: np.ndarray, rng_state: np.uint64) -> ChainState:
        """Return the state of a chain that starts here."""
        step = self.step or 0.1 * (np.abs(position).max() or 1.0)
        return self._restart(position, rng_state, step, self.prepared.whitening)

    def advance(self, state: ChainState, done: int, count: int) -> tuple[ChainState, Records, int]:
        capacity = int(np.clip(2**15 // self.manifold._size, 8, 4096))
        ends = self._window_ends()
        end = min((end for end in (*ends, self.warmup) if end > done), default=done + count)
        count = min(count, capacity, end - done)
        walker, rows = iterate(
            self._target(state.whitening),
            state.walker,
            self._plan(state, done),
            count,
            kernel=KERNELS[self.method],
            capacity=capacity,
        )
        state = state._replace(walker=walker)
        if done >= self.warmup:
            kept = {"point": rows.point, "log_density": rows.log_density}
            return state, {name: array[:count].copy() for name, array in kept.items()}, count
        if end in ends:
            window = np.concatenate([state.window, rows.position[:count]])
            state = state._replace(window=window[-_MOST_REMEMBERED:])
            if done + count == end:
                state = self._retune(state, windows_left=len(ends) - 1 - ends.index(end))
        if done + count == self.warmup:
            state = state._replace(walker=_without_tallies(state.walker))
        return state, {}, count

    def probe(self, state: ChainState) -> np.ndarray:
        position = state.walker.site.position
        sites, jacobians = self.inspect(position[None])
        with user_code.running():
            offset = map_rows(_residual, self.prepared.geometry, [1.01 * position[None]])
        values = [sites.log_density, sites.log_weight, *jacobians[0], offset[0]]
        return np.concatenate([*values, digest(dataclasses.replace(self.prepared, surrogate=None))])

    def _target(self, whitening: Whitening) -> CompiledTarget:
        return dataclasses.replace(self.prepared, whitening=whitening)

    def _window_ends(self) -> list[int]:
        ends = [0]
        is_preconditioned = self.step is None and KERNELS[self.method].is_preconditioned
        for share in _WINDOW_ENDS if is_preconditioned else ():
            if (end := int(share * self.warmup)) - ends[-1] >= _SHORTEST_WINDOW:
                ends.append(end)
        return [end for end in ends[1:] if self.warmup - end >= _SHORTEST_WINDOW]

    def _plan(self, state: ChainState, done: int) -> Plan:
        is_tuned = self.step is None
        is_tuning = is_tuned and done < self.warmup
        kernel = KERNELS[self.method]
        moves = kernel.warmup_moves(self.prepared.geometry.dim) if is_tuning else 1
        moves *= int(state.warmup_repeats)
        if is_tuning and done < self._end_by(1 / 3) and not self.runs_on_host:
            moves *= kernel.early_repeats
        return Plan(
            moves=moves if done < self.warmup else self.thin * int(state.moves),
            gradient_free_moves=int(state.gradient_free_moves),
            depth=_EARLY_DEPTH if is_tuning and done < self._end_by(_EARLY) else MOST_DEPTH,
            duration=float(state.duration),
            jitter=_JITTER * is_tuned,
            is_tuning=is_tuning,
        )

    def _end_by(self, share: float) -> int:
        """A plan may change only where a window ends, since no call runs across those."""
        return max(end for end in (0, *self._window_ends()) if end <= share * self.warmup)

    def _retune(self, state: ChainState, windows_left: int) -> ChainState:
        walker, window = state.walker, state.window
        step, dim = float(np.exp(walker.step.log_average)), self.prepared.geometry.dim
        jacobians = np.empty(0)
        if dim < window.shape[1] and state.whitening.scale.ndim == 2:
            jacobians = self.inspect(window[:: 1 + len(window) // _MOST_JACOBIANS])[1]
        with np.errstate(all="ignore"):
            learned = preconditioner.learn(window, jacobians, dim, state.whitening, step)
        at_edge = walker.outcomes[[Failure.SUPPORT, Failure.DENSITY_NOT_FINITE]].sum()
        has_edge = at_edge > 0.02 * walker.outcomes.sum()
        gradient_free_moves = 1 + 3 * has_edge
        kernel, position = KERNELS[self.method], walker.site.position
        later = learned and self._restart(position, walker.rng_state, 0.5 * dim**-0.25, learned)
        if not later or later.walker.site.failure:
            later = self._restart(position, walker.rng_state, step, state.whitening)
        elif has_edge:
            # A density that is infinite at an edge draws the chain in, and the step down with it.
            floor = min((0.2 if kernel.needs_gradient else 1.0) / dim, step / 2)
            floored = StepSize.starting_at(0.5 * dim**-0.25, floor)
            later = later._replace(walker=later.walker._replace(step=floored))
        # Trajectories that mostly end at an edge are no longer than a walk's steps.
        is_boxed_in = kernel.needs_gradient and at_edge > 0.5 * walker.outcomes.sum()
        wanted = (
            kernel.warmup_moves(dim)
            * state.warmup_repeats
            * trajectory_length.rows_to_forget(window)
        )
        most = max(kernel.most_moves(dim), WALK.most_moves(dim) * is_boxed_in)
        moves = int(np.clip(np.ceil(wanted), 1, most))
        # For a chain that already mixes, the last window tries one duration for all trajectories.
        is_calm = kernel.needs_gradient and not has_edge and not walker.outcomes[Failure.DIVERGENCE]
        is_due = windows_left == 1 or state.duration
        is_timed = is_calm and is_due and trajectory_length.forgets_quickly(window)
        duration = trajectory_length.duration(window, later.whitening, dim) if is_timed else 0.0
        if state.duration and not is_timed:
            moves = state.moves
        return later._replace(
            duration=duration,
            gradient_free_moves=int(gradient_free_moves * kernel.needs_gradient),
            moves=moves,
            warmup_repeats=moves if is_boxed_in else 1,
        )

    def _restart(
        self, position: np.ndarray, rng_state: Any, step: float, whitening: Whitening
    ) -> ChainState:
        site = KernelState(*[part[0] for part in self.inspect(position[None], whitening)[0]])
        walker = _without_tallies(Walker(site, rng_state, StepSize.starting_at(step), None, None))
        return ChainState(walker, whitening, np.empty((0, len(position))))


def _without_tallies(walker: Walker) -> Walker:
    return walker._replace(acceptance_sum=np.float64(0), outcomes=np.zeros(len(Failure), np.int64))


def _inspect(
    target: CompiledTarget, position: Any, *, with_gradient: bool
) -> tuple[KernelState, Any]:
    return target.evaluate(position, with_gradient), target.geometry._residual_jacobian(position)


def _to_working(geometry: Any, point: Any) -> Any:
    return geometry._to_working(point)


def _residual(geometry: Any, position: Any) -> Any:
    return geometry._residual(position)
