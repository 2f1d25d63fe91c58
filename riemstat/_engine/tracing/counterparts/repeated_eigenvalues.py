"""`eigh` and `svd` for a geometry's functions: no finite derivative where a value repeats.

JAX divides by the gaps between the values. Where rounding alone splits a repeated value, the
derivative of the vectors is finite but wrong, and so would be the metric that comes from it.
An objective keeps JAX's derivative, with which a search can still end at such a point.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat._engine.tracing.counterparts.functions import eigh

_TIE = 1e-12  # a smaller relative gap leaves the derivative with under four digits


@jax.custom_jvp
def _infinite_at_ties(columns: Array, values: Array) -> Array:
    """Return the vectors of these sorted values as they are."""
    return columns


@_infinite_at_ties.defjvp
def _infinite_at_ties_jvp(
    primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    columns, values = primals
    is_close = jnp.abs(jnp.diff(values)) < _TIE * jnp.abs(values[..., 1:])
    pad = lambda *ends: jnp.pad(is_close, [(0, 0)] * (values.ndim - 1) + [ends])
    missing = columns.shape[-1] - is_close.shape[-1]
    # It overflows in two steps, so that the zero of a vector that is not used stays zero.
    huge = jnp.where(pad(0, missing) | pad(1, missing - 1), 1e300, 1.0)[..., None, :]
    return _infinite_at_ties(columns, values), tangents[0] * huge * huge


def _eigh(a: Array, UPLO: str = "L") -> tuple[Array, Array]:
    values, vectors = eigh(a, UPLO)
    return values, _infinite_at_ties(vectors, values)


def _svd(
    a: Array, full_matrices: bool = True, compute_uv: bool = True, hermitian: bool = False
) -> Array | tuple[Array, ...]:
    if not compute_uv:
        return jnp.linalg.svd(a, full_matrices, False, hermitian)
    left, values, right = jnp.linalg.svd(a, full_matrices, True, hermitian)
    return _infinite_at_ties(left, values), values, _infinite_at_ties(right.mT, values).mT


DECOMPOSITIONS: dict[object, Callable[..., object]] = {np.linalg.eigh: _eigh, np.linalg.svd: _svd}
