"""`estimator_density` against closed forms, quadrature and simulated fits."""

import itertools

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from regression_models import (
    CONCENTRATION,
    DAYS,
    DEMAND,
    RATE,
    growing_wave,
    michaelis_menten,
    rise,
)
from scipy import integrate, stats

import riemstat as rs
from riemstat.regression.determinant import expected_determinant


def normal_quadrature(order, dim):
    nodes, weights = hermegauss(order)
    picks = np.array(list(itertools.product(range(order), repeat=dim)))
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)


def test_pazmans_example():
    surface = rs.MeanValueSurface(growing_wave, dim=2)
    estimates, truths = [[0.5, 1], [0.55, 1.02], [0.2, 1.8]], [[0.5, 1], [0.5, 1], [0.3, 2]]
    printed = rs.estimator_density(surface, estimates, truths, corrected=False)
    np.testing.assert_allclose(printed, [59.00705254, 19.18282937, 1.559487802], rtol=1e-9)
    corrected = rs.estimator_density(surface, estimates, truths)
    np.testing.assert_allclose(corrected, [58.96729633, 19.17482767, 1.538315446], rtol=1e-9)


def test_a_linear_model_gives_the_normal_density():
    rng = np.random.default_rng(0)
    design, root = rng.normal(size=(9, 6)), rng.normal(size=(9, 20))
    surface = rs.MeanValueSurface(lambda t: design @ t, dim=6, covariance=root @ root.T)
    law = stats.multivariate_normal(
        np.ones(6), np.linalg.inv(design.T @ np.linalg.solve(root @ root.T, design))
    )
    estimates = law.rvs((3, 4), random_state=rng)
    found = rs.estimator_density(surface, estimates, np.ones(6))
    np.testing.assert_allclose(found, law.pdf(estimates), rtol=1e-9)


def test_the_circle_and_its_negative_density_beyond_the_centre():
    size, t = 1.5, np.linspace(-3, 3, 13)
    circle = rs.MeanValueSurface(lambda t: size * np.array([np.cos(t[0]), np.sin(t[0])]), dim=1)
    q = rs.estimator_density(circle, t, 0)
    np.testing.assert_allclose(q, size * np.cos(t) * stats.norm.pdf(size * np.sin(t)), rtol=1e-12)
    assert q[0] < 0

    def along_ray(r):
        return r * stats.norm.pdf(r * np.cos(t) - size) * stats.norm.pdf(r * np.sin(t))

    exact = np.exp(-(size**2) / 2) / (2 * np.pi) + q * stats.norm.cdf(size * np.cos(t))
    np.testing.assert_allclose(exact, integrate.quad_vec(along_ray, 0, 20)[0], rtol=1e-8)


def disc_integrals(surface, radius):
    """Integrate both densities of a surface of revolution, whose truth is its centre."""
    nodes, weights = leggauss(80)
    r = radius * (nodes + 1) / 2
    points = np.column_stack([r, 0 * r])
    densities = [rs.estimator_density(surface, points, [0, 0], corrected=c) for c in (False, True)]
    return np.array(densities) @ (np.pi * radius * r * weights)


def test_the_printed_formula_breaks_its_own_bound_on_a_sphere():
    sphere = rs.MeanValueSurface(lambda t: np.append(t, np.sqrt(25 - t @ t)), dim=2)
    printed, corrected = disc_integrals(sphere, 5)
    truth, bound = stats.norm.cdf(5), 2 * stats.chi2.sf(25, 3)
    assert printed == pytest.approx(0.958151, abs=1e-6)
    assert abs(corrected - truth) < 1e-6 < bound < abs(printed - truth)


def test_the_paraboloid():
    bowl = rs.MeanValueSurface(lambda t: np.append(t, t @ t / 10), dim=2)
    printed, corrected = disc_integrals(bowl, 3)
    np.testing.assert_allclose([printed, corrected], [0.955893, 0.991443], atol=1e-6)
    # The normals at radius 3 form a cone, and the estimate is in the disc if y is in the cone.
    truth = integrate.quad(
        lambda z: stats.norm.pdf(z) * stats.chi2.cdf((3 - 0.6 * (z - 0.9)) ** 2, 2), -9, 5.9
    )[0]
    assert corrected == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize("dim", range(1, 9))
