"""The three ways in for users' code, and what is guaranteed of each."""

import math
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from shapes import Ellipsoid
from slow_path import in_python

import riemstat as rs
from riemstat._engine.compiling import cache
from riemstat._engine.tracing.trace import evaluate, trace_function

POINT, ELSEWHERE = np.array([0.3, 0.5, 0.7]), np.array([0.9, 0.2, 0.4])
AXES = np.array([1.0, 2.0, 3.0])
GLOBAL_FACTOR = 1.0


def prepare(function, example=POINT):
    return trace_function(function, [example], name="f")


def as_callback(function, example=POINT):
    with pytest.warns(rs.PerformanceWarning) as caught:
        result = prepare(function, example)
    assert len(caught) == 1
    return result


@cache.compiled
def derivatives(function, x):
    return jax.grad(function)(x), jax.hessian(function)(x)


def accumulated(x):
    total = np.zeros(3)
    total += x
    return total


class Delegating:
    """It cannot be copied: without `settings`, looking that up never ends."""

    def __init__(self, **settings):
        self.settings = settings

    def __getattr__(self, name):
        if name not in self.settings:
            raise AttributeError(name)
        return self.settings[name]

    def height(self, x):
        return x @ x - self.radius


def with_math(x):
    total = 0.0
    for coordinate, axis in zip(x, AXES):
        if coordinate != 0:
            total += math.pow(coordinate / axis, 2)
    return total - 1


@pytest.mark.parametrize(
    "module", [np, anp, jnp, math, None], ids=lambda m: getattr(m, "__name__", "")
)
def test_the_ellipsoid_written_five_ways(module):
    on_arrays = lambda x: module.sum((x / AXES) ** 2) - 1
    ways = {math: with_math, None: in_python(with_math)}
    surface = rs.LevelSet(ways.get(module, on_arrays), shape=3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        end = surface.exp([0, 0.8, 1.1], [1, 0, 0])
        log = surface.log(end, [1, 0, 0])
    np.testing.assert_allclose(end, [0.84369001, 0.78854825, 1.09298475], atol=1e-8)
    np.testing.assert_allclose(log, [0, 0.8, 1.1], atol=1e-8)
    assert [w.category for w in caught] == [rs.PerformanceWarning] * (module is None)
    assert all("while args[0]" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.array([x[0] * x[1], 2.0, np.sin(x[2])]),
        lambda x: np.asarray(x, dtype=float).sum(),
        lambda x: np.einsum("i,ij,j", x, np.eye(3), x),
        lambda x: np.where(x > 0.4, x, -x).max(),
        lambda x: np.linalg.solve(np.outer(x, x) + np.eye(3), x),
        lambda x: special.gammaln(x) + special.xlogy(x, x) + special.expit(x),
        lambda x: (lambda a, b, c: np.hypot(a, b) / c)(*x),
        lambda x: np.concatenate([x[::-1], np.cumsum(x), np.diff(x)]),
        lambda x: accumulated(x),
        lambda x: rs.Product(rs.Euclidean(1), rs.Euclidean(2)).split([x[0], x[1], 1.0])[1],
        lambda x: rs.linalg.expm(np.outer(x, x) > 0.1),
        Delegating(radius=2.0).height,
        lambda x: rs.linalg.logm(np.diag(x) + 0.1),
        lambda x: rs.Sphere(2).dist(x / np.linalg.norm(x), [1, 0, 0]),
        lambda x: x * rs.Sphere(2).dist([0, 1, 0], [1, 0, 0]),  # a method on constants
    ],
)
def test_common_numpy_compiles(function):
    np.testing.assert_allclose(evaluate(prepare(function), ELSEWHERE), function(ELSEWHERE))


def filled(x):
    out = np.zeros(3)
    out[0], out[2] = x[0] ** 3, x[1] * x[2]
    return out.sum()


@pytest.mark.parametrize(
    "function",
    [
        filled,
        lambda x: anp.power(x[0], 3) + x[1] * x[2] if x[0] > 0 else 0.0,
        lambda x: math.pow(x[0], 3) + stats.norm.ppf(stats.norm.cdf(x[1] * x[2])),
        lambda x: x[0] ** 3 + float(getattr(x[1], "_value", x[1])) * x[2],  # hidden from autograd
    ],
)
@pytest.mark.parametrize("way", [in_python, lambda function: function])
def test_derivatives_of_code_with_writes_and_branches(function, way):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.PerformanceWarning)
        gradient, hessian = derivatives(prepare(way(function)), ELSEWHERE)
    a, b, c = ELSEWHERE
    np.testing.assert_allclose(gradient, [3 * a**2, c, b], atol=1e-8)
    np.testing.assert_allclose(hessian, [[6 * a, 0, 0], [0, 0, 1], [0, 1, 0]], atol=1e-6)


