"""Applying a function of small arrays to a batch, with one operation for each entry.

XLA makes poor code of `vmap` over arrays of a few numbers. Written out entry by entry, the zeros
and repeats of a derivative drop out, and each operation runs along the batch in the processor's
vectors. While the operations are listed, an array is a NumPy array of their numbers.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.typing import ArrayLike, DTypeLike

from riemstat._engine.xla.rearranging import entrywise, rearranged, reduced
from riemstat._engine.xla.rewriting import array_type, sum_of_products

Result = TypeVar("Result")

_MOST_OPERATIONS = 1500  # beyond this, compiling takes longer than it saves
_MOST_LISTED = 10 * _MOST_OPERATIONS  # with those that no result needs

# What is known before the function runs is worked out at once, so that indices are known too.
_IN_NUMPY: dict[str, Callable[..., ArrayLike]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "square", "sign", "add")},
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "convert_element_type": lambda x: x,
}
_ELEMENTWISE = {*_IN_NUMPY, "select_n", "integer_pow", "pow", "exp", "expm1", "log", "log1p"}
_ELEMENTWISE |= {"sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"}
_ELEMENTWISE |= {"asinh", "acosh", "atanh", "logistic", "cbrt", "clamp", "floor", "xor"}
_ELEMENTWISE |= {"shift_left", "shift_right_arithmetic", "shift_right_logical"}
_REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_prod": lax.mul_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
_PLAIN = {lax.add_p: lax.add, lax.mul_p: lax.mul, lax.max_p: lax.max, lax.min_p: lax.min}
_PLAIN |= {lax.and_p: lax.bitwise_and, lax.or_p: lax.bitwise_or, lax.sub_p: lax.sub}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "closed_call": "call_jaxpr"}
# The places of the operands that are indices. The other operands' entries are only moved.
_INDICES = {
    "pad": slice(0),
    "tile": slice(0),
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


class _TooLong(Exception):
    pass


class _Operation(NamedTuple):
    run: Callable[..., object]
    operands: Sequence[int]


def over_last_axis(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return ``vmap(function, -1, -1)``, for use inside a trace and never differentiated.

    A product with a constant zero is zero here, even if the other factor is not finite.
    """

    def batched(*args: Array) -> Result:
        examples = [jax.ShapeDtypeStruct(arg.shape[:-1], arg.dtype) for arg in args]
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
        try:
            results = _Listing(args[0].shape[-1]).evaluate(closed, args)
        except _TooLong:
            results = jax.vmap(core.jaxpr_as_fun(closed), -1, -1)(*args)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return batched


