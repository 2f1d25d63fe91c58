"""Derivatives of every order of a function of a symmetric matrix, as one JAX primitive.

In the eigenbasis, the k-th derivative in directions H1..Hk has at (i0, ik) the sum of
f[x_i0, ..., x_ik] H1[i0, i1] ... Hk[ik-1, ik] over inner indices and orderings of the directions
(Daleckii and Krein). Its own derivative is the next one, and it is self-adjoint in each direction,
so eigenvectors are never differentiated. `jax.custom_jvp` cannot say this: reverse mode drops the
rule of a call that is linear in a tangent, and the next derivative would reach the eigensolver.
"""

from functools import partial
from itertools import permutations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from riemstat._numerics.dense import matmul, symmetrize
from riemstat._numerics.divided_differences import (
    ScalarFunction,
    divided_differences,
    scaled_power,
    slopes,
)


class Spectrum(NamedTuple):
    """A symmetric matrix and its eigendecomposition.

    Results are computed from `values` and `vectors`, and differentiated through `matrix`.
    """

    matrix: Array
    values: Array
    vectors: Array


def apply(function: ScalarFunction, spectrum: Spectrum, images: Array | None = None) -> Array:
    """Return f(matrix). `images` may give f(values) more accurately, or less a constant."""
    images = function.value(spectrum.values) if images is None else images
    return _derivative_p.bind(*spectrum, images, function=function)


def derivative(function: ScalarFunction, spectrum: Spectrum, direction: Array) -> Array:
    """Return the Fréchet derivative of f at the matrix, in a symmetric direction."""
    unused_images = spectrum.values
    return _derivative_p.bind(*spectrum, unused_images, direction, function=function)


def apply_power(p: Array | float, spectrum: Spectrum, *directions: Array) -> Array:
    """Return matrixᵖ / p, or its derivative in these directions. It has no derivative by p."""
    images_and_power = jnp.append(spectrum.values**p / p, p)
    return _derivative_p.bind(*spectrum, images_and_power, *directions, function=None)


def with_value(expression: Array, value: Array) -> Array:
    """Return `value`, a more accurate evaluation of `expression`, with the latter's derivatives."""
    return _with_value_p.bind(expression, lax.stop_gradient(value))


def congruence(factor: Array, a: Array) -> Array:
    """Return ``factor @ a @ factor.T``, made symmetric."""
    return symmetrize(matmul(matmul(factor, a), factor.T))


def _evaluate_one(
    function: ScalarFunction | None,
    values: Array,
    vectors: Array,
    images: Array,
    *directions: Array,
) -> Array:
    if function is None:  # from `apply_power`
        function, images = scaled_power(images[-1]), images[:-1]
    if not directions:
        return symmetrize(matmul(vectors * images, vectors.T))
    rotated = [congruence(vectors.T, direction) for direction in directions]
    if len(rotated) == 1:
        return congruence(vectors, slopes(function, values, values) * rotated[0])
    if function.degree is None:
        return congruence(vectors, _contract(function, values, rotated))
    # High powers of very large or small eigenvalues would overflow.
    unit = jnp.sqrt(values.min()) * jnp.sqrt(values.max())
    scaled = _contract(function, values / unit, [direction / unit for direction in rotated])
    return congruence(vectors, unit**function.degree * scaled)


def _contract(function: ScalarFunction, values: Array, directions: list[Array]) -> Array:
    order = len(directions)
    chains = []
    for ordering in permutations(range(order)):
        if ordering[0] < ordering[-1]:  # the reversed ordering gives the transpose
            chain = directions[ordering[0]]
            for i in ordering[1:]:
                chain = chain[..., None] * directions[i]
            chains.append(chain)
    terms = divided_differences(function, values, order) * sum(chains[1:], chains[0])
    return 2 * jnp.sum(terms, axis=tuple(range(1, order)))


# The primitive's operands are (matrix, values, vectors, images, *directions). All have the same
# number of leading batch axes, of length one where an operand is shared.
_FIRST_DIRECTION = 4


@partial(jax.jit, static_argnames="function")
def _evaluate(matrix: Array, *operands: Array, function: ScalarFunction | None) -> Array:
    signature = "(n),(n,n),(m)" + ",(n,n)" * (len(operands) - 3) + "->(n,n)"
    result = jnp.vectorize(partial(_evaluate_one, function), signature=signature)(*operands)
    return jnp.broadcast_to(result, jnp.broadcast_shapes(result.shape, matrix.shape))


def _abstract(matrix: Any, *operands: Any, function: ScalarFunction) -> Any:
    batches = [operand.shape[: matrix.ndim - 2] for operand in (matrix, *operands)]
    shape = jnp.broadcast_shapes(*batches) + matrix.shape[-2:]
    return jax.core.ShapedArray(shape, jnp.result_type(*[operand.dtype for operand in operands]))


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
    result = _derivative_p.bind(*primals, **params)
    terms = [
        _derivative_p.bind(*primals[:i], tangents[i], *primals[i + 1 :], **params)
        for i in range(_FIRST_DIRECTION, len(primals))
        if not isinstance(tangents[i], ad.Zero)
    ]
    if not isinstance(tangents[0], ad.Zero):
        terms.append(_derivative_p.bind(*primals, tangents[0], **params))
    return result, sum(terms[1:], terms[0]) if terms else jnp.zeros_like(result)


def _transpose(cotangent: Any, *operands: Any, **params: Any) -> list[Array | None]:
    results: list[Array | None] = [None] * len(operands)
    if not isinstance(cotangent, ad.Zero):
        (i,) = (i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand))
        full = _derivative_p.bind(*operands[:i], cotangent, *operands[i + 1 :], **params)
        shared = tuple(axis for axis, size in enumerate(operands[i].aval.shape) if size == 1)
        results[i] = jnp.sum(full, axis=shared, keepdims=True)
    return results


def _batch(operands: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return _derivative_p.bind(*map(_batch_axis_first, operands, axes), **params), 0


def _batch_axis_first(operand: Array, axis: int | None) -> Array:
    return operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)


_derivative_p = Primitive("matrix_function_derivative")
_derivative_p.def_impl(_evaluate)
_derivative_p.def_abstract_eval(_abstract)
mlir.register_lowering(_derivative_p, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_derivative_p] = _jvp
ad.primitive_transposes[_derivative_p] = _transpose
batching.primitive_batchers[_derivative_p] = _batch


def _with_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    return _with_value_p.bind(*primals), tangents[0]


def _with_value_batch(operands: Any, axes: Any) -> tuple[Array, int]:
    return _with_value_p.bind(*jnp.broadcast_arrays(*map(_batch_axis_first, operands, axes))), 0


_with_value_p = Primitive("with_value")
_with_value_p.def_impl(lambda expression, value: jnp.asarray(value))
_with_value_p.def_abstract_eval(lambda expression, value: expression)
mlir.register_lowering(_with_value_p, lambda context, expression, value: [value])
ad.primitive_jvps[_with_value_p] = _with_value_jvp
batching.primitive_batchers[_with_value_p] = _with_value_batch
