"""Running the kernels on a manifold, from NumPy."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._engine.callbacks import callback
from riemstat._engine.compiling.batching import core_count, map_rows
from riemstat._validation import as_choice
from riemstat.diffusion.schemes.batches import BatchLayout, map_batches
from riemstat.diffusion.schemes.forward import PathState, advance
from riemstat.diffusion.schemes.guided import Interval, guided_bridge
from riemstat.diffusion.schemes.scheme import Process, Scheme
from riemstat.errors import InputError
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.moving_frame import moving_frame_of

_CALL_SIZE = 2**16  # numbers in the points that one call returns
_GAPS_IN_A_CALL = 128


def take(rows: Any, index: Any) -> Any:
    """Index each array of a pytree."""
    return jax.tree.map(lambda array: array[index], rows)


class Integrator:
    """A manifold as it is now, with a scheme. `example_point` is a point of it."""

    def __init__(
        self, manifold: Manifold, example_point: np.ndarray, scheme: str, time_change: bool
    ):
        scheme = as_choice(scheme, "scheme", ("auto", "symmetric", "euler"))
        if time_change not in (True, False):
            raise InputError(f"`time_change` must be True or False, not {time_change!r}.")
        self.manifold, self.geometry = manifold, compile_geometry(manifold, example_point)
        self.frame = moving_frame_of(self.geometry)
        leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(self.geometry)]
        callbacks: list[Any] = callback.functions_among(leaves)
        is_smooth = all(function.has_autograd for function in callbacks)
        if scheme == "auto":
            scheme = "symmetric" if is_smooth else "euler"
        uses_hessian = is_smooth or scheme == "symmetric"
        has_cut_locus = not self.geometry.properties.has_no_cut_locus
        self.scheme = Scheme(scheme, bool(time_change), uses_hessian, has_cut_locus)
        self.has_callbacks = bool(callbacks)
        self.is_costly = self.has_callbacks or self.frame.is_costly
        self.is_exact = self.frame.is_flat and self.scheme.is_symmetric
        self.threads = 1 if callbacks else core_count()

    def lift(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points as framed points, and as targets."""
        return map_rows(_lift, self.geometry, [points])

    def intervals(self, points: np.ndarray, durations: np.ndarray) -> Interval:
        """Return the intervals between successive points."""
        framed_points, targets = self.lift(points)
        return Interval(framed_points[:-1], framed_points[1:], targets[1:], durations)

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Tell which points, of shape (..., *shape), have left the manifold's domain."""
        shape = self.manifold.shape
        inside = map_rows(_contains, self.geometry, [points.reshape(-1, *shape)])
        return ~inside.reshape(points.shape[: -len(shape)])

    def log_weight_function(
        self, intervals: Interval, steps: np.ndarray, threads: int | None = None
    ) -> Callable[[Process, np.ndarray], np.ndarray]:
        """Return the function from a process, and a seed for each interval, to the log weights."""
        layout = self._layout(steps, 16)
        packed = jax.tree.map(layout.pack, intervals)
        calls = [take(packed, at) for at in range(len(layout.used))]

        def log_weights_at(process: Process, seeds: np.ndarray) -> np.ndarray:
            rng_states = layout.pack(seeds)

            def call(at: int) -> np.ndarray:
                shared, rows = (
                    (self.geometry, process),
                    (calls[at], rng_states[at], layout.steps[at]),
                )
                return map_batches(_log_weights, shared, rows, layout.used[at], scheme=self.scheme)

            return layout.unpack(layout.run(call, threads or self.threads))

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
                _propose, self.geometry, rows, layout.used[at], scheme=self.scheme, slots=slots
            )
            return log_weights, points[:, :steps]

        log_weights, points = zip(*layout.run(call, self.threads))
        return layout.unpack(log_weights), layout.unpack(points)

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
                shared = self.geometry, *[a[first : first + slots] for a in padded], count
                state, points = map_batches(
                    _simulate, shared, (process, state), used, scheme=scheme
                )
                chunks.append(points[:used, :count].copy())
            return np.concatenate(chunks, axis=1), state.distortion

        points, distortions = zip(*layout.run(call, self.threads))
        return layout.unpack(points), layout.unpack(distortions)

    def _layout(self, steps: np.ndarray, cost: int) -> BatchLayout:
        """Lay rows out; each takes up about `cost` points of a call."""
        size = math.prod(self.manifold.shape) * math.prod(self.frame.batch_shape) * cost
        capacity = 8 if self.is_costly else int(np.clip(_CALL_SIZE // size, 4, 512))
        return BatchLayout(steps, self.frame.batch_shape, capacity)


def _lift(geometry: CompiledGeometry, point: Array) -> tuple[Array, Array]:
    return moving_frame_of(geometry).lift(point)


def _contains(geometry: CompiledGeometry, point: Array) -> Array:
    return geometry.contains(point)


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
