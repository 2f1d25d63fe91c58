"""The safeguards for a plain sum of distances, which has a kink at each of the points."""

import numpy as np

from riemstat.optimization.objective import is_no_higher
from riemstat.optimization.tangent_space import exp_or_none, inner_products
from riemstat.summaries.sum_of_distances.objective import TIED, Center, SumOfDistances

_COINCIDENT = 1e-13  # a distance, as a share of the mean distance
_DOMINANT = 0.02  # one point's share of Weiszfeld's weights, above which it may be the median
_COLLINEAR, _LEAST_GAP = 1e-11, 1e-9  # as shares of the greatest distance
_WEIGHT_ROUNDING = 1e-12


class KinkedSumOfDistances(SumOfDistances):
    """The case p = 1, whose minimum may be one of the points, or a whole stretch of geodesic."""

    def infinite_if_at_m(self, distances: np.ndarray) -> np.ndarray:
        """Return the distances, with infinity for each that is zero but for rounding."""
        return np.where(distances > _COINCIDENT * (self.weights @ distances), distances, np.inf)

    def center(self, m: np.ndarray, logs: np.ndarray, distances: np.ndarray) -> Center:
        """A point at m itself cancels as much of the others' gradient as it has weight.

        See Vardi and Zhang, "The multivariate L1-median and associated data depth".
        """
        value, gradient = self.value_and_gradient(logs, distances)
        divisor = self.infinite_if_at_m(distances)
        length, weight_at_m = self.norm(gradient, m), self.weights @ np.isinf(divisor)
        if length <= weight_at_m:
            return Center(m, value, 0 * gradient, 0.0, 1.0, logs, distances)
        subgradient = gradient * (1 - weight_at_m / length)
        step_size = 1 / np.sum(self.weights / divisor)  # Weiszfeld's
        return Center(m, value, subgradient, length - weight_at_m, step_size, logs, distances)

    def nearby_kink(self, iterate: Center) -> np.ndarray | None:
        """The nearest point, if it weighs much in the gradient: a median is often one of them."""
        i = np.argmin(iterate.distances)
        is_dominant = self.weights[i] * iterate.step_size > _DOMINANT * iterate.distances[i] > 0
        return self.points[i] if is_dominant else None

    def middle_of_tie(self, minimum: Center) -> Center | None:
        """If the points lie on one geodesic, with half the weight each side of a gap, bisect it."""
        m, farthest = minimum.point, np.argmax(minimum.distances)
        if not (radius := minimum.distances[farthest]):
            return None
        axis = minimum.logs[farthest] / radius
        along = inner_products(self.geometry, minimum.logs, axis, m)
        if np.any(minimum.distances - np.abs(along) > _COLLINEAR * radius):
            return None
        order = np.argsort(along)
        halves = np.flatnonzero(np.abs(np.cumsum(self.weights[order]) - 0.5) < _WEIGHT_ROUNDING)
        if not len(halves):
            return None
        low, high = along[order[halves[0] : halves[0] + 2]]
        point = exp_or_none(self.geometry, (low + high) / 2 * axis, m)
        if high - low <= _LEAST_GAP * radius or point is None:
            return None
        middle = self.at(point)
        is_level = middle.gradient_norm < self.weights.min() / 2  # unless a cut point is in the gap
        return middle if is_level and is_no_higher(middle, minimum, within=TIED) else None
