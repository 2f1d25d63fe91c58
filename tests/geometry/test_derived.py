"""Methods derived from a constraint or a metric, against closed forms."""

import jax
import numpy as np
import pytest
from geographiclib.geodesic import Geodesic
from scipy import linalg
from scipy.spatial.transform import Rotation
from shapes import (
    AffineFromInnerProduct,
    BareSphere,
    Ellipsoid,
    FisherSimplex,
    HalfPlane,
    random_spd,
    rotations,
)

import riemstat as rs


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


def assert_same_geometry(derived, closed, a, b, rng):
    log = closed.log(b, a)
    vector = closed.to_tangent(rng.standard_normal(a.shape), a)
    close(derived.exp(log, a), b)
    close(derived.log(b, a), log)
    close(derived.dist(a, b), closed.dist(a, b))
    close(*[m.parallel_transport(vector, a, end_point=b) for m in (derived, closed)])
    close(derived.exp_jacobian(log, a), closed.exp_jacobian(log, a))
    close(derived.scalar_curvature(a), closed.scalar_curvature(a))
    close(derived.area_density(a), closed.area_density(a))


@pytest.mark.parametrize(
    "derived", [Ellipsoid([1, 1, 1]), pytest.param(BareSphere(), marks=pytest.mark.slow)]
)
def test_sphere(derived):
    rng, sphere = np.random.default_rng(0), rs.Sphere(2)
    a, b = sphere.random_point(60, rng=rng).reshape(2, 30, 3)
    assert_same_geometry(derived, sphere, a, b, rng)


@pytest.mark.slow
def test_spd_from_its_inner_product():
    rng = np.random.default_rng(1)
    a, b = random_spd(rng, 12, 2, 8).reshape(2, 6, 2, 2)
    assert_same_geometry(rs.SPD(2, AffineFromInnerProduct()), rs.SPD(2), a, b, rng)


def test_half_plane():
    rng, plane = np.random.default_rng(2), HalfPlane()
    z, w = rng.normal(size=(2, 20)) + 1j * np.exp(rng.normal(size=(2, 20)))
    pair = lambda c: np.column_stack([c.real, c.imag])
    # The Möbius map that takes z to the centre of the disc makes geodesics from z straight.
    in_disc = (w - z) / (w - z.conj())
    length = 2 * np.arctanh(abs(in_disc))
    log = 1j * z.imag * length * in_disc / abs(in_disc)
    close(plane.dist(pair(z), pair(w)), length)
    close(plane.log(pair(w), pair(z)), pair(log))
    close(plane.exp(pair(log), pair(z)), pair(w))
    close(plane.exp_jacobian(pair(log), pair(z)), np.sinh(length) / length)
    turn = (w - z.conj()) / (z - w.conj()) * w.imag / z.imag
    close(plane.parallel_transport([1, 0], pair(z), end_point=pair(w)), pair(turn))
    close(plane.scalar_curvature(pair(z)), -2)


@pytest.mark.slow
def test_hessian_of_the_distance():
    a, b = rs.Sphere(2).random_point(10, rng=3).reshape(2, 5, 3)
    angle = np.arccos(np.sum(a * b, axis=1))
    values = np.linalg.eigvalsh(Ellipsoid([1, 1, 1]).dist_hessian(b, a))
    close(values, np.column_stack([angle / np.tan(angle), np.ones(5)]))


def test_ellipsoid_reference_geodesics():
    surface, base = Ellipsoid([1, 2, 3]), [1, 0, 0]
    close(surface.exp([0, 0.8, 1.1], base), [0.84369001, 0.78854825, 1.09298475])
    far = surface.exp([0, 3.5, 0], base)
    log = surface.log(far, base)
    assert abs(log[0]) < 1e-12
    assert np.linalg.norm(log) <= 3.5 + 1e-9
    close(surface.exp(log, base), far)


def test_wgs84_to_a_millimetre():
    earth, rng = Geodesic.WGS84, np.random.default_rng(4)
    polar = earth.a * (1 - earth.f)

    def position(latitude, longitude):
        reduced = np.arctan((1 - earth.f) * np.tan(np.radians(latitude)))
        around = earth.a * np.cos(reduced) * np.exp(1j * np.radians(longitude))
        return [around.real, around.imag, polar * np.sin(reduced)]

    arcs = np.concatenate([[1e-6, 1e-3, 170, 170, 170], rng.uniform(0, 170, 145)])
    trips = [earth.ArcDirect(*rng.uniform([-90, -180, 0], [90, 180, 360]), arc) for arc in arcs]
    a, b = ([position(t[f"lat{end}"], t[f"lon{end}"]) for t in trips] for end in (1, 2))
    distances = Ellipsoid([earth.a, earth.a, polar]).dist(a, b)
    np.testing.assert_allclose(distances, [trip["s12"] for trip in trips], rtol=0, atol=1e-3)


def test_derived_log_names_the_cut_locus():
    sphere = Ellipsoid([1, 1, 1])
    with pytest.raises(rs.CutLocusError, match="cut locus"):
        sphere.log([-1, 0, 0], [1, 0, 0])
    assert sphere.dist([-1, 0, 0], [1, 0, 0]) == pytest.approx(np.pi, abs=1e-8)
    assert sphere.dist([1, 0, 0], [1, 1e-9, 0]) == pytest.approx(1e-9, rel=1e-6)
    assert sphere.dist([1, 0, 0], [1, 0, 0]) == 0


