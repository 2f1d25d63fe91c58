"""A trace means what NumPy means, or the function runs in Python."""

import contextlib  # noqa: F401 (the programs use it)
import math
import re
import warnings
from contextlib import suppress  # noqa: F401
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg  # noqa: F401
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import special, stats  # noqa: F401

import riemstat as rs
from riemstat._engine.compiling.cache import compiled
from riemstat._engine.tracing import verification
from riemstat._engine.tracing.trace import evaluate, trace_function

POINT = np.array([0.3, 0.5, 0.7, 0.9])
OTHERS = np.random.default_rng(1).normal(0, 2, (12, 4))
TABLE, SERIES = np.array([3.0, 1.0, 4.0, 1.5]), pd.Series([1.0, 2.0, np.nan, 4.0], [3, 2, 1, 0])
FRAME = pd.DataFrame(np.arange(12.0).reshape(3, 4) ** 0.5)


class Prior:
    def __call__(self, value):
        return stats.norm.logpdf(value) + math.sin(value)


PRIOR = Prior()
WEIGHTS = {PRIOR: 20.0}


@pytest.fixture
def unchecked(monkeypatch):
    """The meaning must come from the trace itself, and not from a check that rejects it."""
    monkeypatch.setattr(verification, "agrees", lambda *_: True)


def program(source):
    """Make a function of `x` from lines that are joined by semicolons or line breaks."""
    names = {**globals(), "__name__": "users", "data": TABLE, "series": SERIES, "table": FRAME}
    exec("def f(x):\n    " + source.replace("\n", "\n    "), names)
    return names["f"]


