"""Starting a moment model's chains, from Laplace's approximation."""

import numpy as np

from riemstat._numerics.random import new_rng_states
from riemstat._validation import Seed, as_choice, as_count, as_generator
from riemstat.moments.laplace import LaplaceApproximation
from riemstat.moments.level_set import MomentSet
from riemstat.moments.problem import Specification
from riemstat.moments.target import MomentTarget
from riemstat.sampling.adaptation.settings import WINDOW_SHARES, Adaptation
from riemstat.sampling.run import Chains, start_chains

_FEW_WINDOWS = (0.15, 0.4, 0.85)  # enough for a chain that starts with Laplace's scales
_LEAST_WARMUP = 150  # to learn better scales than those


def start_on_model(
    spec: Specification,
    laplace: LaplaceApproximation,
    *,
    measure: str,
    method: str,
    chains: int,
    warmup: int,
    rng: Seed,
    thin: int = 1,
    penalty: float | None = None,
) -> Chains:
    """Start chains on the law, posterior or prior, that `laplace` approximates."""
    generator = as_generator(rng)
    method = as_choice(method, "method", ("auto", "walk", "hamiltonian"))
    warmup, thin = as_count(warmup, "warmup", 0), as_count(thin, "thin")
    rng_states = new_rng_states(generator, as_count(chains, "chains"))
    points = laplace.scatter(len(rng_states), generator)
    level_set = MomentSet(spec, laplace, is_thinned=penalty is None)
    beta = float(laplace.search.quadrature.problem.inverse_temperature)
    target = MomentTarget(level_set, beta, measure == "coarea", penalty)
    few_windows = _FEW_WINDOWS if warmup >= _LEAST_WARMUP else ()
    adaptation = Adaptation(
        warmup,
        initial_scale=laplace.scale if penalty is None else _penalized_scale(laplace, penalty),
        window_shares=few_windows if beta else WINDOW_SHARES,  # a prior may be far from normal
        # Moves are costly here, and a sieve's slowest parameter is seldom one of interest.
        most_trajectories=2,
        most_gradient_free_moves=1,
    )
    seed = None if rng is None else int(rng_states[0])
    settings = {"measure": measure, "thin": thin, "penalty": penalty, "rng": seed}
    return start_chains(
        target, method, adaptation, points, rng_states, thin=thin, settings=settings
    )


def _penalized_scale(laplace: LaplaceApproximation, penalty: float) -> np.ndarray:
    """Return a root of (information + λ n J'J)⁻¹, with J the Jacobian of the conditions."""
    search = laplace.search
    rows = np.sqrt(penalty * search.quadrature.problem.count) * laplace.jacobian[list(laplace.kept)]
    return search.whitening(laplace.centre, laplace.information, rows)
