"""Clouds and scale estimators where the manifold is known."""

import clouds
import numpy as np
import pytest
from scipy import linalg

import riemstat as rs


class FisherSimplex(rs.LevelSet):
    def __init__(self):
        super().__init__(lambda p: np.sum(p) - 1, shape=3, support=lambda p: p)

    def inner_product(self, a, b, base_point):
        return np.sum(a * b / base_point)


def random_spd(count):
    logs = np.random.default_rng(0).normal(0, 0.4, (count, 2, 2))
    root = np.array([[30.0, 0], [20, 0.5]])
    return root @ linalg.expm(logs + logs.mT) @ root.T


@pytest.mark.parametrize("geodesics", ["auto", "graph"])
def test_the_half_sphere_table(geodesics):
    points = clouds.half_sphere(200_000 if geodesics == "auto" else 10_000)
    s = rs.scale(points, manifold=rs.Sphere(2), geodesics=geodesics)
    assert s.geodesics == {"auto": "exact", "graph": "graph"}[geodesics]
    clouds.assert_half_sphere_table(s, points)


def test_exact_travel_counts_the_rise_and_fall_of_a_coordinate():
    """From the angle 0 to a beyond π/2, sin climbs to 1 and comes back down to sin a."""
    angles = np.linspace(-2.5, 2.5, 100)
    s = rs.scale(np.column_stack([np.cos(angles), np.sin(angles)]), manifold=rs.Sphere(1))
    climb = np.where(np.abs(angles) > np.pi / 2, 2 - np.abs(np.sin(angles)), np.sin(angles))
    assert s.me[1, 1] == pytest.approx(np.mean(climb**2), rel=3e-4)
    assert s.mr[1, 1] == pytest.approx(np.mean(angles**2))


@pytest.mark.parametrize("seed", range(3))
def test_the_graph_follows_the_fold_as_a_level_set(seed):
    points = clouds.fold(2000, seed)
    fold = rs.LevelSet(lambda p: p[2] - np.sin(3 * p[0]), shape=3)
    s = rs.scale(points, manifold=fold, geodesics="graph")
    np.testing.assert_allclose(s.sd("me"), clouds.fold_sd(points, s.intrinsic_mean), rtol=0.05)


def test_the_default_follows_the_fold_as_a_level_set():
    points = clouds.fold(2000)
    s = rs.scale(points, manifold=rs.LevelSet(lambda p: p[2] - np.sin(3 * p[0]), shape=3))
    assert s.geodesics == "graph"
    np.testing.assert_allclose(s.sd("me"), clouds.fold_sd(points, s.intrinsic_mean), rtol=0.05)


def test_a_parametric_surface_is_measured_in_space_and_reported_in_its_parameters():
    points, truth = clouds.swiss_roll(1500)
    parameters = np.column_stack([np.hypot(points[:, 0], points[:, 2]), points[:, 1]])
    roll = rs.ParametricSurface(
        lambda p: np.array([p[0] * np.cos(p[0]), p[1], p[0] * np.sin(p[0])]),
        dim=2,
        bounds=np.column_stack([parameters.min(axis=0), parameters.max(axis=0)]),
    )
    cloud = rs.PointCloud(parameters, manifold=roll)
    assert np.median(np.abs(cloud.distances(0)[1:] / truth(0)[1:] - 1)) < 0.005
    s = rs.scale(cloud)
    np.testing.assert_allclose(s.sd("me"), s.sd("ic"), rtol=0.01)  # both move monotonically


def test_rotations_as_nine_equations():
    points, truth = clouds.rotations(5000)
    group = rs.LevelSet(lambda r: r.T @ r - np.eye(3), shape=(3, 3), dim=3)
    distances = rs.PointCloud(points, manifold=group).distances(0)
    assert np.median(np.abs(distances[1:] / truth(0)[1:] - 1)) < 0.005


def test_the_manifold_carries_paths_across_a_gap_in_the_cloud():
    points, _ = clouds.sphere(8000)
    band = points[np.abs(points[:, 2] - 0.7) < 0.08]
    distances = rs.PointCloud(band, manifold=rs.Sphere(2)).distances(0)
    np.testing.assert_allclose(distances[1:], np.arccos(band[1:] @ band[0]), rtol=0.03)


@pytest.mark.parametrize("geodesics", ["exact", "graph"])
def test_spd_against_matrix_functions(geodesics):
    points = random_spd(120)
    s = rs.scale(points, manifold=rs.SPD(2), geodesics=geodesics)
    root = linalg.sqrtm(s.intrinsic_mean)
    values, vectors = np.linalg.eigh(np.linalg.inv(root) @ points @ np.linalg.inv(root))
    axes = root @ vectors

    def function_of(diagonal):
        return (axes * diagonal[..., None, :] @ axes.mT).reshape(*diagonal.shape[:-1], 4)

    logs = function_of(np.log(values))
    np.testing.assert_allclose(s.mr, logs.T @ logs / len(logs), rtol=1e-7)
    assert s.variance == pytest.approx(np.mean(np.sum(np.log(values) ** 2, axis=1)))
    path = function_of(values ** np.linspace(0, 1, 500)[:, None, None])
    travel = np.abs(np.diff(path, axis=0)).sum(axis=0)
    np.testing.assert_allclose(np.diag(s.me), np.mean(travel**2, axis=0), rtol=3e-4)
    assert s.rectangle(0.9).contains(points).sum() in (107, 108)
    assert s.chart_rectangle(0.9).inside.sum() == 108


