"""Building an XLA executable, as one native kernel where its operations allow it.

XLA's CPU runtime dispatches each operation of a loop by itself, which costs several times the
arithmetic on a point of a few numbers. A call marked as small is emitted as one function.
That mark and the compiler options below are hints: without them the code is only slower.
"""

import contextlib
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from riemstat._engine.xla import rewriting
from riemstat._validation import require_memory

_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_KERNEL_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # no calls of a library
    # JAX 0.12 would compile small loops twice; and a kernel cannot call the runtime's threads.
    "xla_disable_hlo_passes": "small-while-loop-hoisting,cpu-parallel-task-assigner",
}
_RELEASE = jaxlib.version.__version_info__
IS_TESTED_JAX = (0, 10) <= _RELEASE < (0, 13)
# The older emitter halves the compile time, in the releases that still have it.
_HAS_OLDER_EMITTER = _RELEASE < (0, 11, 1)
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if _HAS_OLDER_EMITTER else {}
_LARGE_PROGRAM = 100_000  # operations, once short loops are unrolled
_SHORT_LOOP = 256
_STORED = ("while", "scan", "cond", "dot_general")
# With these operations left in, XLA goes back to dispatching each one, and does not say so.
_FOR_ONE_KERNEL: list[rewriting.Rule] = [rewriting.scatter_as_loop]
if _RELEASE >= (0, 12):
    _FOR_ONE_KERNEL.append(rewriting.product_as_sum)
_LARGEST_INLINE_PRODUCT = 20_000  # multiplications; beyond this BLAS wins

# Everything else (LAPACK, sorting, callbacks, random bits) needs the runtime.
_INLINE_PRIMITIVES = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call concatenate cond
    convert_element_type copy cos cosh cumprod cumsum custom_jvp_call digamma div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp exp2 expm1 floor gather ge gt
    integer_pow iota is_finite jit le lgamma log log1p logistic lt lt_to max min mul ne neg not or
    pad population_count pow reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan scatter scatter-add select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh tile transpose unstack while with_value xor
    matrix_function_derivative""".split()  # noqa: SIM905
)


def build_executable(
    function: Callable[..., Any],
    structure: Any,
    leaves: list[np.ndarray],
    fast_compile: bool = False,
) -> tuple[Callable[..., Any], Any]:
    """Compile `function` for these arguments; return it on flat lists, and its results' tree.

    If `fast_compile`, a large program is not made one kernel. It then builds in a third of the
    time, and may run half as fast.
    """
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    closed, results = jax.make_jaxpr(
        lambda *flat: function(*structure.unflatten(flat)), return_shape=True
    )(*shapes)
    _require_room(closed.jaxpr)
    is_one_kernel = IS_TESTED_JAX and gains_from_one_kernel(closed.jaxpr)
    is_one_kernel &= not (fast_compile and _is_large(closed.jaxpr))
    rules = _FOR_ONE_KERNEL if is_one_kernel else [rewriting.lapack_as_loop]
    run = core.jaxpr_as_fun(rewriting.rewritten(closed, [rewriting.slice_write_apart, *rules]))

    def compile_with(body: Callable[..., Any], **options: str) -> Any:
        lowered = jax.jit(body).lower(*shapes)
        return _interruptible(lambda: lowered.compile({**_OPTIONS, **options}))

    def reading_every_input(*flat: Any) -> Any:
        # XLA aborts on a kernel with an unused parameter, so the last result depends on each.
        full = iter(flat)
        inputs = [next(full) if s.size else jnp.zeros(s.shape, s.dtype) for s in shapes]
        return *run(*inputs), sum((array.ravel()[0] != 0).astype(int) for array in flat)

    def as_one_kernel(*flat: Any) -> Any:
        full = [array for array in flat if array.size]
        # Traced before it is marked, or the calls within would be kept apart too.
        (call,) = jax.make_jaxpr(jax.jit(reading_every_input))(*full).eqns
        with set_xla_metadata(**_ONE_KERNEL):
            return call.primitive.bind(*full, **call.params)

    tree = jax.tree_util.tree_structure(results)
    if is_one_kernel:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            executable = compile_with(as_one_kernel, **_KERNEL_OPTIONS)
            return lambda *flat: executable(*flat)[:-1], tree
    return compile_with(lambda *flat: run(*flat)), tree


def unfused(array: jax.Array) -> jax.Array:
    """Return a costly array, such that a later `stack` does not take in the work that made it.

    The newer emitter would redo that work for each entry, and not vectorize it.
    """
    return array if _HAS_OLDER_EMITTER else jax.lax.optimization_barrier(array)


def _require_room(jaxpr: core.Jaxpr) -> None:
    """Refuse a program whose largest array would not fit in memory, before it is compiled.

    XLA never stores what it can fuse, so only results, loops' states and library calls count.
    """
    stored = [*jaxpr.outvars]
    for equation in rewriting.equations(jaxpr):
        if equation.primitive.name in _STORED or equation.primitive.name not in _INLINE_PRIMITIVES:
            stored += [*equation.invars, *equation.outvars]
    shapes = [getattr(each.aval, "shape", ()) for each in stored]
    largest = max(shapes, key=math.prod, default=())
    require_memory(
        16 * math.prod(largest),
        f"An array of shape {largest}, which this computation needs,",
        "Use fewer coordinates, or pass fewer points at once.",
    )


def _interruptible(compile: Callable[[], Any]) -> Any:
    """Compile in a thread that Python waits for at exit.

    On Ctrl-C in the main thread, jaxlib abandons its own thread, which then crashes the process.
    """
    if threading.current_thread() is not threading.main_thread():
        return compile()
    pool = ThreadPoolExecutor(1, "riemstat compile")
    future = pool.submit(compile)
    pool.shutdown(wait=False)
    while not wait([future], 0.2).done:  # the timeout lets Ctrl-C through on every platform
        pass
    return future.result()


def gains_from_one_kernel(jaxpr: core.Jaxpr) -> bool:
    """Tell whether there is a loop, and no operation that needs XLA's runtime."""
    has_loop = False
    for equation in rewriting.equations(jaxpr):
        name = equation.primitive.name
        if name not in _INLINE_PRIMITIVES:
            return False
        if name == "dot_general" and _multiplications(equation) > _LARGEST_INLINE_PRODUCT:
            return False
        has_loop |= name in ("while", "scan")
    return has_loop


def _is_large(jaxpr: core.Jaxpr) -> bool:
    results = [each for equation in rewriting.equations(jaxpr) for each in equation.outvars[:1]]
    return sum(min(rewriting.array_type(v).size, _SHORT_LOOP) for v in results) > _LARGE_PROGRAM


def _multiplications(product: core.JaxprEqn) -> int:
    (contracted, _), _ = product.params["dimension_numbers"]
    left = rewriting.array_type(product.invars[0]).shape
    entries = rewriting.array_type(product.outvars[0]).size
    return entries * math.prod(left[axis] for axis in contracted)
