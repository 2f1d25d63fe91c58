"""The long-run covariance of the moments, and the efficient weights that it gives."""

import numpy as np

from riemstat.moments.sample_moments import in_standard_errors

_MOST_CORRELATION = 0.97  # Andrews and Monahan's bound


def smoothed(series: np.ndarray, bandwidth: int) -> np.ndarray:
    """Return Σⱼ (1 − |j| / (bandwidth + 1)) series[t + j], with time last: Bartlett's kernel."""
    from scipy.ndimage import convolve1d

    kernel = 1 - np.abs(np.arange(-bandwidth, bandwidth + 1)) / (bandwidth + 1)
    return convolve1d(series, kernel, mode="constant") if bandwidth else series


def long_run_covariance(series: np.ndarray, bandwidth: int) -> np.ndarray:
    """Return Newey and West's S, about zero, for a series of shape (m, n)."""
    return series @ smoothed(series, bandwidth).T / series.shape[1]


def efficient_root(values: np.ndarray, bandwidth: int) -> np.ndarray:
    """Return A with A'A = n S⁻¹, so that A ḡ is in standard errors. NaN if S is singular."""
    try:
        whitening = in_standard_errors(values) / np.sqrt(values.shape[1])
        root = np.linalg.cholesky(long_run_covariance(whitening @ values, bandwidth))
    except np.linalg.LinAlgError:
        return np.full((len(values),) * 2, np.nan)
    return np.sqrt(values.shape[1]) * np.linalg.solve(root, whitening)


def plug_in_bandwidth(values: np.ndarray) -> int:
    """Return Andrews' bandwidth, from an AR(1) for each moment.

    See "Heteroskedasticity and autocorrelation consistent covariance matrix estimation".
    """
    rho = np.sum(values[:, 1:] * values[:, :-1], axis=1) / np.sum(values**2, axis=1)
    rho = np.clip(rho, -_MOST_CORRELATION, _MOST_CORRELATION)
    alpha = np.sum(4 * rho**2 / (1 - rho) ** 4) / np.sum((1 + rho) ** 2 / (1 - rho) ** 2)
    return min(int(1.1447 * np.cbrt(alpha * values.shape[1])), values.shape[1] // 4)
