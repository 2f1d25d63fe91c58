"""The common families of `scipy.stats`, in JAX, with SciPy's parameters and edge cases.

The densities are those of SciPy's reference guide, in the standardized z = (x − loc) / scale.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import (
    betainc,
    erf,
    erfc,
    gammainc,
    gammaincc,
    gammaln,
    i0e,
    log_ndtr,
    multigammaln,
    ndtr,
)

from riemstat._engine.tracing.counterparts.functions import constant_outside
from riemstat._engine.tracing.counterparts.special import betaln, xlog1py, xlogy
from riemstat._numerics import dense

Formula = Callable[..., Array]
_LOG_2, _LOG_PI, _LOG_2PI = math.log(2), math.log(math.pi), math.log(2 * math.pi)


def _all_positive(*shapes: Array) -> Array:
    return functools.reduce(jnp.logical_and, [shape > 0 for shape in shapes], jnp.asarray(True))


class Family(NamedTuple):
    """Each formula takes z and the shape parameters, and is called only inside the support."""

    shapes: tuple[str, ...]
    log_density: Formula
    cdf: Formula | None = None
    sf: Formula | None = None
    support: Callable[..., tuple[Array | float, Array | float]] = lambda *_: (-jnp.inf, jnp.inf)
    is_valid: Formula = _all_positive
    is_open: bool = False  # whether the support leaves out its ends
    is_discrete: bool = False
    logcdf: Formula | None = None  # if the log of `cdf` would underflow
    logsf: Formula | None = None
    fixed: tuple[str, ...] = ()  # the arguments by which JAX cannot differentiate `cdf`


def _from(low: float, high: float = math.inf) -> Callable[..., tuple[float, float]]:
    return lambda *_: (low, high)


def _t_cdf(z: Array, df: Array) -> Array:
    # Near zero the tail's formula has an infinite derivative, so a series takes its place.
    is_small = jnp.abs(z) < 1e-3
    tail = betainc(df / 2, 0.5, df / (df + jnp.where(is_small, 1.0, z) ** 2)) / 2
    series = 0.5 + jnp.exp(_t_log_density(0.0 * z, df)) * z * (1 - (df + 1) * z**2 / (6 * df))
    return jnp.where(is_small, series, jnp.where(z < 0, tail, 1 - tail))


def _t_log_density(z: Array, df: Array) -> Array:
    df = jnp.minimum(df, 1e100)  # infinity gives the normal law
    return -betaln(df / 2, jnp.asarray(0.5)) - jnp.log(df) / 2 - (df + 1) / 2 * jnp.log1p(z**2 / df)


def _laplace_cdf(z: Array) -> Array:
    tail = jnp.exp(jnp.where(z > 0, -z, z)) / 2  # `abs` would have the wrong slope at zero
    return jnp.where(z > 0, 1 - tail, tail)


def _log_normal_mass(a: Array, b: Array) -> Array:
    """log(Φ(b) − Φ(a)), from the lower tail, where nothing cancels."""
    low, high = jnp.where(a > 0, -b, a), jnp.where(a > 0, -a, b)
    log_high = log_ndtr(jnp.minimum(high, 1e100))
    return log_high + jnp.log(-jnp.expm1(log_ndtr(jnp.maximum(low, -1e100)) - log_high))


def _is_share(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def _binomial(k: Array, n: Array, p: Array) -> Array:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + xlogy(k, p) + xlog1py(n - k, -p)


def _negative_binomial(k: Array, n: Array, p: Array) -> Array:
    return gammaln(n + k) - gammaln(k + 1) - gammaln(n) + n * jnp.log(p) + xlog1py(k, -p)


FAMILIES = {
    "norm": Family(
        (), lambda z: -(z**2 + _LOG_2PI) / 2, ndtr, lambda z: ndtr(-z),
        logcdf=log_ndtr, logsf=lambda z: log_ndtr(-z),
    ),
    "t": Family(("df",), _t_log_density, _t_cdf, lambda z, df: _t_cdf(-z, df), fixed=("df",)),
    "cauchy": Family(
        (), lambda z: -_LOG_PI - jnp.log1p(z**2),
        lambda z: jnp.arctan2(1.0, -z) / math.pi, lambda z: jnp.arctan2(1.0, z) / math.pi,
    ),
    "laplace": Family((), lambda z: -jnp.abs(z) - _LOG_2, _laplace_cdf, lambda z: _laplace_cdf(-z)),
    "logistic": Family(
        (), lambda z: -2 * jnp.logaddexp(z / 2, -z / 2),
        jax.nn.sigmoid, lambda z: jax.nn.sigmoid(-z),
        logcdf=jax.nn.log_sigmoid, logsf=lambda z: jax.nn.log_sigmoid(-z),
    ),
    "gumbel_r": Family(
        (), lambda z: -z - jnp.exp(-z),
        lambda z: jnp.exp(-jnp.exp(-z)), lambda z: -jnp.expm1(-jnp.exp(-z)),
        logcdf=lambda z: -jnp.exp(-z),
    ),
    "vonmises": Family(
        ("kappa",), lambda z, kappa: kappa * (jnp.cos(z) - 1) - _LOG_2PI - jnp.log(i0e(kappa)),
        is_valid=lambda kappa: kappa >= 0,
    ),
    "truncnorm": Family(
        ("a", "b"), lambda z, a, b: -(z**2 + _LOG_2PI) / 2 - _log_normal_mass(a, b),
        lambda z, a, b: jnp.exp(_log_normal_mass(a, z) - _log_normal_mass(a, b)),
        lambda z, a, b: jnp.exp(_log_normal_mass(z, b) - _log_normal_mass(a, b)),
        lambda a, b: (a, b), lambda a, b: a < b,
    ),
    "uniform": Family((), jnp.zeros_like, lambda z: z, lambda z: 1 - z, _from(0, 1)),
    "beta": Family(
        ("a", "b"), lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b),
        lambda z, a, b: betainc(a, b, z), lambda z, a, b: betainc(b, a, 1 - z),
        _from(0, 1), fixed=("a", "b"),
    ),
    "expon": Family(
        (), jnp.negative, lambda z: -jnp.expm1(-z), lambda z: jnp.exp(-z), _from(0),
        logsf=jnp.negative,
    ),
    "gamma": Family(
        ("a",), lambda z, a: xlogy(a - 1, z) - z - gammaln(a),
        lambda z, a: gammainc(a, z), lambda z, a: gammaincc(a, z), _from(0),
    ),
    "chi2": Family(
        ("df",), lambda z, df: xlogy(df / 2 - 1, z) - z / 2 - gammaln(df / 2) - df / 2 * _LOG_2,
        lambda z, df: gammainc(df / 2, z / 2), lambda z, df: gammaincc(df / 2, z / 2), _from(0),
    ),
    "invgamma": Family(
        ("a",), lambda z, a: -(a + 1) * jnp.log(z) - gammaln(a) - 1 / z,
        lambda z, a: gammaincc(a, 1 / z), lambda z, a: gammainc(a, 1 / z), _from(0), is_open=True,
    ),
    "lognorm": Family(
        ("s",), lambda z, s: -((jnp.log(z) / s) ** 2 + _LOG_2PI) / 2 - jnp.log(s * z),
        lambda z, s: ndtr(jnp.log(z) / s), lambda z, s: ndtr(-jnp.log(z) / s), _from(0),
        is_open=True,
        logcdf=lambda z, s: log_ndtr(jnp.log(z) / s), logsf=lambda z, s: log_ndtr(-jnp.log(z) / s),
    ),
    "halfnorm": Family(
        (), lambda z: (_LOG_2 - _LOG_PI - z**2) / 2,
        lambda z: erf(z / math.sqrt(2)), lambda z: erfc(z / math.sqrt(2)), _from(0),
    ),
    "halfcauchy": Family(
        (), lambda z: _LOG_2 - _LOG_PI - jnp.log1p(z**2),
        lambda z: 2 / math.pi * jnp.arctan(z), lambda z: 2 / math.pi * jnp.arctan2(1.0, z),
        _from(0),
    ),
    "weibull_min": Family(
        ("c",), lambda z, c: jnp.log(c) + xlogy(c - 1, z) - z**c,
        lambda z, c: -jnp.expm1(-(z**c)), lambda z, c: jnp.exp(-(z**c)), _from(0),
        logsf=lambda z, c: -(z**c),
    ),
    "pareto": Family(
        ("b",), lambda z, b: jnp.log(b) - (b + 1) * jnp.log(z),
        lambda z, b: 1 - z**-b, lambda z, b: z**-b, _from(1),
    ),
    "poisson": Family(
        ("mu",), lambda k, mu: xlogy(k, mu) - gammaln(k + 1) - mu,
        lambda k, mu: gammaincc(k + 1, mu), lambda k, mu: gammainc(k + 1, mu),
        _from(0), lambda mu: mu >= 0, is_discrete=True,
    ),
    "bernoulli": Family(
        ("p",), lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p), lambda k, p: 1 - p, lambda k, p: p,
        _from(0, 1), _is_share, is_discrete=True,
    ),
    "binom": Family(
        ("n", "p"), _binomial,
        lambda k, n, p: betainc(n - k, k + 1, 1 - p), lambda k, n, p: betainc(k + 1, n - k, p),
        lambda n, p: (0, n), lambda n, p: (n >= 0) & (n == jnp.floor(n)) & _is_share(p),
        is_discrete=True, fixed=("n",),
    ),
    "nbinom": Family(
        ("n", "p"), _negative_binomial,
        lambda k, n, p: betainc(n, k + 1, p), lambda k, n, p: betainc(k + 1, n, 1 - p),
        _from(0), lambda n, p: (n > 0) & (p > 0) & (p <= 1), is_discrete=True,
        fixed=("n",),
    ),
    "geom": Family(
        ("p",), lambda k, p: xlog1py(k - 1, -p) + jnp.log(p),
        lambda k, p: -jnp.expm1(xlog1py(k, -p)), lambda k, p: jnp.exp(xlog1py(k, -p)),
        _from(1), lambda p: (p > 0) & (p <= 1), is_discrete=True,
        logsf=lambda k, p: xlog1py(k, -p),
    ),
}  # fmt: skip


@functools.cache
def univariate(name: str, method: str) -> Formula:
    """Return a method of a family, as a function of x, loc, scale and the shape parameters."""
    family = FAMILIES[name]
    is_density, is_log = method.endswith(("pdf", "pmf")), method.startswith("log")

    def function(x: Array, loc: Array, scale: Array, *shapes: Array) -> Array:
        shift, unit = _masked(jnp.isfinite(x), loc, scale)
        z, (low, high) = (x - shift) / unit, family.support(*shapes)
        if is_density:
            log = _log_density(family, z, shapes, low, high)
            value = log - jnp.log(scale) if is_log else jnp.exp(log) / scale
        else:
            value = _tail(family, method, z, shapes, low, high)
        return jnp.where(family.is_valid(*shapes) & (scale > 0) & ~jnp.isnan(z), value, jnp.nan)

    return function


def _masked(is_inside: Array, *arrays: Array) -> list[Array]:
    """Outside the support a formula may be NaN, which must not reach the gradient."""
    return [constant_outside(is_inside, array) for array in arrays]


def _log_density(
    family: Family,
    z: Array,
    shapes: tuple[Array, ...],
    low: Array | float,
    high: Array | float,
) -> Array:
    if isinstance(low, float) and low == -math.inf:
        return family.log_density(z, *shapes)
    is_inside = (z > low) & (z < high) if family.is_open else (z >= low) & (z <= high)
    if family.is_discrete:
        is_inside &= z == jnp.floor(z)
    is_smooth = is_inside if family.is_discrete else (z > low) & (z < high)
    return jnp.where(is_inside, family.log_density(*_masked(is_smooth, z, *shapes)), -jnp.inf)


def _tail(
    family: Family,
    method: str,
    z: Array,
    shapes: tuple[Array, ...],
    low: Array | float,
    high: Array | float,
) -> Array:
    is_lower, is_log = method.endswith("cdf"), method.startswith("log")
    if family.is_discrete:
        z = jnp.floor(jax.lax.stop_gradient(z))
    is_inside = ((z >= low) if family.is_discrete else (z > low)) & (z < high)
    args = _masked(is_inside, z, *shapes)
    plain, log = (family.cdf, family.logcdf) if is_lower else (family.sf, family.logsf)
    assert plain is not None
    outside = jnp.where((z >= high) == is_lower, 1.0, 0.0)
    if not is_log:
        return jnp.where(is_inside, plain(*args), outside)
    if log is not None:
        return jnp.where(is_inside, log(*args), jnp.log(outside))
    other = family.sf if is_lower else family.cdf
    assert other is not None
    own, rest = plain(*args), other(*args)  # near 1, the other tail has the digits
    is_small = own < 0.5
    value = jnp.where(is_small, jnp.log(own), jnp.log1p(-jnp.where(is_small, 0.0, rest)))
    return jnp.where(is_inside, value, jnp.log(outside))


def _factor(matrix: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor of the lower triangle, as SciPy reads it, and the log det."""
    lower = dense.cholesky(jnp.tril(matrix) + jnp.tril(matrix, -1).T)
    return lower, 2 * jnp.sum(jnp.log(jnp.diagonal(lower)))


