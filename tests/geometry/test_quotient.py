"""`Quotient` and `KendallShapes`."""

import math

import numpy as np
import pytest
from monte_carlo import assert_mean
from orbits import Latitudes, axes, rotated
from scipy.integrate import quad
from scipy.spatial.transform import Rotation

import riemstat as rs

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)
TRIANGLES = rs.KendallShapes(3, 2)


@pytest.mark.parametrize(
    "manifold", [axes(), slow(Latitudes()), slow(rs.KendallShapes(4, 3))], ids=repr
)
def test_the_laws_hold(manifold):
    report = rs.check_manifold(manifold, rng=0)
    assert report, report


def test_a_users_align_needs_no_care_at_ties_and_fixed_points():
    assert axes().dist([1, 0, 0], [0, 1, 0]) == pytest.approx(np.pi / 2)
    assert Latitudes().dist([0, 0, 1], [0.6, 0, 0.8]) == pytest.approx(np.arccos(0.8))


def test_planar_shapes_are_complex_projective_space():
    shapes = rs.KendallShapes(6, 2)
    a, b = shapes.random_point(40, rng=0).reshape(2, 20, 6, 2)
    cosines = np.abs(np.sum((a @ [1, 1j]).conj() * (b @ [1, 1j]), axis=1))
    np.testing.assert_allclose(shapes.dist(a, b), np.arccos(cosines))
    corners = np.column_stack([f(2 * np.pi * np.arange(3) / 3) for f in (np.cos, np.sin)])
    mirrored = TRIANGLES.projection([corners, corners[::-1]])
    assert TRIANGLES.dist(*mirrored) == pytest.approx(np.pi / 2)


@pytest.mark.parametrize("landmarks", [3, slow(4)])
def test_curvature_gains_oneills_term(landmarks):
    shapes, m = rs.KendallShapes(landmarks, 2), landmarks - 2
    derived = rs.Quotient(shapes.total, align=shapes.align, vertical=shapes.vertical)
    point = shapes.random_point(rng=0)
    assert shapes.scalar_curvature(point) == 4 * m * (m + 1)
    assert derived.scalar_curvature(point) == pytest.approx(4 * m * (m + 1))


def test_shapes_in_space_are_rotated_as_scipy_does():
    shapes = rs.KendallShapes(5, 3)
    x, y = shapes.random_point(2, rng=0)
    np.testing.assert_allclose(shapes.align(y, x), Rotation.align_vectors(x, y)[0].apply(y))
    line = shapes.projection(np.outer([0, 1, 2, 4, 9], [1, 2, 3]) + 1e6)
    assert shapes.dist(line, line[:, [1, 2, 0]]) < 1e-9


@pytest.mark.parametrize(
    ("manifold", "volume"),
    [
        (TRIANGLES, np.pi),
        slow(rs.KendallShapes(6, 2), np.pi**4 / math.factorial(4)),
        slow(rs.KendallShapes(3, 3), np.pi / 2),  # a triangle in space can be turned over
        slow(axes(), 2 * np.pi),
        slow(Latitudes(), np.pi),
    ],
    ids=repr,
)
def test_volumes(manifold, volume):
    found = rs.normalizing_constant(manifold, rng=0)
    assert found.log_value == pytest.approx(np.log(volume), abs=3 * found.standard_error)


