"""Running the kernels on a manifold, from NumPy."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.callbacks import callback
from riemstat._engine.compiling.batching import map_rows
from riemstat._limits import core_count
from riemstat._validation import as_choice, finite_rows
from riemstat.diffusion.frames import shooting
from riemstat.diffusion.frames.choice import FrameChoice
from riemstat.diffusion.schemes.batches import BatchLayout, map_batches
from riemstat.diffusion.schemes.forward import PathState, advance
from riemstat.diffusion.schemes.guided import Interval, guided_bridge
from riemstat.diffusion.schemes.scheme import SCHEMES, Process, Scheme
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.moving_frame import moving_frame_of

LogWeights = Callable[[Process, np.ndarray], np.ndarray]

_CALL_SIZE = 2**16  # numbers in the points that one call returns
_GAPS_IN_A_CALL = 128


def take(rows: Any, index: Any) -> Any:
    """Index each array of a pytree."""
    return jax.tree.map(lambda array: array[index], rows)


class Integrator:
    """A manifold as it is now, with a scheme and a moving frame.

    A path that a `ShootingFrame` loses is run again with the geometry's own solvers.
    """

    def __init__(self, manifold: Manifold, choice: FrameChoice, scheme: str, time_change: bool):
        scheme = as_choice(scheme, "scheme", SCHEMES)
        if time_change not in (True, False):
            raise InputError(f"`time_change` must be True or False, not {time_change!r}.")
        self.manifold, self.choice = manifold, choice
        self.geometry = compile_geometry(manifold, choice.origin)
        self.framed = choice.apply(self.geometry)
        self.frame = moving_frame_of(self.framed)
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.geometry)]
        callbacks: list[Any] = callback.functions_among(leaves)
        is_smooth = choice.is_flat or all(function.has_autograd for function in callbacks)
        if scheme == "auto":
            scheme = "symmetric" if is_smooth else "euler"
        uses_hessian = is_smooth or scheme == "symmetric"
        has_cut_locus = not self.framed.properties.has_no_cut_locus
        self.scheme = Scheme(
            scheme, bool(time_change), uses_hessian, has_cut_locus, choice.is_unrolled
        )
        self.has_callbacks = bool(callbacks)
        self.is_costly = self.has_callbacks or self.frame.is_costly
        self.is_exact = self.frame.is_flat and self.scheme.is_symmetric
        self.solver_error = shooting.TOLERANCE + choice.noise**0.5 if choice.is_shooting else 0.0
        self.threads = 1 if callbacks else core_count()

    @property
    def budget(self) -> float:
        """The number of steps that take a few seconds."""
        if self.choice.is_shooting:
            return (1e5 if self.is_costly else 2e6) * min(1.0, 3 / self.frame.dim) ** 3
        is_quick = self.frame.batch_shape and self.choice.circumferences is None
        return 3e4 if self.is_costly else 4e7 if is_quick else 1e7

    @functools.cached_property
    def _general(self) -> "Integrator":
        own = FrameChoice(self.choice.origin, circumferences=self.choice.circumferences)
        return Integrator(self.manifold, own, self.scheme.name, self.scheme.time_change)

    def _lost(self, results: np.ndarray) -> np.ndarray:
        """Return the rows that are to be run again."""
        if not self.choice.is_shooting:
            return np.zeros(0, int)
        return np.flatnonzero(~finite_rows(results))

    def lift(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points as framed points, and as targets."""
        return map_rows(_lift, self.framed, [points])

    def intervals(self, starts: np.ndarray, ends: np.ndarray, durations: np.ndarray) -> Interval:
        """Return the intervals from each start to its end."""
        around = self.choice.circumferences
        around = None if around is None else np.tile(around, (len(starts), 1))
        return Interval(self.lift(starts)[0], *self.lift(ends), durations, around)

    def log_weight_function(
        self, intervals: Interval, steps: np.ndarray, threads: int | None = None
    ) -> LogWeights:
        """Return the function from a process, and a seed for each interval, to the log weights."""
        layout = self._layout(steps, 16)
        packed = jax.tree.map(layout.pack, intervals)
        calls = [take(packed, at) for at in range(len(layout.used))]

        def log_weights_at(process: Process, seeds: np.ndarray) -> np.ndarray:
            rng_states = layout.pack(seeds)

            def call(at: int) -> np.ndarray:
                shared, rows = (
                    (self.framed, process),
                    (calls[at], rng_states[at], layout.steps[at]),
                )
                return map_batches(_log_weights, shared, rows, layout.used[at], scheme=self.scheme)

            log_weights = layout.unpack(layout.run(call, threads or self.threads))
            if len(lost := self._lost(log_weights)):
                again = self._general.log_weight_function(
                    take(intervals, lost), steps[lost], threads
                )
                log_weights[lost] = again(process, seeds[lost])
            return log_weights

        return log_weights_at

    def propose(
        self, processes: Process, intervals: Interval, seeds: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's log weight, and the points of its guided bridge after the first."""
        slots = 4 ** max(3, math.ceil(math.log(steps, 4)))
        layout = self._layout(np.full(len(seeds), steps), slots // 4)
        packed = jax.tree.map(layout.pack, (processes, intervals, seeds))

        def call(at: int) -> tuple[np.ndarray, np.ndarray]:
            rows = *take(packed, at), layout.steps[at]
            log_weights, points = map_batches(
                _propose, self.framed, rows, layout.used[at], scheme=self.scheme, slots=slots
            )
            return log_weights, points[:, :steps]

        log_weights, points = map(layout.unpack, zip(*layout.run(call, self.threads)))
        if len(lost := self._lost(log_weights)):
            rows = take(processes, lost), take(intervals, lost), seeds[lost]
            log_weights[lost], points[lost] = self._general.propose(*rows, steps)
        return log_weights, points

    def simulate(
        self,
        processes: Process,
        starts: np.ndarray,
        seeds: np.ndarray,
        gaps: np.ndarray,
        steps: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's free path after each gap, and the sum of |log J| over its steps."""
        slots = _GAPS_IN_A_CALL if len(gaps) > 16 else 1
        layout = self._layout(np.ones(len(seeds), int), max(slots, 16))
        states = PathState(starts, seeds, np.zeros(len(seeds)))
        packed = jax.tree.map(layout.pack, (processes, states))
        scheme = self.scheme._replace(time_change=False)
        padded = [np.append(a, np.ones(-len(a) % slots, a.dtype)) for a in (gaps, steps)]

        def call(at: int) -> tuple[np.ndarray, np.ndarray]:
            (process, state), chunks, used = take(packed, at), [], layout.used[at]
            for first in range(0, len(gaps), slots):
                count = min(slots, len(gaps) - first)
                shared = self.framed, *[a[first : first + slots] for a in padded], count
                state, points = map_batches(
                    _simulate, shared, (process, state), used, scheme=scheme
                )
                chunks.append(points[:used, :count].copy())
            return np.concatenate(chunks, axis=1), state.distortion

        points, distortions = map(layout.unpack, zip(*layout.run(call, self.threads)))
        if len(lost := self._lost(points)):
            rows = take(processes, lost), starts[lost], seeds[lost]
            points[lost], distortions[lost] = self._general.simulate(*rows, gaps, steps)
        return points, distortions

    def _layout(self, steps: np.ndarray, cost: int) -> BatchLayout:
        """Lay rows out; each takes up about `cost` points of a call."""
        size = math.prod(self.manifold.shape) * math.prod(self.frame.batch_shape) * cost
        capacity = 8 if self.is_costly else int(np.clip(_CALL_SIZE // size, 4, 512))
        if self.choice.is_shooting:
            capacity = 4
        return BatchLayout(steps, self.frame.batch_shape, capacity)


def _lift(geometry: CompiledGeometry, point: Array) -> tuple[Array, Array]:
    return moving_frame_of(geometry).lift(point)


def _log_weights(
    shared: tuple[CompiledGeometry, Process],
    interval: Interval,
    rng_state: Array,
    steps: Array,
    *,
    scheme: Scheme,
) -> Array:
    geometry, process = shared
    frame = moving_frame_of(geometry)
    process = process._replace(mean=process.mean[(..., *[None] * len(frame.batch_shape))])
    return guided_bridge(frame, scheme, process, interval, rng_state, steps, slots=0)[0]


def _propose(
    geometry: CompiledGeometry,
    process: Process,
    interval: Interval,
    rng_state: Array,
    steps: Array,
    *,
    scheme: Scheme,
    slots: int,
) -> tuple[Array, Array | None]:
    frame = moving_frame_of(geometry)
    return guided_bridge(frame, scheme, process, interval, rng_state, steps, slots)


def _simulate(
    shared: tuple[CompiledGeometry, Array, Array, Array],
    process: Process,
    state: PathState,
    *,
    scheme: Scheme,
) -> tuple[PathState, Array]:
    """Cross the first `count` gaps, and keep the point after each."""
    geometry, gaps, steps, count = shared
    frame = moving_frame_of(geometry)

    def cross(index: Array, carried: tuple[PathState, Array]) -> tuple[PathState, Array]:
        state = advance(frame, scheme, process, carried[0], gaps[index], steps[index])
        point = frame.point(state.framed_point)
        return state, lax.dynamic_update_index_in_dim(carried[1], point, index, 0)

    empty = jnp.zeros((len(gaps), *geometry.shape, *frame.batch_shape))
    return lax.fori_loop(0, count, cross, (state, empty))
