"""From a user's density and settings to chains that are about to warm up."""

from typing import Any, NamedTuple

from riemstat._numerics.random import new_rng_states
from riemstat._validation import Seed, as_choice, as_count, as_generator
from riemstat.errors import InputError
from riemstat.geometry.manifold import Manifold
from riemstat.sampling.chain import ChainState, TunedChain
from riemstat.sampling.initial_points import Density, check_starts, find_starts


class Launch(NamedTuple):
    """The chains' job and first states. `identity` tells this run's checkpoint from another's."""

    job: TunedChain
    states: list[ChainState]
    identity: dict[str, Any]


def launch(
    manifold: Manifold,
    log_density: Density,
    *,
    start: Any,
    measure: str,
    method: str,
    chains: int,
    warmup: int,
    rng: Seed,
    thin: int = 1,
    step: float | None = None,
) -> Launch:
    """Check the law, find the starts, and choose the kernel."""
    chains, warmup = as_count(chains, "chains"), as_count(warmup, "warmup", 0)
    is_coarea = as_choice(measure, "measure", ("area", "coarea")) == "coarea"
    _check_law(manifold, log_density, is_coarea, method)
    generator = as_generator(rng)
    rng_states = new_rng_states(generator, chains)
    if start is None:
        points = find_starts(manifold, log_density, chains, generator)
    else:
        points = check_starts(manifold, log_density, chains, start)
    job = TunedChain(manifold, log_density, points[0], is_coarea, method, warmup, thin, step)
    states = job.begin_all(job.positions(points), rng_states)
    if any(state.walker.site.failure for state in states):
        raise InputError(
            f"A chain would start at a singular point of {manifold!r}, where the constraint loses "
            "rank or the metric is not positive definite. Check those, or pass another `start`."
        )
    identity = {
        "rng": None if rng is None else int(rng_states[0]),
        "start": None if start is None else points.round(12).tolist(),
    }
    return Launch(job, states, identity)


def _check_law(manifold: Manifold, log_density: Density, is_coarea: bool, method: str) -> None:
    if log_density is not None and not callable(log_density):
        raise InputError(f"`log_density` must be a function of one point, not {log_density!r}.")
    if is_coarea and not manifold._conditions_ambient_law:
        raise InputError(
            f"measure='coarea' conditions on a constraint, and {manifold!r} has none. Use a "
            "LevelSet, or measure='area'."
        )
    if log_density is None and manifold._hook("_traits")().has_infinite_volume:
        raise InputError(
            f"{manifold!r} has infinite volume, so a flat density has no integral and no uniform "
            "law. Pass a `log_density`."
        )
    if method == "gibbs" and not manifold._conditions_ambient_law:
        raise InputError(
            f"method='gibbs' moves blocks of coordinates along a constraint, and {manifold!r} has "
            "none. Use a LevelSet, or another method."
        )
