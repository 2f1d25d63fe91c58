"""The speed of bridges and of `rs.fit_ou`.

Run as `python tests/benchmarks/diffusion.py`. Each fit runs in a process of its own, without a
compile cache, so that its compile time and peak memory count. `--quick` leaves out the 5 x 5 fit,
which takes minutes. Times are CPU seconds over all threads, beside the wall clock.
"""

import os
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import riemstat as rs
from riemstat.results.draws import mixing_of

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
import diffusions


def timed(function):
    wall, cpu = time.perf_counter(), time.process_time()
    value = function()
    return value, time.perf_counter() - wall, time.process_time() - cpu


def fastest(function):
    runs = [timed(function) for _ in range(3)]
    return runs[0][0], min(cpu for _, _, cpu in runs)


def bridges(mean, steps=50):
    """The same weighted proposals on both sides; then true bridges, with their points kept."""
    n = len(mean)
    start, end = np.eye(n), mean + 0.5 * np.eye(n)
    model = rs.OrnsteinUhlenbeck(rs.SPD(n), theta=0.5, mean=mean, sigma2=1)
    rng = np.random.default_rng(0)

    def ours():
        return model.log_transition(start, end, 1, steps=steps, paths=32_768, rng=0)

    _, _, first = timed(ours)
    value, cpu = fastest(ours)
    weights, other = fastest(
        lambda: diffusions.numpy_bridges(start, end, mean, 0.5, 1, 1, steps, 2048, rng)
    )
    each, peer = 1e9 * cpu / (32_768 * steps), 1e9 * other / (2048 * steps)
    _, whole = fastest(lambda: model.bridge(start, end, 1, steps=steps, paths=4096, rng=0))
    print(
        f"bridge, n = {n}: {each:.0f} ns a path and step, NumPy {peer:.0f} ns: {peer / each:.1f}x "
        f"(compile {first - cpu:.1f} s; log densities {value:.3f} and "
        f"{np.log(np.exp(weights).mean()):.3f}); true bridges {1e9 * whole / (4096 * steps):.0f} ns"
    )


def fit(label, space, points, times, priors=None):
    result, wall, cpu = timed(lambda: rs.fit_ou(space, points, times, priors=priors, rng=0))
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    r_hat, ess, _ = mixing_of(result.draws)
    print(
        f"{label}: {cpu:.1f} s of CPU, {wall:.1f} s of wall, {memory:.2f} GB; "
        f"{result.steps} steps, ESS {ess.min():.0f}, R-hat {r_hat.max():.3f}, "
        f"theta {result.model.theta:.3f}, sigma2 {result.model.sigma2:.3f}",
        flush=True,
    )


def growth(counts=(500, 2000, 8000)):
    space, points, times = diffusions.study(count=counts[-1])
    for count in (50, *counts):
        options = {"steps": 4, "draws": 300, "chains": 1, "rng": 0}
        _, _, cpu = timed(lambda n=count, o=options: rs.fit_ou(space, points[:n], times[:n], **o))
        if count in counts:
            print(f"{count:,} observations, 4 steps: {cpu:.1f} s, {1e3 * cpu / count:.2f} ms each")


def in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        pool.submit(function, *arguments).result()


def main(quick=False):
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    for mean in (diffusions.MEAN, diffusions.MEAN_OF_THREE):
        in_a_new_process(bridges, mean)
    space, points, times = diffusions.study()
    in_a_new_process(fit, "section 5.2.1", space, points, times, rs.ou_priors(space, np.eye(2)))
    growth()
    if not quick:
        space, days = rs.SPD(5), pd.bdate_range("2015-01-01", periods=2500)
        mean = 1e-4 * (0.5 + 0.5 * np.eye(5))
        model = rs.OrnsteinUhlenbeck(space, theta=0.3, mean=mean, sigma2=0.15)
        in_a_new_process(
            fit, "2,500 daily 5 x 5", space, model.simulate(mean, days, rng=0)[0], days
        )


if __name__ == "__main__":
    main("--quick" in sys.argv)
