"""The posterior of (θ, σ², M), in coordinates where it is nearly normal.

A position is (w, log q, z), where a quantile map takes w to log θ. Here q is the variance gained
over a usual gap, which the data fix whatever θ is. And z is the mean's coordinates in the chart,
standardized by their law given θ and σ² in flat space: without that, small θ would open a funnel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riemstat.diffusion.fitting.chart import Chart
from riemstat.diffusion.fitting.priors import LogNormal, Priors, log_prior
from riemstat.diffusion.fitting.quantile_map import QuantileMap
from riemstat.diffusion.frames.normal_coordinates import logs
from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.diffusion.schemes.integrator import Integrator, LogWeights, take
from riemstat.diffusion.schemes.scheme import Process, flat_variance
from riemstat.errors import InputError

DEFAULT_SD = 2.0  # of log θ and log σ², and of the mean in units of the data's spread
_FARTHEST = 300.0


class Parameters(NamedTuple):
    """What a position stands for. `log_prior` is a density of the position."""

    process: Process
    point: np.ndarray
    coordinates: np.ndarray
    log_prior: float


def usual_gap(gaps: np.ndarray) -> float:
    """Return the median gap, unless a few long gaps hold nearly all the time."""
    return float(max(np.median(gaps), gaps.mean() / 2))


def steps_in(gaps: np.ndarray, steps: int) -> np.ndarray:
    """Return each gap's number of steps, when a usual gap has `steps`."""
    return np.maximum(np.ceil(steps * gaps / usual_gap(gaps) - 0.25), 1).astype(np.int64)


