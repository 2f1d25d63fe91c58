"""`rs.minimize` against optima that are known, and what it says when there is none."""

import numpy as np
import pytest
from objectives import SmoothObjective
from scipy import linalg, special
from shapes import Ellipsoid, HalfPlane, random_spd

import riemstat as rs
from riemstat.geometry.compiler import compile_geometry
from riemstat.optimization.lbfgs import lbfgs

PLANE, SPHERE = rs.Euclidean(2), rs.Sphere(9)


def quadratic_form(matrix):
    return lambda x: x @ matrix @ x


def valley(units, offset):
    return lambda x: (
        100 * ((x / units)[1] - (x / units)[0] ** 2) ** 2 + (1 - x[0] / units[0]) ** 2 + offset
    )


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_both_signs_of_an_eigenvector_are_found(unit):
    matrix = unit * random_spd(np.random.default_rng(0), 1, 10, 100)[0]
    with pytest.warns(rs.NonUniqueWarning, match="2 different points"):
        result = rs.minimize(SPHERE, quadratic_form(matrix), rng=0)
    values, vectors = np.linalg.eigh(matrix)
    assert result.converged and result.value == pytest.approx(values[0], rel=1e-13, abs=0)
    np.testing.assert_allclose(abs(result.point), abs(vectors[:, 0]), atol=1e-7)
    np.testing.assert_allclose(result.ties, [-result.point], atol=1e-7)


@pytest.mark.parametrize("axis", [4, 9])
def test_a_start_on_a_saddle_or_a_maximum(axis):
    result = rs.minimize(SPHERE, quadratic_form(np.diag(np.arange(1.0, 11))), np.eye(10)[axis])
    assert result.value == pytest.approx(1, rel=1e-14)


def test_the_compiled_descent_ends_where_the_plain_one_does():
    a = random_spd(np.random.default_rng(1), 1, 10, 1e3)[0]
    both = lambda x: (x @ a @ x, 2 * (a @ x - (x @ a @ x) * x))
    plain, start = SmoothObjective(compile_geometry(SPHERE), both), np.eye(10)[0]
    expected = lbfgs(plain, plain.at(start), 1e-10, 1000).point
    found = rs.minimize(SPHERE, quadratic_form(a), start).point
    np.testing.assert_allclose(found * np.sign(found @ expected), expected, atol=1e-7)


def test_an_objective_whose_data_change_is_traced_again():
    matrix = np.diag(np.arange(1.0, 11))
    objective, start = quadratic_form(matrix), np.full(10, 0.1**0.5)
    assert rs.minimize(SPHERE, objective, start).value == pytest.approx(1)
    matrix[3, 3] = -2
    assert rs.minimize(SPHERE, objective, start).value == pytest.approx(-2)


def test_entries_in_any_units():
    rng = np.random.default_rng(0)
    for units, offset in zip(10 ** rng.uniform(-8, 8, (40, 2)), [0.0, 100.0] * 20):
        result = rs.minimize(PLANE, valley(units, offset), units * rng.normal(size=2))
        np.testing.assert_allclose(result.point, units, rtol=1e-5)


def test_procrustes():
    a, b = np.random.default_rng(0).normal(size=(2, 8, 3))
    result = rs.minimize(rs.Stiefel(3, 3), lambda q: np.sum((a @ q - b) ** 2), rng=0)
    np.testing.assert_allclose(result.point, linalg.orthogonal_procrustes(a, b)[0], atol=1e-8)


@pytest.mark.slow
def test_the_nearest_correlation_matrix():
    """The example of Higham, "Computing the nearest correlation matrix", on unit rows."""
    target = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    rows = rs.LevelSet(lambda y: np.sum(y**2, axis=1) - 1, shape=(3, 3))
    y = rs.minimize(rows, lambda y: np.sum((y @ y.T - target) ** 2), np.eye(3)).point
    np.testing.assert_allclose((y @ y.T)[0], [1, 0.7607, 0.1573], atol=5e-5)


def test_a_minimum_at_the_origin_is_one_point():
    for offset in (0.0, 1.0):
        result = rs.minimize(PLANE, lambda x, c=offset: x[0] ** 2 + 9 * x[1] ** 2 + c, rng=0)
        np.testing.assert_allclose(result.point, 0, atol=1e-8)


def test_a_minimum_with_no_curvature_is_one_point():
    result = rs.minimize(PLANE, lambda x: 1 + np.sum((x - 1) ** 4), rng=0)
    np.testing.assert_allclose(result.point, 1, atol=1e-3)


def test_no_minimum():
    with pytest.raises(rs.ConvergenceError, match="may have no minimum"):
        rs.minimize(PLANE, lambda x: x[0] + x[1] ** 2, [1, 1])
    with pytest.warns(rs.NonUniqueWarning, match="falling towards infinity"):
        rs.minimize(PLANE, lambda x: 1 + np.exp(-x[0]) + x[1] ** 2, [1, 1])
    with pytest.warns(rs.ConvergenceWarning, match="all of its 3 iterations"):
        result = rs.minimize(PLANE, valley(np.ones(2), 0.0), [-1, 1], max_iterations=3)
    assert not result.converged and "converged=False" in repr(result)


@pytest.mark.parametrize(
    ("objective", "start", "message"),
    [
        (3, None, "must be a function"),
        (lambda x: x, None, "must return one number"),
        (lambda x: np.nan, None, "not finite at any"),
        (lambda x: np.inf, [1, 2], "is inf at `start`"),
        (np.sum, [1, 2, 3], "`start` must have shape"),
    ],
)
def test_bad_input(objective, start, message):
    with pytest.raises(rs.InputError, match=message):
        rs.minimize(PLANE, objective, start)


