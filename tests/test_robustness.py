"""Input as people have it, and long or concurrent use."""

import gc
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from shapes import Ellipsoid

import riemstat as rs
from riemstat._engine.tracing.trace import evaluate, trace_function

TABLE = np.array([[1, 2], [4, 0], [3, 5], [2, 2], [7, 1]])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "lists": lambda a: a.tolist(),
    "integers": lambda a: a.astype(np.uint8),
    "float32": np.float32,
    "big-endian": lambda a: a.astype(">f8"),
    "masked": np.ma.masked_array,
    "read-only": lambda a: read_only(1.0 * a),
    "strided": lambda a: np.repeat(1.0 * a[::-1], 2, axis=0)[::-2],
    "fortran": lambda a: np.asfortranarray(1.0 * a),
    "pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a, index=-np.arange(len(a))),
    "nullable": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a, dtype="Int64"),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_what_clean_arrays_give(form):
    plane, weights = rs.Euclidean(2), np.array([1, 2, 3, 1, 1])
    points, point = form(TABLE), form(TABLE[0])
    np.testing.assert_allclose(plane.dist(points, point), np.hypot(*(TABLE - TABLE[0]).T))
    mean = rs.frechet_mean(plane, points, form(weights)).point
    np.testing.assert_allclose(mean, np.average(TABLE, axis=0, weights=weights))
    np.testing.assert_allclose(rs.scale(points).ec, np.cov(TABLE.T, ddof=0))
    run = lambda start: rs.sample(plane, lambda x: -x @ x, start=start, method="walk", rng=0)
    np.testing.assert_array_equal(run(point).points, run(1.0 * TABLE[0]).points)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (np.ma.masked_equal(TABLE, 5), "row 2 of `points` holds NaN"),
        (list(np.ma.masked_equal(TABLE, 5)), "row 2 of `points` holds NaN"),
        (pd.DataFrame(TABLE, dtype="Int64").replace(5, pd.NA), "row 2 of `points` holds NaN"),
        (pd.DataFrame({"a": [1.0, 2.0], "b": ["1,5", "2,5"]}), "column 'b'"),
        (pd.DataFrame({"a": [1.0, 2.0], "day": pd.date_range("2020", periods=2)}), "column 'day'"),
        (TABLE + 1j, "real numbers"),
        ([[1, 2], [3]], "equal length"),
    ],
)
def test_nothing_is_misread(points, message):
    for call in (lambda: rs.frechet_mean(rs.Euclidean(2), points), lambda: rs.scale(points)):
        with pytest.raises(rs.InputError, match=message):
            call()


def test_threads_share_a_new_manifold():
    sphere, angles = Ellipsoid([1, 1, 1]), np.linspace(0.1, 2, 16)
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda t: sphere.dist([1, 0, 0], [np.cos(t), np.sin(t), 0]), angles)
    np.testing.assert_allclose(list(found), angles)


@pytest.mark.slow
def test_a_thousand_models_do_not_grow_memory(compilations):
    def use(count):
        for radius in np.linspace(1, 2, count):
            ballast = np.full(10_000, radius**2)
            circle = rs.LevelSet(lambda x, b=ballast: x @ x - b.mean(), shape=2)
            assert circle.belongs([radius, 0])
            density = trace_function(
                lambda x, b=ballast: np.sum(b * x[0]), [np.ones(2)], name="density"
            )
            assert evaluate(density, np.ones(2)) == pytest.approx(ballast.sum())
        gc.collect()

    use(800)
    compilations.reset()
    tracemalloc.start()
    try:
        use(50)
        before = tracemalloc.get_traced_memory()[0]
        use(150)
        assert tracemalloc.get_traced_memory()[0] - before < 1e6  # the models' data is 12 MB
    finally:
        tracemalloc.stop()
    assert compilations.count == 0


@pytest.mark.slow
def test_a_second_process_finds_the_compiled_code(tmp_path):
    script = f"""
import jax, riemstat as rs
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
rs.Sphere(1).dist([[1, 0]], [0, 1])
rs.cache_compiled_code({str(tmp_path)!r})
events.clear()
rs.Sphere(2).dist([[1, 0, 0]], [0, 1, 0])
print(events.count("/jax/compilation_cache/cache_hits"))
"""
    hits = [int(subprocess.check_output([sys.executable, "-c", script])) for _ in range(2)]
    assert hits[0] == 0 < hits[1]
