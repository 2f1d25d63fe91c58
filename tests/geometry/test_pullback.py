"""`PullbackMetric`, against the spaces that it is isometric to."""

import pickle

import numpy as np
import pytest
from own_metrics import from_log_cholesky, log_cholesky
from shapes import HalfPlane

import riemstat as rs
from riemstat.geometry.compiler import compile_geometry, validate_points

P, Q = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([[0.5, -0.4], [-0.4, 3.0]])


def assert_close(found, expected, tolerance=1e-11):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def on_line(forward, inverse=None, **settings):
    return rs.Euclidean(1).with_metric(rs.PullbackMetric(forward, inverse, **settings))


def onto_hyperboloid(p):
    square = p @ p
    return np.array([square + 1, square - 1, 2 * p[0]]) / (2 * p[1])


@pytest.mark.parametrize("inverse", [from_log_cholesky, pytest.param(None, marks=pytest.mark.slow)])
def test_the_pullback_by_log_cholesky_is_the_built_in_metric(inverse):
    ours, known = rs.SPD(2, rs.PullbackMetric(log_cholesky, inverse)), rs.SPD(2, "log-cholesky")
    assert (ours.is_flat, ours.has_no_cut_locus, ours.has_unique_means) == (True, True, True)
    assert all(map(compile_geometry(ours).has_closed_form, ("exp", "log", "parallel_transport")))
    for unit in (1e-8, 1.0, 1e8):
        vector = known.log(unit * Q, unit * P)
        assert_close(ours.log(unit * Q, unit * P) / unit, vector / unit)
        assert_close(ours.exp(vector, unit * P) / unit, Q)


@pytest.mark.slow
def test_newtons_method_goes_far():
    ours, known = rs.SPD(2, rs.PullbackMetric(rs.linalg.logm)), rs.SPD(2, "log-euclidean")
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    ends = np.array([1e30 * Q, 1e-30 * Q, turn @ np.diag([1e3, 1e-4]) @ turn.T])
    assert known.dist(ours.exp(known.log(ends, P), P), ends).max() < 1e-7


def test_newtons_method_keeps_to_its_branch_and_stops_at_the_edge():
    space = on_line(np.sin)
    starts = np.linspace(1.3, 1.57, 200)[:, None]
    assert_close(space.exp((-0.9 - np.sin(starts)) / np.cos(starts), starts), np.arcsin(-0.9))
    with pytest.raises(rs.InputError, match="row 1: the geodesic crosses the edge of the image"):
        space.exp([[0.9], [1.1]], [0.0])


def test_an_inverse_may_not_fold_a_geodesic_back():
    space = on_line(np.sqrt, np.square)
    assert_close(space.exp([-1.0], [1.0]), 0.25)
    with pytest.raises(rs.InputError, match="crosses the edge of the image"):
        space.exp([-3.0], [1.0])


@pytest.mark.slow
def test_a_curved_target_lends_its_curvature():
    space = HalfPlane().with_metric(rs.PullbackMetric(onto_hyperboloid, target=rs.Hyperbolic(2)))
    assert (space.is_flat, space.has_no_cut_locus) == (False, True)
    a, b = np.array([0.3, 1.0]), np.array([-2.0, 0.2])
    r = np.arccosh(1 + np.sum((a - b) ** 2) / (2 * a[1] * b[1]))
    vector = space.log(b, a)
    assert_close(np.linalg.norm(vector) / a[1], r)
    assert_close(space.exp(vector, a), b)
    assert_close(space.scalar_curvature(a), -2)
    assert_close(space.exp_jacobian(vector, a), np.sinh(r) / r)
    along = space.to_frame_coords(vector, a) / r
    radial = np.outer(along, along)
    assert_close(space.dist_hessian(b, a), radial + r / np.tanh(r) * (np.eye(2) - radial))


@pytest.mark.slow
def test_a_great_sphere_in_a_larger_target_has_its_own_volumes():
    metric = rs.PullbackMetric(lambda x: np.append(x, 0), lambda y: y[:3], target=rs.Sphere(3))
    space = rs.Sphere(2).with_metric(metric)
    assert_close(space.exp_jacobian([0, 2, 0], [1, 0, 0]), np.sin(2) / 2)
    with pytest.raises(rs.CutLocusError):
        space.log([-1, 0, 0], [1, 0, 0])


