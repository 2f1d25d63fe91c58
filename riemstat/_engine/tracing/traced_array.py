"""A thin array type that lets NumPy code be traced, by forwarding NumPy's calls to JAX."""

import dis
import inspect
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._numerics import dense

_TAKE_SEQUENCES = {"concatenate", "concat", "stack", "hstack", "vstack", "dstack", "column_stack"}
_TAKE_SEQUENCES |= {"block", "select", "multi_dot"}
_TAKE_INDEX_LISTS = {"einsum", "tensordot", "transpose", "moveaxis", "reshape", "pad", "tile"}
_MAKE_VIEWS = {"reshape", "ravel", "transpose", "swapaxes", "moveaxis", "squeeze", "expand_dims"}
_MAKE_VIEWS |= {"split", "flip", "diagonal", "atleast_1d", "atleast_2d", "broadcast_to"}

# JAX's others, such as the hypergeometric functions, are right on part of SciPy's domain only.
_SOUND_SPECIAL = frozenset(
    """beta betainc betaln digamma entr erf erfc erfinv expit gamma gammainc gammaincc gammaln i0
    i0e i1 i1e kl_div log_ndtr log_softmax logit logsumexp multigammaln ndtr ndtri polygamma
    rel_entr softmax xlog1py xlogy""".split()  # noqa: SIM905
)

# LAPACK costs a microsecond a call, and keeps a loop from being compiled whole.
_FOR_ONE_MATRIX: dict[str, Callable[..., Any]] = {
    "inv": lambda a: dense.solve(a, jnp.eye(len(a))),
    "solve": dense.solve,
}


class Untraceable(TypeError):
    """The code needs a value that is not known while tracing; the message says what to write."""


class TracedArray(np.lib.mixins.NDArrayOperatorsMixin):
    """What NumPy code is handed in place of an array while it is traced."""

    __slots__ = ("aliased", "value")

    def __init__(self, value: Any) -> None:
        self.value = value
        self.aliased = False  # a write would have to show in a view, which JAX cannot do

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        (out,) = kwargs.pop("out", (None,))
        if isinstance(out, np.ndarray) and not _is_operator(inspect.currentframe()):
            raise Untraceable("use the function's result in place of `out=`")
        function = counterpart(ufunc)
        if method != "__call__":
            function = getattr(function, method)
        if method == "__call__" and "power" not in ufunc.__name__ and self.dtype == float:
            # So that integer and float32 parameters give the same jaxpr as float64 ones.
            args = tuple(_widen(arg) for arg in args)
        result = wrap(function(*[unwrap(arg, stack=True) for arg in args], **unwrap(kwargs)))
        if isinstance(out, TracedArray) and out.ndim:
            out[...] = result
            return out
        return result

    def __array_function__(self, function: Any, _types: Any, args: Any, kwargs: Any) -> Any:
        return forward(function, args, kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype is not None and np.dtype(dtype) != object:
            self.__float__()
        entries = np.empty(self.shape, dtype=object)
        for index in np.ndindex(self.shape):
            entries[index] = TracedArray(self.value[index])
        return entries

    def __getitem__(self, index: Any) -> "TracedArray":
        result = TracedArray(self.value[_unwrap_index(index)])
        if result.ndim:
            self.aliased = result.aliased = True
        return result

    def __setitem__(self, index: Any, entries: Any) -> None:
        if self.aliased:
            raise Untraceable("write `a = a + b` or build a new array, not into a sliced one")
        self.value = self.value.at[_unwrap_index(index)].set(unwrap(entries, stack=True))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["TracedArray"]:
        return iter([self[row] for row in range(len(self))])

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "use np.where(condition, a, b) in place of `if`, `&` and `|` in place of `and` and "
            "`or`, and np.maximum and np.minimum in place of `max` and `min`"
        )

    def __float__(self) -> NoReturn:
        raise Untraceable(
            "use NumPy's functions in place of `math`, `float` or scipy.stats, rs.linalg in place "
            "of scipy.linalg, and np.array([...]) in place of writing into np.zeros"
        )

    __int__ = __index__ = __complex__ = __float__

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self.value, name)
        if name in ("T", "mT", "real"):
            result = TracedArray(getattr(self.value, name))
            self.aliased = result.aliased = True
            return result
        if name in ("item", "tolist"):
            return lambda: self.reshape(()) if name == "item" else list(self)
        if not name.startswith("_") and name not in ("sort", "fill"):  # those work in place
            if callable(method := getattr(self.value, name, None)):
                return lambda *args, **kwargs: _call(name, method, args, kwargs, self)
            if isinstance(ufunc := getattr(np, name, None), np.ufunc):
                return lambda *args: ufunc(self, *args)  # how NumPy treats arrays of objects
        raise AttributeError(name)


