"""The stages of an integral: explore, narrow if need be, fit charts, and run until precise."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riemstat._engine.running.chains import Run, require_room
from riemstat._engine.running.jobs import Job
from riemstat._numerics.random import new_rng_states
from riemstat._validation import as_count, as_positive
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.results.diagnostics import warn_of_failures
from riemstat.results.mixing import MAX_R_HAT, measure_mixing
from riemstat.sampling.adaptation.settings import Adaptation
from riemstat.sampling.chain import ChainState, TunedChain
from riemstat.sampling.mixtures import bridge_sampling
from riemstat.sampling.mixtures.bridge_sampling import (
    MixtureRounds,
    RoundState,
    no_overlap,
    solve_bridge,
)
from riemstat.sampling.mixtures.mixture_fit import fit_mixture
from riemstat.sampling.modes.jumps import JumpRounds
from riemstat.sampling.modes.survey import jump_starts, positions_of, survey
from riemstat.sampling.normalizing.annealing import PenalizedTarget, PenaltyRounds, QuadraticPenalty
from riemstat.sampling.run import Chains
from riemstat.sampling.stages import RunOptions, finished
from riemstat.sampling.target import Failure

_LEAST_DRAWS = 50
_LEAST_ROUNDS = 10  # for each chain, so that its memory can be measured
_MOST_GROWTH = 32  # of the number of rounds
_UNMIXED_GROWTH = 4  # the same, while the chains disagree
_AIM = 0.8  # of the tolerance, so that a run seldom stops on an error that is low by chance
_LEAST_OVERLAP = 0.2
_MOST_LEVELS = 40
_FARTHEST = 1e100
_HOPELESS_R_HAT = 1.5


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
    """

    log_value: float
    standard_error: float
    converged: bool
    r_hat: float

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


@dataclasses.dataclass
class _Level:
    job: Job
    states: list[RoundState]
    strength: float
    runs: list[Run] = dataclasses.field(default_factory=list)

    def rows(self, name: str) -> np.ndarray:
        """Stack a record by chain and round. The first round came before any jump: it is left."""
        stacks = [[rows[name] for rows in run.records] for run in self.runs]
        return np.concatenate(stacks, axis=1)[:, 1:]

    def visited(self) -> np.ndarray:
        positions = self.rows("position")
        return positions.reshape(len(positions), -1, positions.shape[-1])

    def r_hat(self) -> float:
        return float(np.nan_to_num(measure_mixing(self.visited()).r_hat, nan=1.0).max())


