"""Models written with loops, `if` and scipy.stats against the same on whole arrays."""

import cProfile
import pstats
import sys
import warnings
from pathlib import Path

import numpy as np
from timing import best_time, report, timed

import riemstat as rs

sys.path.append(str(Path(__file__).parents[1] / "support"))
from written_twice import MODELS


def times_of(model):
    """Return a first run's seconds, a later one's, and those of tracing alone in the later one."""
    run = lambda **more: rs.sample(
        model.manifold, model.log_density, start=model.start, rng=0, **more
    )
    _, first, later = best_time(run, 1)
    return first, later, timed(lambda: run(draws=4, warmup=0))[1]


def seconds_in_checks(function):
    """Return the time in `verification.py`, by a profile, which overstates it."""
    profile = cProfile.Profile()
    profile.runcall(function)
    total = 0.0
    for (path, _, _), (*_, callers) in pstats.Stats(profile).stats.items():
        if path.endswith("verification.py"):
            total += sum(t[3] for c, t in callers.items() if not c[0].endswith("verification.py"))
    return total


def main():
    warnings.simplefilter("error", rs.PerformanceWarning)
    warnings.simplefilter("ignore", rs.ConvergenceWarning)
    for name, build in MODELS.items():
        loops, arrays = times_of(build(True)), times_of(build(False))
        details = "; ".join(
            f"{label} {later:.2f} s, of which {tracing:.2f} s to trace; first {first:.1f} s"
            for label, (first, later, tracing) in [("loops", loops), ("arrays", arrays)]
        )
        report(name, (arrays[1] - arrays[2]) / (loops[1] - loops[2]), 0.33, details)

    torus = rs.LevelSet(lambda x: (np.hypot(x[0], x[1]) - 1) ** 2 + x[2] ** 2 - 0.25, shape=3)
    run = lambda: rs.sample(torus, lambda x: 2 * x[2], rng=0)
    _, first, later = best_time(run, 5)
    checks = min(seconds_in_checks(run) for _ in range(5))
    print(f"A default sample takes {first:.1f} s, then {later:.3f} s; its checks {checks:.4f} s")


if __name__ == "__main__":
    main()
