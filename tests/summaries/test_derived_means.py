"""Means whose logs are derived and carried along, against searches and closed forms."""

import numpy as np
import pytest
from shapes import BareSphere, Ellipsoid

import riemstat as rs
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.derived import continuation
from riemstat.geometry.derived.logs import Logs
from riemstat.optimization.lbfgs import lbfgs
from riemstat.summaries.frechet import MeanObjective
from riemstat.summaries.sum_of_distances.cut_locus import across_cut_locus

SPHERE, AXES = rs.Sphere(2), np.array([1.0, 2.0, 3.0])


def on_the_ellipsoid(count, seed):
    """Most lie near one tip, and the few near the other have two geodesics to it."""
    rng = np.random.default_rng(seed)
    points = SPHERE.projection(rng.standard_normal((12 * count, 3))) * AXES
    return points[rng.uniform(size=len(points)) < np.exp(0.9 * (points[:, 2] - 3))][:count]


def on_the_circle(angles):
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


@pytest.fixture
def searches(monkeypatch):
    """The number of points in each call of the search."""
    counts, search = [], continuation.Continuation._two_shortest

    def counted(self, which, *args):
        counts.append(len(which))
        return search(self, which, *args)

    monkeypatch.setattr(continuation.Continuation, "_two_shortest", counted)
    return counts


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_carried_logs_are_the_spheres_all_the_way_round(unit):
    points = SPHERE.random_point(100, rng=0)
    logs = Logs(compile_geometry(Ellipsoid([unit] * 3)), unit * points)
    for angle in np.cumsum(np.tile([0.5, 1e-2, 1e-4, 1e-7], 8)):
        base = np.array([np.cos(angle), np.sin(angle), 0])
        logs.confirm(unit * base, 1e-6)
        found, squares = logs.at(unit * base)
        np.testing.assert_allclose(found / unit, SPHERE.log(points, base), rtol=0, atol=1e-9)
        np.testing.assert_allclose(squares / unit**2, SPHERE.dist(points, base) ** 2, rtol=1e-10)


def test_a_small_move_needs_no_search(searches):
    surface, points = Ellipsoid(AXES), on_the_ellipsoid(200, 0)
    logs = Logs(compile_geometry(surface), points)
    logs.at(surface.projection([0.3, 0, 3]))
    searches.clear()
    base = surface.projection([0.301, 0.001, 3])
    np.testing.assert_allclose(logs.at(base)[0], surface.log(points, base), rtol=0, atol=1e-9)
    assert not searches


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "power"), [(rs.frechet_mean, 2), (rs.frechet_median, 1)])
def test_the_answer_rests_on_the_shortest_geodesics(centre, power, searches):
    surface, points = Ellipsoid(AXES), on_the_ellipsoid(1100, 1)
    result = centre(surface, points)
    logs = surface.log(points, result.point)
    distances = np.linalg.norm(logs, axis=1)
    assert np.linalg.norm(distances ** (power - 2) @ logs) / len(points) < 1e-9
    assert result.variance == pytest.approx(np.mean(distances**2), rel=1e-11)
    assert 0 < sum(searches) < 30 * len(points)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "seed"), [(400, 5), (1500, 11)])
def test_a_basin_that_the_small_sample_lacks(count, seed):
    surface, points = Ellipsoid(AXES), on_the_ellipsoid(count, seed)
    probes = surface.projection([[x, y, 2.75] for x in (-0.4, 0.4) for y in (0, 0.1, 0.2)])
    values = np.mean(surface.dist(probes[:, None], points) ** 2, axis=1)
    assert rs.frechet_mean(surface, points).variance <= values.min()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_points_over_a_whole_torus_against_brute_force(seed):
    torus = rs.Torus(2, 1)
    points = torus.random_point(30, rng=seed)
    tube, axis = np.meshgrid(*[np.linspace(0, 2 * np.pi, n, endpoint=False) for n in (16, 40)])
    grid = np.dstack([(2 + np.cos(tube))[..., None] * on_the_circle(axis), np.sin(tube)])
    values = np.mean(torus.dist(grid[..., None, :], points) ** 2, axis=-1)
    result = rs.frechet_mean(torus, points)
    assert result.variance == pytest.approx(np.mean(torus.dist(result.point, points) ** 2))
    assert result.variance <= values.min()


@pytest.mark.slow
def test_a_lower_minimum_across_a_cut_locus():
    # On a circle the local means are the plain mean plus multiples of 2π/N.
    angles = np.append(np.linspace(-1, 1, 99), np.pi + 0.01)
    objective = MeanObjective(
        compile_geometry(circle := Ellipsoid([1, 1])),
        on_the_circle(angles),
        np.full(100, 0.01),
        circle.rough_mean,
    )
    higher = lbfgs(objective, objective.at(on_the_circle(0.03)), 1e-10, 100)
    np.testing.assert_allclose(higher.point, on_the_circle(angles.mean()), atol=1e-9)
    lower = across_cut_locus(objective, higher)
    np.testing.assert_allclose(lower, on_the_circle(angles.mean() - 2 * np.pi / 100), atol=1e-6)
    assert across_cut_locus(objective, lbfgs(objective, objective.at(lower), 1e-10, 100)) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::riemstat.NonUniqueWarning")
