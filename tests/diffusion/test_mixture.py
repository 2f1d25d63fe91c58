"""The proposal of a filtered fit."""

import numpy as np
import pytest
from scipy import integrate, optimize

from riemstat.diffusion.fitting.filtered.mixture import fit_mixture


def log_rate(u):
    """The posterior of a log rate whose likelihood levels off near zero, where the prior rules."""
    return -((2.2 * np.expm1(np.minimum(u, 50))) ** 2) / 2 + 0.3 * u - (u - 2) ** 2 / 8


def test_the_proposal_covers_a_long_tail_in_one_of_ten_parameters():
    log_density = lambda x: log_rate(x[:, 0]) - np.sum(x[:, 1:] ** 2, axis=1) / 2
    top = optimize.minimize_scalar(lambda u: -log_rate(u)).x
    sd = (-np.diff(log_rate(top + np.array([-0.01, 0, 0.01])), 2)[0] / 1e-4) ** -0.5
    law = fit_mixture(log_density, top * np.eye(10)[0], np.diag([sd, *[1.0] * 9]), 384)
    mass = lambda end: integrate.quad(lambda u: np.exp(log_rate(u)), -30, end)[0]
    drawn = law.draw(100_000, np.random.default_rng(0))
    # An independence sampler sticks for about as many steps as the posterior exceeds its proposal.
    for end in top - np.array([3, 5, 7]) * sd:
        assert mass(end) / mass(3) < 10 * np.mean(drawn[:, 0] < end)
    weights = np.exp(log_density(drawn) - law.log_density(drawn))
    assert np.average(drawn[:, 0] < top, weights=weights) == pytest.approx(
        mass(top) / mass(3), abs=4 * 0.5 * np.linalg.norm(weights) / weights.sum()
    )
