"""The laws of observations, predicted from each row of a series."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from riemstat._validation import finite_rows
from riemstat.diffusion.alignment import aligned, are_in_orbits
from riemstat.diffusion.filtering.kalman import State
from riemstat.diffusion.noise.base import Values
from riemstat.diffusion.noise.own import OwnNoise
from riemstat.diffusion.schemes.batches import in_threads
from riemstat.diffusion.state_space.filter import Filter
from riemstat.diffusion.state_space.laws import Laws, has_averages
from riemstat.diffusion.state_space.space import StateSpace
from riemstat.geometry.manifold import Manifold
from riemstat.summaries.frechet import frechet_mean

Result = TypeVar("Result")

_DRAWS_FOR_A_MEAN = 400


class Predictive(NamedTuple):
    """`hidden` holds the laws of the hidden points, for one set of `values`."""

    space: StateSpace
    values: Values
    hidden: Laws

    @classmethod
    def after(cls, filter: Filter, values: Values, states: State, gaps: np.ndarray) -> "Predictive":
        """Predict across a gap from each state."""
        ahead = filter.onward(values, states, gaps, np.full(len(gaps), -1)).state
        return cls(filter.space, values, Laws.of(filter.space.frame, ahead.x, ahead.covariance.xx))

    def draw(
        self, row: int, paths: int, seed: int, span: float = 1.0, like: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return hidden points and their observations. A row's draws depend on no other row."""
        (frame, noise, _), rng = self.space, np.random.default_rng([seed, row])
        normals = rng.standard_normal((paths, noise.manifold.dim))
        (framed,), (points,) = self.hidden.around(slice(row, row + 1), normals)
        values = self.values if like is None else noise.like(self.values, like)
        return points, noise.draw(frame, framed, points, values, span, rng)

    def beside_centres(self, observations: np.ndarray, rows: slice) -> np.ndarray:
        """Align observations with the centres of these rows' laws, if they have orbits."""
        (frame, framed, covariance), manifold = self.hidden, self.space.noise.manifold
        if not are_in_orbits(manifold, observations):
            return observations
        centres = Laws(frame, framed[rows], covariance[rows]).centres()
        return aligned(manifold, observations, centres)

    def each_row(self, function: Callable[[int], Result], rows: range) -> list[Result]:
        """Call a function of each row, on all cores unless it runs the user's `draw`."""
        threads = 1 if isinstance(self.space.noise, OwnNoise) else self.space.frame.threads
        return in_threads(function, rows, threads)

    def means(self, seed: int) -> np.ndarray:
        """Return the expected observations; for returns, their covariances per unit of time."""
        (frame, noise, _), hidden = self.space, self.hidden
        if noise.has_state_as_mean:
            return hidden.means(noise.manifold)
        if not isinstance(noise, OwnNoise):
            added = np.repeat(noise.packed(self.values, len(frame.sizes)), frame.sizes, axis=1)
            return hidden._replace(covariance=hidden.covariance + added).means(noise.manifold)
        draws = lambda row: self.draw(row, _DRAWS_FOR_A_MEAN, seed)[1]
        rows = range(len(hidden.framed))
        means = self.each_row(lambda row: mean_of(noise.manifold, draws(row)), rows)
        return self.beside_centres(np.array(means), slice(None))


def mean_of(manifold: Manifold, draws: np.ndarray) -> np.ndarray:
    """Return observations' average; or their Fréchet mean, if they are points and it is none."""
    draws = draws[finite_rows(draws)]
    average = draws.mean(axis=0)
    if draws.shape[1:] != manifold.shape:
        return average
    if (has_averages(manifold) and manifold.belongs(average)) or not manifold.belongs(draws).all():
        return average
    return frechet_mean(manifold, draws).point
