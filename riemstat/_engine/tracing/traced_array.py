"""The array that NumPy code is handed while it is traced.

It holds ids on a `Tape`. Whatever only moves entries about is done to the ids by NumPy itself.
"""

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from riemstat._engine.tracing import index_bounds, pandas_operands
from riemstat._engine.tracing.tape import Entries, Operand, Tape

# Filled by `ufunc_calls` and `function_calls`, which build on the class that dispatches to them.
HANDLERS: dict[str, Callable[..., Any]] = {}

NEEDS_VALUE = (
    "it needs a plain number: for `int`, an index, a NumPy array that was made elsewhere, or a "
    "function that has no compiled version"
)
NOT_OWNED = "it writes into an array that was made outside the function, or by another library"
OTHER_FUNCTIONS = "write it with other functions of NumPy"
_COPY_FIRST = "write into np.array(...) of it"
_METHODS_ON_IDS = {"reshape", "ravel", "flatten", "transpose", "swapaxes", "squeeze", "diagonal"}
_METHODS_ON_IDS |= {"repeat", "copy"}
_METHODS_AS_FUNCTIONS = frozenset(
    """all any argmax argmin argsort clip cumprod cumsum dot max mean min prod round searchsorted
    std sum take trace var""".split()  # noqa: SIM905
)


