"""One step on long chains of unit links, beside mici's on a hand-written dense Jacobian."""

import warnings

import numpy as np
from _surfaces import chain, chain_jacobian, mici_integrator, zigzag
from timing import best_time, peak_gigabytes, report, timed

import riemstat as rs


def walk_step(links):
    """Return the seconds of a step, with its reverse check. Two lengths of run cancel the rest."""
    manifold, start, steps = rs.LevelSet(chain, shape=3 * links), zigzag(links), 500_000 // links
    settings = {"method": "walk", "step": 0.5 / np.sqrt(links), "chains": 1, "warmup": 0, "rng": 0}
    run = lambda thin: rs.sample(manifold, start=start, draws=10, thin=thin, **settings)
    (_, first, short), (draws, _, long) = (best_time(lambda n=n: run(n)) for n in (1, steps // 10))
    seconds = (long - short) / (steps - 10)
    print(
        f"{links:,} links: {1e3 * seconds:.3f} ms a step (accepts {draws.acceptance_rate[0]:.2f}), "
        f"after a first call of {first:.1f} s; peak memory {peak_gigabytes():.2f} GB",
        flush=True,
    )
    return seconds


def mici_step(links, solver):
    import mici

    system, integrator = mici_integrator(chain, chain_jacobian, solver, 0.5 / np.sqrt(links))
    state = mici.states.ChainState(pos=zigzag(links), mom=None, dir=1)
    state.mom = system.sample_momentum(state, np.random.default_rng(0))
    times = []
    for _ in range(4):
        state, seconds = timed(lambda state=state: integrator.step(state))
        times.append(seconds)
    return min(times)


def main():
    warnings.simplefilter("ignore")
    ours = {links: walk_step(links) for links in (100, 1000, 10_000)}
    print(f"A step at 1,000 links costs {ours[1000] / ours[100]:.1f} at 100 (reach 15 or fewer)")
    peer = min(mici_step(1000, solver) for solver in ("newton", "quasi_newton"))
    report("One step at 1,000 links", peer / ours[1000], 100, f"mici {1e3 * peer:.0f} ms")


if __name__ == "__main__":
    main()
