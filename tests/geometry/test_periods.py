"""Angles: `periods` and `FlatTorus`."""

import numpy as np
import pytest
from monte_carlo import assert_mean
from orbits import torus_point
from scipy import stats
from scipy.special import i0, i1

import riemstat as rs

TORUS = rs.FlatTorus(2)


def von_mises(x):
    return 8 * np.cos(x[0] - 3) + 8 * np.cos(x[1] + 1)


def principal(angles):
    return np.angle(np.exp(1j * angles))


class Wrapped(rs.Manifold):
    def inner_product(self, a, b, base_point):
        return a @ b

    def exp(self, tangent_vec, base_point):
        return (base_point + tangent_vec) % (2 * np.pi)

    def log(self, point, base_point):
        return (point - base_point + np.pi) % (2 * np.pi) - np.pi


def near_the_seam(count=50):
    unwrapped = [3.1, -3.1] + 0.3 * np.random.default_rng(0).standard_normal((count, 2))
    return principal(unwrapped), unwrapped


def test_geodesics_take_the_short_way_round():
    a, b = np.random.default_rng(0).uniform(-20, 20, (2, 40, 2))
    np.testing.assert_allclose(TORUS.log(b, a), principal(b - a), atol=1e-13)
    np.testing.assert_allclose(TORUS.exp(b, a), principal(b + a), atol=1e-13)
    np.testing.assert_array_equal(TORUS.projection([np.pi, -np.pi]), [np.pi, np.pi])
    assert rs.check_manifold(TORUS, rng=0)


@pytest.mark.parametrize("manifold", [TORUS, Wrapped(2, periods=2 * np.pi)], ids=repr)
def test_means_and_scale_do_not_see_the_seam(manifold):
    angles, unwrapped = near_the_seam()
    mean = rs.frechet_mean(manifold, angles).point
    np.testing.assert_allclose(mean, principal(unwrapped.mean(axis=0)), atol=1e-9)
    found = rs.scale(angles, manifold=manifold)
    for estimator in ("ec", "ic", "me", "mr"):
        np.testing.assert_allclose(found.sd(estimator), unwrapped.std(axis=0), rtol=1e-6)
    assert found.rectangle(0.9).contains(angles).mean() == 0.9


def test_a_period_in_degrees_beside_a_coordinate_with_none():
    class Cylinder(rs.Manifold):
        def inner_product(self, a, b, base_point):
            return a @ b

        def exp(self, tangent_vec, base_point):
            return base_point + tangent_vec

        def log(self, point, base_point):
            return point - base_point

    cylinder = Cylinder(2, periods=[360, None])
    np.testing.assert_allclose(rs.frechet_mean(cylinder, [[350, 0], [6, 700]]).point, [-2, 350])
    assert cylinder.periods.tolist() == [360, np.inf]


@pytest.mark.slow
def test_draws_are_summarized_as_angles_even_from_a_file_without_their_manifold(tmp_path):
    draws = rs.sample(Wrapped(2, periods=2 * np.pi), von_mises, rng=0)
    assert np.abs(draws.points).max() <= np.pi
    assert_mean(1.0 * (draws.points[..., 0] < 0), 0.347, error_under=0.01)
    draws.save(tmp_path / "angles.nc")
    table = rs.load(tmp_path / "angles.nc").summary()
    assert np.all(np.abs(table["mean"] - [3, -1]) < 4 * table["mcse"])
    sd = stats.vonmises(8).std()
    assert np.all(np.abs(table["sd"] - sd) < 4 * sd / np.sqrt(2 * table["ess_tail"]))
    assert float(draws.to_arviz()["posterior"]["x"][..., 0].std()) == pytest.approx(
        table["sd"].iloc[0], rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("log_density", "integral"), [(von_mises, (2 * np.pi * i0(8)) ** 2), (None, 4 * np.pi**2)]
)
def test_an_integral_counts_each_angle_once(log_density, integral):
    found = rs.normalizing_constant(TORUS, log_density, rng=0)
    assert found.log_value == pytest.approx(np.log(integral), abs=4 * found.standard_error)


@pytest.mark.slow
def test_wide_angles_in_many_dimensions():
    found = rs.normalizing_constant(rs.FlatTorus(12), rng=0)
    assert found.log_value == pytest.approx(12 * np.log(2 * np.pi), abs=4 * found.standard_error)
    log_density = lambda x: np.cos(x - 3).sum()
    draws = rs.sample(rs.FlatTorus(12), log_density, draws=3000, modes="local", rng=0)
    assert_mean(np.cos(draws.points - 3).mean(axis=2), i1(1) / i0(1), error_under=0.005)


