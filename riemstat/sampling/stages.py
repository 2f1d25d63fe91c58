"""A call's runs of chains, each with a checkpoint of its own."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from riemstat._engine.running.chains import Run, run_chains
from riemstat._engine.running.jobs import ExecutorLike, Job
from riemstat.results.diagnostics import Call


class RunOptions(NamedTuple):
    """Where a run takes place and what it leaves behind, none of which changes its result."""

    executor: ExecutorLike
    progress: bool | str
    checkpoint: str | os.PathLike[str] | None
    call: Call  # the user's, whose options a warning may advise

    def run(
        self,
        job: Job,
        states: Sequence[object],
        length: int,
        settings: Mapping[str, object],
        *,
        suffix: str = "",
        description: str = "sampling",
    ) -> Run:
        """Run one stage. The name of its checkpoint is the user's, and then `suffix`."""
        path = self.checkpoint
        return run_chains(
            job,
            states,
            length,
            executor=self.executor,
            progress=self.progress,
            description=description,
            checkpoint=f"{os.fspath(path)}{suffix}" if suffix and path is not None else path,
            settings=settings,
        )


def finished(run: Run) -> Run:
    """Return a stage of which a part would be of no use."""
    if run.interrupted:
        raise KeyboardInterrupt
    return run
