"""From a finished run to `Draws`, with the warnings that it deserves."""

import numpy as np

from riemstat._engine.callbacks import user_code
from riemstat._engine.running.chains import Run
from riemstat._engine.tracing.trace import evaluate, plain_call
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.results.diagnostics import warn_if_badly_mixed, warn_of_failures
from riemstat.results.draws import Draws
from riemstat.results.names import Names
from riemstat.sampling.chain import TunedChain
from riemstat.sampling.target import Failure


def collect(run: Run, job: TunedChain, names: Names) -> Draws:
    """Return the draws that all chains have reached."""
    length = min(len(record.get("point", ())) for record in run.records)
    if not length:
        raise KeyboardInterrupt
    walkers = [state.walker for state in run.states]
    outcomes = np.array([walker.outcomes for walker in walkers])
    result = Draws(
        np.stack([record["point"][:length] for record in run.records]),
        np.stack([record["log_density"][:length] for record in run.records]),
        manifold=job.manifold,
        names=names,
        method=job.method,
        acceptance_rate=np.array([w.acceptance_sum for w in walkers]) / outcomes.sum(axis=1),
        step=np.array([job.step or np.exp(walker.step.log_average) for walker in walkers]),
        failures={cause.label: outcomes[:, cause].sum() for cause in Failure if cause},
        moves=int(outcomes.sum()),
        interrupted=run.interrupted,
    )
    if run.interrupted:
        _warn(f"The run was interrupted; each chain has {length:,} draws.", ConvergenceWarning)
    if not warn_if_badly_mixed(result):
        warn_of_failures(result.failures, int(outcomes.sum()))
    return result


def check_compiled_density(job: TunedChain, run: Run) -> None:
    """The trace was checked at one point only, so check it again where the chains went."""
    if job.log_density is None or job.prepared.density.structure.runs_on_host:
        return
    for points in (record["point"] for record in run.records if record):
        for point in points[:: 1 + len(points) // 12]:
            with user_code.running():
                plain = plain_call(job.log_density, [point], name="log_density", shape=())
            traced = evaluate(job.prepared.density, point)
            if not np.isclose(traced, plain, rtol=1e-5, atol=1e-3):
                raise InputError(
                    f"`log_density` is {plain:g} at the draw {point}, but {traced:g} when "
                    "compiled. Wrap its result in `float`, so that it runs in Python."
                )
