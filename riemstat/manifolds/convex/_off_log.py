"""The off-log metric on correlation matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense
from riemstat._numerics.divided_differences import EXP
from riemstat._numerics.matrix_functions import expm, logm, spectrum
from riemstat._numerics.newton import Damping, damped_newton
from riemstat._numerics.spectral import Spectrum, apply, derivative
from riemstat.geometry.signatures import Array
from riemstat.manifolds.convex._isometry import FlatPullback
from riemstat.manifolds.spd._symmetric import log_entry_volume, log_sinh_ratios

_SOLVED, _ENOUGH = 1e-14, 1e-9  # the largest log of a diagonal entry


def off_diagonal(matrix: Array) -> Array:
    """Return the symmetric part, with zeros on its diagonal."""
    return jnp.where(np.eye(len(matrix), dtype=bool), 0.0, dense.symmetrize(matrix))


def pair_basis(n: int) -> np.ndarray:
    """Return an orthonormal basis of the symmetric matrices that have zeros on the diagonal."""
    rows, columns = (np.eye(n)[at] for at in np.triu_indices(n, 1))
    upper = rows[:, :, None] * columns[:, None]
    return (upper + upper.mT) / np.sqrt(2)


class OffLog(FlatPullback, jax=True):
    """The metric that makes φ(C), the off-diagonal part of logm(C), an isometry.

    Every symmetric matrix with a zero diagonal is φ of one correlation matrix (Archakov and Hansen,
    "A new parametrization of correlation matrices"). Each pair of variables counts twice.
    """

    has_infinite_volume = True

    def forward(self, point: Array) -> Array:
        return off_diagonal(logm(point))

    def inverse(self, image: Array) -> Array:
        return off_diagonal(expm(_completed(image))) + jnp.eye(len(image))

    def basis(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((n, n)), pair_basis(n)

    def pull(self, change: Array, point: Array) -> Array:
        log = spectrum(logm(point))
        return off_diagonal(derivative(EXP, log, _completed_change(log, change)))

    def log_area_density(self, point: Array) -> Array:
        """Return −log det Dφ⁻¹. That is Dexpm's, divided by that of its block on the diagonal."""
        n, log = len(point), logm(point)
        whole = (n + 1) / 2 * jnp.trace(log) + log_sinh_ratios(log)
        return log_entry_volume(n) - whole + dense.log_abs_det(_diagonal_block(spectrum(log)))


def _diagonal_block(log: Spectrum) -> Array:
    """Return the derivative of the diagonal of expm(A) by the diagonal of A."""
    identity = jnp.eye(len(log.values))
    return jax.vmap(lambda e: jnp.sum(derivative(EXP, log, e * identity) * identity, 0))(identity)


def _completed_change(log: Spectrum, change: Array) -> Array:
    """Add to a change of A the diagonal that keeps the diagonal of expm(A) as it is."""
    drift = jnp.diagonal(derivative(EXP, log, change))
    # JAX can transpose a product with the inverse, but not the unrolled solve.
    inverse = dense.solve(_diagonal_block(log), jnp.eye(len(drift)))
    return change - jnp.diag(dense.matmul(inverse, drift))


class _Iterate(NamedTuple):
    diagonal: Array
    step: Array
    merit: Array


@jax.custom_jvp
def _completed(image: Array) -> Array:
    """Add the diagonal for which the exponential has a unit diagonal, found by Newton's method."""

    def try_step(last: _Iterate, size: Array) -> _Iterate:
        diagonal = last.diagonal + size * last.step
        log = spectrum(image + jnp.diag(diagonal))
        entries = jnp.diagonal(apply(EXP, log))
        step = -dense.solve(_diagonal_block(log) / entries[:, None], jnp.log(entries))
        return _Iterate(diagonal, step, jnp.abs(jnp.log(entries)).max())

    zeros = jnp.zeros(len(image))
    found = damped_newton(
        try_step,
        _Iterate(zeros, zeros, jnp.asarray(jnp.inf)),
        is_done=lambda now: now.iterate.merit < _SOLVED,
        damping=Damping(smallest=1e-4),
        most_trials=200,
    ).iterate
    return jnp.where(found.merit < _ENOUGH, image + jnp.diag(found.diagonal), jnp.nan)


@_completed.defjvp
def _completed_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    log = _completed(*primals)
    return log, _completed_change(spectrum(log), *tangents)
