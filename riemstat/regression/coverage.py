"""Simulating and refitting samples, to count how often each kind of region holds the truth."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from riemstat._engine.compiling.batching import map_rows
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.running.chains import run_chains
from riemstat._engine.running.jobs import Job, Records
from riemstat._numerics import random
from riemstat._validation import Seed, as_count, as_generator, require_memory
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.geometry.compiled import CompiledGeometry
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived.frames import is_independent
from riemstat.geometry.derived.parameter_search import approach
from riemstat.manifolds.mean_value.surface import MeanValueSurface
from riemstat.regression.fitted_sample import fit_threshold, observed_sample
from riemstat.regression.inputs import Parameters, as_one_point
from riemstat.regression.statistics import KINDS, observe, statistics

if TYPE_CHECKING:
    import pandas as pd

    from riemstat.regression.fit import LeastSquaresFit

_GENERATORS = 16  # fixed, so that a seed gives the same samples on any number of workers
_MOST_AT_ONCE = 8192
_NEED_ESTIMATE = np.isin(KINDS, ["pazman", "wald"])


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
        or Pázman region, and count as misses for those two.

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

    def __getitem__(self, kind: str) -> float:
        return self.rates[kind]

    def __repr__(self) -> str:
        return (
            f"Coverage(level={self.level:g}, replicates={self.replicates}, "
            f"failures={self.failures})\n{self.table().round(4)}"
        )

    def table(self) -> "pd.DataFrame":
        """Return the rates and their standard errors, with a row for each kind of region."""
        import pandas as pd

        return pd.DataFrame({"coverage": self.rates, "standard error": self.standard_errors})


def _replicate(
    shared: tuple[CompiledGeometry, jax.Array, jax.Array, jax.Array], rng_state: jax.Array
) -> tuple[jax.Array, ...]:
    geometry, truth, image, sigma_is_known = shared
    target = image + random.normal(rng_state, image.shape)[0]
    estimate, _, converged = approach(geometry, truth, target)
    observed = observe(geometry, target, estimate, 1.0, sigma_is_known)
    converged &= is_independent(observed.slopes)  # and not lost on a plateau
    return estimate, converged, statistics(geometry, observed, truth)


@compiled
def _image(geometry: CompiledGeometry, point: jax.Array) -> jax.Array:
    return jnp.where(geometry.contains(point), geometry.whitened_embed(point), jnp.nan)


class _Simulation(Job):
    """A state is a random generator's, each of whose outputs seeds one sample."""

    def __init__(self, surface: MeanValueSurface, truth: np.ndarray, sigma_is_known: bool) -> None:
        self.surface, self.truth, self.sigma_is_known = surface, truth, sigma_is_known

    def prepare(self) -> Any:
        geometry = compile_geometry(self.surface, self.truth)
        return geometry, self.truth, _image(geometry, self.truth), self.sigma_is_known

    @property
    def has_callbacks(self) -> bool:
        return self.prepared[0].traced("embed").structure.has_callbacks

    def probe(self, state: Any) -> np.ndarray:
        return self.prepared[2]

    def advance(self, state: Any, done: int, count: int) -> tuple[Any, Records, int]:
        count = min(count, _MOST_AT_ONCE)
        with np.errstate(over="ignore"):
            seeds, state = random.bits(state, (count,))
        rows = map_rows(_replicate, self.prepared, [seeds])
        return state, dict(zip(("estimates", "converged", "statistics"), rows)), count


def simulate_coverage(
    fit: "LeastSquaresFit",
    level: float,
    kinds: tuple[str, ...],
    replicates: int,
    truth: Parameters | None,
    rng: Seed,
    executor: Executor | None,
    progress: bool | str,
) -> Coverage:
    """Draw normal samples with the fitted noise, and fit each from the truth."""
    count, dim = as_count(replicates, "replicates"), len(fit.names)
    require_memory(32.0 * count * (dim + 5), f"{count:,} fits", "Lower `replicates`.")
    observed_sample(fit)  # refuses a model that has changed
    truth = as_one_point(fit.surface, fit.estimate if truth is None else truth, "truth")
    job = _Simulation(fit.surface, truth, fit.sigma_is_known)
    if not np.isfinite(job.probe(None)).all():
        raise InputError("The model is not defined at `truth`: its means there are not finite.")
    states = random.new_rng_states(as_generator(rng), min(_GENERATORS, count))
    each = -(-count // len(states))
    run = run_chains(job, states, each, executor=executor, progress=progress, description="fitting")
    records = [record for record in run.records if record]
    if not records:
        raise KeyboardInterrupt
    estimates, converged, values = (
        np.concatenate([record[key] for record in records])[:count]
        for key in ("estimates", "converged", "statistics")
    )
    done, failures = len(values), int(np.sum(~converged))
    if run.interrupted:
        _warn(f"Interrupted: the coverage is from {done:,} samples.", ConvergenceWarning)
    covered = (values <= fit_threshold(fit, level, dim)) & (converged[:, None] | ~_NEED_ESTIMATE)
    rates = {kind: float(covered[:, KINDS.index(kind)].mean()) for kind in kinds}
    errors = {kind: float(np.sqrt(rate * (1 - rate) / done)) for kind, rate in rates.items()}
    return Coverage(level, truth, rates, errors, estimates[converged], done, failures)
