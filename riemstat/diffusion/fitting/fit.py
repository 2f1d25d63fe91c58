"""`fit_ou`: the Bayesian fit of an Ornstein-Uhlenbeck diffusion."""

import dataclasses
import os
from typing import Any

import numpy as np

from riemstat._engine.running.chains import Run, require_room
from riemstat._engine.running.checkpoint import as_saved, saved_settings
from riemstat._engine.running.jobs import as_executor
from riemstat._validation import (
    Seed,
    as_choice,
    as_count,
    as_generator,
    finite_rows,
    require_memory,
)
from riemstat.diffusion.data.series import Series, as_series
from riemstat.diffusion.fitting.chain import FitChain
from riemstat.diffusion.fitting.chart import Chart
from riemstat.diffusion.fitting.filtered.fit import Plan, fit_by_filter
from riemstat.diffusion.fitting.posterior import Posterior, usual_gap
from riemstat.diffusion.fitting.priors import Priors, check_priors
from riemstat.diffusion.fitting.result import OUFit, parameter_names
from riemstat.diffusion.fitting.runs import draws_of, own_generators
from riemstat.diffusion.fitting.tuning import Tuning, tune
from riemstat.diffusion.fitting.upgrade import with_derived_frames
from riemstat.diffusion.frames.choice import (
    WITH_LOOPS,
    FrameChoice,
    choose_frame,
    choose_frame_with_loops,
    most_variance,
)
from riemstat.diffusion.model import as_steps
from riemstat.diffusion.noise.base import is_seen
from riemstat.diffusion.noise.kinds import NoiseLike, as_noise
from riemstat.diffusion.schemes.cut_locus import warn_of_second_geodesic
from riemstat.diffusion.schemes.integrator import Integrator
from riemstat.diffusion.schemes.step_density import LONGEST_STEP
from riemstat.diffusion.transition import warn_of_broken_paths
from riemstat.errors import ConvergenceWarning, InputError, InputWarning, _warn
from riemstat.geometry.compiler import GeometryRecord, compile_geometry, verify_geometry
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.orbits import canonical
from riemstat.geometry.points import contains, require_manifold
from riemstat.sampling.stages import RunOptions

_SECOND_GEODESIC_SHARE = 0.1
_TRIAL_MEANS = 64
_MISSING_SHARE = 0.04
_STUCK = 0.02  # an interval whose bridge is renewed less often than this
_DRAWS_TO_TELL = 200  # that a bridge is stuck
_REACH = 3.0  # standard deviations
_TOO_FAST_SHARE = 0.05  # of the draws, whose θh may be over LONGEST_STEP without a warning


