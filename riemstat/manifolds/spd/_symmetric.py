"""The space of symmetric matrices: its orthonormal basis, and volumes in it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._numerics.dense import log_abs_det, matmul, symmetrize
from riemstat._numerics.divided_differences import EXP
from riemstat._numerics.eigen import diagonalize
from riemstat._numerics.series import coth_series
from riemstat._numerics.spectral import Spectrum, congruence, derivative, with_value


def dimension(n: int) -> int:
    """Return the number of entries on and above the diagonal."""
    return n * (n + 1) // 2


def log_entry_volume(n: int) -> float:
    """Return the log Frobenius volume of a unit cube of the entries on and above the diagonal."""
    return n * (n - 1) / 4 * math.log(2)


def basis(factor: Array) -> Array:
    """Return ``factor @ e @ factor.T`` for each e of the orthonormal basis, shape (dim, n, n)."""
    rows, columns, weights = _upper_entries(len(factor))
    left, right = factor.T[rows] * weights[:, None], factor.T[columns]
    return jax.vmap(symmetrize)(left[:, :, None] * right[:, None, :])


def coordinates(a: Array) -> Array:
    """Return the coordinates of symmetric matrices in the orthonormal basis, shape (..., dim)."""
    rows, columns, weights = _upper_entries(a.shape[-1])
    return a[..., rows, columns] * weights


def from_coordinates(values: Array, n: int) -> Array:
    """Return the symmetric matrix that has these coordinates; further axes are carried along."""
    rows, columns, weights = _upper_entries(n)
    place = np.zeros((n, n), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return values[place] * (1 / weights[place]).reshape(n, n, *[1] * (values.ndim - 1))


def _upper_entries(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, columns = np.triu_indices(n)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2))


@jax.custom_jvp
def log_sinh_ratios(a: Array) -> Array:
    """Return the sum of log(sinh u / u) over the half gaps u between pairs of a's eigenvalues.

    This is the log determinant of the derivative of expm at a, less (n + 1) tr(a) / 2.
    """
    values, _ = diagonalize(a)
    gap = jnp.abs(values[:, None] - values)
    return jnp.sum(gap / 2 + jnp.log(jnp.where(gap == 0, 1.0, -jnp.expm1(-gap) / gap))) / 2


@log_sinh_ratios.defjvp
def _log_sinh_ratios_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_sinh_ratios(*primals), jnp.sum(_gradient(*primals) * tangents[0])


@jax.custom_jvp
def _gradient(a: Array) -> Array:
    values, vectors = diagonalize(a)
    u = (values[:, None] - values) / 2
    langevin = jnp.where(jnp.abs(u) < 0.1, u * coth_series(u * u), 1 / jnp.tanh(u) - 1 / u)
    return symmetrize(matmul(vectors * jnp.sum(langevin, axis=1) / 2, vectors.T))


@_gradient.defjvp
def _gradient_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _gradient(*primals), jax.jvp(jax.grad(_by_determinant), primals, tangents)[1]


def _by_determinant(a: Array) -> Array:
    """`log_sinh_ratios` from a dim x dim determinant: dearer, but smooth as it is written."""
    values, vectors = diagonalize(a)
    identity = jnp.eye(len(a))
    centred = values - (values.max() + values.min()) / 2
    diagonal = with_value(congruence(vectors.T, a), jnp.diag(centred))
    spectrum = Spectrum(diagonal, centred, identity)
    images = jax.vmap(lambda e: derivative(EXP, spectrum, e))(basis(identity))
    return log_abs_det(coordinates(images)) - (len(a) + 1) / 2 * jnp.trace(diagonal)
