"""Fréchet means and medians against closed forms, brute force and pyRiemann."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize
from shapes import Ellipsoid, FisherSimplex, random_spd

import riemstat as rs

SPHERE = rs.Sphere(2)
CENTRES = [(rs.frechet_mean, 2), (rs.frechet_median, 1)]


def whitened_log(matrix, base):
    values, vectors = linalg.eigh(matrix, base)
    root = np.linalg.cholesky(base).T @ vectors
    return root * np.log(values) @ root.T


@pytest.mark.parametrize(("centre", "power"), CENTRES)
@pytest.mark.parametrize("seed", range(3))
def test_scattered_points_on_the_sphere_against_brute_force(centre, power, seed):
    rng = np.random.default_rng(seed)
    points, weights = SPHERE.random_point(40, rng=rng), rng.uniform(size=40)
    cost = lambda x: np.arccos((x @ points.T).clip(-1, 1)) ** power @ weights / weights.sum()
    result = centre(SPHERE, points, weights)
    assert cost(result.point) <= cost(SPHERE.random_point(100_000, rng=rng)).min()
    assert result.converged
    assert result.gradient_norm < 1e-10
    assert [result.mean_distance, result.variance][power - 1] == pytest.approx(cost(result.point))


def test_the_circle_has_many_local_means():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 30)
    candidates = angles.mean() + 2 * np.pi * np.arange(30) / 30
    costs = np.mean(np.angle(np.exp(1j * (candidates[:, None] - angles))) ** 2, axis=1)
    result = rs.frechet_mean(rs.Sphere(1), np.column_stack([np.cos(angles), np.sin(angles)]))
    assert result.variance == pytest.approx(costs.min(), rel=1e-12)


def test_ties_are_reported():
    angles = 2 * np.pi * np.arange(3) / 3
    equator = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(3)])
    with pytest.warns(rs.NonUniqueWarning):
        np.testing.assert_allclose(
            abs(rs.frechet_mean(SPHERE, equator).point), [0, 0, 1], atol=1e-9
        )
    with pytest.warns(rs.NonUniqueWarning):
        assert rs.frechet_median(SPHERE, equator).mean_distance == pytest.approx(4 * np.pi / 9)
    with pytest.warns(rs.NonUniqueWarning):
        assert abs(rs.frechet_mean(SPHERE, [[1, 0, 0], [-1, 0, 0]]).point[0]) < 1e-9
    with pytest.warns(rs.NonUniqueWarning, match="middle"):
        assert rs.frechet_median(rs.Euclidean(1), [1, 2, 4, 100]).point == pytest.approx(3)


@pytest.mark.parametrize(("centre", "power"), CENTRES)
def test_one_point_and_copies_of_it(centre, power):
    for points in ([0, 0.6, 0.8], [[0, 0.6, 0.8]] * 3):
        result = centre(SPHERE, points)
        np.testing.assert_allclose(result.point, [0, 0.6, 0.8], atol=1e-15)
        assert result.variance < 1e-30


def test_a_median_on_a_point_and_next_to_one():
    plane, corners = rs.Euclidean(2), np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    result = rs.frechet_median(plane, corners, [1.415, 1, 1])  # just over the others' pull, √2
    assert np.all(result.point == 0)
    assert result.gradient_norm == 0
    balance = lambda t: 1.414 * np.sqrt(2) + 2 * (2 * t - 1) / np.hypot(t, 1 - t)
    exact = optimize.brentq(balance, 0, 0.5, xtol=1e-16)
    np.testing.assert_allclose(rs.frechet_median(plane, corners, [1.414, 1, 1]).point, exact, 1e-6)


@pytest.mark.parametrize("n", [15, pytest.param(64, marks=pytest.mark.slow)])
def test_large_matrices(n):
    matrices = random_spd(np.random.default_rng(0), 100, n, 1e3)
    mean = rs.frechet_mean(rs.SPD(n), matrices).point
    assert np.linalg.norm(np.mean([whitened_log(m, mean) for m in matrices], axis=0)) < 1e-9


def test_badly_conditioned_matrices_in_exact_arithmetic():
    matrices = random_spd(np.random.default_rng(1), 20, 2, 1e12)
    mean = rs.frechet_mean(rs.SPD(2), matrices).point
    with mpmath.workdps(50):
        whiten = mpmath.cholesky(mpmath.matrix(mean)) ** -1
        spectra = [mpmath.eigsy(whiten * mpmath.matrix(m) * whiten.T) for m in matrices]
        logs = [q * mpmath.diag(values.apply(mpmath.log)) * q.T for values, q in spectra]
        gradient = mpmath.norm(sum(logs[1:], logs[0])) / 20
    assert gradient < 1e12 * np.finfo(float).eps


def test_matrices_that_share_a_bad_condition():
    rng = np.random.default_rng(2)
    squash = np.linalg.qr(rng.standard_normal((2, 2)))[0] * [1, 1e-6]
    round_ones = random_spd(rng, 20, 2, 3)
    result = rs.frechet_mean(rs.SPD(2), squash @ round_ones @ squash.T)
    expected = squash @ rs.frechet_mean(rs.SPD(2), round_ones).point @ squash.T
    assert rs.SPD(2).dist(result.point, expected) < 1e-3


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_commuting_matrices_in_any_unit(unit):
    mean = rs.frechet_mean(rs.SPD(2), unit * np.array([np.diag([np.e**2, 1]), np.eye(2)])).point
    np.testing.assert_allclose(mean / unit, np.diag([np.e, 1]), atol=1e-12)
    assert np.array_equal(mean, mean.T)


def test_against_pyriemann():
    from pyriemann.geometry import mean, median

    rng = np.random.default_rng(3)
    matrices, weights = random_spd(rng, 300, 2, 30), rng.uniform(size=300)
    for ours, peer in [
        (rs.frechet_mean(rs.SPD(2), matrices, weights), mean.mean_riemann),
        (rs.frechet_mean(rs.SPD(2, "log-euclidean"), matrices, weights), mean.mean_logeuclid),
    ]:
        np.testing.assert_allclose(ours.point, peer(matrices, sample_weight=weights), atol=1e-6)
    peer = median.median_riemann(matrices, weights=weights, tol=1e-12, maxiter=500)
    np.testing.assert_allclose(
        rs.frechet_median(rs.SPD(2), matrices, weights).point, peer, atol=1e-6
    )


@pytest.mark.parametrize(("centre", "power"), CENTRES)
def test_derived_geodesics_give_the_closed_forms_answer(centre, power):
    points = SPHERE.projection(np.random.default_rng(4).normal([0, 0, 1], 0.5, (150, 3)))
    result = centre(Ellipsoid([1, 1, 1]), points)
    np.testing.assert_allclose(result.point, centre(SPHERE, points).point, atol=1e-9)
    assert result.gradient_norm < 1e-10


def test_a_cluster_at_the_limit_of_rounding():
    points = SPHERE.projection(np.random.default_rng(0).normal([0.3, 0.5, 1], 1e-9, (50, 3)))
    mean = rs.frechet_mean(Ellipsoid([1, 1, 1]), points).point
    np.testing.assert_allclose(mean, points.mean(axis=0), rtol=0, atol=1e-14)


@pytest.mark.slow
def test_the_mean_follows_a_users_metric():
    points = np.random.default_rng(5).dirichlet([2, 3, 4], 20)
    on_sphere = rs.frechet_mean(SPHERE, np.sqrt(points)).point
    np.testing.assert_allclose(rs.frechet_mean(FisherSimplex(), points).point, on_sphere**2, 1e-8)


@pytest.mark.parametrize(("centre", "power"), CENTRES)
def test_weights_are_repeats_and_inputs_are_left_alone(centre, power):
    points = np.float32(SPHERE.projection(np.random.default_rng(6).normal([0, 0, 2], 1, (5, 3))))
    weights, before = np.array([2.0, 0.0, 1.0, 3.0, 2.0]), points.copy()
    repeated = centre(SPHERE, np.repeat(points, [2, 0, 1, 3, 2], axis=0).tolist())
    np.testing.assert_allclose(centre(SPHERE, points, weights).point, repeated.point, atol=1e-9)
    assert weights.tolist() == [2, 0, 1, 3, 2]
    assert np.array_equal(points, before)


def test_stopping_early_is_never_silent():
    matrices = random_spd(np.random.default_rng(7), 30, 2, 1e4)
    with pytest.warns(rs.ConvergenceWarning, match="max_iterations"):
        assert not rs.frechet_mean(rs.SPD(2), matrices, max_iterations=1).converged


def test_a_mean_outside_the_support_is_an_error():
    class Ring(rs.Euclidean):
        def belongs(self, point):
            return point @ point > 1

    with pytest.raises(rs.ConvergenceError, match="outside the support"):
        rs.frechet_mean(Ring(2), [[2, 0], [-2, 0.1], [0, 1.5]])


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        ([], None, "holds no points"),
        ([[1, 0]], None, r"shape \(N, 3\)"),
        ([[1, 0, 0], [np.nan, 0, 0]], None, "row 1 of `points` holds NaN"),
        ([[1, 0, 0], [2, 0, 0]], None, "row 1 of `points` is not on Sphere.*length is 2"),
        (np.eye(3), [1, -1, 1], "row 1 of `weights` is negative"),
        (np.eye(3), [1, np.nan, 1], "row 1 of `weights` holds NaN"),
        (np.eye(3), [0, 0, 0], "all zero"),
        (np.eye(3), [1, 1], "each of the 3 points"),
    ],
)
def test_bad_input(points, weights, message):
    with pytest.raises(rs.InputError, match=message):
        rs.frechet_mean(SPHERE, points, weights)


def test_weights_are_not_matched_wrongly():
    table = pd.DataFrame([0.0, 10.0], index=["a", "b"])
    with pytest.raises(rs.InputError, match="another order"):
        rs.frechet_mean(rs.Euclidean(1), table, pd.Series({"b": 9, "a": 1}))
    with pytest.raises(rs.InputError, match="each of the 6 points"):
        rs.frechet_mean(rs.Euclidean(1), np.ones((2, 3, 1)), np.ones((3, 2)))


def test_a_singular_matrix_is_named_with_its_eigenvalue():
    with pytest.raises(rs.InputError, match="row 1 of `points`.*smallest eigenvalue is 0"):
        rs.frechet_mean(rs.SPD(2), [np.eye(2), np.ones((2, 2))])
