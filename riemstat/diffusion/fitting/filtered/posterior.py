"""The posterior under a filter's likelihood, in coordinates where it is nearly normal.

A position holds log θ, the log of the variance that a usual gap adds, logit(θ₂ / θ), log σ₂² and
the logs of the noise's parameters. Given those, the mean's law is nearly normal, and the filter
finds it. So the mean is drawn as a standard normal vector z in that law, and small θ opens no
funnel.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riemstat.diffusion.data.series import Series
from riemstat.diffusion.filtering.frame_choice import choose_parallel_frame
from riemstat.diffusion.fitting.filtered.mean_prior import MeanPrior, middle
from riemstat.diffusion.fitting.posterior import DEFAULT_SD, usual_gap
from riemstat.diffusion.fitting.priors import Priors, check_priors, log_prior
from riemstat.diffusion.noise.base import Noise, Unknown, is_seen
from riemstat.diffusion.schemes.integrator import take
from riemstat.diffusion.schemes.scheme import flat_variance
from riemstat.diffusion.state_space.filter import Filter
from riemstat.diffusion.state_space.space import StateSpace
from riemstat.errors import InputError

_FARTHEST = 200.0
_NEAREST_RATES = 0.999  # the most of θ₂ / θ


class Marginal(NamedTuple):
    """For each position: the log density with the mean integrated out, and the mean's law."""

    log_density: np.ndarray
    terms: np.ndarray  # of the log likelihood, by row
    centre: np.ndarray
    scale: np.ndarray  # a root of the covariance
    log_volume: np.ndarray  # of that root
    score: np.ndarray  # of the likelihood alone, at the anchor
    information: np.ndarray


