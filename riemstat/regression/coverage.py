"""Simulating and refitting samples, to count how often each kind of region holds the truth."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.running.chains import run_chains
from riemstat._engine.running.jobs import Job, Records
from riemstat._numerics import random
from riemstat._validation import Seed, as_choice, as_count, as_generator, require_memory
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived.frames import is_independent
from riemstat.regression import statistics
from riemstat.regression.fitted_sample import noise_freedom, noise_surface, observed_sample
from riemstat.regression.inputs import Parameters, as_one_point
from riemstat.regression.refit import refit
from riemstat.regression.solver import Problem
from riemstat.regression.statistics import KINDS, hotelling_threshold, threshold
from riemstat.regression.unequal_variances import (
    CLEAR,
    SUSPECT,
    UnequalVarianceWarning,
    noise_trend,
)

if TYPE_CHECKING:
    import pandas as pd

    from riemstat.regression.fit import LeastSquaresFit

_GENERATORS = 16  # fixed, so that a seed gives the same samples on any number of workers
_MOST_AT_ONCE = 8192
_MOST_FAILURES = 0.05
_NEED_ESTIMATE = np.isin(KINDS, ["pazman", "wald"])
_NOISES = {
    "normal": "normal, and the variances are taken to be as the surface has them",
    "residuals": "the residuals with random signs, so that each observation keeps its own variance",
}


@dataclass(frozen=True, eq=False)
class Coverage:
    """How often regions held the truth in simulated samples. ``coverage["wald"]`` is one rate.

    Attributes
    ----------
    level : float
    truth : ndarray, shape (m,)
    rates, standard_errors : dict
        For each kind of region, the share of samples covered and its Monte Carlo error.
    estimates : ndarray, shape (replicates - failures, m)
        The simulated estimates.
    replicates : int
    failures : int
        Samples whose fit did not converge, mostly because it ran to infinity. They have no Wald
        or Pázman region, and count as misses for those two and for `intervals`.
    intervals : dict
        For each parameter, the share of samples in which its interval in `summary` held it.
    noise : {"normal", "residuals"}
        How the noise was drawn.

    Examples
    --------
    >>> import riemstat as rs
    >>> line = rs.MeanValueSurface.from_curve(lambda x, a, b: a + b * x, [1, 2, 3, 4])
    >>> fit = rs.least_squares(line, [1.1, 1.9, 3.2, 3.9], [0, 1])
    >>> round(fit.coverage(0.9, rng=0)["wald"], 1)
    0.9
    """

    level: float
    truth: np.ndarray
    rates: dict[str, float]
    standard_errors: dict[str, float]
    estimates: np.ndarray
    replicates: int
    failures: int
    intervals: dict[str, float] = field(default_factory=dict)
    noise: str = "normal"

    def __getitem__(self, kind: str) -> float:
        return self.rates[kind]

    def __repr__(self) -> str:
        alone = ", ".join(f"{name} {rate:.4f}" for name, rate in self.intervals.items())
        return (
            f"Coverage(level={self.level:g}, replicates={self.replicates}, "
            f"failures={self.failures})\n{self.table().round(4)}\n"
            f"Wald's interval for each parameter alone: {alone}\n"
            f"The noise is {_NOISES[self.noise]}."
        )

    def table(self) -> "pd.DataFrame":
        """Return the rates and their standard errors, with a row for each kind of region."""
        import pandas as pd

        return pd.DataFrame({"coverage": self.rates, "standard error": self.standard_errors})


class _Design(NamedTuple):
    """What the samples share. Without `residuals` their noise is normal."""

    geometry: CompiledGeometry
    truth: np.ndarray
    image: jax.Array
    sigma_is_known: bool
    residuals: np.ndarray | None


def _replicate(design: _Design, rng_state: jax.Array, *, is_robust: bool) -> dict[str, jax.Array]:
    geometry, truth = design.geometry, jnp.asarray(design.truth)
    noise = random.normal(rng_state, design.image.shape)[0]
    if design.residuals is not None:
        noise = jnp.sign(noise) * design.residuals
    target = design.image + noise
    estimate, converged = refit(geometry, truth, target)
    observed = statistics.observe(geometry, target, estimate, 1.0, design.sigma_is_known)
    converged = is_independent(observed.slopes) & converged  # and not lost on a plateau
    sandwich = statistics.sandwich_of(geometry, observed)
    found = {"estimates": estimate, "converged": converged}
    variances = observed.sigma**2 * jnp.sum(sandwich.frame**2, axis=0)
    if is_robust:
        observed = statistics.made_robust(observed, sandwich)
        variances = jnp.diagonal(sandwich.covariance)
        found["joint_freedom"] = sandwich.freedom(sandwich.basis)
        found["freedoms"] = jax.lax.map(sandwich.freedom_along, jnp.eye(len(truth)))
    found["squared_t"] = (estimate - truth) ** 2 / variances
    return found | {"statistics": statistics.statistics(geometry, observed, truth)}


@compiled
def _image(geometry: CompiledGeometry, point: jax.Array) -> jax.Array:
    return jnp.where(geometry.contains(point), geometry.whitened_embed(point), jnp.nan)


class _Simulation(Job):
    """A state is a random generator's, each of whose outputs seeds one sample."""

    def __init__(
        self, fit: "LeastSquaresFit", truth: np.ndarray, residuals: np.ndarray | None
    ) -> None:
        self.surface, self.truth, self.residuals = noise_surface(fit), truth, residuals
        self.sigma_is_known, self.is_robust = fit.sigma_is_known, fit.errors == "robust"

    def prepare(self) -> _Design:
        geometry = compile_geometry(self.surface, self.truth)
        image = _image(geometry, self.truth)
        return _Design(geometry, self.truth, image, self.sigma_is_known, self.residuals)

    @property
    def has_callbacks(self) -> bool:
        return self.prepared.geometry.traced("embed").structure.has_callbacks

    def probe(self, state: Any) -> np.ndarray:
        return self.prepared.image

    def advance(self, state: Any, done: int, count: int) -> tuple[Any, Records, int]:
        count = min(count, _MOST_AT_ONCE)
        with np.errstate(over="ignore"):
            seeds, state = random.bits(state, (count,))
        return state, map_rows(_replicate, self.prepared, [seeds], is_robust=self.is_robust), count


