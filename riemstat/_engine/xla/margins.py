"""By how much a predicate holds or fails, read from its jaxpr, so that a search can follow it.

A comparison a > b has the margin a − b. "And" takes the least of its margins, "or" the greatest,
and "not" changes the sign (the robustness of Fainekos and Pappas, "Robustness of temporal logic
specifications for continuous-time signals").
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

_SIGNS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_MOVES = ("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "transpose")


class _Value(NamedTuple):
    array: Array
    margin: Array | None = None  # of a truth value, or of a number that was cast from one
    terms: tuple[Array, ...] = ()  # the margins of which it is a conjunction
    varies: bool = False  # with the point


def margins(predicate: Callable[[Array], Array], point: Array) -> Array:
    """Return numbers that are all positive where the predicate holds, apart from its boundary.

    A condition that is no comparison of floats has an infinite margin.
    """
    (result,) = _run(jax.make_jaxpr(predicate)(point), [_Value(point, varies=True)])
    return jnp.concatenate([jnp.ravel(term) for term in _terms(result)])


def _margin(value: _Value) -> Array:
    if value.margin is not None:
        return value.margin
    if value.varies and _is_float(value):
        return value.array
    return jnp.where(value.array > 0, jnp.inf, -jnp.inf)


def _terms(*values: _Value) -> tuple[Array, ...]:
    return tuple(term for value in values for term in value.terms or (_margin(value),))


def _is_float(value: _Value) -> bool:
    return jnp.issubdtype(jnp.result_type(value.array), jnp.floating)


def _run(closed: core.ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr = closed.jaxpr
    values = [*map(_Value, closed.consts), *arguments]
    return _run_from(jaxpr, 0, dict(zip([*jaxpr.constvars, *jaxpr.invars], values)))


def _run_from(jaxpr: core.Jaxpr, first: int, known: dict[core.Var, _Value]) -> list[_Value]:
    def read(atom: core.Var | core.Literal) -> _Value:
        return _Value(jnp.asarray(atom.val)) if isinstance(atom, core.Literal) else known[atom]

    def in_case(at: int, index: Array) -> list[_Value]:
        return _run_from(jaxpr, at + 1, known | {jaxpr.eqns[at].outvars[0]: _Value(index)})

    for at, equation in enumerate(jaxpr.eqns[first:], first):
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "argmax" and _is_list_of_cases(operands[0]):
            return _by_cases(operands[0], functools.partial(in_case, at))
        known.update(zip(equation.outvars, _apply(equation, operands)))
    return list(map(read, jaxpr.outvars))


def _is_list_of_cases(value: _Value) -> bool:
    return value.margin is not None and value.margin.ndim == 1


def _by_cases(cases: _Value, in_case: Callable[[Array], list[_Value]]) -> list[_Value]:
    """A traced `if` picks the path whose tests hold. Some path must hold, and so its result."""

    def results(index: Array) -> list[tuple[Array, Array]]:
        test = _margin(cases)[index]
        return [(each.array, _given(test, _margin(each))) for each in in_case(index)]

    found = jax.vmap(results)(jnp.arange(len(cases.array)))
    taken = jnp.argmax(cases.array)
    return [_Value(array[taken], both.max(axis=0), varies=True) for array, both in found]


def _given(test: Array, result: Array) -> Array:
    """A path that returns the test it has failed, as `a and b` does, can never be true."""
    is_hopeless = jnp.isclose(test, -result, 1e-9, 0) | jnp.isnan(test) | jnp.isnan(result)
    return jnp.where(is_hopeless, -jnp.inf, jnp.minimum(test, result))


def _apply(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "stop_gradient":  # a test has no derivative, but its margin has
        return operands
    if primitive.name == "jit":
        return _run(params["jaxpr"], operands)
    if primitive.name == "cond":
        branches = [functools.partial(_branch, each, operands[1:]) for each in params["branches"]]
        return [_Value(a, m, (), True) for a, m in lax.switch(operands[0].array, branches)]
    bind = functools.partial(primitive.bind, **primitive.get_bind_params(params))
    result = bind(*[operand.array for operand in operands])
    varies = any(operand.varies for operand in operands)
    if primitive.multiple_results:
        return [_Value(each, varies=varies) for each in result]
    return [_Value(result, *_logic(equation, operands), True) if varies else _Value(result)]


def _branch(closed: core.ClosedJaxpr, operands: list[_Value]) -> list[tuple[Array, Array]]:
    """All branches must give results of one form, so a conjunction is left as one margin."""
    return [(each.array, _margin(each).astype(float)) for each in _run(closed, operands)]


def _logic(
    equation: core.JaxprEqn, operands: list[_Value]
) -> tuple[Array | None, tuple[Array, ...]]:
    """Return the margin of an operation's result, and its terms."""
    name, params = equation.primitive.name, equation.params
    if name in _SIGNS:
        left, right = operands
        against = equation.invars[1]
        is_with_zero = isinstance(against, core.Literal) and against.val == 0
        if is_with_zero and name == "gt":
            return _margin(left), left.terms
        if is_with_zero and name == "ge" and left.margin is not None:
            return jnp.where(left.array == 0, jnp.inf, left.margin), ()
        if _is_float(left):
            return _SIGNS[name] * (left.array - right.array), ()
    if all(operand.margin is None for operand in operands):
        return None, ()
    each = list(map(_margin, operands))
    if name in _MOVES:
        keeps_all = name != "slice"
        return equation.primitive.bind(*each, **params), _terms(*operands) if keeps_all else ()
    match name:
        case "convert_element_type":
            return each[0], operands[0].terms
        case "and":
            return jnp.minimum(*each), _terms(*operands)
        case "reduce_and":
            return jnp.min(each[0], params["axes"], initial=jnp.inf), _terms(*operands)
        case "or":
            return jnp.maximum(*each), ()
        case "reduce_or":
            return jnp.max(each[0], params["axes"], initial=-jnp.inf), ()
        case "not":
            return -each[0], ()
        case "select_n" if len(each) == 3:
            test, if_false, if_true = each
            return jnp.maximum(jnp.minimum(test, if_true), jnp.minimum(-test, if_false)), ()
        case "mul" if operands[0].margin is None:
            return jnp.where(operands[0].array < 0, -each[1], each[1]), ()
    return None, ()
