"""Profile likelihood intervals for functions of the parameters."""

from collections.abc import Sequence

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.running.progress import progress_bar
from riemstat.errors import ConvergenceWarning, InputError, InputWarning, NonUniqueWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import verify_geometry
from riemstat.manifolds.mean_value.curve_fit_adapter import describe
from riemstat.regression.ascent import Ascent, Function, Peak
from riemstat.regression.profiles import Profile
from riemstat.regression.solver import Problem
from riemstat.regression.statistics import Observed, threshold

_STEP = 1e-3  # of a central difference, in standard errors
_ROUNDING = 1e-10
_LINEAR = 0.05  # the most by which an end differs from Wald's where g counts as linear
_LOWER = 1e-2  # a fall of the sum of squares, in σ², that shows a better fit
_SLACK = 1e-3  # of an interval's half-width


class ProfileIntervals:
    """The range of each function g over {θ: S(θ) − S(θ̂) ≤ t² σ²}, where σ = 1 in `observed`.

    With robust errors, σ² is scaled by the ratio of g's sandwich variance to its classical one,
    and t has the former's degrees of freedom. So a linear model gets the sandwich's interval.

    The region is first traced along each parameter. The points met are the starts of the searches
    for g's extremes, and the traces that never end show what g does at infinity.
    """

    def __init__(
        self,
        sample: tuple[CompiledGeometry, Observed],
        names: tuple[str, ...],
        functions: Sequence[Function],
        level: float,
        freedom: float,
    ) -> None:
        geometry, observed = sample
        self.names, self.functions, self.level, self.freedom = names, functions, level, freedom
        self.problem = Problem(geometry, np.asarray(observed.target), names)
        self.best = self.problem.at(np.asarray(observed.estimate))
        self.sandwich, self.is_robust = self.best.sandwich(), observed.standardizer is not None
        with user_code.running():
            self.slopes = [self._gradient(function, self.best.point) for function in functions]
        self.thresholds = [self._threshold(slope) for slope in self.slopes]
        widest = max(self.thresholds)
        self.widths = np.sqrt(widest) * np.linalg.norm(self.sandwich.frame, axis=0)
        profile = Profile(geometry, observed, "likelihood", widest, self.widths)
        self.reach = profile.extent(names, warns=False)
        verify_geometry(geometry, self.reach.points)
        self.excesses = self._excesses(self.reach.points)
        self.rays = [(ray, self._excesses(ray).max()) for ray in self.reach.rays]
        self.others = profile.other_pieces(self.reach.limits)
        self.other_excesses = self._excesses(self.others)
        self.doubts: dict[type[Warning], str] = {}
        excesses = np.append(self.excesses, self.other_excesses)
        if np.nanmin(excesses) < -_LOWER:
            lowest = np.vstack([self.reach.points, self.others])[np.nanargmin(excesses)]
            _warn(
                "The estimate is only a local minimum: the sum of squares is lower at "
                f"{describe(names, lowest)}. Fit again with that `start`.",
                ConvergenceWarning,
            )

    def ends(self, noises: np.ndarray) -> np.ndarray:
        """Return the intervals, shape (n, 2), with normal noise of these sizes added to the g."""
        ends = np.empty((len(noises), 2))
        with progress_bar(len(ends), "auto", "profiling") as bar, user_code.running():
            for at, case in enumerate(zip(self.functions, self.slopes, self.thresholds, noises)):
                ends[at] = self._interval(*case)
                bar.update()
        for category, message in self.doubts.items():
            _warn(message, category)
        return ends

    def _excesses(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.problem.at(point).cost - self.best.cost for point in points])

    def _gradient(self, function: Function, point: np.ndarray) -> np.ndarray:
        """Return the gradient, or zeros if there is none."""
        # Differences along correlated parameters would cancel to rounding in the sandwich's frame.
        steps, bounds = _STEP * self.sandwich.frame, (self.problem.low, self.problem.high)
        sides = np.array([point + steps, point - steps])
        if not np.array_equal(sides, sides.clip(*bounds)):  # only an axis can be cut short
            steps = np.diag(_STEP / self.best.lengths)
            sides = np.clip([point + steps, point - steps], *bounds)
        rises = [function(above) - function(below) for above, below in zip(*sides)]
        try:
            slopes = np.linalg.solve(sides[0] - sides[1], rises)
        except np.linalg.LinAlgError:  # a step is lost in the parameter's last digit
            return np.zeros(len(point))
        return slopes if np.isfinite(slopes).all() else np.zeros(len(slopes))

    def _threshold(self, slope: np.ndarray) -> float:
        if not self.is_robust:
            return float(threshold(self.level, 1, self.freedom))
        if not slope.any():  # no direction is singled out, so take the most cautious
            return max(map(self._threshold, np.eye(len(slope))))
        slope = slope / np.abs(self.sandwich.frame @ slope).max()
        direction = self.sandwich.frame @ slope
        ratio = direction @ self.sandwich.meat @ direction / (direction @ direction)
        return float(ratio * threshold(self.level, 1, self.sandwich.freedom_along(slope)))

    def _interval(
        self, function: Function, slope: np.ndarray, limit: float, noise: float
    ) -> tuple[float, float]:
        is_inside = self.excesses <= limit * (1 + _ROUNDING)
        points, excesses = self.reach.points[is_inside], self.excesses[is_inside]
        values = np.array([function(point) for point in points])
        for point in points[np.isnan(values)][:1]:
            self._doubt_domain(point)
        changes = np.abs(values - values[0])
        scale = np.sqrt(limit) * np.linalg.norm(self.sandwich.frame @ slope)
        scale = max(scale, np.median(changes[np.isfinite(changes)]), _ROUNDING * abs(values[0]))
        scale = scale or changes[np.isfinite(changes)].max()
        peaks = []
        for signed, sign in [(lambda point: -function(point), -1), (function, 1)]:
            ascent = Ascent(self.problem, self.best, limit, self.widths, signed, scale, noise)
            peaks.append(self._peak(ascent, points, ascent.with_noise(sign * values, excesses)))
        lower, upper = 0.0 - peaks[0].value, peaks[1].value + 0.0  # and no −0
        if lower < upper and not noise and not slope.any():
            self._refuse_steps(function, peaks)
        for point in self.others[self.other_excesses <= limit]:
            if abs(np.clip(value := function(point), lower, upper) - value) > _SLACK * scale:
                self.doubts[NonUniqueWarning] = (
                    f"The fit is about as good at {describe(self.names, point)}, which gives a "
                    "value outside the interval: that is for the piece of the region around the "
                    "estimate. If the point has no meaning, exclude it with `bounds`."
                )
        return lower, upper

    def _peak(self, ascent: Ascent, points: np.ndarray, values: np.ndarray) -> Peak:
        """Climb from the best point; then from the estimate and from each parameter's extremes.

        A band spares the later climbs where its end is about Wald's, or the first two agree.
        """
        first, is_band = int(values.argmax()), len(self.functions) > 1
        peaks = [ascent.climb(points[first])]
        linear = np.hypot(ascent.scale, ascent.noise * np.sqrt(ascent.threshold))
        if not (is_band and abs(peaks[0].value - ascent.centre - linear) <= _LINEAR * linear):
            peaks.append(ascent.climb(points[0]))
            if not (is_band and abs(peaks[0].value - peaks[1].value) <= 1e-6 * linear):
                extremes = {*points.argmin(axis=0), *points.argmax(axis=0)} - {0, first}
                peaks += [ascent.climb(points[at]) for at in extremes if values[at] > -np.inf]
        peaks += [ascent.follow(ray, excess) for ray, excess in self.rays]
        peak = max(peaks, key=lambda each: each.value)
        if not peak.is_defined:
            self._doubt_domain(peak.point)
        for point in self.reach.lost:
            if np.isinf(peak.value) or ascent.function(point) > peak.value - _SLACK * ascent.scale:
                self.doubts[ConvergenceWarning] = (
                    f"The model degenerates near {describe(self.names, point)}, which the data do "
                    "not rule out. An end of the interval is the limit on the way there, and may "
                    "be inexact. Give the surface `bounds` that keep it to meaningful parameters."
                )
        if peak.is_settled:
            return peak
        self.doubts[ConvergenceWarning] = (
            f"An end of the interval could not be followed beyond "
            f"{describe(self.names, peak.point)}, so it is taken as infinite. Give the surface "
            "`bounds` that keep it to meaningful parameters."
        )
        return peak._replace(value=np.inf)

    def _doubt_domain(self, point: np.ndarray) -> None:
        self.doubts[InputWarning] = (
            f"The quantity is NaN at or next to {describe(self.names, point)}, which the data do "
            "not rule out. An end of its interval that lies that way is taken as infinite. Give "
            "the surface `bounds` within which it is defined."
        )

    def _refuse_steps(self, function: Function, peaks: list[Peak]) -> None:
        if all(np.isfinite(p.value) and not self._gradient(function, p.point).any() for p in peaks):
            raise InputError(
                "The quantity changes in steps, so its extremes cannot be searched for. Make it "
                "continuous in the parameters: solve for a value, in place of reading it off a "
                "grid or rounding it."
            )
