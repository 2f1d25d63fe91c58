"""`rs.linalg` on general matrices, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import linalg

import riemstat as rs
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing.trace import trace_function


def assert_close(found, expected, tolerance=1e-12):
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize("n", [3, pytest.param(6, marks=pytest.mark.slow)])
def test_expm_and_logm(n):
    a = np.random.default_rng(n).standard_normal((n, n))
    turn = (a - a.T) / np.abs(np.linalg.eigvals(a - a.T)).max()
    for matrix in (a, 20 * a, 1e-9 * a, 300 * turn, np.triu(a, 1)):
        assert_close(rs.linalg.expm(matrix), linalg.expm(matrix), 1e-11)
    for log in (3.14 * turn, 1e-4 * turn, a / 3, a / 3 + 40 * np.eye(n), np.triu(a, 1)):
        assert_close(rs.linalg.logm(linalg.expm(log)), log, 1e-11)
    with pytest.raises(rs.InputError, match="eigenvalue that is 0 or less"):
        rs.linalg.logm(np.diag(np.arange(n) - 0.5) + np.triu(a, 1))


@pytest.mark.parametrize("shape", [(3, 3), (5, 2), (2, 4)])
def test_polar(shape):
    a = np.random.default_rng(0).standard_normal(shape) * np.geomspace(1, 1e4, shape[1])
    for unit in (1e-8, 1e8):
        assert_close(rs.linalg.polar(unit * a), linalg.polar(a)[0], 1e-11)
    with pytest.raises(rs.InputError, match="full rank"):
        rs.linalg.polar(np.ones(shape))


@compiled
def derivatives(function, x):
    return jax.jacrev(function)(x), jax.hessian(function)(x)


@pytest.mark.slow
def test_derivatives_at_the_identity_in_a_skew_direction():
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])

    def function(t):
        rotation = rs.linalg.expm(t * turn)
        return np.stack([rotation, rs.linalg.logm(rotation), rs.linalg.polar(np.eye(2) + t * turn)])

    first, second = derivatives(trace_function(function, [np.array(0.0)], name="f"), np.array(0.0))
    np.testing.assert_allclose(first, [turn] * 3, atol=1e-13)
    np.testing.assert_allclose(second, [-np.eye(2), 0 * turn, -np.eye(2)], atol=1e-12)
