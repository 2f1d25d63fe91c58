"""Geodesics and means beside geomstats and pyRiemann."""

import logging
import os
import sys
import timeit
from pathlib import Path

import numpy as np
from timing import best_time, report, timed, timed_with_cpu

import riemstat as rs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
from shapes import Ellipsoid, random_spd

AXES = np.array([1.0, 2.0, 3.0])


def single_calls():
    from geomstats.geometry.hypersphere import Hypersphere
    from geomstats.geometry.spd_matrices import SPDMatrices

    for ours, peer in [(rs.Sphere(2), Hypersphere(2).metric), (rs.SPD(3), SPDMatrices(3).metric)]:
        a, b = ours.random_point(2, rng=0)
        for name, first in [("dist", b), ("exp", ours.log(b, a)), ("log", b)]:
            calls = [lambda m=m, f=name, x=first, y=a: getattr(m, f)(x, y) for m in (ours, peer)]
            np.testing.assert_allclose(calls[0](), calls[1]())
            turns = [[timeit.timeit(call, number=30) / 30 for call in calls] for _ in range(50)]
            we, they = np.min(turns, axis=0)
            details = f"riemstat {we * 1e6:.0f} µs; geomstats {they * 1e6:.0f} µs"
            report(f"One {name} on {ours!r}", they / we, 1, details)


def spd_means():
    for n, count in [(2, 100_000), (3, 100_000), (8, 5000), (32, 300), (64, 100)]:
        spd_mean(n, random_spd(np.random.default_rng(0), count, n, 20))


def spd_mean(n, matrices):
    """Each side runs three times, in turn. The peers use one core, so CPU time is given too."""
    from geomstats.geometry.spd_matrices import SPDMatrices
    from geomstats.learning.frechet_mean import FrechetMean
    from pyriemann.geometry.mean import mean_riemann

    ours, first = timed(lambda: rs.frechet_mean(rs.SPD(n), matrices))
    space = SPDMatrices(n)
    estimator = FrechetMean(space).set(epsilon=1e-20 * ours.variance / space.dim, max_iter=100)
    sides = {
        "riemstat": lambda: rs.frechet_mean(rs.SPD(n), matrices).point,
        "pyRiemann": lambda: mean_riemann(matrices, tol=1e-10 * ours.variance**0.5),
        "geomstats": lambda: estimator.fit(matrices).estimate_,
    }
    times = np.empty((3, len(sides), 2))
    for turn, side in np.ndindex(times.shape[:2]):
        mean, *times[turn, side] = timed_with_cpu(list(sides.values())[side])
        np.testing.assert_allclose(mean, ours.point, atol=1e-7)
    wall, cpu = times.min(axis=0).T
    details = "; ".join(map("{} {:.3f} s ({:.3f} s CPU)".format, sides, wall, cpu))
    work, reach = f"Mean of {len(matrices):,} {n} x {n} matrices", 5 if n < 4 else 1
    report(work, wall[1:].min() / wall[0], reach, f"{details}; our first call {first:.1f} s")


def ellipsoid_logs(count=1000, peer_count=5):
    """geomstats needs a chart, and gets its Christoffel symbols by hand. It solves a few only."""
    from geomstats.geometry.euclidean import Euclidean
    from geomstats.geometry.riemannian_metric import RiemannianMetric
    from geomstats.numerics.bvp import ScipySolveBVP
    from geomstats.numerics.geodesic import ExpODESolver, LogODESolver, LogShootingSolver
    from geomstats.numerics.ivp import ScipySolveIVP
    from geomstats.numerics.optimization import ScipyMinimize

    def frame(angles):
        (c, k), (s, z) = np.cos(angles).T, np.sin(angles).T
        stack = lambda *parts: np.stack(parts, axis=-1) * AXES
        point = stack(c * k, s * k, z)
        first = np.stack([stack(-s * k, c * k, 0 * z), stack(-c * z, -s * z, k)], axis=-2)
        mixed = stack(s * z, -c * z, 0 * z)
        rows = [[stack(-c * k, -s * k, 0 * z), mixed], [mixed, -point]]
        return point, first, np.stack([np.stack(row, axis=-2) for row in rows], axis=-3)

    class Chart(RiemannianMetric):
        def christoffels(self, base_point):
            _, first, second = frame(base_point)
            dual = np.linalg.solve(first @ first.mT, first)
            return np.einsum("...kx,...ijx->...kij", dual, second)

    base = np.array([0.3, 0.2])
    angles = base + np.random.default_rng(0).uniform(-0.8, 0.8, (count, 2))
    surface = Ellipsoid(AXES)
    logs, first, we = best_time(lambda: surface.log(frame(angles)[0], frame(base)[0]))
    space = Euclidean(2, equip=False).equip_with_metric(Chart)
    space.metric.exp_solver = ExpODESolver(space, ScipySolveIVP("DOP853", rtol=1e-10, atol=1e-11))
    solvers = {
        "collocation": LogODESolver(space, integrator=ScipySolveBVP(tol=1e-6), use_jac=False),
        "shooting": LogShootingSolver(space, optimizer=ScipyMinimize(tol=1e-18)),
    }
    peers = {}
    for name, solver in solvers.items():
        found, seconds = timed(lambda s=solver: [s.log(x, base) for x in angles[:peer_count]])
        error = np.abs(np.array(found) @ frame(base)[1] - logs[:peer_count]).max()
        peers[name] = seconds * count / peer_count, error
    details = f"riemstat {we:.3f} s (first call {first:.1f} s); " + "; ".join(
        f"geomstats by {name} {s:.1f} s at that rate, off by {e:.0e}"
        for name, (s, e) in peers.items()
    )
    report(f"{count:,} logs on an ellipsoid", min(s for s, _ in peers.values()) / we, 100, details)


def main(parts=("single_calls", "spd_means", "ellipsoid_logs")):
    os.environ["GEOMSTATS_BACKEND"] = "numpy"
    logging.disable(logging.WARNING)
    for part in parts:
        globals()[part]()


if __name__ == "__main__":
    main(*filter(None, [sys.argv[1:]]))
