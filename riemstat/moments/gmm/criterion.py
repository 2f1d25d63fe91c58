"""GMM's criterion |A ḡ(θ)|², and its minimum. The weighting matrix is A'A."""

import dataclasses
import functools

import numpy as np

from riemstat.moments.gmm.weights import efficient_root, long_run_covariance, smoothed
from riemstat.moments.sample_moments import SampleMoments, in_standard_errors, root_mean_square
from riemstat.moments.snp.data import independent

_MOST_EVALUATIONS = 300
_MOST_STEPS = 200
_MOST_ROUGH_STEPS = 3
# Of the secants, tried in turn when a step gains nothing.
_WIDENINGS = (1.0, 0.5, 2.0, 0.25, 0.7, 4.0)
_STEP_SIZES = 1.5 ** np.arange(2.0, -16, -1)
# In standard errors: the change at which weights have settled, and the distance left to a minimum.
_SETTLED, _STATIONARY, _ROUGHLY_STATIONARY = 1e-7, 1e-3, 1.0
_COLLINEAR = 1e-10


@dataclasses.dataclass(frozen=True, eq=False)
class Criterion:
    """With no `root`, A is the efficient one at each θ: the continuously updated criterion."""

    moments: SampleMoments
    root: np.ndarray | None
    bandwidth: int = 0

    def at(self, theta: np.ndarray) -> "Linearization":
        """Evaluate the moments."""
        return Linearization(self, theta, self.moments.values(theta))

    def minimize(self, start: np.ndarray) -> "Linearization":
        """Stay inside the support, unless that leads to no minimum."""
        descend = self._descend_by_secants if self.moments.has_jumps else self._descend
        with np.errstate(all="ignore"):
            found = descend(start, is_walled=self.moments.is_allowed(start))
            if self.moments.conditions.margins is None or found.is_stationary:
                return found
            return descend(found.theta, is_walled=False)

    def _residuals(self, theta: np.ndarray, is_walled: bool) -> np.ndarray:
        is_outside = is_walled and not self.moments.is_allowed(theta)
        return self.at(theta).residuals * (np.nan if is_outside else 1.0)

    def _descend(self, start: np.ndarray, is_walled: bool) -> "Linearization":
        from scipy.optimize import least_squares

        first = self.at(start)
        if not np.isfinite(first.residuals).all() or not first.residuals.any():
            return first
        # SciPy's first trust region has radius 1, and its tolerances are not all relative.
        lengths = np.linalg.norm(first.gauss_newton, axis=0) / np.linalg.norm(first.residuals)
        units = np.where(start == 0, np.where(lengths > 0, 1 / lengths, 1.0), np.abs(start))
        found = least_squares(
            lambda x: self._residuals(start + x * units, is_walled),
            0 * start,
            lambda x: np.nan_to_num(self.at(start + x * units).gauss_newton, posinf=0) * units,
            max_nfev=_MOST_EVALUATIONS,
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
        return self.at(start + found.x * units)

    def _descend_by_secants(self, start: np.ndarray, is_walled: bool) -> "Linearization":
        """Gauss-Newton with a search along each step. A trust region would close on a stair."""
        best, failures = self.at(start), 0
        for _ in range(_MOST_STEPS):
            if failures == len(_WIDENINGS) or not np.isfinite(best.residuals).all():
                break
            slopes = self.moments.slopes(best.theta, _WIDENINGS[failures])
            step = -_left_inverse(best.root @ np.nan_to_num(slopes.mean(axis=2).T)) @ best.residuals
            trials = best.theta + np.append(0, _STEP_SIZES)[:, None] * step
            at = np.nanargmin([np.sum(self._residuals(x, is_walled) ** 2) for x in trials])
            best, failures = (self.at(trials[at]), 0) if at else (best, failures + 1)
        return best


@dataclasses.dataclass(frozen=True, eq=False)
class Linearization:
    """A criterion at one θ. `values` are the gₜ, of shape (m, n)."""

    criterion: Criterion
    theta: np.ndarray
    values: np.ndarray

    @functools.cached_property
    def efficient_root(self) -> np.ndarray:
        """The A that puts ḡ in standard errors."""
        return efficient_root(self.values, self.criterion.bandwidth)

    @property
    def root(self) -> np.ndarray:
        """The A of the criterion."""
        return self.efficient_root if self.criterion.root is None else self.criterion.root

    @property
    def residuals(self) -> np.ndarray:
        """A ḡ."""
        return self.root @ self.values.mean(axis=1)

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """∂gₜ / ∂θ, of shape (p, m, n)."""
        return self.criterion.moments.slopes(self.theta)

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """G = ∂ḡ / ∂θ."""
        return self.slopes.mean(axis=2).T

    @property
    def gauss_newton(self) -> np.ndarray:
        """A G; or, if A moves, A D with Kleibergen's D, for which the gradient is as exact."""
        if self.criterion.root is not None:
            return self.root @ self.jacobian
        count = self.values.shape[1]
        fitted = self.residuals @ self.root @ self.values / count
        return (
            self.root @ (self.slopes @ (1 - smoothed(fitted, self.criterion.bandwidth))).T / count
        )

    @functools.cached_property
    def is_stationary(self) -> bool:
        """Whether the Gauss-Newton step is a small share of a standard error."""
        if not np.isfinite(matrix := self.gauss_newton).all():
            return False
        change = self.jacobian @ _left_inverse(matrix) @ self.residuals
        allowed = _ROUGHLY_STATIONARY if self.criterion.moments.has_jumps else _STATIONARY
        return bool(np.linalg.norm(in_standard_errors(self.values) @ change) < allowed)

    @functools.cached_property
    def influence(self) -> np.ndarray:
        """−(G'WG)⁻¹ G'W gₜ, of shape (p, n). To first order, its mean is the estimate's error."""
        return -_left_inverse(self.root @ self.jacobian) @ self.root @ self.values

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """The sandwich (G'WG)⁻¹ G'W S W G (G'WG)⁻¹ / n."""
        return long_run_covariance(self.influence, self.criterion.bandwidth) / self.values.shape[1]


def _left_inverse(matrix: np.ndarray) -> np.ndarray:
    lengths = root_mean_square(matrix.T)
    return np.linalg.pinv(matrix / lengths, 1e-15) / lengths[:, None]


def unidentified(
    jacobian: np.ndarray, labels: list[str], tolerance: float = _COLLINEAR
) -> list[str]:
    """Name the entries of theta that move the conditions only as earlier entries do."""
    return [name for name, is_new in zip(labels, independent(jacobian.T, tolerance)) if not is_new]


def reweight(
    last: Linearization, bandwidth: int, steps: int | None = None
) -> tuple[Linearization, bool]:
    """Minimize again under the efficient weights of the last estimate, so many times.

    By default that goes on until the estimate settles. Also return whether it did.
    """
    moments = last.criterion.moments
    steps = steps or (_MOST_ROUGH_STEPS if moments.has_jumps else None)
    for _ in range(steps or _MOST_STEPS):
        criterion = Criterion(moments, efficient_root(last.values, bandwidth), bandwidth)
        before, last = criterion.at(last.theta), criterion.minimize(last.theta)
        moved = np.linalg.norm(last.residuals - before.residuals)
        if moved < _SETTLED or not last.is_stationary:
            break
    return last, steps is not None or bool(moved < _STATIONARY)
