"""Functions of symmetric matrices that can be used inside a metric or a density.

SciPy's versions cannot be compiled, and differentiating through `np.linalg.eigh` gives NaN where
eigenvalues repeat, as at the identity. These compile, and have derivatives there.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from riemstat._engine.callbacks import user_code
from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.tracing.traced_array import TracedArray, holds_traced, unwrap, wrap
from riemstat._numerics import matrix_functions
from riemstat._validation import as_float_array, first_true, name_row, require_finite
from riemstat.errors import InputError

__all__ = ["expm", "logm", "sqrtm"]


def expm(matrix: ArrayLike) -> np.ndarray:
    """Return the exponential of a symmetric matrix.

    Parameters
    ----------
    matrix : array_like, shape (..., n, n)

    Returns
    -------
    ndarray, shape (..., n, n)

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.linalg.expm([[0, 1], [1, 0]]).round(3)
    array([[1.543, 1.175],
           [1.175, 1.543]])
    """
    return _apply(matrix_functions.expm, matrix, "is too large: its exponential overflows")


def logm(matrix: ArrayLike) -> np.ndarray:
    """Return the logarithm of a symmetric positive definite matrix.

    Parameters
    ----------
    matrix : array_like, shape (..., n, n)

    Returns
    -------
    ndarray, shape (..., n, n)

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.linalg.logm([[2, 1], [1, 2]]).round(3)
    array([[0.549, 0.549],
           [0.549, 0.549]])
    """
    return _apply(matrix_functions.logm, matrix, "is not positive definite")


def sqrtm(matrix: ArrayLike) -> np.ndarray:
    """Return the positive square root of a symmetric positive definite matrix.

    Parameters
    ----------
    matrix : array_like, shape (..., n, n)

    Returns
    -------
    ndarray, shape (..., n, n)

    Examples
    --------
    >>> import riemstat as rs
    >>> rs.linalg.sqrtm([[5, 4], [4, 5]]).round(3)
    array([[2., 1.],
           [1., 2.]])
    """
    return _apply(matrix_functions.sqrtm, matrix, "is not positive definite")


def _asymmetric(matrix: Any) -> Any:
    gap = abs(matrix - matrix.swapaxes(-1, -2)).max(axis=(-1, -2))
    return gap > 1e-5 * abs(matrix).max(axis=(-1, -2))


def _on_one(_shared: None, matrix: Any, *, of: Callable[[Any], Any]) -> Any:
    # A matrix that is far from symmetric must not pass for its symmetric part.
    return of((matrix + matrix.T) / 2) * jnp.where(_asymmetric(matrix), jnp.nan, 1.0)


def _apply(function: Callable[[Any], Any], matrix: Any, fault: str) -> Any:
    if holds_traced(matrix):
        each = jnp.vectorize(lambda a: _on_one(None, a, of=function), signature="(n,n)->(n,n)")
        result = each(1.0 * unwrap(matrix, stack=True))
        return wrap(result) if holds_traced(matrix, TracedArray) else result
    array = as_float_array(matrix, "matrix")
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or not array.shape[-1]:
        raise InputError(f"`matrix` must have shape (..., n, n), not {array.shape}.")
    rows = array.reshape(-1, *array.shape[-2:])
    result = map_rows(_on_one, None, [rows], of=function).reshape(array.shape)
    failed = ~np.isfinite(result).all(axis=(-1, -2))
    if failed.any() and not user_code.is_unchecked():
        require_finite(array, "matrix", 2)
        index = first_true(failed)
        if _asymmetric(array[index]):
            fault = "is not symmetric; scipy.linalg has the function for general matrices"
        raise InputError(f"{name_row('matrix', index)} {fault}.")
    return result
