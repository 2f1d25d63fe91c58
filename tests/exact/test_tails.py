"""Far tails, discrete data, and the Gamma law with a threshold or a minimum."""

import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import riemstat as rs
from riemstat.exact.discreteness import warn_if_discrete

OUTLYING = np.append(np.random.default_rng(0).exponential(size=119), 70)
QUICK = {"replicates": 3, "sweeps": 2, "rng": 0}


def anderson_darling(x, cdf):
    """The textbook's sum, with digits enough for any tail here."""
    with mpmath.workdps(470):
        below, n = [cdf(mpmath.mpf(value)) for value in np.sort(x)], len(x)
        logs = [mpmath.log(below[i] * (1 - below[-1 - i])) for i in range(n)]
        return float(-n - sum((2 * i + 1) * log for i, log in enumerate(logs)) / n)


def exponential_test(x, cdf, statistic="ad"):
    return rs.conditional_test(x, lambda t: t, statistic, cdf=cdf, support=lambda t: t, **QUICK)


def test_an_outlier_is_measured_by_the_log_survival_function():
    frozen = stats.expon(scale=OUTLYING.mean())
    expected = anderson_darling(OUTLYING, lambda t: 1 - mpmath.exp(-t / OUTLYING.mean()))
    for cdf in (frozen, frozen.cdf):
        assert exponential_test(OUTLYING, cdf).statistic == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("side", [-1, 1])
def test_both_tails_of_both_kinds_of_scipys_distributions(side):
    x = np.append(np.linspace(-1, 1, 119), 45 * side)
    expected = anderson_darling(x, mpmath.ncdf)
    for cdf in (stats.norm(0, 1), stats.Normal(mu=0, sigma=1).cdf):
        found = rs.conditional_test(x, lambda t: [t, t**2], "ad", cdf=cdf, **QUICK).statistic
        assert found == pytest.approx(expected, rel=1e-10)


def test_a_tail_that_is_lost_is_pointed_out():
    plain = lambda t: 1 - np.exp(-t / OUTLYING.mean())
    with pytest.warns(rs.InputWarning, match=r"above row 119 .*\(70\).*has `logsf`"):
        exponential_test(OUTLYING, plain)
    with pytest.warns(rs.InputWarning, match="above row 119"):  # not zero, but of one digit
        exponential_test(np.append(OUTLYING[:-1], 35 * OUTLYING.mean()), plain)
    with pytest.warns(rs.InputWarning, match="below row 0"):
        exponential_test(np.append(1e-20, OUTLYING[:-1]), plain)
    with pytest.warns(rs.InputWarning, match="edge of the support"):
        rs.neyman_test([0.05, 0.2, 0.5, 0.7, 1], statistic="ad", **QUICK)
    exponential_test(OUTLYING, plain, "cvm")


@pytest.mark.parametrize("outlier", [0.3, 3.0])
def test_gamma_tails_beyond_the_least_float(outlier):
    x = np.append(np.resize([0.999, 1.0, 1.001], 1999), outlier)
    result = rs.gamma_test(x, **QUICK)
    shape, scale = result.fit["shape"], result.fit["scale"]
    law, x = stats.gamma(shape, scale=scale), np.sort(x)
    logs = np.array([law.logcdf(x), law.logsf(x)])
    limits = (0, outlier / scale) if outlier < 1 else (outlier / scale, mpmath.inf)
    (lost,) = np.argwhere(np.isinf(logs))
    logs[tuple(lost)] = mpmath.log(mpmath.gammainc(shape, *limits, regularized=True))
    expected = -2000 - np.arange(1, 4000, 2) @ (logs[0] + logs[1, ::-1]) / 2000
    assert result.statistic == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("side", [-1, 1])
def test_neymans_far_tails(side):
    u = 0.5 + np.append(0.003 * stats.norm.ppf(np.linspace(0.01, 0.99, 119)), 0.2 * side)
    expected = anderson_darling(u, lambda t: mpmath.ncdf(t, u.mean(), u.std()))
    found = rs.neyman_test(u, order=2, statistic="ad", **QUICK).statistic
    assert found == pytest.approx(expected, rel=1e-4)