def test_a_trace_that_disagrees_with_a_plain_call_is_not_used():
    function = lambda x: x.sum() * (2 if type(x).__name__ == "ndarray" else 3)
    assert evaluate(as_callback(function), ELSEWHERE) == pytest.approx(3.0)


def is_positive_definite(x):
    try:
        np.linalg.cholesky(np.array([[1, 2 * x[0]], [2 * x[0], 1]]))
    except np.linalg.LinAlgError:
        return False
    return True


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.where(is_positive_definite(x), x[0], -1.0),
        lambda x: special.hyp1f1(0.5, 1.5, -80 * (x[0] - 0.3)),
    ],
)
def test_code_whose_trace_is_right_at_the_example_only_is_not_traced(function):
    assert evaluate(as_callback(function), ELSEWHERE) == pytest.approx(function(ELSEWHERE))


def test_nothing_is_stale_and_new_numbers_compile_nothing(compilations, monkeypatch):
    shift, settings = np.zeros(3), {"power": 2.5}
    function = lambda x: (
        GLOBAL_FACTOR * np.sum(special.xlogy(x, x) + (x + shift) ** settings["power"])
    )
    evaluate(prepare(function), POINT)
    compilations.reset()
    for change in (
        lambda: shift.fill(1),
        lambda: settings.update(power=1.5),
        lambda: monkeypatch.setitem(globals(), "GLOBAL_FACTOR", 7.0),
    ):
        change()
        assert evaluate(prepare(function), POINT) == pytest.approx(function(POINT))
    assert compilations.count == 0


def test_changed_axes_change_the_answer_and_compile_nothing(compilations):
    surface = Ellipsoid([1, 1, 1])
    assert surface.dist([1, 0, 0], [0, 1, 0]) == pytest.approx(np.pi / 2)
    compilations.reset()
    surface.axes = np.full(3, 2.0)
    assert surface.dist([2, 0, 0], [0, 2, 0]) == pytest.approx(np.pi)
    surface.axes[:] = 3
    for count in (1, 7, 100):
        np.testing.assert_allclose(surface.dist([3, 0, 0], [[0, 3, 0]] * count), 1.5 * np.pi)
    assert compilations.count == 0


def test_a_manifold_sees_a_changed_global(monkeypatch):
    circle = rs.LevelSet(lambda x: x @ x - GLOBAL_FACTOR, shape=2)
    assert circle.belongs([1, 0])
    monkeypatch.setitem(globals(), "GLOBAL_FACTOR", 4.0)
    assert circle.belongs([[1, 0], [2, 0]]).tolist() == [False, True]


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    monkeypatch.setattr(cache, "CACHE_SIZE", 2)
    double = cache.compiled(lambda x: 2 * x)
    assert [double(np.ones(size)).sum() for size in (1, 2, 3, 1)] == [2, 4, 6, 2]
    assert len(cache._entries) == 2


def test_exceptions_arrive_as_themselves():
    def fragile(x):
        if x[0] > 0.5:
            raise LookupError("mine")
        return x[0]

    prepared = as_callback(fragile)
    with pytest.raises(LookupError, match="mine") as caught:
        evaluate(prepared, ELSEWHERE)
    assert caught.traceback[-1].name == "fragile"
    assert evaluate(prepared, POINT) == 0.3
    with pytest.raises(NameError):
        rs.LevelSet(lambda x: x @ missing, shape=3).dim  # noqa: B018, F821


# Made in a module of the library, so that its frames count as the library's.
broken = eval("lambda *args, **kwargs: {}['changed in this release']", vars(cache))


@pytest.mark.parametrize(
    "part",
    [
        "riemstat._engine.tracing.traced_function.describe",
        "riemstat._engine.compiling.cache.build_executable",
        "riemstat._numerics.matrix_functions.sqrtm",
        "riemstat.geometry._compile.broadcasting._broadcast_jitted",
    ],
)
def test_a_fault_of_the_library_is_not_passed_off_as_the_users(part, monkeypatch):
    sphere = rs.Sphere(2)
    real = rs.linalg.matrix_functions.sqrtm

    def function(x):
        return rs.linalg.sqrtm(np.diag(x)).sum() * sphere.dist(x / np.linalg.norm(x), [1, 0, 0])

    function(POINT)
    monkeypatch.setattr(cache, "_entries", cache._entries.copy())
    for key in [key for key in cache._entries if key[0] is evaluate.__wrapped__]:
        del cache._entries[key]
    if part.endswith("sqrtm"):  # broken only within the user's trace
        faulty = lambda a: broken() if rs.linalg.user_code.is_unchecked() else real(a)
    monkeypatch.setattr(part, faulty if part.endswith("sqrtm") else broken)
    with pytest.raises(rs.RiemstatError, match="Your code is not the cause") as caught:
        prepare(function)
    assert isinstance(caught.value.__cause__, KeyError)


