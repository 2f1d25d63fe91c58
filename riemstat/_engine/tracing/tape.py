"""The record of what a user's function computes.

Each entry of each result has an id, a positive integer. A constant that is put into an array gets
one that is not positive. An array is then just a NumPy array of ids, so NumPy itself decides what
is a view, what a write changes and which index is out of range.
"""

import bisect
import math
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

import jax
import numpy as np

from riemstat._engine.tracing.call_site import Site, enclosing_loop, is_in_try, site_below

MOST_PATHS = 64
_MOST_OPERATIONS = 150_000  # some seconds of recording
_COMPACT_FROM = 64  # entries

TOO_MANY_PATHS = f"it has over {MOST_PATHS} paths through its conditional branches"
BRANCH_ADVICE = (
    "use np.where(condition, a, b) in place of `if`, and `&` and `|` in place of `and` and `or`"
)
LOOP_ADVICE = "write the loop as operations on whole arrays"


class Untraceable(TypeError):
    """Code cannot be compiled with NumPy's meaning: `cause` says why, `advice` what to write."""

    def __init__(self, cause: str, advice: str = "", site: Site = ()) -> None:
        super().__init__(cause)
        self.cause, self.advice, self.site = cause, advice, site


class Entries:
    """The ids that an array held at one moment."""

    __slots__ = ("_first", "_ids", "dtype", "shape")

    def __init__(self, ids: np.ndarray, dtype: np.dtype) -> None:
        self.shape, self.dtype = ids.shape, dtype
        self._first = int(ids.flat[0]) if ids.size else 0
        is_run = ids.size >= _COMPACT_FROM and bool((np.diff(ids.ravel()) == 1).all())
        self._ids = None if is_run else np.array(ids, order="C")

    @property
    def ids(self) -> np.ndarray:
        if self._ids is not None:
            return self._ids
        return np.arange(self._first, self._first + math.prod(self.shape)).reshape(self.shape)


Operand = Entries | np.ndarray


class Operation(NamedTuple):
    """A JAX function of the operands. Operations with equal keys have the same function."""

    function: Callable[..., Sequence[jax.Array]]
    key: Hashable
    operands: tuple[Operand, ...]
    results: tuple[Entries, ...]
    site: Site
    ufunc: np.ufunc | None = None  # if the operation is no more than a call of this


class Decision(NamedTuple):
    """The outcome of a test of a value, and how many operations came before it."""

    condition: int
    outcome: bool
    operations: int
    site: Site


