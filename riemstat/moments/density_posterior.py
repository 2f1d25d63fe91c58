"""Gallant's posterior: a density's parameters and theta, on the level set of the conditions."""

import contextlib
import dataclasses
import functools

import jax
import numpy as np

from riemstat.errors import InputError
from riemstat.moments.conditions import Conditions
from riemstat.moments.diagnostics import CURE, discrete_columns, model_warnings, warn_of_runaway
from riemstat.moments.gmm.agreement import warn_if_far_from_gmm
from riemstat.moments.gmm.assumptions import Assessment
from riemstat.moments.gmm.first_step import FirstStep
from riemstat.moments.laplace import LaplaceApproximation, find_laplace
from riemstat.moments.level_set import MomentSet
from riemstat.moments.posterior import Law, Posterior, is_same
from riemstat.moments.priors import read_density_prior
from riemstat.moments.problem import Problem, Specification, Times
from riemstat.moments.quadrature import require_feasible, require_grid
from riemstat.moments.snp.data import Series
from riemstat.moments.snp.density import ConditionalDensity, fit_density, form_of
from riemstat.moments.target import MomentTarget
from riemstat.results.draws import Draws


@dataclasses.dataclass(frozen=True, eq=False)
class DensityOptions:
    """The arguments of `MomentModel` that concern a density."""

    series: Series
    density: ConditionalDensity
    prior: object
    nodes: int | None
    is_coarea: bool


class DensityPosterior(Posterior):
    """Making one fits the density, and searches for the mode."""

    manifold: MomentSet

    def __init__(self, conditions: Conditions, options: DensityOptions) -> None:
        self.conditions, self._options = conditions, options
        series, density = options.series, options.density
        require_grid((options.nodes or 2) + 2, len(series.columns), 1)  # of the finest rule
        times = Times.distinct(conditions, series, form_of(density, series, conditions.warned))
        require_feasible(len(series.columns), len(times.weights), options.nodes, conditions.warned)
        for message in discrete_columns(series):
            conditions.warn_once(message)
        self.fit = fit_density(density, series, conditions.first, conditions.warned)
        prior = read_density_prior(options.prior, self.fit)
        self.spec = Specification(conditions, series, density, prior, times)
        self._problem = self.spec.problem()
        self.laplace = laplace = find_laplace(self.spec, self._problem, self.fit, options.nodes)
        self.compiled, self.labels = self._problem.conditions, self.fit.labels
        self.manifold = MomentSet(self.spec, laplace)
        self.log_density = jax.tree_util.Partial(Problem.log_density, self._problem)
        self.redundant = [at for at in range(len(laplace.units)) if at not in laplace.kept]
        self.compiled.verify_extremes(self.centre[len(self.labels) :])
        for message in model_warnings(self.spec, self.fit, laplace):
            conditions.warn_once(message)
        self.warn_of_the_conditions()

    @property
    def centre(self) -> np.ndarray:
        return self.laplace.centre

    @functools.cached_property
    def first_step(self) -> FirstStep:
        return FirstStep.of(self.conditions, self.compiled, self.centre[len(self.labels) :])

    @functools.cached_property
    def assessment(self) -> Assessment | None:
        with contextlib.suppress(InputError):  # a density takes conditions that GMM does not
            return Assessment.of(self.first_step)
        return None

    def is_current(self) -> bool:
        return is_same(self.spec.problem(), self._problem)

    def law(self, penalty: float | None = None) -> Law:
        return self._law(self.laplace, 1.0, penalty)

    def prior_law(self) -> Law:
        problem, nodes = self.spec.problem(inverse_temperature=0.0), self._options.nodes
        return self._law(find_laplace(self.spec, problem, self.fit, nodes, self.laplace), 0.0, None)

    def _law(self, laplace: LaplaceApproximation, beta: float, penalty: float | None) -> Law:
        level_set = MomentSet(self.spec, laplace, is_thinned=penalty is None)
        target = MomentTarget(level_set, beta, self._options.is_coarea, penalty)
        scale = laplace.scale if penalty is None else laplace.penalized_scale(penalty)
        return Law(target, laplace.scatter, scale, not beta, laplace.check)

    def check(self, draws: Draws) -> None:
        warn_of_runaway(self.conditions, self.laplace.centre, self.laplace.reference_scales, draws)
        self.laplace.check(draws.points)
        if self.assessment is not None:
            causes = (
                f"{self.spec.density!r} may not describe the data, as when variances are unequal; "
                "or `density_prior` may be at odds with them."
            )
            if self.conditions.lags:
                causes += " The posterior also takes `past` as given, and so omits its noise."
            warn_if_far_from_gmm(self.assessment, draws, f"{causes} {CURE}")