@pytest.mark.parametrize("graph", [{}, {"shorten": False}, {"delta": 2.5}], ids=str)
def test_on_spd_the_graphs_mean_equals_brute_force(graph):
    points, spd = random_spd(120), rs.SPD(2)
    cloud = rs.PointCloud(points, manifold=spd, **graph)
    distances = np.array([cloud.distances(i) for i in range(len(points))])
    assert np.all(distances >= spd.dist(points[:, None], points) - 1e-8)
    best = np.argmin(np.mean(distances**2, axis=1))
    np.testing.assert_allclose(rs.scale(cloud).intrinsic_mean, points[best])


@pytest.mark.slow
def test_the_fisher_simplex_is_a_sphere_of_radius_two():
    points = np.random.default_rng(0).dirichlet([8, 4, 6], 60)
    s = rs.scale(points, manifold=FisherSimplex())
    pole, roots = np.sqrt(s.intrinsic_mean), np.sqrt(points)
    angles = np.arccos(roots @ pole)[:, None]
    logs = 2 * pole * (roots - np.cos(angles) * pole) * angles / np.sin(angles)
    np.testing.assert_allclose(logs.mean(axis=0), 0, atol=1e-8)
    np.testing.assert_allclose(s.mr, logs.T @ logs / len(logs), rtol=1e-6)
    assert s.variance == pytest.approx(4 * np.mean(angles**2))


@pytest.mark.slow
def test_the_graph_on_the_fisher_simplex_has_its_distances():
    points = np.random.default_rng(0).dirichlet([8, 4, 6], 60)
    s = rs.scale(points, manifold=FisherSimplex(), geodesics="graph")
    angles = np.arccos(np.minimum(np.sqrt(points) @ np.sqrt(points).T, 1))
    assert s.variance == pytest.approx(4 * np.mean(angles**2, axis=1).min())


GEOMETRIES = {
    "euclidean": lambda: rs.Euclidean(3),
    "hyperbolic": lambda: rs.Hyperbolic(2),
    "torus": lambda: rs.Torus(2, 1),
    "product": lambda: rs.Product(rs.Sphere(2), rs.Hyperbolic(1)),
    "log-euclidean": lambda: rs.SPD(2, "log-euclidean"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GEOMETRIES)
def test_the_graph_agrees_with_exact_geodesics(name):
    manifold = GEOMETRIES[name]()
    base = manifold.random_point(rng=0)
    steps = np.random.default_rng(0).normal(0, 0.3, (400, manifold.dim))
    steps[0], steps[201:] = 0, -steps[1:200]
    points = manifold.exp(np.tensordot(np.delete(steps, 200, 0), manifold.frame(base), 1), base)
    exact = rs.scale(points, manifold=manifold, geodesics="exact")
    graph = rs.scale(points, manifold=manifold, geodesics="graph")
    for s in (exact, graph):  # by symmetry, the mean is the first point
        np.testing.assert_allclose(s.intrinsic_mean, base, atol=1e-7)
    np.testing.assert_allclose(graph.sd("me"), exact.sd("me"), rtol=0.02)
    assert graph.variance == pytest.approx(exact.variance, rel=0.005)


def test_draws_bring_their_manifold_names_and_density():
    points = clouds.half_sphere(220)[:200].reshape(2, 100, 3)
    draws = rs.Draws(points, points[..., 2], manifold=rs.Sphere(2), names={"z": 2, "xy": [0, 1]})
    s = rs.scale(draws)
    assert (s.geodesics, s.labels) == ("exact", ["xy[0]", "xy[1]", "z"])
    assert s.mode[2] == pytest.approx(points[..., 2].max())
    np.testing.assert_allclose(rs.scale(rs.PointCloud(draws)).mode, s.mode)
    assert rs.scale(draws, delta="smallest").geodesics == "graph"
    s.plot().canvas.draw()


def test_a_point_off_the_manifold_is_named():
    points = clouds.half_sphere(50)
    points[17] *= 1.01
    with pytest.raises(rs.InputError, match="row 17 of `points`"):
        rs.scale(points, manifold=rs.Sphere(2))
    with pytest.raises(rs.InputError, match="`delta` belongs to the graph"):
        rs.scale(points[:9], manifold=rs.Sphere(2), geodesics="exact", delta=1)
