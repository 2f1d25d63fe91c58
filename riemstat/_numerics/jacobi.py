"""The plane rotation of Jacobi's eigenvalue method, on numbers or on arrays of them alike."""

import jax.numpy as jnp
from jax import Array


def rotation(first: Array, second: Array, off: Array) -> tuple[Array, Array]:
    """Return tan θ and cos θ of the smaller rotation that diagonalizes [[a, b], [b, d]].

    With τ = (d − a) / 2b, tan θ = sign(τ) / (|τ| + √(1 + τ²)) (Golub and Van Loan, "Matrix
    Computations"). Only the ratio τ is squared, so the entries may be of any scale.
    """
    ratio = jnp.where(off == 0, jnp.inf, (second - first) / (2 * off))
    tangent = 1 / (ratio + jnp.copysign(jnp.sqrt(1 + ratio * ratio), ratio))
    return tangent, 1 / jnp.sqrt(1 + tangent * tangent)


def rotate(x: Array, y: Array, tangent: Array, cosine: Array) -> tuple[Array, Array]:
    """Return x cos θ − y sin θ and y cos θ + x sin θ."""
    return cosine * (x - tangent * y), cosine * (y + tangent * x)
