"""Regions, tests, PCA and regression against their flat forms, peers and laws."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats
from shapes import Ellipsoid, random_spd

import riemstat as rs
from riemstat.geometry.compiler import as_written, compile_geometry
from riemstat.summaries.analysis import group_moments
from riemstat.summaries.analysis.dependence import neighbour_pvalue
from riemstat.summaries.frechet import MeanObjective
from riemstat.summaries.sum_of_distances.search import local_minima
from riemstat.summaries.sum_of_distances.small_mean import small_mean

PLANE, SPHERE, SPD2, CIRCLE = rs.Euclidean(2), rs.Sphere(2), rs.SPD(2), rs.FlatTorus(1)
POLE, UNITS = np.array([0.0, 0, 1]), [1.0, 1e-8, 1e8]


def around(manifold, centre, spreads, shape, rng):
    noise = spreads * rng.standard_normal((*shape, manifold.dim))
    return manifold.exp(np.tensordot(noise, manifold.frame(centre), 1), centre)


def flat_sample(count=20):
    return np.random.default_rng(0).normal(size=(count, 2)) @ [[2, 1], [0, 0.5]] + [3, -1]


def matrices(rng, count):
    return random_spd(rng, count, 2, 10) * rng.lognormal(size=(count, 1, 1))


def assert_rate(outcomes, expected):
    assert abs(np.mean(outcomes) - expected) < 3.5 * np.sqrt(
        expected * (1 - expected) / len(outcomes)
    )


def as_draws(points):
    return rs.Draws(points, np.zeros(points.shape[:2]))


def chains(rng, draws, memory=0.9):
    return signal.lfilter([1], [1, -memory], rng.normal(size=(4, 100 + draws, 2)), axis=1)[:, 100:]


def test_a_small_mean_is_that_of_the_plain_descent():
    rng = np.random.default_rng(0)
    points, weights = matrices(rng, 37), rng.dirichlet(np.ones(37))
    objective = MeanObjective(
        compile_geometry(SPD2), points, weights, as_written(SPD2, "rough_mean")
    )
    quick, (plain,) = small_mean(objective, 1e-10, 100), local_minima(objective, 100)
    assert SPD2.dist(quick.point, plain.point) < 2e-10
    np.testing.assert_allclose(quick.distances, plain.distances, atol=2e-10)


@pytest.mark.parametrize("unit", UNITS)
def test_a_flat_region_is_hotellings(unit):
    from statsmodels.stats.multivariate import test_mvmean

    x, others = flat_sample(), flat_sample(60)[20:] / 3 + [2, -0.7]
    region = rs.frechet_mean(PLANE, unit * x).region(0.9)
    expected = np.array([test_mvmean(x, other).pvalue for other in others])
    np.testing.assert_allclose(region.pvalue(unit * others), expected, rtol=1e-9)
    assert list(region.contains(unit * others)) == list(expected > 0.1)
    edge = region.center + region.radii[:, None] * region.axes
    np.testing.assert_allclose(region.pvalue(edge), 0.1)


def test_the_sandwich_on_a_ring_of_the_sphere():
    """At the angle θ from the pole, H = (1 + θ cot θ) / 2 and S = θ² / 2, times n / (n − 1)."""
    turns, angle = np.arange(200) * np.pi / 100, 1.2
    ring = SPHERE.exp(angle * np.c_[np.cos(turns), np.sin(turns), 0 * turns], POLE)
    expected = angle / np.sqrt(2 * 199) * 2 / (1 + angle / np.tan(angle))
    region = rs.frechet_mean(SPHERE, ring).region()
    np.testing.assert_allclose(region.standard_errors, expected, rtol=1e-8)
    assert region.contains(POLE) and not region.contains(-POLE)


@pytest.mark.slow
def test_the_region_of_draws_allows_for_their_autocorrelation():
    rng = np.random.default_rng(0)
    regions = [rs.frechet_mean(PLANE, as_draws(chains(rng, 2000))).region() for _ in range(200)]
    assert_rate([region.contains([0, 0]) for region in regions], 0.95)
    with pytest.warns(rs.ConvergenceWarning, match="too few to allow"):
        rs.frechet_mean(PLANE, as_draws(chains(rng, 50))).region()
    with pytest.warns(rs.InputWarning, match=r"groups\[1\] are autocorrelated"):
        rs.permutation_test(PLANE, flat_sample(), as_draws(chains(rng, 100)), replicates=9)


def test_weights_count_as_importances():
    rng = np.random.default_rng(0)
    weights, samples = rng.exponential(size=60), rng.normal(size=(400, 60, 2))
    assert_rate(
        [rs.frechet_mean(PLANE, x, weights).region().contains([0, 0]) for x in samples], 0.95
    )


def test_points_at_the_cut_locus_are_told_of():
    angles = stats.vonmises(0.5).ppf((np.arange(200) + 0.5) / 200)
    with pytest.warns(rs.ConvergenceWarning, match="too small.*near the mean's cut locus"):
        rs.frechet_mean(CIRCLE, angles).region()
    for call in (
        lambda: rs.tangent_pca(CIRCLE, angles),
        lambda: rs.permutation_test(CIRCLE, angles[::2], angles[1::2], replicates=9),
        lambda: rs.geodesic_regression(CIRCLE, np.arange(200) % 2, angles, replicates=9),
    ):
        with pytest.warns(rs.InputWarning, match="reach the cut locus of their mean"):
            call()
    with pytest.warns(rs.InputWarning, match="Row 1 of `points` lies on the cut locus"):
        rs.tangent_pca(CIRCLE, angles / 3).transform([1, np.pi])


def test_a_second_minimum_that_is_nearly_as_low():
    noise = 0.05 * np.random.default_rng(0).normal(size=100)
    with pytest.warns(rs.NonUniqueWarning, match="another local minimum"):
        rs.frechet_mean(CIRCLE, np.repeat([-1.568, 1.568], 50) + noise).region()


def test_a_mean_on_a_lambda_can_be_pickled():
    mean = rs.frechet_mean(PLANE, flat_sample())
    mean._sample.manifold.note = lambda: None
    try:
        copy = pickle.loads(pickle.dumps(mean))
    finally:
        del PLANE.note
    np.testing.assert_array_equal(copy.region().radii, mean.region().radii)


def test_the_permutations_are_scipys():
    first, second = np.split(flat_sample(9), [4])
    rows, second = np.vstack([first, second + 1]), second + 1
    ours = rs.permutation_test(PLANE, first, second, rng=0)
    statistic = lambda a, b: rs.permutation_test(PLANE, rows[a], rows[b], replicates=1).statistic
    exact = stats.permutation_test((range(4), range(4, 9)), statistic, alternative="greater")
    assert abs(ours.pvalue - exact.pvalue) < 4 * np.sqrt(exact.pvalue / 9999)
    for unit in UNITS:
        again = rs.permutation_test(PLANE, unit * first, unit * second, rng=0)
        assert (again.statistic, again.pvalue) == pytest.approx((ours.statistic, ours.pvalue))


def test_in_one_dimension_the_statistic_tends_to_welchs():
    rng = np.random.default_rng(0)
    first, second = rng.normal(0.3, 3, 500), rng.normal(0, 1, 2000)
    ours = rs.permutation_test(PLANE, np.c_[first, first], np.c_[second, second], replicates=1)
    welch = stats.ttest_ind(first, second, equal_var=False)
    assert stats.norm.sf(ours.statistic) == pytest.approx(welch.pvalue, rel=0.05)


def test_both_ways_to_a_groups_moments_agree():
    rng, sizes = np.random.default_rng(0), np.array([4, 7])
    scores, multiples = rng.normal(size=(11, 5)), rng.uniform(0.5, 2, 11)
    weights = (np.repeat([0, 1], sizes) == np.c_[:2]) / sizes[:, None]
    gram = scores @ scores.T
    plain = group_moments._by_coordinates(scores, multiples, sizes, weights[None])
    for a, b in zip(
        plain, group_moments._by_products(gram, gram**2, multiples, sizes, weights[None])
    ):
        np.testing.assert_allclose(a, b)


@pytest.mark.parametrize("unit", UNITS)
def test_flat_pca_is_scikit_learns(unit):
    from sklearn.decomposition import PCA

    x = unit * flat_sample()
    ours, peer = rs.tangent_pca(PLANE, pd.DataFrame(x)), PCA().fit(x)
    np.testing.assert_allclose(ours.components, peer.components_)
    np.testing.assert_allclose(ours.scores, peer.transform(x))
    np.testing.assert_allclose(ours.explained_variance * 20 / 19, peer.explained_variance_)
    np.testing.assert_allclose(ours.explained_variance_ratio, peer.explained_variance_ratio_)


@pytest.mark.parametrize("count", [3, 30])  # by inner products, and in a frame
def test_pca_of_matrices_is_pyriemanns(count):
    from pyriemann.tangentspace import TangentSpace
    from sklearn.decomposition import PCA

    x = matrices(np.random.default_rng(0), count)
    ours = rs.tangent_pca(SPD2, x)
    expected = PCA(len(ours.components)).fit_transform(TangentSpace().fit_transform(x))
    np.testing.assert_allclose(abs(ours.scores), abs(expected), atol=1e-6)
    assert ours.explained_variance.sum() == pytest.approx(rs.frechet_mean(SPD2, x).variance, 1e-9)
    np.testing.assert_allclose(ours.transform(x), ours.scores, atol=1e-9)
    np.testing.assert_allclose(ours.inverse_transform(ours.scores), x, atol=1e-8)


def test_matrices_of_one_determinant_vary_in_two_directions():
    x = random_spd(np.random.default_rng(0), 30, 2, 5)
    assert len(rs.tangent_pca(SPD2, x).components) == 2
    with pytest.raises(rs.InputError, match="only 2 of the 3 directions"):
        rs.frechet_mean(SPD2, x).region()


@pytest.mark.parametrize("unit", UNITS)
def test_flat_regression_is_least_squares(unit):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(20, 2)) * [1, 1e-4] + [5, 0], unit * flat_sample()
    fit = rs.geodesic_regression(PLANE, pd.DataFrame(x, columns=["a", "b"]), y, replicates=9)
    coefficients, squares = np.linalg.lstsq(np.c_[np.ones(20), x], y)[:2]
    np.testing.assert_allclose([fit.intercept, *fit.slopes], coefficients)
    assert fit.r_squared == pytest.approx(1 - squares.sum() / (20 * y.var(axis=0).sum()))
    swapped = pd.DataFrame({"b": [1.0], "a": [2.0]})
    np.testing.assert_allclose(fit.predict(swapped), [[1, 2, 1] @ coefficients])


def test_regression_on_the_sphere_against_brute_force():
    rng, x = np.random.default_rng(0), np.linspace(0, 2, 21)
    y = SPHERE.projection(np.c_[np.cos(x), np.sin(x), 0 * x] + 0.25 * rng.normal(size=(21, 3)))

    def curve(theta):
        p = theta[:3] / np.linalg.norm(theta[:3])
        v = theta[3:] - (theta[3:] @ p) * p
        turn = np.linalg.norm(v) * x[:, None]
        return p, v, np.cos(turn) * p + np.sin(turn) * v / np.linalg.norm(v)

    loss = lambda theta: np.sum(np.arccos(np.sum(curve(theta)[2] * y, axis=1)) ** 2)
    p, v, fitted = curve(optimize.minimize(loss, [1, 0, 0, 0, 1, 0], tol=1e-9).x)
    fit = rs.geodesic_regression(SPHERE, x, y, replicates=99, rng=0)
    np.testing.assert_allclose(
        [fit.intercept, *fit.slopes, *fit.predict(x)], [p, v, *fitted], 0, 1e-5
    )
    assert fit.pvalue == 0.01


def test_regression_follows_a_geodesic_round_and_round():
    x = np.linspace(0, 10, 60)
    angles = 1 + 2 * x + 0.1 * np.random.default_rng(0).normal(size=60)
    fit = rs.geodesic_regression(CIRCLE, x, angles, replicates=9)
    np.testing.assert_allclose([*fit.slopes[0], *fit.intercept], np.polyfit(x, angles, 1))
    assert rs.geodesic_regression(CIRCLE, x, x / 10, replicates=9).r_squared == pytest.approx(1)


X = flat_sample(6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.frechet_mean(PLANE, X[:1]).region(), "only one point"),
        (lambda: rs.frechet_mean(PLANE, X[:2]).region(), "at least 3 points"),
        (lambda: rs.frechet_mean(PLANE, X[:, [0, 0]]).region(), "only 1 of the 2 directions"),
        (lambda: rs.frechet_mean(PLANE, X, [99, 1, 1, 1, 1, 1]).region(), "the weights give"),
        (lambda: rs.frechet_mean(PLANE, X).region(95), "between 0 and 1"),
        (lambda: rs.frechet_median(PLANE, X).region(), "a median has none"),
        (lambda: rs.permutation_test(PLANE, [X, X]), "two or more groups"),
        (lambda: rs.permutation_test(PLANE, X, X[:1]), r"groups\[1\]` is a group of one"),
        (lambda: rs.permutation_test(PLANE, X[[0, 0]], X[[0, 0]]), "4 points are the same"),
        (lambda: rs.tangent_pca(PLANE, X[:1]), "only one point"),
        (lambda: rs.tangent_pca(PLANE, X[:2], 2), "vary in only 1"),
        (lambda: rs.tangent_pca(PLANE, X).inverse_transform([1]), r"shape \(N, 2\)"),
        (lambda: rs.geodesic_regression(PLANE, [1], X[:1]), "only one point"),
        (lambda: rs.geodesic_regression(PLANE, [1, 2], X), "a row for each point"),
        (lambda: rs.geodesic_regression(PLANE, np.c_[X, [7] * 6], X), "column 2 .* is constant"),
        (lambda: rs.geodesic_regression(PLANE, np.c_[X, X.sum(1)], X), "is a combination"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(rs.InputError, match=message):
        call()


def test_plots_keep_names_as_text():
    x, name = flat_sample(), r"_$\cost$"
    fit = rs.geodesic_regression(PLANE, pd.DataFrame({name: x[:, 0], "b": x[:, 1] ** 2}), x)
    figures = [fit.plot(), rs.tangent_pca(PLANE, x).plot(groups=[name, "b"] * 10)]
    figures += [rs.frechet_mean(PLANE, x).region().plot(), rs.permutation_test(PLANE, x, x).plot()]
    for figure in figures:
        figure.canvas.draw()
    assert figures[0].axes[0].get_xlabel() == name
    assert figures[1].axes[1].get_legend().get_texts()[0].get_text() == name
    for ax in figures[1].axes[1:]:  # no legend covers its panel
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_a_regressions_plot_takes_the_names_of_series_as_text():
    x, y = pd.Series([0, 1, 2], name=r"$\age$"), pd.Series([1, 4, 5], name="$_$ a year")
    fit = rs.geodesic_regression(rs.Euclidean(1), x, y, rng=0)
    (figure := fit.plot()).canvas.draw()
    assert figure.axes[0].get_xlabel() == x.name and figure.axes[0].get_ylabel().startswith(y.name)


@pytest.mark.slow
def test_coverage_on_matrices():
    samples = around(SPD2, np.eye(2), [0.7, 1.2, 1], (600, 30), np.random.default_rng(0))
    assert_rate([rs.frechet_mean(SPD2, x).region().contains(np.eye(2)) for x in samples], 0.95)


@pytest.mark.slow
@pytest.mark.parametrize(("space", "centre"), [(SPD2, np.eye(2)), (rs.Euclidean(60), np.zeros(60))])
def test_the_level_when_the_small_group_is_the_wide_one(space, centre):
    rng = np.random.default_rng(0)
    samples = zip(*[around(space, centre, sd, (400, n), rng) for n, sd in [(10, 1.0), (30, 0.3)]])
    pvalues = [rs.permutation_test(space, *x, replicates=59, rng=rng).pvalue for x in samples]
    assert_rate(np.less_equal(pvalues, 0.05), 0.05)


@pytest.mark.slow
def test_the_level_of_a_slope_when_the_spread_changes():
    rng, x = np.random.default_rng(0), np.repeat([0, 1], [15, 45])
    samples = rng.normal(size=(400, 60, 2)) * np.where(x, 1, 3)[:, None]
    pvalues = [rs.geodesic_regression(PLANE, x, y, replicates=59, rng=rng).pvalue for y in samples]
    assert_rate(np.less_equal(pvalues, 0.05), 0.05)


def analysis(manifold, x, points):
    """Return numbers that depend on no choice of coordinates."""
    fit = rs.geodesic_regression(manifold, x, points, replicates=99, rng=0)
    return [
        *rs.frechet_mean(manifold, points).region().radii,
        *rs.tangent_pca(manifold, points).explained_variance,
        rs.permutation_test(manifold, points[:12], points[12:], replicates=1).statistic,
        fit.r_squared,
        fit.pvalue,
    ]


@pytest.mark.slow
def test_a_users_level_set_and_a_quotient_agree_with_the_sphere():
    rng = np.random.default_rng(0)
    points = around(SPHERE, POLE, [0.3, 0.5], (30,), rng)
    x = points[:, 0] + rng.normal(size=30)
    expected = np.array(analysis(SPHERE, x, points))
    np.testing.assert_allclose(analysis(Ellipsoid([1, 1, 1]), x, points), expected, rtol=1e-5)

    # Triangles' shapes are a sphere of radius ½, by Hopf's map. Each gets a turn of its own.
    half, phase = np.arccos(points[:, 2]) / 2, np.arctan2(points[:, 1], points[:, 0])
    pairs = np.c_[np.cos(half), np.sin(half) * np.exp(1j * phase)] * np.exp(9j * x)[:, None]
    corners = pairs @ (np.array([[1, -1, 0], [1, 1, -2]]) / np.sqrt([[2], [6]]))
    found = analysis(rs.KendallShapes(3, 2), x, np.stack([corners.real, corners.imag], axis=-1))
    np.testing.assert_allclose(found, expected / [2, 2, 4, 4, 1, 1, 1], rtol=1e-5)


@pytest.mark.slow
def test_matrices_in_other_units():
    rng = np.random.default_rng(0)
    points, x, units = matrices(rng, 30), rng.normal(size=30), np.array([1e-8, 1e8])
    found = analysis(SPD2, x, points * np.outer(units, units))
    np.testing.assert_allclose(found, analysis(SPD2, x, points), rtol=1e-5)
    with pytest.raises(rs.InputError, match="Centre `x`"):
        _ = rs.geodesic_regression(SPD2, 1e5 + x, points, replicates=1).slopes


@pytest.mark.slow
def test_pca_of_large_matrices_forms_no_frame(monkeypatch):
    monkeypatch.setattr("riemstat.summaries.tangent.chart.frames_at", None)
    space, x = rs.SPD(100), random_spd(np.random.default_rng(0), 12, 100, 10)
    pca = rs.tangent_pca(space, x)
    assert pca.components.shape == (11, 100, 100)
    assert pca.explained_variance.sum() == pytest.approx(rs.frechet_mean(space, x).variance, 1e-9)
    pca.plot(2).canvas.draw()


def test_a_result_unpacks_to_its_five_attributes():
    mean = rs.frechet_mean(PLANE, X)
    assert len(dataclasses.astuple(mean)) == 5 and mean.region().contains(mean.point)


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_the_pvalue_of_a_geodesic_that_winds(turns):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 60)
    for _ in range(4):
        y = 2 * np.pi * turns * x + rng.normal(0, 0.3, 60)
        assert rs.geodesic_regression(CIRCLE, x, y, replicates=199, rng=rng).pvalue == 0.01


def test_the_level_of_the_test_of_neighbours():
    rng, z, circle = np.random.default_rng(0), np.c_[np.arange(30.0) // 3], compile_geometry(CIRCLE)
    samples = rng.uniform(-np.pi, np.pi, (300, 30, 1))
    assert_rate([neighbour_pvalue(circle, z, y, 19, rng) <= 0.1 for y in samples], 0.1)


def test_the_region_allows_for_the_density_at_the_cut_locus():
    """On a circle H = 1 − 2π f(π), by Hotz and Huckemann."""
    law, count = stats.vonmises(1), 1000
    angles = law.ppf((np.arange(count) + 0.5) / count)
    expected = angles.std() / np.sqrt(count) / (1 - 2 * np.pi * law.pdf(np.pi))
    region = rs.frechet_mean(CIRCLE, angles).region()
    np.testing.assert_allclose(region.standard_errors, expected, rtol=0.03)


def test_a_stray_point_near_the_cut_locus_is_no_cause_for_a_warning():
    angles = np.r_[stats.vonmises(2).ppf((np.arange(29) + 0.5) / 29), 3.0]
    assert rs.frechet_mean(CIRCLE, angles).region().contains(0.0)


@pytest.mark.parametrize("units", [[1e8, 1e-8], [1e-8, 1e8]])
def test_columns_in_units_of_their_own(units):
    x, others = flat_sample(), flat_sample(30)[20:] / 3 + [2, -0.7]
    region, plain = (rs.frechet_mean(PLANE, each).region() for each in (x * units, x))
    np.testing.assert_allclose(region.pvalue(others * units), plain.pvalue(others), rtol=1e-9)
    test = lambda y: rs.permutation_test(PLANE, y[:10], y[10:], replicates=1).statistic
    assert test(x * units) == pytest.approx(test(x))
    for flat in (x[:, [0, 0]], np.c_[x[:, 0], np.full(20, 0.3)]):
        with pytest.raises(rs.InputError, match="only 1 of the 2 directions"):
            rs.frechet_mean(PLANE, flat * units).region()


def test_one_heavy_weight_leaves_a_region():
    weights = np.r_[15, np.ones(99)]
    samples = np.random.default_rng(0).normal(size=(200, 100, 2))
    regions = [rs.frechet_mean(PLANE, x, weights).region() for x in samples]
    variance = np.mean([region.standard_errors**2 for region in regions])
    assert variance == pytest.approx(weights @ weights / weights.sum() ** 2, rel=0.1)
    assert np.mean([region.contains([0, 0]) for region in regions]) >= 0.95


def test_a_thin_direction_is_not_drowned_by_a_wide_one():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 16)
    y = np.c_[x + 0.01 * rng.normal(size=16), 1000 * rng.normal(size=16)]
    assert rs.geodesic_regression(PLANE, x, y, replicates=999, rng=0).pvalue < 0.01
    assert rs.permutation_test(PLANE, y[:8], y[8:], replicates=999, rng=0).pvalue < 0.01
