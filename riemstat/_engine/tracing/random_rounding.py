"""How far rounding can move a function's value: evaluating it with its last digits disturbed.

This is the stochastic arithmetic of La Porte and Vignes, applied to the operations whose last digit
depends on the library and on the processor.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.extend import core

from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.traced_function import TracedFunction
from riemstat._engine.xla.rewriting import array_type, rewritten

_ELEMENTARY = frozenset(
    {"exp", "exp2", "expm1", "log", "log1p", "logistic", "pow", "integer_pow", "cbrt", "rsqrt"}
    | {"sin", "cos", "tan", "asin", "acos", "atan", "atan2", "erf", "erfc", "lgamma", "digamma"}
    | {"sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}
)
_DISTURBANCE = 32 * np.finfo(float).eps


@compiled
def evaluate_rounded(function: TracedFunction, *args: jax.Array, seed: int) -> jax.Array:
    """Call a traced function, with each elementary function off by a few last digits."""
    rng = np.random.default_rng(seed)

    def disturbed(equation: core.JaxprEqn) -> Callable[..., jax.Array] | None:
        if equation.primitive.name not in _ELEMENTARY:
            return None
        result = array_type(equation.outvars[0])
        if result.dtype != float:
            return None
        factor = 1 + _DISTURBANCE * rng.uniform(-1, 1, result.shape)
        return lambda *operands: factor * equation.primitive.bind(*operands, **equation.params)

    closed = jax.make_jaxpr(lambda *each: function(*each))(*args)
    return core.jaxpr_as_fun(rewritten(closed, [disturbed]))(*args)[0]
