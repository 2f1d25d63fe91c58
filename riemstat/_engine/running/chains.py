"""Running chains side by side, in slices, so that a run can be watched, stopped and resumed."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from riemstat._engine.running.checkpoint import Checkpoint
from riemstat._engine.running.jobs import (
    Chain,
    ExecutorLike,
    Job,
    Records,
    Slice,
    as_executor,
    run_slice,
)
from riemstat._engine.running.progress import progress_bar
from riemstat._limits import core_count
from riemstat._validation import require_memory

_BYTES_OF_A_CHAIN = 1e4  # the Python objects of its state


class Run(NamedTuple):
    """Each chain's last state and kept rows. After Ctrl-C the chains may differ in length."""

    states: list[Any]
    records: list[Records]
    interrupted: bool


def require_room(chains: int, draws: int, bytes_each: float) -> None:
    """Refuse a run whose chains and draws would not fit in memory."""
    require_memory(
        chains * (_BYTES_OF_A_CHAIN + draws * bytes_each),
        f"{chains:,} chains of {draws:,} draws",
        "Lower `chains`." if chains > draws else "Lower `draws`.",
    )


def run_chains(
    job: Job,
    states: Sequence[Any],
    iterations: int,
    *,
    executor: ExecutorLike = None,
    progress: bool | str = "auto",
    description: str = "sampling",
    checkpoint: str | os.PathLike[str] | None = None,
    settings: Mapping[str, object] | None = None,
) -> Run:
    """Advance one chain from each state.

    Parameters
    ----------
    job : Job
    states : sequence of pytrees
        All states of a run have one structure.
    iterations : int
        For each chain.
    executor : concurrent.futures.Executor, optional
        By default one thread for each core.
    progress : bool or "auto"
    description : str
        The progress bar's label.
    checkpoint : path, optional
        Where the run is kept as it goes. If the file exists, the run resumes from it.
    settings : mapping, optional
        The arguments, as JSON values, that a run must share with the one that it resumes.
    """
    executor = None if executor is None else as_executor(executor)
    job.prepared  # noqa: B018 (before any thread needs it)
    store = Checkpoint(checkpoint, job, {**(settings or {}), "chains": len(states)})
    chains = store.resume([Chain(state) for state in states], iterations)
    pool = executor or ThreadPoolExecutor(1 if job.has_callbacks else core_count())
    start_slice = _slice_starter(pool, job, states[0])
    running: dict[Slice, int] = {}

    def submit(at: int, missed: Slice | None = None) -> None:
        if chains[at].done < iterations:
            running[start_slice(chains[at]._replace(records=()), iterations, missed)] = at

    interrupted = False
    try:
        with progress_bar(iterations * len(chains), progress, description) as bar:
            bar.update(sum(chain.done for chain in chains))
            for at in range(len(chains)):
                submit(at)
            while running:
                # The timeout lets Ctrl-C through on every platform.
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    at, later = running.pop(future), future.result()
                    if later is None:
                        submit(at, missed=future)
                        continue
                    before = chains[at]
                    chains[at] = later._replace(records=before.records + later.records)
                    submit(at)
                    bar.update(later.done - before.done)
                store.save_if_due(chains)
    except KeyboardInterrupt:
        interrupted = True
    finally:
        for future in running:
            future.cancel()
        if executor is None:
            pool.shutdown(wait=not interrupted)
    store.save(chains)
    return Run([chain.state for chain in chains], [chain.rows() for chain in chains], interrupted)


def _slice_starter(
    pool: Executor, job: Job, state: object
) -> Callable[[Chain, int, Slice | None], Slice]:
    if isinstance(pool, ThreadPoolExecutor):
        return lambda chain, total, _: pool.submit(run_slice, job, chain, total)
    from riemstat._engine.running.remote import RemoteJob

    return RemoteJob(pool, job, state).submit
