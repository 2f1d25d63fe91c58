"""Paths that pass opposite the mean, where the drift jumps, against a chain on a fine grid."""

import numpy as np
import pytest
from circles import grid_kernel, grid_path

import riemstat as rs


def on_circle(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def model(theta):
    return rs.OrnsteinUhlenbeck(rs.Sphere(1), theta=theta, mean=[1, 0], sigma2=1)


@pytest.mark.parametrize("end", [15, 330])
def test_the_density_across_and_beside_the_jump(end):
    angles, kernel = grid_kernel(0.5, 1, 0.5)
    ends = on_circle(angles[[345, end]])
    value = model(0.5).log_transition(*ends, 0.5, steps=64, paths=4000, rng=0)
    assert value == pytest.approx(np.log(kernel[345, end]), abs=0.03)


@pytest.mark.slow
def test_automatic_steps_allow_for_the_lower_order():
    angles, kernel = grid_kernel(0.2, 1, 1)
    value = model(0.2).log_transition(*on_circle(angles[[345, 15]]), 1, rng=0)
    assert value == pytest.approx(np.log(kernel[345, 15]), abs=0.01)


def test_free_paths_reach_the_far_side():
    angles, kernel = grid_kernel(0.3, 1, 5)
    x, y = model(0.3).simulate([1, 0], [0, 5], paths=10_000, rng=0)[:, 1].T
    edge = angles[340] + np.pi / 360
    share = kernel[180, np.abs(angles) > edge].sum() / kernel[180].sum()
    found = np.mean(np.abs(np.arctan2(y, x)) > edge)
    assert found == pytest.approx(share, abs=4 * np.sqrt(share / len(x)))


@pytest.mark.slow
@pytest.mark.parametrize(("space", "gap"), [(rs.Sphere(1), 0.5), (rs.FlatTorus(1), 2.5)], ids=repr)
def test_the_fit_of_a_direction_that_goes_all_the_way_round(space, gap):
    """With the longer gap, some steps are over half a turn."""
    cells = 180
    angles, kernel = grid_kernel(0.15, 1, gap, cells)
    rows = grid_path(kernel, 300, np.random.default_rng(1))
    priors = {
        "theta": lambda value: -np.log(value) - (np.log(value) + 1.5) ** 2 / 2,
        "sigma2": lambda value: -np.log(value) - np.log(value) ** 2 / 2,
        "mean": lambda point: 0.0,
    }
    points = on_circle(angles[rows]) if space.shape == (2,) else angles[rows]
    fit = rs.fit_ou(space, points, gap * np.arange(len(rows)), priors=priors, draws=300, rng=0)

    turned = (rows - np.arange(cells)[:, None]) % cells  # once for each mean
    grid = np.exp(np.meshgrid(np.linspace(-4, 0, 25), np.linspace(-0.6, 0.6, 22)))
    logs = []
    for theta, sigma2 in grid.reshape(2, -1).T:
        kernel = np.log(grid_kernel(theta, sigma2, gap, cells)[1].clip(1e-300))
        prior = priors["theta"](theta) + priors["sigma2"](sigma2) + np.log(theta * sigma2)
        logs.append(prior + np.logaddexp.reduce(kernel[turned[:, :-1], turned[:, 1:]].sum(axis=1)))
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    for name, values in zip(("theta", "sigma2"), grid.reshape(2, -1)):
        draws = fit.draws[name]
        assert draws.mean() == pytest.approx(weights @ values, abs=0.3 * draws.std())
