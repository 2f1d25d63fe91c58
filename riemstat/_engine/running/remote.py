"""Running slices of a job in other processes, each of which is sent the model once."""

import functools
import threading
import uuid
import warnings
from concurrent.futures import Executor
from weakref import WeakKeyDictionary

import cloudpickle

from riemstat._engine.running.jobs import Chain, Job, Slice, identity, run_slice, same_model
from riemstat._engine.running.relay import call_in_fresh_process
from riemstat._engine.xla.forks import forked_after_jax
from riemstat.errors import InputError, RiemstatWarning

_SLICE_SECONDS = 2.0  # of work in one task, which is all that a dying worker loses
_MOST_HELD = 2  # jobs that a worker keeps
_held: dict[str, Job] = {}
_unpacking = threading.Lock()


class RemoteJob:
    """A job, pickled. Slices name it by a token, and a worker that lacks it returns None."""

    def __init__(self, pool: Executor, job: Job, state: object) -> None:
        try:
            self._payload = cloudpickle.dumps((job, state, identity(job, state)))
        except Exception as error:
            raise InputError(
                f"The model cannot be sent to the workers of `executor` ({error}). Keep open "
                "files, locks and connections out of it, or leave `executor` out."
            ) from error
        self._pool, self._token = pool, uuid.uuid4().hex
        self._on_cluster = _as_dask_future(pool, self._payload)
        self._sends = 0
        self._sends_before: WeakKeyDictionary[Slice, int] = WeakKeyDictionary()

    def submit(self, chain: Chain, total: int, missed: Slice | None) -> Slice:
        """Start a slice. After a miss the job goes with it, unless it has been sent since."""
        sends = missed is not None and self._sends_before[missed] == self._sends
        self._sends += sends
        payload = self._on_cluster or (self._payload if sends else None)
        started = self._pool.submit(_run, self._token, payload, chain, total)
        self._sends_before[started] = self._sends
        return started


def _as_dask_future(pool: Executor, payload: bytes) -> bytes | None:
    """Leave the payload with Dask, which copies it once to each worker; None for other pools.

    It is a task's result, since scattered data die with their worker. Dask turns the future
    back into bytes before a slice sees it.
    """
    client = getattr(pool, "_client", None)
    if client is None or not type(pool).__module__.startswith("distributed."):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(bytes, payload, pure=False)


def _run(token: str, payload: bytes | None, chain: Chain, total: int) -> Chain | None:
    if forked_after_jax():
        return call_in_fresh_process(functools.partial(_run, token, payload, chain, total))
    with _unpacking:
        job = _held.pop(token, None) or (None if payload is None else _unpack(payload))
        if job is None:
            return None
        _held[token] = job
        if len(_held) > _MOST_HELD:
            del _held[next(iter(_held))]
    return run_slice(job, chain, total, _SLICE_SECONDS)


def _unpack(payload: bytes) -> Job:
    job, state, expected = cloudpickle.loads(payload)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RiemstatWarning)  # the caller has had them
        probe = identity(job, state)
    if not same_model(probe, expected):
        raise InputError(
            "The model gives other values in a worker of `executor` than here. It probably reads "
            "a module's global that was changed after import; pass that value in a closure or an "
            "attribute instead."
        )
    return job
