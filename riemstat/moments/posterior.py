"""What `MomentModel` asks of a posterior, whatever its likelihood."""

import abc
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from riemstat._numerics.random import new_rng_states
from riemstat._validation import Seed, as_choice, as_count, as_generator
from riemstat.geometry.manifold import Manifold
from riemstat.moments.conditions import CompiledConditions, Conditions
from riemstat.moments.gmm.assumptions import Assessment
from riemstat.moments.gmm.first_step import FirstStep
from riemstat.results.draws import Draws
from riemstat.sampling.adaptation.settings import WINDOW_SHARES, Adaptation
from riemstat.sampling.kernels.kernel import Kernel
from riemstat.sampling.run import Chains, start_chains
from riemstat.sampling.target import LogDensity, Target

_FEW_WINDOWS = (0.15, 0.4, 0.85)  # enough for a chain that starts with Laplace's scales
_LEAST_WARMUP = 150  # to learn better scales than those


class Law(NamedTuple):
    """A posterior or a prior, with what Laplace's approximation says of it.

    Attributes
    ----------
    scatter
        Returns so many starting points.
    scale
        Roughly a root of the covariance.
    check
        Warns if the approximations in the target fail at these points.
    method
        What "auto" stands for.
    """

    target: Target
    scatter: Callable[[int, np.random.Generator], np.ndarray]
    scale: np.ndarray
    is_prior: bool
    check: Callable[[np.ndarray], None] = lambda _: None
    method: Kernel | str = "auto"

    def start(
        self, method: str, chains: int, warmup: int, rng: Seed, thin: int = 1, **settings: object
    ) -> Chains:
        """Start chains. `settings` tell this run's checkpoint from another's."""
        generator = as_generator(rng)
        method = as_choice(method, "method", ("auto", "walk", "hamiltonian"))
        warmup, thin = as_count(warmup, "warmup", 0), as_count(thin, "thin")
        rng_states = new_rng_states(generator, as_count(chains, "chains"))
        few_windows = _FEW_WINDOWS if warmup >= _LEAST_WARMUP else ()
        adaptation = Adaptation(
            warmup,
            initial_scale=self.scale,
            window_shares=WINDOW_SHARES if self.is_prior else few_windows,  # may be far from normal
            # Moves are costly here, and a sieve's slowest parameter is seldom one of interest.
            most_trajectories=2,
            most_gradient_free_moves=1,
        )
        return start_chains(
            self.target,
            self.method if method == "auto" else method,
            adaptation,
            self.scatter(len(rng_states), generator),
            rng_states,
            thin=thin,
            settings={**settings, "thin": thin, "rng": None if rng is None else int(rng_states[0])},
        )


class Posterior(abc.ABC):
    """A point is the likelihood's own parameters, if it has any, followed by theta."""

    conditions: Conditions
    compiled: CompiledConditions
    manifold: Manifold
    log_density: LogDensity
    labels: list[str]  # of the likelihood's parameters
    redundant: list[int]

    @property
    def count(self) -> int:
        """The number of independent conditions."""
        return self.compiled.size - len(self.redundant)

    @property
    @abc.abstractmethod
    def centre(self) -> np.ndarray:
        """A point near the mode."""

    @functools.cached_property
    @abc.abstractmethod
    def first_step(self) -> FirstStep:
        """Where GMM begins."""

    @functools.cached_property
    def assessment(self) -> Assessment | None:
        """Efficient GMM, if there is one."""
        return Assessment.of(self.first_step)

    @abc.abstractmethod
    def is_current(self) -> bool:
        """Tell whether the user's functions are as they were traced."""

    @abc.abstractmethod
    def law(self, penalty: float | None = None) -> Law:
        """Return the posterior, for chains."""

    @abc.abstractmethod
    def prior_law(self) -> Law:
        """Return the prior, for chains."""

    @abc.abstractmethod
    def check(self, draws: Draws) -> None:
        """Warn if the posterior's draws would mislead."""

    def warn_of_the_conditions(self) -> None:
        """Warn if the data reject the conditions, or if those identify theta weakly."""
        for message in self.assessment.warnings() if self.assessment else ():
            self.conditions.warn_once(message)


def is_same(first: object, second: object) -> bool:
    """Compare two pytrees. A callback is new each time, since nothing is known of its state."""
    flatten: Callable[[object], tuple[list[np.ndarray], object]] = jax.tree.flatten
    (ours, our_tree), (theirs, their_tree) = flatten(first), flatten(second)
    pairs = zip(ours, theirs)
    return our_tree == their_tree and all(np.array_equal(*x, equal_nan=True) for x in pairs)


def mirror_images(centre: np.ndarray, first: int) -> np.ndarray:
    """Flip the signs of one, two or all entries from `first` on. Moments often leave them open."""
    size = len(centre)
    flips = [itertools.combinations(range(first, size), count) for count in (1, 2, size - first)]
    signs = [1 - 2 * np.isin(range(size), flip) for flip in sorted({*itertools.chain(*flips)})]
    return centre * np.reshape(signs, (-1, size))
