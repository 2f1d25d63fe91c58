"""Laws of several modes over many seeds, and what the search costs on laws of one."""

import statistics
import sys
import warnings
from pathlib import Path

import numpy as np
from startup import fresh
from timing import timed

import riemstat as rs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
from multimodal import CASES, case, ring, ring_handedness

SEEDS = range(20)
UNIMODAL = {
    "torus": "rs.LevelSet(S.torus, shape=3), None",
    "sphere": "rs.Sphere(2), lambda x: 5 * x[2]",
    "SO(3)": "rs.LevelSet(S.orthogonal, shape=9, support=lambda x: det(x.reshape(3, 3))), None",
    "normal law in 20 dimensions": "rs.Euclidean(20), lambda x: -x @ x / 2",
}
CALLS = """
import warnings, numpy as np, riemstat as rs, _surfaces as S
from numpy.linalg import det
from timing import timed
warnings.simplefilter("error", rs.ConvergenceWarning)
law = {law}
for seed in range(8):
    print(timed(lambda: rs.sample(*law, modes={modes!r}, rng=seed, progress=False))[1])
"""


def over_seeds(name, estimate, truth):
    """`estimate` takes a seed, and returns a value and its error."""
    scores, is_warned, seconds = [], [], []
    for seed in SEEDS:
        with warnings.catch_warnings(record=True) as caught, np.errstate(divide="ignore"):
            warnings.simplefilter("always", rs.ConvergenceWarning)
            (value, error), took = timed(lambda seed=seed: estimate(seed))
            scores.append((value - truth) / np.float64(error))
        is_warned.append(any(each.category is rs.ConvergenceWarning for each in caught))
        seconds.append(took)
    is_right = np.abs(scores) < 4
    print(
        f"{name}: {is_right.sum()} of {len(SEEDS)} right, {sum(is_warned)} warned of, "
        f"{np.sum(~is_right & ~np.array(is_warned))} wrong in silence; root mean square z "
        f"{np.sqrt(np.mean(np.square(scores))):.2f}; {statistics.median(seconds):.1f} s a call",
        flush=True,
    )


def known_case(name, known):
    manifold, log_density, is_in_heavier, weight, integral = known

    def weigh(seed):
        draws = rs.sample(manifold, log_density, rng=seed)
        return is_in_heavier(draws.points).mean(), draws.modes["mcse"][0]

    def integrate(seed):
        found = rs.normalizing_constant(manifold, log_density, rng=seed)
        return found.log_value, found.standard_error

    over_seeds(f"{name}, weight", weigh, weight)
    over_seeds(f"{name}, integral", integrate, np.log(integral))


def rings():
    told = 0
    for seed in SEEDS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            rs.sample(ring(), rng=seed)
        told += any("zeros of dimension 3" in str(each.message) for each in caught)
    print(f"ring: the chairs are reported beside the boats in {told} of {len(SEEDS)}")
    # Each chair is a rigid body, whose turns have the volume 8π² √det(inertia).
    atoms = ring(dim=3).random_point(rng=0)
    turns = 8 * np.pi**2 * np.sqrt(np.linalg.det(np.sum(atoms**2) * np.eye(3) - atoms.T @ atoms))
    known_case("chairs", case(ring(dim=3), None, lambda x: ring_handedness(x) > 0, turns, turns))


def overhead():
    for name, law in UNIMODAL.items():
        times = {"local": [], "auto": []}
        for modes in [*times] * 2:
            printed, _ = fresh(CALLS.format(law=law, modes=modes))
            times[modes].append(np.array(printed.split(), float))
        local, auto = (np.min(each, axis=0) for each in times.values())
        print(
            f"{name}: the search adds {auto[0] / local[0] - 1:.0%} to a first call of "
            f"{local[0]:.1f} s, and {auto[1:].sum() / local[1:].sum() - 1:.0%} to a later one of "
            f"{local[1:].mean():.2f} s",
            flush=True,
        )


def main(names=(*CASES, "ring", "overhead")):
    others = {"ring": rings, "overhead": overhead}
    for name in names:
        known_case(name, CASES[name]) if name in CASES else others[name]()


if __name__ == "__main__":
    main(*filter(None, [sys.argv[1:]]))
