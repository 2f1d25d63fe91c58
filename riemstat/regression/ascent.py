"""The greatest value of a function of the parameters over a likelihood region."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riemstat.regression.linearization import Linearization
from riemstat.regression.solver import Problem

_MOST_ROUNDS = 100
_FAR = 1e6  # times a quantity's size and error: one that gets there counts as unbounded
_TRUST = 2.0  # the longest step of a round, in radii of the region
_STEPS = (1e-4, 1e-7, 1e-10)  # of the differences, in the same unit
_ABRUPT = 1e-2  # a relative change over such a step
_STEEP = 10.0  # a slope, over the one expected
_HUGE = 1e3  # stands in for what SLSQP cannot take: NaN and infinity
_SLACK = 1e-8  # the share of the threshold by which an end may lie outside
_SLOWEST_DECAY = 0.05  # the power of the distance, below which a rise is taken never to stop

Function = Callable[[np.ndarray], float]


class Peak(NamedTuple):
    """Where a search ended, and the value there: infinite if it has no bound."""

    point: np.ndarray
    value: float
    is_settled: bool = True
    is_defined: bool = True  # the function is not NaN next to the point


class _Singular(Exception):
    """The function has a pole, or ceases to be defined; the argument is whether it is defined."""


class _Chart(NamedTuple):
    """Coordinates u in which the region is about a unit ball near `origin`."""

    origin: np.ndarray
    axes: np.ndarray  # (m, m): the change of the parameters for each coordinate
    logs: np.ndarray  # which parameters change by factors

    def point(self, u: np.ndarray) -> np.ndarray:
        change = u @ self.axes
        return np.where(self.logs, self.origin * np.exp(change / self.origin), self.origin + change)

    def axes_at(self, point: np.ndarray) -> np.ndarray:
        return self.axes * np.where(self.logs, point / self.origin, 1.0)

    def walls(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds within reach, as the A and b of A u + b ≥ 0."""
        ends = np.stack([low, high])
        changes = np.where(self.logs, self.origin * np.log(ends / self.origin), ends - self.origin)
        lengths = np.tile(np.linalg.norm(self.axes, axis=0), 2)
        gaps = np.abs(changes).ravel() / lengths  # NaN for a bound on the other side of zero
        near = gaps < _TRUST * np.sqrt(len(low))
        return (np.hstack([self.axes, -self.axes]) / lengths).T[near], gaps[near]


