"""The level set of a moment model."""

import dataclasses
from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np

from riemstat.geometry.derived.find_points import RegularPoint
from riemstat.geometry.level_set import LevelSet
from riemstat.geometry.signatures import Array
from riemstat.moments.laplace import LaplaceApproximation
from riemstat.moments.posterior import mirror_images
from riemstat.moments.problem import Problem, Specification
from riemstat.moments.snp.hermite import Rule

_TRIALS = 16


class MomentSet(LevelSet, jax=True):
    """The points (rho, theta) at which a model's independent moment conditions hold."""

    has_costly_solvers = True

    problem: Problem
    rule: Rule
    kept: tuple[int, ...]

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
        return f"MomentSet(dim={self.dim}, shape={self.shape})"

    def constraint(self, x: Array) -> Array:
        values = self.problem.expectation(x, self.rule)
        return jnp.stack([values[row] for row in self.kept])

    def support(self, x: Array) -> Array:
        return self.problem.support(x)

    def parameters(self) -> Mapping[str, object]:
        problem = self._spec.problem()
        if self._weights is not None:
            problem = dataclasses.replace(problem, times=problem.times.reweighted(self._weights))
        return {
            "problem": problem,
            "rule": problem.form.rule(self._count),
            "kept": tuple(map(int, self._rows)),
        }

    def regular_point(self) -> RegularPoint:
        return RegularPoint(self._centre, len(self._rows), self._lengths)

    def trial_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        for width in (1.0, 0.3, 0.01):
            yield self._centre + width * rng.standard_normal((_TRIALS, *self.shape)) @ self._scale.T

    def candidate_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        images = mirror_images(self._centre, len(self._spec.rho_prior.mean))
        for points in super().candidate_points(rng):
            yield np.concatenate([points, images[self.belongs(images)]])
