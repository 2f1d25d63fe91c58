"""The prior of the long-run mean, in normal coordinates at the middle of the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.fitting.chart import towards_frechet_mean
from riemstat.diffusion.fitting.priors import log_prior
from riemstat.errors import ConvergenceError, InputError
from riemstat.geometry.points import contains

_MOST_MOVES = 12
_LENGTHS = np.append(0, 0.5 ** np.arange(15))  # of a step
_TRIALS = 512


class Anchor(NamedTuple):
    """The mean's coordinates at which the filter is run, and its log prior's expansion there."""

    coordinates: np.ndarray
    framed: np.ndarray
    slope: np.ndarray
    precision: np.ndarray  # along each axis


class MeanPrior(NamedTuple):
    """The user's log density against volume; or else normal coordinates with these precisions."""

    frame: ParallelFrame
    centre: np.ndarray
    precision: np.ndarray
    own: Callable[[np.ndarray], float] | None

    def at(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the framed points, the points, and the log density of the coordinates."""
        framed, points = self.frame.exps(self.centre, coordinates)
        back, log_jacobians = self.frame.logs(self.centre, framed)
        squares = coordinates**2 @ self.precision
        # Past the cut locus a point would count twice.
        is_point = back**2 @ self.precision >= 0.999 * squares - 1e-9
        is_point &= contains(self.frame.geometry, points)
        logs = np.where(is_point, -squares / 2, -np.inf)
        if self.own:
            for at in np.flatnonzero(is_point):
                logs[at] = log_prior(self.own, "mean", points[at].copy()) + log_jacobians[at]
        return framed, points, logs

    def first_anchor(self) -> Anchor:
        """Return one at the centre, or at the nearest point tried that the prior allows."""
        tried, rng = np.zeros((1, len(self.precision))), np.random.default_rng(0)
        for width in (0.03, 0.3, 3, 30, None):
            if len(allowed := tried[np.isfinite(self.at(tried)[2])]):
                nearest = allowed[np.argmin(allowed**2 @ self.precision)]
                return Anchor(nearest, self.at(nearest[None])[0], 0 * nearest, self.precision)
            if width:
                tried = (
                    width
                    * rng.standard_normal((_TRIALS, len(self.precision)))
                    / self.precision**0.5
                )
        raise InputError(
            "`priors` rule out every value of 'mean' that was tried, around the middle of the "
            "observations. Check that they are in the units of the data."
        )

    def peak(self, start: np.ndarray, score: np.ndarray, information: np.ndarray) -> Anchor:
        """Climb the prior times a normal likelihood, which has these derivatives at `start`."""
        at, precision = start, self.precision
        for _ in range(_MOST_MOVES if self.own else 1):
            pull = score - information @ (at - start)
            slope, precision = self._expansion(at, (np.diag(information) + precision) ** -0.5)
            tried = at + _LENGTHS[:, None] * np.linalg.solve(
                information + np.diag(precision), pull + slope
            )
            moves = tried - at
            best = np.argmax(
                self.at(tried)[2] + moves @ pull - np.sum(moves @ information * moves, axis=1) / 2
            )
            at = tried[best]
            if moves[best] ** 2 @ (np.diag(information) + precision) < 1e-3:
                break
        # At a kink or an edge the prior balances the likelihood's slope, and holds the mean tight.
        balance = information @ (at - start) - score if self.own else -precision * at
        if self.own:
            precision = precision + (balance - slope + precision * moves[best]) ** 2 / 2
        return Anchor(at, self.at(at[None])[0], balance, precision)

    def _expansion(self, at: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slope and the precision along each axis, by differences."""
        if not self.own:
            return -self.precision * at, self.precision
        logs = self.at(at + np.concatenate([0 * at[None], np.diag(steps), -np.diag(steps)]))[2]
        up, down = (logs[1:] - logs[0]).reshape(2, -1)
        is_open, closed = np.isfinite(up + down), np.isinf(up) & np.isinf(down)
        up, down = np.where(is_open, [up, down], -2.0 * closed)
        return (up - down) / (2 * steps), np.maximum(-(up + down) / steps**2, self.precision / 25)


def middle(frame: ParallelFrame, framed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a framed point near the Fréchet mean, and the points' coordinates around it."""
    centre = framed[[len(framed) // 2]]
    coordinates = frame.logs(centre, framed)[0]
    if not np.isfinite(coordinates).all():
        raise ConvergenceError(
            "No geodesic was found between some of the observations. They may lie in separate "
            "pieces of the manifold."
        )

    def moved(centre: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = frame.exps(centre, step[None])[0]
        return point, frame.logs(point, framed)[0]

    return towards_frechet_mean(centre, coordinates, moved)
