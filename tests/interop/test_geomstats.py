"""geomstats' spaces in our algorithms, and ours in its estimators."""

import random

import geomstats.backend as gs
import numpy as np
import pytest
from geomstats.datasets.utils import load_cities, load_connectomes, load_optical_nerves
from geomstats.geometry import spd_matrices
from geomstats.geometry.base import LevelSet
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.grassmannian import Grassmannian
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.poincare_half_space import PoincareHalfSpace
from geomstats.geometry.positive_lower_triangular_matrices import PositiveLowerTriangularMatrices
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.product_manifold import ProductManifold
from geomstats.geometry.pullback_metric import PullbackDiffeoMetric
from geomstats.geometry.riemannian_metric import RiemannianMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.geometry.stiefel import Stiefel
from geomstats.learning.frechet_mean import FrechetMean
from geomstats.learning.geometric_median import GeometricMedian
from geomstats.learning.kmeans import RiemannianKMeans
from geomstats.learning.pca import TangentPCA
from monte_carlo import assert_mean
from shapes import Ellipsoid, random_spd

import riemstat as rs

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def spd(metric, n=2, **settings):
    return spd_matrices.SPDMatrices(n, equip=False).equip_with_metric(metric, **settings)


def log_cholesky():
    factors = PositiveLowerTriangularMatrices(2)
    return spd(PullbackDiffeoMetric, diffeo=spd_matrices.CholeskyMap(), image_space=factors)


SPACES = {
    "sphere": lambda: Hypersphere(2),
    "hyperboloid": lambda: Hyperboloid(2),
    "ball": lambda: PoincareBall(2),
    "half-space": lambda: PoincareHalfSpace(2),
    "affine": lambda: spd(spd_matrices.SPDAffineMetric),
    "log-euclidean": lambda: spd(spd_matrices.SPDLogEuclideanMetric),
    "euclidean": lambda: spd(spd_matrices.SPDEuclideanMetric),
    "bures": lambda: spd(spd_matrices.SPDBuresWassersteinMetric),
    "log-cholesky": log_cholesky,
    "so3": lambda: SpecialOrthogonal(3),
    "so4": lambda: SpecialOrthogonal(4),
    "stiefel": lambda: Stiefel(3, 2),
    "grassmann": lambda: Grassmannian(4, 2),
}
QUICK = ("sphere", "ball", "half-space", "bures", "so3")


@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in SPACES])
def test_twins_have_geomstats_geodesics_and_means(name):
    space, rng = SPACES[name](), np.random.default_rng(0)
    ours = rs.from_geomstats(space)
    base = ours.random_point(rng=rng)
    if ours.shape == (2, 2):
        base += np.eye(2)  # so that straight lines stay in the cone
    vectors = ours.to_tangent(rng.standard_normal((8, *ours.shape)), base)
    vectors = (0.2 * vectors.T / space.metric.norm(vectors, base)).T
    points = space.metric.exp(vectors, base)
    np.testing.assert_allclose(ours.exp(vectors, base), points, atol=1e-8)
    np.testing.assert_allclose(ours.log(points, base), vectors, atol=1e-8)
    mean = rs.frechet_mean(ours, points).point
    assert space.belongs(mean)
    if name != "stiefel":  # where geomstats' own `log` fails at some bases, this mean among them
        assert np.abs(space.metric.log(points, mean).mean(axis=0)).max() < 1e-7
    logs = ours.log(points, mean)
    np.testing.assert_allclose(space.metric.exp(logs, mean), points, atol=1e-8)
    assert np.abs(logs.mean(axis=0)).max() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("model", [PoincareBall, PoincareHalfSpace])
def test_poincares_closed_forms_follow_from_the_metric(model):
    report = rs.check_manifold(rs.from_geomstats(model(3)), rng=0)
    assert report.passed, report


def test_long_geodesics_of_the_half_space_keep_their_digits():
    space = rs.from_geomstats(PoincareHalfSpace(2))
    vectors, ends = [[0, 30], [0, -30]], [[0, np.exp(30)], [0, np.exp(-30)]]
    np.testing.assert_allclose(space.exp(vectors, [0, 1]), ends, rtol=1e-12)
    np.testing.assert_allclose(space.log(ends, [0, 1]), vectors, rtol=1e-12)


