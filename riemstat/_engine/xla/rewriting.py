"""Replacing operations of a jaxpr by others that give the same results."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

Rule = Callable[[core.JaxprEqn], Callable[..., Any] | None]
"""Gives the function of the operands that replaces an equation, or None to keep it."""

_LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
    | {"qr", "schur", "svd", "triangular_solve", "tridiagonal"}
)


def equations(jaxpr: core.Jaxpr, seen: set[int] | None = None) -> Iterator[core.JaxprEqn]:
    """Yield the equations of a jaxpr and of those nested in it, each once."""
    seen = set() if seen is None else seen
    if id(jaxpr) not in seen:
        seen.add(id(jaxpr))
        for equation in jaxpr.eqns:
            yield equation
            for inner in core.jaxprs_in_params(equation.params):
                yield from equations(inner, seen)


def rewritten(closed: core.ClosedJaxpr, rules: Sequence[Rule]) -> core.ClosedJaxpr:
    """Apply the rules at every depth. A part that is used twice is still lowered only once."""
    done: dict[int, Any] = {}

    def in_value(value: Any) -> Any:
        if id(value) not in done:
            done[id(value)] = replace_in(value)
        return done[id(value)]

    def replace_in(value: Any) -> Any:
        if isinstance(value, core.Jaxpr):  # first, since from JAX 0.11 on the two classes are one
            new = [in_equation(equation) for equation in value.eqns]
            return value if _are_same(new, value.eqns) else value.replace(eqns=new)
        if isinstance(value, core.ClosedJaxpr):
            inner = in_value(value.jaxpr)
            return value if inner is value.jaxpr else value.replace(jaxpr=inner)
        if isinstance(value, tuple) and not _are_same(parts := list(map(in_value, value)), value):
            return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
        return value

    def in_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
        replacement = next(filter(None, (rule(equation) for rule in rules)), None)
        if replacement is None:
            params = {name: in_value(value) for name, value in equation.params.items()}
            is_same = _are_same(params.values(), equation.params.values())
            return equation if is_same else equation.replace(params=params)
        (call,) = jax.make_jaxpr(jax.jit(replacement))(*map(array_type, equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return in_value(closed)


def array_type(atom: core.Var | core.Literal) -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of an equation's operand or result."""
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)  # type: ignore[attr-defined]


def _are_same(new: Iterable[object], old: Iterable[object]) -> bool:
    return all(map(operator.is_, new, old))


def lapack_as_loop(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """Take a stack of matrices one at a time.

    JAX's CPU kernels split a stack among XLA's threads, and wait for them on one of those threads.
    When as many such calls run at once as there are cores, none can finish.
    """
    if equation.primitive.name not in _LAPACK or array_type(equation.invars[0]).ndim <= 2:
        return None

    def loop(*stacks: jax.Array) -> Any:
        if stacks[0].ndim > 2:
            return lax.map(lambda rows: loop(*rows), stacks)
        return equation.primitive.bind(*stacks, **equation.params)

    return loop


def slice_write_apart(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """Keep XLA from merging a write into a slice with a later reshape.

    Merged, `z[1:] = y[:-1]` runs in place and reads what it has just written (XLA's bug 49176).
    """
    if not equation.primitive.name.startswith("scatter"):
        return None
    _, indices, updates = map(array_type, equation.invars)
    if math.prod(indices.shape[:-1]) > 1 or updates.size < 2:
        return None
    return lambda *args: lax.optimization_barrier(equation.primitive.bind(*args, **equation.params))


def scatter_as_loop(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """Write a scatter's updates one at a time, since a single kernel cannot hold a scatter.

    Any gradient of indexing by an array is one. XLA itself simplifies those with a single index.
    """
    if equation.primitive.name not in ("scatter", "scatter-add"):
        return None
    shapes = [array_type(atom).shape for atom in equation.invars]
    if math.prod(shapes[1][:-1]) == 1 or not all(map(math.prod, shapes)):
        return None
    adds = equation.primitive.name == "scatter-add"
    if not adds and equation.params["update_jaxpr"] is not None:
        return None  # `.at[...].apply(function)`, whose updates are not the new values

    def loop(operand: jax.Array, indices: jax.Array, updates: jax.Array) -> jax.Array:
        places, values = _places(equation, operand, indices, updates).ravel(), updates.ravel()

        def write(index: jax.Array, flat: jax.Array) -> jax.Array:
            place, value = _entry(places, index), _entry(values, index)
            old = _entry(flat, place)
            new = jnp.where(place < 0, old, old + value if adds else value)
            return lax.dynamic_update_index_in_dim(
                flat, new, place, 0, allow_negative_indices=False
            )

        return lax.fori_loop(0, len(values), write, operand.ravel()).reshape(operand.shape)

    return loop


def _entry(vector: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def _places(
    scatter: core.JaxprEqn, operand: jax.Array, indices: jax.Array, updates: jax.Array
) -> jax.Array:
    """Return where each update goes in the flattened operand, or -1: by the opposite gather."""
    axes = scatter.params["dimension_numbers"]
    window = iter(updates.shape[axis] for axis in axes.update_window_dims)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    return lax.gather(
        jnp.arange(operand.size).reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(
            offset_dims=axes.update_window_dims,
            collapsed_slice_dims=axes.inserted_window_dims,
            start_index_map=axes.scatter_dims_to_operand_dims,
            operand_batching_dims=axes.operand_batching_dims,
            start_indices_batching_dims=axes.scatter_indices_batching_dims,
        ),
        [1 if axis in single else next(window) for axis in range(operand.ndim)],
        mode=scatter.params["mode"],
        fill_value=-1,
    )


def product_as_sum(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """Write a product of matrices as a sum, since XLA would call a library for it."""
    if equation.primitive.name != "dot_general":
        return None
    _, batch = equation.params["dimension_numbers"]
    if not batch[0] and sum(length > 1 for length in array_type(equation.outvars[0]).shape) < 2:
        return None  # with a vector, XLA writes its own loop
    return sum_of_products(equation)


def sum_of_products(equation: core.JaxprEqn) -> Callable[..., jax.Array]:
    """Return a `dot_general` as a function that only multiplies and adds entries."""
    contracted, batch = equation.params["dimension_numbers"]
    dtype = array_type(equation.outvars[0]).dtype  # the operands' types may differ from it

    def product(*operands: jax.Array) -> jax.Array:
        left, right = (
            jnp.moveaxis(a, (*c, *b), range(len(c) + len(b))).astype(dtype)
            for a, c, b in zip(operands, contracted, batch)
        )
        shared = len(contracted[0]) + len(batch[0])
        terms = jnp.expand_dims(left, range(left.ndim, left.ndim + right.ndim - shared))
        terms *= jnp.expand_dims(right, range(shared, left.ndim))
        return jnp.sum(terms, range(len(contracted[0])), terms.dtype)

    return product
