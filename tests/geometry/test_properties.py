"""The laws of geometry at generated points, in units from 1e-8 to 1e8."""

import numpy as np
import pytest
from geometries import GEOMETRIES, each_of
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

# These derive their geodesics by the same code as "gamma" and "parametric" do.
REPEATS = {"additive", "power sum", "mean value"}
TRIED = {name: each for name, each in GEOMETRIES.items() if name not in REPEATS}


@pytest.mark.usefixtures("unoptimized")
@each_of(TRIED, quick=["euclidean", "sphere", "spd", "ellipsoid"])
@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(decade=st.sampled_from([-8, 8]) | st.floats(-8, 8), seed=st.integers(0, 2**32))
def test_laws(geometry, decade, seed):
    rng = np.random.default_rng(seed)
    manifold = geometry.make(10.0**decade)
    a, length = geometry.place(manifold, 10.0**decade, rng)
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