class FilterPosterior:
    """The priors, the change of coordinates, and the filter."""

    def __init__(
        self, noise: Noise, series: Series, priors: Priors | None, is_split: bool, is_moving: bool
    ) -> None:
        seen, times = is_seen(series.points), series.timeline.values
        observed, self.gap = series.points[seen], usual_gap(np.diff(times[seen]))
        points, rows = noise.rough(observed, np.append(series.gaps[0], series.gaps)[seen])
        if np.all(points == points[0]):
            raise InputError("All of `observations` are the same, so there is nothing to fit.")
        frame = choose_parallel_frame(
            noise.manifold, points, is_split=is_split, needs_derivatives=noise.needs_derivatives
        )
        self.space, self.dim = StateSpace(frame, noise, is_moving), noise.manifold.dim
        framed = frame.lift(points)
        centre, coordinates = middle(frame, framed)
        changes = np.diff(coordinates, axis=0)
        if frame.geometry.has_orbits:  # opposite the centre a small step is a leap in those
            changes = frame.logs(framed[:-1], framed[1:])[0]
        self.filter = Filter(self.space, series.points, times, points[len(points) // 2])

        sizes = frame.sizes if is_split else (self.dim,)
        variance, change = (_mean_squares(each, sizes) for each in (coordinates, changes))
        rate = np.full(len(sizes), (self.gap * np.ptp(times[seen])) ** -0.5)
        per_time = change / np.diff(times[seen][rows]).mean()
        self.unknowns = [Unknown("theta", rate), Unknown("sigma2", per_time)]
        if is_moving:
            self.unknowns += [Unknown("mean_theta", rate), Unknown("mean_sigma2", rate * variance)]
        self.unknowns += noise.unknowns(observed, change)
        self.known = noise.known(observed)
        self.priors = check_priors(priors, (*[each.name for each in self.unknowns], "mean"))
        precision = np.repeat(1 / (DEFAULT_SD**2 * variance * sizes), sizes)
        self.mean_prior = MeanPrior(frame, centre, precision, self.priors.get("mean"))
        self.anchor = self.mean_prior.first_anchor()
        self.on_pass: Callable[[], object] = lambda: None

    def typical(self) -> np.ndarray:
        """Return the position in the middle of the default priors."""
        logs = {each.name: np.log(each.typical) for each in self.unknowns}
        logs["sigma2"] += math.log(self.gap)
        if self.space.is_moving:
            logs["theta"] += 1
            logs["mean_theta"][:] = -2
        return np.concatenate(list(logs.values()))

    def decode(self, positions: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the values at positions, and the log prior density of those positions."""
        from scipy.special import expit, log_expit

        bounded = positions.clip(-_FARTHEST, _FARTHEST)
        logs = {each.name: bounded[:, np.ravel(self.names[each.name])] for each in self.unknowns}
        excess = {name: np.exp(log) for name, log in logs.items()}
        total = np.where((bounded == positions).all(axis=1), 0.0, -np.inf)
        excess["sigma2"] /= flat_variance(excess["theta"], self.gap)
        if self.space.is_moving:
            excess["mean_theta"] = _NEAREST_RATES * excess["theta"] * expit(logs["mean_theta"])
            total += log_expit(-logs["mean_theta"]).sum(axis=1)
        values = {name: np.full((len(positions), 1), value) for name, value in self.known.items()}
        for name, typical, floor in self.unknowns:
            values[name], log = floor + excess[name], np.log(excess[name])
            if prior := self.priors.get(name):
                total += [
                    sum(log_prior(prior, name, x) for x in row) for row in values[name].tolist()
                ]
                total += log.sum(axis=1)
            else:
                total -= np.sum((log - np.log(typical)) ** 2, axis=1) / (2 * DEFAULT_SD**2)
        return values, total

    def marginal(self, positions: np.ndarray, is_rough: bool = False) -> Marginal:
        """Integrate the mean out, as if its log density were the quadratic at the anchor."""
        (values, priors), anchor = self.decode(positions), self.anchor
        means = np.repeat(anchor.framed, len(positions), axis=0)
        with np.errstate(all="ignore"):
            terms, score, information = self.filter.likelihood(
                {**values, "mean": means}, is_rough=is_rough
            )
        self.on_pass()
        is_sound = np.isfinite(terms.sum(axis=1) + score.sum(axis=1) + information.sum(axis=(1, 2)))
        score, information = (
            np.nan_to_num(part, posinf=0, neginf=0) for part in (score, information)
        )
        curvatures, axes = np.linalg.eigh(information + np.diag(anchor.precision))
        curvatures = np.maximum(curvatures, anchor.precision.min())
        scale = axes / np.sqrt(curvatures)[:, None] @ axes.mT
        white, log_volume = (
            scale @ (score + anchor.slope)[..., None],
            -np.log(curvatures).sum(axis=1) / 2,
        )
        total = priors + terms.sum(axis=1) + np.sum(white**2, axis=(1, 2)) / 2 + log_volume
        centre = anchor.coordinates + (scale @ white)[..., 0]
        return Marginal(
            np.where(is_sound, total, -np.inf), terms, centre, scale, log_volume, score, information
        )

    def joint(self, positions: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density of positions and their z, and the parameters as rows of draws."""
        law, (values, total) = self.marginal(positions, is_rough=True), self.decode(positions)
        framed, points, priors = self.mean_prior.at(
            law.centre + (law.scale @ normals[..., None])[..., 0]
        )
        total = np.where(np.isfinite(law.log_density), total + priors + law.log_volume, -np.inf)
        if len(at := np.flatnonzero(np.isfinite(total))):
            with np.errstate(all="ignore"):
                total[at] += self.filter.likelihood(take({**values, "mean": framed}, at)).terms.sum(
                    axis=1
                )
        return np.where(total < np.inf, total, -np.inf), self.rows(values, points)

    def rows(self, values: dict[str, np.ndarray], points: np.ndarray) -> np.ndarray:
        """Lay parameters out as `names` says."""
        return np.hstack(
            [*[values[u.name] for u in self.unknowns], points.reshape(len(points), -1)]
        )

    @functools.cached_property
    def names(self) -> dict[str, np.ndarray]:
        """Where each parameter lies in a row of the draws."""
        shapes = {name: typical.squeeze().shape for name, typical, _ in self.unknowns}
        names, first = {}, 0
        for name, shape in {**shapes, "mean": self.space.noise.manifold.shape}.items():
            names[name] = np.arange(first, first := first + math.prod(shape)).reshape(shape)
        return names


def _mean_squares(vectors: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """Return that of each factor. One that the observations do not show takes that of all."""
    squares = np.array(
        [np.mean(part**2) for part in np.split(vectors, np.cumsum(sizes)[:-1], axis=1)]
    )
    return np.where(squares > 0, squares, np.mean(vectors**2))
