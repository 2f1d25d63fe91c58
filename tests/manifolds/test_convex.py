"""The constrained types: their metrics against SciPy, and textbook laws on them."""

import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import linalg, special, stats

import riemstat as rs

SPARSE = np.array([0.1, 0.1, 5, 3, 2])
SCALE = np.array([[2.0, 0.6], [0.6, 1.0]])


def assert_mixed(draws):
    table = draws.summary()
    assert table.r_hat.max() < 1.01 and table.ess_bulk.min() > 400


def assert_uniform(levels):
    """Some values of a distribution function are uniform, in the middle and in both tails."""
    for level in (0.05, 0.5, 0.95):
        assert_mean(levels < level, level, error_under=0.02)


@pytest.mark.slow
def test_a_sparse_dirichlet_has_its_beta_marginals():
    draws = rs.sample(rs.Simplex(5), lambda x: (SPARSE - 1) @ np.log(x), rng=0)
    assert_mixed(draws)
    assert_uniform(stats.beta.cdf(draws.points, SPARSE, SPARSE.sum() - SPARSE))


@pytest.mark.slow
def test_uniform_correlations_have_the_variance_of_lkj():
    draws = rs.sample(rs.Correlation(10), rng=0)
    assert_mixed(draws)
    assert len(draws.summary()) == 90
    assert_mean(draws.points[:, :, *np.triu_indices(10, 1)] ** 2, 1 / 11, error_under=0.005)


def textbook(p):
    """Normalized densities, one on each kind of space. On the sphere the measure is area."""
    laws = stats.gamma.logpdf(p["variance"], 3), stats.norm.logpdf(p["cuts"])
    laws += stats.beta.logpdf(p["bounded"][0], 2, 3, -1, 4), -np.abs(p["bounded"][1:] - 2)
    return sum(np.sum(each) for each in laws) + np.log(2) - np.log(2 * np.pi)


TEXTBOOK = rs.Product(
    variance=rs.SPD(1),
    cuts=rs.Ordered(2),
    bounded=rs.Interval([-1, 2, -np.inf], [3, np.inf, 2]),
    direction=rs.Sphere(1),
)


@pytest.mark.slow
def test_textbook_densities_give_their_laws():
    draws = rs.sample(TEXTBOOK, textbook, measure="lebesgue", rng=0)
    assert_mixed(draws)
    assert_mean(draws["variance"], 3.0, error_under=0.05)
    assert_mean(draws["cuts"], np.array([-1, 1]) / np.sqrt(np.pi), error_under=0.03)
    assert_mean(draws["bounded"], [0.6, 3, 1], error_under=0.03)


@pytest.mark.slow
def test_wishart_and_inverse_wishart_moments_whatever_the_metric():
    space = rs.Product(w=rs.SPD(2), inverse=rs.SPD(2, "log-cholesky"))
    laws = {"w": stats.wishart(4, SCALE), "inverse": stats.invwishart(14, SCALE)}
    log_density = lambda p: sum(law.logpdf(p[name]) for name, law in laws.items())
    draws = rs.sample(space, log_density, measure="lebesgue", modes="local", rng=0)
    for name, law in laws.items():
        assert_mean(draws[name] / law.mean(), 1.0, error_under=0.05)
        assert_mean((draws[name] - law.mean()) ** 2 / law.var(), 1.0, error_under=0.15)


def lkj(corr, eta=2.0):
    """The normalized density for three variables, of Lewandowski, Kurowicka and Joe."""
    b = eta + np.array([0.5, 0.5, 0.0])
    constant = np.sum((2 * b - 1) * np.log(2) + special.betaln(b, b))
    return (eta - 1) * np.linalg.slogdet(corr)[1] - constant


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "log_density"),
    [
        (rs.Simplex(3, "aitchison"), stats.dirichlet([2, 0.7, 3]).logpdf),
        (rs.Correlation(3), lkj),
        (
            rs.Product(cov=rs.SPD(2), rate=rs.Positive()),
            lambda p: stats.wishart.logpdf(p["cov"], 4, SCALE) + stats.gamma.logpdf(p["rate"], 3),
        ),
    ],
    ids=["dirichlet", "lkj", "wishart and gamma"],
)
def test_textbook_densities_integrate_to_one(space, log_density):
    found = rs.normalizing_constant(space, log_density, measure="lebesgue", modes="local", rng=0)
    assert abs(found.log_value) < 3 * found.standard_error < 0.03


@pytest.mark.slow
def test_scales_and_correlations_give_a_normal_models_posterior():
    data = np.random.default_rng(0).normal(size=(12, 3)) @ [[1, 0.8, 0], [0, 1, -2], [0, 0, 1]]
    cov = lambda p: np.outer(p["sd"], p["sd"]) * p["corr"]

    def log_density(p):  # the conjugate prior, times the Jacobian of (sd, corr) -> cov
        prior = stats.invwishart.logpdf(cov(p), 5, np.eye(3)) + 3 * np.log(p["sd"]).sum()
        return prior + stats.multivariate_normal.logpdf(data, np.zeros(3), cov(p)).sum()

    space = rs.Product(sd=rs.Positive(3), corr=rs.Correlation(3))
    draws = rs.sample(space, log_density, derived={"cov": cov}, modes="local", rng=0)
    assert_mean(
        draws["cov"], stats.invwishart(17, np.eye(3) + data.T @ data).mean(), error_under=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "unit"), [(1000, 1), (1e4, 1), (0, 1e-8), (0, 1e8)])
def test_ordered_numbers_anywhere_and_in_any_units(offset, unit):
    centres = unit * (offset + np.array([10.0, 20, 30]))
    log_density = lambda x: -np.sum(((x - centres) / unit) ** 2) / 2
    draws = rs.sample(rs.Ordered(3), log_density, modes="local", rng=0)
    assert_uniform(stats.norm.cdf(draws.points, centres, unit))


