"""The quickstart's calls, for a bare install: run outside the checkout, without any extra."""

import importlib.util
import warnings
from pathlib import Path

import jax
import numpy as np

import riemstat as rs

if __name__ == "__main__":
    assert "site-packages" in rs.__file__
    assert Path(rs.__file__).with_name("py.typed").exists()
    assert importlib.util.find_spec("geomstats") is None
    print("NumPy", np.__version__, "JAX", jax.__version__)
    warnings.simplefilter("error", rs.RiemstatWarning)

    ball = rs.LevelSet(lambda x: np.sum((x / 2) ** 2) - 1, shape=3)
    np.testing.assert_allclose(rs.frechet_mean(ball, 2 * np.eye(3)).point, 2 / np.sqrt(3))
    draws = rs.sample(ball, lambda x: 2.5 * x[2], names=list("xyz"), rng=0)
    height = draws.summary().loc["z"]
    assert abs(height["mean"] - 2 * (1 / np.tanh(5) - 0.2)) < 4 * height["mcse"]
    draws.plot().savefig("draws.png")
    draws.save("draws.nc")
    np.testing.assert_array_equal(rs.load("draws.nc", ball).points, draws.points)
    for metric, expected in [("affine-invariant", 2), ("euclidean", 2.5)]:
        mean = rs.frechet_mean(rs.SPD(2, metric), [np.eye(2), 4 * np.eye(2)]).point
        np.testing.assert_allclose(mean, expected * np.eye(2), atol=1e-12)

    # JAX's versions of these hold inner programs, whose form differs between its releases.
    def radius(x):
        return np.where(x[2] > 0, np.linalg.norm(x), np.hypot(np.hypot(x[0], x[1]), x[2]))

    unit = rs.LevelSet(lambda x: radius(x) - 1, shape=3)
    np.testing.assert_allclose(unit.dist([0.6, 0, 0.8], [0.8, 0, -0.6]), np.pi / 2)

    # The mean of a matrix and its inverse is the identity.
    root = np.random.default_rng(0).normal(size=(8, 20))
    matrix = root @ root.T / 20
    mean = rs.frechet_mean(rs.SPD(8), [matrix, np.linalg.inv(matrix)]).point
    np.testing.assert_allclose(mean, np.eye(8), atol=1e-8)