def test_a_diffusion_in_the_ball_is_the_hyperboloids():
    points = np.array([[0.3, 0], [-0.2, 0.1], [0.1, 0.5]])
    squares = np.sum(points**2, axis=1, keepdims=True)
    lifted = np.hstack([1 + squares, 2 * points]) / (1 - squares)
    (found, error), (expected, other_error) = (
        rs.OrnsteinUhlenbeck(space, theta=1, mean=mean, sigma2=1).log_transition(
            start, end, 0.5, steps=4, paths=2000, rng=0, return_error=True
        )
        for space, (mean, start, end) in [
            (rs.from_geomstats(PoincareBall(2)), points),
            (rs.Hyperbolic(2), lifted),
        ]
    )
    assert found == pytest.approx(expected, abs=4 * np.hypot(error, other_error))


@pytest.mark.slow
def test_lie_cholesky_has_geomstats_metric():
    ours = rs.from_geomstats(spd(spd_matrices.LieCholeskyMetric))
    # Diagonal matrices are a flat subgroup, along which the factor's logarithm moves evenly.
    assert ours.dist(np.eye(2), np.diag(np.exp([6, 8]))) == pytest.approx(5)
    assert repr(ours) == "SPD(2, LieCholesky())"


def test_rotations_in_space_have_the_curvature_of_a_sphere_of_radius_two():
    rotations, angle = rs.from_geomstats(SpecialOrthogonal(3)), 2.5
    base = rotations.random_point(rng=0)
    vector = base @ np.cross(np.eye(3), angle * np.array([2, 3, 6]) / 7)
    assert rotations.exp_jacobian(vector, base) == pytest.approx(2 * (1 - np.cos(angle)) / angle**2)
    assert rotations.scalar_curvature(base) == pytest.approx(6 / 2**2)
    hessian = rotations.dist_hessian(rotations.exp(vector, base), base)
    across = angle / 2 / np.tan(angle / 2)
    np.testing.assert_allclose(np.linalg.eigvalsh(hessian), [across, across, 1])


@pytest.mark.slow
def test_the_closed_forms_of_rotations_follow_from_the_metric():
    report = rs.check_manifold(rs.from_geomstats(SpecialOrthogonal(4)), rng=0)
    assert report.passed, report


def test_a_half_turn():
    rotations, half_turn = rs.from_geomstats(SpecialOrthogonal(3)), np.diag([1.0, -1.0, -1.0])
    assert rotations.dist(np.eye(3), half_turn) == pytest.approx(np.pi, abs=1e-7)
    with pytest.raises(rs.CutLocusError):
        rotations.log(half_turn, np.eye(3))


@pytest.mark.slow
def test_uniform_frames_and_subspaces():
    subspaces = rs.sample(rs.from_geomstats(Grassmannian(4, 2)), rng=0)
    assert subspaces.summary()["r_hat"].max() < 1.01
    assert_mean(subspaces.points[..., 0, 0] ** 2, 1 / 3, error_under=0.015)  # it is uniform
    frames = rs.sample(rs.from_geomstats(Stiefel(3, 2)), rng=0)
    assert_mean(frames.points**2, 1 / 3, error_under=0.015)


class Ball(LevelSet):
    def __init__(self):
        super().__init__(dim=2, equip=False)

    def _define_embedding_space(self):
        return Euclidean(3)

    def submersion(self, point):
        return gs.sum(point**2, axis=-1) - 4

    def tangent_submersion(self, vector, point):
        return 2 * gs.sum(vector * point, axis=-1)

    def to_tangent(self, vector, base_point):
        raise NotImplementedError

    def random_point(self, n_samples=1, bound=1.0):
        raise NotImplementedError


class Tripled(RiemannianMetric):
    def inner_product(self, tangent_vec_a, tangent_vec_b, base_point=None):
        return 9 * gs.sum(tangent_vec_a * tangent_vec_b, axis=-1)


@pytest.mark.parametrize(("metric", "factor"), [(None, 1), slow(Tripled, 3)])
def test_a_users_level_set(metric, factor):
    space = Ball() if metric is None else Ball().equip_with_metric(metric)
    ours = rs.from_geomstats(space)
    assert ours.dist([2, 0, 0], [0, 2, 0]) == pytest.approx(factor * np.pi)


@pytest.mark.filterwarnings("ignore::riemstat.PerformanceWarning")
def test_a_metric_with_parameters_is_not_taken_for_its_twin():
    sphere = Hypersphere(2)
    sphere.metric = 4.0 * sphere.metric
    ours = rs.from_geomstats(sphere)
    assert ours.dist([1, 0, 0], [0, 1, 0]) == pytest.approx(np.pi)
    np.testing.assert_allclose(rs.frechet_mean(ours, np.eye(3)).point, 3**-0.5, atol=1e-7)


