"""Cases that the tests and the benchmark of the diffusions share."""

import numpy as np
from scipy import stats

import riemstat as rs


def matrix(first, between, second):
    return np.array([[first, between], [between, second]], dtype=float)


IDENTITY = np.eye(2)
MEAN = matrix(1, 0.9, 1)
MEAN_OF_THREE = np.array([[1, 0.7, 0.9], [0.7, 1.2, 0.9], [0.9, 0.9, 1]])

# start, end, duration, sigma2, theta, log density. With theta = 0 the values come from McKean's
# kernel of the hyperbolic plane, and otherwise from a Galerkin solution of the forward equation.
# tests/references/heat_kernels.py remakes them, and the literals of test_transition.py.
CASES = {
    "i": (matrix(2, 1, 2), matrix(3, 1, 2), 0.1, 1, 0, -0.62139410),
    "ii": (matrix(2, 1.999, 2), matrix(3, 2.435, 2), 0.1, 1, 0, -96.23129696),
    "A": (matrix(2, 1, 2), matrix(3, 1, 2), 1, 1, 0, -2.97530847),
    "B": (IDENTITY, MEAN, 1, 0.5, 0, -7.64038591),
    "C": (IDENTITY, matrix(8, 1, 0.25), 2, 1.5, 0, -6.42569719),
    "D": (IDENTITY, matrix(1.3, 0.5, 0.9), 0.2, 1, 0.5, -1.156499),
    "F": (IDENTITY, matrix(2, -0.5, 0.5), 1, 1, 2, -17.89673185),
}


def study(mean=MEAN, count=501, rng=0):
    """The simulation of sections 5.2.1 and 5.2.2 of Bui, Pokern and Dellaportas."""
    space, times = rs.SPD(len(mean)), 0.2 * np.arange(count)
    model = rs.OrnsteinUhlenbeck(space, theta=0.5, mean=mean, sigma2=1)
    return space, model.simulate(np.eye(len(mean)), times, rng=rng)[0], times


def flat_log(matrices):
    """Orthonormal coordinates of the logarithms of 2 x 2 matrices."""
    values, vectors = np.linalg.eigh(matrices)
    logs = (vectors * np.log(values)[..., None, :]) @ vectors.mT
    return np.stack([logs[..., 0, 0], np.sqrt(2) * logs[..., 0, 1], logs[..., 1, 1]], axis=-1)


def flat_density(start, end, mean, theta, sigma2, duration):
    decay = np.exp(-theta * duration)
    sd = np.sqrt(sigma2 * (1 - decay**2) / (2 * theta))
    return stats.norm.logpdf(end, mean + decay * (start - mean), sd).sum()


def numpy_bridges(start, end, mean, theta, sigma2, duration, steps, paths, rng):
    """Log weights of affine-invariant guided bridges under the symmetric scheme, with `eigh`."""
    n, h = len(start), duration / steps
    a, dim = np.exp(-theta * h), n * (n + 1) // 2
    q = sigma2 * (1 - a * a) / (2 * theta)
    upper = np.triu_indices(n, 1)

    def build(vectors, values):
        return (vectors * values[:, None, :]) @ vectors.mT

    def look(inverse, point):
        values, vectors = np.linalg.eigh(inverse @ point @ inverse.mT)
        return np.log(values), vectors

    def half_gaps(logs):
        u = (logs[:, :, None] - logs[:, None, :]) / 2
        return np.where(np.abs(u) < 1e-6, 1e-6, u)

    def log_jacobian(logs):
        u = half_gaps(logs)[:, *upper]
        return np.log(np.sinh(u) / u).sum(axis=1)

    def potential(logs):
        u = half_gaps(logs)[:, *upper]
        return np.sum(logs**2, axis=1), np.sum(u / np.tanh(u) - 1, axis=1)

    inverse = np.broadcast_to(np.linalg.inv(np.linalg.cholesky(start)), (paths, n, n))
    to_mean = look(inverse, mean)
    before, total = potential(to_mean[0]), np.zeros(paths)
    for left in range(steps - 1, -1, -1):
        logs, vectors = look(inverse, end)
        if left:
            rest = q * (1 - a ** (2 * left)) / (1 - a * a)
            whole, u = rest + a ** (2 * left) * q, half_gaps(logs)
            hessian, gain = u / np.tanh(u), q * a**left / whole
            slope = -np.sum((hessian - 1) / u, axis=2) / 2
            variances = q * rest / (rest + a ** (2 * left) * q * hessian)
            noise = rng.standard_normal((paths, n, n))
            noise = (noise + noise.mT) / 2
            step = vectors @ (np.sqrt(variances) * (vectors.mT @ noise @ vectors)) @ vectors.mT
            step += build(vectors, gain * logs - q * rest / (2 * whole) * slope)
            step += (1 - a - gain * (1 - a ** (left + 1))) * build(to_mean[1], to_mean[0])
            total += np.sum(noise**2, axis=(1, 2)) / 2
            total += np.log(2 * np.pi * variances[:, *np.triu_indices(n)]).sum(axis=1) / 2
            logs, vectors = np.linalg.eigh(step)
        total += log_jacobian(logs) * (0.5 if left else -0.5)
        inverse = build(vectors, np.exp(-logs / 2)) @ inverse
        to_mean = look(inverse, mean)
        after = potential(to_mean[0])
        total -= (a * np.sum(logs**2, axis=1) + (1 - a) * (after[0] - a * before[0])) / (2 * q)
        total += h * theta * (before[1] + after[1]) / 4 - dim / 2 * np.log(2 * np.pi * q)
        before = after
    return total - duration * sigma2 * n * (n - 1) * (n + 2) / 96
