"""Turning LAPACK calls on stacks of matrices into loops over single ones.

JAX's CPU kernels split a stack among XLA's threads, and wait for them on one of those threads.
When as many such calls run at once as there are cores, none can finish.
"""

from typing import Any

import jax
from jax import lax
from jax.extend import core

_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"qr", "schur", "svd", "triangular_solve", "tridiagonal"}
)


def is_batched_lapack(equation: core.JaxprEqn) -> bool:
    """Tell whether this is a LAPACK call on a stack."""
    return equation.primitive.name in _LAPACK and equation.invars[0].aval.ndim > 2  # type: ignore[attr-defined]


def unbatched(value: Any) -> Any:
    """Return a jaxpr, or a parameter that may hold some, with every such call made a loop."""
    if isinstance(value, core.Jaxpr):  # first, since from JAX 0.11 on the two classes are one
        return value.replace(eqns=[_rewritten(equation) for equation in value.eqns])
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=unbatched(value.jaxpr))
    if isinstance(value, tuple) and any(isinstance(part, core.ClosedJaxpr) for part in value):
        parts = [unbatched(part) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value


def _rewritten(equation: core.JaxprEqn) -> core.JaxprEqn:
    if not is_batched_lapack(equation):
        return equation.replace(params={k: unbatched(v) for k, v in equation.params.items()})

    def loop(*stacks: Any) -> Any:
        if stacks[0].ndim > 2:
            return lax.map(lambda rows: loop(*rows), stacks)
        return equation.primitive.bind(*stacks, **equation.params)

    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
    (call,) = jax.make_jaxpr(jax.jit(loop))(*shapes).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