def test_counts_with_few_ties_look_discrete():
    counts = [12, 15, 15, 17, 18, 18, 19, 20, 20, 21, 22, 22, 23, 24, 24, 26, 27, 27, 30, 33]
    with pytest.warns(rs.InputWarning, match="20 whole numbers hold only 14 distinct"):
        rs.conditional_test(counts, lambda t: [t, t**2], max, **QUICK)
    with pytest.warns(rs.InputWarning, match="looks discrete"):
        warn_if_discrete(np.random.default_rng(0).binomial(5, 0.4, 40) / 5)


@pytest.mark.parametrize("n", [8, 20, 100, 5000])
def test_fine_rounding_does_not_look_discrete(n):
    for x in np.random.default_rng(0).normal(size=(50, n)):
        warn_if_discrete(np.round(3400 + 500 * x))
        warn_if_discrete(np.round(x, 2))


def test_a_threshold_shifts_the_law():
    x = stats.gamma(2.5, loc=-40, scale=3).rvs(25, random_state=0)
    theirs = stats.goodness_of_fit(stats.gamma, x, known_params={"loc": -40}, n_mc_samples=2, rng=0)
    ours = rs.gamma_test(x, threshold=-40, replicates=19, rng=0)
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-8)
    largest = rs.gamma_test(x, threshold=-40, statistic=max, replicates=19, rng=0)
    unshifted = rs.gamma_test(x + 40, statistic=max, replicates=19, rng=0)
    assert np.allclose(largest.null_distribution, unshifted.null_distribution - 40)


def test_the_truncated_fit_and_statistic():
    x = stats.gamma(4, scale=2).rvs(60, random_state=0)
    x = x[x > 5][:25]
    law = lambda logs: stats.gamma(math.exp(logs[0]), scale=math.exp(logs[1]))
    loss = lambda logs: law(logs).logsf(5) - law(logs).logpdf(x).mean()
    best = optimize.minimize(loss, [1, 1], method="Nelder-Mead", tol=1e-9).x
    result = rs.gamma_test(x, minimum=5, replicates=19, rng=0)
    assert list(result.fit.values()) == pytest.approx(np.exp(best), rel=1e-5)
    cdf = lambda t: mpmath.mpf(1 - law(best).sf(float(t)) / law(best).sf(5))
    assert result.statistic == pytest.approx(anderson_darling(x, cdf), rel=1e-5)


def test_the_truncated_pvalue_is_that_of_quadrature():
    # Given S = 6 and P = 6, the least of three values has this density, until it meets the next.
    density = lambda t: 1 / math.sqrt(t * (t * (6 - t) ** 2 - 24))
    tied = optimize.brentq(lambda t: t * t * (6 - 2 * t) - 6, 1, 2)
    expected = integrate.quad(density, 1, tied)[0] / integrate.quad(density, 0.96, tied)[0]
    found = rs.gamma_test([1, 2, 3], minimum=0.96, statistic=min, sweeps=20, rng=0)
    assert found.null_distribution.min() >= 0.96
    assert abs(found.pvalue - expected) < 4 * math.sqrt(expected * (1 - expected) / 10_000)


def test_a_checkpoint_knows_its_minimum(tmp_path):
    options = {"statistic": max, "checkpoint": tmp_path / "run.npz", **QUICK}
    rs.gamma_test([1, 2, 3], minimum=0.1, **options)
    with pytest.raises(rs.InputError, match="another `minimum`"):
        rs.gamma_test([1, 2, 3], minimum=0.2, **options)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"threshold": 1}, "row 0 of `x` is 1, but `threshold` is 1"),
        ({"minimum": 1.5}, "row 0 of `x` is 1, but `minimum` is 1.5"),
        ({"threshold": -1, "minimum": 1.5}, "row 0 of `x` is 1, but `minimum` is 1.5"),
        ({"threshold": 0.5, "minimum": 0.2}, "is below `threshold`"),
        ({"threshold": np.nan}, "`threshold` must be one finite number"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(rs.InputError, match=message):
        rs.gamma_test([1, 2, 3], **bounds)
