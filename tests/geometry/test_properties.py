"""The laws of geometry at generated points, in units from 1e-8 to 1e8."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shapes import Ellipsoid, FisherSimplex, HalfPlane

import riemstat as rs


def scaled_points(manifold):
    return lambda unit, rng: (manifold, unit * manifold.random_point(rng=rng), None)


def fixed(manifold):
    return lambda unit, rng: (manifold, manifold.random_point(rng=rng), min(unit, 1.0))


def resized(build):
    def make(unit, rng):
        manifold = build(unit)
        return manifold, manifold.random_point(rng=rng), unit

    return make


def bowl(unit):
    return rs.ParametricSurface(lambda p: unit * np.array([p[0], p[1], p @ p / 4]), dim=2)


def simplex(unit, rng):
    return SIMPLEX, rng.dirichlet([9, 9, 9]), min(unit, 1.0)


SIMPLEX = FisherSimplex()
# Each gives a manifold, a point and a length over which it curves little (None: the point's own).
QUICK = {
    "euclidean": scaled_points(rs.Euclidean(2)),
    "sphere": fixed(rs.Sphere(2)),
    "affine": scaled_points(rs.SPD(2)),
    "level set": resized(lambda unit: Ellipsoid(unit * np.array([1, 1.2, 1.5]))),
}
SLOW = {
    "hyperbolic": fixed(rs.Hyperbolic(2)),
    "log-euclidean": scaled_points(rs.SPD(2, "log-euclidean")),
    "spd euclidean": scaled_points(rs.SPD(2, "euclidean")),
    "half-plane": scaled_points(HalfPlane()),
    "torus": resized(lambda unit: rs.Torus(3 * unit, unit)),
    "parametric": resized(bowl),
    "product": fixed(rs.Product(rs.Sphere(1), rs.Euclidean(1))),
    "simplex": simplex,
}


@pytest.mark.parametrize(
    "make",
    [*QUICK.values(), *[pytest.param(make, marks=pytest.mark.slow) for make in SLOW.values()]],
    ids=[*QUICK, *SLOW],
)
@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(decade=st.sampled_from([-8, 8]) | st.floats(-8, 8), seed=st.integers(0, 2**32))
def test_laws(make, decade, seed):
    rng = np.random.default_rng(seed)
    manifold, a, length = make(10.0**decade, rng)
    frame = manifold.frame(a)
    if length is None:
        smallest = np.linalg.eigvalsh(a)[0] if a.ndim == 2 else abs(a[-1]) + 1e-3 * abs(a).max()
        length = smallest / np.abs(frame).max()
    u, v = np.tensordot(rng.uniform(-0.2, 0.2, (2, manifold.dim)) * length, frame, 1)
    b, c = manifold.exp([u, v], a)
    # A point holds 16 digits, so a step of 1e-8 of it holds 8.
    allowed = 1e-9 * length + 1e-14 * np.abs(a).max() / np.abs(frame).max()
    gram = manifold.inner_product(frame[:, None], frame, a)
    np.testing.assert_allclose(gram, np.eye(manifold.dim), atol=1e-12)
    assert manifold.belongs(b)
    assert manifold.norm(manifold.log(b, a) - u, a) <= allowed
    ab, ba, ac, bc = manifold.dist([a, b, a, b], [b, a, c, c])
    np.testing.assert_allclose([ab, ba], manifold.norm(u, a), rtol=0, atol=allowed)
    assert bc <= ab + ac + allowed
    carried = manifold.parallel_transport([u, v], a, end_point=b)
    assert manifold.norm(carried[0] + manifold.log(a, b), b) <= allowed
    assert abs(manifold.norm(carried[1], b) - manifold.norm(v, a)) <= allowed
