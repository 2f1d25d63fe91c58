"""The built-in geometries on hard inputs, and the calling conventions of every method."""

import pickle

import autograd
import jax
import numpy as np
import pytest
from scipy import stats

import riemstat as rs

SPHERE, E1, E2 = rs.Sphere(2), np.array([1.0, 0.0, 0.0]), np.array([0.0, 1.0, 0.0])


def test_antipodes():
    with pytest.raises(rs.CutLocusError, match="cut locus"):
        SPHERE.log(-E1, E1)
    assert SPHERE.dist(-E1, E1) == pytest.approx(np.pi, abs=1e-15)


def test_tiny_distances():
    assert SPHERE.dist(E1, [1, 1e-9, 0]) == pytest.approx(1e-9, rel=1e-12)
    points = SPHERE.random_point(100, rng=0)
    assert np.all(SPHERE.dist(points, points) == 0)
    assert rs.Hyperbolic(2).dist(E1, [1, 1e-9, 0]) == pytest.approx(1e-9, rel=1e-12)


@pytest.mark.parametrize("grad", [jax.grad, autograd.grad])
def test_gradient_of_the_squared_distance_at_zero(grad):
    with jax.enable_x64(True):
        assert np.all(grad(lambda x: SPHERE.dist(x, E1) ** 2)(E1) == 0)
        assert np.all(grad(lambda x: SPHERE.squared_dist(x, E1))(E1) == 0)


@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean"])
def test_spd_gradient_at_repeated_eigenvalues(metric):
    space, other = rs.SPD(2, metric), np.array([[2.0, 1.0], [1.0, 2.0]])
    with jax.enable_x64(True):
        gradient = jax.grad(lambda b: space.dist(b, other) ** 2)(np.eye(2))
    np.testing.assert_allclose(gradient, -np.log(3))


def test_spd_hard_values():
    thin, turn = np.diag([1, 1e-10]), np.array([[0.6, -0.8], [0.8, 0.6]])
    pair = np.array([thin, turn @ thin @ turn.T])
    np.testing.assert_allclose(rs.SPD(2).dist(pair, pair[::-1]), 31.93233, atol=1e-5)
    np.testing.assert_allclose(rs.SPD(1).log([[4]], [[2]]), [[2 * np.log(2)]])
    swap, base = 1e-13 * np.array([[0, 1], [1, 0]]), 1e-13 * np.diag([3, 6])
    assert rs.SPD(2, "log-euclidean").norm(swap, base) == pytest.approx(np.sqrt(2) * np.log(2) / 3)


def test_broadcasting():
    a, b = SPHERE.random_point(4, rng=1), SPHERE.random_point(5, rng=2)
    np.testing.assert_allclose(SPHERE.dist(a[:, None], b), np.arccos(a @ b.T))
    path = SPHERE.geodesic(E1, E2, t=[0, 1 / 3, 1])
    np.testing.assert_allclose(path, [E1, [np.sqrt(0.75), 0.5, 0], E2], atol=1e-15)
    assert SPHERE.log(np.empty((0, 3)), E1).shape == (0, 3)
    assert path.flags.writeable


