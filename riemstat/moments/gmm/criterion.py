"""GMM's criterion |A ḡ(θ)|², and its minimum. The weighting matrix is A'A."""

import dataclasses
import functools

import numpy as np

from riemstat.moments.gmm.weights import efficient_root, long_run_covariance, smoothed
from riemstat.moments.sample_moments import SampleMoments, root_mean_square
from riemstat.moments.snp.data import independent

_MOST_EVALUATIONS = 500
_MOST_STEPS = 200
_MOST_ROUGH_STEPS = 4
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
        found = self._descend(start, is_walled=self.moments.is_allowed(start))
        if self.moments.conditions.margins is None or found.is_stationary:
            return found
        return self._descend(found.theta, is_walled=False)

    def _descend(self, start: np.ndarray, is_walled: bool) -> "Linearization":
        from scipy.optimize import least_squares

        def residuals(change: np.ndarray) -> np.ndarray:
            is_outside = is_walled and not self.moments.is_allowed(start + change * units)
            return self.at(start + change * units).residuals * (np.nan if is_outside else 1.0)

        def jacobian(change: np.ndarray) -> np.ndarray:
            return np.nan_to_num(self.at(start + change * units).gauss_newton, posinf=0) * units

        with np.errstate(all="ignore"):
            first = self.at(start)
            if not np.isfinite(first.residuals).all() or not first.residuals.any():
                return first
            # SciPy's first trust region has radius 1, and its tolerances are not all relative.
            lengths = np.linalg.norm(first.gauss_newton, axis=0) / np.linalg.norm(first.residuals)
            units = np.where(start == 0, 1.0, np.abs(start))
            units = np.where(lengths > 0, np.where(start == 0, 1 / lengths, units), units)
            options = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
            found = least_squares(
                residuals, 0 * start, jacobian, max_nfev=_MOST_EVALUATIONS, **options
            )
        return self.at(start + found.x * units)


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

    @property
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

    @property
    def is_stationary(self) -> bool:
        """Whether the Gauss-Newton step is a small share of a standard error."""
        if not np.isfinite(matrix := self.gauss_newton).all():
            return False
        step = _left_inverse(matrix) @ self.residuals
        errors = root_mean_square(self.values) / np.sqrt(self.values.shape[1])
        allowed = _ROUGHLY_STATIONARY if self.criterion.moments.has_jumps else _STATIONARY
        return bool(np.all(np.abs(self.jacobian @ step) < allowed * errors))

    @functools.cached_property
    def influence(self) -> np.ndarray:
        """−(G'WG)⁻¹ G'W gₜ, of shape (p, n). To first order, its mean is the estimate's error."""
        return -_left_inverse(self.root @ self.jacobian) @ self.root @ self.values

    @property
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
        if not (moved := np.linalg.norm(last.residuals - before.residuals)) > _SETTLED:
            break
    return last, steps is not None or bool(moved < _STATIONARY)
