"""The arithmetic along the batch axis, against NumPy and against the geometry's own methods."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import riemstat as rs
from riemstat._engine.compiling.cache import compiled
from riemstat._numerics import elementary
from riemstat.geometry.compiler import compile_geometry
from riemstat.geometry.moving_frame import moving_frame_of


def test_elementary_functions_are_accurate():
    x = np.concatenate([np.linspace(-700, 700, 2001), np.linspace(-1, 1, 2001)])
    np.testing.assert_allclose(compiled(elementary.exp)(x), np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(compiled(elementary.log)(np.exp(x)), np.log(np.exp(x)), rtol=1e-15)
    assert np.isnan(compiled(elementary.log)(np.array([0, -1, np.inf, np.nan]))).all()
    assert np.isnan(compiled(elementary.exp)(np.array([800, -800, np.inf, np.nan]))).all()


def test_normals_are_normal_and_independent():
    rng_states = np.random.default_rng(0).integers(2**64, size=100_000, dtype=np.uint64)
    draws, _ = compiled(elementary.normal)(rng_states, count=3)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(np.sum(draws**2, axis=0), stats.chi2(3).cdf).pvalue > 1e-3


@compiled
def look_and_go(geometry, starts, ends):
    frame = moving_frame_of(geometry)
    lift = jax.vmap(frame.lift, out_axes=-1)
    framed_point = lift(starts)[0]
    seen = frame.log_data(framed_point, lift(ends)[1], True)
    moved, log_jacobian = frame.move(framed_point, seen.log())
    squared = frame.dot(seen.log(), seen.log())
    return frame.point(moved), squared, seen.log_jacobian(), log_jacobian, seen.excess()


@pytest.mark.parametrize("n", [1, 2, 4, 7])
def test_affine_frame_agrees_with_generalized_eigenvalues(n):
    starts, ends = rs.SPD(n).random_point(64, rng=0).reshape(2, 32, n, n)
    ends[0], ends[1], ends[2] = starts[0], 3 * starts[1], starts[2] + 1e-4 * ends[2]
    ends[3] = np.diag(np.geomspace(1e-3, 1e3, n))
    reached, squared, seen, moved, excess = look_and_go(compile_geometry(rs.SPD(n)), starts, ends)
    logs = np.log([linalg.eigvalsh(end, start) for start, end in zip(starts, ends)])
    u = np.abs(logs[:, :, None] - logs[:, None])[:, *np.triu_indices(n, 1)] / 2 + 1e-30
    np.testing.assert_allclose(np.moveaxis(reached, -1, 0), ends, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(squared, np.sum(logs**2, axis=1), rtol=1e-8, atol=1e-20)
    for found in (seen, moved):
        np.testing.assert_allclose(found, np.log(np.sinh(u) / u).sum(axis=1), rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(excess, np.sum(u / np.tanh(u) - 1, axis=1), rtol=1e-8, atol=1e-12)