@pytest.mark.slow
def test_off_log_regression_is_least_squares_on_the_logarithms():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 20)
    points = [np.corrcoef(rng.normal(size=(3, 12)) + 2 * t * rng.normal(size=12)) for t in x]
    logs = np.array([linalg.logm(each)[np.triu_indices(3, 1)] for each in points])
    squares = np.polyfit(x, logs, 1, full=True)[1].sum()
    fit = rs.geodesic_regression(rs.Correlation(3, "off-log"), x, points, rng=0)
    assert fit.r_squared == pytest.approx(1 - squares / (len(x) * logs.var(axis=0).sum()))


def test_means_of_shares():
    shares = np.random.default_rng(0).dirichlet([0.3, 2, 5], 40)
    geometric = stats.gmean(shares)
    mean = rs.frechet_mean(rs.Simplex(3, "aitchison"), shares).point
    assert mean == pytest.approx(geometric / geometric.sum(), rel=1e-8)
    on_sphere = rs.frechet_mean(rs.Sphere(2), np.sqrt(shares))
    fisher = rs.frechet_mean(rs.Simplex(3).with_metric("fisher"), shares)
    assert fisher.point == pytest.approx(on_sphere.point**2, rel=1e-7)
    assert fisher.variance == pytest.approx(4 * on_sphere.variance)


@pytest.mark.slow
def test_off_log_geodesics_are_straight_in_the_logarithm():
    space, above = rs.Correlation(5, "off-log"), np.triu_indices(5, 1)
    start, end = space.random_point(rng=0), 0.9999 + 1e-4 * np.eye(5)
    logs = [linalg.logm(x)[above] for x in (start, end, space.geodesic(start, end, t=1.2))]
    assert logs[2] == pytest.approx(1.2 * logs[1] - 0.2 * logs[0], abs=1e-8)
    assert space.dist(start, end) == pytest.approx(2**0.5 * np.linalg.norm(logs[1] - logs[0]))
    # The volume is the Jacobian of that map, here by central differences.
    steps = 1e-6 * rs.Correlation(5).frame(start) * 2**0.5
    rates = [(linalg.logm(start + h) - linalg.logm(start - h))[above] / 2e-6 for h in steps]
    assert space.area_density(start) == pytest.approx(np.linalg.det(2**0.5 * np.array(rates)))


def test_projections_are_nearest_points():
    # The example of Higham, "Computing the nearest correlation matrix".
    nearest = rs.Correlation(3).projection([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
    assert nearest[np.triu_indices(3, 1)] == pytest.approx([0.7607, 0.1573, 0.7607], abs=1e-4)
    found = rs.Simplex(3).projection([[1.0, 0.6, -2], [1e-30, 0.3, 0.7]])
    assert found[0] == pytest.approx([0.7, 0.3, 0], abs=1e-9)
    assert found[1, 0] == pytest.approx(1e-30, abs=0)


@pytest.mark.slow
def test_an_ou_model_of_correlations():
    space, mean = rs.Correlation(3, "off-log"), np.array([[10, 8, 3], [8, 10, 1], [3, 1, 10]]) / 10
    model = rs.OrnsteinUhlenbeck(space, theta=0.3, mean=mean, sigma2=0.05)
    fit = rs.fit_ou(space, path := model.simulate(mean, np.arange(300), rng=0)[0], rng=0)
    for name, truth in (("theta", 0.3), ("sigma2", 0.05), ("mean", mean)):
        values = fit.draws[name]
        assert np.all(np.abs(values.mean(axis=(0, 1)) - truth) <= 4 * values.std(axis=(0, 1)))
    with pytest.raises(rs.InputWarning, match=r"rs.Correlation\(3"):
        rs.fit_ou(rs.SPD(3), path)


@pytest.mark.slow
def test_walls_that_a_type_would_remove_are_named():
    walls = lambda x: np.where(np.all(x > 0), -x.sum(), -np.inf)
    with pytest.warns(rs.PerformanceWarning, match="rs.Positive or rs.Interval"):
        rs.sample(rs.Euclidean(8), walls, start=np.ones(8), rng=0)


def test_mass_within_rounding_of_a_bound_is_warned_of():
    with pytest.warns(rs.ConvergenceWarning, match="within rounding of the manifold's edge"):
        rs.sample(rs.Interval(0, 1), lambda x: -0.9 * np.log(1 - x), modes="local", rng=0)


def test_lebesgue_is_not_silently_area():
    class HalfPlane(rs.Manifold):
        def inner_product(self, a, b, base_point):
            return a @ b / base_point[1] ** 2

    with pytest.raises(rs.InputWarning, match="has_lebesgue_measure"):
        rs.sample(HalfPlane(2), lambda x: -x @ x, measure="lebesgue")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rs.Interval(1, 0), "`low` must be below `high`"),
        (lambda: rs.Interval([0, 0], 1, 3), r"shape \(3,\)"),
        (lambda: rs.Simplex(3, "hellinger"), "'euclidean', 'fisher', 'aitchison'"),
        (lambda: rs.frechet_mean(rs.Simplex(2), [[40, 60]]), "add up to 100"),
        (lambda: rs.frechet_mean(rs.Simplex(2), [[0, 1]]), "share 0 is 0"),
        (lambda: rs.frechet_mean(rs.Correlation(2), [SCALE]), "diagonal entry 0 is 2"),
        (lambda: rs.Product(rs.Sphere(1), a=rs.Positive()), "a name for every factor"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(rs.InputError, match=message):
        make()
