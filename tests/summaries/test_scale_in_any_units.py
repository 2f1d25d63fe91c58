"""Coordinates in very unequal units, and many dimensions: no draw is then near the mean."""

import clouds
import numpy as np
import pytest

import riemstat as rs

MIXING = np.array([[1, 0, 0, 2, 0], [0, 1, 0, -1, 1], [0, 0, 1, 0, 0.0]])
UNITS = [1, 1e4, 1e-8, 1e9]


def flat_cloud(unit):
    units = np.array([1, 1, 1, unit, 1])
    return np.random.default_rng(0).standard_normal((1000, 3)) @ MIXING * units, units


def assert_all_are_the_covariance(s, points):
    """A mean that is off by two standard errors adds 4 / N."""
    sd = points.std(axis=0)
    for matrix in (s.ic, s.me, s.mr):
        scaled = matrix / sd / sd[:, None]
        np.testing.assert_allclose(scaled, np.corrcoef(points.T), atol=4 / len(points))


@pytest.mark.parametrize("unit", UNITS)
def test_a_flat_cloud_gives_its_covariance(unit):
    points, _ = flat_cloud(unit)
    s = rs.scale(points)
    assert s.dim == 3
    assert_all_are_the_covariance(s, points)


@pytest.mark.parametrize("unit", UNITS[:3])
@pytest.mark.parametrize("geodesics", ["auto", "graph"])
def test_a_flat_level_set_gives_the_covariance(unit, geodesics):
    points, units = flat_cloud(unit)
    equations = np.array([[2, -1, 0, -1, 0], [2, 0, 0, -1, -1]]) / units
    plane = rs.LevelSet(lambda p: equations @ p, shape=5, dim=3)
    assert_all_are_the_covariance(rs.scale(points, manifold=plane, geodesics=geodesics), points)


def test_a_flat_cloud_in_many_dimensions_gives_its_covariance():
    points = np.random.default_rng(0).exponential(size=(1000, 16))
    assert_all_are_the_covariance(rs.scale(points), points)


def test_a_plane_curve_on_a_sphere_is_not_flat():
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    points = np.column_stack([0.6 * np.cos(angles), 0.6 * np.sin(angles), np.full(100, 0.8)])
    assert rs.scale(points, manifold=rs.Sphere(2)).variance == pytest.approx(np.arccos(0.8) ** 2)


@pytest.mark.parametrize("width", [1e-2, 1e-12])
def test_a_small_coordinate_along_a_fold_keeps_its_own_spread(width):
    """The fold unrolls, so y moves in a straight line whatever its unit."""
    points = clouds.fold(4000) * [1, width, 1]
    s = rs.scale(points)
    for name in ("ic", "me", "mr"):
        assert s.sd(name)[1] / points[:, 1].std() == pytest.approx(1, abs=8000**-0.5)
    x, _, z = s.intrinsic_mean
    assert z == pytest.approx(np.sin(3 * x), abs=4000**-0.5 * points[:, 2].std())


@pytest.mark.parametrize("manifold", [None, rs.Sphere(12)], ids=["learned", "given"])
def test_a_cap_in_twelve_dimensions_is_centred_at_its_pole(manifold):
    """By symmetry the mean is the pole, and from there no coordinate turns back on a geodesic."""
    half = np.random.default_rng(0).normal(np.eye(13)[0], 0.15, (750, 13))
    points = np.vstack([half, half * np.r_[1, -np.ones(12)]])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    s = rs.scale(points, manifold=manifold, geodesics="graph")
    squares = (points - np.eye(13)[0]) ** 2
    errors = 4 * squares.std(axis=0) / np.sqrt(len(half))
    for matrix in (s.ic, s.me):
        assert np.all(np.abs(np.diag(matrix) - squares.mean(axis=0)) < errors)
    s.plot().canvas.draw()


def test_the_planes_of_a_curved_level_set_keep_a_tiny_coordinate():
    """Both equations are all but parallel to the tiny axis. The others are a flat chart."""
    a, b = np.random.default_rng(0).standard_normal((2, 600))
    points = np.column_stack([a, b, 1e-8 * (a + b + 0.05 * a**2), b - a])

    def constraint(p):
        first = 1e8 * p[2] - p[0] - p[1] - 0.05 * p[0] ** 2
        return np.array([first, first + 0.3 * (p[3] - p[1] + p[0])])

    s = rs.scale(points, manifold=rs.LevelSet(constraint, shape=4, dim=2), geodesics="graph")
    tangent = (1 + 0.1 * a.mean()) * a + b
    assert 1e8 * s.sd("mr")[2] == pytest.approx(tangent.std(), rel=1200**-0.5)
    assert s.sd("me")[2] / s.sd("ic")[2] == pytest.approx(1, abs=1200**-0.5)


def test_a_surface_hidden_by_units_warns():
    with pytest.warns(rs.ConvergenceWarning, match="units are very unequal"):
        rs.scale(clouds.half_sphere(1000) * [1e4, 1, 1])


def test_a_surface_hidden_by_its_dimension_warns():
    flat = np.random.default_rng(0).standard_normal((1500, 13))
    bent = flat[:, :3] + 0.1 * flat[:, 3:6] * flat[:, 6:9]
    with pytest.warns(rs.ConvergenceWarning, match="Pass `manifold`"):
        rs.scale(np.hstack([flat, bent]))


@pytest.mark.parametrize("graph", [{"delta": "smallest"}, {"shorten": False}], ids=str)
def test_a_mean_that_must_be_a_draw_warns_when_it_is_far_off(graph):
    points = np.random.default_rng(0).standard_normal((200, 16))
    with pytest.warns(rs.ConvergenceWarning, match="off centre"):
        rs.scale(rs.PointCloud(points, **graph))
