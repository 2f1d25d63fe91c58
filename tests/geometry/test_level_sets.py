"""Level sets that are hard to find, to count the dimension of, or to be accurate on."""

import itertools

import numpy as np
import pytest
from scipy import linalg

import riemstat as rs
from riemstat.geometry.points import as_points

FLOWS = np.array(
    [
        [1.0, -1, -1, 0, 0, 0, 0],
        [0, 1, 0, -1, -1, 0, 0],
        [0, 0, 1, 1, 0, -1, 0],
        [0, 0, 0, 0, 1, 0, -1],
    ]
)
LOW, HIGH = np.full(7, -1000.0), np.full(7, 1000.0)
LOW[[0, 4]], HIGH[[0, 4]] = [5, 0], [10, 0.01]
BOUNDS = {
    "numbers": lambda x: np.concatenate([x - LOW, HIGH - x]),
    "truth values": lambda x: (x > LOW) & (x < HIGH),
    "and": lambda x: np.all(x >= LOW) and np.all(x <= HIGH),
    "not any": lambda x: not np.any((x < LOW) | (x > HIGH)),
    "a loop": lambda x: all(low < each < high for low, each, high in zip(LOW, x, HIGH)),
    "least": lambda x: np.min((HIGH - LOW) / 2 - np.abs(x - (HIGH + LOW) / 2)),
}


@pytest.mark.parametrize("support", BOUNDS.values(), ids=BOUNDS)
def test_a_start_is_found_between_narrow_bounds(support):
    fluxes = rs.LevelSet(lambda x: FLOWS @ x, shape=7, support=support)
    points = fluxes.random_point(4, rng=0)
    assert fluxes.dim == 3
    assert np.all((points > LOW) & (points < HIGH))
    np.testing.assert_allclose(points @ FLOWS.T, 0, atol=1e-9)


def test_a_start_is_found_in_a_small_cap_of_a_sphere():
    centre = np.sin(np.arange(1.0, 13)) / np.linalg.norm(np.sin(np.arange(1.0, 13)))
    cap = rs.LevelSet(lambda x: x @ x - 1, shape=12, support=lambda x: x @ centre > 0.9999)
    assert np.all(cap.random_point(4, rng=0) @ centre > 0.9999)


def test_an_empty_support_is_named():
    none = rs.LevelSet(lambda x: x.sum() - 1, shape=3, support=lambda x: x > 0.5)
    with pytest.raises(rs.InputError, match="none of the .* is inside its support"):
        none.random_point()


def minors(shape, order):
    rows, columns = (np.array(list(itertools.combinations(range(n), order))) for n in shape)
    return lambda a: np.linalg.det(a[rows[:, None, :, None], columns[None, :, None, :]])


@pytest.mark.parametrize(
    ("shape", "rank"), [((3, 3), 1), pytest.param((4, 3), 2, marks=pytest.mark.slow)]
)
def test_matrices_of_low_rank_by_their_minors(shape, rank):
    space = rs.LevelSet(minors(shape, rank + 1), shape=shape)
    assert space.dim == rank * (sum(shape) - rank)
    targets = np.random.default_rng(0).normal(size=(5, *shape))
    left, values, right = np.linalg.svd(targets, full_matrices=False)
    truncated = left[..., :rank] * values[:, None, :rank] @ right[:, :rank]
    np.testing.assert_allclose(space.projection(targets), truncated, atol=1e-9)
    assert rs.LevelSet(minors(shape, rank + 1), shape=shape).belongs(truncated).all()


