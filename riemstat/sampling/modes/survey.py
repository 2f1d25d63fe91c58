"""From a run of local chains to the regions that they should jump among."""

import dataclasses
from typing import NamedTuple

import numpy as np

from riemstat._engine.running.chains import Run
from riemstat._numerics.random import new_rng_states
from riemstat.errors import ConvergenceError, ConvergenceWarning, _warn
from riemstat.results.quantities import NO_QUANTITIES, Quantities
from riemstat.sampling.chain import ChainState, TunedChain
from riemstat.sampling.iterate import Walker
from riemstat.sampling.mixtures.bridge_sampling import RoundState, solve_bridge
from riemstat.sampling.mixtures.mixture_fit import fit_mixture
from riemstat.sampling.mixtures.tangent_mixture import TangentMixture
from riemstat.sampling.modes.ascent import Climber
from riemstat.sampling.modes.basins import Basins
from riemstat.sampling.modes.copies import count_copies
from riemstat.sampling.modes.jumps import JumpRounds, Region
from riemstat.sampling.modes.search import MOST_MODES, Search
from riemstat.sampling.stages import RunOptions, finished

_MOST_COPIES = 4
_PILOT_DRAWS, _PILOTS_AT_ONCE = 1000, 4
_ENOUGH_DRAWS, _MOST_PILOTS = 300, 3  # for a region, whose pilots may wander out of it
_WEIGHED = 512  # draws of each kind, for a region's mass
_FREQUENT = 20  # passages between two modes, in a thousand draws, that need no jumps
_FEWEST_VISITS, _WEIGHT_ERROR = 8, 0.04  # at which a light mode needs no jumps either
_FEW_DRAWS, _TRIAL_DRAWS = 20, 60  # in a mode that a chain soon leaves; and in a run to see that
_LEAST_MASS = 1e-4  # a lighter region gets no jumps
_EVEN_SHARE = 0.2  # of the offers, which is spread evenly over the regions
_FARTHEST = 1e100


class Survey(NamedTuple):
    """What the search found.

    Attributes
    ----------
    basins
        None if there is one mode.
    labels : shape (chains, draws)
        The mode of each local draw.
    jumps
        None if the local chains will do, or if nothing better can be had.
    is_trusted
        False after a warning that some mass is left out.
    are_copies
        Whether the modes agree on the derived values, so that their weights do not matter.
    """

    basins: Basins | None
    labels: np.ndarray
    jumps: JumpRounds | None = None
    is_trusted: bool = True
    are_copies: bool = False


class _Track(NamedTuple):
    chain: ChainState
    positions: np.ndarray
    labels: np.ndarray
    origin: int  # the mode that it began in

    @property
    def has_left(self) -> bool:
        return bool(np.sum(self.labels == self.origin) < _FEW_DRAWS)


def survey(
    chain: TunedChain,
    run: Run,
    options: RunOptions,
    is_tempered: bool = False,
    quantities: Quantities = NO_QUANTITIES,
) -> Survey:
    """Search, and prepare jumps if they are needed."""
    rng, visited = _generator(run, 0), positions_of(chain, run)
    single = np.zeros(visited.shape[:2], int)
    try:
        basins = find_basins(chain, run, visited)
    except Exception as error:
        if not chain.has_callbacks:
            raise
        warn_of_lost_mass(f"The search for other modes stopped, since your code raised {error!r}")
        return Survey(None, single, is_trusted=False)
    copies = 0 if basins is None else count_copies(basins, quantities)
    # A few peaks can be alike by chance, and are soon weighed. Many show a symmetry.
    if basins is None or copies > _MOST_COPIES:
        return Survey(None, single)
    labels = basins.label(visited)
    tracks = [_Track(*each, each[2][0]) for each in zip(run.states, visited, labels)]
    found = _Regions(chain, basins, tracks, options, rng, len(tracks) * is_tempered).survey()
    return found._replace(are_copies=bool(copies))


def find_basins(chain: TunedChain, run: Run, visited: np.ndarray) -> Basins | None:
    """Return the modes and pieces, or None if there is one."""

    def search(has_gradient: bool) -> Basins | None:
        climber = Climber(chain.prepared, run.states[0], has_gradient).widened()
        with np.errstate(all="ignore"):
            return Search(chain, climber, visited, _generator(run, 1)).find()

    try:
        return search(True)
    except (ValueError, NotImplementedError):  # JAX has no reverse rule for some operation
        return search(False)


def _generator(run: Run, purpose: int) -> np.random.Generator:
    """All randomness follows from the run's, so that a resumed call does the same."""
    return np.random.default_rng([purpose, *[int(state.walker.rng_state) for state in run.states]])


