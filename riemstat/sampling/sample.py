"""`sample`: draws from a density on any manifold."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from riemstat._engine.running.chains import require_room
from riemstat._engine.running.checkpoint import as_saved, saved_settings
from riemstat._engine.running.jobs import ExecutorLike
from riemstat._validation import Seed, as_choice, as_count, as_positive
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import require_manifold
from riemstat.geometry.product import layout_of
from riemstat.results.draws import Draws
from riemstat.results.names import Names, check_names, names_on
from riemstat.results.quantities import Function, Quantities
from riemstat.results.variables import Variables
from riemstat.sampling.density import start_on_density
from riemstat.sampling.edges import warn_of_simple_bounds
from riemstat.sampling.initial_points import Start
from riemstat.sampling.run import KERNELS, MODES, draw
from riemstat.sampling.stages import RunOptions


def sample(
    manifold: Manifold,
    log_density: Callable[..., Any] | None = None,
    *,
    start: Start = None,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 4,
    method: str = "auto",
    measure: str = "area",
    modes: str = "auto",
    step: float | None = None,
    thin: int = 1,
    names: Names = None,
    derived: Mapping[str, Function] | None = None,
    log_likelihood: Function | None = None,
    rng: Seed = None,
    executor: ExecutorLike = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> Draws:
    """Draw from a density on a manifold, by Markov chain Monte Carlo.

    Parameters
    ----------
    manifold : Manifold
    log_density : callable, optional
        Takes one point, and returns the log density up to a constant; -inf rules a point out.
        By default the density is flat. On a `Product` with names, a point is a mapping of them.
    start : array_like, shape `manifold.shape` or (chains, *manifold.shape), or mapping, optional
        By default each chain finds its own. A start slightly off the manifold is projected.
    draws, warmup, chains : int
        Draws kept from each chain, iterations spent on tuning before them, and chains.
    method : {"auto", "walk", "hamiltonian", "gibbs"}
        "auto" is "hamiltonian" unless derivatives could be had only by finite differences.
        "gibbs" moves a few coordinates of a level set at a time, and suits the additive fibres.
    measure : {"area", "coarea", "lebesgue"}
        With "area" the density is against the manifold's Riemannian volume. With "coarea" it is
        a density on the space around a level set, conditioned on the constraint being zero.
        "lebesgue" is the textbooks' measure: that of the free entries on `SPD`, `Correlation` and
        `Simplex`, whatever their metric, and area on curved surfaces.
    modes : {"auto", "tempered", "local"}
        "auto" searches for other modes and separate pieces once the chains have run, and if they
        need it, runs them again with jumps; a `start` or a `step` turns that off, as "local" does.
        "tempered" is parallel tempering, for modes that a search cannot cover.
    step : float, optional
        Fixes the step, and turns tuning and preconditioning off.
    thin : int
        Iterations for each draw kept. Tuning sets the number of moves in an iteration.
    names : sequence of str, or mapping, optional
        One name for each flattened coordinate, or a mapping from names to indices or slices.
    derived : mapping from str to callable, optional
        Functions of one point, whose values are kept and summarized. Mixing is judged on them in
        place of the point's entries, and over four modes on which they agree count as one. So give
        all that is identified, in a model whose signs or labels are not.
    log_likelihood : callable, optional
        Takes one point, and returns one value for each observation, for ArviZ's `loo` and
        `compare`. It is only recorded: `log_density` must hold the likelihood too.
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
        If the chains mixed badly, with R-hat, ESS and the proposals' failures by cause; or if
        the weights in `.modes` cannot be trusted.
    PerformanceWarning
        If trajectories are wasted on bounds that a built-in type, such as `Simplex`, would remove.

    Examples
    --------
    >>> import riemstat as rs
    >>> draws = rs.sample(rs.Sphere(2), lambda x: 5 * x[2], names=["x", "y", "z"], rng=0)
    >>> round(float(draws["z"].mean()), 1)  # coth(5) - 1/5
    0.8
    """
    require_manifold(manifold)
    draws, chains = as_count(draws, "draws"), as_count(chains, "chains")
    thin, method = as_count(thin, "thin"), as_choice(method, "method", ("auto", *KERNELS))
    step = None if step is None else as_positive(step, "step")
    modes = as_choice(modes, "modes", MODES)
    if modes == "auto" and not (start is None and step is None):
        modes = "local"
    if names is not None:
        check_names(names, manifold.shape)
    quantities = Quantities.of(layout_of(manifold), derived, log_likelihood)
    require_room(chains, draws, 32.0 * (math.prod(manifold.shape) + 1))
    saved = saved_settings(checkpoint)
    started = start_on_density(
        manifold,
        log_density,
        start=start,
        measure=measure,
        method=as_saved(checkpoint, "method", method),
        chains=chains,
        warmup=warmup,
        rng=rng,
        thin=thin,
        step=step,
        may_be_sparse=saved is None or "jacobian" in saved,  # a dense run resumes dense
        saved=saved,
        may_expand=saved is None or "coordinates" in saved,
        settings={"measure": measure, "step": step, "thin": thin},
    )
    if derived or log_likelihood:
        point = started.job.target.points(started.states[0].walker.state.position)
        trial = quantities.try_at(point, chains * draws)
        Variables.of(names_on(manifold, names), manifold.shape, trial)  # which checks their names
    options = RunOptions(executor, progress, checkpoint, sample)
    result = draw(started, draws, names, options, modes, quantities)
    warn_of_simple_bounds(started.job.target, result)
    return result