def _as_matrix(scale: Array, n: int) -> Array:
    return scale if scale.ndim == 2 else jnp.eye(n) * scale


def _multivariate_normal(x: Array, mean: Array, cov: Array) -> Array:
    n = len(cov) if cov.ndim else mean.size
    lower, log_det = _factor(_as_matrix(cov, n))
    x = x[..., None] if n == 1 and x.ndim < 2 else x
    whitened = dense.solve_lower(lower, (x - mean).reshape(-1, n).T)
    squares = jnp.sum(whitened**2, axis=0).reshape(x.shape[:-1])
    return jnp.squeeze(-(n * _LOG_2PI + log_det + squares) / 2)


def _dirichlet(x: Array, alpha: Array) -> Array:
    if len(x) == len(alpha) - 1:
        x = jnp.concatenate([x, 1 - jnp.sum(x, axis=0, keepdims=True)])
    is_valid = (
        (jnp.abs(jnp.sum(x, axis=0) - 1) <= 1e-9) & jnp.all(x >= 0, axis=0) & jnp.all(alpha > 0)
    )
    log = (
        jnp.sum(xlogy(alpha - 1, x.T), axis=-1) + gammaln(jnp.sum(alpha)) - jnp.sum(gammaln(alpha))
    )
    return jnp.squeeze(jnp.where(is_valid, log, jnp.nan))


