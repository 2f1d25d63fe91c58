"""`sample` as users call it: starts, units, warnings and bad input."""

import math
import warnings

import autograd.numpy as anp
import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import stats
from shapes import Ellipsoid
from slow_path import in_python

import riemstat as rs

SPHERE = Ellipsoid([1, 1, 1])
QUICK = {"method": "walk", "rng": 0}


def test_shapes_names_and_the_reported_density():
    draws = rs.sample(SPHERE, lambda x: 2 * x[2], chains=3, draws=500, names=list("xyz"), **QUICK)
    assert draws.points.shape == (3, 500, 3)
    assert draws.manifold is SPHERE
    np.testing.assert_allclose(draws.log_density, 2 * draws["z"], atol=1e-14)
    assert draws.points.flags.writeable


def test_a_seed_fixes_the_draws_and_thinning_only_skips():
    every = rs.sample(SPHERE, draws=3000, **QUICK).points
    np.testing.assert_array_equal(rs.sample(SPHERE, thin=3, **QUICK).points, every[:, 2::3])
    assert not np.array_equal(every[0], every[1])


def test_units_do_not_change_the_acceptance_rate():
    def rate(factor, unit):
        surface = rs.LevelSet(lambda x: factor * (np.sum((x / unit) ** 2) - 1), shape=3)
        return rs.sample(surface, step=0.5 * unit, draws=20_000, **QUICK).acceptance_rate.mean()

    # On the unit sphere a step is lost exactly when it is longer than 1.
    exact = stats.chi2(2).cdf(4)
    rates = [
        rate(*units) for units in [(1.0, 1.0), (1e8, 1.0), (1e-8, 1.0), (1.0, 1e8), (1.0, 1e-8)]
    ]
    np.testing.assert_allclose(rates, exact, atol=0.008)
    assert np.ptp(rates) < 1e-3


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_tuning_finds_any_unit(unit):
    draws = rs.sample(Ellipsoid(unit * np.ones(3)), **QUICK)
    assert_mean((draws.points / unit) ** 2, 1 / 3, error_under=0.02)


@pytest.mark.slow
def test_rounding_in_the_constraint_fails_no_small_step():
    def equations(x):
        noise = 1e4 * (np.sin(x[:3]) ** 2 + np.cos(x[:3]) ** 2 - 1)
        return np.array([x @ x - 1, x[0] - x[1] * x[2], x[3] - x[4] ** 2]) + noise

    options = {"method": "walk", "step": 0.03, "thin": 2000, "chains": 1, "warmup": 0, "rng": 0}
    draws = rs.sample(rs.LevelSet(equations, shape=7), draws=300, **options)
    assert sum(draws.failures.values()) < 1e-4 * draws.moves


def test_float32_arrays_in_closures():
    axes, pull = np.float32([1, 1, 1]), np.float32([0, 0, 5])
    sphere = rs.LevelSet(lambda x: np.sum((x / axes) ** 2) - 1, shape=3)
    draws = rs.sample(sphere, lambda x: pull @ x, **QUICK)
    assert_mean(draws.points[..., 2], 1 / np.tanh(5) - 0.2, error_under=0.01)


def test_new_numbers_change_the_draws_and_compile_nothing(compilations):
    surface, pull = Ellipsoid([1, 1, 1]), np.array([0.0, 0.0, 5.0])
    log_density = lambda x: pull @ x
    assert rs.sample(surface, log_density, **QUICK).points[..., 2].mean() > 0.7
    compilations.reset()
    surface.axes, pull[2] = np.full(3, 2.0), -5.0
    assert (
        rs.sample(surface, log_density, draws=700, chains=3, **QUICK).points[..., 2].mean() < -1.5
    )
    assert compilations.count == 0


@pytest.mark.slow
def test_auto_follows_the_gradient():
    with pytest.warns(rs.PerformanceWarning, match="while args"):
        draws = rs.sample(SPHERE, in_python(lambda x: math.log(1 + x[2])), warmup=200, rng=0)
    assert draws.method == "walk"
    assert_mean(draws.points[..., 2], 1 / 3, error_under=0.03)

    def branching(x):
        return anp.log(1 + x[2]) if x[2] > -2 else 0.0

    with pytest.warns(rs.PerformanceWarning):
        draws = rs.sample(SPHERE, in_python(branching), warmup=100, draws=200, chains=2, rng=0)
    assert draws.method == "hamiltonian"


@pytest.mark.slow
def test_python_densities_are_never_called_outside_the_support():
    half = rs.LevelSet(lambda x: x @ x - 1, shape=3, support=lambda x: x[2])
    with pytest.warns(rs.PerformanceWarning):
        draws = rs.sample(half, in_python(lambda x: math.log(x[2])), warmup=200, **QUICK)
    assert_mean(draws.points[..., 2], 2 / 3, error_under=0.02)
    assert draws.failures["support"] > 0


