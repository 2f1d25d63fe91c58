"""Optimization beside pymanopt, tests and small means beside pyRiemann, and errors' rates.

Times are CPU seconds, the least of several turns in which the sides alternate.
"""

import logging
import sys
import warnings
from pathlib import Path

import numpy as np
from timing import report, timed_with_cpu

import riemstat as rs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
from shapes import Ellipsoid, random_spd


def race(sides, turns):
    """Return each side's result, the seconds of its first call, and the least of the later ones."""
    runs = [{name: timed_with_cpu(side) for name, side in sides.items()} for _ in range(1 + turns)]
    results, firsts = ({name: run[at] for name, run in runs[0].items()} for at in (0, 2))
    return results, firsts, {name: min(run[name][2] for run in runs[1:]) for name in sides}


def optimization():
    import autograd.numpy as anp
    from pymanopt import manifolds

    rng = np.random.default_rng(0)
    a, b = (each + each.T for each in (rng.normal(size=(n, n)) for n in (1000, 200)))
    order, data = np.arange(1.0, 6), rng.standard_t(3, (200, 10)) @ rng.normal(size=(10, 10))

    def student(xp):
        def cost(p):
            squares = xp.sum(data @ xp.linalg.inv(p) * data, axis=1)
            return xp.linalg.slogdet(p)[1] + 13 * xp.mean(xp.log(1 + squares / 3))

        return cost

    def student_gradient(p):
        inverse = np.linalg.inv(p)
        solved = data @ inverse
        return inverse - 13 * solved.T / (3 + np.sum(solved * data, axis=1)) @ solved / len(data)

    def banded(xp):
        return lambda x: xp.sum(np.diag(a) * x**2) + 2 * xp.sum(x[1:] * x[:-1])

    banded_gradient = lambda x: 2 * (np.diag(a) * x + np.convolve(x, [1, 0, 1], "same"))
    rayleigh = lambda x: x @ (a @ x)
    brockett = lambda xp: lambda x: xp.sum(x * (b @ x) * order)
    against_pymanopt(
        "The least eigenvector of a tridiagonal matrix",
        (rs.Sphere(999), manifolds.Sphere(1000)),
        (banded(np), banded(anp), banded_gradient),
    )
    against_pymanopt(
        "The least eigenvector of a dense matrix",
        (rs.Sphere(999), manifolds.Sphere(1000)),
        (rayleigh, rayleigh, lambda x: 2 * (a @ x)),
    )
    against_pymanopt(
        "Brockett's cost",
        (rs.Stiefel(200, 5), manifolds.Stiefel(200, 5)),
        (brockett(np), brockett(anp), lambda x: 2 * (b @ x) * order),
    )
    against_pymanopt(
        "Student's scatter matrix",
        (rs.SPD(10), manifolds.SymmetricPositiveDefinite(10)),
        (student(np), student(anp), student_gradient),
    )


def against_pymanopt(name, spaces, functions):
    """Both start at one point, with default tolerances. The ratio is for automatic gradients."""
    import pymanopt
    from pymanopt.optimizers import ConjugateGradient, TrustRegions

    (ours, peer), (cost, in_autograd, gradient) = spaces, functions
    start, by_hand = ours.random_point(rng=0), pymanopt.function.numpy(peer)
    automatic = pymanopt.Problem(peer, pymanopt.function.autograd(peer)(in_autograd))
    written = pymanopt.Problem(peer, by_hand(cost), euclidean_gradient=by_hand(gradient))
    run = lambda kind, problem: lambda: kind(verbosity=0).run(problem, initial_point=start).point
    sides = {
        "riemstat": lambda: rs.minimize(ours, cost, start).point,
        "conjugate gradients": run(ConjugateGradient, automatic),
        "trust regions": run(TrustRegions, automatic),
        "with a gradient by hand": run(ConjugateGradient, written),
    }
    points, firsts, seconds = race(sides, 3)
    slope = lambda x: ours.norm(ours.riemannian_gradient(gradient(x), x), x)
    np.testing.assert_allclose([cost(x) for x in points.values()], cost(points["riemstat"]), 1e-8)
    details = "; ".join(f"{k} {1e3 * seconds[k]:.1f} ms, to {slope(points[k]):.0e}" for k in sides)
    ratio = min(seconds["conjugate gradients"], seconds["trust regions"]) / seconds["riemstat"]
    report(f"{name} on {ours!r}", ratio, 3, f"{details}; our first call {firsts['riemstat']:.1f} s")


