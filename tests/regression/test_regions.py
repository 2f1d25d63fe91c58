"""Confidence regions against their definitions in NumPy, closed forms and their coverage."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import nist_problems
import numpy as np
import pytest
from regression_models import CONCENTRATION, DAYS, DEMAND, RATE, gompertz, michaelis_menten, rise
from scipy import optimize, stats

import riemstat as rs
from riemstat.regression.profiles import Profile

KINDS = ("exact", "pazman", "likelihood", "wald")
curve = rs.MeanValueSurface.from_curve
pytestmark = pytest.mark.filterwarnings("ignore::riemstat.CurvatureWarning")


def puromycin(sigma=None, **options):
    surface = curve(michaelis_menten, CONCENTRATION, **options)
    return rs.least_squares(surface, RATE, [200, 0.06], sigma=sigma)


def oxygen(sigma=None, **options):
    return rs.least_squares(curve(rise, DAYS, **options), DEMAND, [20, 0.5], sigma=sigma)


def by_definition(fit, kind, theta):
    def jacobian(top, half):
        shape = CONCENTRATION / (half + CONCENTRATION)
        return np.column_stack([shape, -top * shape / (half + CONCENTRATION)])

    def projected(vector, point):
        return np.sum((jacobian(*point) @ np.linalg.pinv(jacobian(*point)) @ vector) ** 2)

    means = michaelis_menten(CONCENTRATION, *theta)
    total, tangent = np.sum((RATE - means) ** 2), projected(RATE - means, theta)
    if kind == "exact":
        return tangent / (fit.sigma**2 if fit.sigma_is_known else (total - tangent) / 10)
    squares = {
        "pazman": projected(fit.fitted - means, fit.estimate),
        "likelihood": total - fit.sum_of_squares,
        "wald": np.sum((jacobian(*fit.estimate) @ (theta - fit.estimate)) ** 2),
    }
    return squares[kind] / fit.sigma**2


@pytest.mark.parametrize("sigma", [None, 9.0])
@pytest.mark.parametrize("kind", KINDS)
def test_statistics_and_intervals_follow_the_definitions(kind, sigma):
    fit = puromycin(sigma)
    region = fit.region(0.9, kind)
    limit = stats.chi2.ppf(0.9, 2) if sigma else 2 * stats.f.ppf(0.9, 2, 10)
    points = np.random.default_rng(0).uniform([190, 0.04], [235, 0.09], (30, 2))
    expected = np.array([by_definition(fit, kind, theta) for theta in points])
    np.testing.assert_allclose(region.statistic(points), expected, rtol=1e-9)
    np.testing.assert_array_equal(region.contains(points), expected <= limit)
    assert region.is_bounded
    for at, ends in enumerate(region.intervals()):
        assert ends[0] < fit.estimate[at] < ends[1]
        for end in ends:
            least = optimize.minimize_scalar(
                lambda other, at=at, end=end: by_definition(fit, kind, np.insert([other], at, end)),
                bounds=[(0.03, 0.11), (180, 250)][at],
                options={"xatol": 1e-9},
            )
            assert least.fun == pytest.approx(limit, rel=1e-7)


def test_no_descent_past_a_limit_is_made_twice(monkeypatch):
    descents, lowest = [], Profile.lowest

    def recorded(self, held, values, guesses):
        if len(values) > 1:
            descents.extend((*held, *value, *guess[0]) for value, guess in zip(values, guesses))
        return lowest(self, held, values, guesses)

    monkeypatch.setattr(Profile, "lowest", recorded)
    puromycin().region().intervals()
    assert len(descents) == len(set(descents)) > 0


def test_profile_intervals_for_one_parameter():
    fit = puromycin()

    def excess(half):
        shape = CONCENTRATION / (half + CONCENTRATION)
        least = RATE @ RATE - (shape @ RATE) ** 2 / (shape @ shape)
        return (least - fit.sum_of_squares) / fit.sigma**2 - stats.t.ppf(0.975, 10) ** 2

    expected = [optimize.brentq(excess, fit["half"], end) for end in (0.01, 0.2)]
    table = fit.region(kind="likelihood").table(simultaneous=False)
    np.testing.assert_allclose(table.loc["half", ["lower", "upper"]], expected, rtol=1e-8)
    wald = fit.region(kind="wald").intervals(simultaneous=False)
    np.testing.assert_allclose(wald, fit.summary().iloc[:, 2:])


@pytest.mark.parametrize("kind", KINDS[:3])
def test_an_unbounded_region_is_reported_and_holds_a_fine_grid(kind):
    region = oxygen().region(0.95, kind)
    intervals = region.intervals()
    assert not region.is_bounded
    assert intervals[1, 1] == np.inf
    assert "inf" in repr(region)
    assert region.contains([DEMAND.mean(), 1e4])
    axes = np.geomspace(5, 300, 400), np.geomspace(0.01, 30, 400)
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    inside = grid[region.contains(grid)]
    found = np.column_stack([inside.min(axis=0), inside.max(axis=0)])
    assert np.all((intervals[:, 0] <= found[:, 0]) & (found[:, 1] <= intervals[:, 1]))
    np.testing.assert_allclose(found, np.clip(intervals, [[5], [0.01]], [[300], [30]]), rtol=0.04)


def test_a_region_opens_at_the_level_where_the_limiting_model_enters():
    fit = oxygen(bounds=(0, None))
    # An infinite rate leaves a constant, and an infinite limit a line through the origin.
    constant = np.sum((DEMAND - DEMAND.mean()) ** 2)
    line = DEMAND @ DEMAND - (DAYS @ DEMAND) ** 2 / (DAYS @ DAYS)
    for at, squares in enumerate([line, constant]):
        level = stats.f.cdf((squares - fit.sum_of_squares) / (2 * fit.sigma**2), 2, 4)
        below, above = (fit.region(level + d, "likelihood").intervals() for d in (-1e-4, 1e-4))
        assert below[at, 1] < above[at, 1] == np.inf


def test_a_second_piece_is_pointed_out_unless_bounds_exclude_it():
    def fit(**options):
        surface = curve(lambda x, a, b: a + b**2 * x, DAYS, **options)
        return rs.least_squares(surface, DEMAND + 9 * DAYS, [5, 3])

    with pytest.warns(rs.NonUniqueWarning, match="also holds.*b = -3.27"):
        intervals = fit().region().intervals()
    np.testing.assert_allclose(fit(bounds={"b": (0, None)}).region().intervals(), intervals)


def test_bounds_end_a_region():
    region = oxygen(bounds=[(0, 50), (0, 3)]).region(kind="likelihood")
    assert region.intervals()[:, 1].tolist() == [50, 3]
    assert region.contains([[15, 2.9], [15, 3.1]]).tolist() == [True, False]


def test_a_ratio_has_fiellers_interval():
    # The means are β (1, ρ), so with β profiled out the residual is (y₁ − ρ y₀) / √(1 + ρ²).
    surface = rs.MeanValueSurface(lambda t: t[0] * np.array([1, t[1]]), dim=2)
    fit = rs.least_squares(surface, [2.5, 4], [1, 1], sigma=1)
    limit = stats.chi2.ppf(0.95, 1)
    expected = np.sort(np.roots([2.5**2 - limit, -2 * 2.5 * 4, 4**2 - limit]))
    found = fit.region(kind="likelihood").intervals(simultaneous=False)[1]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_region_that_cannot_be_followed_is_not_cut_short(data_dir):
    # Richards' curve tends to Gompertz's as d → 0 with b = log d, where rounding takes over.
    problem = nist_problems.read(data_dir, "Rat43")
    fit = rs.least_squares(
        curve(nist_problems.MODELS["Rat43"], problem.x), problem.y, problem.estimate
    )
    with pytest.warns(rs.ConvergenceWarning, match="could not be followed beyond b"):
        assert fit.region(kind="likelihood").intervals()[1, 0] == -np.inf


@pytest.mark.parametrize(
    ("make", "pazman", "wald"), [(puromycin, 0.949, 0.946), (oxygen, 0.952, 0.850)]
)
def test_coverage_with_known_noise(make, pazman, wald):
    coverage = make(sigma=make().sigma).coverage(replicates=100_000, rng=0)
    for kind, expected in [("exact", 0.95), ("pazman", pazman), ("wald", wald)]:
        rounding = 0 if kind == "exact" else 5e-4
        assert abs(coverage[kind] - expected) < 4 * coverage.standard_errors[kind] + rounding


@pytest.mark.slow
def test_only_the_exact_region_keeps_its_level_under_heavy_noise():
    with pytest.warns(rs.ConvergenceWarning, match="count as misses"):
        coverage = oxygen().coverage(0.8, replicates=50_000, truth=[4, 0.5], rng=0)
    assert abs(coverage["exact"] - 0.8) < 4 * coverage.standard_errors["exact"] < 0.008
    assert coverage["wald"] < 0.7
    assert 0 < coverage.failures == 50_000 - len(coverage.estimates)


def test_coverage_does_not_depend_on_the_threads():
    fit = puromycin()
    with ThreadPoolExecutor(1) as pool:
        alone = fit.region(kind="wald").coverage(replicates=1001, rng=3, executor=pool)
    together = fit.coverage(replicates=1001, rng=3)
    np.testing.assert_array_equal(alone.estimates, together.estimates)
    assert alone.rates == {"wald": together["wald"]}
    assert len(np.unique(alone.estimates[:, 0])) == 1001


@pytest.mark.slow
def test_coverage_in_another_process():
    fit = puromycin()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = fit.coverage(replicates=500, rng=3, executor=pool)
    np.testing.assert_array_equal(remote.estimates, fit.coverage(replicates=500, rng=3).estimates)


def outlines(figure):
    lines = {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}
    return {label: xy[np.isfinite(xy).all(axis=1)] for label, xy in lines.items()}


def test_the_plot_draws_the_edge_of_the_region():
    region = puromycin().region()
    edge = outlines(region.plot(resolution=61))["exact"]
    np.testing.assert_allclose(region.statistic(edge), region.threshold, rtol=0.01)
    assert "exact (unbounded)" in outlines(oxygen().plot("rate", resolution=21))


def test_the_shadow_of_a_linear_models_region_is_an_ellipse():
    surface = curve(lambda x, a, b, c: a + b * x + c * x**2, CONCENTRATION + 10)
    fit = rs.least_squares(surface, RATE, [0, 0, 0])
    edge = outlines(fit.plot(["c", "a"], kinds="likelihood", resolution=41))["likelihood ratio"]
    offsets = edge - fit.estimate[[2, 0]]
    squares = np.sum(offsets @ np.linalg.inv(fit.covariance[np.ix_([2, 0], [2, 0])]) * offsets, 1)
    np.testing.assert_allclose(squares, 3 * stats.f.ppf(0.95, 3, 9), rtol=0.02)
    np.testing.assert_allclose(np.ptp(edge[:, 0]), np.ptp(fit.region().intervals()[2]), rtol=0.04)


def test_a_model_that_has_changed_since_the_fit_is_refused():
    x = CONCENTRATION.copy()
    surface = rs.MeanValueSurface(lambda t: michaelis_menten(x, *t), dim=2)
    region = rs.least_squares(surface, RATE, [200, 0.1]).region()
    x *= 2
    with pytest.raises(rs.InputError, match="no longer gives the means"):
        region.contains([200, 0.1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.region(95), "`level` must be a number between 0 and 1"),
        (lambda fit: fit.region(kind="profile"), "`kind` must be one of"),
        (lambda fit: fit.region().intervals(simultaneous=False), "only simultaneous"),
        (lambda fit: fit.region().contains([1, 2, 3]), "`theta` must have shape"),
        (lambda fit: fit.coverage(replicates=0), "`replicates`"),
        (lambda fit: fit.coverage(truth=[1, -0.02]), "not defined at `truth`"),
        (lambda fit: fit.plot(["top", "top"]), "one or two of top, half"),
        (lambda fit: fit.plot(kinds="wald", limits=[0, 1]), "2 finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rs.InputError, match=message):
        call(puromycin())


TIMES = np.linspace(0.5, 10, 15)


def decay(x, size, rate):
    return size * np.exp(-rate * x)


def test_a_ridge_on_which_another_parameter_explodes_has_no_end():
    noise = np.random.default_rng(1).standard_normal(30)[15:]
    y = decay(TIMES, 5, 1.5) + 0.5 * noise
    covariance = 0.02 * 0.6 ** np.abs(np.subtract.outer(range(15), range(15)))
    fit = rs.least_squares(curve(decay, TIMES, covariance=covariance), y, [5, 1])
    region = fit.region(kind="likelihood")
    # However fast the decay, a size large enough fits the first observation and leaves the rest.
    rest = y[1:] @ np.linalg.solve(covariance[1:, 1:], y[1:])
    assert (rest - fit.sum_of_squares) / fit.sigma**2 < region.threshold
    assert region.intervals()[1, 1] == np.inf


@pytest.mark.slow
def test_intervals_do_not_depend_on_the_origin_of_a_parameter():
    y = decay(TIMES, 5, 0.4) + 0.15 * np.random.default_rng(1).standard_normal(15)

    def intervals(origin):
        surface = curve(lambda x, a, m: a * np.exp(-((x - m) ** 2) / 9), TIMES + origin)
        return rs.least_squares(surface, y, [4, origin]).region().intervals() - [[0], [origin]]

    np.testing.assert_allclose(intervals(0), intervals(1000), rtol=1e-6)


def test_an_exact_region_that_rejects_the_bounds_has_no_intervals():
    with pytest.warns(rs.InputWarning, match="on a bound"):
        region = puromycin(sigma=10, bounds={"top": (0, 200), "half": (0.06, 0.07)}).region(0.5)
    assert by_definition(region.fit, "exact", region.fit.estimate) > region.threshold
    assert "does not hold the estimate" in repr(region)
    with pytest.raises(rs.InputError, match="reject even the best fit"):
        region.intervals()


@pytest.mark.filterwarnings("ignore::riemstat.ConvergenceWarning")
def test_a_curve_that_may_be_a_step_has_no_greatest_steepness():
    def hill(x, top, middle, steepness):
        return top / (1 + (middle / x) ** steepness)

    doses = np.geomspace(0.1, 30, 10)
    y = hill(doses, 1, 5, 1) + 0.08 * np.random.default_rng(2).standard_normal(10)
    fit = rs.least_squares(curve(hill, doses, bounds=(0, np.inf)), y, [1, 5, 1])
    region = fit.region(kind="likelihood")
    # In the limit the curve is 0, passes through one observation, and is then constant.
    steps = [k for k in range(9) if 0 < y[k] < y[k + 1 :].mean()]
    least = min(y[:k] @ y[:k] + (9 - k) * y[k + 1 :].var() for k in steps)
    assert (least - fit.sum_of_squares) / fit.sigma**2 < region.threshold
    assert region.intervals()[2, 1] == np.inf


def logistic(x, top, middle, rate):
    return top / (1 + np.exp(-rate * (x - middle)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::riemstat.ConvergenceWarning")
def test_intervals_of_growth_curves_reach_along_every_valley():
    x, noise = np.linspace(1, 10, 9), 0.12 * np.random.default_rng(7).standard_normal((28, 9))

    def region(model, truth, row):
        surface = curve(model, x, bounds=(0, np.inf))
        fit = rs.least_squares(surface, model(x, *truth) + noise[row], truth)
        return fit.region(kind="likelihood")

    steep = region(logistic, [1, 5, 1], 2)
    axes = np.linspace(0.5, 1.6, 40), np.linspace(3, 8, 200), np.geomspace(0.3, 50, 40)
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    assert steep.intervals()[1, 0] <= grid[steep.contains(grid)][:, 1].min()
    # Both models tend to an exponential, which fits these samples well enough.
    for found, at, side, end in [
        (region(logistic, [1, 5, 1], 4), 1, 1, np.inf),
        (region(gompertz, [1, 5, 0.6], 23), 2, 0, 0),
    ]:
        y = found.fit.fitted + found.fit.residuals
        least = 2 * optimize.least_squares(lambda p, y=y: decay(x, *p) - y, [0.2, -0.1]).cost
        assert (least - found.fit.sum_of_squares) / found.fit.sigma**2 < found.threshold
        assert found.intervals()[at, side] == end
