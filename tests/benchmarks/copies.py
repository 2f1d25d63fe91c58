"""Built-in classes against copies of their files in a user's folder, each in a fresh process."""

import inspect
import shutil
import tempfile
from pathlib import Path

import numpy as np
from startup import fresh
from timing import report

import riemstat as rs

SCRIPT = """
import sys, time
sys.path.insert(0, {folder!r})
import numpy as np, riemstat as rs
from {module} import {name}
space = {space}
points = np.load({points!r})
mean, model = rs.frechet_mean, rs.OrnsteinUhlenbeck
for _ in range(6):
    began = time.perf_counter()
    {work}
    print(time.perf_counter() - began)
"""
WORK = {
    "mean of 20,000": "mean(space, points)",
    "simulate 1,000 paths": (
        "model(space, theta=1.0, mean=points[0], sigma2=0.1)"
        ".simulate(points[1], [0, 1], paths=1000, steps=100, rng=0)"
    ),
}
CASES = [(rs.Sphere, "Sphere(2)"), (rs.metrics.AffineInvariant, "rs.SPD(3, AffineInvariant())")]


def clustered(space):
    centre = space.random_point(rng=0)
    coords = 0.3 * np.random.default_rng(0).standard_normal((20_000, space.dim))
    return space.exp(space.from_frame_coords(coords, centre), centre)


def seconds(**fields):
    """Return the first call's time, and the least of the later ones'."""
    first, *later = map(float, fresh(SCRIPT.format(**fields))[0].split())
    return first, min(later)


def main():
    with tempfile.TemporaryDirectory() as folder:
        for kind, space in CASES:
            name, points = kind.__name__, str(Path(folder, "points.npy"))
            shutil.copy(inspect.getsourcefile(kind), Path(folder, "mine.py"))
            np.save(points, clustered(eval(space, {"rs": rs, name: kind})))
            for label, work in WORK.items():
                fields = {"folder": folder, "name": name, "space": space, "points": points}
                runs = [
                    [
                        seconds(module=module, work=work, **fields)
                        for module in (kind.__module__, "mine")
                    ]
                    for _ in range(3)
                ]
                for when, (ours, copy) in zip(("first call", "later"), np.median(runs, axis=0).T):
                    details = f"built in {ours:.3g} s; its copy {copy:.3g} s"
                    report(f"{name}, {label}, {when}", ours / copy, 0.67, details)


if __name__ == "__main__":
    main()
