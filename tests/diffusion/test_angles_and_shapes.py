"""Angles at the seam against the line, and triangles against the sphere that they make up."""

import numpy as np
import pytest
from circles import wrapped
from numpy.testing import assert_allclose

import riemstat as rs

LINE, CIRCLE, TRIANGLES = rs.Euclidean(1), rs.FlatTorus(1), rs.KendallShapes(3, 2)
HELMERT = np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]])


@pytest.fixture(scope="module")
def series():
    """Numbers on both sides of π, with their average there."""
    model = rs.OrnsteinUhlenbeck(LINE, theta=0.3, mean=0, sigma2=0.04, noise="normal", tau2=0.02)
    path = model.simulate(0, range(300), rng=0)[0]
    return path - path.mean() + np.pi


def assert_same_angles(found, expected, tolerance):
    assert_allclose(wrapped(np.subtract(found, expected)), 0, atol=tolerance)


@pytest.mark.slow
def test_the_posterior_of_a_mean_at_the_seam(series, tmp_path):
    turns = 2 * np.pi * np.random.default_rng(0).integers(-3, 4, series.shape)
    fit, line = (
        rs.fit_ou(space, points, draws=300, rng=0)
        for space, points in ((CIRCLE, series + turns), (LINE, series))
    )
    found, expected = fit.summary(), line.summary()
    # With an ESS over 400, a mean's error is under 0.05 sd, and that of an sd under 4%.
    assert_same_angles(found["mean"], expected["mean"], 0.3 * expected["sd"].max())
    assert_allclose(found["sd"], expected["sd"], rtol=0.22)
    assert found["r_hat"].max() < 1.05
    fit.save(tmp_path / "fit.nc")
    assert rs.load(tmp_path / "fit.nc").summary().equals(found)

    # Ranks among 400 paths have errors of at most 0.025.
    residuals = [each.residuals(paths=400, rng=0).values for each in (fit, line)]
    assert np.abs(np.subtract(*residuals)).mean() < 0.04


@pytest.mark.filterwarnings("ignore:The chains mixed badly")
def test_the_score_of_a_fit_by_bridges_warns_where_the_filter_misses_a_route():
    model = rs.OrnsteinUhlenbeck(CIRCLE, theta=0.3, mean=0, sigma2=1)
    angles = model.simulate(0, range(300), rng=0)[0]
    ahead = rs.fit_ou(CIRCLE, angles, steps=2, draws=20, warmup=10, rng=0).rolling_forecast(angles)
    with pytest.warns(rs.ConvergenceWarning, match="other way round"):
        ahead.score()


def test_the_filter_at_the_seam_is_the_lines(series):
    fit, line = (
        rs.fit_ou(space, series, noise="normal", method="mode", rng=0) for space in (CIRCLE, LINE)
    )
    assert_allclose(fit.summary()["sd"], line.summary()["sd"], rtol=1e-3)
    assert_allclose(*[each.residuals(paths=50, rng=0).values for each in (fit, line)], atol=0.021)
    for call in (
        lambda each: each.states(paths=100),
        lambda each: each.forecast([1, 20], paths=400, rng=0),
        lambda each: each.rolling_forecast(series[:40], rng=0),
    ):
        found, expected = call(fit), call(line)
        (lower, upper), ends = found.band(), expected.band()
        mean = found.mean() if callable(found.mean) else found.mean
        assert np.all((lower < mean) & (mean < upper) & (upper - lower < 2))
        # A forecast's steps differ. Its quantiles have errors of 0.03.
        assert_same_angles([lower, upper], ends, 0.2 if hasattr(found, "returns") else 1e-3)


def on_sphere(triangles):
    """Hopf's map, which doubles distances."""
    z, w = np.moveaxis(HELMERT @ triangles @ [1, 1j], -1, 0)
    product = 2 * z * w.conj()
    return np.stack([product.real, product.imag, abs(z) ** 2 - abs(w) ** 2], axis=-1)


