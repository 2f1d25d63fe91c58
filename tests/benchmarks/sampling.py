"""The samplers beside mici's, which get hand-written derivatives, and beside a numba loop.

Both sides run one chain on one core. Warm-up is counted, and compilation is reported apart.
"""

import logging
import sys
import warnings

import numpy as np
from timing import best_time, report, timed

import riemstat as rs

LINKS = 30
UPPER = np.triu_indices(3)


def torus(x):
    return (np.sqrt(x[0] ** 2 + x[1] ** 2) - 1) ** 2 + x[2] ** 2 - 0.25


def torus_jacobian(x):
    share = 2 - 2 / np.hypot(x[0], x[1])
    return np.array([[share * x[0], share * x[1], 2 * x[2]]])


def orthogonal(x):
    return (x.reshape(3, 3).T @ x.reshape(3, 3) - np.eye(3))[UPPER]


def orthogonal_jacobian(x):
    jacobian, columns = np.zeros((6, 3, 3)), x.reshape(3, 3).T
    jacobian[range(6), :, UPPER[0]] += columns[UPPER[1]]
    jacobian[range(6), :, UPPER[1]] += columns[UPPER[0]]
    return jacobian.reshape(6, 9)


def links(x):
    return (x - np.concatenate([np.zeros(3), x[:-3]])).reshape(LINKS, 3)


def chain(x):
    return np.sum(links(x) ** 2, axis=1) - 1


def chain_jacobian(x):
    jacobian, index, slopes = np.zeros((LINKS, LINKS, 3)), np.arange(LINKS), 2 * links(x)
    jacobian[index, index], jacobian[index[1:], index[:-1]] = slopes, -slopes[1:]
    return jacobian.reshape(LINKS, -1)


def zigzag():
    steps = np.random.default_rng(0).standard_normal((LINKS, 3))
    return np.cumsum(steps / np.linalg.norm(steps, axis=1, keepdims=True), axis=0).ravel()


# The constraint, its Jacobian, a start, our draws, and mici's draws and static (step, count)s.
PROBLEMS = {
    "torus": (torus, torus_jacobian, [1.5, 0, 0], 50_000, 1500, [(0.3, 4), (0.3, 8), (0.5, 3)]),
    "SO(3)": (
        orthogonal,
        orthogonal_jacobian,
        np.eye(3).ravel(),
        20_000,
        500,
        [(0.4, 3), (0.6, 2)],
    ),
    "chain": (chain, chain_jacobian, zigzag(), 2000, 100, [(0.2, 60)]),
}


def smallest_ess(points):
    return rs.Draws(points, np.zeros(points.shape[:2])).summary()["ess_bulk"].min()


def mici_rates(constraint, jacobian, start, draws, static_settings):
    """ESS a second of mici's tuned dynamic sampler, and of static ones that need no warm-up."""
    import mici

    logging.disable(logging.WARNING)
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        lambda x: 0.0,
        lambda x: np.atleast_1d(constraint(x)),
        grad_neg_log_dens=np.zeros_like,
        jacob_constr=jacobian,
    )
    solvers = mici.solvers
    rates, depth = {}, 4 if len(start) < 10 else 7  # deeper trees only cost it time
    for solver in (
        solvers.solve_projection_onto_manifold_newton,
        solvers.solve_projection_onto_manifold_quasi_newton,
    ):
        for step, count in [(None, None), *static_settings]:
            rng = np.random.default_rng(0)
            integrator = mici.integrators.ConstrainedLeapfrogIntegrator(
                system, step, projection_solver=solver
            )
            if step is None:
                sampler = mici.samplers.DynamicMultinomialHMC(
                    system, integrator, rng, max_tree_depth=depth
                )
            else:
                sampler = mici.samplers.StaticMetropolisHMC(system, integrator, rng, count)
            options = {"adapters": None} if step else {}
            result, seconds = timed(
                lambda sampler=sampler, step=step, options=options: sampler.sample_chains(
                    0 if step else draws // 10,
                    draws,
                    [np.array(start, float)],
                    display_progress=False,
                    **options,
                )
            )
            name = f"{solver.__name__.partition('manifold_')[2]}, {count or 'dynamic'} steps"
            rates[name] = smallest_ess(np.array(result.traces["pos"])) / seconds
    return rates


def against_mici(name):
    constraint, jacobian, start, draws, peer_draws, static_settings = PROBLEMS[name]
    manifold = rs.LevelSet(constraint, shape=len(start))
    run = lambda **k: rs.sample(manifold, start=start, chains=1, rng=0, **k)
    _, compiling = timed(lambda: run(draws=4, warmup=50))
    ours, seconds = timed(lambda: run(draws=draws))
    rate = smallest_ess(ours.points) / seconds
    rates = mici_rates(constraint, jacobian, start, peer_draws, static_settings)
    best = max(rates, key=rates.get)
    details = (
        f"riemstat {rate:,.0f} with default settings (first call {compiling:.1f} s); "
        f"mici {rates[best]:,.1f} ({best}, the best of {len(rates)})"
    )
    report(f"Smallest ESS a second, {name}", rate / rates[best], 200, details)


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


def main(names=(*PROBLEMS, "step")):
    warnings.simplefilter("ignore")
    for name in names:
        against_numba() if name == "step" else against_mici(name)


if __name__ == "__main__":
    main(*filter(None, [sys.argv[1:]]))