def assert_faithful(function, traced, points=OTHERS):
    for x in points:
        with np.errstate(all="ignore"):
            expected = np.asarray(function(x.copy()), float)
        np.testing.assert_allclose(evaluate(traced, x), expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "source",
    [
        "v = x.copy(); v.sort(); return v",
        "v = x.reshape(2, 2); v.sort(axis=0); return x",
        "v = x.copy(); v.flat[1::2] = x[0]; return v",
        "v = x.copy(); a, b = np.hsplit(v, 2); a *= b; return v",
        "np.asarray(x, float)[0] = 5; return x",
        "np.array(x, float)[0] = 5; return x",
        "v = x.copy(); np.multiply(x, x, v); return v",
        "v = np.zeros(4); np.add(v, np.maximum(x - 1, 0), out=v); return v",
        "v = x.copy(); np.sin(x, out=v, where=x > 0); return v",
        "v = np.empty(4); np.cumsum(x, out=v); return v",
        "a = x.reshape(2, 2); b = a.T; a[0, 1] += 1; return b",
        "a = x.reshape(2, 2).T * 1; a.ravel()[0] = 9; a.T.ravel()[1] = 8; return a",
        "a = np.outer(x, x); np.einsum('ii->i', a)[:] += 1; return a",
        "a = np.outer(x, x); np.fill_diagonal(a, x); np.fliplr(a)[0] = 0; return a",
        "a = np.outer(x, x); d = np.diag(a); a[1, 1] = 7; return d",
        "v = x[[0, 1]]; v[0] = 9; return x",
        "s = x[0]; s += 1; x[1] = s; return x",
        "a = x[0]; x[0] = 3; return a",
        "x[1:] = x[:-1]; return x",
        "x[x < 0] = 0; return x",
        "x[[0, 0, 1]] += 1; return x",
        "v = np.zeros(3); np.add.at(v, [0, 0, 2, 2], x); return v",
        "v = np.zeros(4, int); v[:] = 2.7 * x; return v",
        "v = TABLE.copy(); w = v[:2]; v[0] = x[0]; return w",
        "v = np.ones(2); r = v * x[0]; v[0] = 5; return r + v",
        "t = np.zeros(1); add = lambda total, term: total.__iadd__(term); add(t, x[0]); return t",
        "return np.linalg.eigvalsh(np.tril(np.outer(x, x) + np.eye(4)))",
        "return np.linalg.eigh(np.triu(np.outer(x, x) + np.diag(TABLE)), 'U').eigenvalues",
        "return np.linalg.cholesky(np.tril(np.outer(x, x) + np.eye(4)))",
        "return np.linalg.cholesky(np.triu(np.outer(x, x) + np.eye(4)), upper=True)",
        "return x[np.argsort(x)] + TABLE[np.argmax(x)]",
        "return TABLE[np.clip(np.floor(x).astype(int), 0, 3)]",
        "x[np.argmin(x)] = 0; return x",
        "return (x > 0) + (x > 1) + 2 * (x > 0).sum()",
        "return max(x[0], 0, x[1]) + min(v**2 for v in x) + round(x[2]) + abs(x[3])",
        "return x[0] * (2 if isinstance(x, np.ndarray) and np.isscalar(x[0]) else 3)",
        "return np.zeros(2, dtype=float) + float(x[0]) + np.float64(x[1])",
        "return np.piecewise(x, [x < 0, x > 1], [np.negative, np.log, 7.0])",
        "return (SERIES - x[0]).std() + np.mean(x[1] * SERIES) + np.log(SERIES * x).sum()",
        "return (FRAME @ x).mean() + (FRAME * x).to_numpy()[1]",
        "try:\n    scale = {}['scale']\nexcept KeyError:\n    scale = 2\nreturn scale * np.sin(x)",
        "with np.errstate(all='ignore'):\n    return np.linalg.solve(np.diag(1 + x**2), x)",
        "return rs.linalg.expm(np.array([[-1, np.maximum(x[0] - 2, 0)], [0, -1]]))",
        "return WEIGHTS.get(PRIOR, 0) * PRIOR(x[0]) + x[1] * (PRIOR in {*WEIGHTS})",
        "from scipy.stats import norm; return norm.logpdf(x)",
        "return np.array([np.exp(1j * x[0]), 2]).conj().imag",
        "try:\n    return np.sum(x**2) / 2\nfinally:\n    pass",
        "return FRAME.select_dtypes(float).to_numpy() @ x",
        "return stats.gamma.logcdf(12, 2, scale=0.3 + x**2) * 1e12 + stats.t.logpdf(x, np.inf)",
        "if x[0] > 0 and (x[1] < 1 or not x[2] > 0):\n    x[3] = 0\nreturn x",
    ],
)
def test_it_compiles_with_numpys_meaning(source, unchecked):
    function = program(source)
    assert_faithful(function, trace_function(function, [POINT], name="f"))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("return TABLE[np.abs(x).astype(int) % 5 - 1 + (x > 99)]", "out of range"),
        ("return np.take(TABLE, np.clip(x, 0, 3).astype(int) * 1)", "out of range"),
        ("return 2 ** np.abs(x).astype(int)", "`power` of integers"),
        ("return len(np.unique(np.round(x)))", "shape depends on values"),
        ("return x[x > 0].size", "a mask"),
        ("v = np.zeros(4); np.cumsum(x, 0, float, v); return v", "writes into its argument"),
        ("v = np.log(x); np.nan_to_num(v, copy=False); return v", "writes into its argument"),
        ("try:\n    return math.log(x[0])\nexcept ValueError:\n    return 0.0", "handler"),
        (
            "r = 0\nwith contextlib.suppress(Exception):\n    r = math.sqrt(x[0])\nreturn r",
            "handler",
        ),
        ("try:\n    return x[int(abs(x[0]))]\nexcept Exception:\n    return x[0]", "plain number"),
        (
            "try:\n    with np.errstate(invalid='raise'):\n        return np.sqrt(x)\n"
            "except ArithmeticError:\n    return x",
            "FloatingPointError",
        ),
        ("a, b = x[:2].tolist(); return (a > 0) + (b > 0)", "truth values"),
        ("return math.floor(5 + x[0]) ** -1", "NumPy refuses"),
        ("a = np.zeros(4); a[0] = x[0]\nassert a[0] > -99\nreturn a", "line 3.*AssertionError"),
        ("return np.clip(SERIES, x[0], 9).sum()", "pandas"),
        ("return (SERIES * x)[0]", "pandas"),
        ("return np.nansum(SERIES * x + SERIES.sort_index())", "align"),
        ("return np.sum(x * np.ma.masked_invalid(SERIES.values))", "of its own"),
        ("return np.piecewise(x, [x > 0], [lambda v: v - np.sum(v), 0.0])", "each entry"),
        ("while abs(x[0]) > 0.1:\n    x[0] /= 2\nreturn x", "over 64 paths"),
    ],
)
def test_it_runs_in_python_and_says_why(source, cause, unchecked):
    function = program(source)
    with pytest.warns(rs.PerformanceWarning, match=cause):
        traced = trace_function(function, [POINT], name="f")
    assert_faithful(function, traced, np.clip(OTHERS, -3, 3))


