"""`MeanValueSurface` as a manifold, against linear algebra and closed forms."""

import numpy as np
import pandas as pd
import pytest
from monte_carlo import assert_mean
from regression_models import CONCENTRATION, RATE, growing_wave, michaelis_menten
from scipy.optimize import Bounds

import riemstat as rs

X = np.array([0.5, 1, 2, 4])
CORRELATED = 0.6 ** np.abs(np.subtract.outer(range(4), range(4))) * np.outer(X, X)


def enzyme(x=X, **options):
    return rs.MeanValueSurface.from_curve(michaelis_menten, x, **options)


def information(top, half, covariance):
    jacobian = np.column_stack([X / (half + X), -top * X / (half + X) ** 2])
    return jacobian.T @ np.linalg.solve(covariance, jacobian)


@pytest.mark.parametrize(
    ("given", "matrix"), [(4, 4 * np.eye(4)), (list(X), np.diag(X)), (CORRELATED, CORRELATED)]
)
def test_the_metric_is_the_information_and_the_area_is_jeffreys_prior(given, matrix):
    surface, expected = enzyme(covariance=given), information(3, 0.7, matrix)
    metric = surface.inner_product(np.eye(2)[:, None], np.eye(2), [3, 0.7])
    np.testing.assert_allclose(metric, expected, rtol=1e-12)
    assert surface.area_density([3, 0.7]) == pytest.approx(np.sqrt(np.linalg.det(expected)))


def test_projection_is_generalized_least_squares():
    surface = rs.MeanValueSurface(lambda t: t[0] + t[1] * X, dim=2, covariance=CORRELATED)
    design, y = np.vander(X, 2, increasing=True), np.array([[1.0, 3, 2, 5], [0, 1, 0, 1]])
    weighted = np.linalg.solve(CORRELATED, design)
    expected = np.linalg.solve(weighted.T @ design, weighted.T @ y.T).T
    np.testing.assert_allclose(surface.projection(y), expected, rtol=1e-10)


def test_projection_finds_the_published_estimate_with_no_start():
    estimate = enzyme(CONCENTRATION).projection(RATE)
    np.testing.assert_allclose(estimate, [212.683743, 0.06412128], rtol=1e-7)


def test_projection_refuses_a_minimum_at_infinity():
    surface = rs.MeanValueSurface(lambda t: np.exp(-t[0] * X), dim=1)
    with pytest.raises(rs.ConvergenceError, match="projection"):
        surface.projection(-np.ones(4))


class Circle(rs.MeanValueSurface):
    def __init__(self, size, **options):
        self.size = size
        super().__init__(dim=1, **options)

    def mean(self, theta):
        return self.size * np.array([np.cos(theta[0]), np.sin(theta[0])])


def test_a_subclass_writes_mean_and_changes_are_seen():
    circle = Circle(6.0, covariance=4.0)
    np.testing.assert_allclose(circle.radius_of_curvature([0.1, 0.2, 0.3]), 3)
    assert circle.exp([0.5], [0.2]) == pytest.approx(0.7)
    assert circle.with_covariance(9).radius_of_curvature(0.1) == pytest.approx(2)
    assert circle.radius_of_curvature(0.1) == pytest.approx(3)
    circle.size, circle.covariance = 10.0, 25.0
    assert circle.radius_of_curvature(0.1) == pytest.approx(2)


def test_radius_of_curvature_of_pazmans_example():
    surface = rs.MeanValueSurface(growing_wave, dim=2)
    radii = surface.radius_of_curvature([[0.5, 1], [0.3, 2]])
    np.testing.assert_allclose(radii, [30.17331697, 8.41965517], rtol=1e-9)
    with pytest.raises(rs.InputError, match="not finite at row 1 of `theta`"):
        surface.radius_of_curvature([[0.5, 1], [500, 1]])


def test_radius_of_curvature_takes_the_sharpest_of_all_directions():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    form = turn @ np.diag([0.5, -0.51, 0.1, 0, 0.49]) @ turn.T
    graph = rs.MeanValueSurface(lambda t: np.append(t, t @ form @ t / 2), dim=5)
    assert graph.radius_of_curvature(np.zeros(5)) == pytest.approx(1 / 0.51, rel=1e-9)


def test_radius_is_infinite_on_a_plane_and_zero_where_rank_is_lost():
    plane = rs.MeanValueSurface(lambda t: np.exp(t[0]) + t[1] ** 3 * X, dim=2)
    assert plane.radius_of_curvature([[1, 2], [1, 0]]).tolist() == [np.inf, 0]


def test_names_and_bounds_of_a_curve():
    assert enzyme().names == ("top", "half")
    for bounds in ({"half": (0, 9)}, Bounds([-np.inf, 0], [np.inf, 9]), [(None, None), (0, 9)]):
        assert enzyme(bounds=bounds).bounds.tolist() == [[-np.inf, np.inf], [0, 9]]
    curve = rs.MeanValueSurface.from_curve
    assert curve(lambda x, a, *b: x, X, dim=3).names == ("a", "b0", "b1")
    assert curve(lambda x, a, b=1: x, X, names=["slope"]).names == ("slope",)