def _wishart_terms(x: Array, df: Array, scale: Array) -> tuple[Array, ...]:
    n = len(x)
    if x.shape != (n, n):
        raise NotImplementedError
    constant = df * n / 2 * _LOG_2 + multigammaln(df / 2, n)
    return *_factor(x), *_factor(_as_matrix(scale, n)), jnp.where(df > n - 1, constant, jnp.nan)


def _wishart(x: Array, df: Array, scale: Array) -> Array:
    _, log_det, lower, log_det_scale, constant = _wishart_terms(x, df, scale)
    trace = jnp.trace(dense.solve_upper(lower.T, dense.solve_lower(lower, x)))
    return ((df - len(x) - 1) * log_det - trace - df * log_det_scale) / 2 - constant


def _inverse_wishart(x: Array, df: Array, scale: Array) -> Array:
    root, log_det, lower, log_det_scale, constant = _wishart_terms(x, df, scale)
    trace = jnp.sum(dense.solve_lower(root, lower) ** 2)
    return (df * log_det_scale - (df + len(x) + 1) * log_det - trace) / 2 - constant


# Each with its log density, and its parameters' defaults.
MULTIVARIATE: dict[str, tuple[Formula, dict[str, float | None]]] = {
    "multivariate_normal": (_multivariate_normal, {"mean": 0.0, "cov": 1.0}),
    "dirichlet": (_dirichlet, {"alpha": None}),
    "wishart": (_wishart, {"df": None, "scale": None}),
    "invwishart": (_inverse_wishart, {"df": None, "scale": None}),
}
