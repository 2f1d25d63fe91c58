"""Checking the covariance of the observations, and the factor that makes their noise white."""

from typing import Any

import numpy as np

from riemstat._validation import as_float_array, first_true, name_row, require_finite
from riemstat.errors import InputError

_ASYMMETRY = 1e-6  # float32 passes


def whitener(covariance: Any) -> np.ndarray:
    """Return W with W Σ W' = I: a number, a diagonal or a matrix, as the covariance Σ is."""
    array = as_float_array(covariance, "covariance")
    if array.ndim > 2 or len(set(array.shape)) > 1 or not array.size:
        raise InputError(
            "`covariance` must be one variance, a vector of variances or a square matrix, but has "
            f"shape {array.shape}."
        )
    require_finite(array, "covariance", max(array.ndim - 1, 0))
    variances = np.diagonal(array) if array.ndim == 2 else array
    if (variances <= 0).any():
        index = first_true(variances <= 0)
        raise InputError(
            f"{name_row('covariance', index)} has the variance {variances[index]:g}, so the "
            "covariance is not positive definite. Every observation needs a positive variance."
        )
    scale = 1 / np.sqrt(variances)
    if array.ndim < 2:
        return np.asarray(scale)
    return _inverse_factor(array * scale * scale[:, None]) * scale


def _inverse_factor(correlation: np.ndarray) -> np.ndarray:
    from scipy.linalg import solve_triangular

    uneven = np.abs(correlation - correlation.T) > _ASYMMETRY
    if uneven.any():
        row, column = first_true(uneven)
        raise InputError(
            f"`covariance` is not symmetric: its entries ({row}, {column}) and ({column}, {row}) "
            "differ. Pass the covariance itself, not a factor of it."
        )
    correlation = (correlation + correlation.T) / 2
    try:
        factor = np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        factor = np.zeros_like(correlation)
    if np.diagonal(factor).min() ** 2 <= 4 * len(factor) * np.finfo(float).eps:
        raise InputError(
            "`covariance` is not positive definite: the smallest eigenvalue of its correlation "
            f"matrix is {np.linalg.eigvalsh(correlation)[0]:.3g}. Drop observations that others "
            "determine, or add their measurement variance to the diagonal."
        )
    return solve_triangular(factor, np.eye(len(factor)), lower=True)


def for_observations(factor: np.ndarray, count: int) -> np.ndarray:
    """Return a whitener of shape (count,) or (count, count)."""
    if factor.ndim and len(factor) != count:
        raise InputError(
            f"The lengths differ: `covariance` is for {len(factor)} observations, but the model "
            f"returns {count}."
        )
    return factor if factor.ndim else np.full(count, factor)
