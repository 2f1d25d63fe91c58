"""Requests that no machine can meet. Each entry sets its request up, and returns it."""

import functools
from functools import partial

import numpy as np

import riemstat as rs

MANY = 10**10


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def model():
    return rs.OrnsteinUhlenbeck(rs.Sphere(2), theta=0.5, mean=[0, 0, 1], sigma2=0.1)


def path():
    return model().simulate([0, 0, 1], np.arange(50), rng=0)[0]


@functools.cache
def fit():
    return rs.fit_ou(rs.Euclidean(1), normal(100, 1).cumsum(axis=0) % 5, rng=0)


def moments(data, **options):
    first = lambda y, past, theta: np.atleast_1d(y[0] - theta["m"])
    return rs.MomentModel(data, first, {"m": 0.0}, **options)


@functools.cache
def curve():
    x = np.arange(1.0, 9)
    surface = rs.MeanValueSurface(lambda p: p[0] * x ** p[1], dim=2)
    return rs.least_squares(surface, x + 0.1 * normal(8), [1, 1])


def orthogonal(n):
    return rs.LevelSet(lambda q: q.T @ q - np.eye(n), shape=(n, n))


def pole(dim):
    return np.eye(1, dim + 1)[0]


POLES = [0, 0, 1], [0, 1, 0]
REQUESTS = {
    "chains": lambda: partial(rs.sample, rs.Sphere(2), chains=10**8),
    "chains of one draw": lambda: partial(rs.sample, rs.Sphere(2), chains=10**8, draws=1),
    "chains of an integral": lambda: partial(rs.normalizing_constant, rs.Sphere(2), chains=10**8),
    "chains of a fit": lambda: partial(rs.fit_ou, rs.Sphere(2), path(), chains=10**8, draws=1),
    "chains of moments": lambda: partial(moments(normal(200, 1)).sample, chains=10**8),
    "chains of evidence": lambda: partial(
        moments(normal(200, 1)).log_marginal_likelihood, chains=10**8
    ),
    "draws of moments": lambda: partial(moments(normal(200, 1)).sample, draws=MANY),
    "steps of a fit": lambda: partial(rs.fit_ou, rs.Sphere(2), path(), steps=10**9),
    "steps of a bridge": lambda: partial(model().bridge, *POLES, 1.0, steps=MANY),
    "steps of a density": lambda: partial(model().log_transition, *POLES, 1.0, steps=MANY),
    "steps of a simulation": lambda: partial(model().simulate, POLES[0], [0, 1], steps=MANY),
    "steps of a fitted path": lambda: partial(fit().path, steps=MANY),
    "paths of a density": lambda: partial(
        model().log_transition, *POLES, 1.0, steps=400, paths=MANY
    ),
    "paths of a forecast": lambda: partial(fit().forecast, [1], paths=MANY),
    "thin": lambda: partial(rs.sample, rs.Sphere(2), thin=MANY),
    "warmup": lambda: partial(rs.sample, rs.Sphere(2), warmup=100 * MANY),
    "sweeps": lambda: partial(rs.gamma_test, np.exp(normal(20)), sweeps=MANY),
    "coordinates of a fit": lambda: partial(rs.fit_ou, rs.Euclidean(20_000), normal(50, 20_000)),
    "nodes": lambda: partial(moments, normal(200, 1), nodes=10**6),
    "moments of 30 columns": lambda: partial(moments, normal(2000, 30)),
    "an SNP of 30 columns": lambda: partial(rs.SNP(degree=8, interactions=8).fit, normal(2000, 30)),
    "a frame": lambda: partial(rs.Sphere(10**5).frame, pole(10**5)),
    "a Hessian": lambda: partial(rs.Sphere(10**5).dist_hessian, pole(10**5), pole(10**5)),
    "a frame of matrices": lambda: partial(rs.SPD(500).frame, np.eye(500)),
    "a sphere": lambda: partial(rs.Sphere, 10 * MANY),
    "a level set": lambda: partial(rs.LevelSet, lambda x: x @ x - 1, shape=MANY),
    "orthogonal matrices": lambda: lambda: orthogonal(300).dim,
    "draws of orthogonal matrices": lambda: partial(rs.sample, orthogonal(300), start=np.eye(300)),
    "neighbors": lambda: partial(rs.PointCloud, normal(200_000, 2), neighbors=10**6),
    "resolution": lambda: partial(curve().region().plot, resolution=10**6),
    "ellipses": lambda: partial(rs.plot_geodesics, np.eye(2), 2 * np.eye(2), ellipses=MANY),
    "replicates": lambda: partial(rs.gamma_test, np.exp(normal(20)), replicates=100 * MANY),
}
