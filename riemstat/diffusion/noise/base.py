"""What a fit and a forecast need of a kind of noise."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from riemstat.diffusion.filtering.kalman import Update
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.geometry.manifold import Manifold

RATES = "theta", "sigma2", "mean_theta", "mean_sigma2"
Values = Mapping[str, np.ndarray]  # by name, with a row for each set of parameters


class Unknown(NamedTuple):
    """Numbers over `floor`. By default their excesses are log-normal around `typical`."""

    name: str
    typical: np.ndarray
    floor: float = 0.0


class Rough(NamedTuple):
    """Rough estimates of the hidden point, and the rows that they are for."""

    points: np.ndarray
    rows: np.ndarray


class Noise:
    """The law of an observation given the hidden point. A missing observation is all NaN.

    `measure` is that of the density: the manifold's "volume", that of a matrix's "entries", or one
    that only fits with this kind of noise share.
    """

    name: str | None
    needs_derivatives = False
    has_state_as_mean = False  # whether E[Y | X] = X
    is_of_returns = False
    may_be_skewed = False  # so far from normal that the filter's likelihood is worth refining

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold

    def read(self, array: np.ndarray) -> np.ndarray:
        """Check the observations, and return them."""
        raise NotImplementedError

    def measure(self, seen: np.ndarray) -> str:
        """Name the measure for these observations."""
        raise NotImplementedError

    def rough(self, seen: np.ndarray, gaps: np.ndarray) -> Rough:
        """Estimate some hidden points. Only the default priors and the start depend on them."""
        raise NotImplementedError

    def unknowns(self, seen: np.ndarray, change: np.ndarray) -> list[Unknown]:
        """List the parameters. `change` is the rough points' mean squared step, by factor."""
        return []

    def known(self, seen: np.ndarray) -> dict[str, float]:
        """Return the parameters that the observations give away."""
        return {}

    def prepare(
        self, frame: ParallelFrame, seen: np.ndarray, gaps: np.ndarray, example: np.ndarray
    ) -> tuple[Update, tuple[np.ndarray, ...]]:
        """Return the filter's update, and its data for each row. `example` is a likely point."""
        raise NotImplementedError

    def packed(self, values: Values, factors: int) -> np.ndarray:
        """Return the parameters as the update takes them, with shape (rows, count)."""
        raise NotImplementedError

    def log_constants(self, values: Values, data: tuple[np.ndarray, ...]) -> np.ndarray | float:
        """Return what the update leaves out of the log densities, for each set and each row."""
        return 0.0

    def draw(
        self,
        frame: ParallelFrame,
        framed: np.ndarray,
        points: np.ndarray,
        values: Values,
        gap: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw an observation of each point."""
        raise NotImplementedError

    def variances(
        self, frame: ParallelFrame, framed: np.ndarray, values: Values
    ) -> np.ndarray | None:
        """Return the variance per direction at one framed point, for each set and each factor.

        It is None unless one of the `values` is known to set it.
        """
        return None

    def like(self, values: Values, observation: np.ndarray) -> Values:
        """Return the parameters, changed to draw observations of the same kind as this one."""
        return values


def is_seen(observations: np.ndarray) -> np.ndarray:
    """Tell which rows are not missing."""
    return ~np.isnan(observations).reshape(len(observations), -1).any(axis=1)


def as_columns(observations: np.ndarray) -> np.ndarray:
    """Give a series of numbers the shape (N, 1), as a series of points has."""
    return observations[:, None] if observations.ndim == 1 else observations


def with_stand_ins(observations: np.ndarray) -> np.ndarray:
    """Put the first observation in each missing row, so that all rows keep their numbers."""
    filled, seen = observations.copy(), is_seen(observations)
    filled[~seen] = observations[np.argmax(seen)]
    return filled


def blocks_of(count: int, length: int) -> list[np.ndarray]:
    """Cut rows into at least three runs of about this length."""
    return np.array_split(np.arange(count), min(count, max(3, count // length)))
