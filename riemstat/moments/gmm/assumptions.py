"""What the data say of the conditions: whether they hold, identify theta, and are uncorrelated."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from riemstat.errors import InputWarning, _warn
from riemstat.moments.gmm.criterion import Linearization, reweight
from riemstat.moments.gmm.estimation import hansen_j
from riemstat.moments.gmm.first_step import FirstStep
from riemstat.moments.gmm.result import JTest
from riemstat.moments.gmm.weights import long_run_covariance, plug_in_bandwidth

_J_LEVEL = 0.005
_AUTOCORRELATION_LEVEL = 0.001
_TESTED_LAGS = 5
_LONG_RUN_RATIO = 1.3  # of a moment's variances; less moves a standard error by under 15%
_WEAK = 10.0  # Staiger and Stock's rule for the first-stage F
_OWN = 0.9  # the cosine beyond which slopes are a direction's own, and would overfit it


@dataclasses.dataclass(frozen=True, eq=False)
class Assessment:
    """Efficient GMM, which allows for autocorrelation if there is any.

    Attributes
    ----------
    autocorrelated : int or None
        The moment that shows it most.
    strength, weakest
        The least first-stage F, and the parameters that it mostly concerns.
    """

    first: FirstStep
    found: Linearization
    autocorrelated: int | None
    strength: float
    weakest: str

    @classmethod
    def of(cls, first: FirstStep) -> "Assessment | None":
        """Return None if there is no estimate with a normal law."""
        found = first.iterated[0]
        if (
            first.has_ties
            or not np.isfinite(found.efficient_root).all()
            or first.unidentified(found)
        ):
            return None
        if (moment := most_autocorrelated(found.values)) is not None:
            moment = int(np.asarray(first.moments.kept)[moment])
            found = reweight(found, plug_in_bandwidth(found.values))[0]
        strength, direction = first_stage_f(found)
        shares = direction**2 / np.diag(found.covariance)  # of each variance, up to a factor
        names = np.array(first.conditions.labels)[~(shares < 0.5 * shares.max())]
        return cls(first, found, moment, strength, ", ".join(names))

    @property
    def is_weak(self) -> bool:
        """Whether GMM's normal approximation is not to be trusted."""
        return self.strength < _WEAK

    @property
    def has_plateau(self) -> bool:
        """Whether a tilted likelihood levels off too soon to hold chains under a flat prior."""
        return self.strength < _plateau(self.found) and not self.first.moments.has_jumps

    @functools.cached_property
    def j_test(self) -> JTest:
        """Hansen's test of the conditions."""
        return hansen_j(self.found, is_efficient=True)

    @property
    def is_rejected(self) -> bool:
        """Whether the conditions cannot all hold."""
        return self.j_test.pvalue < _J_LEVEL

    def warn_if_autocorrelated(self, method: str, cure: str) -> None:
        """Warn, for a method that assumes otherwise."""
        if self.autocorrelated is not None:
            _warn(
                f"Moment {self.autocorrelated} (counted from 0) is correlated from row to row, but "
                f"{method} assumes that it is not, so the errors are wrong. {cure} If the rows are "
                "independent and were only sorted, shuffle them.",
                InputWarning,
            )

    def warnings(self) -> Iterator[str]:
        """Yield what holds whatever the likelihood."""
        if self.is_rejected:
            statistic, degrees = self.j_test
            yield (
                f"The data reject the moment conditions: Hansen's J is {statistic:.3g} on "
                f"{degrees} degrees of freedom (p = {self.j_test.pvalue:.2g}). No theta satisfies "
                "them all, so any posterior or estimate is a compromise whose spread is no guide. "
                "Drop the doubtful moment or instrument, or give it a free parameter."
            )
        if self.is_weak:
            yield (
                f"The moments identify {self.weakest} only weakly: the first-stage F is "
                f"{self.strength:.2g}, under {_WEAK:g}. GMM's standard errors then mislead, and a "
                "posterior leans on its prior; a flat one may leave none. Use stronger instruments "
                "or more rows, or pass `log_prior` and see how much the answer moves with it."
            )