@pytest.mark.slow
def test_draws_of_shapes_follow_their_law_and_resume(tmp_path):
    shapes = rs.KendallShapes(5, 2)
    centre = shapes.random_point(rng=0)
    log_density = lambda x: -shapes.squared_dist(x, centre) / (2 * 0.1**2)
    draws, again = (
        rs.sample(shapes, log_density, draws=4000, rng=0, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    np.testing.assert_array_equal(draws.points, again.points)
    radial = lambda r: np.exp(-(r**2) / 0.02) * np.sin(r) ** 5 * np.cos(r)
    variance = quad(lambda r: r**2 * radial(r), 0, np.pi / 2)[0] / quad(radial, 0, np.pi / 2)[0]
    assert_mean(shapes.squared_dist(draws.points, centre), variance, error_under=0.001)
    draws.save(tmp_path / "shapes.nc")
    loaded = rs.load(tmp_path / "shapes.nc")
    assert repr(loaded.manifold) == "KendallShapes(5, 2)"
    # Each draw is rotated on its own, and the summary must rotate it back.
    turned = rotated(np.asarray(draws), np.random.default_rng(0)).reshape(draws.points.shape)
    table = rs.Draws(turned, draws.log_density, manifold=shapes).summary()
    np.testing.assert_allclose(table["sd"], loaded.summary()["sd"], rtol=1e-6)
    assert np.sum(table["sd"] ** 2) == pytest.approx(variance, rel=0.1)


@pytest.mark.slow
def test_a_mode_on_the_cut_locus_of_another_is_one_mode():
    mixture = lambda x: np.logaddexp(np.log(0.7) + 40 * x[0] ** 2, np.log(0.3) + 40 * x[1] ** 2)
    table = rs.sample(axes(), mixture, rng=0).modes
    np.testing.assert_allclose(table["weight"], [0.7, 0.3], atol=4 * table["mcse"][0])


@pytest.mark.slow
def test_a_product_of_an_angle_a_shape_and_a_number():
    product = rs.Product(rs.FlatTorus(1), TRIANGLES, rs.Euclidean(1))
    found = rs.normalizing_constant(product, lambda x: 3 * np.cos(x[0] - 3) - x[-1] ** 2 / 2, rng=0)
    integral = 2 * np.pi * np.i0(3) * np.pi * np.sqrt(2 * np.pi)
    assert found.log_value == pytest.approx(np.log(integral), abs=4 * found.standard_error)


@pytest.mark.slow
def test_another_metric_is_given_to_the_total_space():
    class Doubled(rs.Metric):
        def inner_product(self, a, b, base_point):
            return 4 * a @ b

    found = axes().with_metric(Doubled()).dist([1, 0, 0], [-0.6, 0.8, 0])
    assert found == pytest.approx(2 * np.arccos(0.6))


def about_z(x):
    return np.array([[-x[1], x[0], 0]])


@pytest.mark.parametrize(
    ("align", "vertical", "message"),
    [
        (lambda y, x: np.append(x[:2], y[2]), about_z, "`align` leaves the orbit"),
        (lambda y, x: (x + y) / np.linalg.norm(x + y), about_z, "`align` leaves the orbit"),
        (Latitudes().align, None, "`vertical` lacks a direction"),
        (lambda y, x: y, about_z, "does not undo a small move"),
        (lambda y, x: np.where(y[2] < 0, -y, y), None, "`align` (leaves|does not)"),
        (lambda y, x: y, lambda x: [0, 0, 1] - x[2] * x, "not invariant along `vertical`"),
        (lambda y, x: y, lambda x: x, "tangent to Sphere"),
    ],
)
def test_a_false_group_is_refused(align, vertical, message):
    with pytest.raises(rs.InputError, match=message):
        rs.Quotient(rs.Sphere(2), align=align, vertical=vertical).dist([1, 0, 0], [0, 1, 0])


def test_landmarks_that_have_no_shape_are_named():
    landmarks = [[[0, 1], [1, 1], [2, 3]], [[1, 1]] * 3]
    with pytest.raises(rs.InputError, match=r"row 1 .* landmarks all coincide"):
        TRIANGLES.projection(landmarks)
    with pytest.raises(rs.InputError, match=r"row 0 .* through `projection`"):
        rs.frechet_mean(TRIANGLES, landmarks)


def test_a_density_that_changes_along_an_orbit_is_refused():
    with pytest.raises(rs.InputError, match="at one member of an orbit"):
        rs.sample(axes(), lambda x: x[0], rng=0)


def test_a_class_that_aligns_in_its_log_is_told_of_quotient():
    class Axes(rs.Sphere):
        def align(self, point, base_point, sign=None):  # the name is free outside a Quotient
            return np.sign(point @ base_point) * point

        def exp(self, tangent_vec, base_point):
            return super().exp(tangent_vec, base_point)

        def log(self, point, base_point):
            return super().log(self.align(point, base_point), base_point)

    with pytest.raises(rs.InputWarning, match="Quotient"):
        rs.scale([[1, 0, 0], [0.6, 0.8, 0], [-0.8, 0, 0.6]], manifold=Axes(2))
