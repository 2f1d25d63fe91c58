"""Credibility regions, against fresh draws and closed forms."""

import clouds
import numpy as np
import pytest
from scipy import stats

import riemstat as rs

COUNT = 5000


def share_error(level):
    """Four standard errors of the probability below a sample quantile."""
    return 4 * np.sqrt(level * (1 - level) / COUNT)


@pytest.fixture(scope="module")
def cap():
    points = clouds.half_sphere(COUNT)
    return points, rs.scale(points, names=["x", "y", "z"])


@pytest.fixture(scope="module")
def normal():
    points = np.random.default_rng(0).standard_normal((COUNT, 2))
    return points, rs.scale(points * [1, 5], log_density=-np.sum(points**2, axis=1) / 2)


@pytest.mark.parametrize("level", [0.5, 0.95])
@pytest.mark.parametrize("coordinates", [None, ["z", "x"], "y"])
@pytest.mark.parametrize("estimator", ["ec", "ic", "me", "mr"])
def test_a_rectangle_holds_its_share_of_fresh_draws(cap, estimator, coordinates, level):
    points, s = cap
    box = s.rectangle(level, estimator=estimator, coordinates=coordinates)
    assert level <= box.contains(points).mean() < level + 1.5 / len(points)
    fresh = clouds.half_sphere(200_000, seed=1)
    assert box.contains(fresh).mean() == pytest.approx(level, abs=share_error(level))
    sd = s.sd(estimator)[box.coordinates]
    np.testing.assert_allclose(box.upper - box.lower, 2 * box.tau * sd)


def test_tau_for_independent_normals_is_sidaks(normal):
    expected = stats.norm.ppf((1 + np.sqrt(0.95)) / 2)
    assert normal[1].rectangle().tau == pytest.approx(expected, abs=0.1)
    assert normal[1].chart_rectangle().tau == pytest.approx(expected, abs=0.1)


def test_repeated_rows_count_each_time():
    points = np.arange(11.0).repeat([90] + [1] * 10)[:, None]
    box = rs.scale(points).rectangle(0.95)
    assert (box.center[0], box.upper[0]) == pytest.approx((1, 5))


def test_an_estimator_without_spread_in_a_varying_coordinate_is_refused():
    angles = np.linspace(-1, 1, 100)
    arc = np.column_stack([np.cos(angles), np.sin(angles)])
    s = rs.scale(arc, manifold=rs.Sphere(1))
    with pytest.raises(rs.InputError, match="x\\[0\\] has no spread"):
        s.rectangle(estimator="mr")


def test_a_chart_rectangle_holds_its_share_and_maps_by_exp(cap):
    points, s = cap
    region, centre = s.chart_rectangle(0.9), s.intrinsic_mean
    fresh = clouds.half_sphere(200_000, seed=1)
    angles = np.arccos(fresh @ centre)[:, None]
    chart = (fresh - np.cos(angles) * centre) * angles / np.sin(angles) @ region.basis.T
    share = np.all(np.abs(chart) <= region.half_widths, axis=1).mean()
    assert share == pytest.approx(0.9, abs=share_error(0.9))
    assert region.inside.mean() == pytest.approx(0.9, abs=1.5 / COUNT)

    corner = region.half_widths @ region.basis
    length = np.linalg.norm(corner)
    expected = np.cos(length) * centre + np.sin(length) * corner / length
    np.testing.assert_allclose(region.to_manifold(region.half_widths), expected, atol=2e-3)
    mapped = region.to_manifold(region.chart[region.inside])
    np.testing.assert_allclose(mapped, points[region.inside], atol=2e-3)
    assert s.chart_rectangle(0.9, degree=1).residual > 50 * region.residual


def test_for_a_normal_the_densest_region_is_the_ellipsoid(normal):
    points, s = normal
    region = s.highest_density(0.95)
    assert np.exp(region.threshold) == pytest.approx(0.05, abs=share_error(0.95))
    assert region.area_ratio == pytest.approx(1, abs=0.02)
    assert np.mean(region.inside == region.inside_ellipsoid) > 0.99
    np.testing.assert_array_equal(s.mode, points[np.argmin(np.hypot(*points.T))] * [1, 5])


@pytest.mark.parametrize("center", ["mean", "mode"])
def test_the_area_ratio_of_an_exponential(center):
    """Half the mass lies in [0, ln 2], and in 1 ± asinh(e / 4), which is 1.83 times as long."""
    points = np.random.default_rng(0).exponential(size=(COUNT, 1))
    s = rs.scale(points, log_density=1e4 - points[:, 0])
    expected = 2 * np.arcsinh(np.e / 4) / np.log(2) if center == "mean" else 1.0
    assert s.highest_density(0.5, center=center).area_ratio == pytest.approx(expected, rel=0.08)


def test_a_linear_constraint_leaves_the_ellipsoid_as_it_was(normal):
    points, plain = normal
    tied = np.column_stack([points, 1 - points.sum(axis=1)])
    s = rs.scale(tied, log_density=-np.sum(points**2, axis=1) / 2)
    same = s.highest_density().inside_ellipsoid == plain.highest_density().inside_ellipsoid
    assert same.mean() > 0.99


def test_an_area_that_rests_on_few_points_is_flagged(normal):
    points = normal[0][:500]
    log_density = -np.sum(points**2, axis=1) / 2
    log_density[np.argmax(log_density)] = -30
    with pytest.warns(rs.ConvergenceWarning, match="about 1 points"):
        rs.scale(points, log_density=log_density).highest_density()


def test_bad_requests_are_named(cap):
    points, s = cap
    for level in (95, 0, np.nan, [0.5, 0.9]):
        with pytest.raises(rs.InputError, match="`level`"):
            s.rectangle(level)
    with pytest.raises(rs.InputError, match="`estimator`"):
        s.rectangle(estimator="V_ME")
    with pytest.raises(rs.InputError, match="'w'"):
        s.rectangle(coordinates=["w"])
    with pytest.raises(rs.InputError, match="shape \\(3,\\)"):
        s.rectangle(coordinates=["x", "y"]).contains(points[:, :2])
    with pytest.raises(rs.InputError, match="Lower `degree`"):
        s.chart_rectangle(degree=200)
    with pytest.raises(rs.InputError, match="Pass `log_density`"):
        s.highest_density()
    with pytest.raises(rs.InputError, match="flat"):
        rs.scale(points[:100], log_density=np.zeros(100)).highest_density()
    with pytest.raises(rs.InputError, match="row 3 of `log_density`"):
        rs.scale(points[:5], log_density=[0, 1, 2, np.nan, 4]).highest_density()
