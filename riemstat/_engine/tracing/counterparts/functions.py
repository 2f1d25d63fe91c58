"""JAX's version of a function of NumPy, mended where it means something else."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import dense

_RANK_TOLERANCE = 1e-15  # NumPy's, in `pinv`


def constant_outside(mask: Array, x: Array) -> Array:
    """Return x, with no derivative where `mask` is false: a NaN from there stays out of it."""
    return jnp.where(mask, x, lax.stop_gradient(x))


def _from_triangle(a: Array, is_upper: bool) -> Array:
    """LAPACK reads one triangle of a symmetric matrix. JAX would average the two."""
    keep = np.tri(a.shape[-1], dtype=bool)
    return jnp.where(keep.T if is_upper else keep, a, jnp.swapaxes(a, -1, -2)) * 1.0


def _cholesky(a: Array, upper: bool = False) -> Array:
    full = _from_triangle(a, upper)
    lower = dense.cholesky(full) if a.ndim == 2 else jnp.linalg.cholesky(full)
    return jnp.swapaxes(lower, -1, -2) if upper else lower


def _eigh(a: Array, UPLO: str = "L") -> tuple[Array, Array]:
    return jnp.linalg.eigh(_from_triangle(a, UPLO.upper() == "U"), UPLO=UPLO.upper())


def _solve(a: Array, b: Array) -> Array:
    # LAPACK costs a microsecond a call, and keeps a loop from being compiled whole.
    if a.ndim == 2 and b.ndim <= 2:
        return dense.solve(jnp.asarray(a, float), jnp.asarray(b, float))
    return jnp.linalg.solve(a, b)


def _pinv(a: Array, rcond: float = _RANK_TOLERANCE) -> Array:
    return jnp.linalg.pinv(a, rtol=rcond)


_LINALG: dict[str, Callable[..., Any] | None] = {
    "cholesky": _cholesky,
    "eigh": _eigh,
    "eigvalsh": lambda a, UPLO="L": _eigh(a, UPLO)[0],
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
    if getattr(np, name, None) is function:
        return getattr(jnp, name, None)
    if not (isinstance(function, np.ufunc) or module.startswith("scipy.special")):
        return None
    from riemstat._engine.tracing.counterparts import special

    return special.FUNCTIONS.get(name)
