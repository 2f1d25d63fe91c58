"""Functions of one real matrix that need not be symmetric, differentiable to any order.

The methods are those of Higham, "Functions of Matrices", with fixed numbers of steps so that
reverse mode can pass through them. A result that has not converged is NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense

_TAYLOR_TERMS = 18  # enough at a norm of 1
_MOST_SQUARINGS = 40
_ROOTS, _ROOT_STEPS, _QUADRATURE_NODES = 7, 14, 8
_POLAR_STEPS = 12
_CONVERGED = 1e-6  # the relative change in the last step, whose square is what is left


def _norm(a: Array) -> Array:
    return jnp.abs(lax.stop_gradient(a)).sum(axis=0).max()


def _inverse(a: Array) -> Array:
    return dense.solve(a, jnp.eye(len(a)))


@jax.jit
def expm(a: Array) -> Array:
    """Return exp(A) = exp(A / 2ˢ)^(2ˢ), with Taylor's series for the inner one."""
    identity = jnp.eye(len(a))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(_norm(a), 1.0)))
    scaled = a * 0.5**squarings

    def horner(total: Array, k: Array) -> tuple[Array, None]:
        return identity + dense.matmul(scaled, total) / k, None

    def square(x: Array, k: Array) -> tuple[Array, None]:
        return lax.cond(k < squarings, lambda: dense.matmul(x, x), lambda: x), None

    series = lax.scan(horner, identity, jnp.arange(_TAYLOR_TERMS, 0.0, -1))[0]
    result = lax.scan(square, series, jnp.arange(_MOST_SQUARINGS))[0]
    return result * jnp.where(squarings <= _MOST_SQUARINGS, 1.0, jnp.nan)


def _root(a: Array) -> tuple[Array, Array]:
    """The principal square root, by Denman and Beavers's iteration with scaling."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        y, z = pair
        scale = jnp.exp(-sum(map(dense.log_abs_det, lax.stop_gradient(pair))) / (2 * len(a)))
        later = (scale * y + _inverse(z) / scale) / 2, (scale * z + _inverse(y) / scale) / 2
        return later, _norm(later[0] - y) / _norm(y)

    pair, changes = lax.scan(step, (a, jnp.eye(len(a))), length=_ROOT_STEPS)
    return pair[0], changes[-1]


@jax.jit
def logm(a: Array) -> Array:
    """Return the principal logarithm, log(A) = 2ˢ log(A^(1 / 2ˢ)).

    The inner one is ∫₀¹ X (I + t X)⁻¹ dt, with X = A^(1 / 2ˢ) − I, by Gauss's rule.
    """
    identity = jnp.eye(len(a))
    size = jnp.exp(dense.log_abs_det(lax.stop_gradient(a)) / len(a))
    size = jnp.where(jnp.abs(jnp.log(size)) < 1, 1.0, size)

    def halve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        # From R² − I = (R − I)(R + I), so that nothing cancels near the identity.
        root, change = _root(carry[0])
        return (root, dense.solve(root + identity, carry[1])), change

    (_, x), changes = lax.scan(halve, (a / size, a / size - identity), length=_ROOTS)

    def add(total: Array, node: Array) -> tuple[Array, None]:
        return total + node[1] / 2 * dense.solve(identity + (node[0] + 1) / 2 * x, x), None

    rule = jnp.transpose(jnp.array(np.polynomial.legendre.leggauss(_QUADRATURE_NODES)))
    log = 2**_ROOTS * lax.scan(add, jnp.zeros_like(a), rule)[0] + jnp.log(size) * identity
    return log * jnp.where((changes.max() < _CONVERGED) & (_norm(x) < 0.5), 1.0, jnp.nan)


@jax.jit
def polar(a: Array) -> Array:
    """Return A (A' A)^−½ for a tall or square A, by Newton's steps X ← (X + X⁻ᵀ) / 2 with scaling.

    A tall A is first reduced to a square one, by Gram-Schmidt done twice.
    """
    if a.shape[0] < a.shape[1]:
        return polar(a.T).T
    a = a / jnp.abs(lax.stop_gradient(a)).max()
    if a.shape[0] > a.shape[1]:
        basis = a
        for _ in range(2):
            basis = dense.solve_lower(dense.cholesky(dense.matmul(basis.T, basis)), basis.T).T
        return dense.matmul(basis, polar(dense.matmul(basis.T, a)))

    def step(x: Array, _: None) -> tuple[Array, Array]:
        inverse = _inverse(x).T
        scale = lax.stop_gradient(jnp.sum(inverse**2) / jnp.sum(x**2)) ** 0.25
        later = (scale * x + inverse / scale) / 2
        return later, _norm(later - x)

    factor, changes = lax.scan(step, a, length=_POLAR_STEPS)
    return factor * jnp.where(changes[-1] < _CONVERGED, 1.0, jnp.nan)
