"""Integrals over manifolds whose values are known, for the tests and the benchmark."""

import numpy as np

import riemstat as rs


def ellipsoid(*axes):
    axes = np.array(axes, float)
    return rs.LevelSet(lambda x: np.sum((x / axes) ** 2) - 1, shape=3)


def orthogonal_matrices(support=None):
    return rs.LevelSet(lambda r: r.T @ r - np.eye(3), shape=(3, 3), support=support)


# Each is a manifold, a log density and the integral, by a closed form or by quadrature.
KNOWN = {
    "torus": (rs.Torus(1, 0.5), None, 19.739209),
    "ellipsoid": (ellipsoid(1, 2, 3), None, 48.882146),
    "thin ellipsoid": (ellipsoid(1, 1, 0.05), None, 6.341193),
    "sphere, exp(5z)": (rs.Sphere(2), lambda x: 5 * x[2], 186.493009),
    "SO(3)": (orthogonal_matrices(np.linalg.det), None, 223.323654),
    "SO(3), exp(tr R)": (orthogonal_matrices(np.linalg.det), np.trace, 418.230724),
}


def over_seeds(name, seeds):
    """Return the errors of the log integral, and the reported standard errors."""
    manifold, log_density, truth = KNOWN[name]
    results = [rs.normalizing_constant(manifold, log_density, rng=seed) for seed in range(seeds)]
    return np.array([(r.log_value - np.log(truth), r.standard_error) for r in results]).T
