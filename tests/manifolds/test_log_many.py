"""The shortcut for many affine-invariant logs: right in exact arithmetic, or it declines."""

import mpmath
import numpy as np
import pytest
from shapes import random_spd

import riemstat as rs
from riemstat._engine.compiling.cache import compiled
from riemstat.geometry.compiler import compile_geometry


@compiled
def quick_logs(geometry, points, base_point):
    return geometry.log_many(points, base_point)


def relative_errors(log, square, point, base):
    with mpmath.workdps(80):
        whiten = mpmath.cholesky(mpmath.matrix(base), tol=0) ** -1
        values, vectors = mpmath.eigsy(whiten * mpmath.matrix(point) * whiten.T)
        exact = vectors * mpmath.diag(values.apply(mpmath.log)) * vectors.T
        miss, length = whiten * mpmath.matrix(log) * whiten.T - exact, mpmath.norm(exact)
        return float(mpmath.norm(miss) / length), abs(float(mpmath.sqrt(square) / length - 1))


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9])
def test_each_row_is_accurate_or_declined(n):
    rng, geometry = np.random.default_rng(n), compile_geometry(rs.SPD(n))
    easy = [(1 + 1e-12, 1), (1 + 1e-9, 1), (1.3, 1), (1, 2), (20, 0.2), (3, 1e40)]
    hard = [(1e3, 0.03), (1e4, 1), (1e6, 1e-3), (1e12, 1e-6), (1e12, 1), (3, 1e-9), (3, 1e200)]
    for condition in (3, 1e3, 1e12):
        units = 10.0 ** rng.uniform(-8, 8, (n, 1))
        factor = units * np.linalg.cholesky(random_spd(rng, 1, n, condition)[0])
        ratios = [size * random_spd(rng, 1, n, spread)[0] for spread, size in easy + hard]
        matrices = factor @ np.array([np.eye(n), *ratios]) @ factor.T
        matrices = (matrices + matrices.mT) / 2
        logs, squares = quick_logs(geometry, matrices, matrices[0])
        assert squares[0] == 0
        assert not logs[0].any()
        assert condition > 3 or np.isfinite(squares[: 1 + len(easy)]).all()
        for row in np.flatnonzero(squares > 0):
            assert max(relative_errors(logs[row], squares[row], matrices[row], matrices[0])) < 1e-12


@pytest.mark.parametrize("n", [3, 4])
def test_eigenvalues_that_nearly_coincide(n):
    for spread in (1e-6, 1e-7, 1e-8, 1e-10):
        points = np.repeat(2 * random_spd(np.random.default_rng(n), 1, n, 1 + spread), 14, axis=0)
        logs, squares = quick_logs(compile_geometry(rs.SPD(n)), points, np.eye(n))
        errors = relative_errors(logs[0], 1.0, points[0], np.eye(n))
        assert np.isnan(squares[0]) or errors[0] < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(("n", "count"), [(2, 13_000), (3, 700), (9, 150)])
def test_a_mean_of_easy_and_hard_rows_in_many_blocks(n, count):
    """Matrices and their inverses have the identity as their mean, and known distances from it."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
    logs = rng.uniform(-1, 1, (count, 1, n))
    axes[::50], logs[::50, 0, 0] = np.eye(n), np.log(1e12)  # diagonal, and so free of rounding
    matrices = np.concatenate([axes * np.exp(sign * logs) @ axes.mT for sign in (1, -1)])
    result = rs.frechet_mean(rs.SPD(n), matrices)
    np.testing.assert_allclose(result.point, np.eye(n), rtol=0, atol=1e-11)
    assert result.variance == pytest.approx(np.sum(logs**2) / count, rel=1e-12)


def test_a_subclass_does_not_take_its_parents_shortcut():
    class Stretched(rs.SPD):
        def inner_product(self, a, b, base_point):
            return (a * b).sum()

        def log(self, point, base_point):
            return point - base_point

    class OwnLog(rs.SPD):
        def log(self, point, base_point):
            return 3 * (point - base_point)

    points = np.array([np.diag([3.0, 1.0])])
    for space, factor in [(Stretched(2), 1), (OwnLog(2), 3)]:
        logs, squares = quick_logs(compile_geometry(space), points, np.eye(2))
        np.testing.assert_allclose(logs, factor * (points - np.eye(2)))
        np.testing.assert_allclose(squares, 4 * factor**2)
