"""Moment models on textbook data: time to an ESS of 400, coverage, and how often the guards warn.

Name some to run those alone: "empirical", "sieve", "large", "coverage" or "alarms". For times with
all compilation, run one in a process.
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))
from moment_models import instrumented, linear_model, mroz, two_groups

SHORT = {"chains": 1, "warmup": 150, "modes": "local", "progress": False}


def time_model(name):
    from linearmodels.iv import IVGMM

    y, x, z = instrumented(0, 10_000, 14, 19) if name == "large" else mroz()
    options = {"density": None, "exogenous": list(z)} if name == "sieve" else {}
    began = time.perf_counter()
    model = linear_model(y, x, z, **options)
    ours, built = model.gmm(), time.perf_counter() - began
    table = model.sample(rng=0).summary().iloc[: 1 + x.shape[1]]
    whole, began = time.perf_counter() - began, time.perf_counter()
    peer = IVGMM(y, None, x.assign(one=1.0), z.assign(one=1.0)).fit(iter_limit=100, tol=1e-16)
    print(
        f"{name}: {whole:.0f} s on default settings, to an ESS of {table.ess_bulk.min():,.0f}. The "
        f"model and GMM took {built:.1f} s; linearmodels took {time.perf_counter() - began:.2f} s, "
        f"and differs by {np.abs(np.roll(peer.params, 1) - ours.estimate).max():.0e}."
    )


def run(data, seed, **options):
    """Return the slope's draws, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        draws = linear_model(*data, **options).sample(rng=seed, **SHORT)
    return draws["b"], [str(warning.message) for warning in caught]


def coverage(count=500):
    runs = [run(two_groups(seed), seed) for seed in range(count)]
    ends = np.array([np.quantile(slope, [0.025, 0.975]) for slope, _ in runs])
    print(
        f"empirical: 95% intervals cover {np.mean((ends[:, 0] < 1) & (ends[:, 1] > 1)):.1%} of "
        f"{count}, and {sum(bool(messages) for _, messages in runs)} warn"
    )


def alarms(count=500):
    cases = {
        "iid normal, two groups": (two_groups, {}),
        "given the group, two groups": (two_groups, {"exogenous": ["x"]}),
        "iid normal, normal data": (lambda seed: instrumented(seed, 500, 1, 2), {}),
    }
    for name, (simulate, options) in cases.items():
        found = [run(simulate(seed), seed, density=None, **options)[1] for seed in range(count)]
        kinds = Counter(text[:36] for each in found for text in each)
        print(f"{name}: {sum(map(bool, found))} of {count} warn: {dict(kinds)}", flush=True)


def main(names=("empirical", "sieve", "large", "coverage", "alarms")):
    for name in names:
        {"coverage": coverage, "alarms": alarms}.get(name, lambda name=name: time_model(name))()


if __name__ == "__main__":
    main(sys.argv[1:]) if sys.argv[1:] else main()
