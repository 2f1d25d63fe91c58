"""What a new user waits for: each figure is from a fresh process, with nothing compiled."""

import os
import statistics
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from sampling import smallest_ess
from timing import report, timed

HERE = Path(__file__).parent
SETUP = """
import numpy as np, riemstat as rs
torus = rs.LevelSet(lambda x: (np.hypot(x[0], x[1]) - 1) ** 2 + x[2] ** 2 - 0.25, shape=3)
"""
MICI = """
import numpy as np
from _surfaces import SURFACES, mici_chain
np.save({path!r}, mici_chain(SURFACES["torus"], "newton", (0.3, 8), {draws}, seed={seed}))
"""
TARGET = 10_000


def fresh(script):
    """Return what a script prints, and the seconds that its process took."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-W", "ignore", "-c", script]
    return timed(lambda: subprocess.check_output(command, cwd=HERE, env=env, text=True))


def main():
    imports = "import riemstat", "from riemstat import LevelSet, sample", "import jax"
    ours, in_use, jax = (min(fresh(script)[1] for _ in range(3)) for script in imports)
    print(
        f"import riemstat: {ours:.2f} s (reach 1.5 s); with the sampler loaded, {in_use:.2f} s, "
        f"of which JAX takes {jax:.2f} s"
    )
    first = fresh(SETUP + "rs.sample(torus, rng=0)")[1] - ours
    with tempfile.TemporaryDirectory() as folder:
        cached = SETUP + f"rs.cache_compiled_code({folder!r}); rs.sample(torus, rng=0)"
        again = [fresh(cached)[1] for _ in range(2)][1] - ours
    print(
        f"First draws on a new level set: {first:.1f} s (reach 5 s); {again:.1f} s from the cache"
    )
    to_the_target()


def to_the_target():
    """mici runs one chain on each core. Its time is scaled, since it falls short or overshoots."""
    cores = min(os.cpu_count(), 4)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(cores) as pool:
        paths = [f"{folder}/{seed}.npy" for seed in range(cores)]
        script = SETUP + f"np.save({paths[0]!r}, rs.sample(torus, draws=5000, rng=0).points)"
        ours = statistics.median(fresh(script)[1] for _ in range(3))
        assert smallest_ess(np.load(paths[0])) >= TARGET

        def mici(draws):
            scripts = [MICI.format(path=p, draws=draws, seed=n) for n, p in enumerate(paths)]
            return timed(lambda: list(pool.map(fresh, scripts)))[1]

        starting, whole = mici(1), mici(12_000 // cores)
        ess = smallest_ess(np.concatenate([np.load(path) for path in paths]))
    peer = starting + (whole - starting) * TARGET / ess
    details = f"riemstat {ours:.1f} s; mici {peer:.0f} s on as many cores"
    report("From a fresh process to an ESS of 10,000 on the torus", peer / ours, 10, details)


if __name__ == "__main__":
    main()
