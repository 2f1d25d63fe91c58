"""Functions of one symmetric matrix, differentiable to any order even at repeated eigenvalues.

Each reads the symmetric part of its arguments and returns an exactly symmetric matrix, which is
NaN outside the function's domain.
"""

import jax
import jax.numpy as jnp
from jax import Array

from riemstat._numerics.divided_differences import EXP, INV_SQRT, LOG, SQRT
from riemstat._numerics.eigen import diagonalize, diagonalize_positive, eigh
from riemstat._numerics.spectral import Spectrum, apply

__all__ = [
    "eigh",
    "expm",
    "inv_sqrtm",
    "log_spectrum",
    "logm",
    "positive_spectrum",
    "spectrum",
    "sqrtm",
]


def spectrum(a: Array) -> Spectrum:
    """Decompose a symmetric matrix once, for several functions of it."""
    a = jnp.asarray(a, dtype=float)
    return Spectrum(a, *diagonalize(a))


def positive_spectrum(a: Array) -> Spectrum:
    """Decompose a positive definite matrix, keeping its small eigenvalues accurate."""
    a = jnp.asarray(a, dtype=float)
    return Spectrum(a, *diagonalize_positive(a))


def log_spectrum(positive: Spectrum) -> Spectrum:
    """Return the logarithm of a decomposed matrix, itself decomposed."""
    return Spectrum(apply(LOG, positive), jnp.log(positive.values), positive.vectors)


@jax.jit
def expm(a: Array) -> Array:
    """Return the exponential of a symmetric matrix."""
    return apply(EXP, spectrum(a))


@jax.jit
def logm(a: Array) -> Array:
    """Return the logarithm of a positive definite matrix."""
    return apply(LOG, positive_spectrum(a))


@jax.jit
def sqrtm(a: Array) -> Array:
    """Return the square root of a positive semidefinite matrix."""
    a, values, vectors = spectrum(a)
    rounding = 4 * len(a) * jnp.finfo(a.dtype).eps * values.max()
    values = jnp.where(values < -rounding, jnp.nan, jnp.maximum(values, 0.0))
    return apply(SQRT, Spectrum(a, values, vectors))


@jax.jit
def inv_sqrtm(a: Array) -> Array:
    """Return the inverse square root of a positive definite matrix."""
    return apply(INV_SQRT, positive_spectrum(a))