class Posterior:
    """The prior, the change of coordinates, and the intervals between the observations."""

    def __init__(
        self,
        integrator: Integrator,
        points: np.ndarray,
        gaps: np.ndarray,
        chart: Chart,
        priors: Priors,
    ) -> None:
        self.integrator, self.gaps, self.chart = integrator, gaps, chart
        self.intervals = integrator.intervals(points[:-1], points[1:], gaps)
        self.gap = usual_gap(gaps)
        self.dim = chart.coordinates.shape[1]
        self.quantile_map = QuantileMap()
        changes = np.diff(chart.coordinates, axis=0)
        self._change = float(np.mean(changes**2))
        if integrator.geometry.has_orbits or integrator.choice.circumferences is not None:
            # Opposite the chart's centre a small step is a leap in its coordinates.
            self._change = float(np.mean(logs(integrator.geometry, points[1:], points[:-1]) ** 2))
        self.priors: Priors = {
            "theta": LogNormal(-math.log(self.gap * gaps.sum()) / 2, DEFAULT_SD),
            "sigma2": LogNormal(math.log(self._change / gaps.mean()), DEFAULT_SD),
            **priors,
        }
        self._lengths, which, self._counts = np.unique(gaps, False, True, True)
        self._sums = np.zeros((2, len(self._lengths), self.dim))  # of the starts and the changes
        np.add.at(self._sums[0], which, chart.coordinates[:-1])
        np.add.at(self._sums[1], which, changes)
        self._prior_precision, self._prior_slope = (DEFAULT_SD * chart.spread) ** -2.0, 0.0
        if "mean" in priors:
            self._measure_mean_prior()

    def decode(self, position: np.ndarray) -> Parameters | None:
        """Return the parameters at a position, or None if the prior rules them out."""
        log_theta, slope = self.quantile_map(position[0])
        if not abs(log_theta) + abs(position[1]) < _FARTHEST:
            return None
        theta = math.exp(log_theta)
        sigma2, coordinates, total = self._unstandardize(theta, position)
        total += math.log(slope * theta * sigma2) + log_prior(self.priors["theta"], "theta", theta)
        total += log_prior(self.priors["sigma2"], "sigma2", sigma2)
        if total == -math.inf:
            return None
        point, target, density = self._mean_at(coordinates)
        if not math.isfinite(density):
            return None
        return Parameters(Process(theta, sigma2, target), point, coordinates, total + density)

    def mean_point(self, position: np.ndarray) -> np.ndarray:
        """Return the mean at a position, whatever the prior says of it."""
        bounded = np.clip(position, -_FARTHEST / 2, _FARTHEST / 2)
        log_theta = np.clip(self.quantile_map(position[0])[0], -_FARTHEST / 2, _FARTHEST / 2)
        coordinates = self._unstandardize(math.exp(log_theta), bounded)[1]
        return self.chart.point_at(self.integrator, coordinates).point

    def _unstandardize(self, theta: float, position: np.ndarray) -> tuple[float, np.ndarray, float]:
        """Return σ², the mean's coordinates, and the log Jacobian of those."""
        sigma2 = math.exp(position[1]) / float(flat_variance(theta, self.gap))
        pull = -np.expm1(-theta * self._lengths)
        weight = 2 * theta / (sigma2 * (2 - pull))  # (1 - a) / q
        precision = self._prior_precision + self._counts @ (weight * pull)
        slope = self._prior_slope + (weight * pull) @ self._sums[0] + weight @ self._sums[1]
        coordinates = slope / precision + position[2:] / math.sqrt(precision)
        return sigma2, coordinates, -self.dim / 2 * math.log(precision)

    def guess(self, rng: np.random.Generator) -> np.ndarray:
        """Return a position that the prior allows, near the estimate by moments."""
        variance = self.chart.spread**2 / self.dim
        decay = float(np.clip(1 - self._change / (2 * variance), 0.05, 1 - 1 / len(self.gaps)))
        theta = self._allowed_near("theta", -math.log(decay) / self.gaps.mean())
        per_sigma2 = float(flat_variance(theta, self.gap))
        sigma2 = self._allowed_near("sigma2", self._change * (1 + decay) / 2 / per_sigma2)
        for attempt in range(2000):
            reach = 200 ** rng.random() * bool(attempt)
            position = np.append(
                np.log([theta, sigma2 * per_sigma2]), rng.normal(0, reach, self.dim)
            )
            if self.decode(position) is not None:
                return position
        raise _ruled_out("mean", "the middle of the observations")

    def _allowed_near(self, name: str, value: float) -> float:
        for offset in np.arange(0, 25, 0.005):
            for tried in (value * math.exp(offset), value * math.exp(-offset)):
                if log_prior(self.priors[name], name, tried) > -math.inf:
                    return tried
        raise _ruled_out(name, f"{value:.3g}")

    def log_weight_function(
        self, rows: np.ndarray, steps: np.ndarray, threads: int | None = None
    ) -> LogWeights:
        """Return the integrator's, for these intervals."""
        if not self.integrator.choice.is_shooting:
            return self.integrator.log_weight_function(take(self.intervals, rows), steps, threads)
        # A batch is as slow as its longest geodesic to the mean, so the long ones go together.
        distances = np.linalg.norm(self.chart.coordinates, axis=1)
        order = np.argsort(np.maximum(distances[1:], distances[:-1])[rows], kind="stable")
        intervals, back = take(self.intervals, rows[order]), np.argsort(order)
        in_order = self.integrator.log_weight_function(intervals, steps[order], threads)
        return lambda process, seeds: in_order(process, seeds[order])[back]

    def replicated(
        self, steps: int, copies: int, rng: np.random.Generator
    ) -> Callable[[Process], np.ndarray]:
        """Return a function giving log weights of shape (copies, intervals), from fixed noise."""
        counts = steps_in(self.gaps, steps)
        if self.integrator.is_exact or counts.max() == 1:
            copies = 1
        rows = np.tile(np.arange(len(counts)), copies)
        log_weights_at = self.log_weight_function(rows, counts[rows])
        seeds = new_seeds(rng, len(rows))

        def log_weights(process: Process) -> np.ndarray:
            found = log_weights_at(process, seeds).reshape(copies, -1)
            return np.where(found < np.inf, found, -np.inf)

        return log_weights

    def _mean_at(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the point, its form as a target, and the prior's log density in the chart."""
        point, target, log_jacobian = self.chart.point_at(self.integrator, coordinates)
        if not math.isfinite(log_jacobian):
            return point, target, -math.inf
        if "mean" not in self.priors:
            return point, target, -self._prior_precision / 2 * float(coordinates @ coordinates)
        return point, target, log_prior(self.priors["mean"], "mean", point.copy()) + log_jacobian

    def _measure_mean_prior(self) -> None:
        """Take the user's prior as a round normal, for the change of coordinates alone."""
        step = 0.3 * self.chart.spread / math.sqrt(self.dim)
        middle = self._mean_at(np.zeros(self.dim))[2]
        up, down = np.array(
            [[self._mean_at(sign * step * e)[2] for e in np.eye(self.dim)] for sign in (1, -1)]
        )
        if np.isfinite([*up, *down, middle]).all():
            precision = np.mean(2 * middle - up - down) / step**2
            self._prior_precision = max(precision, self._prior_precision / 25)
            self._prior_slope = (up - down) / (2 * step)


def _ruled_out(name: str, guess: str) -> InputError:
    return InputError(
        f"`priors` rule out every value of {name!r} that was tried, around {guess}. Check that "
        "they are in the units of the data and of the times."
    )
