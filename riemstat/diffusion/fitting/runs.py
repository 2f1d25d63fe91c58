"""What the chains of every kind of fit share."""

import numpy as np

from riemstat._engine.running.chains import Run
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import gathered
from riemstat.results.diagnostics import Call, warn_if_badly_mixed
from riemstat.results.draws import Draws
from riemstat.results.names import Names


def own_generators(generator: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Return a generator for each chain."""
    return [np.random.default_rng(seed) for seed in generator.integers(2**63, size=count)]


def with_gathered_means(manifold: Manifold, rows: np.ndarray) -> np.ndarray:
    """Align the means, which end the rows, so that their entries can be averaged and compared."""
    geometry = compile_geometry(manifold)
    if not geometry.has_orbits:
        return rows
    numbers, means = np.split(rows, [-geometry.size], axis=-1)
    aligned = gathered(geometry, means.reshape(-1, *geometry.shape))
    return np.concatenate([numbers, aligned.reshape(means.shape)], axis=-1)


def draws_of(
    run: Run, most: int, manifold: Manifold, names: Names, method: str, call: Call
) -> Draws:
    """Return the draws that all chains have reached, with the warnings that they deserve."""
    length = min(most, *[len(record.get("point", ())) for record in run.records])
    if not length:
        raise KeyboardInterrupt
    points, log_density = (
        np.stack([record[name][:length] for record in run.records])
        for name in ("point", "log_density")
    )
    draws = Draws(
        with_gathered_means(manifold, points),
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
