"""The level set of a moment model."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from riemstat.geometry._compile.build import Recording
from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.hooks import Traits
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.manifold import Array
from riemstat.moments.laplace import LaplaceApproximation
from riemstat.moments.problem import Problem, Specification, Times
from riemstat.moments.snp.hermite import Rule

_SEEDS = 16


class MomentSet(LevelSet):
    """The points (rho, theta) at which a model's independent moment conditions hold."""

    _problem: Problem
    _rule: Rule
    _kept: Any

    def __init__(
        self, spec: Specification, laplace: LaplaceApproximation, *, is_thinned: bool = True
    ) -> None:
        self._spec, self._count = spec, laplace.search.count
        self._rows, self._centre, self._scale = (
            np.array(laplace.kept),
            laplace.centre,
            laplace.scale,
        )
        self._lengths = np.linalg.norm(laplace.jacobian[self._rows], axis=1)
        self._weights = laplace.search.quadrature.weights if is_thinned else None
        super().__init__(shape=len(laplace.centre), dim=len(laplace.centre) - len(laplace.kept))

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