def test_an_exception_in_the_density_arrives_as_itself():
    def fragile(x):
        if x[2] < -0.5:
            raise KeyError("too far south")
        return 0.0

    with pytest.warns(rs.PerformanceWarning), pytest.raises(KeyError, match="south") as caught:
        rs.sample(SPHERE, fragile, start=[0, 0, 1], **QUICK)
    assert caught.traceback[-1].name == "fragile"


def test_a_trace_that_is_wrong_away_from_the_start_is_caught():
    def two_faced(x):
        is_south = (x[2] < 0) & (abs(x @ x - 1) < 1e-3)
        return x[2] * is_south * (type(x).__name__ == "ndarray")

    with pytest.raises(rs.InputError, match="when compiled"):
        rs.sample(SPHERE, two_faced, start=[0, 0, 1], **QUICK)
    with pytest.warns(rs.PerformanceWarning, match="differs from a plain call"):
        rs.sample(SPHERE, two_faced, start=[0, 0, 1], warmup=200, **QUICK)
    with pytest.raises(rs.InputError, match="when compiled"):
        rs.normalizing_constant(SPHERE, lambda x: two_faced(x), start=[0, 0, 1], **QUICK)


def test_a_start_off_the_manifold():
    start = np.array([1.01, 0.0, 0.0])
    with pytest.warns(rs.InputWarning, match="0.01 away.*projected"):
        draws = rs.sample(SPHERE, start=start, **QUICK)
    assert start[0] == 1.01
    np.testing.assert_allclose(np.linalg.norm(draws.points, axis=-1), 1)
    with pytest.raises(rs.InputError, match="`start` is not on"):
        rs.sample(SPHERE, start=[3, 0, 0], **QUICK)


def test_each_chain_can_have_its_own_start_and_separate_modes_are_reported():
    with pytest.warns(rs.ConvergenceWarning, match="R-hat.*ESS"):
        draws = rs.sample(
            SPHERE, lambda x: 200 * x[2] ** 2, start=[[0, 0, 1], [0, 0, -1]], chains=2, **QUICK
        )
    np.testing.assert_allclose(draws.points[..., 2].mean(axis=1), [1, -1], atol=0.01)


def test_a_frozen_chain_is_reported_with_its_cause():
    with pytest.warns(rs.ConvergenceWarning, match="never moved.*projection 4,000"):
        rs.sample(SPHERE, step=1e4, **QUICK)


def test_nan_on_part_of_the_manifold_is_reported():
    with pytest.warns(rs.ConvergenceWarning, match="NaN"):
        draws = rs.sample(SPHERE, lambda x: np.log(x[2]), **QUICK)
    assert draws.points[..., 2].min() > 0


def test_a_progress_bar_counts_to_the_end(capsys):
    rs.sample(SPHERE, progress=True, **QUICK)
    assert "8000/8000" in capsys.readouterr().err


@pytest.mark.parametrize("warmup", [0, 5, 30])
def test_very_short_runs(warmup):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.ConvergenceWarning)
        draws = rs.sample(SPHERE, warmup=warmup, draws=1, chains=1, **QUICK)
    assert SPHERE.belongs(draws.points).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": [1, 0]}, r"`start` must be one point, of shape \(3,\)"),
        ({"start": [np.nan, 0, 1]}, "`start` holds NaN"),
        ({"log_density": lambda x: -np.inf}, "is -inf at all"),
        ({"log_density": lambda x: np.log(x[0]), "start": [-1, 0, 0]}, "is NaN at `start`"),
        ({"log_density": lambda x: x}, "must return one number"),
        ({"log_density": lambda x: x[2] > 0}, "truth value"),
        ({"log_density": 3}, "must be a function"),
        ({"draws": 0}, "`draws` must be a whole number"),
        ({"draws": 10**12}, "GB.*Lower `draws`"),
        ({"method": "nuts"}, "`method` must be one of"),
        ({"step": -1}, "`step` must be"),
        ({"names": ["a"]}, "names"),
        ({"manifold": rs.Sphere}, "the class Sphere"),
        ({"manifold": rs.Euclidean(2)}, "infinite volume"),
        ({"manifold": rs.SPD(2), "measure": "coarea"}, "has none"),
        ({"manifold": rs.LevelSet(lambda x: x @ x + 1, shape=3)}, "No solution"),
        ({"manifold": rs.LevelSet(lambda x: (x @ x - 1) ** 2, shape=3)}, "gradient vanishes"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(rs.RiemstatError, match=message) as caught:
        rs.sample(**{"manifold": SPHERE, **QUICK, **arguments})
    assert isinstance(caught.value, ValueError)
