"""Fitting Neyman's family on [0, 1], whose log density is a polynomial, to its moments."""

from typing import NamedTuple

import numpy as np

_NODES = 2001
_MOST_STEPS = 500


class Fit(NamedTuple):
    """The distribution function of the member that has the given moments, on a fine grid."""

    nodes: np.ndarray
    cdf: np.ndarray
    converged: bool
    log_masses: np.ndarray  # between neighbouring nodes, for the tails that `cdf` rounds away


def fit_moments(centre: float, width: float, moments: np.ndarray) -> Fit:
    """Maximize the likelihood. `moments[j]` is the mean of ((u - centre) / width)^(j + 1)."""
    # Nodes crowd around the centre, and Simpson's rule is applied before the stretching.
    even = np.linspace(np.arcsinh(-centre / width), np.arcsinh((1 - centre) / width), _NODES)
    rule = np.concatenate([[1.0], np.resize([4.0, 2.0], _NODES - 2), [1.0]])
    z, log_stretch = np.sinh(even), np.log(np.cosh(even))
    powers = np.vander(z, len(moments) + 1, increasing=True)[:, 1:] - moments

    def tilt(theta: np.ndarray) -> tuple[float, np.ndarray]:
        exponent = powers @ theta + log_stretch
        weights = rule * np.exp(exponent - exponent.max())
        return exponent.max() + np.log(weights.sum()), weights / weights.sum()

    theta = -0.5 * (np.arange(len(moments)) == 1)
    (loss, weights), decrement = tilt(theta), np.inf
    for _ in range(_MOST_STEPS):
        gradient = weights @ powers
        spread = np.sqrt(weights)[:, None] * (powers - gradient)
        sizes = np.linalg.norm(spread, axis=0) + 1e-300
        hessian = (spread / sizes).T @ (spread / sizes)
        step = -np.linalg.lstsq(hessian, gradient / sizes, rcond=1e-15)[0] / sizes
        decrement = -gradient @ step
        if not decrement > 1e-13:
            break
        for rate in 0.5 ** np.arange(60):
            if (trial := tilt(theta + rate * step))[0] < loss:
                theta, (loss, weights) = theta + rate * step, trial
                break
        else:
            break
    density = weights / rule
    cdf = np.concatenate([[0.0], np.cumsum(density[1:] + density[:-1])])
    converged = np.all(np.abs(weights @ powers) < 1e-5 * (1 + np.abs(moments)))
    log_density = powers @ theta + log_stretch - loss
    log_masses = np.logaddexp(log_density[1:], log_density[:-1]) - np.log(cdf[-1])
    nodes = np.concatenate([[0.0], np.clip(centre + width * z[1:-1], 0, 1), [1.0]])
    return Fit(nodes, cdf / cdf[-1], bool(converged), log_masses)