def positions_of(chain: TunedChain, run: Run) -> np.ndarray:
    """Return a run's draws in sampling coordinates, of shape (chains, draws, size)."""
    if chain.prepared.is_expanded:
        return np.stack([rows["position"] for rows in run.records])
    positions = chain.target.positions(np.concatenate([rows["point"] for rows in run.records]))
    return positions.reshape(len(run.records), -1, positions.shape[1])


def jump_starts(jumps: JumpRounds, local: Run) -> list[RoundState]:
    """Start the chains in different regions, so that R-hat sees if they stay there."""
    rng = _generator(local, 2)
    regions, starts = sorted(jumps.regions, key=lambda region: -region.share), []
    for at, rng_state in enumerate(new_rng_states(rng, len(local.states))):
        tuned = _reseeded(regions[at % len(regions)].chain, rng_state)
        starts.append(RoundState(tuned, rng.integers(2**63)))
    return starts


def _reseeded(state: ChainState, rng_state: np.uint64) -> ChainState:
    return state._replace(walker=Walker.untallied(state.walker.state, rng_state, state.walker.step))


@dataclasses.dataclass(eq=False)
class _Regions:
    """Modes, the chains that have run in them, and the regions that those chains join them into."""

    chain: TunedChain
    basins: Basins
    tracks: list[_Track]
    options: RunOptions
    rng: np.random.Generator
    tempered: int  # of the first tracks; swaps join all the modes that those visit

    def survey(self) -> Survey:
        positions, labels = (np.array([track[at] for track in self.tracks]) for at in (1, 2))
        left = self._run_pilots()
        region_of, labels = self._region_of(), self.basins.merged(labels, positions)
        if left:
            warn_of_lost_mass(f"There are {left} more modes than the {MOST_MODES} that were tried")
        stays = self._stays(region_of)
        (seen,) = np.nonzero(stays.sum(axis=0) >= _FEW_DRAWS)
        if len(seen) < 2:
            return Survey(self.basins, labels, is_trusted=not left)
        fits = []
        for region in seen:
            track, is_member = self.tracks[stays[:, region].argmax()], region_of == region
            state = self.chain.moved_to(track.chain, track.positions[is_member[track.labels]][-1])
            try:
                fits.append((state, *self._weigh(state, is_member)))
            except (ConvergenceError, np.linalg.LinAlgError):
                point = np.array2string(self.chain.point_of(state).ravel(), 200, 3, threshold=12)
                warn_of_lost_mass(f"There are several modes; one, near {point}, can't be weighed")
                return Survey(self.basins, labels, is_trusted=False)
        logs = np.array([fit[2] for fit in fits])
        masses = np.exp(logs - np.logaddexp.reduce(logs))
        kept = np.flatnonzero(masses > _LEAST_MASS)
        if len(kept) == 1 and np.all(stays[: len(labels)].argmax(axis=1) == seen[kept]):
            return Survey(self.basins, labels, is_trusted=not left)
        shares = (1 - _EVEN_SHARE) * masses[kept] / masses[kept].sum() + _EVEN_SHARE / len(kept)
        regions = [Region(fits[at][0], fits[at][1], share) for at, share in zip(kept, shares)]
        if is_partial := not left and self.basins.may_lack_modes(len(kept)):
            warn_of_lost_mass(f"The search ended at {len(kept)} modes, and was still finding more")
        jumps = JumpRounds(self.chain, tuple(regions))
        return Survey(self.basins, labels, jumps, is_trusted=not (left or is_partial))

    def _region_of(self) -> np.ndarray:
        """Join modes between which chains often pass, and those that they leave for good."""
        from scipy.sparse.csgraph import connected_components

        count = len(self.basins.tops)
        links, total = np.zeros((count, count), bool), np.zeros((count, count))
        for track in self.tracks:
            passages, frequent = np.zeros((count, count)), _FREQUENT * len(track.labels) / 1e3
            np.add.at(passages, (track.labels[:-1], track.labels[1:]), 1)
            passages[np.diag_indices(count)] = 0
            total += passages
            # Among very many modes no pair is frequent, but each mode is soon left.
            is_brief = passages.sum(axis=1) > np.bincount(track.labels, minlength=count) / 4
            links |= (np.minimum(passages, passages.T) >= frequent) | (
                (passages > 0) & is_brief[:, None] & is_brief
            )
            if track.has_left:
                links[track.origin, np.bincount(track.labels).argmax()] = True
        # A weight w that rests on n visits has an error of about w √(2 / n).
        stays, visits = (
            self._stays(np.arange(count)).sum(axis=0),
            np.minimum(total.sum(0), total.sum(1)),
        )
        enough = np.maximum(_FEWEST_VISITS, 2 * (stays / stays.sum() / _WEIGHT_ERROR) ** 2)
        links[np.arange(count), total.argmax(axis=1)] |= visits >= enough
        for track in self.tracks[: self.tempered]:
            links[track.labels[0], track.labels] = True
        return connected_components(links, directed=False)[1]

    def _stays(self, region_of: np.ndarray) -> np.ndarray:
        """Count the draws of each chain in each region."""
        count = region_of.max() + 1
        return np.array([np.bincount(region_of[t.labels], minlength=count) for t in self.tracks])

    def _run_pilots(self) -> int:
        """Run chains in the regions that lack draws, highest first. Return how many are left."""
        tried: list[int] = []
        while True:
            region_of = self._region_of()
            lacks = self._stays(region_of).sum(axis=0) < _ENOUGH_DRAWS
            firsts = np.sort(np.unique(region_of, return_index=True)[1]).tolist()
            modes = [at for at in firsts if lacks[region_of[at]] and tried.count(at) < _MOST_PILOTS]
            if not modes or len(set(tried)) >= MOST_MODES:
                return len(set(modes) - set(tried))
            modes, suffix = modes[:_PILOTS_AT_ONCE], f".modes{len(tried)}"
            tried += modes
            # If the first chains' own kernel leaves a mode at once and never enters it, detailed
            # balance says that it is light.
            trials = self._pilots(modes, _TRIAL_DRAWS, f"{suffix}.trial", is_tuned=True)
            self.tracks += [trial for trial in trials if trial.has_left]
            modes = [trial.origin for trial in trials if not trial.has_left]
            pilots = self._pilots(modes, _PILOT_DRAWS, suffix, is_tuned=False)
            self.tracks += [pilot for pilot in pilots if not pilot.has_left]
            # Warm-up's wild steps can leave any mode.
            modes = [pilot.origin for pilot in pilots if pilot.has_left]
            self.tracks += self._pilots(modes, _PILOT_DRAWS, f"{suffix}.again", is_tuned=True)

    def _pilots(self, modes: list[int], draws: int, suffix: str, is_tuned: bool) -> list[_Track]:
        """Run a chain from the top of each mode, after a warm-up or as the first one is tuned."""
        if not modes:
            return []
        chain, tuned = self.chain, self.tracks[0].chain
        seeds, tops = new_rng_states(self.rng, len(modes)), self.basins.tops[modes]
        if is_tuned:
            starts = [chain.moved_to(_reseeded(tuned, seed), top) for seed, top in zip(seeds, tops)]
            warm = dataclasses.replace(chain.adaptation, warmup=0)
            chain = dataclasses.replace(chain, adaptation=warm)
        else:
            starts = list(map(chain.begin, tops, seeds))
        length, settings = chain.adaptation.warmup + draws, {"rng": int(seeds[0])}
        run = self.options.run(
            chain, starts, length, settings, suffix=suffix, description="exploring modes"
        )
        positions = positions_of(chain, finished(run))
        return list(map(_Track, run.states, positions, self.basins.label(positions), modes))

    def _weigh(self, state: ChainState, is_member: np.ndarray) -> tuple[TangentMixture, float]:
        """Return a region's mixture, and the log of its mass by bridge sampling."""
        positions = np.concatenate([t.positions[is_member[t.labels]] for t in self.tracks])
        # A mixture's charts are dense.
        if self.chain.prepared.band is not None or not np.abs(positions).max() < _FARTHEST:
            raise ConvergenceError
        positions, target = self.rng.permutation(positions), self.chain.prepared
        with np.errstate(all="ignore"):
            mixture, _ = fit_mixture(self.chain, positions[None], state.whitening, self.rng)
            local = mixture.judge(
                target, positions[-min(_WEIGHED, len(positions) // 5) :], self.rng
            )
            proposed = mixture.propose(target, _WEIGHED, self.rng)[1]
        return mixture, solve_bridge(local[None, None], proposed[None, None]).log_ratio


def warn_of_lost_mass(cause: str) -> None:
    """Warn that some mass may be missing."""
    _warn(
        f"{cause}. So some of the mass may be missing, and the weights of the modes cannot be "
        "trusted. Check that the density has a finite integral, and compare the values of "
        "`modes`; 'local' skips the search.",
        ConvergenceWarning,
    )