def test_a_table_of_predictors_is_copied_and_compiled():
    table = pd.DataFrame({"dose": X, "group": list("abab"), "unused": np.nan})
    surface = rs.MeanValueSurface.from_curve(
        lambda x, slope, shift: slope * x.dose + shift * (x["group"] == "b"), table
    )
    table["dose"] = 0.0
    np.testing.assert_allclose(surface.mean([2, 10]), [1, 12, 4, 18])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: enzyme(covariance=[[1, 2], [2, 1]]), "not positive definite.*-1"),
        (lambda: enzyme(covariance=np.ones((4, 4))), "not positive definite"),
        (lambda: enzyme(covariance=[1, 1, 0, 1]), "row 2 of `covariance`.*not positive definite"),
        (lambda: enzyme(covariance=np.linalg.cholesky(CORRELATED)), "not symmetric"),
        (lambda: enzyme(covariance=np.ones((4, 2))), "square matrix"),
        (lambda: enzyme(covariance=[1, np.nan]), "row 1 of `covariance` holds NaN"),
        (lambda: enzyme(covariance=[1, 1]).mean([1, 1]), "lengths differ"),
        (lambda: enzyme(np.ones((3, 2))).mean([1, 1]), "must return a vector"),
        (lambda: enzyme([1, np.nan, 2]), "row 1 of `xdata` holds NaN"),
        (lambda: enzyme(bounds={"tpo": (0, 1)}), "'tpo'.*top, half"),
        (lambda: enzyme(names=["a", "a"]), "different strings"),
        (lambda: enzyme(dim=3), "takes 2 parameters"),
        (lambda: enzyme(bounds=(0, 9)).radius_of_curvature([10, 1]), "outside its bounds"),
        (lambda: rs.MeanValueSurface.from_curve(lambda x, *p: x, X), "pass `dim`"),
        (lambda: rs.MeanValueSurface(dim=2), "needs `mean`"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(rs.InputError, match=message):
        make()


@pytest.mark.slow
def test_it_obeys_the_laws_of_a_manifold():
    points = np.random.default_rng(0).uniform([2.5, 0.6], [3.5, 0.9], (6, 2))
    assert rs.check_manifold(enzyme(covariance=CORRELATED / 100), points, rng=0).passed


@pytest.mark.slow
def test_sampling_gives_jeffreys_prior_and_the_mean_is_taken_along_the_surface():
    # The means run along a line, at a speed in proportion to θ².
    surface = rs.MeanValueSurface(lambda t: t[0] ** 3 * X, dim=1, bounds=(1, 2), covariance=X)
    draws = rs.sample(surface, draws=4000, rng=0)
    assert_mean(draws.points[..., 0] ** 3, 4.5, error_under=0.06)
    centre = rs.frechet_mean(surface, [1.1, 1.5, 1.9]).point
    assert centre == pytest.approx(np.cbrt((1.1**3 + 1.5**3 + 1.9**3) / 3), rel=1e-8)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (([0, 0], [300, 9]), [[0, 300], [0, 9]]),
        (([5, 1], np.inf), [[5, np.inf], [1, np.inf]]),
        ((0, [300, 9]), [[0, 300], [0, 9]]),
        ([(0, 300), (0, 9)], [[0, 300], [0, 9]]),
        ([(0, 1), (5, None)], [[0, 1], [5, np.inf]]),
        (([0, 1], [1, 2]), [[0, 1], [1, 2]]),
    ],
)
def test_bounds_with_one_meaning_are_read_in_either_layout(bounds, expected):
    assert enzyme(bounds=bounds).bounds.tolist() == expected


def test_bounds_with_two_meanings_are_not_guessed():
    for bounds in (([0, 1], [5, 9]), [(0, 1), (5, 9)], np.array([[0, 1], [5, 9]])):
        with pytest.raises(rs.InputError, match=r"two ways.*'top': \(0.0, 5.0\).*\(0.0, 1.0\)"):
            enzyme(bounds=bounds)
    with pytest.raises(rs.InputError, match="low < high"):
        enzyme(bounds=[(5, 1), (10, 20)])
    three = rs.MeanValueSurface.from_curve(lambda x, a, b, c: a * x, X, bounds=([0, 1, 2], 9))
    assert three.bounds.tolist() == [[0, 9], [1, 9], [2, 9]]


def test_a_column_of_booleans_stays_a_mask():
    table = pd.DataFrame({"x": X, "treated": X > 1})
    surface = rs.MeanValueSurface.from_curve(lambda d, a, b: a * d.treated + b * ~d.treated, table)
    assert surface.mean([3, 7]).tolist() == [7, 7, 3, 3]
