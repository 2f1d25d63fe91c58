"""Filters that share no code with the library: statsmodels' Kalman filter, a grid, particles."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats
from scipy.special import logsumexp
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother


def kalman(values, times, *, theta, sigma2, tau2, mean_theta=None, mean_sigma2=None):
    """Smooth one coordinate, less its mean. The state is X, and M if it moves."""
    drift, noise = np.array([[-theta]]), np.array([[sigma2]])
    if mean_theta is not None:
        drift, noise = np.array([[-theta, theta], [0, -mean_theta]]), np.diag([sigma2, mean_sigma2])
    stationary, size = linalg.solve_continuous_lyapunov(drift, -noise), len(drift)
    moves = linalg.expm(np.diff(times, append=times[-1])[:, None, None] * drift)
    smoother = KalmanSmoother(1, size, nobs=len(times), tolerance=0)
    smoother.bind(np.array(values).reshape(-1, 1))
    smoother.design, smoother.obs_cov, smoother.selection = np.eye(1, size), [[tau2]], np.eye(size)
    smoother.transition = np.moveaxis(moves, 0, -1)
    smoother.state_cov = np.moveaxis(stationary - moves @ stationary @ moves.mT, 0, -1)
    smoother.initialize_known(np.zeros(size), stationary)
    return smoother.smooth()


def grid_filter(log_density, theta, sigma2, means, size=81):
    """Filter a scalar OU at unit gaps, for each mean. `log_density(x)` has the shape (N, *x.shape).

    Return the log likelihoods, and the filtered means of shape (N, len(means)).
    """
    deviation, decay = (sigma2 / (2 * theta)) ** 0.5, np.exp(-theta)
    nodes = np.linspace(-6, 6, size) * deviation
    kernel = stats.norm.pdf(nodes, decay * nodes[:, None], deviation * (1 - decay**2) ** 0.5)
    kernel /= kernel.sum(axis=1, keepdims=True)
    law, states = stats.norm.pdf(nodes, 0, deviation), np.add.outer(means, nodes)
    law, total, centres = law / law.sum(), 0.0, []
    for likelihood in np.exp(log_density(states)):
        law = law * likelihood
        mass = law.sum(axis=1)
        law, total = law / mass[:, None], total + np.log(mass)
        centres.append(np.sum(law * states, axis=1))
        law = law @ kernel
    return total, np.array(centres)


class OnSphere:
    """Particles are unit vectors."""

    dim = 2

    @staticmethod
    def log(target, x):
        cosine = np.sum(target * x, axis=-1, keepdims=True).clip(-1, 1)
        return (target - cosine * x) / np.sinc(np.arccos(cosine) / np.pi)

    @staticmethod
    def exp(vector, x):
        angle = np.linalg.norm(vector, axis=-1, keepdims=True)
        moved = np.cos(angle) * x + np.sinc(angle / np.pi) * vector
        return moved / np.linalg.norm(moved, axis=-1, keepdims=True)

    @classmethod
    def step(cls, x, mean, pull, variance, rng):
        noise = rng.standard_normal(x.shape)
        noise -= np.sum(noise * x, axis=1, keepdims=True) * x
        return cls.exp(pull * cls.log(mean, x) + variance**0.5 * noise, x)

    @classmethod
    def normal_noise(cls, y, x, tau2):
        angle = np.linalg.norm(cls.log(y, x), axis=1)
        return -(angle**2) / (2 * tau2) - np.log(2 * np.pi * tau2 * np.sinc(angle / np.pi))


def _apply(function, matrices):
    """Apply a function to symmetric 2 x 2 matrices, by their two eigenvalues."""
    middle = (matrices[..., :1, :1] + matrices[..., 1:, 1:]) / 2
    rest = matrices - middle * np.eye(2)
    radius = np.hypot(rest[..., :1, :1], rest[..., :1, 1:]) + 1e-100
    high, low = function(middle + radius), function(middle - radius)
    return (high + low) / 2 * np.eye(2) + (high - low) / (2 * radius) * rest


class OnCone:
    """Particles are 2 x 2 matrices, under the affine-invariant metric. Vectors are whitened."""

    dim = 3

    @staticmethod
    def log(target, x):
        root = _apply(lambda value: value**-0.5, x)
        return _apply(np.log, root @ target @ root)

    @staticmethod
    def exp(vector, x):
        root = _apply(np.sqrt, x)
        return root @ _apply(np.exp, vector) @ root

    @classmethod
    def step(cls, x, mean, pull, variance, rng):
        noise = rng.standard_normal(x.shape)
        return cls.exp(pull * cls.log(mean, x) + variance**0.5 * (noise + noise.mT) / 2, x)

    @classmethod
    def normal_noise(cls, y, x, tau2):
        log = cls.log(y, x)
        u = np.hypot((log[:, 0, 0] - log[:, 1, 1]) / 2, log[:, 0, 1])
        return -np.sum(log**2, axis=(1, 2)) / (2 * tau2) - np.log(
            (2 * np.pi * tau2) ** 1.5 * np.sinh(u) / u
        )

    @staticmethod
    def wishart_noise(y, x, nu):
        at_identity = stats.wishart(nu, np.eye(2) / nu).logpdf(y) + nu / 2 * np.trace(y)
        return at_identity - nu / 2 * (
            np.log(np.linalg.det(x)) + np.sum(np.linalg.inv(x) * y, axis=(1, 2))
        )

    @staticmethod
    def returns(r, x):
        return -(np.log((2 * np.pi) ** 2 * np.linalg.det(x)) + np.linalg.inv(x) @ r @ r) / 2


class Errors(NamedTuple):
    """Of a filter against particles: in the log likelihood for each row, with the particles' own
    standard error; and the root mean square error of the states, in their standard deviations."""

    log_likelihood: float
    standard_error: float
    states: float


def against_particles(space, model, observations, log_density, particles, runs=4, steps=8):
    """Run bootstrap filters at unit gaps, on a geodesic random walk of `steps` steps in each."""
    pull = -np.expm1(-model.theta / steps)
    variance = model.sigma2 * pull * (2 - pull) / (2 * model.theta)
    states, totals, offsets = model.states(observations, kind="filtered"), [], []
    for seed in range(runs):
        rng, total = np.random.default_rng(seed), 0.0
        x = np.repeat(model.mean[None], particles, axis=0)
        for _ in range(int(4 * steps / model.theta)):
            x = space.step(x, model.mean, pull, variance, rng)
        for y, centre in zip(observations, states.center):
            for _ in range(steps):
                x = space.step(x, model.mean, pull, variance, rng)
            logs = log_density(y, x)
            total += logsumexp(logs) - np.log(particles)
            weights = np.exp(logs - logsumexp(logs))
            offsets.append(np.tensordot(weights, space.log(x, centre), 1))
            x = x[
                np.searchsorted(
                    np.cumsum(weights), (np.arange(particles) + rng.random()) / particles
                ).clip(0, particles - 1)
            ]
        totals.append(total)
    count, offsets = (
        len(observations),
        np.reshape(offsets, (runs, len(observations), -1)).mean(axis=0),
    )
    return Errors(
        (model.log_likelihood(observations) - np.mean(totals)) / count,
        np.std(totals, ddof=1) / runs**0.5 / count,
        np.mean(np.sum(offsets**2, axis=1) / states.variance.sum(axis=1)) ** 0.5,
    )