class TracedArray(np.lib.mixins.NDArrayOperatorsMixin):
    """An array of ids. A scalar differs from an array with no axes: it cannot be written to."""

    __slots__ = ("dtype", "ids", "is_scalar", "labels", "tape")
    __pandas_priority__ = 5000  # so that pandas leaves an operator to this class

    def __init__(self, tape: Tape, ids: np.ndarray | np.generic, dtype: np.dtype) -> None:
        self.tape, self.ids, self.dtype = tape, np.asarray(ids), dtype
        self.is_scalar = isinstance(ids, np.generic)
        self.labels: pandas_operands.Labels | None = None

    shape = property(lambda self: self.ids.shape)
    ndim = property(lambda self: self.ids.ndim)
    size = property(lambda self: self.ids.size)

    @property
    def is_constant(self) -> bool:
        """Whether no entry depends on the function's arguments."""
        ids = self.ids
        return not ids.size or (ids.flat[0] <= 0 and bool((ids <= 0).all()))

    def with_ids(self, ids: np.ndarray | np.generic) -> Any:
        """Return other entries of the same type. A single constant is an ordinary number."""
        if isinstance(ids, np.generic) and int(ids) <= 0:
            return self.tape.constant_values(np.asarray(ids), self.dtype)[()]
        return TracedArray(self.tape, ids, self.dtype)

    def placeholder(self, fill: float | None = None) -> Any:
        """Return an array like this that cannot be written to. A constant has its own values."""
        array = np.empty_like(self.ids, self.dtype)
        if self.is_constant:
            array[...] = self.tape.constant_values(self.ids, self.dtype)
        elif fill is not None or self.dtype.kind in "biu":
            array.fill(fill or 0)
        else:  # a square one is positive definite
            is_square = self.ndim > 1 and self.shape[-1] == self.shape[-2]
            array[...] = 1 + np.eye(self.shape[-1]) if is_square else 1
        array.flags.writeable = False
        return array[()] if self.is_scalar else array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        return HANDLERS["ufunc"](ufunc, method, args, kwargs)

    def __array_function__(self, function: Any, _types: Any, args: Any, kwargs: Any) -> Any:
        return HANDLERS["function"](function, args, kwargs)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self.is_constant:
            entries = np.array(self.placeholder(), dtype)
        else:
            if dtype is not None and np.dtype(dtype) != object:
                self._needs_value()
            entries = np.empty(self.shape, object)
            for index in np.ndindex(self.shape):
                entries[index] = self.with_ids(self.ids[index])
        entries.flags.writeable = bool(copy)  # a write could not reach this array
        return entries

    def __getitem__(self, index: Any) -> Any:
        self._refuse_if_labelled("indexing")
        index = as_index(index)
        if not holds_traced(index):
            return self.with_ids(self.ids[index])
        return HANDLERS["get_item"](self, index)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._refuse_if_labelled("indexing")
        index = as_index(index)
        if self.is_scalar or not self.ids.flags.writeable:
            self.tape.refuse(NOT_OWNED, _COPY_FIRST)
        new = as_traced(self.tape, value).astype(self.dtype, copy=False)
        if holds_traced(index):
            HANDLERS["set_item"](self, index, new)
        else:
            self.ids[index] = new.ids

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Any]:
        if self.labels is not None and self.ndim > 1:
            self._refuse_if_labelled("a loop")
        return (self.with_ids(self.ids[row]) for row in range(len(self)))

    def __bool__(self) -> bool:
        if self.size != 1 or self.is_constant:
            return bool(self.placeholder())
        return self.tape.decide((self if self.dtype == bool else self != 0).ids.item())

    def _needs_value(self) -> NoReturn:
        self.tape.refuse(
            NEEDS_VALUE,
            "use the functions that the manual lists under 'What compiles'",
        )

    def __float__(self) -> float:
        return float(self.placeholder()) if self.is_constant else self._needs_value()

    def __int__(self) -> int:
        return int(self.placeholder()) if self.is_constant else self._needs_value()

    def __index__(self) -> int:
        return operator.index(self.placeholder()) if self.is_constant else self._needs_value()

    def __round__(self, digits: int | None = None) -> Any:
        return np.rint(self).astype(int) if digits is None else np.round(self, digits)

    def __copy__(self) -> "TracedArray":
        return self.copy("K")

    def __deepcopy__(self, _memo: object) -> "TracedArray":
        return self.copy("K")

    def astype(self, dtype: DTypeLike, *, copy: bool = True) -> "TracedArray":
        wanted = np.dtype(dtype)
        if wanted == self.dtype and not copy:
            return self
        if wanted == self.dtype:
            ids = self.ids.copy("K")
        elif self.is_constant:
            ids = traced_constant(self.tape, np.asarray(self.placeholder()).astype(wanted)).ids
        else:
            like, operands = np.empty_like(self.ids, wanted), [Entries(self.ids, self.dtype)]
            (result,) = record(self.tape, lambda a: [a], ("astype", wanted), operands, [like])
            if wanted == np.int64 and self.dtype.kind in "biu":
                set_bounds(result, bounds_of(self))
            ids = result.ids
        found = TracedArray(self.tape, ids[()] if self.is_scalar else ids, wanted)
        found.labels = self.labels
        return found

    def sort(self, *args: Any, **kwargs: Any) -> None:
        self[...] = np.sort(self, *args, **kwargs)

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: int) -> Any:
        self.tape.has_python_numbers = True
        return self.with_ids(np.int64(self.ids.item(*index)))

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self.item()

    @property
    def flat(self) -> "_Flat":
        return _Flat(self)

    @flat.setter
    def flat(self, value: Any) -> None:
        self.flat[:] = value

    def _refuse_if_labelled(self, what: str) -> None:
        if self.labels is not None:
            self.tape.refuse(f"{what} of a result that pandas labels", pandas_operands.ADVICE)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in self.__slots__:
            raise AttributeError(name)
        if self.labels is not None:
            if (member := pandas_operands.member(name, unlabelled(self))) is None:
                self._refuse_if_labelled(f"`{name}`")
            return member
        if name in ("T", "mT"):
            return self if self.is_scalar else self.with_ids(getattr(self.ids, name))
        if name in _METHODS_ON_IDS:
            method = getattr(self.ids[()] if self.is_scalar else self.ids, name)
            return lambda *args, **kwargs: self.with_ids(method(*args, **kwargs))
        if name in _METHODS_AS_FUNCTIONS:
            return lambda *args, **kwargs: HANDLERS["function"](
                getattr(np, name), (self, *args), kwargs
            )
        if name in ("real", "imag"):
            return HANDLERS["function"](getattr(np, name), (self,), {})
        if name in ("conj", "conjugate"):
            return lambda: np.conj(self) if self.dtype.kind == "c" else self
        if isinstance(ufunc := getattr(np, name, None), np.ufunc) and self.is_scalar:
            return lambda *args: ufunc(self, *args)  # how NumPy treats arrays of objects
        if hasattr(np.ndarray, name):
            self.tape.refuse(f"an array's `{name}` has no compiled version", OTHER_FUNCTIONS)
        raise AttributeError(name)


