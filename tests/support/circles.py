"""Diffusions on a circle, without the library."""

import numpy as np
from scipy import stats
from scipy.linalg import expm


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def log_wrapped_normal(gaps, variance, period=2 * np.pi):
    routes = np.add.outer(gaps, period * np.arange(-30, 31))
    return np.logaddexp.reduce(stats.norm.logpdf(routes, 0, variance**0.5), axis=-1)


def grid_kernel(theta, sigma2, duration, cells=360):
    """The angles, and the transition densities between them, for a mean at the angle 0."""
    angles, width = np.linspace(-np.pi, np.pi, cells, endpoint=False, retstep=True)
    energy = theta * angles**2 / sigma2
    beside = np.roll(np.eye(cells), 1, 0) + np.roll(np.eye(cells), -1, 0)
    rates = beside * sigma2 / (2 * width**2) * np.exp((energy[:, None] - energy) / 2)
    return angles, expm(duration * (rates - np.diag(rates.sum(axis=1)))) / width


def grid_path(kernel, count, rng):
    """The cells of a chain that starts at the mean."""
    rows, chances = [len(kernel) // 2], kernel.clip(0) / kernel.clip(0).sum(axis=1, keepdims=True)
    for _ in range(count):
        rows.append(rng.choice(len(kernel), p=chances[rows[-1]]))
    return np.array(rows)