@pytest.mark.slow
def test_a_mode_on_the_seam_is_one_mode():
    height = lambda x: 40 * np.cos(x).sum()
    mixture = lambda x: np.logaddexp(np.log(0.7) + height(x), np.log(0.3) - height(x))
    table = rs.sample(TORUS, mixture, rng=0).modes
    np.testing.assert_allclose(table["weight"], [0.7, 0.3], atol=4 * table["mcse"][0])


@pytest.mark.slow
def test_a_torus_in_its_angles_is_the_torus_in_space():
    surface, ring = rs.ParametricSurface(torus_point, dim=2, periods=2 * np.pi), rs.Torus(1, 0.5)
    a, b = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 30, 2))
    # The last pair is nearer the long way round the tube.
    a[-1], b[-1] = [1.4, 0], [-1.4, 3.1]
    np.testing.assert_allclose(surface.dist(a, b), ring.dist(surface.embed(a), surface.embed(b)))
    angles, _ = near_the_seam(20)
    mean = surface.embed(rs.frechet_mean(surface, angles).point)
    np.testing.assert_allclose(mean, rs.frechet_mean(ring, surface.embed(angles)).point, atol=1e-8)
    area = rs.normalizing_constant(surface, rng=0)
    assert area.value == pytest.approx(2 * np.pi**2, rel=4 * area.standard_error)


@pytest.mark.parametrize(
    "manifold", [Wrapped(2), rs.ParametricSurface(torus_point, dim=2)], ids=repr
)
def test_angles_that_are_not_declared_are_named(manifold):
    with pytest.raises(rs.InputWarning, match="periods="):
        rs.frechet_mean(manifold, near_the_seam()[0])
    with pytest.raises(rs.InputWarning, match="periods="):
        rs.normalizing_constant(manifold, von_mises)


def test_the_report_names_periods_and_does_not_blame_exp():
    (message,) = rs.check_manifold(Wrapped(2), rng=0).broken.values()
    assert "periods=" in message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": [1, 2, 3]}, "one positive number"),
        ({"periods": [2, -1]}, "one positive number"),
        ({"periods": [None, 3]}, "coordinate 1 .* `embed` changes"),
        ({"periods": 2 * np.pi, "bounds": (0, 7)}, "has a period, and so no edge"),
    ],
)
def test_false_periods_are_refused(options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.frechet_mean(rs.ParametricSurface(torus_point, dim=2, **options), [[0.1, 0.2]])


def test_an_attribute_is_not_taken_for_the_argument():
    class Degrees(rs.Euclidean):
        periods = 360

    with pytest.raises(rs.InputWarning, match="attribute `periods`"):
        rs.frechet_mean(Degrees(1), [179, -179])


@pytest.mark.slow
@pytest.mark.parametrize("periods", [[1.0, 1.0], [1.0, None]])
def test_a_sheared_metric_finds_the_nearest_of_all_turns(periods):
    matrix = np.array([[1, 2.9], [2.9, 9]])

    class Sheared(rs.Manifold):
        def inner_product(self, a, b, base_point):
            return a @ matrix @ b

    ends = np.random.default_rng(0).uniform(-3, 3, (30, 2))
    turns = np.indices((61, 61)).reshape(2, -1).T - 30
    ways = ends[:, None] + turns * [period or 0 for period in periods]
    shortest = np.sqrt(np.sum(ways @ matrix * ways, axis=2).min(axis=1))
    np.testing.assert_allclose(Sheared(2, periods=periods).dist([0, 0], ends), shortest)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::riemstat.NonUniqueWarning")
@pytest.mark.parametrize("seed", [0, 1, 23, 81, 97])  # the last three cross long straight stretches
def test_the_median_of_angles_all_round_the_circle(seed):
    angles = np.random.default_rng(seed).uniform(-np.pi, np.pi, 300)
    least = np.abs(principal(angles - angles[:, None])).mean(axis=1).min()
    assert rs.frechet_median(rs.FlatTorus(1), angles).mean_distance == pytest.approx(least)


def test_degrees_are_warned_of_and_a_winding_path_is_not():
    circle, degrees = rs.FlatTorus(1), [350, 10, 5, 355, 20, 340, 15]
    with pytest.warns(rs.InputWarning, match="size 355.*numpy.radians"):
        rs.frechet_mean(circle, degrees)
    assert rs.frechet_mean(circle, np.radians(degrees)).point == pytest.approx([0], abs=0.1)
    path = 20 * np.pi + np.linspace(-1, 1, 21)
    assert rs.frechet_mean(circle, path).point == pytest.approx([0], abs=1e-9)
