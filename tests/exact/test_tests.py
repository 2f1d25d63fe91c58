"""The exact tests as users meet them: values, hard inputs, results and errors."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from slow_path import in_python

import riemstat as rs

X = np.random.default_rng(1).gamma(2.0, size=25)
U = np.random.default_rng(2).beta(2, 3, size=25)
FIVE = [0.05, 0.2, 0.5, 0.7, 0.9]
gamma_terms = lambda x: [x, np.log(x)]
normal_terms = lambda x: [x, x**2]


def assert_same_pvalue(first, second):
    share = (first.pvalue + second.pvalue) / 2
    inverse = 1 / len(first.null_distribution) + 1 / len(second.null_distribution)
    assert abs(first.pvalue - second.pvalue) < 4 * math.sqrt(share * (1 - share) * inverse)


@pytest.mark.parametrize(
    ("statistic", "expected"),
    [("anderson-darling", 0.011), ("cramer-von-mises", 0.015), ("kolmogorov-smirnov", 0.050)],
)
def test_jug_bridge(data_dir, statistic, expected):
    rain = pd.read_csv(data_dir / "jug_bridge.csv")["precipitation"]
    found = rs.gamma_test(rain, statistic=statistic, replicates=49_999, rng=0).pvalue
    # The reference values are rounded to three places.
    assert abs(found - expected) < 0.0005 + 4 * math.sqrt(expected * (1 - expected) / 50_000)


@pytest.mark.parametrize("statistic", ["ad", "cvm", "ks"])
def test_statistics_and_the_fit_are_scipys(statistic):
    theirs = stats.goodness_of_fit(
        stats.gamma, X, known_params={"loc": 0}, statistic=statistic, n_mc_samples=2, rng=0
    )
    ours = rs.gamma_test(X, statistic=statistic, replicates=19, rng=0)
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-8)
    shape, _, scale = theirs.fit_result.params
    assert ours.fit == pytest.approx({"shape": shape, "scale": scale}, rel=1e-8)
    assert ours.pvalue == (1 + np.sum(ours.null_distribution >= ours.statistic)) / 20


@pytest.mark.slow
def test_conditional_test_agrees_with_gamma_test():
    cdf = stats.gamma(*stats.gamma.fit(X, floc=0)).cdf
    generic = rs.conditional_test(X, gamma_terms, "anderson-darling", cdf=cdf, rng=0)
    exact = rs.gamma_test(X, rng=1)
    assert generic.statistic == pytest.approx(exact.statistic, rel=1e-8)
    assert_same_pvalue(generic, exact)
    assert stats.ks_2samp(generic.null_distribution, exact.null_distribution).pvalue > 1e-3


@pytest.mark.slow
def test_the_normal_null_law_is_that_of_standardized_samples():
    result = rs.conditional_test(X, normal_terms, lambda x: x[0], replicates=4999, rng=0)
    # A coordinate of a uniform point of a sphere.
    share = ((result.null_distribution - X.mean()) / (X.std() * math.sqrt(24)) + 1) / 2
    assert stats.kstest(share, stats.beta(11.5, 11.5).cdf).pvalue > 1e-3
    skew = rs.conditional_test(X, normal_terms, lambda x: np.mean((x - x.mean()) ** 3), rng=0)
    direct = stats.skew(np.random.default_rng(0).normal(size=(2000, 25)), axis=1) * X.std() ** 3
    assert stats.ks_2samp(skew.null_distribution, direct).pvalue > 1e-3


def test_a_base_density_and_a_support():
    # Gamma data of known shape 3, given their sum, are Dirichlet.
    result = rs.conditional_test(
        X,
        lambda x: x,
        lambda x: x[0] / x.sum(),
        support=lambda x: x > 0,
        log_base=lambda x: 2 * np.log(x),
        replicates=4999,
        rng=0,
    )
    assert stats.kstest(result.null_distribution, stats.beta(3, 72).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_observations_that_are_vectors_in_unlike_units():
    x = np.random.default_rng(0).normal(size=(12, 2)) * [1e-3, 1e3]
    correlation = lambda x: np.corrcoef(x.T)[0, 1]
    result = rs.conditional_test(x, lambda x: [x, x**2], correlation, replicates=1999, rng=0)
    assert stats.kstest((result.null_distribution + 1) / 2, stats.beta(5, 5).cdf).pvalue > 1e-3


def test_a_function_that_cannot_be_compiled_and_a_cdf_of_one_number():
    x, cdf = [0.3, 1.0, 2.5], lambda t: 1 - math.exp(-t / (3.8 / 3))
    options = {"cdf": cdf, "support": lambda x: x, "replicates": 19, "sweeps": 5, "rng": 0}
    with pytest.warns(rs.PerformanceWarning) as caught:
        on_host = rs.conditional_test(x, in_python(math.fabs), "ks", **options)
    assert len(caught) == 1
    traced = rs.conditional_test(x, np.abs, "ks", **options)
    assert np.allclose(on_host.null_distribution, traced.null_distribution, rtol=1e-5)
    assert traced.statistic == pytest.approx(stats.kstest(x, np.vectorize(cdf)).statistic)


def test_neymans_default_statistic_and_null_law():
    result = rs.neyman_test(U, replicates=19, rng=0)
    assert result.statistic == pytest.approx(special.eval_sh_legendre(5, U).mean() ** 2)
    null = rs.neyman_test(FIVE, statistic=max, rng=0).null_distribution
    assert abs(null.mean() - 0.88616837) < 4 * null.std() / 100


def test_neymans_named_statistics_use_the_fitted_member():
    def integral(theta, upto=1.0, power=0):
        return integrate.quad(lambda t: t**power * np.exp(t * np.polyval(theta, t)), 0, upto)[0]

    def gaps(theta):
        return [integral(theta, 1, j) / integral(theta) - np.mean(U**j) for j in range(1, 5)]

    theta = optimize.root(gaps, [0, 0, -12, 10], tol=1e-12).x
    cdf = np.vectorize(lambda t: integral(theta, t) / integral(theta))
    found = rs.neyman_test(U, statistic="cvm", replicates=19, rng=0).statistic
    assert found == pytest.approx(stats.cramervonmises(U, cdf).statistic, rel=1e-4)


def test_neymans_test_passes_its_family_and_rejects_a_wave():
    levels = (np.arange(25) + 0.5) / 25
    assert rs.neyman_test(stats.norm(0.3, 0.05).ppf(levels), replicates=999, rng=0).pvalue > 0.05
    peaks = np.resize([0.02, 0.36, 0.88], 25) + 0.02 * np.sin(np.arange(25))
    assert rs.neyman_test(peaks, replicates=199, rng=0).pvalue <= 0.02


def test_the_length_of_a_leg_reads_only_the_sufficient_statistic():
    twins = {
        rs.gamma_test: (X, rs.GammaFibre.through(X).random_point(rng=0)),
        rs.neyman_test: (U, rs.PowerSumFibre.through(U).random_point(rng=0)),
        lambda x, **options: rs.conditional_test(x, normal_terms, max, **options): (
            X,
            2 * X.mean() - X,
        ),
    }
    for test, pair in twins.items():
        sweeps = [[test(x, replicates=19, rng=seed).sweeps for seed in range(5)] for x in pair]
        assert sweeps[0] == sweeps[1]
        assert len(set(sweeps[0])) > 1


@pytest.mark.parametrize("shape", [0.05, 1e4])
def test_extreme_shapes(shape):
    x = np.random.default_rng(0).gamma(shape, size=25)
    seen = []
    rs.gamma_test(x, statistic=lambda y: seen.append(y) or y.max(), replicates=99, rng=0)
    assert np.allclose(np.sum(seen, axis=1), x.sum(), rtol=1e-13, atol=0)
    assert np.allclose(np.log(seen).sum(axis=1), np.log(x).sum(), rtol=1e-13)
    ours = rs.gamma_test(x, replicates=1999, rng=0)
    theirs = stats.goodness_of_fit(stats.gamma, x, known_params={"loc": 0}, n_mc_samples=999, rng=0)
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-5)
    assert_same_pvalue(ours, theirs)


def test_units_change_nothing():
    plain = rs.gamma_test(X, replicates=199, rng=0)
    generic = lambda x: rs.conditional_test(x, gamma_terms, max, replicates=199, sweeps=10, rng=0)
    for unit in (1e-8, 1e8):
        scaled = rs.gamma_test(unit * X, replicates=199, rng=0)
        assert np.allclose(scaled.null_distribution, plain.null_distribution, rtol=1e-7)
        assert generic(unit * X).pvalue == generic(X).pvalue


def test_a_sample_whose_product_overflows():
    rng = np.random.default_rng(0)
    good = rs.gamma_test(rng.gamma(3, 100, size=5000), replicates=99, rng=0)
    assert good.pvalue > 0.05
    limit = stats.goodness_of_fit(
        stats.gamma, rng.gamma(3, size=200), known_params={"loc": 0}, n_mc_samples=999, rng=0
    )
    assert stats.ks_2samp(good.null_distribution, limit.null_distribution).pvalue > 1e-3
    assert rs.gamma_test(rng.lognormal(5, 0.4, size=5000), replicates=99, rng=0).pvalue == 0.01


def test_rounded_data_leave_their_ties_behind():
    counts = []
    distinct = lambda y: counts.append(len(set(y))) or y.max()
    assert len(set(np.ceil(X))) < 8
    rs.gamma_test(np.ceil(X), statistic=distinct, replicates=999, rng=0)
    rs.neyman_test(np.round(U, 1), statistic=distinct, replicates=999, rng=0)
    assert np.mean(np.array(counts) == 25) > 0.99
    with pytest.warns(rs.InputWarning, match="only 2 distinct ones"):
        assert rs.gamma_test(np.resize([1, 2], 25), replicates=999, rng=0).pvalue == 0.001


def test_a_test_that_cannot_reject_says_so():
    with pytest.warns(rs.ConvergenceWarning, match="After 1 sweeps"):
        rs.neyman_test(U, sweeps=1, replicates=999, rng=0)
    with pytest.warns(rs.ConvergenceWarning, match="centre or transform"):
        stuck = rs.conditional_test(1e8 + X, normal_terms, max, replicates=19, sweeps=5, rng=0)
    with pytest.warns(rs.InputWarning, match="function of the sufficient statistic"):
        constant = rs.gamma_test(X, statistic=np.mean, replicates=19, rng=0)
    assert stuck.pvalue == constant.pvalue == 1
    assert constant.plot().axes[0].get_xlabel() == "mean"


def test_inputs_of_every_kind_and_no_new_compilation(compilations):
    whole = np.arange(1, 26) ** 2
    expected = rs.gamma_test(whole.astype(float), replicates=19, rng=0).null_distribution
    compilations.reset()
    series = pd.Series(whole, index=whole[::-1])
    for x in (whole.tolist(), whole.astype(np.float32), series, series.to_frame()):
        assert np.array_equal(rs.gamma_test(x, replicates=19, rng=0).null_distribution, expected)
    x = X.copy()
    rs.gamma_test(x, statistic=lambda y: y.sort() or y[-1], replicates=1501, sweeps=30, rng=0)
    assert np.array_equal(x, X)
    assert compilations.count == 0


def test_threads_and_a_checkpoint_change_nothing(tmp_path):
    expected = rs.gamma_test(X, replicates=1501, rng=0).null_distribution
    assert len(set(expected)) == 1501
    with ThreadPoolExecutor(3) as pool:
        found = rs.gamma_test(X, replicates=1501, rng=0, executor=pool).null_distribution
    assert np.array_equal(found, expected)
    options = {"replicates": 1501, "checkpoint": tmp_path / "run.npz"}
    first, again = rs.gamma_test(X, **options), rs.gamma_test(X, **options)
    assert np.array_equal(first.null_distribution, again.null_distribution)
    with pytest.raises(rs.InputError, match="another model"):
        rs.gamma_test(X + 1, **options)


@pytest.mark.slow
def test_another_process_changes_nothing():
    run = lambda **more: rs.conditional_test(X, normal_terms, max, replicates=99, rng=0, **more)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert np.array_equal(run(executor=pool).null_distribution, run().null_distribution)


def test_the_plot_shows_every_replicate_and_the_data():
    def _in_dollars(x):
        return x.max()

    _in_dollars.__name__ = r"$\largest$"
    result = rs.gamma_test(X, statistic=_in_dollars, replicates=199, rng=0)
    figure = result.plot()
    figure.canvas.draw()
    (ax,) = figure.axes
    body, tail = (sum(bar.get_height() for bar in bars) for bars in ax.containers)
    assert (body + tail, (1 + tail) / 200) == (199, result.pvalue)
    assert ax.lines[0].get_xdata()[0] == X.max()
    assert f"pvalue={result.pvalue:.4g}, 199 replicates" in repr(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.gamma_test([1, 0, 2, 3]), "row 1 of `x` is 0, but Gamma data must be positive"),
        (lambda: rs.gamma_test([1, 2, -3]), "row 2 of `x` is -3"),
        (lambda: rs.gamma_test([1, np.nan, 2]), "row 1 of `x` holds NaN"),
        (lambda: rs.gamma_test([2, 2, 2, 2]), "All values of `x` are equal"),
        (lambda: rs.gamma_test([1, 2]), "At least 3 values"),
        (lambda: rs.gamma_test([]), "At least 3 values"),
        (lambda: rs.gamma_test(np.eye(3)), "one column of numbers"),
        (lambda: rs.gamma_test(X, statistic="chi"), "`statistic` must be 'anderson-darling'"),
        (lambda: rs.gamma_test(X, statistic=np.sort), "must return one number"),
        (lambda: rs.gamma_test(X, statistic=lambda x: np.nan), "NaN for the data"),
        (
            lambda: rs.gamma_test(X, statistic=lambda x: np.sqrt(X.max() - x.max()), rng=0),
            "of 9,999 replicates",
        ),
        (lambda: rs.gamma_test(X, replicates=0), "`replicates` must be a whole number"),
        (lambda: rs.gamma_test(X, replicates=1e13), "Lower `replicates`"),
        (lambda: rs.gamma_test(X, sweeps=0), "`sweeps` must be a whole number"),
        (lambda: rs.neyman_test([*FIVE, 1.5]), r"row 5 of `u` is 1.5, outside \[0, 1\]"),
        (lambda: rs.neyman_test([*FIVE, np.nan]), "row 5 of `u` holds NaN"),
        (lambda: rs.neyman_test(FIVE[:4]), "At least 5 values"),
        (lambda: rs.neyman_test([0.5] * 9), "All values of `u` are equal"),
        (lambda: rs.neyman_test([0.2, 0.5, 0.7] * 3), "only 3 distinct values"),
        (lambda: rs.conditional_test([1, 2], normal_terms, max), "At least 3 values"),
        (lambda: rs.conditional_test([1, 0, 2], gamma_terms, max), "not finite at row 1"),
        (lambda: rs.conditional_test(X, normal_terms, "ks"), "needs the fitted distribution"),
        (lambda: rs.conditional_test(X, normal_terms, "ks", cdf=np.exp), "no probability"),
        (lambda: rs.conditional_test(X, lambda x: [x, 2 * x], max), "vary in only 1 ways"),
        (lambda: rs.conditional_test(-X, np.sin, max, support=np.sign), "row 0 .* outside"),
        (lambda: rs.conditional_test(-X, np.sin, max, log_base=np.log), "`log_base` is not finite"),
        (lambda: rs.conditional_test(np.eye(3), np.sin, "ks"), "observations that are single"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(rs.InputError, match=message):
        call()


def test_a_forgotten_support_is_pointed_out():
    with pytest.warns(rs.InputWarning, match="ran far from the data.*support"):
        rs.conditional_test(X[:12], lambda t: t, np.max, replicates=19, rng=0)


@pytest.mark.parametrize("rng", range(3))
def test_rounding_in_a_statistic_that_is_always_zero_rejects_nothing(rng):
    with pytest.warns(rs.InputWarning, match="same for the data"):
        result = rs.gamma_test(X, statistic=lambda x: x.sum() - X.sum(), replicates=99, rng=rng)
    assert result.pvalue == 1


@pytest.mark.parametrize(
    ("cdf", "message"),
    [(stats.norm, "a family"), (stats.norm(2, 1).sf, "falls"), (stats.norm(2, 1).pdf, "falls")],
)
def test_what_is_no_fitted_distribution_function_is_refused(cdf, message):
    with pytest.raises(rs.InputError, match=message):
        rs.conditional_test(X, normal_terms, "ad", cdf=cdf)


def test_counts_are_pointed_out():
    with pytest.warns(rs.InputWarning, match="discrete family"):
        rs.conditional_test(np.round(X), normal_terms, np.max, replicates=19, rng=0)
