"""`normalizing_constant` against integrals that are known."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from integrals import KNOWN, ellipsoid, orthogonal_matrices, over_seeds
from scipy import special

import riemstat as rs

slow = pytest.mark.slow
SHORT = {"chains": 4, "warmup": 200, "tolerance": 0.05}


def assert_integral(truth, manifold, log_density=None, **options):
    result = rs.normalizing_constant(manifold, log_density, rng=0, **options)
    assert result.converged and result.standard_error < 0.01
    assert abs(result.log_value - np.log(truth)) < 3 * result.standard_error


@pytest.mark.parametrize(
    "name", [name if "ellipsoid" in name else pytest.param(name, marks=slow) for name in KNOWN]
)
def test_known_integrals(name):
    manifold, log_density, truth = KNOWN[name]
    assert_integral(truth, manifold, log_density)


@slow
def test_coarea_is_the_density_of_the_constraints_value():
    # |x|² is chi-squared on 3 degrees of freedom, whose density at 4 is this.
    log_normal = lambda x: -np.sum(x**2) / 2 - 1.5 * np.log(2 * np.pi)
    shell = rs.LevelSet(lambda x: np.sum(x**2) - 4, shape=3)
    assert_integral(2 * np.exp(-2) / np.sqrt(2 * np.pi), shell, log_normal, measure="coarea")


def test_units_change_nothing_else():
    assert_integral(48.882146e-16, ellipsoid(1e-8, 2e-8, 3e-8))


@slow
def test_separate_modes_of_unequal_mass_are_all_counted():
    mass = lambda kappa: 2 * np.pi * -np.expm1(-2 * kappa) / kappa
    log_density = lambda x: np.logaddexp(200 * (x[2] - 1), -50 * (x[2] + 1))
    assert_integral(mass(200) + mass(50), rs.Sphere(2), log_density)


@slow
def test_both_pieces_of_a_manifold_are_counted():
    assert_integral(2 * 223.323654, orthogonal_matrices())


@slow
def test_a_sphere_too_wide_for_charts():
    assert_integral(2 * np.pi**8 / special.gamma(8), rs.Sphere(15))


@slow
def test_a_metric_that_is_not_the_ambient_one():
    # Circles about the origin have length 2π sinh r, and the time coordinate is cosh r.
    assert_integral(2 * np.pi * np.exp(-1), rs.Hyperbolic(2), lambda x: -x[0])


@slow
def test_the_standard_error_holds_over_30_seeds():
    errors, reported = over_seeds("thin ellipsoid", 30)
    assert 1 / 1.5 < errors.std(ddof=1) / reported.mean() < 1.5
    assert abs(errors.mean()) < 3 * errors.std(ddof=1) / np.sqrt(30)


def test_a_seed_gives_one_answer_on_any_executor_and_from_a_checkpoint(tmp_path):
    run = lambda **more: rs.normalizing_constant(ellipsoid(1, 2, 3), rng=1, **SHORT, **more)
    first = run(checkpoint=tmp_path / "run")
    (tmp_path / "run.1").unlink()
    with ThreadPoolExecutor(1) as pool:
        assert first == run(executor=pool) == run(checkpoint=tmp_path / "run")


def test_a_tolerance_that_is_not_met_is_reported():
    with pytest.warns(rs.ConvergenceWarning, match="above the `tolerance`"):
        result = rs.normalizing_constant(
            ellipsoid(1, 2, 3), chains=2, draws=100, tolerance=1e-5, rng=0
        )
    assert "converged=False" in repr(result)


@slow
def test_an_infinite_area_is_refused():
    cylinder = rs.LevelSet(lambda x: x[0] ** 2 + x[1] ** 2 - 1, shape=3)
    with pytest.raises(rs.ConvergenceError, match="may be infinite"):
        rs.normalizing_constant(cylinder, rng=0, **SHORT)


@pytest.mark.parametrize(
    ("manifold", "options", "message"),
    [
        (rs.Euclidean(2), {}, "infinite volume"),
        (rs.Euclidean(2), {"log_density": np.sum, "measure": "coarea"}, "has none"),
        (rs.Sphere(2), {"tolerance": 0}, "`tolerance`"),
        (rs.Sphere(2), {"draws": 5}, "`draws`"),
        (rs.Sphere(2), {"method": "gibbs"}, "`method`"),
    ],
)
def test_bad_arguments(manifold, options, message):
    with pytest.raises(rs.InputError, match=message):
        rs.normalizing_constant(manifold, **options)
