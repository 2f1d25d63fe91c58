"""How far a confidence region reaches in each parameter, for its intervals and its plots."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat.errors import InputError, NonUniqueWarning, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import verify_geometry
from riemstat.manifolds.mean_value.curve_fit_adapter import describe
from riemstat.regression.fitted_sample import noise_surface, observed_sample
from riemstat.regression.profiles import Profile
from riemstat.regression.statistics import KINDS, Observed, statistics

if TYPE_CHECKING:
    from riemstat.regression.fit import LeastSquaresFit


@dataclass(frozen=True, eq=False)
class Extent:
    """The set where one `kind` of statistic is at most `threshold`, searched when first asked."""

    fit: "LeastSquaresFit"
    level: float
    kind: str
    threshold: float

    @property
    def limits(self) -> np.ndarray:
        """Each parameter's least and greatest value, shape (m, 2)."""
        return self._search[0]

    @property
    def points(self) -> np.ndarray:
        """The points of the region that the search met, shape (n, m)."""
        return self._search[1]

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.limits).all())

    @property
    def widths(self) -> np.ndarray:
        """The half-widths of Wald's region."""
        return np.sqrt(self.threshold) * self.fit.standard_errors

    def statistic(self, rows: np.ndarray) -> np.ndarray:
        """Return the statistic at each row of parameters; infinite where it is not defined."""
        return map_rows(_statistics, observed_sample(self.fit), [rows])[:, KINDS.index(self.kind)]

    def holds_estimate(self) -> bool:
        """Only the exact region can fail to, if the estimate lies on a bound or at a kink."""
        if self.kind != "exact":
            return True
        return bool(self.statistic(self.fit.estimate[None])[0] <= self.threshold)

    def profile(self, kind: str) -> Profile:
        return Profile(*observed_sample(self.fit), kind, self.threshold, self.widths)

    @functools.cached_property
    def _search(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.holds_estimate():
            raise InputError(
                f"At the level {self.level:g} the data reject even the best fit within the bounds, "
                f"or at a kink ({describe(self.fit.names, self.fit.estimate)}), so the exact "
                "region has no piece around it, and may be empty. Widen `bounds`, or choose "
                "another kind."
            )
        if self.kind != "wald":
            limits, points, *_ = self.profile(self.kind).extent(self.fit.names)
            verify_geometry(observed_sample(self.fit)[0], points)
            self._warn_of_other_pieces(limits)
            return limits, points
        centre, bounds = self.fit.estimate, np.asarray(noise_surface(self.fit).bounds)
        ends = centre[:, None] + self.widths[:, None] * [-1, 1]
        return np.clip(ends, bounds[:, :1], bounds[:, 1:]), centre[None]

    def _warn_of_other_pieces(self, limits: np.ndarray) -> None:
        """Look for parameters that fit about as well as the estimate, but lie beyond `limits`."""
        beyond = self.profile("likelihood").other_pieces(limits)
        if len(beyond) and len(held := beyond[self.statistic(beyond) <= self.threshold]):
            _warn(
                f"The region also holds {describe(self.fit.names, held[0])}, which fits about as "
                "well as the estimate but lies outside these intervals: they are for the piece "
                "around the estimate. If that point has no meaning, exclude it with `bounds`.",
                NonUniqueWarning,
            )


def _statistics(shared: tuple[CompiledGeometry, Observed], theta: jax.Array) -> jax.Array:
    geometry, observed = shared
    values = statistics(geometry, observed, theta)
    return jnp.where(geometry.contains(theta) & ~jnp.isnan(values), jnp.maximum(values, 0), np.inf)
