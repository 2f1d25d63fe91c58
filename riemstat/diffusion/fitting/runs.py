"""What the chains of every kind of fit share."""

import numpy as np

from riemstat._engine.running.chains import Run
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.results.diagnostics import Call, warn_if_badly_mixed
from riemstat.results.draws import Draws
from riemstat.results.names import Names


def own_generators(generator: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Return a generator for each chain."""
    return [np.random.default_rng(seed) for seed in generator.integers(2**63, size=count)]


def draws_of(run: Run, most: int, names: Names, method: str, call: Call) -> Draws:
    """Return the draws that all chains have reached, with the warnings that they deserve."""
    length = min(most, *[len(record.get("point", ())) for record in run.records])
    if not length:
        raise KeyboardInterrupt
    points, log_density = (
        np.stack([record[name][:length] for record in run.records])
        for name in ("point", "log_density")
    )
    draws = Draws(
        points,
        log_density,
        names=names,
        method=method,
        acceptance_rate=np.array([state.accepted / state.moves for state in run.states]),
        moves=int(sum(state.moves for state in run.states)),
        interrupted=run.interrupted,
    )
    if run.interrupted:
        _warn(f"The run was interrupted; each chain has {length:,} draws.", ConvergenceWarning)
    warn_if_badly_mixed(draws, call)
    return draws