def test_the_expected_determinant_against_quadrature(dim):
    matrices = np.random.default_rng(dim).normal(size=(2, 5, dim, dim))
    matrices += matrices.swapaxes(2, 3)
    mean, parts = matrices[:, 0], matrices[:, 1:]
    nodes, weights = normal_quadrature(5, 4)  # exact up to degree 9
    expected = weights @ np.linalg.det(mean + np.einsum("qs,nsij->qnij", nodes, parts))
    found = expected_determinant(mean, np.einsum("nsij,nskl->nijkl", parts, parts))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def fit_graph(forms, y):
    """Newton's method in NumPy, for the surface (θ, θ' B₁ θ / 2, θ' B₂ θ / 2)."""
    dim = forms.shape[1]
    theta = y[:, :dim].copy()
    for turn in range(9):
        slopes = np.einsum("kij,nj->nki", forms, theta)
        gaps = np.einsum("nki,ni->nk", slopes, theta) / 2 - y[:, dim:]
        gradient = theta - y[:, :dim] + np.einsum("nk,nki->ni", gaps, slopes)
        hessian = np.eye(dim) + slopes.swapaxes(1, 2) @ slopes
        hessian += (turn > 2) * np.tensordot(gaps, forms, 1)
        theta -= np.linalg.solve(hessian, gradient[..., None])[..., 0]
    assert np.abs(gradient).max() < 1e-6
    return theta


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_against_simulated_fits(dim):
    rng, count = np.random.default_rng(dim), 200_000
    twist = rng.normal(size=(dim, dim))
    twist += twist.T
    forms = np.array([0.17 * np.eye(dim), 0.08 * twist / np.linalg.norm(twist, 2)])
    surface = rs.MeanValueSurface(lambda t: np.append(t, forms @ t @ t / 2), dim=dim)
    truth = np.linspace(0.8, -0.4, dim)
    estimates = fit_graph(forms, surface.mean(truth) + rng.normal(size=(count, dim + 2)))

    def features(theta):
        offset = theta - truth
        near = np.exp(-np.sum(offset**2, axis=1, keepdims=True) / 8)
        return near * np.column_stack([np.ones(len(theta)), offset, offset * offset[:, :1]])

    simulated = features(estimates)
    error = simulated.std(axis=0) / np.sqrt(count)
    nodes, weights = normal_quadrature(11, dim)
    weights = weights * 0.9**dim / stats.norm.pdf(nodes).prod(axis=1)
    nodes = truth + 0.9 * nodes

    def misses(corrected):
        q = rs.estimator_density(surface, nodes, truth, corrected=corrected)
        return np.abs((weights * q) @ features(nodes) - simulated.mean(axis=0)) / error

    assert misses(corrected=True).max() < 4
    assert (misses(corrected=False).max() > 20) == (dim > 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::riemstat.CurvatureWarning")
@pytest.mark.parametrize(
    ("model", "x", "y", "start", "normal_distance"),
    [
        (michaelis_menten, CONCENTRATION, RATE, [200, 0.1], 0.035),
        (rise, DAYS, DEMAND, [20, 0.5], 0.267),
    ],
)
def test_total_variation_from_a_million_fits(model, x, y, start, normal_distance):
    fit = rs.least_squares(rs.MeanValueSurface.from_curve(model, x), y, start)
    simulated = fit.coverage(replicates=10**6, rng=0)
    # Cells of half a standard error each way, in the axes of the normal approximation.
    root, edges = np.linalg.cholesky(fit.covariance), np.linspace(-5, 5, 21)
    standard = np.linalg.solve(root, (simulated.estimates - fit.estimate).T)
    shares = np.histogram2d(*standard, bins=edges)[0] / simulated.replicates
    fine = np.linspace(-5, 5, 801)[1::2]
    nodes = fit.estimate + np.stack(np.meshgrid(fine, fine, indexing="ij"), axis=-1) @ root.T
    q = rs.estimator_density(fit.surface, nodes, fit.estimate) * np.linalg.det(root)
    normal = np.diff(stats.norm.cdf(edges))

    def distance(cells):
        return (np.abs(cells - shares).sum() + abs(cells.sum() - shares.sum())) / 2

    noise = np.sqrt(shares / (2 * np.pi * simulated.replicates)).sum()
    assert distance(q.reshape(20, 20, 20, 20).mean(axis=(1, 3)) / 4) < 1.5 * noise < 0.008
    assert distance(np.outer(normal, normal)) == pytest.approx(normal_distance, abs=noise)


def test_bounds_and_bad_input():
    surface = rs.MeanValueSurface.from_curve(michaelis_menten, CONCENTRATION, bounds=(0, None))
    assert rs.estimator_density(surface, [200, -0.02], [200, 0.1]) == 0
    assert rs.estimator_density(surface, np.empty((0, 2)), [200, 0.1]).shape == (0,)
    for estimate, truth, message in [
        ([[200, 0.1], [0, 0.1]], [200, 0.1], "cannot be told apart at row 1 of `estimate`"),
        ([200, 0.1], [200, -1], "`truth`.*outside"),
        ([200, np.nan], [200, 0.1], "`estimate` holds NaN"),
        (np.ones((3, 2)), np.ones((4, 2)), "do not broadcast"),
    ]:
        with pytest.raises(rs.InputError, match=message):
            rs.estimator_density(surface, estimate, truth)
    with pytest.raises(rs.TooLargeError, match="corrected=False"):
        rs.estimator_density(rs.MeanValueSurface(np.exp, dim=30), np.ones(30), np.ones(30))
