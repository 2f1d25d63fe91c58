"""What a new user waits for: each figure is from a fresh process, with nothing compiled."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import report, timed

HERE = Path(__file__).parent
SETUP = """
import numpy as np, riemstat as rs
torus = rs.LevelSet(lambda x: (np.hypot(x[0], x[1]) - 1) ** 2 + x[2] ** 2 - 0.25, shape=3)
"""
# mici's rate is scaled to the target, and its start-up is not counted.
MICI = """
import sampling
constraint, jacobian, start, _, draws, _ = sampling.PROBLEMS["torus"]
rates = sampling.mici_rates(constraint, jacobian, start, draws, [(0.3, 8)])
print(10_000 / max(rates.values()))
"""


def fresh(script):
    """Return what a script prints, and the seconds that its process took."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-W", "ignore", "-c", script]
    return timed(lambda: subprocess.check_output(command, cwd=HERE, env=env, text=True))


def main():
    ours, jax = (min(fresh(f"import {name}")[1] for _ in range(3)) for name in ("riemstat", "jax"))
    print(f"import riemstat: {ours:.2f} s (reach 1.5 s), of which JAX takes {jax:.2f} s")
    first = fresh(SETUP + "rs.sample(torus, rng=0)")[1] - ours
    with tempfile.TemporaryDirectory() as folder:
        cached = SETUP + f"rs.cache_compiled_code({folder!r}); rs.sample(torus, rng=0)"
        again = [fresh(cached)[1] for _ in range(2)][1] - ours
    print(
        f"First draws on a new level set: {first:.1f} s (reach 5 s); {again:.1f} s from the cache"
    )
    script = SETUP + "print(rs.sample(torus, draws=8000, rng=0).summary().ess_bulk.min())"
    printed, seconds = fresh(script)
    assert float(printed) >= 10_000
    peer = float(fresh(MICI)[0]) / min(os.cpu_count(), 4)
    details = f"riemstat {seconds:.1f} s; mici {peer:.0f} s at its measured rate, on as many cores"
    report("From a fresh process to an ESS of 10,000 on the torus", peer / seconds, 10, details)


if __name__ == "__main__":
    main()
