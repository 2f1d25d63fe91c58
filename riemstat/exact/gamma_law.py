"""The Gamma law, whole or truncated from below: its maximum likelihood fit and its tails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LEAST_SHAPE = 1e-8
_UNDERFLOW = 1e-290
_NODES = 16


class GammaLaw(NamedTuple):
    """The density ∝ x^(shape − 1) exp(−x / scale), on x ≥ `minimum`."""

    shape: float
    scale: float
    minimum: float = 0.0

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """Return F(x)."""
        from scipy.special import gammainc

        if self.minimum:
            return -np.expm1(self.logsf(x))
        return gammainc(self.shape, x / self.scale)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        """Return log(1 − F(x)) = log Q(x) − log Q(minimum), with Q the whole law's upper tail."""
        return self._log_tail(x, +1) - self._log_tail(self.minimum, +1)

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        """Return log F(x) = log(P(x) − P(minimum)) − log Q(minimum), with P = 1 − Q."""
        log_kept = self._log_tail(self.minimum, +1)
        if log_kept < math.log(0.5):  # P is then near 1, and its differences are rounded
            return np.log(np.maximum(self.cdf(x), 0))
        below = self._log_tail(x, -1)
        share = -np.expm1(self._log_tail(self.minimum, -1) - below)
        return below + np.log(np.maximum(share, 0)) - log_kept

    def _log_tail(self, x: np.ndarray | float, side: int) -> np.ndarray:
        """Return log Q(x) for the side +1, and log P(x) for −1."""
        from scipy.special import gammainc, gammaincc

        standard = np.asarray(x / self.scale)
        tail = (gammaincc if side > 0 else gammainc)(self.shape, standard)
        with np.errstate(divide="ignore"):
            logs = np.array(np.log(tail))
        if (is_far := (tail < _UNDERFLOW) & (standard > 0)).any():
            logs[is_far] = _log_far_tail(self.shape, standard[is_far])
        return logs


def _log_far_tail(a: float, z: np.ndarray) -> np.ndarray:
    """Return the log of the standard law's mass beyond z, by Gauss-Laguerre quadrature.

    Put t = z eˢ and s = w / (z − a). The mass is zᵃ e⁻ᶻ / (|z − a| Γ(a)) times the integral over
    w > 0 of e⁻ʷ exp(−z (eˢ − 1 − s)), whose second factor is nearly 1 in a far tail.
    """
    nodes, weights = np.polynomial.laguerre.laggauss(_NODES)
    s = nodes / (z - a)[:, None]
    integral = np.exp(-z[:, None] * (np.expm1(s) - s)) @ weights
    return a * np.log(z) - z - math.lgamma(a) + np.log(integral / np.abs(z - a))


def fit_gamma(sample: np.ndarray, minimum: float) -> GammaLaw:
    """Return the maximum likelihood fit, which is the same all over the fibre.

    Without truncation the shape a solves log a − ψ(a) = log(mean x) − mean(log x), and the scale
    is mean x / a.
    """
    from scipy.special import digamma, polygamma

    mean = math.fsum(sample) / len(sample)
    ratios = sample / mean
    logs = np.log(sample) - math.log(mean)
    logs[ratios > 0.5] = np.log(ratios[ratios > 0.5])
    gap = float(np.mean(ratios - 1 - logs))  # log(mean) - mean(log), without cancellation
    # The first guess and Newton's step in 1 / shape are Minka's, "Estimating a Gamma distribution".
    shape = (3 - gap + math.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(8 if shape < 1e4 else 0):  # for a larger shape the guess is exact
        excess, slope = math.log(shape) - digamma(shape) - gap, 1 / shape - polygamma(1, shape)
        shape = float(1 / (1 / shape + excess / (shape**2 * slope)))
    if not minimum:
        return GammaLaw(shape, mean / shape)
    shape, scale = _fit_truncated(gap, minimum / mean, 2 * shape)
    return GammaLaw(shape, scale * mean, minimum)


def _fit_truncated(gap: float, minimum: float, most_shape: float) -> tuple[float, float]:
    """Return the shape a and scale σ for data with mean 1 and mean log −`gap`.

    They minimize a gap + 1 / σ + a log σ + log Γ(a) + log Q(minimum), convex in (a, 1 / σ).
    """

    def loss(shape: float, scale: float) -> float:
        log_kept = float(GammaLaw(shape, scale).logsf(np.array(minimum)))
        return shape * (gap + math.log(scale)) + 1 / scale + math.lgamma(shape) + log_kept

    def best_scale(shape: float) -> float:
        # The fitted mean, 1, lies between σ a and minimum + σ (a + 1).
        return _least(lambda scale: loss(shape, scale), (1 - minimum) / (shape + 1), 1 / shape)

    shape = _least(lambda shape: loss(shape, best_scale(shape)), _LEAST_SHAPE, most_shape)
    return shape, best_scale(shape)


def _least(function: Callable[[float], float], low: float, high: float) -> float:
    """Return where a function with one dip is least, between two positive numbers."""
    from scipy.optimize import minimize_scalar

    found = minimize_scalar(
        lambda log: function(high * math.exp(log)),
        bounds=(math.log(low / high), 0),
        options={"xatol": 1e-10},
    )
    return high * math.exp(found.x)