@pytest.mark.slow
def test_derived_distance_has_a_gradient_even_at_zero():
    sphere, base = Ellipsoid([1, 1, 1]), np.array([1.0, 0.0, 0.0])
    with jax.enable_x64(True):
        gradient = jax.grad(lambda x: sphere.dist(x, base) ** 2)
        close(gradient(base), 0)
        close(gradient(np.array([0.0, 1.0, 0.0])), [-np.pi, 0, 0])


@pytest.mark.slow
def test_fishers_simplex_has_the_spheres_distances():
    p, q = np.random.default_rng(5).dirichlet([1, 1, 1], (2, 20))
    close(FisherSimplex().dist(p, q), 2 * np.arccos(np.sum(np.sqrt(p * q), axis=1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "end"),
    [
        ([0.899, 0.1, 0.001], [0.001, 0.3, 0.699]),
        ([1e-6, 1e-6, 1 - 2e-6], [1 - 2e-6, 1e-6, 1e-6]),
        ([1e-9, 0.4, 0.6 - 1e-9], [0.5, 0.3, 0.2]),
    ],
)
def test_a_log_arrives_from_near_the_edge_of_the_simplex(start, end):
    exact = 2 * np.arccos(np.sqrt(np.multiply(start, end)).sum())
    assert FisherSimplex().dist(start, end) == pytest.approx(exact, abs=1e-9)


@pytest.mark.slow
def test_a_geodesic_does_not_bounce_off_a_singular_edge():
    class RootMetric(rs.SPDMetric):
        def inner_product(self, a, b, base_point):
            root = base_point + np.sqrt(np.linalg.det(base_point)) * np.eye(2)
            root = root / np.sqrt(np.trace(base_point) + 2 * np.sqrt(np.linalg.det(base_point)))
            sylvester = np.kron(root, np.eye(2)) + np.kron(np.eye(2), root)
            return np.linalg.solve(sylvester, a.ravel()) @ np.linalg.solve(sylvester, b.ravel())

    space, rng = rs.SPD(2, RootMetric()), np.random.default_rng(0)
    points = space.random_point(40, rng=rng)
    vectors = space.to_tangent(3 * rng.standard_normal(points.shape), points)
    stays = []
    for point, vector in zip(points, vectors):
        start = linalg.sqrtm(point)
        end = start + linalg.solve_sylvester(start, start, vector)
        stays.append(np.linalg.eigvalsh(end)[0] > 0)
        if stays[-1]:
            close(space.exp(vector, point), end @ end)
        else:
            with pytest.raises(rs.ConvergenceError):
                space.exp(vector, point)
    assert 10 < sum(stays) < 30


@pytest.mark.slow
def test_rotations():
    space = rotations()
    a, b = Rotation.random(12, rng=6).as_matrix().reshape(2, 6, 3, 3)
    assert space.dim == 3
    close(space.log(b, a), [x @ linalg.logm(x.T @ y).real for x, y in zip(a, b)])
    noisy = a + 0.2 * np.random.default_rng(6).standard_normal(a.shape)
    close(space.projection(noisy), [linalg.polar(x)[0] for x in noisy])
    with pytest.raises(rs.InputError, match="not a chart"):
        space.to_coords(a[0])
    with pytest.raises(rs.InputError, match="outside the support"):
        space.frame(-a[0])


@pytest.mark.slow
def test_separate_pieces_are_an_error():
    sheets = rs.LevelSet(lambda x: x[0] ** 2 - x[1] ** 2 - 1, shape=2)
    with pytest.raises(rs.ConvergenceError, match="separate pieces"):
        sheets.dist([1, 0], [-1, 0])


def test_projection_is_the_nearest_point():
    axes, rng = np.array([1.0, 2.0, 3.0]), np.random.default_rng(7)
    targets, cover = 2 * rng.standard_normal((30, 3)), rs.Sphere(2).random_point(50_000, rng=rng)
    found = np.linalg.norm(Ellipsoid(axes).projection(targets) - targets, axis=1)
    nearest = np.linalg.norm(cover * axes - targets[:, None], axis=2).min(axis=1)
    assert np.all((found <= nearest) & (found > nearest - 0.05))


@pytest.mark.slow
def test_a_rolled_sheet_keeps_the_distances_of_the_flat_one():
    cone = rs.ParametricSurface(
        lambda p: p[0] * np.array([0.6 * np.cos(p[1]), 0.6 * np.sin(p[1]), 0.8]),
        dim=2,
        bounds=[(0.1, None), (0, 3)],
    )
    a, b = np.random.default_rng(8).uniform([1, 0], [2, 3], (2, 8, 2))
    unrolled = lambda p: p[:, 0] * np.exp(0.6j * p[:, 1])
    close(cone.dist(a, b), abs(unrolled(a) - unrolled(b)))
    close(cone.projection(cone.embed(a)), a)
    close(cone.area_density(a), 0.6 * a[:, 0])
    with pytest.raises(rs.InputError, match="parameter 1 is 4, outside its bounds"):
        cone.embed([1, 4])


@pytest.mark.slow
def test_a_to_tangent_that_is_a_projection_only_on_the_manifold():
    class Unnormalized(BareSphere):
        def to_tangent(self, vector, base_point):
            return vector - (vector @ base_point) * base_point

    rng, sphere = np.random.default_rng(0), rs.Sphere(2)
    points = sphere.random_point(1000, rng=rng)
    vectors = sphere.from_frame_coords(rng.uniform(-0.5, 0.5, (1000, 2)), points)
    ends = Unnormalized().exp(vectors, points)
    np.testing.assert_allclose(ends, sphere.exp(vectors, points), rtol=0, atol=1e-10)
