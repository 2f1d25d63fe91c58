"""An exact draw of three positive numbers, given their sum S and product P. In JAX.

Let a < b < c be the roots of t (S - t)² = 4P. One of the numbers, t, has the conditional density
1 / sqrt(t (t - a) (b - t) (c - t)) on (a, b). So t = ab / (b cn²w + a sn²w), where w is uniform on
(0, K) and the Jacobi functions have k'² = a (c - b) / (b (c - a)). On the first third of that range
t is the least of the three. It is drawn there, and the other two follow without cancellation, both
when the numbers are nearly equal and when they are hundreds of powers of ten apart.
"""

import math
from typing import Any

import jax.numpy as jnp

_HALF_ROOT_3 = math.sqrt(3) / 2
_LANDEN_STEPS = 12  # enough for any k' above the least
_LEAST_MODULUS = 1e-280


def draw_triple(values: Any, level: Any) -> Any:
    """Return a triple in ascending order from a uniform `level`; NaN if the curve is degenerate."""
    total = values[0] + values[1] + values[2]
    x, y, z = values[0] / total, values[1] / total, values[2] / total
    # In units of S, the roots are 4/3 sin² of θ, π/3 - θ and π/3 + θ, where sin² 3θ = 27P.
    sin_3 = math.sqrt(27) * jnp.sqrt(x) * jnp.sqrt(y) * jnp.sqrt(z)
    gaps = (1 + 6 * z) * (x - y) ** 2 + (1 + 6 * x) * (y - z) ** 2 + (1 + 6 * y) * (z - x) ** 2
    cos_rest, sin_rest = _trisect(sin_3, jnp.sqrt(gaps / 2))  # of π/6 - θ
    cos = _HALF_ROOT_3 * cos_rest + sin_rest / 2
    sin = sin_3 / (4 * cos**2 - 1)
    root_a, b = sin / _HALF_ROOT_3, (cos_rest / 2 + _HALF_ROOT_3 * sin_rest) ** 2 / 0.75
    b_less_a, c_less_b = 2 * sin_rest * cos_rest / _HALF_ROOT_3, 2 * sin * cos / _HALF_ROOT_3

    modulus = root_a * jnp.sqrt(c_less_b / (b * (c_less_b + b_less_a)))
    cs_squared = _jacobi_cs(level / 3, modulus) ** 2
    share = b / (b * cs_squared + root_a**2)
    root_t = root_a * jnp.sqrt(share * (1 + cs_squared))
    b_less_t = b_less_a * share * cs_squared
    discriminant = b_less_a / (b * (1 + cs_squared)) * b_less_t * (c_less_b + b_less_t)
    largest = (1 - root_t**2 + jnp.sqrt(discriminant)) / 2
    middle = (sin_3 / root_t) ** 2 / (27 * largest)
    drawn = jnp.stack([total * root_t * root_t, total * middle, total * largest])
    return jnp.where((gaps > 0) & (modulus > _LEAST_MODULUS), drawn, jnp.nan)


def _trisect(cos_3: Any, sin_3: Any) -> tuple[Any, Any]:
    """Return the cosine and sine of a third of an acute angle, by Newton's method."""
    cos = _HALF_ROOT_3 + cos_3 * (0.162 - 0.028 * cos_3)
    for _ in range(3):
        cos = (8 * cos**3 + cos_3) / (12 * cos**2 - 3)
    return cos, sin_3 / (4 * cos**2 - 1)


def _jacobi_cs(share: Any, modulus: Any) -> Any:
    """Return cn / sn at `share` of the quarter period, for the complementary modulus k'.

    It is Gauss's transformation, as in Bulirsch, "Numerical calculation of elliptic integrals and
    elliptic functions". Every term is positive, so the relative error is small for any k'.
    """
    means = [(jnp.ones_like(modulus), modulus)]
    for _ in range(_LANDEN_STEPS):
        arithmetic, geometric = means[-1]
        means.append(((arithmetic + geometric) / 2, jnp.sqrt(arithmetic * geometric)))
    limit = means.pop()[0]
    cs, dn = limit / jnp.tan(share * math.pi / 2), 1.0
    for arithmetic, geometric in reversed(means):
        square = cs * cs
        cs, dn = cs * dn, (geometric * limit + square) / (arithmetic * limit + square)
        limit = arithmetic
    return cs
