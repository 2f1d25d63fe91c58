"""The level set of a moment model, and the chain that runs on it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat.geometry._compile.build import Recording
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.hooks import Traits
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Array
from riemstat.manifolds.euclidean import Euclidean
from riemstat.moments.bulk import Bulk
from riemstat.moments.hermite import Rule
from riemstat.moments.problem import Problem, Specification, Times
from riemstat.sampling import preconditioner
from riemstat.sampling.target import Target, Whitening
from riemstat.sampling.tuned_chain import ChainState, TunedChain

_SEEDS = 16
_BLUR = 0.25  # over n, the variance by which a guide blurs coefficients; more costs acceptance
_WINDOW_ENDS = (0.15, 0.4, 0.85)  # few, since the chain starts with Laplace's scales


class MomentSet(LevelSet):
    """The points (rho, theta) at which a model's independent moment conditions hold."""

    _problem: Problem
    _rule: Rule
    _kept: Any

    def __init__(self, spec: Specification, bulk: Bulk, *, is_thinned: bool = True) -> None:
        self._spec, self._count = spec, bulk.search.count
        self._rows, self._centre, self._scale = np.array(bulk.kept), bulk.centre, bulk.scale
        self._lengths = np.linalg.norm(bulk.jacobian[self._rows], axis=1)
        self._weights = bulk.search.quadrature.weights if is_thinned else None
        super().__init__(shape=len(bulk.centre), dim=len(bulk.centre) - len(bulk.kept))

    def __repr__(self) -> str:
        return f"MomentSet(dim={self._dim}, shape={self.shape})"

    def constraint(self, x: Array) -> Array:
        values = self._problem.expectation(x, self._rule)
        return jnp.stack([values[int(row)] for row in self._kept.split()])

    def support(self, x: Array) -> Array:
        return self._problem.support(x)

    def _parameters(self) -> dict[str, Any]:
        problem = self._spec.problem()
        if self._weights is not None and not self._weights.all():
            rows = np.flatnonzero(self._weights)
            problem = dataclasses.replace(problem, times=Times(rows, self._weights[rows]))
        return {
            "shape": self.shape,
            "_problem": problem,
            "_rule": problem.form.rule(self._count),
            "_kept": " ".join(map(str, self._rows)),  # text is a constant of the executable
        }

    def _traits(self) -> Traits:
        return Traits(embeds_isometrically=True, has_costly_solvers=True)

    def _survey(self, recording: Recording) -> RegularPoint:
        return RegularPoint(self._centre, len(self._rows), self._lengths)

    def _seeds(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for width in (1.0, 0.3, 0.01):
            yield self._centre + width * rng.standard_normal((_SEEDS, self._size)) @ self._scale.T


@dataclasses.dataclass(eq=False)
class MomentChain(TunedChain):
    """A chain on the level set; or, with a `penalty`, under the λ-prior in the space around it."""

    level_set: MomentSet
    scale: np.ndarray
    heat: float
    penalty: float | None

    def prepare(self) -> Target:
        geometry = self.level_set._snapshot()
        problem = dataclasses.replace(geometry._problem, heat=np.float64(self.heat))
        parts: Any = Problem.log_density, problem
        if self.penalty is not None:
            parts = _relaxed, geometry, np.float64(self.penalty)
            geometry = Euclidean(len(self.scale))._snapshot()
        density: Any = jax.tree_util.Partial(*parts)
        # A guide omits the area element's force, which is small and costs more than the rest.
        blur = {"blur": np.float64(_BLUR / problem.count)} if problem.form.has_zeros else {}
        guide = jax.tree_util.Partial(*parts, **blur)
        whitening = preconditioner.identity(len(self.scale))
        return Target(geometry, density, whitening, self.is_coarea, guide)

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
        return later._replace(moves=min(later.moves, 2), drifts=min(later.drifts, 1))

    def _window_ends(self) -> list[int]:
        if not self.heat:  # a prior may be far from normal
            return super()._window_ends()
        return [int(share * self.warmup) for share in _WINDOW_ENDS if self.warmup >= 150]


def _relaxed(geometry: Any, penalty: Any, point: Any, **blur: Any) -> Any:
    problem = geometry._problem
    cost = penalty * problem.count * jnp.sum(geometry.constraint(point) ** 2) / 2
    return jnp.where(geometry._inside(point), problem.log_density(point, **blur) - cost, -jnp.inf)
