"""From a series to a `FilteredFit`: the peak, the proposal and the chains."""

from typing import NamedTuple

import numpy as np

from riemstat._engine.running.progress import progress_bar
from riemstat.diffusion.data.series import Series
from riemstat.diffusion.fitting.filtered.chain import FilterChain
from riemstat.diffusion.fitting.filtered.mixture import fit_mixture
from riemstat.diffusion.fitting.filtered.peak import Peak, find_peak
from riemstat.diffusion.fitting.filtered.posterior import FilterPosterior
from riemstat.diffusion.fitting.filtered.result import FilteredFit
from riemstat.diffusion.fitting.priors import Priors
from riemstat.diffusion.fitting.runs import draws_of, own_generators, with_gathered_means
from riemstat.diffusion.noise.base import Noise
from riemstat.diffusion.noise.own import OwnNoise
from riemstat.diffusion.state_space.diagnostics import warn_if_approximate, warn_if_confounded
from riemstat.errors import ConvergenceWarning, _warn
from riemstat.geometry.compiler import GeometryRecord, compile_geometry, verify_geometry
from riemstat.geometry.orbits import canonical
from riemstat.results.draws import Draws
from riemstat.sampling.stages import RunOptions

_LEAST_KEPT = 0.8  # of the normal law at the peak, that the priors must allow
_WORK_OF_A_ROUND = 2e7  # rows times dimensions times draws, in fitting the proposal


class Plan(NamedTuple):
    """The checked arguments of `fit_ou` that say how to run."""

    method: str
    draws: int
    warmup: int
    chains: int
    generator: np.random.Generator
    is_seeded: bool
    options: RunOptions


def fit_by_filter(
    noise: Noise, series: Series, priors: Priors | None, is_split: bool, is_moving: bool, plan: Plan
) -> FilteredFit:
    """Find the peak, and unless that is all that is asked for, sample around it."""
    posterior = FilterPosterior(noise, series, priors, is_split, is_moving)
    with progress_bar(0, plan.options.progress, "finding the peak") as bar:
        posterior.on_pass = bar.update
        peak = find_peak(posterior)
        if plan.method == "sample":
            most = _WORK_OF_A_ROUND / (len(series.points) * posterior.dim)
            count = 32 * int(np.clip(min(4 * len(peak.position), most / 32), 12, 48))
            law = fit_mixture(lambda at: posterior.marginal(at).log_density, *peak[:2], count)
    posterior.on_pass = lambda: None
    frame, (values, _) = posterior.space.frame, posterior.decode(peak.position[None])
    if plan.method == "mode":
        draws, framed = _around(posterior, peak, plan), posterior.anchor.framed
    else:
        job = FilterChain(
            noise, series, priors, is_split, is_moving, posterior.anchor, law, plan.warmup
        )
        job.prepared = posterior  # another process makes its own
        draws = _sample(job, plan)
        for name, *_ in posterior.unknowns:
            # ν has a heavy tail, whose mean may be a value that the data speak against.
            values[name] = np.median(draws[name], axis=(0, 1)).reshape(1, -1)
        framed = frame.lift(draws["mean"].reshape(-1, *noise.manifold.shape))
        around = frame.logs(posterior.anchor.framed, framed)[0]
        framed = frame.exps(posterior.anchor.framed, around.mean(axis=0, keepdims=True))[0]
    mean = canonical(frame.geometry, frame.exps(framed, np.zeros((1, posterior.dim)))[1][0])

    spread = {
        name: draws[name].reshape(-1, len(typical)) for name, typical, _ in posterior.unknowns
    }
    warn_if_confounded(posterior.filter, {**values, "mean": framed}, spread, posterior.gap)
    warn_if_approximate(posterior.filter, {**values, "mean": framed})
    geometry = compile_geometry(noise.manifold, mean)
    verify_geometry(geometry, draws["mean"].reshape(-1, *mean.shape))
    return FilteredFit.of(
        noise.manifold,
        draws,
        series,
        {name: value[0] for name, value in values.items()} | {"mean": mean},
        noise.model if isinstance(noise, OwnNoise) else noise.name,
        GeometryRecord.of(geometry),
    )


def _around(posterior: FilterPosterior, peak: Peak, plan: Plan) -> Draws:
    """Return draws from the normal law at the peak, less any that the priors rule out."""
    law = posterior.marginal(peak.position[None])
    normals = plan.generator.standard_normal((plan.draws, len(peak.position) + posterior.dim))
    normals[0] = 0
    values, priors = posterior.decode(peak.position + normals[:, posterior.dim :] @ peak.scale.T)
    _, points, of_mean = posterior.mean_prior.at(
        posterior.anchor.coordinates + normals[:, : posterior.dim] @ law.scale[0]
    )
    kept = np.isfinite(priors + of_mean)
    if not peak.is_reached or kept.mean() < _LEAST_KEPT:
        _warn(
            "The search could not settle on a smooth peak of the posterior, so these estimates and "
            "their errors may be wrong. An edge of a prior or of the manifold can be the cause. "
            "Use method='sample'.",
            ConvergenceWarning,
        )
    log_density = law.log_density - np.sum(normals**2, axis=1) / 2
    rows = with_gathered_means(posterior.space.noise.manifold, posterior.rows(values, points)[kept])
    return Draws(rows[None], log_density[None, kept], names=posterior.names, method="laplace")


def _sample(job: FilterChain, plan: Plan) -> Draws:
    states = [job.begin(own) for own in own_generators(plan.generator, plan.chains)]
    settings = {
        "draws": plan.draws,
        "warmup": plan.warmup,
        "noise": job.noise.name,
        "split": job.is_split,
        "moving_mean": job.is_moving,
        "rng": int(states[0].key[0]) if plan.is_seeded else None,
    }
    length = job.iterations(plan.warmup) + job.iterations(plan.draws)
    run = plan.options.run(job, states, length, settings, description="fitting")
    manifold, names = job.noise.manifold, job.prepared.names
    return draws_of(run, plan.draws, manifold, names, "independence sampler", plan.options.call)