class Tape:
    """The operations of all the paths through one function, which share their beginnings.

    With `traces_constants`, arrays of constants are traced too, so that they can be written to.
    """

    def __init__(self, traces_constants: bool, is_geometry: bool) -> None:
        self.traces_constants = traces_constants
        self.is_geometry = is_geometry  # so its derivatives are results, and not merely a guide
        self.operations: list[Operation] = []
        self.starts: list[int] = []  # the first id of each argument and result: a block
        self.owners: list[int] = []  # each block's operation, or -1 for an argument
        self.bounds: dict[int, tuple[float, float]] = {}  # of blocks of integers
        self.shapes: dict[Hashable, object] = {}  # of JAX's results, by key
        self.has_python_numbers = False  # whose arithmetic differs from that of NumPy
        self.refusal: Untraceable | None = None
        self.path: list[Operation] = []
        self.decisions: list[Decision] = []
        self._constants, self._constant_count = np.zeros(64), 1
        self._next_id, self._starts = 1, np.zeros(0, int)
        self._copies: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._replay: Sequence[Operation] = ()
        self._outcomes: Sequence[bool] = ()
        self._root = sys._getframe()

    @contextmanager
    def running(self, replay: Sequence[Operation], outcomes: Sequence[bool]) -> Iterator[None]:
        """Record one path, which starts with these operations and these outcomes of its tests."""
        self.path, self.decisions = [], []
        self._replay, self._outcomes, self._root = replay, outcomes, sys._getframe(2)
        outer, _state.tape = _state.tape, self
        try:
            yield
        except Exception:
            if self.refusal is None:
                raise
        finally:
            _state.tape = outer
        if self.refusal is not None:  # even if a handler has swallowed it
            raise self.refusal

    def refuse(self, cause: str, advice: str = "", site: Site = ()) -> NoReturn:
        """Stop the trace for good."""
        error = Untraceable(cause, advice, site or site_below(self._root))
        self.refusal = self.refusal or error
        raise error

    def refuse_if_handled(self) -> None:
        """Compiled code gives NaN where Python raises, so it would never reach a handler."""
        if is_in_try(site_below(self._root)):
            self.refuse(
                "compiled code raises no exception for a handler to catch",
                "test a value, such as the least eigenvalue, in place of `try` and `except`",
            )

    def new_block(self, shape: tuple[int, ...], dtype: np.dtype, owner: int = -1) -> Entries:
        """Return fresh ids."""
        first, size = self._next_id, math.prod(shape)
        if size:
            self.starts.append(first)
            self.owners.append(owner)
            self._next_id += size
        return Entries(np.arange(first, first + size).reshape(shape), dtype)

    def blocks_of(self, ids: np.ndarray) -> set[int]:
        """Return the blocks that hold these ids, constants apart."""
        if ids.size > 16:
            if len(self._starts) != len(self.starts):
                self._starts = np.array(self.starts)
            return set(np.unique(np.searchsorted(self._starts, ids[ids > 0], "right") - 1).tolist())
        return {bisect.bisect(self.starts, each) - 1 for each in ids.ravel().tolist() if each > 0}

    def constant_ids(self, values: np.ndarray) -> np.ndarray:
        """Give ids to real numbers."""
        if values.dtype.kind not in "biuf" or (
            values.dtype.kind in "iu" and np.abs(values).max(initial=0) > 2**53
        ):
            self.refuse(f"a traced array cannot hold such a constant of type {values.dtype}")
        first, end = self._constant_count, self._constant_count + values.size
        if end > len(self._constants):
            self._constants = np.resize(self._constants, 2 * end)
        self._constants[first:end], self._constant_count = values.ravel(), end
        return np.arange(-first, -end, -1).reshape(values.shape)

    def constant_values(self, ids: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Undo `constant_ids`."""
        return np.asarray(self._constants[-ids]).astype(dtype)

    def frozen(self, array: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Copy a constant operand, since it may be changed later; an unchanged one only once."""
        if array.size < 2:
            return np.array(array, dtype)
        source, copy = self._copies.get(id(array), (None, array))
        if source is not array or copy.dtype != dtype or not np.array_equal(array, copy):
            copy = np.array(array, dtype)
            self._copies[id(array)] = array, copy
        return copy

    def record(
        self,
        function: Callable[..., Sequence[jax.Array]],
        key: Hashable,
        operands: Sequence[Operand],
        kinds: Sequence[tuple[tuple[int, ...], np.dtype]],
        ufunc: np.ufunc | None = None,
    ) -> tuple[Entries, ...]:
        """Add an operation whose results have these shapes and types, and return their ids."""
        site = site_below(self._root)
        if len(self.path) < len(self._replay):
            operation = self._replay[len(self.path)]
            if operation.site != site or [(r.shape, r.dtype) for r in operation.results] != kinds:
                self.refuse("it runs other operations at each call", "keep no state between calls")
        else:
            if len(self.operations) > _MOST_OPERATIONS:
                cause = f"it takes over {_MOST_OPERATIONS:,} steps"
                self.refuse(cause, LOOP_ADVICE, enclosing_loop(site))
            results = tuple(self.new_block(*kind, len(self.operations)) for kind in kinds)
            forms: Hashable = tuple((isinstance(x, Entries), x.shape, x.dtype) for x in operands)
            operation = Operation(
                function, (key, forms, site), tuple(operands), results, site, ufunc
            )
            self.operations.append(operation)
        self.path.append(operation)
        return operation.results

    def decide(self, condition: int) -> bool:
        """Return the outcome, on this path, of a test of the entry with this id."""
        for decision in self.decisions:
            if decision.condition == condition:
                return decision.outcome
        count = len(self.decisions)
        if count >= MOST_PATHS - 1:
            self.refuse(TOO_MANY_PATHS, BRANCH_ADVICE)
        outcome = self._outcomes[count] if count < len(self._outcomes) else True
        self.decisions.append(Decision(condition, outcome, len(self.path), site_below(self._root)))
        return outcome


class _State(threading.local):
    tape: Tape | None = None


_state = _State()


def current_tape() -> Tape | None:
    """Return the tape on which this thread is recording."""
    return _state.tape