def small_means():
    from pyriemann.geometry.mean import mean_riemann

    for n, count in [(2, 100), (3, 100), (16, 100), (16, 300), (16, 1000)]:
        space, x = rs.SPD(n), random_spd(np.random.default_rng(0), count, n, 20)
        tolerance = 1e-10 * rs.frechet_mean(space, x).variance ** 0.5
        sides = {
            "riemstat": lambda space=space, x=x: rs.frechet_mean(space, x).point,
            "on a new manifold": lambda n=n, x=x: rs.frechet_mean(rs.SPD(n), x).point,
            "pyRiemann": lambda x=x, tolerance=tolerance: mean_riemann(x, tol=tolerance),
        }
        means, _, seconds = race(sides, 3000 // count)
        np.testing.assert_allclose(means["riemstat"], means["pyRiemann"], atol=1e-7)
        details = "; ".join(f"{name} {1e3 * each:.1f} ms" for name, each in seconds.items())
        ratio = seconds["pyRiemann"] / seconds["riemstat"]
        report(f"Mean of {count:,} {n} x {n} matrices", ratio, 1, details)


def permutations(peer_count=50):
    """pyRiemann's test of means refits them each time, so it runs only a few permutations."""
    from geomstats.datasets.utils import load_connectomes
    from pyriemann.stats import PermutationDistance

    x, _, y = load_connectomes()
    space, groups = rs.SPD(28), (x[y == 0], x[y == 1])
    peer = lambda count, mode: PermutationDistance(count, mode=mode).test(x, y, verbose=False)[0]
    sides = {
        "riemstat": lambda: rs.permutation_test(space, *groups, replicates=999, rng=0).pvalue,
        "pairwise": lambda: peer(1000, "pairwise"),
    }
    pvalues, firsts, seconds = race(sides, 2)
    they = timed_with_cpu(lambda: peer(peer_count, "ftest"))[2] * 1000 / peer_count
    details = (
        f"riemstat {seconds['riemstat']:.2f} s (first call {firsts['riemstat']:.1f} s), p = "
        f"{pvalues['riemstat']}; pyRiemann's F test {they:.0f} s at the rate of {peer_count}; its "
        f"test of pairwise distances {seconds['pairwise']:.2f} s"
    )
    report("999 permutations of 86 connectomes", they / seconds["riemstat"], 10, details)


def around(manifold, centre, spreads, shape, rng):
    """Normal in the tangent space, so that `centre` is the mean."""
    noise = spreads * rng.standard_normal((*shape, manifold.dim))
    return manifold.exp(np.tensordot(noise, manifold.frame(centre), 1), centre)


def rate(work, trial, samples):
    """Print how often a trial is true, and how often it warns."""
    outcomes = []
    for sample in samples:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rs.RiemstatWarning)
            outcomes.append((bool(trial(sample)), bool(caught)))
    (share, warned), count = np.mean(outcomes, axis=0), len(outcomes)
    error = np.sqrt(share * (1 - share) / count)
    print(f"{work}: {share:.1%} ± {error:.1%} of {count:,}; {warned:.1%} warned", flush=True)


def coverage(trials=2000):
    pole, rng = np.array([0.0, 0, 1]), np.random.default_rng(0)
    for manifold, centre, spreads, count in [
        (rs.Sphere(2), pole, [0.3, 0.6], trials),
        (rs.SPD(2), np.array([[2.0, 1], [1, 3]]), [0.5, 1, 0.7], trials),
        (Ellipsoid([1, 1.2, 1.5]), np.array([1.0, 0, 0]), [0.3, 0.5], trials // 4),
    ]:
        covers = lambda x, m=manifold, c=centre: rs.frechet_mean(m, x).region().contains(c)
        samples = around(manifold, centre, spreads, (count, 30), rng)
        rate(f"95% regions of 30 points on {manifold!r}", covers, samples)


def level(trials=1000):
    pole, rng = np.array([0.0, 0, 1]), np.random.default_rng(0)
    for manifold, centre, groups in [
        (rs.Sphere(2), pole, [(10, 0.6), (40, 0.2)]),
        (rs.SPD(2), np.eye(2), [(10, 1.0), (40, 0.33)]),
        (rs.SPD(2), np.eye(2), [(10, 0.33), (40, 1.0)]),
        (rs.SPD(2), np.eye(2), [(8, 1.0), (15, 0.5), (30, 0.25)]),
        (rs.Sphere(60), np.eye(61)[0], [(10, 0.12), (30, 0.04)]),
    ]:
        test = lambda x, m=manifold: rs.permutation_test(m, *x, replicates=199, rng=rng)
        samples = zip(*[around(manifold, centre, sd, (trials, n), rng) for n, sd in groups])
        work = f"Rejections at 5% on {manifold!r}, with sizes and spreads {groups}"
        rate(work, lambda x, test=test: test(x).pvalue <= 0.05, samples)


def main(parts=("optimization", "small_means", "permutations", "coverage", "level")):
    logging.disable(logging.WARNING)
    for part in parts:
        globals()[part]()


if __name__ == "__main__":
    main(*filter(None, [sys.argv[1:]]))
