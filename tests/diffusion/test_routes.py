"""The ways round a circle, against the wrapped normal law and a chain on a fine grid."""

import numpy as np
import pytest
from circles import grid_kernel, grid_path, log_wrapped_normal, wrapped
from scipy import stats

import riemstat as rs

CIRCLE = rs.FlatTorus(1)
GAPS = np.array([0, 1, 3, np.pi])


def brownian(space):
    return rs.OrnsteinUhlenbeck(space, theta=0, sigma2=1)


class Constant(rs.Manifold):
    def __init__(self, metric):
        super().__init__(2, periods=[24, 1])
        self.matrix = np.array(metric)

    def inner_product(self, a, b, base_point):
        return a @ self.matrix @ b

    def exp(self, tangent_vec, base_point):
        return base_point + tangent_vec

    def log(self, point, base_point):
        return point - base_point


@pytest.mark.parametrize("steps", ["auto", 5])
@pytest.mark.parametrize("time", [0.1, 2, 10])
def test_brownian_motion_has_the_wrapped_normal_density(time, steps):
    found = brownian(CIRCLE).log_transition([2], 2 + GAPS[:, None], time, steps=steps, rng=0)
    assert found == pytest.approx(log_wrapped_normal(GAPS, time), abs=1e-4)


def test_after_many_turns_the_density_is_uniform():
    assert brownian(CIRCLE).log_transition([0], [2], 1e4) == pytest.approx(-np.log(2 * np.pi))


def test_a_circle_in_the_plane_is_found_to_close_up():
    ends = np.column_stack([np.cos(GAPS), np.sin(GAPS)])
    found = brownian(rs.Sphere(1)).log_transition([1, 0], ends, 3)
    assert found == pytest.approx(log_wrapped_normal(GAPS, 3))


def test_each_period_has_its_own_length():
    found = brownian(Constant([[0.01, 0], [0, 9]])).log_transition([11, 0.4], [-2, 0.9], 2)
    assert found == pytest.approx(log_wrapped_normal(1.3, 2, 2.4) + log_wrapped_normal(1.5, 2, 3))


@pytest.mark.parametrize(("theta", "time"), [(0.05, 10), (0.2, 1), (0.3, 3)])
def test_the_density_with_a_drift(theta, time):
    angles, kernel = grid_kernel(theta, 1, time)
    starts, ends = [180, 345, 345, 250, 180], [180, 15, 330, 50, 0]
    model = rs.OrnsteinUhlenbeck(CIRCLE, theta=theta, mean=[3], sigma2=1)
    found, errors = model.log_transition(
        *3 + angles[[starts, ends], None], time, steps=20, paths=20_000, rng=0, return_error=True
    )
    assert errors.max() < 0.006
    assert np.all(np.abs(found - np.log(kernel[starts, ends])) < 0.002 + 4 * errors)


def test_automatic_steps_reach_the_far_side():
    angles, kernel = grid_kernel(0.05, 1, 10)
    model = rs.OrnsteinUhlenbeck(CIRCLE, theta=0.05, mean=[0], sigma2=1)
    found, errors = model.log_transition([0], angles[[0, 90], None], 10, rng=0, return_error=True)
    assert errors.max() < 0.01
    assert np.all(np.abs(found - np.log(kernel[180, [0, 90]])) < 4 * errors)


@pytest.mark.parametrize(("theta", "sigma2"), [(0.4, 1e3), (5, 30), (1e3, 1e9), (50, 10)])
def test_a_long_step_has_the_mass_one(theta, sigma2):
    """More would give the likelihood a false peak."""
    ends = np.linspace(-np.pi, np.pi, 200, endpoint=False)[:, None]
    model = rs.OrnsteinUhlenbeck(CIRCLE, theta=theta, mean=[0], sigma2=sigma2)
    assert np.exp(model.log_transition([2], ends, 1, steps=1)).mean() == pytest.approx(0.5 / np.pi)


def test_bridges_take_each_way_round_in_proportion():
    points = brownian(CIRCLE).bridge([3], [5.5], 8, steps=40, paths=4000, rng=0).points[..., 0]
    turns = np.round((wrapped(np.diff(points)).sum(axis=1) - 2.5) / (2 * np.pi))
    counts = np.array([-2, -1, 0, 1])
    shares = stats.norm.pdf(2.5 + 2 * np.pi * counts, 0, 8**0.5) / np.exp(
        log_wrapped_normal(2.5, 8)
    )
    found = np.mean(turns[:, None] == counts, axis=0)
    assert np.all(np.abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / len(turns)))
    assert np.abs(points).max() <= np.pi


def test_bridges_with_a_drift_have_the_right_middle():
    angles, kernel = grid_kernel(0.3, 1, 2)
    middle = kernel[300] * kernel[:, 50] / (kernel[300] @ kernel[:, 50])
    model = rs.OrnsteinUhlenbeck(CIRCLE, theta=0.3, mean=[0], sigma2=1)
    bridges = model.bridge(angles[300], angles[50], 4, steps=32, paths=4000, rng=0)
    found = np.cos(bridges.points[:, 16, 0])
    assert found.mean() == pytest.approx(middle @ np.cos(angles), abs=4 * stats.sem(found))


@pytest.mark.slow
def test_a_circle_beside_a_curved_factor():
    angles, kernel = grid_kernel(0.2, 1, 1)
    space, pole, end = rs.Product(CIRCLE, rs.Sphere(2)), [0, 0, 1], [0.6, 0, 0.8]
    options = {"steps": 12, "paths": 20_000, "rng": 0, "return_error": True}
    whole, part = (
        rs.OrnsteinUhlenbeck(on, theta=0.2, mean=mean, sigma2=1)
        for on, mean in ((space, [0, *pole]), (rs.Sphere(2), pole))
    )
    found, error = whole.log_transition([angles[260], *pole], [angles[70], *end], 1, **options)
    alone, other = part.log_transition(pole, end, 1, **options)
    assert (error := np.hypot(error, other)) < 0.005
    assert found - alone == pytest.approx(np.log(kernel[260, 70]), abs=0.002 + 4 * error)


@pytest.mark.parametrize(
    ("space", "start", "end", "time"),
    [
        (Constant([[1, 0.5], [0.5, 1]]), [0, 0], [3, 0], 0.3),
        (
            rs.Quotient(rs.Sphere(2), align=lambda x, base: np.where(x @ base < 0, -x, x)),
            [1, 0, 0],
            [np.cos(1.5), np.sin(1.5), 0],
            0.1,
        ),
    ],
    ids=["skew torus", "axes"],
)
def test_a_route_that_is_not_counted_is_told_of(space, start, end, time):
    with pytest.raises(rs.ConvergenceWarning, match="second route"):
        brownian(space).log_transition(start, end, time)


def test_the_filter_tells_when_angles_are_too_wide_for_it():
    def log_likelihood(sigma2):
        angles, kernel = grid_kernel(0.3, sigma2, 1)
        path = angles[grid_path(kernel, 1000, np.random.default_rng(0))]
        return rs.OrnsteinUhlenbeck(CIRCLE, theta=0.3, mean=0, sigma2=sigma2).log_likelihood(path)

    log_likelihood(0.2)
    with pytest.warns(rs.ConvergenceWarning, match="other way round"):
        log_likelihood(1)