@pytest.mark.filterwarnings("ignore::riemstat.PerformanceWarning")
@pytest.mark.parametrize("dim", [1, 3], ids=["joined", "stacked"])
def test_a_product(dim):
    space = ProductManifold([Hypersphere(2), Euclidean(dim)])
    ours = rs.from_geomstats(space)
    a, b = (space.embed_to_product([np.eye(3)[at], np.full(dim, 2.0 * at)]) for at in (0, 1))
    assert isinstance(ours, rs.Product) == (dim == 1)
    assert ours.belongs([a, 2 * a]).tolist() == [True, False]
    assert ours.dist(a, b) == pytest.approx(np.hypot(np.pi / 2, 2 * np.sqrt(dim)))


def test_the_error_names_the_adapter():
    for call in (
        rs.sample,
        rs.check_manifold,
        rs.Product,
        lambda s: rs.scale(np.eye(3), manifold=s),
    ):
        with pytest.raises(rs.InputError, match="from_geomstats"):
            call(Hypersphere(2))


@pytest.mark.slow
def test_geomstats_estimators_on_a_users_subclass():
    cities, _ = load_cities()
    cities = cities[cities[:, 2] > 0.3]
    ours = Ellipsoid([1, 1, 1])
    lent, native = rs.to_geomstats(ours), Hypersphere(2)
    assert rs.from_geomstats(lent) is ours

    def fitted(space):
        random.seed(0)
        return (
            FrechetMean(space).fit(cities).estimate_,
            GeometricMedian(space, epsilon=1e-7).fit(cities).estimate_,
            TangentPCA(space, 2).fit_transform(cities),
            RiemannianKMeans(space, 2).fit(cities).cluster_centers_,
        )

    for found, expected in zip(fitted(lent), fitted(native)):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    path = lent.metric.geodesic(cities[0], cities[1])([0, 0.3, 1])
    np.testing.assert_allclose(path, native.metric.geodesic(*cities[:2])(np.array([0, 0.3, 1])))


def test_geomstats_estimators_on_matrices():
    matrices = random_spd(np.random.default_rng(1), 10, 2, 5)
    found, expected = (
        TangentPCA(space, 2).fit(matrices).explained_variance_
        for space in (rs.to_geomstats(rs.SPD(2)), SPACES["affine"]())
    )
    np.testing.assert_allclose(found, expected)


def test_cities():
    cities, _ = load_cities()
    peer, ours = Hypersphere(2).metric, rs.Sphere(2)
    np.testing.assert_allclose(ours.log(cities[1:], cities[0]), peer.log(cities[1:], cities[0]))
    mean = FrechetMean(Hypersphere(2)).set(epsilon=1e-18, max_iter=1000).fit(cities).estimate_
    np.testing.assert_allclose(rs.frechet_mean(ours, cities).point, mean, atol=1e-6)


@pytest.mark.parametrize("metric", ["affine-invariant", slow("log-euclidean")])
def test_connectomes(metric):
    from pyriemann.geometry import mean

    matrices = load_connectomes()[0]
    matrices = matrices[np.linalg.eigvalsh(matrices)[:, 0] > 0]
    theirs, peer_mean = {
        "affine-invariant": (spd_matrices.SPDAffineMetric, mean.mean_riemann),
        "log-euclidean": (spd_matrices.SPDLogEuclideanMetric, mean.mean_logeuclid),
    }[metric]
    ours, peer, (base, *rest) = rs.SPD(28, metric), spd(theirs, 28).metric, matrices
    np.testing.assert_allclose(ours.log(rest, base), peer.log(np.array(rest), base), atol=1e-9)
    np.testing.assert_allclose(
        rs.frechet_mean(ours, matrices).point, peer_mean(matrices), atol=1e-7
    )


@pytest.mark.slow
def test_mean_shapes_of_optic_nerves_are_geomstats_own():
    landmarks, has_glaucoma, _ = load_optical_nerves()
    preshapes = PreShapeSpace(5, 3).equip_with_group_action("rotations")
    theirs = preshapes.equip_with_quotient()
    ours = rs.from_geomstats(theirs)
    assert repr(ours) == "KendallShapes(5, 3)"
    for group in (0, 1):
        shapes = ours.projection(landmarks[has_glaucoma == group])
        estimator = FrechetMean(theirs).set(epsilon=1e-24, max_iter=200)
        mean = estimator.fit(preshapes.projection(landmarks[has_glaucoma == group])).estimate_
        assert ours.dist(rs.frechet_mean(ours, shapes).point, mean) < 1e-8
    lent = FrechetMean(rs.to_geomstats(ours)).set(epsilon=1e-24, max_iter=200).fit(shapes)
    assert ours.dist(lent.estimate_, mean) < 1e-8
