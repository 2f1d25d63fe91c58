"""`normalizing_constant`: the integral of a density over any manifold."""

import os
from collections.abc import Callable
from typing import Any

from riemstat._engine.inputs import Seed, as_choice, as_count, as_generator
from riemstat._engine.streams import new_streams
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.geometry.points import require_manifold
from riemstat.sampling.bridging import working_positions
from riemstat.sampling.integration import Integration, NormalizingConstant
from riemstat.sampling.sample import _check_law, _choose_method
from riemstat.sampling.start import check_starts, find_starts
from riemstat.sampling.tuned_chain import TunedChain

__all__ = ["NormalizingConstant", "normalizing_constant"]


def normalizing_constant(
    manifold: Manifold,
    log_density: Callable[..., Any] | None = None,
    *,
    start: Any = None,
    measure: str = "area",
    tolerance: float = 0.01,
    draws: int = 250,
    warmup: int = 500,
    chains: int = 16,
    method: str = "auto",
    rng: Seed = None,
    executor: Any = None,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
) -> NormalizingConstant:
    """Integrate ``exp(log_density)`` over a manifold, with a standard error.

    Chains explore the density, a few charts are fitted to their draws, and bridge sampling
    compares the two. A mode or a piece of the manifold that no chain finds is left out.

    Parameters
    ----------
    manifold : Manifold
    log_density : callable, optional
        Takes one point. By default it is zero, and the result is the manifold's volume.
    start : array_like, shape `manifold.shape` or (chains, *manifold.shape), optional
        By default each chain finds its own, which is how separate modes are found.
    measure : {"area", "coarea"}
        With "coarea" the integrand is divided by the constraint's Jacobian. For an ambient
        probability density the result is then the density of the constraint's value, at zero.
    tolerance : float
        The run is lengthened, at most 32-fold, until the standard error is below this.
    draws, warmup, chains : int
        Each chain tunes itself for `warmup` iterations, and makes `draws` draws to fit the charts
        to. About as many again are the first try at the estimate.
    method, rng, executor, progress
        As for `sample`.
    checkpoint : path, optional
        As for `sample`. Later stages are kept beside it, in files that end in ".1", ".2", ...

    Returns
    -------
    NormalizingConstant

    Raises
    ------
    ConvergenceError
        If the chains run away, as they do when the integral is infinite.

    Warns
    -----
    ConvergenceWarning
        If the chains mixed badly, or the tolerance was not met.

    Examples
    --------
    >>> import riemstat as rs
    >>> area = rs.normalizing_constant(rs.Sphere(2), rng=0)
    >>> abs(area.value / 12.566 - 1) < 3 * area.standard_error < 0.03
    True
    """
    require_manifold(manifold)
    chains, warmup = as_count(chains, "chains"), as_count(warmup, "warmup", 0)
    method = as_choice(method, "method", ("auto", "walk", "hamiltonian"))
    is_coarea = as_choice(measure, "measure", ("area", "coarea")) == "coarea"
    plan = Integration(draws, tolerance, executor, progress, checkpoint)
    if log_density is None and manifold._hook("_traits")().has_infinite_volume:
        raise InputError(f"{manifold!r} has infinite volume. Pass a `log_density` to integrate.")
    _check_law(manifold, log_density, is_coarea)
    generator = as_generator(rng)
    streams = new_streams(generator, chains)
    if start is None:
        points = find_starts(manifold, log_density, chains, generator)
    else:
        points = check_starts(manifold, log_density, chains, start)
    chain = TunedChain(manifold, log_density, points[0], is_coarea, method, warmup, 1, None)
    positions = working_positions(chain, points)
    if method == "auto":
        _choose_method(chain, positions)
    states = [chain.begin(position, stream) for position, stream in zip(positions, streams)]
    if any(state.walker.site.failure for state in states):
        raise InputError(
            f"A chain would start at a singular point of {manifold!r}. Pass another `start`."
        )
    identity = {
        "rng": None if rng is None else int(streams[0]),
        "start": None if start is None else points.round(12).tolist(),
    }
    return plan.run(chain, states, identity)[0]
