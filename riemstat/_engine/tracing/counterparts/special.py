"""The functions of `scipy.special` that compile, each with SciPy's value on the whole real line."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from riemstat._numerics.series import polynomial

# JAX's others, such as the hypergeometric functions, are right on part of SciPy's domain only.
_AS_IN_JAX = """betainc digamma entr erf erfc erfinv expit gamma gammainc gammaincc
    gammaln gammasgn i0e i1e kl_div log_ndtr log_softmax logit logsumexp multigammaln ndtr
    ndtri polygamma rel_entr softmax"""
_ASYMPTOTIC_FROM = 25.0  # where erfc is about to underflow


def betaln(a: Array, b: Array) -> Array:
    """log |B(a, b)|. JAX's own is off by 1e-6 once an argument passes 8.

    For a large one, log Γ(b) − log Γ(a + b) comes from Stirling's series, where nothing cancels.
    """
    a, b = jnp.where(a < b, a, b) * 1.0, jnp.where(a < b, b, a) * 1.0
    is_large = (b > _ASYMPTOTIC_FROM) & (a > 0)
    x, y = jnp.where(is_large, a, 1.0), jnp.where(is_large, b, _ASYMPTOTIC_FROM)
    remainder = lambda z: (1 / 12 - (1 / 360 - (1 / 1260 - z**-2 / 1680) / z**2) / z**2) / z
    series = (
        x * (1 - jnp.log(y)) - (x + y - 0.5) * jnp.log1p(x / y) + remainder(y) - remainder(x + y)
    )
    return special.gammaln(a) + jnp.where(
        is_large, series, special.gammaln(b) - special.gammaln(a + b)
    )


def xlogy(x: Array, y: Array) -> Array:
    """x log y, which is 0 at x = 0, with a finite derivative at x = y = 0 too."""
    return special.xlogy(x, jnp.where((x == 0) & (y == 0), 1.0, y))


def xlog1py(x: Array, y: Array) -> Array:
    """x log(1 + y), likewise."""
    return special.xlog1py(x, jnp.where((x == 0) & (y == -1), 0.0, y))


def _beta(a: Array, b: Array) -> Array:
    sign = special.gammasgn(a) * special.gammasgn(b) * special.gammasgn(a + b)
    return sign * jnp.exp(betaln(a, b))


def _bessel(order: int, x: Array) -> Array:
    """I₀ or I₁; near zero by the series (DLMF 10.25.2), since JAX's |x| spoils the derivatives."""
    is_small = jnp.abs(x) < 1e-2
    coefficients = [1 / (math.factorial(k) * math.factorial(k + order)) for k in range(4)]
    series = (x / 2) ** order * polynomial(x * x / 4, coefficients)
    closed = (special.i0, special.i1)[order](jnp.where(is_small, 1.0, x))
    return jnp.where(is_small, series, closed)


def _erfcx(x: Array) -> Array:
    """exp(x²) erfc(x); far out, by the asymptotic series (DLMF 7.12.1)."""
    is_near = x < _ASYMPTOTIC_FROM
    near, far = jnp.where(is_near, x, _ASYMPTOTIC_FROM), jnp.where(is_near, _ASYMPTOTIC_FROM, x)
    series = jnp.ones_like(far)
    for k in range(8, 0, -1):
        series = 1 - (2 * k - 1) / (2 * far**2) * series
    closed = jnp.exp(near**2) * special.erfc(near)
    return jnp.where(is_near, closed, series / (far * math.sqrt(math.pi)))


def _exprel(x: Array) -> Array:
    """(exp(x) − 1) / x."""
    is_small = jnp.abs(x) < 1e-3
    large = jnp.where(is_small, 1.0, x)
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6))))
    return jnp.where(is_small, series, jnp.expm1(large) / large)


def _box_cox(log: Array, power: Array) -> Array:
    at_zero = jnp.where(power > 0, -1 / jnp.where(power > 0, power, 1.0), -jnp.inf)
    finite = jnp.where(log == -jnp.inf, 0.0, log)
    return jnp.where(log == -jnp.inf, at_zero, finite * _exprel(power * finite))


def _huber(delta: Array, r: Array) -> Array:
    loss = jnp.where(jnp.abs(r) <= delta, r**2 / 2, delta * (jnp.abs(r) - delta / 2))
    return jnp.where(delta < 0, jnp.inf, loss)


def _pseudo_huber(delta: Array, r: Array) -> Array:
    loss = r**2 / (1 + jnp.sqrt(1 + (r / delta) ** 2))
    return jnp.where(delta < 0, jnp.inf, jnp.where(delta == 0, 0.0, loss))


FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: getattr(special, name) for name in _AS_IN_JAX.split()},
    **{name: getattr(jnp, name) for name in ("cbrt", "exp2", "expm1", "log1p")},
    "xlogy": xlogy,
    "xlog1py": xlog1py,
    "beta": _beta,
    "betaln": betaln,
    "psi": special.digamma,
    "log_expit": jax.nn.log_sigmoid,
    "softplus": jax.nn.softplus,
    "i0": lambda x: _bessel(0, x),
    "i1": lambda x: _bessel(1, x),
    "erfcx": _erfcx,
    "erfcinv": lambda x: -special.ndtri(x / 2) / math.sqrt(2),
    "exprel": _exprel,
    "exp10": lambda x: 10.0**x,
    "loggamma": lambda x: jnp.where(x < 0, jnp.nan, special.gammaln(x)),
    "factorial": lambda n: jnp.where(n < 0, 0.0, special.gamma(jnp.maximum(n, 0) + 1.0)),
    "boxcox": lambda x, power: _box_cox(jnp.log(x), power),
    "boxcox1p": lambda x, power: _box_cox(jnp.log1p(x), power),
    "huber": _huber,
    "pseudo_huber": _pseudo_huber,
    "chdtr": lambda df, x: special.gammainc(df / 2, x / 2),
    "chdtrc": lambda df, x: special.gammaincc(df / 2, x / 2),
}