@pytest.mark.parametrize(
    ("source", "error"),
    [("return TABLE[x.astype(int)]", IndexError), ("return 2 ** x.astype(int)", ValueError)],
)
def test_numpys_error_arrives(source, error):
    with pytest.warns(rs.PerformanceWarning):
        traced = trace_function(program(source), [POINT], name="f")
    with pytest.raises(error):
        evaluate(traced, np.array([-9.0, 0, 0, 0]))


VIEWS = [
    "{a}[::-1]", "{a}.reshape(2, 2).T.ravel()", "{a}.reshape(2, 2).ravel()", "{a}.copy()",
    "np.asarray({a})", "np.array({a})", "np.flip({a}.reshape(2, 2), 0)[::-1].reshape(4)",
    "np.concatenate([{a}[1:], {b}[:1]])", "{a}[[2, 0, 3, 3]]", "np.zeros(4)", "TABLE * 0.1",
    "np.sin({a}) + {b}", "{a} * np.cos({b}[1])",
    "np.tanh(np.outer({a}, {b}).T @ {a})", "np.cumsum({a}) / 2",
    "({a}.reshape(2, 2).T + 1).T.ravel()", "np.array([{a}[{i}], 1, {b}[{j}], {a}.mean()])",
]  # fmt: skip
WRITES = [
    "{a}[{i}] = np.cos({b}[{j}]) * {a}[0]",
    "{a} += np.cos({b})", "{a}[1:] = {b}[:-1]", "{a}.sort()",
    "{a}[::2] *= np.tanh({b}[{i}])", "np.subtract({a}, {b}[::-1], out={a})",
    "{a}.flat[{i}] = 0.5",
    "{a}.reshape(2, 2)[:, 1] = {b}[:2]", "np.hsplit({a}, 2)[1][:] = {b}[{j}]",
    "{a}[{b} > 0.11] = 0.2",
    "{a}[{i}], {b}[{j}] = {b}[{j}], {a}[{i}]", "{a}[{i}] = max({a}[{j}], {b}[{i}] + 0.13)",
    "for k in range(30): {a}[{i}] += 0.02 * np.sin({b}[k % 4] + k)",
    "for k in range(20): {a}[:] = np.tanh(np.roll({a}, 1) + 0.1 * k * {b}[{j}])",
]  # fmt: skip
TESTS = ["{a}[{i}] > 0.37", "{a}[{i}] < {b}[{j}] + 0.21 or {b}.sum() > 0.93"]