def test_a_fault_met_in_a_geometry_reaches_the_caller(monkeypatch):
    monkeypatch.setattr("riemstat._engine.tracing.traced_function.describe", broken)
    plane = type("Plane", (rs.Manifold,), {"inner_product": lambda self, a, b, x: a @ b})(2)
    for call in (lambda: rs.sample(Ellipsoid(AXES)), lambda: plane.norm([1, 0], [0, 0])):
        with pytest.raises(rs.RiemstatError, match="Your code is not the cause"):
            call()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum() * x.flags.c_contiguous,
        lambda x: np.hypot.reduce(x),
        lambda x: x[x > 0.1].sum(),
        lambda x: rs.frechet_mean(rs.Euclidean(1), x).point[0],
        lambda x: rs.Torus(1 + x[0], 0.5).major,
    ],
)
def test_what_the_trace_cannot_take_is_no_fault_of_the_library(function):
    try:
        raise MemoryError("an earlier error, which the caller is handling")
    except MemoryError:
        prepared = as_callback(function)
    assert evaluate(prepared, ELSEWHERE) == pytest.approx(function(ELSEWHERE))


def test_a_function_that_holds_a_random_key():
    key = jax.random.key(0)
    function = lambda x: x[0] + jax.random.uniform(key, dtype="float32")
    assert evaluate(prepare(function), ELSEWHERE) == pytest.approx(function(ELSEWHERE))


def lagged(x):
    now = x + 1
    before = now.copy()
    before[1:] = now[:-1]
    return before


@pytest.mark.parametrize("steps", [0, 2])
def test_a_shifted_write_does_not_read_its_own_output(steps):
    def reshaped(function, x):
        return function(jax.lax.fori_loop(0, steps, lambda _, y: 2 * y, x) if steps else x)[None]

    x = np.arange(8.0)
    result = cache.compiled(reshaped)(prepare(lagged, x), x)
    np.testing.assert_array_equal(result, lagged(2**steps * x)[None])


def test_masked_rows_never_reach_the_callback():
    prepared = as_callback(in_python(lambda x: math.log(x[0])))
    masked = cache.compiled(lambda f, rows: jax.vmap(f)(jnp.where(rows > 0, rows, jnp.nan)))
    np.testing.assert_allclose(masked(prepared, np.array([POINT, -POINT])), [np.log(0.3), np.nan])


def test_large_callbacks_from_many_threads_finish_in_double_precision():
    matrix = np.random.default_rng(0).standard_normal((200, 200))

    def trace(x):
        assert x.dtype == np.float64
        return math.fsum(np.diagonal(x))

    with pytest.warns(rs.PerformanceWarning):
        prepared = trace_function(
            in_python(lambda x, y: trace(x * y)), [matrix[:2, :2], matrix[:2, :2]], name="f"
        )
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda k: evaluate(prepared, k * matrix, matrix), range(40)))
    np.testing.assert_allclose(results, np.arange(40) * np.sum(np.diag(matrix) ** 2), rtol=1e-13)


def test_stacks_of_lapack_calls_from_many_threads_finish():
    factors = np.random.default_rng(1).standard_normal((2, 200, 15, 30))
    a, b = factors @ factors.mT
    both = cache.compiled(lambda a, b: (jnp.linalg.eigvalsh(a), jnp.linalg.solve(b, a)))
    with ThreadPoolExecutor(4) as pool:
        values, solved = list(pool.map(lambda _: both(a, b), range(16)))[-1]
    np.testing.assert_allclose(values, np.linalg.eigvalsh(a))
    np.testing.assert_allclose(solved, np.linalg.solve(b, a), atol=1e-10)


def test_import_changes_no_setting_and_leaves_heavy_packages_alone():
    script = """
import logging, sys, warnings, jax, numpy
state = lambda: (logging.root.level, logging.root.handlers[:], warnings.filters[:],
                 dict(jax.config.values), numpy.geterr())
before = state()
import riemstat
assert state() == before
assert not {"matplotlib", "pandas", "xarray", "geomstats"} & set(sys.modules)
riemstat.Sphere(2).dist([1, 0, 0], [0, 1, 0])
assert jax.numpy.ones(1).dtype == "float32"
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
