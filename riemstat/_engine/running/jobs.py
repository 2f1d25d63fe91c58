"""The work of a chain, and running a slice of it."""

import functools
import time
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple, Protocol

import numpy as np

from riemstat.errors import InputError

Records = dict[str, np.ndarray]

_CALL_SECONDS = 0.1


class Client(Protocol):
    """What stands for an executor, as a Dask client does."""

    def get_executor(self) -> Executor: ...


ExecutorLike = Executor | Client | None


class Job:
    """What each chain of a run does. A state is a pytree of arrays, and holds its own randomness.

    Attributes must be the user's own objects and plain values, since they are sent to other
    processes. Compiled geometries and traced functions cannot be sent, and are made in `prepare`.
    """

    def prepare(self) -> Any:
        """Return the traced functions that `advance` needs; the result is kept as `prepared`."""
        return None

    @functools.cached_property
    def prepared(self) -> Any:
        """The result of `prepare`, made once in each process."""
        return self.prepare()

    @property
    def has_callbacks(self) -> bool:
        """Whether users' code runs in Python, where threads gain nothing and may be unsafe."""
        return False

    def advance(self, state: Any, done: int, count: int) -> tuple[Any, Records, int]:
        """Run from 1 to `count` iterations after the first `done`.

        Return the new state, the rows that were kept (or an empty dict), and the number run.
        The outcome must not depend on how the iterations are split among calls.
        """
        raise NotImplementedError

    def rows_after(self, done: int) -> dict[str, int]:
        """Return the name of each record, and the rows that it has after so many iterations."""
        raise NotImplementedError

    def probe(self, state: Any) -> np.ndarray:
        """Return values of the user's functions at a state, which tell one model from another."""
        raise NotImplementedError

    def constants(self) -> np.ndarray | None:
        """Return further numbers that tell models apart, but depend on how they were traced."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "prepared"}


class Chain(NamedTuple):
    """A chain so far. `call_size` is the number of iterations that fill one call."""

    state: Any
    records: tuple[Records, ...] = ()
    done: int = 0
    call_size: int = 1

    def rows(self) -> Records:
        """Return the records of all its slices, joined."""
        names = self.records[0] if self.records else ()
        return {name: np.concatenate([each[name] for each in self.records]) for name in names}


Slice = Future[Chain | None]  # None if the worker lacks the job


def identity(job: Job, state: Any) -> np.ndarray:
    """Return a job's probe at a state, followed by its constants."""
    constants = job.constants()
    return job.probe(state) if constants is None else np.append(job.probe(state), constants)


def same_model(probe: np.ndarray, expected: np.ndarray) -> bool:
    """Compare two probes, allowing for the rounding of another machine."""
    if probe.shape != expected.shape:
        return False
    return bool(np.allclose(probe, expected, rtol=1e-9, atol=1e-300, equal_nan=True))


def run_slice(job: Job, chain: Chain, total: int, seconds: float = _CALL_SECONDS / 2) -> Chain:
    """Advance a chain for about this long."""
    deadline = time.monotonic() + seconds
    while True:
        began = time.monotonic()
        state, rows, count = job.advance(
            chain.state, chain.done, min(chain.call_size, total - chain.done)
        )
        now = time.monotonic()
        call_size = min(16 * chain.call_size, int(count * _CALL_SECONDS / (now - began + 1e-9)) + 1)
        chain = Chain(state, chain.records + (rows,) * bool(rows), chain.done + count, call_size)
        if chain.done >= total or now > deadline:
            return chain


def as_executor(executor: object) -> Executor:
    """Check an `executor` argument. A Dask client stands for its executor."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if not isinstance(executor, Executor):
        raise InputError(f"`executor` must be a concurrent.futures.Executor, not {executor!r}.")
    return executor
