"""`sample`: draws from a density on any manifold."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from riemstat._engine import user_code
from riemstat._engine.batching import map_rows
from riemstat._engine.chains import Run, run_chains
from riemstat._engine.door import evaluate, plain_call
from riemstat._engine.inputs import (
    Seed,
    as_choice,
    as_count,
    as_generator,
    as_positive,
    require_memory,
)
from riemstat._engine.streams import new_streams
from riemstat.errors import ConvergenceWarning, InputError, _warn
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import require_manifold
from riemstat.results.diagnostics import warn_if_badly_mixed, warn_of_failures
from riemstat.results.draws import Draws
from riemstat.results.names import Names, check_names
from riemstat.sampling.start import check_starts, find_starts
from riemstat.sampling.target import Failure
from riemstat.sampling.tuned_chain import KERNELS, TunedChain


def sample(
    manifold: Manifold,
    log_density: Callable[..., Any] | None = None,
    *,
    start: Any = None,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    method: str = "auto",
    measure: str = "area",
    step: float | None = None,
    thin: int = 1,
    names: Names = None,
    rng: Seed = None,
    executor: Any = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> Draws:
    """Draw from a density on a manifold, by Markov chain Monte Carlo.

    Parameters
    ----------
    manifold : Manifold
    log_density : callable, optional
        Takes one point, and returns the log density up to a constant; -inf rules a point out.
        By default the density is flat.
    start : array_like, shape `manifold.shape` or (chains, *manifold.shape), optional
        By default each chain finds its own. A start slightly off the manifold is projected.
    draws, warmup, chains : int
        Draws kept from each chain, iterations spent on tuning before them, and chains.
    method : {"auto", "walk", "hamiltonian", "gibbs"}
        "auto" is "hamiltonian" unless derivatives could be had only by finite differences.
        "gibbs" moves a few coordinates of a level set at a time, and suits the additive fibres.
    measure : {"area", "coarea"}
        With "area" the density is against the manifold's Riemannian volume. With "coarea" it is
        a density on the space around a level set, conditioned on the constraint being zero.
    step : float, optional
        Fixes the step, and turns tuning and preconditioning off.
    thin : int
        Iterations for each draw kept. Tuning sets the number of moves in an iteration.
    names : sequence of str, or mapping, optional
        One name for each flattened coordinate, or a mapping from names to indices or slices.
    rng : int or numpy.random.Generator, optional
    executor : concurrent.futures.Executor, optional
        Where chains run; by default in threads. The draws for a seed do not depend on it.
    progress : bool or "auto"
        "auto" shows a bar in a terminal or a notebook, once a second has passed.
    checkpoint : path, optional
        A file in which the run is kept as it goes. The same call resumes from it.

    Returns
    -------
    Draws
        `.points` has shape (chains, draws, *manifold.shape). After Ctrl-C, the draws so far.

    Warns
    -----
    ConvergenceWarning
        If the chains mixed badly, with R-hat, ESS and the proposals' failures by cause.

    Examples
    --------
    >>> import riemstat as rs
    >>> draws = rs.sample(rs.Sphere(2), lambda x: 5 * x[2], names=["x", "y", "z"], rng=0)
    >>> round(float(draws["z"].mean()), 1)  # coth(5) - 1/5
    0.8
    """
    require_manifold(manifold)
    draws, chains = as_count(draws, "draws"), as_count(chains, "chains")
    warmup, thin = as_count(warmup, "warmup", 0), as_count(thin, "thin")
    method = as_choice(method, "method", ("auto", *KERNELS))
    is_coarea = as_choice(measure, "measure", ("area", "coarea")) == "coarea"
    step = None if step is None else as_positive(step, "step")
    if names is not None:
        check_names(names, manifold.shape)
    require_memory(
        32.0 * chains * draws * (manifold._size + 1),
        f"{chains} chains of {draws:,} draws",
        "Lower `draws`, and raise `thin` to run as long.",
    )
    _check_law(manifold, log_density, is_coarea)
    if method == "gibbs" and not manifold._conditions_ambient_law:
        raise InputError(
            f"method='gibbs' moves blocks of coordinates along a constraint, and {manifold!r} has "
            "none. Use a LevelSet, or another method."
        )
    generator = as_generator(rng)
    streams = new_streams(generator, chains)
    if start is None:
        points = find_starts(manifold, log_density, chains, generator)
    else:
        points = check_starts(manifold, log_density, chains, start)

    job = TunedChain(manifold, log_density, points[0], is_coarea, method, warmup, thin, step)
    positions = map_rows(_to_working, job.prepared.geometry, [points])
    if method == "auto":
        _choose_method(job, positions)
    states = [job.begin(position, stream) for position, stream in zip(positions, streams)]
    if any(state.walker.site.failure for state in states):
        raise InputError(
            f"A chain would start at a singular point of {manifold!r}, where the constraint loses "
            "rank or the metric is not positive definite. Check those, or pass another `start`."
        )
    settings = {
        "draws": draws,
        "warmup": warmup,
        "method": job.method,
        "measure": measure,
        "step": step,
        "thin": thin,
        "rng": None if rng is None else int(streams[0]),
        "start": None if start is None else points.round(12).tolist(),
    }
    run = run_chains(
        job,
        states,
        warmup + draws,
        executor=executor,
        progress=progress,
        checkpoint=checkpoint,
        settings=settings,
    )
    _check_compiled_density(job, run)
    return _collect(run, job, names)


def _check_law(manifold: Manifold, log_density: Any, is_coarea: bool) -> None:
    if log_density is not None and not callable(log_density):
        raise InputError(f"`log_density` must be a function of one point, not {log_density!r}.")
    if is_coarea and not manifold._conditions_ambient_law:
        raise InputError(
            f"measure='coarea' conditions on a constraint, and {manifold!r} has none. Use a "
            "LevelSet, or measure='area'."
        )
    if log_density is None and manifold._hook("_traits")().has_infinite_volume:
        raise InputError(
            f"{manifold!r} has infinite volume, so there is no uniform law on it. Pass a "
            "`log_density`."
        )


def _to_working(geometry: Any, point: Any) -> Any:
    return geometry._to_working(point)


def _choose_method(job: TunedChain, positions: np.ndarray) -> None:
    exact = all(function.has_autograd for function in job.host_functions)
    job.method = "hamiltonian" if exact else "walk"
    if exact:
        try:
            forces = job.inspect(positions)[0].force
        except (ValueError, NotImplementedError):  # JAX has no reverse rule for some operation
            forces = np.full((1, 1), np.nan)
        if not np.isfinite(forces).all(axis=1).any():
            job.method = "walk"


def _check_compiled_density(job: TunedChain, run: Run) -> None:
    """The trace was checked at one point only, so check it again where the chains went."""
    if job.log_density is None or job.prepared.density.structure.runs_on_host:
        return
    for points in (record["point"] for record in run.records if record):
        for point in points[:: 1 + len(points) // 12]:
            with user_code.running():
                plain = plain_call(job.log_density, [point], name="log_density", shape=())
            traced = evaluate(job.prepared.density, point)
            if not np.isclose(traced, plain, rtol=1e-5, atol=1e-3):
                raise InputError(
                    f"`log_density` is {plain:g} at the draw {point}, but {traced:g} when "
                    "compiled. Wrap its result in `float`, so that it runs in Python."
                )


def _collect(run: Run, job: TunedChain, names: Names) -> Draws:
    length = min(len(record.get("point", ())) for record in run.records)
    if not length:
        raise KeyboardInterrupt
    walkers = [state.walker for state in run.states]
    outcomes = np.array([walker.outcomes for walker in walkers])
    result = Draws(
        np.stack([record["point"][:length] for record in run.records]),
        np.stack([record["log_density"][:length] for record in run.records]),
        manifold=job.manifold,
        names=names,
        method=job.method,
        acceptance_rate=np.array([w.acceptance_sum for w in walkers]) / outcomes.sum(axis=1),
        step=np.array([job.step or np.exp(walker.step.log_average) for walker in walkers]),
        failures={cause.label: outcomes[:, cause].sum() for cause in Failure if cause},
        moves=int(outcomes.sum()),
        interrupted=run.interrupted,
    )
    if run.interrupted:
        _warn(f"The run was interrupted; each chain has {length:,} draws.", ConvergenceWarning)
    if not warn_if_badly_mixed(result):
        warn_of_failures(result.failures, int(outcomes.sum()))
    return result