def test_single_precision_and_lists_are_accepted():
    points = SPHERE.random_point(1000, rng=3)
    rounded = points.astype(np.float32)
    assert SPHERE.belongs(rounded).all()
    np.testing.assert_allclose(SPHERE.dist(rounded, [1, 0, 0]), np.arccos(points[:, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SPHERE.dist([1, 0], E1), r"`point_a` must have shape \(..., 3\)"),
        (lambda: SPHERE.dist(np.eye(3), np.eye(3)[:2]), "do not broadcast"),
        (lambda: SPHERE.log([E2, 2 * E2], E1), "row 1 of `point` is not on"),
        (lambda: SPHERE.log(E2, [1, np.nan, 0]), "`base_point` holds NaN"),
        (lambda: SPHERE.exp(E1, E1), "not tangent"),
        (lambda: SPHERE.dist("north", E1), "real numbers"),
        (lambda: rs.SPD(2).dist([[1, 0.5], [0, 1]], np.eye(2)), "not symmetric"),
        (lambda: rs.SPD(2, "affine"), "must be one of"),
        (lambda: rs.Torus(1, 2), "less than `major`"),
        (lambda: rs.Manifold(2), "must define `inner_product"),
        (lambda: rs.LevelSet(shape=3), "needs a `constraint`"),
        (lambda: SPHERE.dist(np.broadcast_to(E1, (10**6, 1, 3)), np.tile(E1, (10**6, 1))), "GB"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rs.InputError, match=message):
        call()


def test_a_thin_manifold_must_say_how_it_sits_in_space():
    class Incomplete(rs.Manifold):
        def inner_product(self, a, b, base_point):
            return a @ b

    with pytest.raises(rs.InputError, match="must define `to_tangent`"):
        Incomplete(2, 3)


def test_an_override_with_its_arguments_swapped_is_refused():
    with pytest.raises(rs.InputError, match="in the order point, base_point"):

        class Swapped(rs.Euclidean):
            def log(self, base_point, point):
                return point - base_point


@pytest.mark.parametrize("radius", [0.9, 3, 20])
def test_hyperbolic_distances_far_from_the_origin(radius):
    at = lambda r, angle=1.0: [np.cosh(r), np.sinh(r) * np.cos(angle), np.sinh(r) * np.sin(angle)]
    plane, rounding = rs.Hyperbolic(2), 1e-15 * np.exp(radius)  # that of the points themselves
    assert plane.dist(at(radius), at(radius + 0.5)) == pytest.approx(0.5, abs=rounding)
    across = 2 * np.arcsinh(np.sinh(radius) * np.sin(0.25))
    assert plane.dist(at(radius), at(radius, 1.5)) == pytest.approx(across, rel=1e-10)


def test_random_points_are_uniform():
    torus = rs.Torus(1, 0.9)
    tube, axis = torus.to_coords(torus.random_point(20_000, rng=4)).T
    assert stats.kstest(tube, lambda t: (t + 0.9 * np.sin(t)) / (2 * np.pi)).pvalue > 1e-3
    assert stats.kstest(axis, stats.uniform(0, 2 * np.pi).cdf).pvalue > 1e-3
    assert stats.kstest(SPHERE.random_point(20_000, rng=4)[:, 2], "uniform", (-1, 2)).pvalue > 1e-3


def test_product_joins_its_factors():
    space = rs.Product(SPHERE, rs.SPD(1))
    assert space.dist([*E1, 1], [*E2, np.e]) == pytest.approx(np.hypot(np.pi / 2, 1))
    assert [part.shape for part in space.split(np.ones((7, 4)))] == [(7, 3), (7, 1, 1)]


def test_a_new_metric_outdates_the_parents_closed_forms():
    class Stretched(rs.Euclidean):
        def inner_product(self, a, b, base_point):
            return np.exp(2 * base_point[0]) * a @ b

    assert Stretched(1).dist([0], [1]) == pytest.approx(np.e - 1, rel=1e-9)


def test_a_new_constraint_outdates_the_parents_closed_forms():
    class Wide(rs.Sphere):
        def constraint(self, x):
            return x @ x - 4

    np.testing.assert_allclose(Wide(2).exp(np.pi * E2, 2 * E1), 2 * E2, atol=1e-9)
    np.testing.assert_allclose(np.linalg.norm(Wide(2).random_point(5, rng=0), axis=1), 2)


def test_a_users_closed_form_gets_broadcasting_and_can_call_super():
    class Backwards(rs.Sphere):
        def exp(self, tangent_vec, base_point):
            return super().exp(-tangent_vec, base_point)

    ends = Backwards(2).exp([np.pi / 2 * E2, 0 * E2], E1)
    np.testing.assert_allclose(ends, [-E2, E1], atol=1e-15)


def test_a_used_manifold_can_be_pickled():
    SPHERE.dist(E1, E2)
    assert pickle.loads(pickle.dumps(SPHERE)).dist(E1, E2) == pytest.approx(np.pi / 2)
