"""Three models, each written with loops, `if` and scipy.stats, and again on whole arrays."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

import riemstat as rs

LINKS = 30
_rng = np.random.default_rng(0)
ROWS = _rng.standard_normal((300, 2)) * [3, 2] @ np.eye(2, 5) + _rng.standard_normal((300, 5))
VALUES = np.where(_rng.uniform(size=1000) < 0.3, -2.0, 1.5) + _rng.standard_normal(1000)


class Model(NamedTuple):
    manifold: rs.Manifold
    log_density: Callable
    start: np.ndarray
    summary: Callable  # of the draws' points: something that the posterior identifies


def frames_in_loops(w):
    out = np.empty(3)
    k = 0
    for i in range(2):
        for j in range(i, 2):
            out[k] = sum(w[r, i] * w[r, j] for r in range(5))
            if i == j:
                out[k] -= 1
            k += 1
    return out


def pca_in_loops(point):
    w, scales = point[:10].reshape(5, 2), point[10:]
    if scales[1] <= 0 or scales[0] <= scales[1]:
        return -np.inf
    cov = np.eye(5)
    for k in range(2):
        cov += scales[k] ** 2 * np.outer(w[:, k], w[:, k])
    law, total = stats.multivariate_normal(np.zeros(5), cov), 0.0
    for row in ROWS:
        total += law.logpdf(row)
    return total + sum(stats.halfnorm.logpdf(scale, scale=5) for scale in scales)


def pca_on_arrays(point):
    w, scales = point[:10].reshape(5, 2), point[10:]
    lower = np.linalg.cholesky(np.eye(5) + (w * scales**2) @ w.T)
    squares = np.sum(np.linalg.solve(lower, ROWS.T) ** 2)
    log = -squares / 2 - len(ROWS) * np.sum(np.log(np.diag(lower))) - np.sum(scales**2) / 50
    return np.where((scales[1] > 0) & (scales[0] > scales[1]), log, -np.inf)


def pca(in_loops):
    constraint = lambda w: (w.T @ w - np.eye(2))[np.triu_indices(2)]
    frames = rs.LevelSet(frames_in_loops if in_loops else constraint, shape=(5, 2))
    start = np.append(np.eye(5, 2), [3, 2])
    density = pca_in_loops if in_loops else pca_on_arrays
    return Model(rs.Product(frames, rs.Euclidean(2)), density, start, lambda x: x[..., 10])


def links_in_loops(joints):
    out, last = np.zeros(LINKS), [0.0, 0.0, 0.0]
    for i in range(LINKS):
        for axis in range(3):
            out[i] += (joints[i, axis] - last[axis]) ** 2
        out[i] -= 1
        last = joints[i]
    return out


def chain_in_loops(joints):
    if joints[-1, 2] < -LINKS / 2:
        return -math.inf
    total = 0.0
    for joint in joints:
        total += stats.norm.logpdf(joint[2], scale=3)
    return total


def chain(in_loops):
    constraint = lambda joints: np.sum(np.diff(joints, axis=0, prepend=0) ** 2, axis=1) - 1
    density = lambda x: np.where(x[-1, 2] < -LINKS / 2, -np.inf, -np.sum(x[:, 2] ** 2) / 18)
    manifold = rs.LevelSet(links_in_loops if in_loops else constraint, shape=(LINKS, 3))
    start = np.cumsum(rs.Sphere(2).random_point(LINKS, rng=0), axis=0)
    return Model(
        manifold, chain_in_loops if in_loops else density, start, lambda x: x[..., -1, 2] ** 2
    )


def mixture_in_loops(point):
    share, means, sd = point[0], point[1:3], math.exp(point[3])
    if not 0 < share < 1 or means[0] > means[1]:
        return -np.inf
    total = stats.beta(2, 2).logpdf(share)
    for y in VALUES:
        density = 0.0
        for weight, mean in zip([share, 1 - share], means):
            density += weight * stats.norm.pdf(y, mean, sd)
        total += math.log(density)
    return total


def mixture_on_arrays(point):
    share, means, sd = point[0], point[1:3], np.exp(point[3])
    terms = np.exp(-(((VALUES[:, None] - means) / sd) ** 2) / 2) / sd
    log = np.sum(np.log(terms @ np.array([share, 1 - share]))) + np.log(share * (1 - share))
    return np.where((share > 0) & (share < 1) & (means[0] <= means[1]), log, -np.inf)


def mixture(in_loops):
    density = mixture_in_loops if in_loops else mixture_on_arrays
    return Model(rs.Euclidean(4), density, np.array([0.3, -2, 1.5, 0]), lambda x: x[..., 0])


MODELS = {"Bayesian PCA": pca, f"A chain of {LINKS} links": chain, "A mixture": mixture}
