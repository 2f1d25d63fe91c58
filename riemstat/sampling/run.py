"""The one way to run chains: start them on a target, then draw from them or integrate."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from riemstat._engine.running.chains import Run, run_chains
from riemstat._engine.running.jobs import ExecutorLike
from riemstat._validation import require_few_steps
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.results.diagnostics import Call, warn_if_badly_mixed, warn_of_failures
from riemstat.results.draws import Draws
from riemstat.results.names import Names
from riemstat.sampling.adaptation.settings import Adaptation
from riemstat.sampling.chain import ChainState, TunedChain
from riemstat.sampling.kernels.gibbs import Gibbs
from riemstat.sampling.kernels.hamiltonian import Hamiltonian
from riemstat.sampling.kernels.kernel import Kernel
from riemstat.sampling.kernels.walk import RandomWalk
from riemstat.sampling.target import Failure, Target

KERNELS = {kernel.name: kernel for kernel in (RandomWalk(), Hamiltonian(), Gibbs())}


class Chains(NamedTuple):
    """Chains that are about to warm up. `settings` tell this run's checkpoint from another's."""

    job: TunedChain
    states: list[ChainState]
    settings: dict[str, object]


class RunOptions(NamedTuple):
    """Where a run takes place and what it leaves behind, none of which changes its result."""

    executor: ExecutorLike
    progress: bool | str
    checkpoint: str | os.PathLike[str] | None
    call: Call  # the user's, whose options a warning may advise


def start_chains(
    target: Target,
    kernel: Kernel | str,
    adaptation: Adaptation,
    points: np.ndarray,
    rng_states: Sequence[np.uint64],
    *,
    thin: int = 1,
    settings: Mapping[str, object],
) -> Chains:
    """Start one chain at each point.

    `kernel` may be a name in `KERNELS`, or "auto". `settings` are the caller's own arguments, as
    JSON values, that a run must share with the one that it resumes.
    """
    require_few_steps(thin, len(points) * (adaptation.warmup + 1), "`thin` or `warmup`")
    positions = target.positions(points)
    if kernel == "auto":
        kernel = Hamiltonian() if target.has_gradient(positions) else RandomWalk()
    job = TunedChain(
        target, KERNELS[kernel] if isinstance(kernel, str) else kernel, adaptation, thin
    )
    states = [job.begin(*start) for start in zip(positions, rng_states)]
    return Chains(job, states, {"warmup": adaptation.warmup, "method": job.kernel.name, **settings})


def draw(chains: Chains, draws: int, names: Names, options: RunOptions) -> Draws:
    """Warm the chains up, and return their draws with the warnings that they deserve."""
    job, states, settings = chains
    length, settings = job.adaptation.warmup + draws, {**settings, "draws": draws}
    executor, progress, checkpoint, call = options
    run = run_chains(
        job,
        states,
        length,
        executor=executor,
        progress=progress,
        checkpoint=checkpoint,
        settings=settings,
    )
    job.target.check([record["point"] for record in run.records if record])
    result = _collect(run, job, names)
    if run.interrupted:
        reached = result.points.shape[1]
        _warn(f"The run was interrupted; each chain has {reached:,} draws.", ConvergenceWarning)
    if not warn_if_badly_mixed(result, call):
        warn_of_failures(result.failures, result.moves or 0, call)
    return result


def _collect(run: Run, job: TunedChain, names: Names) -> Draws:
    """Return the draws that all chains have reached."""
    length = min(len(record.get("point", ())) for record in run.records)
    if not length:
        raise KeyboardInterrupt
    walkers = [state.walker for state in run.states]
    outcomes = np.array([walker.outcomes for walker in walkers])
    return Draws(
        np.stack([record["point"][:length] for record in run.records]),
        np.stack([record["log_density"][:length] for record in run.records]),
        manifold=job.target.manifold,
        names=names,
        method=job.kernel.name,
        acceptance_rate=np.array([w.acceptance_sum for w in walkers]) / outcomes.sum(axis=1),
        step=np.array([job.adaptation.fixed_step or walker.step.tuned for walker in walkers]),
        failures={cause.label: outcomes[:, cause].sum() for cause in Failure if cause},
        moves=int(outcomes.sum()),
        interrupted=run.interrupted,
    )