class _Listing:
    """The distinct operations so far. Each gives a number, or one for each of the batch."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.operations: list[_Operation] = []
        self.known: dict[int, np.ndarray] = {}
        self._numbers: dict[Hashable, int] = {}

    def evaluate(self, closed: core.ClosedJaxpr, args: Sequence[Array]) -> list[Array]:
        """List the operations, and then apply those that the results need."""
        inputs = [self._entries(self._given(arg), arg.shape[:-1]) for arg in args]
        results = self._run(closed, inputs)
        needed = {int(number) for result in results for number in result.flat}
        for number in range(len(self.operations))[::-1]:
            if number in needed:
                needed.update(self.operations[number].operands)
        if len(needed) > _MOST_OPERATIONS:
            raise _TooLong
        values: dict[int, ArrayLike] = {}
        for number in sorted(needed):
            run, operands = self.operations[number]
            values[number] = run(*[values[each] for each in operands])  # type: ignore[assignment]
        return [self._stacked([values[n] for n in result.flat], result.shape) for result in results]

    def _stacked(self, entries: Sequence[ArrayLike], shape: tuple[int, ...]) -> Array:
        # Row by row, since XLA would take all the work into a `stack`, and not vectorize that.
        rows = jnp.zeros(
            (len(entries), self.width), jnp.result_type(*entries) if entries else float
        )
        for at, entry in enumerate(entries):
            rows = lax.dynamic_update_slice(rows, jnp.broadcast_to(entry, (1, self.width)), (at, 0))
        return rows.reshape(*shape, self.width)

    def _add(self, key: Hashable, run: Callable[..., object], *operands: int) -> int:
        if (key, operands) not in self._numbers:
            if len(self.operations) > _MOST_LISTED:
                raise _TooLong
            self._numbers[key, operands] = len(self.operations)
            self.operations.append(_Operation(run, operands))
        return self._numbers[key, operands]

    def _given(self, value: object) -> int:
        return self._add(id(value), lambda: value)

    def _entries(self, whole: int, shape: tuple[int, ...]) -> np.ndarray:
        def entry(at: tuple[int, ...]) -> int:
            return self._add(at, lambda array: array[at], whole)

        if math.prod(shape) > _MOST_OPERATIONS:
            raise _TooLong
        return np.array([entry(at) for at in np.ndindex(shape)], int).reshape(shape)

    def _constant(self, value: ArrayLike, dtype: DTypeLike) -> int:
        scalar = np.asarray(value).astype(dtype)[()]
        number = self._add((scalar.dtype, scalar.tobytes()), lambda: scalar)
        self.known[number] = scalar
        return number

    def _outside(self, value: ArrayLike, dtype: DTypeLike) -> np.ndarray:
        """List an array that is the same for the whole batch."""
        if isinstance(value, jax.core.Tracer):
            return self._entries(self._given(value), value.shape)
        return entrywise(lambda each: self._constant(each, dtype), np.asarray(value)).astype(int)

    def _value(self, numbers: np.ndarray, dtype: DTypeLike) -> np.ndarray | None:
        if not all(number in self.known for number in numbers.flat):
            return None
        return np.array([self.known[n] for n in numbers.flat], dtype).reshape(numbers.shape)

    def _run(self, closed: core.ClosedJaxpr, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        jaxpr = closed.jaxpr
        values = dict(zip(jaxpr.invars, args, strict=True))
        for variable, constant in zip(jaxpr.constvars, closed.consts):
            values[variable] = self._outside(constant, array_type(variable).dtype)

        def read(atom: core.Var | core.Literal) -> np.ndarray:
            if isinstance(atom, core.Literal):
                return self._outside(atom.val, array_type(atom).dtype)
            return values[atom]

        for equation in jaxpr.eqns:
            if equation.outvars:
                results = self._apply(equation, [read(atom) for atom in equation.invars])
                values.update(zip(equation.outvars, map(np.asarray, results), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: core.JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        primitive, params = equation.primitive, equation.params
        name, result = primitive.name, array_type(equation.outvars[0])
        if name in _CALLS:
            return self._run(params[_CALLS[name]], operands)
        if name == "cond" and (branch := self.known.get(int(operands[0]))) is not None:
            return self._run(params["branches"][int(branch)], operands[1:])
        if (moved := rearranged(equation, operands)) is not None:
            return moved
        if name == "iota":
            return [self._outside(np.indices(result.shape)[params["dimension"]], result.dtype)]
        is_cast = name == "bitcast_convert_type" and result.shape == operands[0].shape
        if name in _ELEMENTWISE or name == "add_any" or is_cast:
            primitive = lax.add_p if name == "add_any" else primitive
            entry = functools.partial(self._entry, primitive, params, result.dtype)
            return [entrywise(entry, *operands).astype(int)]
        if name in _REDUCTIONS and operands[0].size:
            entry = functools.partial(self._entry, _REDUCTIONS[name], {}, result.dtype)
            return [reduced(entry, operands[0], params["axes"]).astype(int)]
        if name == "dot_general" and operands[0].size:
            product = jax.make_jaxpr(sum_of_products(equation))(*map(array_type, equation.invars))
            return self._run(product, operands)
        return self._at_once(equation, operands) or self._whole(equation, operands)

    def _entry(
        self, primitive: core.Primitive, params: dict[str, object], dtype: np.dtype, *operands: int
    ) -> int:
        name, known = primitive.name, [self.known.get(each) for each in operands]
        if name in _IN_NUMPY and all(each is not None for each in known):
            with np.errstate(all="ignore"):
                return self._constant(_IN_NUMPY[name](*known), dtype)
        if name == "select_n" and (known[0] is not None or len(set(operands[1:])) == 1):
            return operands[1 + int(known[0] or 0)]
        if (name in ("mul", "div") and known[0] == 0) or (name == "mul" and known[1] == 0):
            return self._constant(0, dtype)
        if name in ("add", "sub", "mul", "div"):
            neutral = name in ("mul", "div")
            if known[1] == neutral:
                return operands[0]
            if name in ("add", "mul") and known[0] == neutral:
                return operands[1]
        if name in ("add", "mul"):
            operands = tuple(sorted(operands))
        if primitive in _PLAIN:
            return self._add(name, _PLAIN[primitive], *operands)
        run = lambda *args: primitive.bind(*jnp.broadcast_arrays(*args), **params)
        return self._add((name, dtype, params.get("y")), run, *operands)

    def _at_once(self, equation: core.JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        """Run an operation now if its operands are known, or its indices; else return nothing."""
        name, params = equation.primitive.name, equation.params
        values = [self._value(x, array_type(a).dtype) for x, a in zip(operands, equation.invars)]
        indices = range(len(operands))[_INDICES.get(name, slice(None))]
        if (
            equation.effects
            or params.get("update_jaxpr")
            or any(values[at] is None for at in indices)
        ):
            return []
        args = [values[at] if at in indices else x.astype(float) for at, x in enumerate(operands)]
        if name == "gather":
            params = {**params, "fill_value": math.nan}
        with jax.core.eval_context():
            found = jax.tree.leaves(equation.primitive.bind(*args, **params))
        if name not in _INDICES:
            return [self._outside(each, each.dtype) for each in found]
        return [] if np.isnan(found[0]).any() else [np.asarray(found[0]).astype(int)]

    def _whole(self, equation: core.JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        """List an operation that is left to `vmap`."""
        ends = np.cumsum([0, *[x.size for x in operands]])

        def run(*entries: ArrayLike) -> list[Array]:
            arrays = [
                self._stacked(entries[a:b], x.shape).astype(array_type(atom).dtype)
                for a, b, x, atom in zip(ends, ends[1:], operands, equation.invars)
            ]
            one = functools.partial(equation.primitive.bind, **equation.params)
            return jax.tree.leaves(jax.vmap(one, -1, -1)(*arrays))

        whole = self._add(id(equation), run, *[int(n) for x in operands for n in x.flat])
        parts = [
            self._add(("result", at), lambda results, at=at: results[at], whole)
            for at in range(len(equation.outvars))
        ]
        return [self._entries(n, array_type(v).shape) for n, v in zip(parts, equation.outvars)]
