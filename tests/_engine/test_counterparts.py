"""The compiled versions of `math`, `scipy.special` and `scipy.stats`, against the originals."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy import special, stats

import riemstat as rs
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing import verification
from riemstat._engine.tracing.counterparts import distributions, python
from riemstat._engine.tracing.counterparts import special as own_special
from riemstat._engine.tracing.trace import evaluate, trace_function

GRID = np.array([-30, -2.5, -1, -1e-5, 0, 1e-5, 0.3, 1, 2, 3, 7.5, 40.0])
# Valid parameters, and then invalid ones.
SHAPES = {
    "truncnorm": [(-1, 2.5), (2, np.inf), (-np.inf, 0.5), (1, 0)],
    "binom": [(7, 0.3), (3, 0.0), (3, 1.0), (2.5, 0.3), (3, 1.5)],
    "nbinom": [(2.5, 0.3), (3, 1.5)],
    "bernoulli": [(0.3,), (0.0,), (1.5,)],
    "geom": [(0.3,), (1.5,)],
}


@pytest.fixture(autouse=True)
def unchecked(monkeypatch):
    monkeypatch.setattr(verification, "agrees", lambda *_: True)


def traced(function, *example):
    return trace_function(function, example, name="f")


def assert_same(found, expected, rtol=1e-10):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        name if name in ("norm", "gamma", "poisson") else pytest.param(name, marks=pytest.mark.slow)
        for name in distributions.FAMILIES
    ],
)
def test_a_family_of_scipy_stats(name):
    family, law = distributions.FAMILIES[name], getattr(stats, name)
    methods = ["pmf", "logpmf"] if family.is_discrete else ["pdf", "logpdf"]
    methods += ["cdf", "sf", "logcdf", "logsf"] if family.cdf else []
    place = {"loc": 1} if family.is_discrete else {"loc": 0.25, "scale": 2.0}
    default = [(value,) * len(family.shapes) for value in (0.6, 1.0, 4.5, -1.0)]
    for shapes, options in itertools.product(set(SHAPES.get(name, default)), [{}, place]):
        shapes = np.array(shapes, float)
        frozen = law(*shapes, **options)

        def function(x):
            ways = [getattr(frozen, method)(x) for method in methods]  # noqa: B023
            return [*ways, getattr(law, methods[1])(x, *shapes, **options)]  # noqa: B023

        with np.errstate(all="ignore"):
            expected = np.array(function(GRID))
        found = evaluate(traced(function, GRID), GRID)
        is_beyond = (expected < -600) & (found < -600)  # where a probability underflows
        is_beyond |= np.isnan(found) & np.isnan(expected[0])  # or a parameter is not valid
        assert_same(found[~is_beyond], expected[~is_beyond], 1e-9)


@compiled
def gradient(function, x):
    return jax.grad(function)(x)


def test_gradients_by_a_familys_parameters():
    def function(p):
        data = np.array([0.5, 2.0])
        terms = stats.gamma(p[0], scale=p[1]).logpdf(data) + stats.t.logpdf(data, p[0], p[2])
        return terms.sum() + stats.poisson.cdf(2, p[1]) + stats.expon.pdf(p[2] - 5)

    point, steps = np.array([2.5, 1.5, 0.3]), 1e-6 * np.eye(3)
    differences = [(function(point + h) - function(point - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(gradient(traced(function, point), point), differences, rtol=1e-7)


@compiled
def two_derivatives(function, x):
    along = lambda f: lambda y: jax.jvp(f, (y,), (np.ones(()),))[1]
    return along(function)(x), along(along(function))(x)


@pytest.mark.parametrize(
    ("function", "at", "expected"),
    [
        (lambda x: np.hypot(x, 1), -1, [-(2**-0.5), 2**-1.5]),
        (lambda x: math.hypot(1, x), 1, [2**-0.5, 2**-1.5]),
        (lambda x: np.sinc(x), 1e-12, [-1e-12 * np.pi**2 / 3, -(np.pi**2) / 3]),
        (lambda x: np.i0(x) + 2 * special.i0(x) + special.i1(x), 0, [0.5, 1.5]),
        (lambda x: special.erfcx(x), 25, [-9.005454634e-4, 7.187169305e-5]),  # by mpmath
        (lambda x: stats.cauchy.logcdf(x), 0, [2 / np.pi, -4 / np.pi**2]),
        (lambda x: stats.laplace.cdf(x), 0, [0.5]),
    ],
)
def test_derivatives_where_a_smooth_function_changes_its_formula(function, at, expected):
    found = two_derivatives(traced(function, np.array(0.3)), float(at))
    np.testing.assert_allclose(found[: len(expected)], expected, rtol=1e-8)


def test_a_geometry_has_no_derivative_where_only_rounding_splits_its_eigenvalues():
    slope = lambda f, x: gradient(trace_function(f, [x], name="f", is_geometry=True), x)

    def root(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * np.sqrt(values) @ vectors.T)[0, 1]

    def polar(matrix):
        left, _, right = np.linalg.svd(matrix)
        return (left @ right)[0, 1]

    tied = 0.8 + np.diag([0.2, 0.2, 0.2 + 1e-15])
    for function in root, polar:
        assert not np.isfinite(slope(function, tied)).all()

    # The eigenvector of I + x x' that is not tied is x / |x|.
    top = lambda x: np.linalg.eigh(np.diag([1, 1, 1 + 1e-14]) + np.outer(x, x))[1][0, -1] ** 2
    x = np.array([1.0, 2.0, 2.0])
    assert_same(slope(top, x), 2 * np.eye(3)[0] / 9 - 2 * x / 81)


def test_hypot_at_any_scale():
    sides = np.array([0, -1e-200, 3, -4, 1e200, np.inf, np.nan])
    function = lambda x: np.hypot(x[:, None], x)
    found = evaluate(traced(function, np.ones(7)), sides)
    np.testing.assert_allclose(found, function(sides), rtol=1e-15)


def test_the_multivariate_families():
    scale, fixed = np.array([[2.0, 0.5], [0.5, 1.0]]), stats.multivariate_normal([1, 2], [3, 4])

    def function(x):
        matrix = np.outer(x, x) + np.eye(2)
        return [
            *stats.multivariate_normal.logpdf(np.eye(3, 2), x, np.tril(matrix)),
            *stats.multivariate_normal(x[0], matrix[0, 0]).pdf([0.5, 1.0]),
            fixed.logpdf(x),
            stats.dirichlet.logpdf(special.softmax(x), 1 + x**2),
            stats.wishart(5, scale).logpdf(matrix),
            stats.invwishart.logpdf(scale, df=4 + x[0] ** 2, scale=matrix),
        ]

    point = np.array([-1.2, 0.7])
    assert_same(evaluate(traced(function, np.array([0.3, 0.5])), point), function(point))


@pytest.mark.slow
def test_scipy_special():
    two = ["boxcox", "boxcox1p", "huber", "pseudo_huber", "xlogy", "xlog1py", "rel_entr", "kl_div"]
    positive = ["beta", "betaln", "gammainc", "gammaincc", "chdtr", "chdtrc"]
    others = {"betainc": (2.0, 3.0), "polygamma": (1,), "multigammaln": None}
    for name in own_special.FUNCTIONS.keys() - others.keys():
        x = np.abs(GRID) + 0.01 if name in positive else GRID
        x = x + 0.123 if name in ("gamma", "gammasgn", "digamma", "psi") else x  # off the poles
        if name in two + positive:
            function = lambda x: getattr(special, name)(x[:, None], x / 5)  # noqa: B023
        else:
            function = lambda x: getattr(special, name)(x)  # noqa: B023
        with np.errstate(all="ignore"):
            found, expected = evaluate(traced(function, x), x), function(x)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14, err_msg=name)


def test_math():
    binary = ["atan2", "copysign", "fmod", "hypot", "log", "pow"]
    names = [name for name in python._ON_SCALARS if name not in (*binary, "acosh")]

    def function(x):
        pairs = [getattr(math, name)(x[0], x[1]) for name in binary]
        others = [math.acosh(1 + x[0]), math.fsum(v**2 for v in x), math.dist(x, [1, 2])]
        return [*(getattr(math, name)(x[0]) for name in names), *pairs, *others, math.prod(x)]

    point = np.array([0.8, 2.5])
    assert_same(evaluate(traced(function, np.array([0.3, 0.5])), point), function(point))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: stats.skewnorm.logpdf(x, 2), "skewnorm.logpdf has no compiled version"),
        (lambda x: stats.norm(x).ppf(0.3), "norm.ppf has no compiled version"),
        (lambda x: stats.t.cdf(1, x), "no compiled derivative by `df`"),
        (lambda x: special.hyp1f1(1, 2, x), "`hyp1f1` has no compiled version"),
    ],
)
def test_the_rest_runs_in_python(function, cause):
    with pytest.warns(rs.PerformanceWarning, match=cause):
        assert_same(evaluate(traced(function, GRID[-3:]), GRID[-4:-1]), function(GRID[-4:-1]))
