"""Descending on a function of unknown scale, and judging whether the end is a minimum.

A small gradient means nothing without units. So the gradient at the end is compared with that a
short way off, which also tells a minimum from an edge, a kink and an endless slope.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.derived.example_points import sizes_of
from riemstat.geometry.orbits import aligned
from riemstat.optimization.compiled_lbfgs import Descent, descend

_TOLERANCE = 1e-18  # the share of the value that a step may still promise
_JITTER = 1e-6  # of a start, which may be a saddle; as a share of each entry
_PROBES = (1e-3, -1e-3, 1e-6, -1e-6, 1e-9)  # likewise
_STATIONARY = 1e-3  # the gradient's length, over that at a probe
_UNSETTLED = 1e-2  # one entry's derivative, over its change at a probe
_FAR = 0.05  # a step that must raise the value, as a share of each entry
_GAIN, _ROUNDING = 1e-12, 1e-14  # relative
_MOST_RESTARTS = 40
_DISTINCT = 1e-3  # a gap between minima, as a share of the largest entry


class End(NamedTuple):
    """Where a descent ended."""

    point: np.ndarray
    value: float
    gradient_norm: float
    iterations: int
    converged: bool
    is_level: bool  # the value does not rise in some direction
    resolution: float  # a difference of values that counts for nothing


class _Probe(NamedTuple):
    """How the function differs a short step away."""

    step: np.ndarray
    change: np.ndarray  # of each entry's derivative
    rise: float
    is_steeper: bool


@dataclass(frozen=True, eq=False)
class LocalSearch:
    """Descents on one traced function."""

    geometry: CompiledGeometry
    function: TracedFunction
    max_iterations: int

    def at(self, point: np.ndarray, step: np.ndarray | None = None) -> Descent:
        """Evaluate at a point, or as much of a step from it as stays in the domain."""
        return self._descend(Descent.start(point, step), 0.0, 0)

    @np.errstate(all="ignore")  # an objective with no minimum overflows
    def run(self, start: np.ndarray) -> End:
        """Descend from a point to a local minimum."""
        noise = np.random.default_rng(0).uniform(-1, 1, start.shape)
        noise += np.copysign(0.5, noise)
        sizes = sizes_of(start) if self.geometry.codim else _own_sizes(start)
        state = Descent.start(start, _JITTER * noise * sizes)
        state, is_settled = self._descend(state, _TOLERANCE, self.max_iterations), False
        for _ in range(_MOST_RESTARTS):
            first, probe = self._probes(state, noise, start)
            if is_settled or not state.is_done or not np.isfinite(state.value):
                break
            diagonal, is_unsettled = _diagonal_hessian(state, first)
            if is_settled := probe.is_steeper and not is_unsettled:
                break
            retry = state.restarted(diagonal)
            old, state = state, self._descend(retry, 0.0, self.max_iterations)
            is_settled = bool(
                old.value - state.value <= _GAIN * abs(float(old.value)) + 1e-6 * first.rise
            )
        value = float(state.value)
        is_level = self._is_level(state, first, noise * sizes)
        is_constant = is_level and probe.rise <= _ROUNDING * abs(value)
        return End(
            point=np.asarray(state.point),
            value=value,
            gradient_norm=state.gradient_norm,
            iterations=state.iterations,
            converged=is_settled and state.is_done and (probe.is_steeper or is_constant),
            is_level=is_level,
            resolution=10 * _GAIN * abs(value) + 1e-4 * probe.rise,
        )

    def are_distinct(self, first: End, second: End, size: float) -> bool:
        """Tell whether two equally low ends are different points. `size` is that of the starts."""
        gap = aligned(self.geometry, second.point, first.point) - first.point
        if np.abs(gap).max() <= _DISTINCT * np.abs(first.point).max():
            return False
        # Near the origin all gaps are relatively large, so look for a ridge between the two.
        is_far = np.abs(gap).max() > _DISTINCT * size
        return is_far or bool(self.at(first.point, gap / 2).value > second.value + first.resolution)

    def _probes(
        self, state: Descent, noise: np.ndarray, start: np.ndarray
    ) -> tuple[_Probe, _Probe]:
        """Return the first probe, and the first at which the gradient is far longer, if any is."""
        point, probes = np.asarray(state.point), []
        steps = [share * _own_sizes(point) for share in _PROBES]
        # An entry that is zero but for rounding has no size of its own.
        steps += [_PROBES[0] * sizes_of(point), 1e-9 * sizes_of(start)]
        for step in steps:
            beside = self.at(point, step * noise)
            change = np.abs(beside.derivative - state.derivative)
            rise = abs(float(np.nan_to_num(beside.value - state.value, posinf=0.0)))
            rise = max(rise, abs(float(np.vdot(state.derivative, step * noise))))
            is_steeper = state.gradient_norm < _STATIONARY * beside.gradient_norm
            probes.append(_Probe(step * noise, change, rise, is_steeper))
            if is_steeper:
                return probes[0], probes[-1]
        return probes[0], probes[0]

    def _is_level(self, state: Descent, probe: _Probe, start_sizes: np.ndarray) -> bool:
        """Tell whether the entries that the probe found no minimum in can move far at no cost."""
        point, slope = np.asarray(state.point), np.asarray(state.derivative)
        if not np.any(np.abs(slope) >= _UNSETTLED * probe.change):
            return False
        sizes = np.copysign(np.maximum(np.abs(point), np.abs(start_sizes)), start_sizes)
        change = np.abs(self.at(point, _PROBES[0] * sizes).derivative - slope)
        downhill = np.where(slope, np.copysign(sizes, -slope), sizes)
        far = self.at(point, _FAR * downhill * (np.abs(slope) >= _UNSETTLED * change))
        has_moved = np.abs(far.point - point).max() > _DISTINCT * np.abs(point).max()
        return bool(has_moved and far.value <= state.value + _ROUNDING * abs(float(state.value)))

    def _descend(self, state: Descent, tolerance: float, max_iterations: int) -> Descent:
        return descend(self.geometry, _evaluate, self.function, state, tolerance, max_iterations)


def _own_sizes(point: np.ndarray) -> np.ndarray:
    """Entries may have different units, so only one that is zero borrows a size."""
    return np.where(point == 0, sizes_of(point), np.abs(point))


def _diagonal_hessian(state: Descent, probe: _Probe) -> tuple[np.ndarray, bool]:
    """Return its inverse, and whether any entry's slope was hidden by those of smaller scales."""
    slope = np.abs(state.derivative)
    change = np.maximum(probe.change, _ROUNDING * slope)
    inverse = np.where(change > 0, np.abs(probe.step) / change, 0.0)
    promise = np.sum(inverse * slope**2, where=slope > _UNSETTLED * change)
    return inverse, bool(promise > _GAIN * abs(float(state.value)))


def _evaluate(
    _geometry: CompiledGeometry, function: TracedFunction, point: jax.Array
) -> tuple[jax.Array, jax.Array, tuple[jax.Array, ...]]:
    value, derivative = jax.value_and_grad(function)(point)
    return value, derivative, ()