def turned(shapes, seed):
    plane = (
        shapes @ [1, 1j] * np.exp(2j * np.pi * np.random.default_rng(seed).random((len(shapes), 1)))
    )
    return np.stack([plane.real, plane.imag], axis=-1)


@pytest.mark.slow
def test_the_density_of_triangles_is_the_spheres():
    mean, *ends = TRIANGLES.projection(
        HELMERT.T + np.random.default_rng(0).normal(0, 0.2, (3, 3, 2))
    )
    options = {"steps": 4, "paths": 2000, "rng": 0, "return_error": True}
    model = rs.OrnsteinUhlenbeck(TRIANGLES, theta=0.5, mean=mean, sigma2=0.05)
    found, error = model.log_transition(*ends, 1, **options)
    sphere = rs.OrnsteinUhlenbeck(rs.Sphere(2), theta=0.5, mean=on_sphere(mean), sigma2=0.2)
    expected, other = sphere.log_transition(*on_sphere(np.array(ends)), 1, **options)
    assert (error := np.hypot(error, other)) < 0.005
    assert found == pytest.approx(expected + np.log(4), abs=4 * error)
    again, _ = model.log_transition(*turned(np.array(ends), 0), 1, **options)
    assert again == pytest.approx(found, abs=1e-6)


@pytest.mark.slow
def test_geodesics_are_shot_across_a_seam_and_between_members_of_orbits():
    axes = rs.Quotient(rs.Sphere(2), align=lambda x, base: np.where(x @ base < 0, -x, x))
    # Each axis has its canonical sign, which changes somewhere on this half circle.
    angles = np.linspace(0, np.pi, 9)
    points = np.column_stack([np.full(9, np.pi), np.cos(angles), np.sin(angles), 0 * angles])
    options = {"steps": 3, "paths": 200, "rng": 0, "return_error": True}
    model = rs.OrnsteinUhlenbeck(rs.Product(CIRCLE, axes), theta=0, sigma2=0.05)
    found, errors = model.log_transition(points[:-1], points[1:], 1, **options)
    # The heat kernel's expansion; the next term is under 1e-4.
    r = np.pi / 8
    expected = -1.5 * np.log(0.1 * np.pi) - r**2 / 0.1 + np.log(r / np.sin(r)) / 2 + 0.05 / 6
    assert errors.max() < 0.005
    assert np.all(np.abs(found - expected) < 4 * errors)


@pytest.mark.slow
def test_noisy_triangles_are_fitted_as_on_the_sphere_however_they_are_turned():
    mean = TRIANGLES.projection(HELMERT.T)
    model = rs.OrnsteinUhlenbeck(
        TRIANGLES, theta=0.2, mean=mean, sigma2=0.004, noise="normal", tau2=0.003
    )
    path = model.simulate(mean, range(300), rng=0)[0]
    fit, again, sphere = (
        rs.fit_ou(space, points, noise="normal", method="mode", rng=0)
        for space, points in (
            (TRIANGLES, turned(path, 0)),
            (TRIANGLES, turned(path, 1)),
            (rs.Sphere(2), on_sphere(path)),
        )
    )
    ours, theirs = fit.model, sphere.model
    found = ours.theta, 4 * ours.sigma2, 4 * ours.tau2
    assert_allclose(found, [theirs.theta, theirs.sigma2, theirs.tau2], rtol=0.01)
    states = fit.states(paths=100)
    assert_allclose(on_sphere(states.center), sphere.states(paths=2).center, atol=0.003)
    assert_allclose(states.band(), again.states(paths=100).band(), atol=1e-5)
    assert fit.summary()["sd"].iloc[3:].max() < 0.03
    assert fit.residuals(paths=100, rng=0).pvalues.min() > 1e-4
    ahead = fit.forecast([1, 10], paths=200, rng=0)
    lower, upper = ahead.band()
    assert np.all((lower < ahead.mean()) & (ahead.mean() < upper) & (upper - lower < 0.5))
