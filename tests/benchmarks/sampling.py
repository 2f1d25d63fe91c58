"""The samplers beside mici's, which get hand-written derivatives, and beside a numba loop.

Both sides run one chain on one core. Warm-up is counted, and compilation is reported apart.
"""

import sys
import warnings

import numpy as np
from _surfaces import SURFACES, mici_chain, mici_settings, torus
from timing import best_time, report, timed

import riemstat as rs

# Draws for riemstat and for mici's final run, which take times of the same order on the chain.
DRAWS = {"torus": (100_000, 6000), "SO(3)": (50_000, 4000), "chain": (10_000, 400)}


def smallest_ess(points):
    return rs.Draws(points, np.zeros(points.shape[:2])).summary()["ess_bulk"].min()


def mici_rate(surface, setting, draws, seed):
    points, seconds = timed(lambda: mici_chain(surface, *setting, draws, seed))
    return smallest_ess(points) / seconds


def against_mici(name):
    surface, (draws, peer_draws) = SURFACES[name], DRAWS[name]
    manifold = rs.LevelSet(surface.constraint, shape=len(surface.start))
    run = lambda **k: rs.sample(manifold, start=surface.start, chains=1, rng=0, **k)
    _, compiling = timed(lambda: run(draws=4, warmup=50))
    ours, seconds = timed(lambda: run(draws=draws))
    rate = smallest_ess(ours.points) / seconds
    # The best of several short runs is partly luck, so the winner is measured again.
    settings = mici_settings(surface)
    best = max(settings, key=lambda setting: mici_rate(surface, setting, peer_draws // 4, 0))
    peer = mici_rate(surface, best, peer_draws, 1)
    details = (
        f"riemstat {rate:,.0f} with default settings (first call {compiling:.1f} s); "
        f"mici {peer:,.2f} ({best[0]}, {best[1] or 'dynamic'}: the best of {len(settings)})"
    )
    report(f"Smallest ESS a second, {name}", rate / peer, 400 if name == "chain" else 200, details)


def numba_walk(steps, size):
    """The same step on the torus: secant projection, Metropolis, then the reverse check."""
    x, accepted = (1.5, 0.0, 0.0), 0

    def normal_at(p):
        share = 2 - 2 / np.sqrt(p[0] ** 2 + p[1] ** 2)
        length = np.sqrt(share**2 * (p[0] ** 2 + p[1] ** 2) + 4 * p[2] ** 2)
        return (share * p[0] / length, share * p[1] / length, 2 * p[2] / length), length

    def plus(p, factor, q):
        return p[0] + factor * q[0], p[1] + factor * q[1], p[2] + factor * q[2]

    def dot(p, q):
        return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]

    def slide(p, n, slope):
        before, setbacks, change = np.inf, 0, 0.0
        for count in range(40):
            value = (np.sqrt(p[0] ** 2 + p[1] ** 2) - 1) ** 2 + p[2] ** 2 - 0.25
            if count and value != before:
                slope = (value - before) / change
            setbacks += value**2 > 0.9 * before**2
            before, change = value, -value / slope
            p = plus(p, change, n)
            if abs(change) < 1e-11 * size or setbacks > 1:
                break
        return p, abs(change) < 1e-8 * size

    n, slope = normal_at(x)
    for _ in range(steps):
        v = (size * np.random.randn(), size * np.random.randn(), size * np.random.randn())  # noqa: NPY002
        v = plus(v, -dot(v, n), n)
        y, solved = slide(plus(x, 1.0, v), n, slope)
        if solved:
            m, end_slope = normal_at(y)
            back = plus(x, -1.0, y)
            back = plus(back, -dot(back, m), m)
            if np.log(np.random.rand()) < (dot(v, v) - dot(back, back)) / (2 * size**2):  # noqa: NPY002
                z, solved = slide(plus(y, 1.0, back), m, end_slope)
                gap = plus(z, -1.0, x)
                if solved and dot(gap, gap) < 1e-10 * size**2:
                    x, n, slope, accepted = y, m, end_slope, accepted + 1
    return accepted / steps


def against_numba(steps=2_000_000):
    import numba

    loop, manifold = numba.njit(numba_walk), rs.LevelSet(torus, shape=3)
    peer_rate, _, peer = best_time(lambda: loop(steps, 0.5))
    settings = {"method": "walk", "step": 0.5, "chains": 1, "warmup": 0, "rng": 0}
    draws, _, ours = best_time(lambda: rs.sample(manifold, thin=steps // 1000, **settings))
    details = (
        f"riemstat {ours / steps * 1e9:.0f} ns (accepts {draws.acceptance_rate[0]:.3f}); "
        f"numba {peer / steps * 1e9:.0f} ns (accepts {peer_rate:.3f})"
    )
    report("One walk step on the torus", peer / ours, 1 / 3, details)


def main(names=(*SURFACES, "step")):
    warnings.simplefilter("ignore")
    for name in names:
        against_numba() if name == "step" else against_mici(name)


if __name__ == "__main__":
    main(*filter(None, [sys.argv[1:]]))