def most_autocorrelated(values: np.ndarray) -> int | None:
    """Return a moment whose autocorrelation is both significant and large, if there is one.

    The test is Box and Pierce's, with each lag standardized to allow for heteroskedasticity:
    Lobato, Nankervis and Savin, "Testing for autocorrelation using a modified Box-Pierce Q test".
    """
    from scipy.special import chdtri

    values = values - values.mean(axis=1, keepdims=True)
    values /= values.std(axis=1, keepdims=True)
    products = [values[:, lag:] * values[:, :-lag] for lag in range(1, _TESTED_LAGS + 1)]
    statistics = sum(each.sum(axis=1) ** 2 / ((each**2).sum(axis=1) + 1e-300) for each in products)
    ratios = np.diag(long_run_covariance(values, 2 * _TESTED_LAGS))
    statistics = statistics * (np.abs(np.log(ratios)) > np.log(_LONG_RUN_RATIO))
    critical = chdtri(_TESTED_LAGS, _AUTOCORRELATION_LEVEL / len(values))
    return int(np.argmax(statistics)) if np.max(statistics) > critical else None


def _plateau(found: Linearization) -> float:
    """Return the F under which the valley between the mode and the plateau is under about e⁻¹⁰.

    Far along a direction with Wald's statistic W, the log likelihood has fallen by only W / 2,
    while the other k parameters spread out. The valley's depth is (W − k − k log(W / k)) / 2.
    """
    others = len(found.theta) - 1
    return (20 + 2.5 * others) / (len(found.values) - others)


def first_stage_f(found: Linearization) -> tuple[float, np.ndarray]:
    """Return the strength of identification in theta's weakest direction d, and that direction.

    The mean of (∂gₜ / ∂θ) d is tested against zero, as in Wright, "Detecting lack of identification
    in GMM", and Wald's statistic is divided by m − p + 1. With moments z (y − x'θ) those vectors
    are z x'd, and the part of x'd that z explains is no noise. The slopes by an intercept are z
    itself, so each parameter is tried in that role, and the one that leaves the least noise is
    kept. The result is then the robust first-stage F.
    """
    slopes = found.efficient_root @ found.slopes
    size, moments, count = slopes.shape
    inverse = np.linalg.inv(np.linalg.qr(slopes.reshape(size, -1).T, mode="r"))
    directions = np.linalg.svd(slopes.mean(axis=2).T @ inverse)[2] @ inverse.T

    def strength(direction: np.ndarray) -> float:
        rows, degrees = np.tensordot(direction, slopes, 1), moments - size + 1
        total, floor = rows.sum(axis=1), 1e-13 * np.sum(rows**2) * np.eye(moments)
        wald = lambda noise: (
            float(total @ np.linalg.solve(noise @ noise.T + floor, total)) / degrees
        )
        plain = wald(rows - total[:, None] / count)
        if plain > max(_WEAK, _plateau(found)):  # no better estimate of the noise is needed
            return plain
        cosines = np.tensordot(slopes, rows) / np.linalg.norm(slopes, axis=(1, 2))
        others = slopes[np.abs(cosines) < _OWN * np.linalg.norm(rows)]
        noises = [_first_stage_noise(rows, z) for z in others]
        return max(plain, wald(min(noises, key=np.linalg.norm))) if noises else plain

    strengths = [strength(direction) for direction in directions]
    return min(strengths), directions[np.argmin(strengths)]


def _first_stage_noise(products: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return z v for products z x, where v is x's residual on z, as left out of the fit (HC3)."""
    weights = np.linalg.pinv(z @ z.T, hermitian=True) @ z
    leverages = np.minimum(np.sum(weights * z, axis=0), 0.99)
    return (products - z * (products.sum(axis=1) @ weights)) / (1 - leverages)
