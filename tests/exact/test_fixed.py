"""`conditional_test` with covariates or labels, against the t, F and Beta laws of the textbooks."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from slow_path import in_python

import riemstat as rs
from riemstat.exact.families import as_family
from riemstat.exact.fixed import as_fixed

RNG = np.random.default_rng(0)
N = 12
TREATED = np.arange(N) % 4 == 0
DESIGN = np.column_stack([np.ones(N), TREATED, RNG.normal(size=N)])
FURTHER = RNG.normal(size=N)
Y = DESIGN @ [5, 30, 100] + 0.5 * FURTHER + RNG.normal(size=N)
GROUP = np.where(TREATED, "new", "old")
TIMES = RNG.exponential(size=N)
QUICK = {"replicates": 19, "sweeps": 5, "rng": 0}

regression_terms = lambda y, row: [y * row, y**2]
group_sums = lambda t, group: [t * (group == "new"), t * (group == "old")]
positive = lambda t: t > 0


def assert_has_law(result, law):
    exact, count = law.sf(result.statistic), len(result.null_distribution)
    assert abs(result.pvalue - exact) < 4 * math.sqrt(exact * (1 - exact) / count) + 1 / count
    assert stats.kstest(result.null_distribution, law.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_the_t_test_of_a_further_covariate():
    def t_value(y, design):
        full = np.column_stack([design, FURTHER])
        slopes, (squares,) = np.linalg.lstsq(full, y)[:2]
        return slopes[-1] / np.sqrt(squares / (N - 4) * np.linalg.inv(full.T @ full)[-1, -1])

    result = rs.conditional_test(Y, regression_terms, t_value, fixed=DESIGN, replicates=899, rng=0)
    assert_has_law(result, stats.t(N - 4))


def test_the_f_test_of_two_exponential_samples():
    ratio = lambda t, group: t[group == "new"].mean() / t[group == "old"].mean()
    options = {"fixed": GROUP, "support": positive, "replicates": 899, "rng": 0}
    assert_has_law(rs.conditional_test(TIMES, lambda t: t, ratio, **options), stats.f(6, 18))


@pytest.mark.slow
def test_each_groups_sum_is_held_whatever_its_scale():
    times, seen = TIMES * np.where(TREATED, 1e-3, 1e3), []

    def first_share(t, group):
        seen.append([t[group == "new"].sum(), t[group == "old"].sum()])
        return t[0] / seen[-1][0]

    options = {"fixed": GROUP, "support": positive, "replicates": 899, "rng": 0}
    assert_has_law(rs.conditional_test(times, group_sums, first_share, **options), stats.beta(1, 2))
    assert np.allclose(seen, seen[0], rtol=1e-12, atol=0)


def separate_normals():
    """Blocks lose rank where they hold one row of a group; the last group is pinned."""
    group = np.append(np.arange(28) % 7 == 0, [2, 2]).astype(int)
    terms = lambda y, g: [y * np.eye(3)[g], y**2 * np.eye(3)[g]]
    return group, (terms, None, None), stats.norm(5.0 * group, 10.0**-group)


def gamma_with_known_shapes():
    """The rate is linear in a 0/1 and a continuous covariate, and the base differs by row."""
    table = pd.DataFrame(
        {"arm": GROUP, "dose": np.linspace(0, 1, N), "shape": 1 + np.arange(N) % 3}
    )
    terms = lambda y, row: [y, y * row.dose, y if row.arm == "new" else 0]
    functions = terms, positive, lambda y, row: (row["shape"] - 1) * np.log(y)
    return table, functions, stats.gamma(table["shape"], scale=1 / (1 + 3 * table.dose + TREATED))


@pytest.mark.slow
@pytest.mark.parametrize("case", [separate_normals, gamma_with_known_shapes])
def test_a_run_is_reversible_for_the_family(case):
    fixed, functions, law = case()
    n, rng = len(fixed), np.random.default_rng(0)
    before = law.rvs((2000, n), random_state=rng)
    family = as_family(before[0], as_fixed(fixed, before[0], n), *functions)
    after = family.law(before[0]).run(before, rng.integers(2**64, size=2000, dtype=np.uint64), 8)
    before, after = law.cdf(before), law.cdf(after)
    assert min(stats.kstest(column, "uniform").pvalue for column in after.T) > 1e-3 / n
    changes = after.max(axis=1) - before.max(axis=1)
    changes = changes[np.abs(changes) > 1e-9]
    assert len(changes) > 1000
    assert stats.binomtest(np.sum(changes > 0), len(changes)).pvalue > 1e-3


def test_a_named_statistic_takes_each_rows_own_law():
    fitted = DESIGN @ np.linalg.lstsq(DESIGN, Y)[0]
    sigma = np.std(Y - fitted)
    expected = stats.cramervonmises((Y - fitted) / sigma, "norm").statistic
    by_design = lambda y, design: stats.norm.cdf(y, design @ np.linalg.lstsq(DESIGN, Y)[0], sigma)
    for cdf in (stats.norm(fitted, sigma), lambda y: stats.norm.cdf(y, fitted, sigma), by_design):
        result = rs.conditional_test(Y, regression_terms, "cvm", fixed=DESIGN, cdf=cdf, **QUICK)
        assert result.statistic == pytest.approx(expected)


def test_labels_of_every_kind_give_one_result():
    def null(fixed, terms=group_sums):
        result = rs.conditional_test(TIMES, terms, max, fixed=fixed, support=positive, **QUICK)
        return result.null_distribution

    expected, by_name = null(GROUP), lambda t, row: group_sums(t, row["group"])
    for fixed in (list(GROUP), pd.Categorical(GROUP), pd.Series(GROUP, index=np.arange(N)[::-1])):
        assert np.array_equal(null(fixed), expected)
    for fixed in ({"group": GROUP}, pd.DataFrame({"group": pd.Categorical(GROUP)})):
        assert np.array_equal(null(fixed, by_name), expected)


@pytest.mark.slow
def test_a_function_that_runs_in_python_and_in_another_process():
    opaque, seen = in_python(float), []

    def null(statistic, **more):
        terms = lambda t, group: group_sums(opaque(t), group)
        options = {"fixed": GROUP[:5], "support": positive, **QUICK, "sweeps": 3, **more}
        with pytest.warns(rs.PerformanceWarning) as caught:
            result = rs.conditional_test(TIMES[:5], terms, statistic, **options)
        assert len(caught) == 1
        return result.null_distribution

    expected = null(lambda t: seen.append(t[0] + t[4]) or t.max())
    assert np.allclose(seen, TIMES[0] + TIMES[4], rtol=1e-9, atol=0)
    assert len(set(expected)) > 9
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert np.array_equal(null(max, executor=pool), expected)


def test_a_checkpoint_knows_its_fixed(tmp_path):
    options = {"support": positive, "checkpoint": tmp_path / "run.npz", **QUICK}
    run = lambda fixed: rs.conditional_test(TIMES, group_sums, max, fixed=fixed, **options)
    assert np.array_equal(run(GROUP).null_distribution, run(list(GROUP)).null_distribution)
    with pytest.raises(rs.InputError, match="another `fixed`"):
        run(GROUP[::-1])


def test_runs_that_are_too_short_are_pointed_out():
    options = {"fixed": GROUP, "support": positive, "replicates": 999, "sweeps": 1, "rng": 0}
    with pytest.warns(rs.ConvergenceWarning, match="remembers its start"):
        rs.conditional_test(TIMES, group_sums, max, **options)


@pytest.mark.parametrize(
    ("fixed", "terms", "message"),
    [
        (GROUP[1:], group_sums, "a row for each of the 12 observations"),
        (DESIGN.T, regression_terms, "side by side"),
        ([*GROUP[1:], np.nan], group_sums, "row 11 of `fixed` holds a missing"),
        (np.where(TREATED, np.inf, 1), regression_terms, "row 0 of `fixed`"),
        (pd.Series(GROUP)[::-1], group_sums, "same index in different orders"),
        (GROUP, lambda t: t, "No function takes `fixed`"),
        (None, group_sums, "`sufficient` requires a second argument"),
        (
            GROUP,
            lambda t, g: [t] if g == "new" else [t, t**2],
            "1 numbers at row 0, but 2 at row 1",
        ),
        (GROUP, lambda t, g: [t, *group_sums(t, g)], "vary in only 2 ways"),
        (np.eye(N), regression_terms, "Too few values"),
    ],
)
def test_bad_input_is_named(fixed, terms, message):
    with pytest.raises(rs.InputError, match=message):
        rs.conditional_test(pd.Series(TIMES), terms, max, fixed=fixed)
