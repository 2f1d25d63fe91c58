"""`regularity` on surfaces whose curvature, singular points and returns are known."""

import numpy as np
import pytest
from regression_models import growing_wave

import riemstat as rs


def helix(pitch):
    return rs.MeanValueSurface(
        lambda t: np.array([4 * np.cos(t[0]), 4 * np.sin(t[0]), pitch * t[0]]), dim=1
    )


def test_pazmans_example_on_a_small_box():
    surface = rs.MeanValueSurface(growing_wave, dim=2)
    report = rs.regularity(surface, [(0, 1), (0.5, 2.5)])
    assert report.radius == pytest.approx(2.499243, abs=1e-6)
    assert report.p0 == pytest.approx(0.181500, abs=1e-6)
    assert report.rank_loss is None
    # Even here the surface returns: its ends are nearer than 2r, though far apart along it.
    first, second = report.overlap
    assert np.linalg.norm(growing_wave(first) - growing_wave(second)) <= 2 * report.reach < 2.2
    assert abs(first[1] - second[1]) > 1.5
    assert "comes back near itself" in repr(report)


@pytest.mark.parametrize("bounds", [[(0, 10), (0, 2 * np.pi)], [(0, 1), (0.5, 4)]])
def test_pazmans_example_loses_rank(bounds):
    report = rs.regularity(rs.MeanValueSurface(growing_wave, dim=2, bounds=bounds))
    assert (report.radius, report.p0) == (0, 1)
    assert np.sin(report.rank_loss[1]) == pytest.approx(0, abs=1e-12)
    assert "Rank is lost" in repr(report)


def test_rank_can_be_lost_on_a_flat_surface():
    surface = rs.MeanValueSurface(lambda t: (t[0] - 0.3) ** 3 * np.array([1.0, 2]), dim=1)
    assert rs.regularity(surface, (-1, 1)).rank_loss == pytest.approx(0.3, abs=1e-9)
    report = rs.regularity(surface, (0.301, 1))
    assert (report.radius, report.bound, report.rank_loss, report.overlap) == (
        np.inf,
        0,
        None,
        None,
    )


def test_a_helix_comes_back_only_after_a_turn():
    short, long = (rs.regularity(helix(0.1), (0, end)) for end in (3, 9))
    assert short.radius == pytest.approx((16 + 0.01) / 4) == long.radius
    assert short.overlap is None
    assert (short.bound, short.overall_bound) == (2 * short.p0, 3 * short.p0)
    assert long.reach == pytest.approx(0.1 * np.pi, rel=1e-3)
    assert abs(np.diff(long.overlap, axis=0).item()) == pytest.approx(2 * np.pi, abs=0.01)
    assert long.bound > 1


def test_a_circle_that_is_run_through_twice_has_no_reach():
    assert rs.regularity(helix(0.0), (0, 6)).overlap is None
    assert rs.regularity(helix(0.0), (0, 7)).reach == 0


def test_half_of_a_circle_is_accessible():
    report, t = rs.regularity(helix(0.0), (-3, 3)), np.linspace(-3.5, 3.5, 70)
    np.testing.assert_array_equal(report.accessible(t, 0.2), np.abs(t - 0.2) < np.pi / 2)


def test_bad_bounds_are_named():
    with pytest.raises(rs.InputError, match=r"finite range.*theta0 has \(-inf, inf\)"):
        rs.regularity(helix(1.0))
    root = rs.MeanValueSurface(lambda t: np.array([t[0], np.sqrt(t[0])]), dim=1)
    with pytest.raises(rs.InputError, match="not finite at theta0 = -"):
        rs.regularity(root, (-1, 1))
