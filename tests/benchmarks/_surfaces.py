"""Three level sets in plain NumPy, and mici's samplers for them, with hand-written derivatives."""

import itertools
import logging
from collections import namedtuple

import numpy as np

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
    return (x - np.concatenate([np.zeros(3), x[:-3]])).reshape(-1, 3)


def chain(x):
    return np.sum(links(x) ** 2, axis=1) - 1


def chain_jacobian(x):
    count, slopes = len(x) // 3, 2 * links(x)
    jacobian, index = np.zeros((count, count, 3)), np.arange(count)
    jacobian[index, index], jacobian[index[1:], index[:-1]] = slopes, -slopes[1:]
    return jacobian.reshape(count, -1)


def zigzag(count):
    steps = np.random.default_rng(0).standard_normal((count, 3))
    return np.cumsum(steps / np.linalg.norm(steps, axis=1, keepdims=True), axis=0).ravel()


# `trajectories` are mici's (step, count)s. They are the best of a wider search.
Surface = namedtuple("Surface", "constraint jacobian start trajectories")
SURFACES = {
    "torus": Surface(torus, torus_jacobian, [1.5, 0, 0], [(0.3, 8), (0.4, 6), (0.4, 8)]),
    "SO(3)": Surface(
        orthogonal, orthogonal_jacobian, np.eye(3).ravel(), [(0.5, 4), (0.6, 4), (0.7, 3)]
    ),
    "chain": Surface(chain, chain_jacobian, zigzag(30), [(0.12, 150), (0.1, 250)]),
}


def mici_settings(surface):
    """Each solver, with mici's tuned dynamic sampler and with static ones that need no warm-up."""
    return list(itertools.product(["newton", "quasi_newton"], [None, *surface.trajectories]))


def mici_integrator(constraint, jacobian, solver, step):
    import mici

    logging.disable(logging.WARNING)
    system = mici.systems.DenseConstrainedEuclideanMetricSystem(
        lambda x: 0.0,
        lambda x: np.atleast_1d(constraint(x)),
        grad_neg_log_dens=np.zeros_like,
        jacob_constr=jacobian,
    )
    solve = getattr(mici.solvers, f"solve_projection_onto_manifold_{solver}")
    leapfrog = mici.integrators.ConstrainedLeapfrogIntegrator
    return system, leapfrog(system, step, projection_solver=solve)


def mici_chain(surface, solver, trajectory, draws, seed=0):
    import mici

    rng, (step, count) = np.random.default_rng(seed), trajectory or (None, None)
    system, integrator = mici_integrator(surface.constraint, surface.jacobian, solver, step)
    if trajectory:
        sampler = mici.samplers.StaticMetropolisHMC(system, integrator, rng, count)
        warmup, options = 0, {"adapters": None}
    else:
        depth = 4 if len(surface.start) < 10 else 7  # deeper trees only cost it time
        sampler = mici.samplers.DynamicMultinomialHMC(system, integrator, rng, max_tree_depth=depth)
        warmup, options = draws // 10, {}
    start = [np.array(surface.start, float)]
    result = sampler.sample_chains(warmup, draws, start, display_progress=False, **options)
    return np.array(result.traces["pos"])
