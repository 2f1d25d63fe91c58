"""The law that a moment model's chains sample."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.manifolds.euclidean import Euclidean
from riemstat.moments.level_set import MomentSet
from riemstat.moments.problem import Problem
from riemstat.sampling.adaptation import preconditioner
from riemstat.sampling.target import CompiledTarget, Target

# Over n, the variance by which the surrogate blurs coefficients. More would cost acceptance.
_BLUR = 0.25


@dataclasses.dataclass(eq=False)
class MomentTarget(Target):
    """Prior × likelihood^β on the level set q = 0, where β is the inverse temperature.

    With a `penalty` λ the law is on the space around the level set instead, and has the further
    factor exp(−λ n |q|² / 2): the λ-prior of Gallant, "Nonparametric Bayes subject to
    overidentified moment conditions".
    """

    level_set: MomentSet
    inverse_temperature: float
    is_coarea: bool
    penalty: float | None
    manifold: Manifold = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.manifold = self.level_set if self.penalty is None else Euclidean(*self.level_set.shape)

    def compile(self) -> CompiledTarget:
        geometry = compile_geometry(self.level_set)
        beta = np.float64(self.inverse_temperature)
        problem = dataclasses.replace(geometry.parameter("problem"), inverse_temperature=beta)
        density = jax.tree_util.Partial(Problem.log_density, problem)
        if self.penalty is not None:
            density = jax.tree_util.Partial(_penalized, geometry, np.float64(self.penalty))
            geometry = compile_geometry(self.manifold)
        # The surrogate omits the area element, whose gradient is small but the most costly.
        blur = {"blur": np.float64(_BLUR / problem.count)} if problem.form.has_zeros else {}
        surrogate = jax.tree_util.Partial(density.func, *density.args, **blur)
        whitening = preconditioner.identity(*self.level_set.shape)
        is_coarea = self.is_coarea and self.penalty is None
        return CompiledTarget(geometry, density, whitening, is_coarea, surrogate)

    def verify_density(self, points: np.ndarray) -> None:
        compile_geometry(self.level_set).parameter("problem").verify(points)


def _penalized(geometry: CompiledGeometry, penalty: Array, point: Array, **blur: Array) -> Array:
    problem = geometry.parameter("problem")
    cost = penalty * problem.count * jnp.sum(geometry.constraint(point) ** 2) / 2
    return jnp.where(geometry.in_domain(point), problem.log_density(point, **blur) - cost, -jnp.inf)