class _Flat:
    """An array's `flat`."""

    def __init__(self, array: TracedArray) -> None:
        self._array = array

    def __len__(self) -> int:
        return self._array.size

    def __getitem__(self, index: Any) -> Any:
        return self._array.with_ids(self._array.ids.flat[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        array = self._array
        array.ids.flat[index] = as_traced(array.tape, value).astype(array.dtype, copy=False).ids


def holds_traced(
    value: object, kinds: type | tuple[type, ...] = (TracedArray, jax.core.Tracer)
) -> bool:
    """Tell whether `value` is traced, or is a container of something traced."""
    return next(traced_in(value, kinds), None) is not None


def traced_in(value: object, kinds: type | tuple[type, ...] = TracedArray) -> Iterator[Any]:
    """Yield what is traced in a value, or in its entries at any depth."""
    if isinstance(value, kinds):
        yield value
    elif isinstance(value, list | tuple):
        for entry in value:
            yield from traced_in(entry, kinds)
    elif isinstance(value, np.ndarray) or pandas_operands.is_pandas(value):
        array = np.asarray(value)
        entries = array.flat if array.dtype == object else ()
        yield from (entry for entry in entries if isinstance(entry, kinds))


def tape_of(*values: object) -> Tape:
    """Return the tape of the traced arrays among these values."""
    return next(traced_in(values)).tape


def as_traced(tape: Tape, value: Any) -> TracedArray:
    """Do as `np.asarray` does, for anything that may hold traced arrays."""
    if isinstance(value, TracedArray):
        if value.tape is not tape:
            tape.refuse("it reads a value that was kept from another call", "keep no such state")
        return unlabelled(value)
    if not holds_traced(value):
        return traced_constant(tape, np.asarray(value))
    if isinstance(value, jax.core.Tracer):
        tape.refuse("it mixes NumPy with a transformation of JAX", "write all of it in jax.numpy")
    if not isinstance(value, list | tuple):
        return as_traced(tape, np.asarray(value).tolist())
    parts = of_one_type([as_traced(tape, entry) for entry in value])
    return TracedArray(tape, np.array([part.ids for part in parts]), parts[0].dtype)


def of_one_type(parts: list[TracedArray]) -> list[TracedArray]:
    """Cast the arrays to the type that NumPy would give them when joined."""
    dtype = np.result_type(*{part.dtype for part in parts})
    return [part.astype(dtype, copy=False) for part in parts]


def traced_constant(tape: Tape, values: np.ndarray) -> TracedArray:
    """Return plain numbers as a traced array."""
    if values.dtype.kind == "c":  # the tape's constants are real
        return record(tape, lambda a: [a], "complex", [values.copy()], [values])[0]
    return TracedArray(tape, _laid_out(tape.constant_ids(values), values), values.dtype)


def _laid_out(ids: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The order in memory decides whether a later `reshape` is a view."""
    if like.flags.c_contiguous:
        return ids
    result = np.empty_like(like, np.int64)
    result[...] = ids
    return result


def unlabelled(array: TracedArray) -> TracedArray:
    """Return the same entries without pandas' labels."""
    return array if array.labels is None else TracedArray(array.tape, array.ids, array.dtype)


def traced_result(tape: Tape, result: Any, given: Sequence[object] = ()) -> Any:
    """Return a plain result as a traced one. What shares memory with `given` cannot be written."""
    if isinstance(result, list | tuple):
        parts = [traced_result(tape, part, given) for part in result]
        return type(result)(*parts) if hasattr(result, "_fields") else type(result)(parts)
    if type(result) is not np.ndarray or result.dtype.kind not in "bif":
        return result
    array = traced_constant(tape, result)
    array.ids.flags.writeable = result.flags.writeable and not is_view(result, given)
    return array


def is_view(result: object, arrays: Sequence[object]) -> bool:
    """Tell whether a result may share memory with any of these arrays."""
    parts = result if isinstance(result, list | tuple) else [result]
    sources = [each for each in arrays if isinstance(each, np.ndarray)]
    return any(
        isinstance(part, np.ndarray) and np.may_share_memory(part, source)
        for part in parts
        for source in sources
    )


def record(
    tape: Tape,
    function: Callable[..., Sequence[jax.Array]],
    key: Hashable,
    operands: Sequence[Operand],
    like: Sequence[np.ndarray | np.generic],
    ufunc: np.ufunc | None = None,
) -> list[TracedArray]:
    """Add an operation whose results have the shapes, types and layouts of these arrays."""
    dtypes = [each.dtype for each in like]
    if any(dtype.kind not in "biufc" for dtype in dtypes):
        tape.refuse("it makes an array of something other than numbers")

    def typed(*args: jax.Array) -> list[jax.Array]:
        return [jnp.asarray(x).astype(dtype) for x, dtype in zip(function(*args), dtypes)]

    results = tape.record(typed, key, operands, [(x.shape, x.dtype) for x in like], ufunc)
    return [
        TracedArray(
            tape, r.ids[()] if isinstance(x, np.generic) else _laid_out(r.ids.copy(), x), x.dtype
        )
        for r, x in zip(results, like)
    ]


def bounds_of(value: object) -> index_bounds.Bounds:
    """Return the least and the greatest value that the entries can have."""
    if isinstance(value, TracedArray):
        return index_bounds.of_ids(value.tape, value.ids, value.dtype)
    return (np.min(value), np.max(value)) if np.size(value) else (0, 0)  # type: ignore[arg-type,call-overload]


def set_bounds(result: TracedArray, bounds: index_bounds.Bounds) -> None:
    """Note the bounds of an operation's integers."""
    result.tape.bounds |= dict.fromkeys(result.tape.blocks_of(result.ids), bounds)


def as_argument(tape: Tape, value: Any) -> Any:
    """Return one array for a list or a pandas object, and anything else as it is."""
    if holds_traced(value):
        return as_traced(tape, value)
    is_array_like = isinstance(value, list | tuple | jax.Array) or pandas_operands.is_pandas(value)
    if isinstance(value, np.ndarray) and type(value) not in (np.ndarray, np.memmap):
        tape.refuse(f"a {type(value).__name__} has arithmetic of its own", "use np.asarray on it")
    return np.asarray(value) if is_array_like else value


def as_operand(tape: Tape, value: Any, dtype: np.dtype | None = None) -> Operand:
    """Return an argument as it is now, for the tape."""
    if isinstance(value, TracedArray):
        if not value.is_constant:
            return Entries(value.ids, value.dtype)
        value = value.placeholder()
    array = np.asarray(value)
    return tape.frozen(array, dtype or array.dtype)


def placeholder_of(value: Any) -> Any:
    """Return a plain value that stands for this one."""
    return value.placeholder() if isinstance(value, TracedArray) else value


def written(tape: Tape, result: Any, out: Any, where: Any = True) -> Any:
    """Write a result into `out`, and return that. After `x += y`, a scalar is a new object."""
    if out is None or (isinstance(out, TracedArray) and out.is_scalar):
        return result
    if not np.can_cast(result.dtype, out.dtype, "same_kind"):
        tape.refuse(f"NumPy cannot write {result.dtype} into an array of {out.dtype}")
    if where is not True:
        result = np.where(where, result, out)
    if isinstance(out, TracedArray):
        unlabelled(out)[...] = result
    elif isinstance(result, TracedArray) and not result.is_constant:
        tape.refuse(NOT_OWNED, _COPY_FIRST)
    else:
        out[...] = result
    return out


def result_kinds(
    tape: Tape, function: Callable[..., Any], key: Hashable, operands: Sequence[Operand]
) -> Any:
    """Return the shapes and types of a JAX function's results."""
    key = key, *((each.shape, each.dtype) for each in operands)
    if key not in tape.shapes:
        kinds = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands]
        tape.shapes[key] = jax.eval_shape(function, *kinds)
    return tape.shapes[key]


def apply(function: Callable[..., Any], *args: Any, key: Hashable = None) -> Any:
    """Record a JAX function of arrays. Calls with the same function, or `key`, can be batched."""
    tape = tape_of(args)
    operands = [as_operand(tape, as_argument(tape, arg)) for arg in args]
    kinds, structure = jax.tree.flatten(result_kinds(tape, function, key or function, operands))
    like = [np.empty(kind.shape, kind.dtype)[()] for kind in kinds]
    leaves = lambda *arrays: jax.tree.leaves(function(*arrays))
    return jax.tree.unflatten(structure, record(tape, leaves, key or function, operands, like))


def as_index(index: Any) -> Any:
    """Return an index with its lists as arrays, and its constants as plain ones."""
    if isinstance(index, tuple):
        return tuple(map(as_index, index))
    if not holds_traced(index, TracedArray):
        return index
    array = as_traced(tape_of(index), index)
    return array.placeholder() if array.is_constant else array
