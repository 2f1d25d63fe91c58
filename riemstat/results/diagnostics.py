"""The warnings that follow a run which should not be trusted."""

import numpy as np

from riemstat.errors import ConvergenceWarning, _warn
from riemstat.results.draws import Draws, describe_failures, mixing_of
from riemstat.results.mixing import MAX_R_HAT, MIN_ESS, is_bad

_SOLVER_ADVICE = "check that the constraint is smooth and of full rank where the chains go"
_ADVICE = {
    "projection": _SOLVER_ADVICE,
    "reverse check": _SOLVER_ADVICE,
    "support": "the mass lies against the edge of the support: try method='walk', or "
    "coordinates without an edge",
    "density not finite": "look for where log_density returns NaN or an infinity",
    "divergence": "the density changes scale sharply: try a smaller step, or other coordinates",
}


def warn_if_badly_mixed(draws: Draws) -> bool:
    """Give one `ConvergenceWarning` if the draws should not be trusted, and tell if so.

    That is when a chain never moved, or some coordinate has an R-hat above 1.05 or a bulk
    effective sample size below 100. Chains of fewer than four draws are not judged.
    """
    r_hat, ess, frozen = mixing_of(draws)
    if not frozen.size and not is_bad(r_hat, ess).any():
        return False
    labels = draws.labels
    worst, fewest = np.nanargmax(r_hat), np.nanargmin(ess)
    sentences = [
        f"The chains mixed badly, so estimates from these draws may be wrong: R-hat is "
        f"{r_hat[worst]:.3f} for {labels[worst]} (it should be under {MAX_R_HAT}) and ESS is "
        f"{ess[fewest]:.0f} for {labels[fewest]} (it should be over {MIN_ESS:.0f})."
    ]
    if frozen.size:
        noun = "Chain" if frozen.size == 1 else "Chains"
        sentences.append(f"{noun} {', '.join(map(str, frozen))} never moved.")
    if draws.acceptance_rate is not None:
        rates = ", ".join(f"{rate:.2f}" for rate in draws.acceptance_rate)
        sentences.append(f"Acceptance rates: {rates}.")
    sentences.append(f"Failed proposals: {describe_failures(draws.failures)}.")
    sentences.append(_advice(draws, frozen.size > 0, r_hat[worst]))
    _warn(" ".join(sentences), ConvergenceWarning)
    return True


def warn_of_failures(failures: dict[str, int], moves: int) -> None:
    """Warn of failures that can bias chains whose R-hat and ESS look sound."""
    if failures["density not finite"] > 0.01 * moves:
        _warn(
            f"`log_density` was NaN or +inf in {failures['density not finite']:,} of {moves:,} "
            "moves, and those points were treated as impossible. If they are, return -inf there "
            "or give the manifold a support; otherwise the draws miss them.",
            ConvergenceWarning,
        )
    # Next to an edge a steep density makes trajectories diverge, and other moves reach it.
    elif failures["divergence"] > max(0.02 * moves, failures["support"]):
        _warn(
            f"{failures['divergence']:,} of {moves:,} trajectories diverged, so the draws may "
            f"miss a narrow part of the density; {_ADVICE['divergence']}.",
            ConvergenceWarning,
        )


def _advice(draws: Draws, frozen: bool, r_hat: float) -> str:
    if frozen:
        advice = "Try another start, and leave step=None or make it smaller."
    else:
        advice = "Run longer (raise draws, thin or warmup) and look at draws.plot_trace()."
        if r_hat > 1.2:
            advice += " If the chains sit in different modes, a longer run may not join them."
    cause = max(draws.failures, key=draws.failures.__getitem__, default="")
    if cause in _ADVICE and draws.failures[cause] > 0.1 * (draws.moves or draws.log_density.size):
        advice += f" The commonest failure is '{cause}'; {_ADVICE[cause]}."
    return advice