@st.composite
def programs(draw):
    names, lines = ["x"], []

    def filled(templates):
        arrays = {key: draw(st.sampled_from(names)) for key in "ab"}
        indices = {key: draw(st.integers(0, 3)) for key in "ij"}
        return draw(st.sampled_from(templates)).format(**arrays, **indices)

    for kind in draw(st.permutations("vvvwwww" + "iif"[: draw(st.integers(0, 3))])):
        if kind == "v":
            lines.append(f"v{len(names)} = {filled(VIEWS)}")
            names.append(f"v{len(names)}")
        elif kind == "w":
            lines.append(filled(WRITES))
        else:
            body = (
                f"return np.log({filled(['{a}[{i}]'])} ** 2 + 1)" if kind == "f" else filled(WRITES)
            )
            lines.append(f"if {filled(TESTS)}:\n    {body}")
    total = " + ".join(f"np.sin({name} * {at + 1}) @ TABLE" for at, name in enumerate(names))
    return "\n".join([*lines, f"return {total}"])


@compiled
def values_and_gradients(function, rows):
    return jax.lax.map(jax.value_and_grad(function), rows)


def compare_with_numpy(source):
    function = program(source)
    with warnings.catch_warnings():
        warnings.simplefilter("error", rs.PerformanceWarning)
        traced = trace_function(function, [POINT], name="f")
    for x, value, gradient in zip(OTHERS, *values_and_gradients(traced, OTHERS)):
        assert value == pytest.approx(function(x.copy()), rel=1e-9, abs=1e-9)
        steps = 1e-7 * np.eye(4)
        differences = [(function(x + step) - function(x - step)) / 2e-7 for step in steps]
        np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "source",
    [
        "return np.sum(((SERIES - x[0]) / x[1]) ** 2)",
        "return np.diff(stats.norm.cdf([-np.inf, 0, 1, np.inf], x[0], 1 + x[1] ** 2)) @ [1, 2, 4]",
        "return stats.poisson.logpmf([0, 2], np.array([0, 1.0]) * np.exp(x[0])).sum()",
        "return stats.gamma.logpdf(0, 1, scale=np.exp(x[0])) + stats.beta.pdf(0, 2 + x[1] ** 2, 2)",
    ],
)
def test_gradients_beside_missing_values_and_the_ends_of_a_support(source):
    compare_with_numpy(source)


def test_no_traced_array_is_left_in_the_users_list():
    history = [0.0] * 300

    def function(x):
        history.append(x[0])
        return x[1]

    trace_function(function, [POINT], name="f")
    assert all(isinstance(entry, float) for entry in history)


SETTINGS = {"derandomize": True, "database": None, "deadline": None}
SETTINGS |= {"suppress_health_check": [HealthCheck.function_scoped_fixture]}


@settings(max_examples=8, **SETTINGS)
@given(programs())
def test_random_programs(unchecked, source):
    compare_with_numpy(source)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimized")
@settings(max_examples=60, **SETTINGS)
@given(programs())
def test_many_random_programs(unchecked, source):
    compare_with_numpy(source)


def rows_of_the_manual():
    """Yield the code in each table of "What compiles", and whether it is said to compile."""
    page = (Path(__file__).parents[2] / "docs" / "geometry.md").read_text("utf-8")
    for line in page[page.index("## What compiles") :].splitlines():
        cells = line.split(" | ")
        if line.startswith("| ") and "`" not in line and "---" not in line:
            columns = [
                {"Compiles": True, "Runs in Python": False}.get(c.strip("| ")) for c in cells
            ]
        elif line.startswith("| "):
            for cell, compiles in zip(cells, columns):
                codes = re.findall("`(.+?)`", cell) if compiles is not None else []
                yield from ((code, compiles) for code in codes)


@pytest.mark.parametrize(("code", "compiles"), list(rows_of_the_manual()))
def test_the_manual_says_what_compiles(code, compiles):
    function, points = program(code if "return" in code else f"return {code}"), np.abs(OTHERS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        traced = trace_function(function, [POINT], name="f")
    assert [each.category for each in caught] == [rs.PerformanceWarning] * (not compiles)
    assert_faithful(function, traced, np.clip(points[:3], 0.1, 3.5))
