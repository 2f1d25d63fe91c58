"""Calls on one point, which run as Python where they are short, against NumPy and batches."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import riemstat as rs
from riemstat._engine.compiling.single_point import python_caller
from riemstat._engine.xla.scalar_code import as_python

UNARY = ["sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arcsin", "arctan", "sinh"]
UNARY += ["cosh", "tanh", "arcsinh", "abs", "negative", "isfinite"]
FORMULAS = [
    *[lambda xp, x, name=name: getattr(xp, name)(x) for name in UNARY],
    lambda xp, x: (x**3 - -2 * x**2).T / x.T[::2].sum(axis=1),
    lambda xp, x: xp.maximum(x, x[:, :1]),
    lambda xp, x: xp.concatenate([x.max(axis=0), x.max(axis=1)]),
    lambda xp, x: xp.where((x < 0.5) | ~(x != 0.25) & (x >= 0), x, -np.inf).reshape(3, 2),
    lambda xp, x: xp.where((x > 0.5).any(axis=0), 1, 7),
    lambda xp, x: (x <= 0.5).all(axis=1) * x[:, 1],
]


def written_out(function, *args):
    with jax.enable_x64(True):
        return as_python(jax.make_jaxpr(function)(*args))


@pytest.mark.parametrize("formula", FORMULAS)
def test_each_operation_against_numpy(formula):
    x = np.array([[0.1, 0.25, 0.4], [0.9, 0.5, 0.3]])
    python = written_out(lambda x: formula(jnp, x), x)
    for at in (None, 0, 2, 4):
        given = np.where(np.arange(6).reshape(2, 3) == at, np.nan, x)
        (result,), expected = python(given.ravel().tolist()), formula(np, given)
        np.testing.assert_allclose(result, expected, rtol=1e-15, strict=True)


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: x.astype(int),
        lambda x: x.astype(np.float32) * 3,
        lambda x: (x > 0).astype(int) * 2**62 * 4,
        lambda x: jnp.sin(x[:, None] * np.arange(200.0)),
    ],
)
def test_what_python_would_get_wrong_or_do_slowly_is_left_alone(function):
    assert written_out(function, np.ones(3)) is None


def ratio_and_root(shift, x):
    return 1 / (x + shift), jnp.sqrt(x)


def test_where_python_raises_the_answer_is_still_given():
    call = python_caller(ratio_and_root, 1.0, [()])
    assert call([np.array(4.0)]) == [0.2, 2]
    np.testing.assert_equal(call([np.array(-1.0)]), [np.inf, np.nan])


@pytest.mark.parametrize("space", [rs.Sphere(2), rs.Hyperbolic(3), rs.Euclidean(2), rs.SPD(3)])
def test_one_point_is_as_a_row_of_many(space):
    base, far = space.random_point(2, rng=0)
    vectors = np.multiply.outer([0, 1e-9, 1e-3, 0.3, 1], space.log(far, base))
    points = space.exp(vectors, base)
    for method, rows in [(space.exp, vectors), (space.log, points), (space.dist, points)]:
        for row, expected in zip(rows, method(rows, base)):
            first, again = method(row, base), method(row, base)
            np.testing.assert_allclose(first, expected, rtol=1e-13, atol=1e-15)
            np.testing.assert_array_equal(first, again, strict=True)
            assert first.ndim == 0 or (first.flags.writeable and first is not again)


@pytest.mark.parametrize("angle", [1e-9, 0.04, 0.05, 1.5, 1.6, np.pi - 1e-9])
def test_angles_against_exact_arithmetic(angle):
    a, b = np.array([1.0, 0, 0]), np.array([np.cos(angle), np.sin(angle), 0])
    with mpmath.workdps(40):
        assert rs.Sphere(2).dist(a, b) == pytest.approx(float(mpmath.atan2(b[1], b[0])), 1e-15, 0)


def test_a_repeated_call_still_checks_its_input():
    sphere, (a, b, _) = rs.Sphere(2), np.eye(3)
    sphere.log(a, b)
    for bad, error in [(2 * a, "length is 2"), (np.nan * a, "NaN"), (0 * a, "length is 0")]:
        with pytest.raises(rs.InputError, match=error):
            sphere.log(bad, b)
    with pytest.raises(rs.CutLocusError):
        sphere.log(-b, b)
    with pytest.raises(rs.InputError, match="real numbers"):
        sphere.log(a.astype(complex), b)
    with pytest.raises(TypeError):
        sphere.log(a, b, None)


def test_a_repeated_call_sees_a_changed_geometry():
    space, pair = rs.SPD(2), (np.eye(2), np.diag([1, np.e]))
    assert space.dist(*pair) == space.dist(*pair) == pytest.approx(1)
    space.metric = "euclidean"
    assert space.dist(*pair) == pytest.approx(np.e - 1)
    line, ends = rs.Euclidean(1), np.array([[0.0], [1.0]])
    assert line.dist(*ends) == line.dist(*ends) == 1
    line.inner_product = lambda a, b, base_point: 4 * a @ b
    assert line.dist(*ends) == pytest.approx(2)
