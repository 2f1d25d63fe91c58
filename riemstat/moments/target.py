"""The law that a moment model's chains sample."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat.manifolds.euclidean import Euclidean
from riemstat.moments.level_set import MomentSet
from riemstat.moments.problem import Problem
from riemstat.sampling.adaptation import preconditioner
from riemstat.sampling.chain import ChainState, TunedChain
from riemstat.sampling.target import CompiledTarget, Whitening

_BLUR = 0.25  # over n, the variance by which a guide blurs coefficients; more costs acceptance
_WINDOW_ENDS = (0.15, 0.4, 0.85)  # few, since the chain starts with Laplace's scales


@dataclasses.dataclass(eq=False)
class MomentChain(TunedChain):
    """A chain on the level set; or, with a `penalty`, under the λ-prior in the space around it."""

    level_set: MomentSet
    scale: np.ndarray
    inverse_temperature: float
    penalty: float | None

    def prepare(self) -> CompiledTarget:
        geometry = self.level_set._snapshot()
        problem = dataclasses.replace(
            geometry._problem, inverse_temperature=np.float64(self.inverse_temperature)
        )
        parts: Any = Problem.log_density, problem
        if self.penalty is not None:
            parts = _relaxed, geometry, np.float64(self.penalty)
            geometry = Euclidean(len(self.scale))._snapshot()
        density: Any = jax.tree_util.Partial(*parts)
        # A guide omits the area element's force, which is small and costs more than the rest.
        blur = {"blur": np.float64(_BLUR / problem.count)} if problem.form.has_zeros else {}
        surrogate = jax.tree_util.Partial(*parts, **blur)
        whitening = preconditioner.identity(len(self.scale))
        return CompiledTarget(geometry, density, whitening, self.is_coarea, surrogate)

    def begin(self, position: np.ndarray, rng_state: np.uint64) -> ChainState:
        whitening = Whitening(self.scale, np.linalg.inv(self.scale))
        if self.prepared.whitening.scale.ndim == 1:
            spread = np.linalg.norm(self.scale, axis=1)
            whitening = Whitening(spread, 1 / spread)
        return self._restart(position, rng_state, 0.5 * len(position) ** -0.25, whitening)

    def _retune(self, state: ChainState, windows_left: int) -> ChainState:
        """Moves are costly here, and a sieve's slowest parameter is seldom one of interest."""
        later = super()._retune(state, windows_left)
        if self.method == "walk":
            return later
        return later._replace(
            moves=min(later.moves, 2), gradient_free_moves=min(later.gradient_free_moves, 1)
        )

    def _window_ends(self) -> list[int]:
        if not self.inverse_temperature:  # a prior may be far from normal
            return super()._window_ends()
        return [int(share * self.warmup) for share in _WINDOW_ENDS if self.warmup >= 150]


def _relaxed(geometry: Any, penalty: Any, point: Any, **blur: Any) -> Any:
    problem = geometry._problem
    cost = penalty * problem.count * jnp.sum(geometry.constraint(point) ** 2) / 2
    return jnp.where(geometry._inside(point), problem.log_density(point, **blur) - cost, -jnp.inf)
