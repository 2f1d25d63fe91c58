"""Observations that are the Exp of a normal vector at the hidden point, or that point itself."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat.diffusion.filtering.kalman import Evidence, Update, shrinkage
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.noise.base import Noise, Rough, Unknown, Values, is_seen, with_stand_ins
from riemstat.errors import InputError
from riemstat.geometry.points import as_points


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _NormalUpdate:
    """Kalman's, with the terms of first order in the Ricci curvature ρ.

    The variances P and τ² add up to P + τ² (1 − ρP / 3). The Jacobian of Exp widens the likelihood
    by ρτ² / 3, and across an innovation v the squared distance is flatter by ρ |v|² / 3 dim.
    """

    is_isotropic, has_callbacks = True, False

    def __call__(
        self, frame: ParallelFrame, x: Array, variance: Array, noise: Array, row: tuple
    ) -> Evidence:
        innovation, log_jacobian = frame.log(x, row[0])
        ricci, squares = frame.ricci[:, None], frame.mean_squares(innovation)
        total = variance + noise * shrinkage(ricci * variance)
        each = jnp.log(2 * math.pi * total) + squares / total
        log_density = -jnp.sum(np.array(frame.sizes)[:, None] * each, axis=0) / 2 - log_jacobian
        score = innovation / frame.each_coordinate(variance + noise / shrinkage(ricci * noise))
        information = 1 / (variance + noise / shrinkage(ricci * (noise + squares)))
        return Evidence(log_density, score, information)


class NoNoise(Noise):
    """Y = X."""

    name: str | None = None

    def read(self, array: np.ndarray) -> np.ndarray:
        if array.ndim > len(self.manifold.shape) + 1:
            raise InputError(
                f"`observations` must be one path, of shape {('N', *self.manifold.shape)}, but has "
                f"shape {array.shape}. If it comes from `simulate`, take its first path with [0]."
            )
        points = as_points(self.manifold, with_stand_ins(array), "observations")
        points[~is_seen(array)[: len(points)]] = np.nan
        return points

    def measure(self, seen: np.ndarray) -> str:
        return "volume"

    def rough(self, seen: np.ndarray, gaps: np.ndarray) -> Rough:
        return Rough(seen, np.arange(len(seen)))

    def prepare(
        self, frame: ParallelFrame, seen: np.ndarray, gaps: np.ndarray, example: np.ndarray
    ) -> tuple[Update, tuple[np.ndarray, ...]]:
        return _NormalUpdate(), (frame.lift(seen),)

    def packed(self, values: Values, factors: int) -> np.ndarray:
        return np.zeros((len(values["theta"]), factors)) + values.get("tau2", 0.0)

    def draw(
        self,
        frame: ParallelFrame,
        framed: np.ndarray,
        points: np.ndarray,
        values: Values,
        gap: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        if "tau2" not in values:
            return points
        deviations = np.repeat(self.packed(values, len(frame.sizes)) ** 0.5, frame.sizes, axis=1)
        vectors = deviations * rng.standard_normal((len(framed), self.manifold.dim))
        return frame.exps(framed, vectors)[1]


class NormalNoise(NoNoise):
    """Y = Exp_X(τ ξ), with ξ standard normal."""

    name = "normal"

    def unknowns(self, seen: np.ndarray, change: np.ndarray) -> list[Unknown]:
        return [Unknown("tau2", change / 4)]

    def variances(self, frame: ParallelFrame, framed: np.ndarray, values: Values) -> np.ndarray:
        return values["tau2"]
