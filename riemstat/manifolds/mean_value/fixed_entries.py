"""Derivatives of models that have an observation at a singular point, such as a dose of zero.

In (x / c) ** h or sqrt(d * t), the entry for x = 0 is zero whatever the parameters are, but the
chain rule makes its derivative 0 × ∞. So each step of the model is also run at parameters close
by, and an entry that is zero, or infinite, in both runs is treated as a constant.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from riemstat._engine.tracing.traced_function import TracedFunction


def may_have_fixed_entries(program: TracedFunction) -> bool:
    """Tell whether the data in a program hold a zero or an infinity."""
    return any(((array == 0) | np.isinf(array)).any() for array in program.numbers[:-1])


def evaluate(function: Callable[[Any], Any], point: Any) -> Any:
    """Return `function(point)`, with finite forward derivatives at such entries."""
    closed = jax.make_jaxpr(lambda x: function(x))(point)
    jaxpr, fixed = closed.jaxpr, lax.stop_gradient(point)
    offsets = 1e-7 * np.sqrt(np.arange(2.0, len(point) + 2))
    beside = fixed + offsets * jnp.where(fixed == 0, 1.0, fixed)
    here = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, point]))
    there = {**here, jaxpr.invars[0]: beside}
    for equation in jaxpr.eqns:
        for var, value, other in zip(equation.outvars, _run(equation, here), _run(equation, there)):
            if jnp.ndim(value) and value.dtype == float:
                is_fixed = (value == other) & ((value == 0) | jnp.isinf(value))
                value = jnp.where(is_fixed, lax.stop_gradient(value), value)
            here[var], there[var] = value, other
    return _read(jaxpr.outvars[0], here)


def _read(atom: Any, values: dict[Any, Any]) -> Any:
    return atom.val if isinstance(atom, core.Literal) else values[atom]


def _run(equation: core.JaxprEqn, values: dict[Any, Any]) -> list[Any]:
    primitive = equation.primitive
    arguments = [_read(atom, values) for atom in equation.invars]
    results = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]
