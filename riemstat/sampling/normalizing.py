"""`normalizing_constant`: the integral of a density over any manifold."""

import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from riemstat._engine.chains import Run, run_chains
from riemstat._engine.inputs import (
    Seed,
    as_choice,
    as_count,
    as_generator,
    as_positive,
    require_memory,
)
from riemstat._engine.jobs import Job
from riemstat._engine.streams import new_streams
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import require_manifold
from riemstat.results.diagnostics import warn_of_failures
from riemstat.results.mixing import MAX_R_HAT, measure_mixing
from riemstat.sampling.atlas_fit import fit_atlas
from riemstat.sampling.bridging import (
    LOCAL_DRAWS,
    Rounds,
    RoundState,
    no_overlap,
    solve_bridge,
    working_positions,
)
from riemstat.sampling.sample import _check_law, _choose_method
from riemstat.sampling.start import check_starts, find_starts
from riemstat.sampling.target import Failure
from riemstat.sampling.tuned_chain import KERNELS, ChainState, TunedChain

_LEAST_DRAWS = 50
_LEAST_ROUNDS = 10  # for each chain, so that its memory can be measured
_MOST_GROWTH = 32  # of the number of rounds
_AIM = 0.8  # of the tolerance, so that a run seldom stops on a standard error that is low by chance
_FARTHEST = 1e100