class Ascent:
    """Maximize g(θ) + noise × z where S(θ) − S(θ̂) + z² ≤ threshold, by SciPy's SLSQP.

    The problem is whitened so that σ = 1. `widths` and `scale` are rough half-widths of the region
    and of g's range. g runs in plain Python, and is differentiated by central differences.
    """

    def __init__(
        self,
        problem: Problem,
        best: Linearization,
        threshold: float,
        widths: np.ndarray,
        function: Function,
        scale: float,
        noise: float,
    ) -> None:
        self.problem, self.best, self.threshold, self.widths = problem, best, threshold, widths
        self.function, self.scale, self.noise = function, scale, noise
        self.centre = function(best.point)

    def with_noise(self, value: np.ndarray | float, excess: np.ndarray | float) -> np.ndarray:
        """Add to g the most that z can, where S(θ) − S(θ̂) is `excess`; −∞ outside the region."""
        room = self.threshold - np.asarray(excess)
        total = value + self.noise * np.sqrt(np.maximum(room, 0))
        return np.where((room >= -_SLACK * self.threshold) & ~np.isnan(total), total, -np.inf)

    def climb(self, start: np.ndarray) -> Peak:
        """Search in rounds, each in a `_Chart` about the best point so far."""
        state, idle = self.problem.at(start), 0
        value, far = self._value(state), _FAR * (self.widths + np.abs(self.best.point))
        for turn in range(_MOST_ROUNDS):
            if value - self.centre > _FAR * (self.scale + self.noise + abs(self.centre)):
                return Peak(state.point, np.inf)
            # Valleys that run to infinity are lines, or power laws.
            chart = self._chart(state, is_logarithmic=turn % 2 == 1)
            try:
                state, value, has_risen, is_peak = self._round(chart, state, value)
            except _Singular as singular:
                value = np.inf if self.function(state.point) >= self.centre else value
                return Peak(state.point, value, is_defined=singular.args[0])
            idle = 0 if has_risen else idle + 1
            is_far = turn > 2 and (np.abs(state.point - self.best.point) > far).any()
            if is_peak or idle == 2 or is_far:
                return Peak(state.point, value)
        return Peak(state.point, value, is_settled=False)

    def follow(self, ray: np.ndarray, excess: float) -> Peak:
        """Return the limit on a path to infinity, along which S(θ) − S(θ̂) is at most `excess`."""
        if excess > self.threshold * (1 + _SLACK):
            return Peak(ray[-1], -np.inf)
        return Peak(ray[-1], float(self.with_noise(self._limit(ray), excess)))

    def _limit(self, ray: np.ndarray) -> float:
        """Take what is left of g's rise to be a power of the distance; −∞ if it does not rise."""
        distances = np.abs((ray - self.best.point) / self.widths).max(axis=1)
        places = [np.abs(distances - distances[-1] / part).argmin() for part in (16, 4, 1)]
        values = [self.function(point) for point in ray[places]]
        with np.errstate(all="ignore"):
            legs, gains = np.diff(np.log(distances[places])), np.diff(values)
            if not (legs > 0).all() or not gains.min() > 1e-9 * (self.scale + abs(self.centre)):
                return -np.inf
            power = np.log(gains[0] * legs[1] / (gains[1] * legs[0])) / legs.mean()
        if not power > _SLOWEST_DECAY:
            return np.inf if gains[1] > 1e-3 * self.scale else -np.inf
        rest = gains[1] / np.expm1(power * legs[1])
        limit = values[-1] + rest
        return 0.0 if abs(limit) < rest / 2 else float(limit)

    def _value(self, state: Linearization) -> float:
        return float(self.with_noise(self.function(state.point), state.cost - self.best.cost))

    def _chart(self, state: Linearization, is_logarithmic: bool) -> _Chart:
        """Choose axes that change S by about the threshold, and no parameter by too much."""
        logs = is_logarithmic & (state.point != 0)
        reach = self.widths + np.abs(state.point - self.best.point)
        reach = np.where(logs, np.minimum(reach, np.abs(state.point)), reach)
        stacked = np.vstack([state.jacobian * reach / np.sqrt(self.threshold), np.eye(len(reach))])
        _, values, rows = np.linalg.svd(stacked, full_matrices=False)
        return _Chart(state.point, rows / values[:, None] * reach, logs)

    def _gradient(self, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
        here, low, high = self.function(point), self.problem.low, self.problem.high
        for step in _STEPS:
            sides = point + step * np.stack([axes, -axes], axis=1)
            is_inside = ((low <= sides) & (sides <= high)).all(axis=2)
            ends = np.array([[self.function(x) for x in pair] for pair in sides.clip(low, high)])
            if np.abs(ends - here).max() <= _ABRUPT * (self.scale + abs(here - self.centre)):
                # At a bound the difference is one-sided, where it can be.
                is_used = is_inside | ~is_inside.any(axis=1, keepdims=True)
                return np.where(is_used, ends, here) @ [1, -1] / (step * is_used.sum(axis=1))
        raise _Singular(not np.isnan(ends).any())

    def _round(
        self, chart: _Chart, first: Linearization, value: float
    ) -> tuple[Linearization, float, bool, bool]:
        """Run SLSQP once, in u and z / √threshold.

        Return the best point met in the region, its value, whether that is a gain, and whether it
        is surely the peak.
        """
        from scipy.optimize import minimize

        low, high, dim = self.problem.low, self.problem.high, len(first.point)
        noise_slope = self.noise * np.sqrt(self.threshold)
        slopes = np.append(self._gradient(first.point, chart.axes), noise_slope)
        unit, size = np.linalg.norm(slopes), self.scale + noise_slope + abs(value - self.centre)
        if not unit:
            return first, value, False, True
        # A slope that would soon outgrow the value hints at a pole, which a step must not cross.
        trust = _TRUST if unit < _STEEP * size else size / np.abs(slopes).sum() / 2
        latest, top, top_value = first, first, value

        def visit(u: np.ndarray) -> Linearization:
            nonlocal latest, top, top_value
            point = np.clip(chart.point(u[:dim]), low, high)
            if not np.array_equal(point, latest.point):
                latest = self.problem.at(point)
                if (found := self._value(latest)) > top_value:
                    top, top_value = latest, found
            return latest

        def gain(u: np.ndarray) -> float:
            return (self.function(visit(u).point) + noise_slope * u[dim] - value) / unit

        # arcsinh tames a function that grows by orders of magnitude within the region.
        def loss(u: np.ndarray) -> float:
            gained = gain(u)
            return _HUGE if math.isnan(gained) else -min(max(math.asinh(gained), -_HUGE), _HUGE)

        def loss_gradient(u: np.ndarray) -> np.ndarray:
            point = visit(u).point
            try:
                slopes = np.append(self._gradient(point, chart.axes_at(point)), noise_slope)
            except _Singular:  # the next round tells whether it lies in the region
                return np.zeros(dim + 1)
            return -slopes / unit / np.hypot(1, gain(u))

        def room(u: np.ndarray) -> float:
            used = (visit(u).cost - self.best.cost) / self.threshold + u[dim] ** 2
            return float(1 - used) if used < np.inf else -_HUGE

        def room_gradient(u: np.ndarray) -> np.ndarray:
            point, residuals, jacobian = visit(u)
            slopes = chart.axes_at(point) @ (residuals @ jacobian) / self.threshold
            return -2 * np.append(slopes, u[dim]) if np.isfinite(slopes).all() else 0 * u

        walls, margins = chart.walls(low, high)
        walls = np.column_stack([walls, np.zeros(len(walls))])
        constraints = [
            {"type": "ineq", "fun": room, "jac": room_gradient},
            {"type": "ineq", "fun": lambda u: margins + walls @ u, "jac": lambda _: walls},
        ]
        start = np.zeros(dim + 1)
        start[dim] = np.sqrt(max(room(start), 0)) * (self.noise > 0)
        end = minimize(
            loss,
            start,
            jac=loss_gradient,
            method="SLSQP",
            bounds=[(-trust, trust)] * dim + [(-1, 1)],
            constraints=constraints[: 1 + bool(len(walls))],
            options={"ftol": 1e-10, "maxiter": 40},
        )
        if not end.success or room(end.x) < -_SLACK:  # seek the edge on the way back
            inside, outside = start, end.x
            for _ in range(20):
                middle = (inside + outside) / 2
                is_better = room(middle) >= 0 and loss(middle) <= loss(inside)
                inside, outside = (middle, outside) if is_better else (inside, middle)
        is_peak = (
            end.success
            and room(end.x) >= -_SLACK
            and np.abs(end.x[:dim]).max() < 0.9 * trust
            and 1 / _STEEP < np.linalg.norm(end.jac) < _STEEP  # `unit` still suits the slope
            and trust == _TRUST
        )
        return top, top_value, bool(top_value - value > 1e-8 * min(unit, size)), bool(is_peak)