@dataclasses.dataclass
class Integration:
    """One estimate, from chains that are about to warm up."""

    draws: int
    tolerance: float
    options: RunOptions
    searches: bool = True

    def __post_init__(self) -> None:
        self.draws = as_count(self.draws, "draws", _LEAST_DRAWS)
        self.tolerance = as_positive(self.tolerance, "tolerance")
        self._stages, self._is_trusted = 0, True

    def run(self, chains: Chains) -> tuple[NormalizingConstant, np.ndarray]:
        """Return the estimate, and some positions visited, of shape (chains, draws, size)."""
        levels = self._explore(chains)
        rounds = first = max(_LEAST_ROUNDS, math.ceil(self.draws / bridge_sampling.LOCAL_DRAWS))
        done = 0
        while True:
            for level in levels:
                settings = {"rng": int(level.states[0].seed), "rounds": rounds}
                level.runs.append(self._stage(level.job, level.states, rounds, settings))
                level.states = level.runs[-1].states
            done += rounds
            r_hat = max(level.r_hat() for level in levels)
            if r_hat > _HOPELESS_R_HAT:
                raise no_overlap()
            log_value, error = _estimate(levels)
            shortfall = error / (_AIM * self.tolerance)
            most = first * (_MOST_GROWTH if r_hat <= MAX_R_HAT else _UNMIXED_GROWTH)
            if (shortfall <= 1 and r_hat <= MAX_R_HAT) or done >= most:
                break
            # The error falls as the root of the number of rounds.
            rounds = min(int(np.clip(1.2 * shortfall**2 - 1, 0.5, 7) * done), most - done)
        converged = self._warn_unless_converged(error, r_hat, levels[0].states) and self._is_trusted
        return NormalizingConstant(log_value, error, converged, r_hat), levels[0].visited()

    def _explore(self, chains: Chains) -> list[_Level]:
        """Return levels whose chains have warmed up. Only the narrowest, last, has a mixture."""
        base, states, settings = chains
        target, warmup = base.target, base.adaptation.warmup
        settings = {"draws": self.draws, "coarea": target.compiled.is_coarea, **settings}
        chain, strength, penalty, levels = base, 0.0, None, list[_Level]()
        while True:
            pilot = self._stage(chain, states, warmup + self.draws, settings)
            if chain is base:
                target.check([record["point"] for record in pilot.records])
            positions = positions_of(chain, pilot)
            if not np.abs(positions).max() < _FARTHEST or len(levels) == _MOST_LEVELS:
                raise no_overlap()
            if chain is base and self.searches:
                found = survey(chain, pilot, self.options)
                self._is_trusted = found.is_trusted
                if found.jumps is not None:
                    return [_Level(found.jumps, jump_starts(found.jumps, pilot), strength)]
            # All later randomness follows from the pilot's, so a resumed run fits the same charts.
            rng = np.random.default_rng([int(state.walker.rng_state) for state in pilot.states])
            whitening = pilot.states[0].whitening
            with np.errstate(all="ignore"):
                mixture, overlap = fit_mixture(chain, positions, whitening, rng)
            later = [RoundState(state, rng.integers(2**63)) for state in pilot.states]
            # Chains that disagree need the mixture's jumps, however poor it is.
            disagree = (measure_mixing(positions).r_hat > _HOPELESS_R_HAT).any()
            if overlap >= _LEAST_OVERLAP or disagree:
                if penalty is not None:  # the last link wants as many draws as the others
                    levels.append(_Level(PenaltyRounds(chain, penalty), later, strength))
                    later = [_with_new_rng_state(state, rng) for state in later]
                return [*levels, _Level(MixtureRounds(chain, mixture), later, strength)]
            if penalty is None:
                largest = max(mixture.charts, key=lambda chart: chart.share)
                penalty = QuadraticPenalty(largest.anchor.position, whitening.inverse)
            levels.append(_Level(PenaltyRounds(chain, penalty), later, strength))
            strength += penalty.increment(positions, base.prepared.coordinates.periods)
            # The caller's scales and caps were for its own law, so a level is tuned afresh.
            narrowed = PenalizedTarget(target, penalty, strength)
            chain = TunedChain(narrowed, base.kernel, Adaptation(warmup), base.thin)
            states = [
                chain.begin(s.walker.state.position, s.walker.rng_state) for s in pilot.states
            ]
            settings = {"rng": int(later[0].seed)}

    def _stage(
        self,
        job: Job,
        states: Sequence[ChainState | RoundState],
        length: int,
        settings: Mapping[str, object],
    ) -> Run:
        suffix = ".jumps" * isinstance(job, JumpRounds) + f".{self._stages}" * bool(self._stages)
        self._stages += 1
        work = "exploring" if isinstance(job, TunedChain) else "integrating"
        run = self.options.run(job, states, length, settings, suffix=suffix, description=work)
        return finished(run)

    def _warn_unless_converged(
        self, error: float, r_hat: float, states: Sequence[RoundState]
    ) -> bool:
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
            warn_of_failures(failures, int(outcomes.sum()), self.options.call)
            return True
        return False


def _with_new_rng_state(state: RoundState, rng: np.random.Generator) -> RoundState:
    walker = state.chain.walker._replace(rng_state=new_rng_states(rng, 1)[0])
    return RoundState(state.chain._replace(walker=walker), rng.integers(2**63))


def _estimate(levels: Sequence[_Level]) -> tuple[float, float]:
    """Return the log integral of the widest level, and its standard error.

    log Z₀ = log Zₘ + Σ log(Zⱼ / Zⱼ₊₁), where Zₘ is bridged to the tangent mixture, whose integral
    is 1. The error is the delta method's, and the levels' chains are independent.
    """
    *plain, last = levels
    bridge = solve_bridge(last.rows("local"), last.rows("proposed"), bridge_sampling.LOCAL_WORTH)
    total = bridge.log_ratio
    # Effects are added within a round, since jumps link its two kinds of draw, and a level's draws
    # serve both of its neighbours.
    effects: list[Any] = [*[0.0] * len(plain), bridge.upper_effects + bridge.lower_effects]
    values = [level.rows("depth") for level in plain]
    for at in range(len(plain) - 1):
        increment = levels[at + 1].strength - levels[at].strength
        bridge = solve_bridge(increment * values[at], increment * values[at + 1])
        total += bridge.log_ratio
        effects[at] += bridge.upper_effects
        effects[at + 1] += bridge.lower_effects
    return total, math.sqrt(sum(map(bridge_sampling.variance_of_mean, effects)))


def require_room_to_integrate(chains: int, draws: int, size: int) -> None:
    """Refuse, before any chain starts, an integral whose draws would not fit in memory."""
    chains, draws = as_count(chains, "chains"), as_count(draws, "draws", _LEAST_DRAWS)
    require_room(chains, draws, 150.0 * (size + 30))