@pytest.mark.slow
def test_on_other_geometries():
    result = rs.minimize(Ellipsoid([1, 2, 3]), np.sum, rng=0)
    np.testing.assert_allclose(result.point, -np.array([1, 4, 9]) / np.sqrt(14), atol=1e-7)

    result = rs.minimize(rs.FlatTorus(2), lambda x: np.cos(x[0]) - np.cos(x[1] - 1), rng=0)
    np.testing.assert_allclose(abs(result.point), [np.pi, 1], atol=1e-7)

    for sds in ([1e-4] * 3, [1e4] * 3, [1e4, 1, 1e-4], [1e6, 1, 1e-6], [1e-8, 1, 1e8]):
        sample = np.outer(sds, sds) * random_spd(np.random.default_rng(1), 1, 3, 1e3)[0]
        deviance = lambda p, s=sample: np.linalg.slogdet(p)[1] + np.trace(np.linalg.solve(p, s))
        for start in (np.eye(3), np.diag(np.square(sds))):
            np.testing.assert_allclose(rs.minimize(rs.SPD(3), deviance, start).point, sample, 1e-6)

    shapes = rs.KendallShapes(4, 2)
    aim = shapes.random_point(rng=1)
    closeness = lambda x: -(np.sum(x * aim) ** 2) - np.sum(x * aim[:, ::-1] * [1, -1]) ** 2
    assert shapes.dist(rs.minimize(shapes, closeness, rng=0).point, aim) < 1e-7
    with pytest.raises(rs.InputError, match="over one orbit"):
        rs.minimize(shapes, lambda x: x[0, 0], rng=0)


@pytest.mark.slow
def test_an_edge_and_a_kink_are_not_taken_for_smooth_minima():
    with pytest.raises(rs.ConvergenceError, match="edge"):
        rs.minimize(HalfPlane(), lambda x: x[0] ** 2 + x[1], [1, 1])
    with pytest.raises(rs.ConvergenceError, match="kink"):
        rs.minimize(PLANE, lambda x: 5 * abs(x[0] - x[1]) + (x[0] + x[1] - 1) ** 2, [3, 1])


@pytest.mark.slow
def test_an_objective_that_runs_in_python():
    objective = lambda x: special.airy(x[0])[0] + (x[1] - 2) ** 2
    with pytest.warns(rs.PerformanceWarning):
        result = rs.minimize(PLANE, objective, [-3, 0])
    np.testing.assert_allclose(result.point, [special.ai_zeros(2)[1][1], 2], atol=1e-6)


def least_squares(x, y):
    return lambda b: np.sum((x @ b - y) ** 2)


@pytest.mark.parametrize("noise", [0.0, 1.0])
@pytest.mark.parametrize(
    ("low", "high", "degree"),
    [(1990, 2020, 2), (1990, 2020, 3), (280, 310, 3), (1.7e9, 1.7e9 + 86400, 1)],
)
def test_an_oblique_valley_is_followed_to_its_end(low, high, degree, noise):
    t, z = np.linspace(low, high, 30), np.linspace(-2, 2, 30)
    x, y = np.vander(t, degree + 1), z**degree + noise * np.random.default_rng(0).normal(size=30)
    expected = np.polyval(np.polyfit(z, y, degree), z)
    for start in (np.zeros(degree + 1), None):
        result = rs.minimize(rs.Euclidean(degree + 1), least_squares(x, y), start, rng=0)
        np.testing.assert_allclose(x @ result.point, expected, atol=1e-5)


@pytest.mark.slow
def test_an_oblique_valley_among_many_dimensions():
    rng, t = np.random.default_rng(0), np.linspace(1990, 2020, 400)
    others, y = rng.normal(size=(400, 147)), 0.01 * (t - 2000) ** 2 + rng.normal(size=400)
    least = np.linalg.lstsq(np.c_[np.vander(t - 2005, 3), others], y)[1][0]
    objective = least_squares(np.c_[np.vander(t, 3), others], y)
    assert rs.minimize(rs.Euclidean(150), objective, np.zeros(150)).value == pytest.approx(least)


def test_a_valley_that_float64_cannot_resolve_is_told_of():
    z = np.linspace(-2, 2, 30)
    with pytest.warns(rs.RiemstatWarning, match="float64"):
        objective = least_squares(np.vander(1.7e9 + z, 4), z**3)
        rs.minimize(rs.Euclidean(4), objective, np.zeros(4), max_iterations=9999)


@pytest.mark.slow
def test_an_edge_does_not_trap_the_descent():
    rng = np.random.default_rng(9)
    q, aim = rng.normal(size=(60, 30)), rng.lognormal(size=30)
    result = rs.minimize(rs.Positive(30), lambda x: np.sum((q @ (x - aim)) ** 2), np.ones(30))
    np.testing.assert_allclose(result.point, aim, rtol=1e-9)


@pytest.mark.slow
def test_the_point_offered_at_an_edge_is_the_lowest():
    target = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])  # Higham's, as above
    with pytest.warns(rs.ConvergenceWarning, match="falls towards an edge"):
        nearness = lambda c: np.sum((c - target) ** 2)
        result = rs.minimize(rs.Correlation(3), nearness, np.eye(3), max_iterations=2000)
    np.testing.assert_allclose(result.point[0], [1, 0.7607, 0.1573], atol=5e-5)

    named = rs.Product(mu=rs.Euclidean(1), s=rs.Positive(2))
    nearness = lambda p: (p["mu"][0] - 2) ** 2 + np.sum((p["s"] - np.array([1, -1])) ** 2)
    with pytest.warns(rs.ConvergenceWarning, match="falls towards an edge"):
        result = rs.minimize(named, nearness, {"mu": [0], "s": [3, 1]}, max_iterations=1000)
    np.testing.assert_allclose(result.point, [2, 1, 0], atol=1e-6)