@pytest.mark.parametrize(("centre", "power"), [(rs.frechet_mean, 2), (rs.frechet_median, 1)])
def test_weighted_points_round_a_circle(centre, power):
    rng, circle = np.random.default_rng(0), Ellipsoid([1, 1])
    for turn in range(30):
        angles = rng.integers(8, size=6) * np.pi / 4 if turn % 2 else rng.uniform(0, 2 * np.pi, 6)
        weights = rng.dirichlet(np.ones(6))
        result = centre(circle, on_the_circle(angles), weights)
        arcs = np.abs(np.angle(np.exp(1j * angles) / (result.point @ [1, 1j])))
        assert result.mean_distance == pytest.approx(weights @ arcs, rel=1e-10)
        if power == 2:
            assert abs(weights @ np.angle(np.exp(1j * angles) / (result.point @ [1, 1j]))) < 1e-9


def test_a_factor_keeps_its_own_log():
    class Periodic(rs.Product):
        def log(self, point, base_point):
            return (point - base_point + np.pi) % (2 * np.pi) - np.pi

    space = rs.Product(Periodic(rs.Euclidean(1), rs.Euclidean(1)), Ellipsoid([1, 1]))
    logs, _ = Logs(compile_geometry(space), np.array([[6.0, 0, 0, 1]])).at(np.array([0.0, 0, 1, 0]))
    np.testing.assert_allclose(logs, [[6 - 2 * np.pi, 0, 0, np.pi / 2]], atol=1e-11)


def test_a_product_of_derived_and_closed_forms():
    rng = np.random.default_rng(0)
    cap, line = SPHERE.projection(rng.normal([0, 0, 1], 0.5, (40, 3))), rng.normal(size=(40, 1))
    space = rs.Product(rs.Euclidean(1), Ellipsoid([1, 1, 1]))
    mean = rs.frechet_mean(space, np.hstack([line, cap])).point
    np.testing.assert_allclose(mean, [line.mean(), *rs.frechet_mean(SPHERE, cap).point], atol=1e-9)


@pytest.mark.slow
def test_a_closed_form_for_exp_alone():
    class WithExp(BareSphere):
        def exp(self, tangent_vec, base_point):
            angle = np.sqrt(tangent_vec @ tangent_vec)
            return np.cos(angle) * base_point + np.sinc(angle / np.pi) * tangent_vec

    points = SPHERE.projection(np.random.default_rng(1).normal([0, 0, 1], 0.6, (60, 3)))
    expected = rs.frechet_mean(SPHERE, points).point
    np.testing.assert_allclose(rs.frechet_mean(WithExp(), points).point, expected, atol=1e-9)


def test_the_far_face_of_an_ellipsoid_is_not_taken_for_a_fold():
    points = SPHERE.projection(np.random.default_rng(0).normal([0.1, 0, 0], 1, (300, 3))) * AXES
    s = rs.scale(points, manifold=Ellipsoid(AXES))
    assert s.geodesics == "exact"
    assert np.abs(Ellipsoid(AXES).log(points, s.intrinsic_mean).mean(axis=0)).max() < 1e-8


def test_scale_reuses_the_means_logs_until_something_changes(searches):
    surface = Ellipsoid([1, 1, 1])
    distinct = SPHERE.projection(np.random.default_rng(2).normal([0, 0, 1], 0.5, (50, 3)))
    points = np.repeat(distinct, 1 + np.arange(50) % 3, axis=0)
    rs.frechet_mean(surface, points).point[:] = 0  # a result is the caller's own
    searches.clear()
    ours, exact = rs.scale(points, manifold=surface), rs.scale(points, manifold=SPHERE)
    assert not searches
    for name in ("intrinsic_mean", "mr", "me"):
        np.testing.assert_allclose(getattr(ours, name), getattr(exact, name), atol=1e-7)
    weights = np.arange(len(points))
    expected = rs.frechet_mean(SPHERE, points, weights).point
    np.testing.assert_allclose(rs.frechet_mean(surface, points, weights).point, expected, atol=1e-9)


@pytest.mark.slow
def test_a_changed_metric_changes_the_mean_of_the_same_points():
    class Tilted(rs.Manifold):
        power = 0.0

        def inner_product(self, a, b, base_point):
            return a @ b * base_point[0] ** self.power

    line, points = Tilted(1), np.array([[1.0], [4.0]])
    assert rs.frechet_mean(line, points).point == pytest.approx(2.5)
    line.power = -2.0
    assert rs.frechet_mean(line, points).point == pytest.approx(2)
