"""From a finished run to `Draws`, with the warnings that it deserves."""

import numpy as np

from riemstat._engine.chains import Run
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.results.diagnostics import warn_if_badly_mixed, warn_of_failures
from riemstat.results.draws import Draws
from riemstat.results.names import Names
from riemstat.sampling.target import Failure
from riemstat.sampling.tuned_chain import TunedChain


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
