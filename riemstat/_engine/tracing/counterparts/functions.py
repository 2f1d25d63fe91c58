"""JAX's version of a function of NumPy, mended where it means something else."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense, series

_RANK_TOLERANCE = 1e-15  # NumPy's, in `pinv`


def constant_outside(mask: Array, x: Array) -> Array:
    """Return x, with no derivative where `mask` is false: a NaN from there stays out of it."""
    return jnp.where(mask, x, lax.stop_gradient(x))


def _hypot(x: Array, y: Array) -> Array:
    """JAX's own has no curvature where |x| = |y|, since `maximum` averages the slopes at a tie."""
    x, y = jnp.abs(x), jnp.abs(y)
    longer, shorter = jnp.where(x < y, y, x), jnp.where(x < y, x, y)
    ratio = shorter / jnp.where(longer == 0, 1.0, longer)
    length = longer * jnp.sqrt(1 + jnp.square(ratio))
    return jnp.where(jnp.isinf(x) | jnp.isinf(y), jnp.inf, length)


def _sinc(x: Array) -> Array:
    """The derivatives of JAX's own lose their digits near zero."""
    return series.sine_ratio((jnp.pi * x) ** 2, curvature=1)


def _from_triangle(a: Array, is_upper: bool) -> Array:
    """LAPACK reads one triangle of a symmetric matrix. JAX would average the two."""
    keep = np.tri(a.shape[-1], dtype=bool)
    return jnp.where(keep.T if is_upper else keep, a, jnp.swapaxes(a, -1, -2)) * 1.0


def _cholesky(a: Array, upper: bool = False) -> Array:
    full = _from_triangle(a, upper)
    lower = dense.cholesky(full) if a.ndim == 2 else jnp.linalg.cholesky(full)
    return jnp.swapaxes(lower, -1, -2) if upper else lower


def eigh(a: Array, UPLO: str = "L") -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors, reading the triangle that NumPy reads."""
    return jnp.linalg.eigh(_from_triangle(a, UPLO.upper() == "U"), UPLO=UPLO.upper())


def _solve(a: Array, b: Array) -> Array:
    # LAPACK costs a microsecond a call, and keeps a loop from being compiled whole.
    if a.ndim == 2 and b.ndim <= 2:
        return dense.solve(jnp.asarray(a, float), jnp.asarray(b, float))
    return jnp.linalg.solve(a, b)


def _pinv(a: Array, rcond: float = _RANK_TOLERANCE) -> Array:
    return jnp.linalg.pinv(a, rtol=rcond)


_NUMPY: dict[str, Callable[..., Array]] = {"hypot": _hypot, "sinc": _sinc}
_LINALG: dict[str, Callable[..., Any] | None] = {
    "cholesky": _cholesky,
    "eigh": eigh,
    "eigvalsh": lambda a, UPLO="L": eigh(a, UPLO)[0],
    "inv": lambda a: _solve(a, jnp.eye(len(a))) if a.ndim == 2 else jnp.linalg.inv(a),
    "solve": _solve,
    "pinv": _pinv,
    # The values decide whether their results are real, or what shape they have.
    "eig": None,
    "eigvals": None,
}


def counterpart(function: Callable[..., Any]) -> Callable[..., Any] | None:
    """Return the JAX function for one of NumPy or `scipy.special`, if there is one."""
    name, module = function.__name__, getattr(function, "__module__", None) or ""
    if module.startswith("numpy.linalg"):
        return _LINALG.get(name, getattr(jnp.linalg, name, None))
    if module.startswith("numpy.fft"):
        return getattr(jnp.fft, name, None)
    is_special = module.startswith("scipy.special") or function is np.i0
    if getattr(np, name, None) is function and not is_special:
        return _NUMPY.get(name, getattr(jnp, name, None))
    if not (is_special or isinstance(function, np.ufunc)):
        return None
    from riemstat._engine.tracing.counterparts import special

    return special.FUNCTIONS.get(name)