def test_a_solver_in_the_target_is_a_solver_in_the_pullback():
    metric = rs.PullbackMetric(lambda p: 2 * p, target=HalfPlane())
    geometry = compile_geometry(HalfPlane().with_metric(metric))
    assert not any(map(geometry.has_closed_form, ("exp", "log", "parallel_transport")))


def test_a_level_set_in_a_product():
    parabola = rs.LevelSet(lambda p: p[1] - p[0] ** 2, shape=2)
    space = rs.Product(
        rs.Euclidean(1), parabola.with_metric(rs.PullbackMetric(lambda p: p[0] ** 3))
    )
    assert_close(space.dist([0, 1, 1], [24, 2, 4]), 25)
    with pytest.raises(rs.InputError, match="not invertible at"):
        space.dist([0, 1, 1], [24, 0, 0])


def test_a_map_that_runs_in_python():
    def forward(x):
        return np.array([float.fromhex(float(np.sinh(x[0])).hex())])

    with pytest.warns(rs.PerformanceWarning):
        end = on_line(forward).exp([10.0], [0.0])
    assert_close(end, np.arcsinh(10), 1e-9)


def test_a_changed_closure_is_noticed():
    factor = np.array([2.0])
    space = on_line(lambda x: factor * x, lambda y: y / factor)
    assert_close(space.dist([0.0], [1.0]), 2)
    factor[0] = 3.0
    assert_close(space.dist([0.0], [1.0]), 3)


def test_a_trace_that_differs_at_the_data_is_refused():
    def forward(x):
        return x + (1.0 if type(x) is np.ndarray and x[0] > 1000 else 0.0)

    with pytest.raises(rs.InputError, match="when compiled"):
        on_line(forward).dist([1.0], [2000.0])


def test_it_pickles_and_explains_a_direct_call():
    space = pickle.loads(pickle.dumps(on_line(np.sqrt, np.square)))
    assert_close(space.exp([2.0], [1.0]), 4)
    assert repr(space) == "Euclidean(1).with_metric(PullbackMetric(sqrt, square))"
    with pytest.raises(rs.InputError, match="cannot be called directly"):
        space.metric.inner_product([1.0], [1.0], [1.0])


@pytest.mark.parametrize(
    ("forward", "inverse", "points", "message"),
    [
        (np.square, None, [1, 2, 0, 3], r"not invertible at \[0.\]"),
        (np.square, None, [1, 2, -2, 3], "have the same image"),
        (np.square, None, [1, 2, -2.5, 3], "have the same image"),
        (np.sqrt, np.square, [1, -2], r"no finite value at \[-2.\]"),
        (np.sqrt, np.abs, [1, 1, 4, 1], r"not the inverse of `forward`: at x = \[4.\]"),
        (lambda x: np.append(x, x**2), None, [1], "curved"),
        (lambda x: np.append(x, np.abs(x)), None, [1, -1], "curved"),
    ],
)
def test_a_map_that_is_no_isometry_at_the_data_is_refused(forward, inverse, points, message):
    with pytest.raises(rs.InputError, match=message):
        rs.frechet_mean(on_line(forward, inverse), points)


def test_only_the_data_are_judged():
    space = on_line(np.square)
    assert_close(space.dist([-1.0], [-2.0]), 3)
    validate_points(compile_geometry(space), np.array([[1.0], [np.nan], [2.0]]))


def test_diffusions_refuse_a_wrong_inverse():
    space, message = on_line(np.sqrt, np.abs), "not the inverse"
    with pytest.raises(rs.InputError, match=message):
        rs.fit_ou(space, np.arange(1.0, 9.0)[:, None])
    with pytest.raises(rs.InputError, match=message):
        rs.OrnsteinUhlenbeck(space, theta=1, mean=[1], sigma2=1).simulate([4], [0, 1], rng=0)


def test_a_map_into_too_few_dimensions_is_refused():
    with pytest.raises(rs.InputError, match="not invertible: the manifold has 3 dimensions"):
        rs.SPD(2, rs.PullbackMetric(np.diag)).dist(P, Q)
