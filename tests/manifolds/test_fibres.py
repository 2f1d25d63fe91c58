"""The additive fibres as manifolds, and their exact block draws."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import riemstat as rs
from riemstat._engine.compiling.cache import compiled
from riemstat.manifolds.fibres.gamma_block import draw_triple
from riemstat.manifolds.fibres.power_sum_block import draw_roots

GAMMA = rs.GammaFibre(4, 10, np.log(24))
FIVE = [0.05, 0.2, 0.5, 0.7, 0.9]


@compiled
def triples(values, levels):
    return jax.vmap(lambda level: draw_triple(values, level))(levels)


@compiled
def roots(values, rng_states):
    return jax.vmap(lambda rng_state: draw_roots(values, rng_state))(rng_states)


@pytest.mark.slow
def test_the_chart_and_both_jacobians_are_the_papers():
    x = np.array([4.0, 1.0, 2.0, 3.0])
    assert np.allclose(GAMMA.to_coords(x), [2, 3])
    assert np.allclose(GAMMA.from_coords([[2, 3]]), [x])
    pairs = np.subtract.outer(1 / x, 1 / x)
    assert GAMMA.coarea_jacobian(x) == pytest.approx(np.sqrt(np.sum(pairs**2) / 2), rel=1e-12)
    steps = 1e-6 * np.eye(2)
    derivative = (GAMMA.from_coords(x[2:] + steps) - GAMMA.from_coords(x[2:] - steps)) / 2e-6
    area = np.sqrt(np.linalg.det(derivative @ derivative.T))
    assert GAMMA.area_density(x) == pytest.approx(area, rel=1e-7)
    j4 = rs.PowerSumFibre.through(FIVE).coarea_jacobian(FIVE) ** 2
    assert j4 == pytest.approx(0.0445026124, abs=1e-10)


def test_integrals_in_the_chart_give_the_reference_totals():
    fibre = rs.GammaFibre(3, 6, np.log(6))
    low, high, _ = np.sort(np.roots([1, -12, 36, -24]))
    angles = (np.arange(200) + 0.5) * np.pi / 200
    points = fibre.from_coords(((low + high) / 2 + (high - low) / 2 * np.cos(angles))[:, None])
    lengths = 2 * fibre.area_density(points) * (high - low) / 2 * np.sin(angles) * np.pi / 200
    assert lengths.sum() == pytest.approx(9.21109537, abs=1e-7)
    assert np.sum(lengths / fibre.coarea_jacobian(points)) == pytest.approx(11.58936424, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "total"), [("area", 68.81318756), ("coarea", 65.75835270)])
def test_the_totals_of_the_surface(measure, total):
    found = rs.normalizing_constant(GAMMA, measure=measure, rng=0)
    assert abs(found.log_value - np.log(total)) < 4 * found.standard_error < 0.08


@pytest.mark.slow
def test_a_fibre_of_four_equations_obeys_the_laws():
    fibre = rs.PowerSumFibre.through([*FIVE, 0.35])
    assert rs.check_manifold(fibre, rng=0).passed


@pytest.mark.slow
def test_the_mean_and_the_scale_of_a_cloud_that_is_symmetric_about_a_point():
    # Swapping the first two values, or the last two, is an isometry that fixes this point.
    root = np.sqrt(25 - 4 * np.sqrt(24))
    centre = np.array([5 - root, 5 - root, 5 + root, 5 + root]) / 2
    cloud = GAMMA.exp(0.3 * np.array([[1.0, -1, 0, 0], [0, 0, 2, -2]]), centre)
    cloud = np.concatenate([cloud, cloud[:, [1, 0, 3, 2]]])
    mean = rs.frechet_mean(GAMMA, cloud)
    assert np.allclose(mean.point, centre, atol=1e-7)
    assert mean.variance == pytest.approx(0.09 * (2 + 8) / 2, rel=1e-6)
    draws = rs.sample(GAMMA, lambda x: -8 * np.sum((x - centre) ** 2), draws=250, rng=0)
    assert np.allclose(rs.scale(draws).intrinsic_mean, centre, atol=0.1)


@pytest.mark.parametrize(
    "values",
    [
        [1, 2, 3],
        [1, 1, 5],
        [1, 1 + 1e-7, 1 - 3e-7],
        [1e-90, 1e-30, 1],
        [1e-120, 2, 3],
        [1e8, 3e8, 7],
    ],
)
def test_the_gamma_draw_is_the_elliptic_function_to_full_precision(values):
    levels = np.array([1e-9, 0.2, 0.7, 1 - 1e-6])
    with mpmath.workdps(400):
        total, product = mpmath.fsum(values), mpmath.fprod(values)
        angle = mpmath.asin(mpmath.sqrt(27 * product / total**3)) / 3
        turns = (angle, mpmath.pi / 3 - angle, mpmath.pi / 3 + angle)
        a, b, c = (4 * total / 3 * mpmath.sin(turn) ** 2 for turn in turns)
        assert all(abs(t * (total - t) ** 2 / (4 * product) - 1) < 1e-100 for t in (a, b, c))
        m, expected = c * (b - a) / (b * (c - a)), []
        for level in levels:
            sn = mpmath.ellipfun("sn", mpmath.mpf(level) / 3 * mpmath.ellipk(m), m=m)
            t = a * b / (b - (b - a) * sn**2)
            gap = mpmath.sqrt((total - t) ** 2 - 4 * product / t)
            expected.append([float(z) for z in (t, (total - t - gap) / 2, (total - t + gap) / 2)])
    np.testing.assert_allclose(triples(np.array(values, float), levels), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "values",
    [
        [0.3, 0.9],
        [0.02, 0.5, 0.97],
        [0.0, 0.3, 0.3, 0.9],
        [0.1, 0.3, 0.3, 0.6, 0.99],
        [0.01, 0.1, 0.14, 0.6, 0.7],
    ],
)
def test_the_power_sum_draw_has_the_conditional_law(values):
    values, order = np.array(values), len(values) - 1
    drawn = roots(values, np.random.default_rng(0).integers(2**64, size=4000, dtype=np.uint64))
    drawn = drawn[np.isfinite(drawn[:, 0])]
    assert len(drawn) > 3990
    for power in range(1, order + 1):
        assert np.allclose(np.sum(drawn**power, axis=1), np.sum(values**power), 0, 1e-11)

    # The largest value has the density 1 / |Vandermonde product of the others|.
    def density(t):
        coefficients = np.poly(values)
        coefficients[-1] -= np.polyval(coefficients, t)
        others = np.roots(np.polydiv(coefficients, [1, -t])[0])
        if np.iscomplex(others).any() or others.min() < 0 or others.max() > t:
            return 0.0
        return 1 / np.prod([abs(p - q) for i, p in enumerate(others) for q in others[:i]])

    edges = np.quantile(drawn[:, -1], np.linspace(0.02, 0.98, 9))
    masses = np.array([integrate.quad(density, *ends)[0] for ends in itertools.pairwise(edges)])
    counts = np.histogram(drawn[:, -1], edges)[0]
    assert stats.chisquare(counts, masses / masses.sum() * counts.sum()).pvalue > 1e-3
    assert density(drawn[:, -1].min() - 1e-3) == 0
    assert drawn[:, -1].max() > 1 - 1e-3 or density(drawn[:, -1].max() + 1e-3) == 0


def test_a_block_of_ties_stays():
    rng_states = np.arange(4000, dtype=np.uint64)
    for values in ([0.2, 0.2, 0.2, 0.5, 0.9], [0.2, 0.2, 0.5, 0.9, 0.9], [0.2, 0.2, 0.5, 0.5, 0.9]):
        assert np.isnan(roots(np.array(values), rng_states)).all()
    assert np.isnan(triples(np.full(3, 2.0), np.linspace(0.1, 0.9, 4))).all()


def test_points_are_found_from_the_sums_alone():
    for scale in (1e-8, 1e8):
        x = scale * np.random.default_rng(0).gamma(0.05, size=4)
        fibre = rs.GammaFibre.through(x)
        points = fibre.random_point(3, rng=0)
        assert np.allclose(points.sum(axis=1), x.sum(), rtol=1e-12, atol=0)
        assert np.allclose(np.log(points).sum(axis=1), np.log(x).sum(), rtol=1e-12)
        assert fibre.belongs(x)
        assert not fibre.belongs(np.where(x == x.min(), 2 * x, x))
    sums = [np.sum(np.power(FIVE, power)) for power in range(1, 5)]
    points = rs.PowerSumFibre(5, sums).random_point(3, rng=0)
    assert np.allclose(np.sum(points**4, axis=1), sums[3])
    assert np.all((points >= 0) & (points <= 1))


def test_saved_draws_keep_their_fibre(tmp_path):
    fibres = rs.GammaFibre.through(FIVE, minimum=0.01), rs.PowerSumFibre.through(FIVE)
    for fibre in fibres:
        rs.Draws([[FIVE]], [[0.0]], manifold=fibre).save(tmp_path / "draws.nc")
        assert repr(rs.load(tmp_path / "draws.nc").manifold) == repr(fibre)


def test_the_minimum_itself_is_allowed():
    fibre = rs.GammaFibre.through([1, 2, 3, 4], minimum=1)
    assert fibre.belongs([1, 2, 3, 4])
    assert not fibre.belongs(GAMMA.from_coords([0.95, 3]))


def test_new_sums_and_new_numbers_in_the_statistic_are_seen():
    power = np.array(2.0)
    fibre = rs.AdditiveFibre.through([1, 2, 3], lambda x: x**power, support=lambda x: x)
    assert np.allclose(fibre.constraint([1, 1, 1]), -11)
    power[...], fibre.sums = 3.0, np.array([36.0])
    assert np.allclose(fibre.constraint([1, 1, 2]), -26)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.GammaFibre(3, 6, 6), "No data have this sum and product"),
        (lambda: rs.GammaFibre(3, 6, 0, minimum=1), "No data have this sum and product"),
        (lambda: rs.GammaFibre(3, 6, 3 * np.log(2)), "all values to be equal"),
        (lambda: rs.GammaFibre(2, 6, 1), "At least 3 values"),
        (lambda: rs.GammaFibre(3, -6, 1), "`total` must be one finite, positive"),
        (lambda: rs.GammaFibre(3, 6, np.nan), "`log_product` must be one finite"),
        (lambda: rs.GammaFibre(3, 6, 1, minimum=2), "below the mean"),
        (lambda: rs.GammaFibre.through([1, 2, 3], minimum=1.5), "row 0 of `x` is 1, but `minimum`"),
        (lambda: GAMMA.from_coords([[2, 3], [5, 4.9]]), "row 1 of `coords` is outside the chart"),
        (lambda: rs.PowerSumFibre(5, [2, 0.5]), "No 5 values in"),
        (lambda: rs.PowerSumFibre(5, [2, 2.5]), "No 5 values in"),
        (lambda: rs.PowerSumFibre(5, [6]), "No 5 values in"),
        (lambda: rs.PowerSumFibre(2, [1, 0.6]), "At least 3 values"),
        (lambda: rs.AdditiveFibre(4, np.sin, [1, 2]).random_point(), "returns 1 numbers"),
        (lambda: rs.AdditiveFibre(4, "x", [1]), "`sufficient` must be a function"),
    ],
)
def test_impossible_fibres_are_refused(make, message):
    with pytest.raises(rs.InputError, match=message):
        make()