def _residual_noise(fit: "LeastSquaresFit", noise: str) -> np.ndarray | None:
    """Return the whitened residuals whose signs are to be drawn, or None for normal noise."""
    geometry, observed = observed_sample(fit)  # refuses a model that has changed
    if noise == "normal":
        return None
    best = Problem(geometry, np.asarray(observed.target), fit.names).at(fit.estimate)
    if noise == "auto" and fit.errors == "classical":
        pvalue = noise_trend(best, fit.fitted).pvalue
        if pvalue > SUSPECT:
            return None
        if pvalue < CLEAR:
            _warn(
                "The variances look unequal, so this coverage is for noise like the residuals, "
                'not for the even noise that the fit assumes. Fit with errors="robust" for '
                "intervals that allow for it.",
                UnequalVarianceWarning,
            )
    return best.sandwich().unshrunk


def simulate_coverage(
    fit: "LeastSquaresFit",
    level: float,
    kinds: tuple[str, ...],
    replicates: int,
    truth: Parameters | None,
    noise: str,
    rng: Seed,
    executor: Executor | None,
    progress: bool | str,
) -> Coverage:
    """Draw samples with the fitted noise, and fit each from the truth."""
    count, dim = as_count(replicates, "replicates"), len(fit.names)
    require_memory(32.0 * count * (3 * dim + 6), f"{count:,} fits", "Lower `replicates`.")
    residuals = _residual_noise(fit, as_choice(noise, "noise", ("auto", *_NOISES)))
    truth = as_one_point(noise_surface(fit), fit.estimate if truth is None else truth, "truth")
    job = _Simulation(fit, truth, residuals)
    if not np.isfinite(job.probe(None)).all():
        raise InputError("The model is not defined at `truth`: its means there are not finite.")
    states = random.new_rng_states(as_generator(rng), min(_GENERATORS, count))
    each = -(-count // len(states))
    run = run_chains(job, states, each, executor=executor, progress=progress, description="fitting")
    records = [record for record in run.records if record]
    if not records:
        raise KeyboardInterrupt
    found = {key: np.concatenate([each[key] for each in records])[:count] for key in records[0]}
    converged = found["converged"]
    done, failures = len(converged), int(np.sum(~converged))
    if run.interrupted:
        _warn(f"Interrupted: the coverage is from {done:,} samples.", ConvergenceWarning)
    if failures > _MOST_FAILURES * done:
        _warn(
            f"{failures:,} of {done:,} simulated fits did not converge: they ran to infinity, or "
            "the search gave up. They count as misses for Wald's intervals and for Wald's and "
            "Pázman's regions, whose rates are therefore lower bounds.",
            ConvergenceWarning,
        )
    if job.is_robust:
        joint = hotelling_threshold(level, dim, found["joint_freedom"])[:, None]
    else:
        joint = threshold(level, dim, noise_freedom(fit))
    single = threshold(level, 1, found.get("freedoms", noise_freedom(fit)))
    covered = (found["statistics"] <= joint) & (converged[:, None] | ~_NEED_ESTIMATE)
    alone = ((found["squared_t"] <= single) & converged[:, None]).mean(axis=0)
    rates = {kind: float(covered[:, KINDS.index(kind)].mean()) for kind in kinds}
    errors = {kind: float(np.sqrt(rate * (1 - rate) / done)) for kind, rate in rates.items()}
    return Coverage(
        level=level,
        truth=truth,
        rates=rates,
        standard_errors=errors,
        estimates=found["estimates"][converged],
        replicates=done,
        failures=failures,
        intervals=dict(zip(fit.names, alone.tolist())),
        noise="normal" if residuals is None else "residuals",
    )