@pytest.mark.parametrize(
    ("constraint", "shape"),
    [
        (lambda a: np.linalg.svd(a, compute_uv=False)[-1], (4, 3)),
        (lambda x: np.linalg.norm(x[:2] - x[2:] ** 2), 4),
        (lambda x: [x @ x - 1, np.abs(x[0] - x[1])], 4),
        (lambda x: [x.sum() - 1, (x[0] - x[1]) ** 2], 4),
        (lambda a: np.linalg.eigvalsh(a.T @ a)[0], (3, 2)),
    ],
    ids=["singular value", "norm", "one of two", "a square among two", "a squared singular value"],
)
def test_a_constraint_that_does_not_cross_zero_is_refused(constraint, shape):
    with pytest.raises(rs.InputError, match="crosses zero"):
        rs.LevelSet(constraint, shape=shape).random_point()


def plane_and_line(**options):
    return rs.LevelSet(lambda x: x[2] * x[:2], shape=3, **options)


def test_the_first_call_cannot_choose_the_dimension():
    assert plane_and_line().dim == len(plane_and_line().frame([1, 2, 0])) == 2
    with pytest.raises(rs.InputError, match="is 1 at some of its zeros and 2 at others"):
        plane_and_line().frame([0, 0, 3])
    assert len(plane_and_line(dim=1).frame([0, 0, 3])) == 1


def cone():
    return rs.LevelSet(lambda x: x[0] ** 2 + x[1] ** 2 - x[2] ** 2, shape=3)


def singular_matrices():
    return rs.LevelSet(lambda a: a[0] @ np.cross(a[1], a[2]), shape=(3, 3))


@pytest.mark.parametrize(
    ("make", "singular", "regular"),
    [
        (cone, [0, 0, 0], [3e-20, 4e-20, 5e-20]),
        (singular_matrices, np.outer([0.1, 0.7, 1.3], [0.3, 1.1, 1.7]), np.diag([1, 1e-6, 0])),
        (lambda: plane_and_line(dim=2), [0, 0, 3], [1, 2, 0]),
    ],
    ids=["apex", "lower rank but for rounding", "higher rank"],
)
def test_a_singular_point_is_named(make, singular, regular):
    space = make()
    with pytest.raises(rs.InputError, match="it is a singular point"):
        space.frame(singular)
    assert space.belongs([singular, regular]).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("equations", "unit"), [(1, 1e-8), (2, 1e-8), (3, 1e-11), (40, 1e-8)])
def test_a_small_coordinate_is_kept(equations, unit):
    rng, size = np.random.default_rng(0), equations + 2
    units, point = np.append(unit, np.ones(size - 1)), rng.normal(size=size)
    mixing = rng.normal(size=(equations, size))
    space = rs.LevelSet(lambda x: mixing @ ((x / units) ** 2 - point**2), shape=size)
    tangents = linalg.null_space(mixing * point)  # in units that are all 1
    vector = space.to_tangent(rng.normal(size=size), point * units)
    for each in [vector, *space.frame(point * units)] / units:
        np.testing.assert_allclose(tangents @ (tangents.T @ each), each, atol=1e-9)
    np.testing.assert_allclose(
        space.to_tangent(tangents[:, 0] * units, point * units) / units, tangents[:, 0], atol=1e-9
    )


class CostlyEllipse(rs.LevelSet):
    has_costly_solvers = True


def test_exact_points_of_a_costly_level_set_are_checked_without_a_jacobian(monkeypatch):
    ellipse = CostlyEllipse(lambda x: (x[0] / 1e4) ** 2 + x[1] ** 2 - 1, shape=2, support=min)
    angles = np.linspace(0.1, 1.4, 50)
    points = np.column_stack([1e4 * np.cos(angles), np.sin(angles)])
    with monkeypatch.context() as patch:
        patch.delattr("riemstat.geometry.points.clean_point")
        np.testing.assert_array_equal(as_points(ellipse, points), points)
    cleaned = as_points(ellipse, np.vstack([points, points * [1, 1 + 1e-9]]))
    assert np.abs(ellipse.constraint(cleaned)).max() < 1e-14
    for factor, reason in [(1.001, "the constraint there"), (-1, "outside the support")]:
        with pytest.raises(rs.InputError, match=f"50.*{reason}"):
            as_points(ellipse, np.vstack([points, factor * points[0]]))