def fit_ou(
    manifold: Manifold,
    observations: Any,
    times: Any = None,
    *,
    noise: NoiseLike = None,
    moving_mean: bool = False,
    split: bool = False,
    method: str = "sample",
    time_unit: str = "D",
    steps: int | str = "auto",
    priors: Priors | None = None,
    scheme: str = "auto",
    time_change: bool = False,
    draws: int = 1000,
    warmup: int = 100,
    chains: int = 4,
    rng: Seed = None,
    executor: Any = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> OUFit:
    """Fit dX = θ Log_X(M) dt + σ dB to what was seen of it at some times.

    With `noise`, `moving_mean`, `split` or method="mode", the likelihood is a filter's. It carries
    a normal law in a frame that moves by parallel transport, and in flat space with normal noise it
    is Kalman's.

    Otherwise the model is called plain. Given the first point, its posterior is proportional to

        prior(θ, σ², M) Π p(x_i | x_{i−1}),

    with p the transition density. Each p is the mean weight of a guided bridge, so the chains
    sample the parameters together with the noise that drives a bridge across each gap. This is the
    data augmentation of Roberts and Stramer, "On inference for partially observed nonlinear
    diffusion models using the Metropolis-Hastings algorithm", in the non-centred form of Bui,
    Pokern and Dellaportas, "Inference for partially observed Riemannian Ornstein-Uhlenbeck
    diffusions of covariance matrices".

    Parameters
    ----------
    manifold : Manifold
    observations : array_like, shape (N, *manifold.shape), or RealizedCovariance
        At least three. A DataFrame holds a vector in each row, or matrices as `cov` stacks them.
        For the filter, a row of NaN is a missing observation.
    times : array_like, shape (N,), optional
        Increasing numbers or dates. By default the observations' own dates, or 0, 1, 2...
    noise : {None, "normal", "wishart", "returns"}, ObservationModel or callable
        The law of an observation Y given the hidden X. "normal" is Exp_X(τ ξ), with ξ standard
        normal. "wishart" is Wishart(ν, X / ν), for realized covariances, which may be singular.
        "returns" is N(0, X Δt), for observations of shape (N, n). A function is your own
        log density, of (observation, point).
    moving_mean : bool
        Let M be a slower diffusion, dM = θ₂ Log_M(M₀) dt + σ₂ dB₂.
    split : bool
        Give each factor of a `Product` its own rates, variances and τ². For covariance matrices
        the factors are the volume and the shape, and Wishart noise gains a τ² for the volume.
    method : {"sample", "mode"}
        "mode" finds only the posterior's peak. Its draws are from the normal law there.
    time_unit : str
        The unit in which dates are counted, and so that of θ and σ²: "s", "min", "h", "D", "W",
        "M", "Q", "Y" (365.25 days) or a length such as "5min". Numbers are taken as they are.
    steps : int or "auto"
        Steps across the median gap; longer gaps get more. "auto" doubles them until the bias of
        each parameter is under a tenth of its posterior standard deviation.
    priors : dict, optional
        Log densities of "theta", of "sigma2", and of "mean" against Riemannian volume; see
        `ou_priors`. Also of "mean_theta", "mean_sigma2" and the noise's parameters. For any left
        out, the default is wide and follows the data's scale.
    scheme : {"auto", "symmetric", "euler"}
    time_change : bool
        As in `OrnsteinUhlenbeck.bridge`.
    draws, warmup, chains : int
        Draws kept from each chain, iterations dropped before them, and chains.
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Where chains run; by default in threads. The draws for a seed do not depend on it.
    progress : bool or "auto"
    checkpoint : path, optional
        A file in which the run is kept as it goes. The same call resumes from it.

    Returns
    -------
    OUFit
        After Ctrl-C, with the draws so far.

    Warns
    -----
    ConvergenceWarning
        If the chains mixed badly, the steps are too long for much of the posterior, the data
        cannot tell the noise's variance from σ², or the curvature is too strong for the filter.

    Examples
    --------
    >>> import numpy as np, riemstat as rs
    >>> space, times = rs.SPD(2, "log-euclidean"), np.arange(400)
    >>> model = rs.OrnsteinUhlenbeck(space, theta=0.5, mean=np.eye(2), sigma2=0.1)
    >>> fit = rs.fit_ou(space, model.simulate(np.eye(2), times, rng=0)[0], draws=200, rng=0)
    >>> round(fit.model.sigma2, 1)
    0.1
    """
    require_manifold(manifold)
    law, method = as_noise(noise, manifold), as_choice(method, "method", ("sample", "mode"))
    for name, option in (("moving_mean", moving_mean), ("split", split)):
        if not isinstance(option, bool | np.bool_):
            raise InputError(f"`{name}` must be True or False, not {option!r}.")
    series, asked = as_series(law, observations, times, time_unit), as_steps(steps)
    _warn_of_correlations(manifold, series.points)
    draws, chains = as_count(draws, "draws"), as_count(chains, "chains")
    warmup = as_count(warmup, "warmup", 0)
    executor, generator = None if executor is None else as_executor(executor), as_generator(rng)
    options = RunOptions(executor, progress, checkpoint, fit_ou)
    if noise is not None or moving_mean or split or method == "mode":
        if asked or scheme != "auto" or time_change:
            raise InputError(
                "`steps`, `scheme` and `time_change` are for the bridges of the plain model. This "
                "fit uses a filter, so leave them out."
            )
        require_room(chains, draws, 64.0 * (np.prod(manifold.shape) + 12))
        plan = Plan(method, draws, warmup, chains, generator, rng is not None, options)
        return fit_by_filter(law, series, priors, bool(split), bool(moving_mean), plan)
    if not (seen := is_seen(series.points)).all():
        raise InputError(
            f"Without `noise`, row {np.argmin(seen)} of `observations` may not hold NaN. Drop it "
            "and its time, or use method='mode', which takes it as missing."
        )
    priors = check_priors(priors)
    points, gaps = series.points, series.gaps
    require_room(chains, draws, 64.0 * (points[0].size + 3))
    imputed = asked * gaps.sum() / np.median(gaps) if asked else len(gaps)
    what = f"{chains:,} paths of {imputed:,.0f} steps"
    require_memory(32.0 * chains * imputed * points[0].size, what, "Lower `steps` or `chains`.")
    require_memory(
        64.0 * points[0].size ** 2, "The posterior's covariance", "Fit fewer coordinates."
    )
    saved = saved_settings(checkpoint)
    # A run that was saved before frames were chosen goes on with the geometry's own.
    chooses = saved is None or "frame" in saved
    space = manifold if chooses else with_derived_frames(manifold)
    geometry = compile_geometry(space, points[0])
    has_loops = saved is None or str(saved.get("frame")).endswith(WITH_LOOPS)
    choose = choose_frame_with_loops if has_loops else choose_frame
    frame = choose(geometry, points, None, 0.0) if chooses else FrameChoice(points[0])
    scheme = as_saved(checkpoint, "scheme", scheme)

    def tuned(frame: FrameChoice) -> tuple[Posterior, Tuning]:
        integrator = Integrator(space, frame, scheme, time_change)
        posterior = Posterior(integrator, points, gaps, Chart.around(integrator, points), priors)
        return posterior, tune(posterior, asked)

    posterior, tuning = tuned(frame)
    means = _trial_means(posterior, tuning)
    if frame.is_flat:  # among the observations; but the mean and long bridges can lie far from them
        peak = posterior.decode(tuning.law.centre)
        variance = most_variance(*peak.process[:2], gaps.max() / 4) if peak else 0.0
        places = np.concatenate([points, means[contains(geometry, means)]])
        if (wider := choose(geometry, places, None, variance)).name != frame.name:
            posterior, tuning = tuned(wider)
            means = _trial_means(posterior, tuning)
    _warn_of_missing_means(means)
    integrator, chart = posterior.integrator, posterior.chart
    scheme = integrator.scheme.name
    job = FitChain(
        space,
        points,
        gaps,
        chart,
        priors,
        integrator.choice,
        scheme,
        time_change,
        tuning.steps,
        tuning.quantile_map,
        warmup,
    )
    states = [job.begin(tuning.law, own) for own in own_generators(generator, chains)]
    settings = {
        "draws": draws,
        "warmup": warmup,
        "steps": steps if asked is None else asked,
        "scheme": scheme,
        "time_change": bool(time_change),
        "rng": None if rng is None else int(states[0].key[0]),
    }
    if chooses:
        settings["frame"] = integrator.choice.name
    run = options.run(job, states, warmup + draws, settings, description="fitting")
    fit = _collect(run, job, series, tuning.reason)
    verify_geometry(integrator.geometry, fit.draws.points[..., 2:])
    record = GeometryRecord.of(integrator.geometry if chooses else compile_geometry(manifold))
    return dataclasses.replace(fit, manifold=manifold, _geometry=record)


def _warn_of_correlations(manifold: Manifold, points: np.ndarray) -> None:
    n = manifold.shape[0]
    if n > 1 and points.shape[1:] == (n, n) and manifold.dim == n * (n + 1) // 2:
        seen = points[is_seen(points)]
        diagonals = np.diagonal(seen, axis1=1, axis2=2)
        if np.allclose(diagonals, 1, rtol=1e-6, atol=0) and np.any(seen != seen[:1]):
            _warn(
                f"Every observation has a unit diagonal, which a model on {manifold!r} lets move: "
                "its variance is then too low, and its forecasts are no correlation matrices. Use "
                f"rs.Correlation({n}, 'off-log').",
                InputWarning,
            )


def _trial_means(posterior: Posterior, tuning: Tuning) -> np.ndarray:
    """Return some means from the tuned law; NaN where `exp` gives none."""
    rng = np.random.default_rng(0)
    return np.array([posterior.mean_point(tuning.law.draw(rng)) for _ in range(_TRIAL_MEANS)])


def _warn_of_missing_means(means: np.ndarray) -> None:
    share = np.mean(~finite_rows(means))
    if share > _MISSING_SHARE:
        _warn(
            f"`exp` has no value at about {share:.0%} of the proposed means, so the posterior "
            "leaves them out. That is right if they are past an edge of the manifold, and wrong if "
            "`exp` merely fails there. If a PullbackMetric has no `inverse`, give it one.",
            ConvergenceWarning,
        )


def _collect(run: Run, job: FitChain, series: Series, reason: str) -> OUFit:
    lengths = [len(record.get("point", ())) for record in run.records]
    draws = draws_of(
        run,
        min(lengths),
        job.manifold,
        parameter_names(job.manifold.shape),
        "data augmentation",
        fit_ou,
    )
    coordinates = np.stack([record["coordinates"][: min(lengths)] for record in run.records])
    renewed = np.ones(len(job.gaps))
    if job.imputes:
        renewals = sum(job.renews(job.warmup + at) for length in lengths for at in range(length))
        renewed = np.sum([state.bridges_accepted for state in run.states], axis=0) / renewals
        broken = sum(state.bridges_broken for state in run.states)
        warn_of_broken_paths(int(broken), renewals * len(renewed))
    _warn_of_steps(job, draws["theta"], draws["sigma2"], renewed)
    integrator = job.prepared[0].integrator
    starts, ends, variances = job.points[:-1], job.points[1:], draws["sigma2"].mean() * job.gaps
    warn_of_second_geodesic(integrator, starts, ends, variances, _SECOND_GEODESIC_SHARE)
    mean = job.chart.point_at(integrator, coordinates.mean(axis=(0, 1))).point
    mean = canonical(integrator.geometry, mean)
    return OUFit(
        job.manifold, draws, job.steps, reason, job.scheme, bool(job.time_change),
        float(renewed.mean()), series, mean,
    )  # fmt: skip


def _warn_of_steps(
    job: FitChain, theta: np.ndarray, sigma2: np.ndarray, renewed: np.ndarray
) -> None:
    if renewed.min() < _STUCK and theta.size >= _DRAWS_TO_TELL:
        row = int(np.argmin(renewed))
        _warn(
            f"Only {renewed[row]:.1%} of the bridges from row {row} to row {row + 1} were "
            "accepted, so the chains may not have mixed. Look for an outlier, or raise `steps`.",
            ConvergenceWarning,
        )
    is_long, around = (
        theta * usual_gap(job.gaps) / job.steps > LONGEST_STEP,
        job.frame.circumferences,
    )
    if around is not None and job.frame.is_flat and job.scheme == "symmetric":
        # A step is exact unless the stationary law reaches the far side.
        is_long &= _REACH * np.sqrt(sigma2 / (2 * theta)) > around.min() / 2
    too_fast = np.mean(is_long)
    if too_fast > _TOO_FAST_SHARE and not job.prepared[0].integrator.is_exact:
        _warn(
            f"In {too_fast:.0%} of the draws the path forgets its start within one step, so they "
            "are inaccurate. The observations look nearly independent, which fixes only sigma2 / "
            f"theta. Observe more often, put a prior on theta, or raise `steps` from {job.steps}.",
            ConvergenceWarning,
        )