def _is_operator(frame: FrameType | None) -> bool:
    """Tell whether an operator called the function whose frame this is.

    `total += x` keeps the result; `out=total` counts on a write, which cannot be traced.
    """
    caller = frame.f_back if frame else None
    return caller is not None and dis.opname[caller.f_code.co_code[caller.f_lasti]] == "BINARY_OP"


def counterpart(function: Any) -> Any:
    """Return JAX's version of a NumPy or scipy.special function."""
    name, module = function.__name__, getattr(function, "__module__", None) or ""
    if module.startswith("numpy.linalg"):
        found = getattr(jnp.linalg, name, None)
    elif module.startswith("numpy.fft"):
        found = getattr(jnp.fft, name, None)
    elif getattr(np, name, None) is function:
        found = getattr(jnp, name, None)
    else:
        import jax.scipy.special

        own_name = {"psi": "digamma"}.get(name, name)
        found = getattr(jax.scipy.special, own_name, None) if own_name in _SOUND_SPECIAL else None
    if found is None:
        raise Untraceable(f"`{name}` has no compiled version; write it with other NumPy functions")
    return found


def forward(function: Any, args: Any, kwargs: Any) -> Any:
    """Call JAX's version of `function`."""
    name, target = function.__name__, counterpart(function)
    if name in _FOR_ONE_MATRIX and not kwargs:
        arrays = [jnp.asarray(unwrap(arg, stack=True), float) for arg in args]
        if arrays[0].ndim == 2 and arrays[-1].ndim <= 2:
            return wrap(_FOR_ONE_MATRIX[name](*arrays))
    if name in _TAKE_SEQUENCES and name != "block" and isinstance(args[0], list | tuple):
        args = ([unwrap(part, stack=True) for part in args[0]], *args[1:])
    return _call(name, target, args, kwargs, args[0] if args else None)


def _call(name: str, target: Any, args: Any, kwargs: Any, source: Any) -> Any:
    def converted(position: int, arg: Any) -> Any:
        if name in _TAKE_SEQUENCES or (name in _TAKE_INDEX_LISTS and not holds_traced(arg)):
            return unwrap(arg)
        return unwrap(arg, stack=position == 0 or isinstance(arg, list) or holds_traced(arg))

    if kwargs.get("out") is not None:
        raise Untraceable("use the function's result in place of `out=`")
    result = wrap(target(*[converted(*pair) for pair in enumerate(args)], **unwrap(kwargs)))
    if name in _MAKE_VIEWS:
        for array in jax.tree_util.tree_leaves((source, result)):
            if isinstance(array, TracedArray):
                array.aliased = True
    return result


def holds_traced(value: Any, kinds: Any = (TracedArray, jax.core.Tracer)) -> bool:
    """Tell whether `value` is traced, or is a container of something traced."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(entry, kinds) for entry in value.flat)
    if isinstance(value, list | tuple):
        return any(holds_traced(entry, kinds) for entry in value)
    return isinstance(value, kinds)


def unwrap(value: Any, *, stack: bool = False) -> Any:
    """Return what JAX takes in place of `value`; with `stack`, sequences become arrays."""
    if isinstance(value, TracedArray):
        return value.value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return unwrap(value.tolist(), stack=True)
    if type(value) in (list, tuple):
        entries = type(value)(unwrap(entry, stack=stack) for entry in value)
        if stack:
            return jnp.array(entries) if holds_traced(entries) else np.array(entries)
        return entries
    if isinstance(value, dict):
        return {key: unwrap(entry) for key, entry in value.items()}
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    return value


def wrap(value: Any) -> Any:
    """Return what NumPy code takes in place of a JAX function's result."""
    return jax.tree_util.tree_map(
        lambda leaf: TracedArray(leaf) if isinstance(leaf, jax.Array) else leaf, value
    )


def _unwrap_index(index: Any) -> Any:
    if isinstance(index, tuple):
        return tuple(unwrap(part, stack=True) for part in index)
    return unwrap(index, stack=True)


def _widen(arg: Any) -> Any:
    if isinstance(arg, list | tuple) and not holds_traced(arg):
        arg = np.array(arg)
    if isinstance(arg, np.ndarray | np.generic) and arg.dtype.kind in "iuf":
        return arg.astype(float, copy=False)
    return arg
