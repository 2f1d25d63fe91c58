"""`StateSpace`: a hidden process on a frame, with its noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemstat._numerics import elementary
from riemstat.diffusion.filtering.kalman import Covariance, Dynamics, Parameters, State
from riemstat.diffusion.filtering.parallel_frame import ParallelFrame
from riemstat.diffusion.noise.base import RATES, Noise, Values
from riemstat.diffusion.schemes.batches import new_seeds
from riemstat.errors import ConvergenceError

_MOST_RATE, _MOST_CURVATURE = 0.1, 0.03  # of θh, and of σ²h times the Ricci curvature, in a step
_FORGOTTEN = 20.0  # after this much θt no trace of the start is left
_MOST_STEPS = 1000


class StateSpace(NamedTuple):
    """Its `Values` have a column for each factor or one for all, and "mean" as a framed point."""

    frame: ParallelFrame
    noise: Noise
    is_moving: bool

    @property
    def dynamics(self) -> Dynamics:
        """The hidden process, for compiled code."""
        return Dynamics(self.frame, self.is_moving)

    def parameters(self, values: Values, count: int) -> Parameters:
        """Return `count` rows, from as many or from one."""
        factors = len(self.frame.sizes)
        rates = [np.zeros((1, factors)) + values.get(name, 0.0) for name in RATES]
        parts = *rates, values["mean"], self.noise.packed(values, factors)
        return Parameters(*[np.broadcast_to(part, (count, *part.shape[1:])) for part in parts])

    def at(self, x: np.ndarray, m: np.ndarray, is_isotropic: bool = True) -> State:
        """Return the states that are certain to be at these framed points."""
        dim, factors = sum(self.frame.sizes), len(self.frame.sizes)
        one = np.ones((len(x), factors)) if is_isotropic else np.tile(np.eye(dim), (len(x), 1, 1))
        return State(x, m, Covariance(0 * one, 0 * one, 0 * one), one, one)

    def paths(
        self,
        values: Values,
        x: np.ndarray,
        m: np.ndarray,
        gaps: np.ndarray,
        rng: np.random.Generator,
        steps: int | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations and the hidden points after each gap. Flat steps are exact."""
        frame, parameters = self.frame, self.parameters(values, len(x))
        slowest = (parameters.mean_theta if self.is_moving else parameters.theta).min(axis=1)
        variance = parameters.sigma2 + parameters.mean_sigma2
        pace = np.maximum(
            parameters.theta / _MOST_RATE, np.abs(frame.ricci) * variance / _MOST_CURVATURE
        )
        pace, span = pace.max(axis=1) * (not frame.is_flat), gaps[gaps > 0][:1].sum() or 1.0
        observed, hidden = [], []
        for gap in gaps:
            durations = np.minimum(gap, _FORGOTTEN / (slowest + 1e-300))
            counts = (
                np.full(len(x), steps) if steps else np.ceil(durations * pace).clip(1, _MOST_STEPS)
            )
            rows = parameters, self.at(x, m), durations, counts.astype(int), new_seeds(rng, len(x))
            x, m, points = frame.over_rows(_cross, self.dynamics, rows)
            if not (frame.is_flat or np.isfinite(points).all()):
                raise ConvergenceError(
                    "Some paths could not be followed: they reached an edge of the manifold or "
                    "overflowed, or `exp` or `log` failed. Shorten the times, or lower `sigma2`."
                )
            observed.append(self.noise.draw(frame, x, points, values, gap or span, rng))
            hidden.append(points)
        return np.stack(observed, axis=1), np.stack(hidden, axis=1)


def _cross(
    dynamics: Dynamics, parameters: Parameters, state: State, gap: Array, steps: Array, seeds: Array
) -> tuple[Array, Array, Array]:
    """Take the filter's prediction from a known state as the law of a short step."""
    frame, count = dynamics.frame, steps.max()

    def step(_: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, m, rng_state = carried
        ahead = dynamics.predict(parameters, state._replace(x=x, m=m), gap / count)[0]
        xx, xm, mm = map(frame.each_coordinate, ahead.covariance)
        normals, rng_state = elementary.normal(rng_state, 2 * len(xx))
        own, common = jnp.split(normals, 2)
        followed = jnp.where(mm > 0, xm / jnp.sqrt(mm), 0.0)
        of_x = followed * common + jnp.sqrt(jnp.maximum(xx - followed**2, 0.0)) * own
        moved = dynamics.shift(ahead, of_x, jnp.sqrt(mm) * common)
        return moved.x, moved.m, rng_state

    x, m, _ = lax.fori_loop(0, count, step, (state.x, state.m, seeds))
    return x, m, frame.point(x)
