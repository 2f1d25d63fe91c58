"""The posterior of theta alone, under the tilted likelihood."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np
from jax import Array

from riemstat._engine.compiling.cache import compiled
from riemstat.errors import InputError
from riemstat.geometry.compiler import compile_geometry
from riemstat.manifolds.euclidean import Euclidean
from riemstat.moments.conditions import Conditions
from riemstat.moments.diagnostics import warn_of_runaway
from riemstat.moments.empirical.likelihood import TiltedPosterior
from riemstat.moments.gmm.agreement import warn_if_far_from_gmm
from riemstat.moments.gmm.first_step import FirstStep
from riemstat.moments.posterior import Law, Posterior, is_same, mirror_images
from riemstat.moments.search import inverse_root, positive_part, with_barrier
from riemstat.moments.snp.maximize import climb, curvature
from riemstat.results.draws import Draws
from riemstat.sampling.adaptation import preconditioner
from riemstat.sampling.kernels.hamiltonian import Hamiltonian
from riemstat.sampling.kernels.walk import RandomWalk
from riemstat.sampling.target import CompiledTarget, Target

_CURE = (
    "The tilted likelihood levels off far from the estimate if instruments are not strong, so give "
    "every parameter an informative `log_prior`. It also needs many more rows than moments, and "
    "moments without extreme values."
)
_TRIES = 40
_SHORT_STEPS = Hamiltonian(acceptance=0.9)  # the likelihood falls steeply towards the hull's edge


class EmpiricalPosterior(Posterior):
    """The mode is sought only when it is needed, so that GMM can run without one."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self.compiled, self.labels = conditions, conditions.compile(), []
        self.manifold, first = Euclidean(len(conditions.guess)), self.first_step
        self._estimate, self.redundant = first.iterated[0], first.redundant
        self.compiled.verify_extremes(first.theta)
        if first.redundant:
            conditions.warn_once(
                f"Moments {first.redundant} (counted from 0) are redundant, and were dropped: in "
                "every row they are one combination of the earlier ones."
            )
        if conditions.log_prior is None and (loose := first.unidentified(self._estimate)):
            conditions.report_unidentified(loose)
        self.warn_of_the_conditions()
        selection = np.eye(self.compiled.size)[first.moments.kept]
        whitening = self._estimate.efficient_root @ selection / np.sqrt(first.moments.count)
        self._tilted = TiltedPosterior(self.compiled, whitening, np.float64(1))
        self.log_density = jax.tree_util.Partial(TiltedPosterior.log_density, self._tilted)

    @functools.cached_property
    def first_step(self) -> FirstStep:
        return FirstStep.of(self.conditions, self.compiled, self.conditions.guess)

    def is_current(self) -> bool:
        return is_same(self.conditions.compile(), self.compiled)

    @property
    def centre(self) -> np.ndarray:
        return self._mode.centre

    @functools.cached_property
    def _mode(self) -> "_Mode":
        estimate, guess = self._estimate, self.conditions.guess
        rows = np.nan_to_num(estimate.efficient_root @ estimate.jacobian)
        rough = _Mode(self._tilted, estimate.theta, self._scale(rows, estimate.theta))
        # If the support rules the estimate out, the way to the guess leads into it.
        shares = 0, *np.geomspace(1e-4, 1, _TRIES)
        on_the_way = [estimate.theta + share * (guess - estimate.theta) for share in shares]
        around = rough.around(np.random.default_rng(0), np.repeat([1, 2, 4, 8], _TRIES))
        start = next((x for x in (*on_the_way, *around) if rough.is_possible(x)), None)
        if start is not None:
            centre = dataclasses.replace(rough, centre=start).climbed()
            return _Mode(self._tilted, centre, self._scale(rows, centre))
        if not np.isfinite(self.first_step.moments.log_prior(guess[None])[0]):
            raise self.conditions.guess_is_outside()
        raise InputError(
            "The tilted likelihood is zero wherever it was tried, about GMM's estimate theta="
            f"{self.conditions.describe(estimate.theta)}: no weights on the rows make all the "
            "moments' means zero. There are too few rows for so many moments, or the conditions "
            "cannot hold together inside the support. Drop some, or try another guess."
        )

    def _scale(self, rows: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return a root of (rows' rows + the prior's curvature)⁻¹."""
        prior = self._tilted._replace(inverse_temperature=np.float64(0))
        steps = self.first_step.steps
        information = positive_part(
            curvature(functools.partial(_score, prior), theta, 1e-4 * steps)
        )
        return inverse_root(information + rows.T @ rows, np.maximum(np.abs(theta), steps))

    def law(self, penalty: float | None = None) -> Law:
        if penalty is not None:
            raise InputError(
                "`penalty` relaxes a density's level set; density='empirical' has none."
            )
        if self.assessment is not None:
            cure = "Model the dependence with `past`, or use gmm(errors='hac')."
            self.assessment.warn_if_autocorrelated("the tilted likelihood", cure)
            if self._may_run_off and self.conditions.support is None:
                self.conditions.warn_once(
                    f"With a first-stage F of {self.assessment.strength:.3g}, the tilted "
                    "likelihood levels off too soon for a flat prior: the draws may run off along "
                    f"{self.assessment.weakest}. Give every parameter an informative `log_prior`."
                )
        return self._law(self._mode)

    @property
    def _may_run_off(self) -> bool:
        is_held = self.assessment is not None and not self.assessment.has_plateau
        return not is_held and self.conditions.log_prior is None

    def prior_law(self) -> Law:
        prior = self._tilted._replace(inverse_temperature=np.float64(0))
        centre = dataclasses.replace(self._mode, tilted=prior).climbed()
        return self._law(_Mode(prior, centre, self._scale(np.zeros((0, len(centre))), centre)))

    def _law(self, mode: "_Mode") -> Law:
        beta = mode.tilted.inverse_temperature
        space = _Parameters(mode.centre)
        target = TiltedTarget(space, self.conditions, mode.tilted.whitening, beta)
        # Where moments jump, the gradient is blind to most of the likelihood. And on the plateau
        # that weak moments leave under a flat prior, trajectories would never turn.
        walks = self.first_step.moments.has_jumps or self._may_run_off
        walks = walks or not target.has_gradient(mode.centre[None])
        method = RandomWalk() if walks else _SHORT_STEPS
        return Law(target, mode.scatter, mode.scale, not beta, method=method)

    def check(self, draws: Draws) -> None:
        spreads = np.linalg.norm(self._mode.scale, axis=1)
        warn_of_runaway(self.conditions, self.centre, spreads, draws)
        if self.assessment is not None and self.assessment.autocorrelated is None:
            warn_if_far_from_gmm(self.assessment, draws, _CURE)


@dataclasses.dataclass(frozen=True, eq=False)
class _Mode:
    """A law that is roughly that of centre + scale z, with z ~ N(0, I)."""

    tilted: TiltedPosterior
    centre: np.ndarray
    scale: np.ndarray

    def is_possible(self, theta: np.ndarray) -> bool:
        return bool(np.isfinite(_score(self.tilted, theta)[0]))

    def around(self, rng: np.random.Generator, widths: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal((len(widths), len(self.centre)))
        return self.centre + widths[:, None] * noise @ self.scale.T

    def scatter(self, count: int, rng: np.random.Generator) -> np.ndarray:
        tries = (self.around(rng, 1.5 * 0.8 ** np.arange(_TRIES)) for _ in range(count))
        return np.array([next(filter(self.is_possible, each), self.centre) for each in tries])

    def climbed(self) -> np.ndarray:
        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = _score(self.tilted, self.centre + self.scale @ z)
            return value, gradient @ self.scale

        return self.centre + self.scale @ climb(objective, 0 * self.centre, 1, slope=1e-4).rho


@compiled
def _score(tilted: TiltedPosterior, theta: Array) -> tuple[Array, Array]:
    return with_barrier(tilted.log_density, tilted.conditions.support, theta)


class _Parameters(Euclidean, jax=True):
    """The space of theta, which tells the search for modes where to look."""

    def __init__(self, centre: np.ndarray) -> None:
        self._centre = centre
        super().__init__(len(centre))

    def candidate_points(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        yield mirror_images(self._centre, 0)


@dataclasses.dataclass(eq=False)
class TiltedTarget(Target):
    """Prior × likelihood^β, where β is the inverse temperature."""

    manifold: Euclidean
    conditions: Conditions
    whitening: np.ndarray
    inverse_temperature: np.float64

    def compile(self) -> CompiledTarget:
        tilted = TiltedPosterior(
            self.conditions.compile(), self.whitening, self.inverse_temperature
        )
        density = jax.tree_util.Partial(TiltedPosterior.log_density, tilted)
        identity = preconditioner.identity(self.manifold.dim)
        return CompiledTarget(compile_geometry(self.manifold), density, identity, False)

    def verify_density(self, points: np.ndarray) -> None:
        (tilted,) = cast("jax.tree_util.Partial", self.compiled.density).args
        tilted.conditions.verify(points)
