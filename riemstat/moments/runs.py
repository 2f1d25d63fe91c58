"""Running a moment model's chains, for draws or for an integral."""

import dataclasses
from typing import Any

import numpy as np

from riemstat._engine.running.chains import run_chains
from riemstat._numerics.random import new_rng_states
from riemstat._validation import Seed, as_choice, as_count, as_generator, require_memory
from riemstat.manifolds.euclidean import Euclidean
from riemstat.moments.diagnostics import warn_of_runaway
from riemstat.moments.laplace import LaplaceApproximation
from riemstat.moments.level_set import MomentSet
from riemstat.moments.problem import Specification
from riemstat.moments.target import MomentChain
from riemstat.results.draws import Draws
from riemstat.sampling.collect import collect
from riemstat.sampling.normalizing.integration import Integration, NormalizingConstant


@dataclasses.dataclass
class Chains:
    """Chains that are about to warm up, scattered about the bulk."""

    spec: Specification
    laplace: LaplaceApproximation
    measure: str
    chains: int
    warmup: int
    method: str
    rng: Seed
    thin: int = 1
    penalty: float | None = None

    def __post_init__(self) -> None:
        laplace, generator = self.laplace, as_generator(self.rng)
        method = as_choice(self.method, "method", ("auto", "walk", "hamiltonian"))
        warmup, thin = as_count(self.warmup, "warmup", 0), as_count(self.thin, "thin")
        rng_states = new_rng_states(generator, as_count(self.chains, "chains"))
        points = laplace.scatter(len(rng_states), generator)
        level_set = MomentSet(self.spec, laplace, is_thinned=self.penalty is None)
        scale = laplace.scale
        problem, is_coarea = laplace.search.quadrature.problem, self.measure == "coarea"
        space: Any = level_set
        if self.penalty is not None:
            rows = np.sqrt(self.penalty * problem.count) * laplace.jacobian[list(laplace.kept)]
            scale = laplace.search.whitening(laplace.centre, laplace.information, rows)
            space, is_coarea = Euclidean(len(scale)), False
        shared = space, None, laplace.centre, is_coarea, method, warmup, thin, None
        self.job = MomentChain(
            *shared, level_set, scale, float(problem.inverse_temperature), self.penalty
        )
        self.states = self.job.begin_all(points, rng_states)
        self.settings = {
            "warmup": warmup,
            "method": self.job.method,
            "measure": self.measure,
            "thin": thin,
            "penalty": self.penalty,
            "rng": None if self.rng is None else int(rng_states[0]),
        }

    def sample(self, draws: int, names: Any, manifold: MomentSet, **options: Any) -> Draws:
        """Return draws that lie on `manifold`, or around it under a penalty."""
        draws = as_count(draws, "draws")
        require_memory(
            32.0 * len(self.states) * draws * (len(self.laplace.centre) + 1),
            f"{len(self.states)} chains of {draws:,} draws",
            "Lower `draws`, and raise `thin` to run as long.",
        )
        settings = {**self.settings, "draws": draws}
        run = run_chains(
            self.job, self.states, self.job.warmup + draws, settings=settings, **options
        )
        result = collect(run, self.job, names)
        if self.penalty is not None:
            return result
        warn_of_runaway(self.spec, self.laplace, result.points)
        self.laplace.check(result.points)
        return dataclasses.replace(result, manifold=manifold)

    def integrate(self, plan: Integration) -> NormalizingConstant:
        """Return the integral of the chains' density over the level set."""
        result, visited = plan.run(self.job, self.states, self.settings)
        self.laplace.check(visited)
        return result
