"""A user's log density on a manifold: as a target, and with chains started on it."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from riemstat._engine.tracing.trace import trace_function
from riemstat._engine.tracing.verification import verify
from riemstat._numerics.random import new_rng_states
from riemstat._validation import Seed, as_choice, as_count, as_generator
from riemstat.errors import InputError
from riemstat.geometry.compiler import as_written, compile_geometry, properties_of
from riemstat.geometry.derived.sparsity import pattern_for_sampling
from riemstat.geometry.expansion import expanded
from riemstat.geometry.identifications import check_identifications
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.named_parts import taking_parts
from riemstat.geometry.orbits import aligned
from riemstat.geometry.product import layout_of, simple_factors
from riemstat.geometry.quotient.coordinates import centred
from riemstat.geometry.sampling_coordinates import (
    AmbientCoordinates,
    ConstraintCoordinates,
    coordinates_of,
)
from riemstat.sampling.adaptation import preconditioner
from riemstat.sampling.adaptation.settings import Adaptation
from riemstat.sampling.edges import warn_of_rounding_at_edge
from riemstat.sampling.initial_points import Density, Start, check_starts, density_at, find_starts
from riemstat.sampling.lebesgue import AgainstArea, against_area, check_lebesgue
from riemstat.sampling.run import Chains, start_chains
from riemstat.sampling.stages import RunOptions, finished
from riemstat.sampling.target import CompiledTarget, Target

_PILOT = 60  # iterations of warm-up, and then draws


@dataclasses.dataclass(eq=False)
class DensityTarget(Target):
    """The law with this log density, or a flat one. `example` is a point where it is finite."""

    manifold: Manifold
    log_density: Density
    example: np.ndarray
    is_coarea: bool
    may_be_sparse: bool = False
    may_expand: bool = False
    centre: np.ndarray | None = None  # of a quotient's sampling coordinates
    is_lebesgue: bool = False

    def compile(self) -> CompiledTarget:
        geometry = compile_geometry(self.manifold, self.example)
        geometry = geometry if self.centre is None else centred(geometry, self.centre)
        if self.may_expand:
            geometry = expanded(geometry, as_written(self.manifold, "parameter_expansion")())
        traced = self.log_density and trace_function(
            self.log_density, [self.example], name="log_density", shape=()
        )
        density = against_area(self.manifold, traced) if self.is_lebesgue else traced
        whitening = preconditioner.identity(coordinates_of(geometry).size)
        is_sparse = self.may_be_sparse and type(coordinates_of(geometry)) is ConstraintCoordinates
        pattern = pattern_for_sampling(geometry) if is_sparse else None
        return CompiledTarget(geometry, density, whitening, self.is_coarea, pattern=pattern)

    def check(self, chains: Sequence[np.ndarray]) -> None:
        super().check(chains)
        if len(chains) and not isinstance(self.compiled.coordinates, AmbientCoordinates):
            warn_of_rounding_at_edge(self.compiled.geometry, np.concatenate(chains))

    def verify_density(self, points: np.ndarray) -> None:
        density = self.compiled.density
        verify(density.density if isinstance(density, AgainstArea) else density, points[:, None])


def start_on_density(
    manifold: Manifold,
    log_density: Density,
    *,
    start: Start,
    measure: str,
    method: str,
    chains: int,
    warmup: int,
    rng: Seed,
    thin: int = 1,
    step: float | None = None,
    may_be_sparse: bool = False,
    saved: Mapping[str, object] | None = None,
    may_expand: bool = False,
    settings: Mapping[str, object],
) -> Chains:
    """Check the law, find the initial points, and start the chains there.

    `saved` holds the settings of a run that is being resumed.
    """
    chains, warmup = as_count(chains, "chains"), as_count(warmup, "warmup", 0)
    is_coarea = as_choice(measure, "measure", ("area", "coarea", "lebesgue")) == "coarea"
    _check_law(manifold, log_density, is_coarea, method)
    if is_lebesgue := measure == "lebesgue":
        check_lebesgue(manifold)
    log_density = log_density and taking_parts(layout_of(manifold), log_density)
    generator = as_generator(rng)
    rng_states = new_rng_states(generator, chains)
    if start is None:
        points = find_starts(manifold, log_density, chains, generator)
    else:
        points = check_starts(manifold, log_density, chains, start)
    settings = {
        **settings,
        "rng": None if rng is None else int(rng_states[0]),
        "start": None if start is None else points.round(12).tolist(),
    }
    # These three speak of a point's own entries.
    may_expand &= not (is_coarea or method == "gibbs" or step is not None)
    may_expand &= not compile_geometry(manifold, points[0]).has_orbits
    target = DensityTarget(
        manifold,
        log_density,
        points[0],
        is_coarea,
        may_be_sparse,
        may_expand,
        is_lebesgue=is_lebesgue,
    )
    check_identifications(manifold, points, functools.partial(density_at, log_density))
    if compile_geometry(manifold).is_quotient:
        _require_invariant(manifold, log_density, points)
        centre = np.array(saved["centre"]) if saved and "centre" in saved else None
        centre = _find_centre(target, method, generator) if centre is None else centre
        target = dataclasses.replace(target, centre=centre)
        settings["centre"] = centre.tolist()
    settings |= {"coordinates": "expanded"} if target.compiled.is_expanded else {}
    settings |= {} if target.compiled.pattern is None else {"jacobian": "sparse"}
    adaptation = Adaptation(warmup, fixed_step=step, is_nearly_normal=target.compiled.is_expanded)
    started = start_chains(
        target, method, adaptation, points, rng_states, thin=thin, settings=settings
    )
    if any(chain.walker.state.failure for chain in started.states):
        raise InputError(
            f"A chain would start at a singular point of {manifold!r}, where the constraint loses "
            "rank or the metric is not positive definite. Check those, or pass another `start`."
        )
    return started


def _find_centre(target: DensityTarget, method: str, rng: np.random.Generator) -> np.ndarray:
    """Return the best draw of a short run, and of a second if the first may have met the edge."""
    centre, options = target.example, RunOptions(None, False, None, _find_centre)
    for seed in new_rng_states(rng, 2):
        pilot = dataclasses.replace(target, centre=centre)
        job, states, _ = start_chains(
            pilot, method, Adaptation(_PILOT), centre[None], [seed], settings={}
        )
        (rows,) = finished(options.run(job, states, 2 * _PILOT, {})).records
        centre = rows["point"][np.argmax(rows["log_density"])]
    return centre


def _require_invariant(manifold: Manifold, log_density: Density, points: np.ndarray) -> None:
    points = np.repeat(points[:2], 8, axis=0)
    bases = manifold.random_point(len(points), rng=0)
    for point, other in zip(points, aligned(compile_geometry(manifold), points, bases)):
        values = [density_at(log_density, x) for x in (point, other)]
        if not math.isclose(*values, rel_tol=1e-6, abs_tol=1e-6):
            raise InputError(
                f"`log_density` is {values[0]:.6g} at one member of an orbit of {manifold!r}, and "
                f"{values[1]:.6g} at another. It must be the same at all: write it with `dist`, "
                "or `align` the point first."
            )


def _check_law(manifold: Manifold, log_density: Density, is_coarea: bool, method: str) -> None:
    if log_density is not None and not callable(log_density):
        raise InputError(f"`log_density` must be a function of one point, not {log_density!r}.")
    if is_coarea and not properties_of(manifold).has_coarea_measure:
        if any(properties_of(each).has_coarea_measure for each, _ in simple_factors(manifold)):
            raise InputError(
                f"measure='coarea' needs each factor of {manifold!r} to be a level set, or to be "
                "sampled in its own entries. Write the others on rs.Euclidean, as in logarithms."
            )
        raise InputError(
            f"measure='coarea' conditions on a constraint, and {manifold!r} has none. Use a "
            "LevelSet, or measure='area'."
        )
    if log_density is None and properties_of(manifold).has_infinite_volume:
        raise InputError(
            f"{manifold!r} has infinite volume, so a flat density has no integral and no uniform "
            "law. Pass a `log_density`."
        )
    if method == "gibbs" and not properties_of(manifold).has_coarea_measure:
        raise InputError(
            f"method='gibbs' moves blocks of coordinates along a constraint, and {manifold!r} has "
            "none. Use a LevelSet, or another method."
        )