@dataclasses.dataclass(frozen=True)
class NormalizingConstant:
    """The integral of a density over a manifold.

    Attributes
    ----------
    log_value : float
    standard_error : float
        Of `log_value`; so, when small, the relative error of `value`.
    converged : bool
        Whether the chains mixed and the standard error met the tolerance.
    r_hat : float
        The largest over the coordinates.
    overlap : float
        From 0 to 1: how like the density the charts' law was. Precision falls with it.
    charts, draws : int
        The number of charts, and of the chains' draws that the estimate rests on.
    """

    log_value: float
    standard_error: float
    converged: bool
    r_hat: float
    overlap: float
    charts: int
    draws: int

    @property
    def value(self) -> float:
        """The integral itself, which may underflow or overflow where `log_value` does not."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_value))

    def __repr__(self) -> str:
        value = f", value={self.value:.5g}" * (abs(self.log_value) < 700)
        return (
            f"NormalizingConstant(log_value={self.log_value:.4f}, standard_error="
            f"{self.standard_error:.2g}{value}{', converged=False' * (not self.converged)})"
        )


def normalizing_constant(
    manifold: Manifold,
    log_density: Callable[..., Any] | None = None,
    *,
    start: Any = None,
    measure: str = "area",
    tolerance: float = 0.01,
    draws: int = 250,
    warmup: int = 500,
    chains: int = 16,
    method: str = "auto",
    rng: Seed = None,
    executor: Any = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> NormalizingConstant:
    """Integrate ``exp(log_density)`` over a manifold, with a standard error.

    Chains explore the density, a few charts are fitted to their draws, and bridge sampling
    compares the two. A mode or a piece of the manifold that no chain finds is left out.

    Parameters
    ----------
    manifold : Manifold
    log_density : callable, optional
        Takes one point. By default it is zero, and the result is the manifold's volume.
    start : array_like, shape `manifold.shape` or (chains, *manifold.shape), optional
        By default each chain finds its own, which is how separate modes are found.
    measure : {"area", "coarea"}
        With "coarea" the integrand is divided by the constraint's Jacobian. For an ambient
        probability density the result is then the density of the constraint's value, at zero.
    tolerance : float
        The run is lengthened, at most 32-fold, until the standard error is below this.
    draws, warmup, chains : int
        Each chain tunes itself for `warmup` iterations, and makes `draws` draws to fit the charts
        to. About as many again are the first try at the estimate.
    method, rng, executor, progress
        As for `sample`.
    checkpoint : path, optional
        As for `sample`. Later stages are kept beside it, in files that end in ".1", ".2", ...

    Returns
    -------
    NormalizingConstant

    Raises
    ------
    ConvergenceError
        If the chains run away, as they do when the integral is infinite.

    Warns
    -----
    ConvergenceWarning
        If the chains mixed badly, or the tolerance was not met.

    Examples
    --------
    >>> import riemstat as rs
    >>> area = rs.normalizing_constant(rs.Sphere(2), rng=0)
    >>> abs(area.value / 12.566 - 1) < 3 * area.standard_error < 0.03
    True
    """
    require_manifold(manifold)
    chains, warmup = as_count(chains, "chains"), as_count(warmup, "warmup", 0)
    method = as_choice(method, "method", ("auto", *KERNELS))
    is_coarea = as_choice(measure, "measure", ("area", "coarea")) == "coarea"
    plan = Integration(draws, tolerance, executor, progress, checkpoint)
    if log_density is None and manifold._hook("_traits")().has_infinite_volume:
        raise InputError(f"{manifold!r} has infinite volume. Pass a `log_density` to integrate.")
    _check_law(manifold, log_density, is_coarea)
    generator = as_generator(rng)
    streams = new_streams(generator, chains)
    if start is None:
        points = find_starts(manifold, log_density, chains, generator)
    else:
        points = check_starts(manifold, log_density, chains, start)
    chain = TunedChain(manifold, log_density, points[0], is_coarea, method, warmup, 1, None)
    positions = working_positions(chain, points)
    if method == "auto":
        _choose_method(chain, positions)
    states = [chain.begin(position, stream) for position, stream in zip(positions, streams)]
    if any(state.walker.site.failure for state in states):
        raise InputError(
            f"A chain would start at a singular point of {manifold!r}. Pass another `start`."
        )
    identity = {
        "rng": None if rng is None else int(streams[0]),
        "start": None if start is None else points.round(12).tolist(),
    }
    return plan.run(chain, states, identity)[0]


@dataclasses.dataclass
class Integration:
    """The stages of an estimate, from chains that are about to warm up."""

    draws: int
    tolerance: float
    executor: Any
    progress: bool | str
    checkpoint: Any

    def __post_init__(self) -> None:
        self.draws = as_count(self.draws, "draws", _LEAST_DRAWS)
        self.tolerance = as_positive(self.tolerance, "tolerance")

    def run(
        self, chain: TunedChain, states: Sequence[ChainState], identity: dict[str, Any]
    ) -> tuple[NormalizingConstant, np.ndarray]:
        """Return the estimate, and some of its draws, of shape (chains, draws, working size)."""
        require_memory(
            150.0 * len(states) * self.draws * (chain.manifold._size + 30),
            f"{len(states)} chains of {self.draws:,} draws",
            "Lower `draws`.",
        )
        settings = {"draws": self.draws, "warmup": chain.warmup, "method": chain.method}
        settings |= {"coarea": chain.is_coarea, **identity}
        pilot = self._stage(0, chain, states, chain.warmup + self.draws, settings)
        points = np.concatenate([record["point"] for record in pilot.records])
        positions = working_positions(chain, points).reshape(len(states), self.draws, -1)
        if not np.abs(positions).max() < _FARTHEST:
            raise no_overlap()
        # All later randomness follows from the pilot's, so a resumed run fits the same charts.
        rng = np.random.default_rng([int(state.walker.stream) for state in pilot.states])
        with np.errstate(all="ignore"):
            job = Rounds(chain, fit_atlas(chain, positions, pilot.states[0].whitening, rng))
        later = [RoundState(state, rng.integers(2**63)) for state in pilot.states]

        first = max(_LEAST_ROUNDS, math.ceil(self.draws / LOCAL_DRAWS))
        rounds, runs = first, list[Run]()
        while True:
            settings = {"rng": int(later[0].seed), "rounds": rounds}
            runs.append(self._stage(len(runs) + 1, job, later, rounds, settings))
            later = runs[-1].states
            local, proposed, visited = (_joined(runs, n) for n in ("local", "proposed", "position"))
            visited = visited.reshape(len(states), -1, visited.shape[-1])
            bridge = solve_bridge(local, proposed)
            r_hat = float(np.nan_to_num(measure_mixing(visited).r_hat, nan=1, posinf=np.inf).max())
            done, shortfall = local.shape[1], bridge.standard_error / (_AIM * self.tolerance)
            most = first * (_MOST_GROWTH if r_hat <= MAX_R_HAT else 4)
            if (shortfall <= 1 and r_hat <= MAX_R_HAT) or done >= most:
                break
            rounds = int(np.clip(1.2 * shortfall**2 - 1, 0.5, 7) * done)
            rounds = min(rounds, most - done)

        converged = self._warn_of_doubts(bridge.standard_error, r_hat, later)
        result = NormalizingConstant(
            *bridge[:2], converged, r_hat, bridge.overlap, len(job.atlas.charts), local.size
        )
        return result, visited

    def _stage(self, number: int, job: Job, states: Any, length: int, settings: Any) -> Run:
        path = self.checkpoint
        run = run_chains(
            job,
            states,
            length,
            executor=self.executor,
            progress=self.progress,
            description="integrating" if number else "exploring",
            checkpoint=f"{os.fspath(path)}.{number}" if number and path is not None else path,
            settings=settings,
        )
        if run.interrupted:
            raise KeyboardInterrupt
        return run

    def _warn_of_doubts(self, error: float, r_hat: float, states: Sequence[RoundState]) -> bool:
        if r_hat > MAX_R_HAT:
            _warn(
                f"The chains mixed badly (R-hat is {r_hat:.3g}), so the integral and its standard "
                "error may both be wrong. Check that the integral is finite, then raise `warmup` "
                "and `draws`.",
                ConvergenceWarning,
            )
        elif error > self.tolerance:
            _warn(
                f"The standard error of the log integral is {error:.2g}, above the `tolerance` of "
                f"{self.tolerance:g}. Raise `draws`.",
                ConvergenceWarning,
            )
        else:
            outcomes = np.sum([state.chain.walker.outcomes for state in states], axis=0)
            failures = {cause.label: outcomes[cause] for cause in Failure if cause}
            warn_of_failures(failures, int(outcomes.sum()))
            return True
        return False


def _joined(runs: Sequence[Run], name: str) -> np.ndarray:
    """Stack one record by chain and round. The first round came before any jump, and is left."""
    return np.concatenate([[rows[name] for rows in run.records] for run in runs], axis=1)[:, 1:]
