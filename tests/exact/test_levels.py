"""Under its model, each test rejects at 5% in 5% of 2,000 data sets."""

import numpy as np
import pytest
from scipy import special, stats

import riemstat as rs

pytestmark = pytest.mark.slow

DATA_SETS = 2000
SIZES = [5, 10, 50]


def assert_level(pvalue_of_new_data):
    """With 19 replicates the p-value is 0.05, 0.10, ..., 1, each as likely as the others."""
    rng = np.random.default_rng(0)
    pvalues = [pvalue_of_new_data(rng, replicates=19, rng=rng) for _ in range(DATA_SETS)]
    counts = np.bincount(np.rint(20 * np.array(pvalues)).astype(int), minlength=21)[1:]
    print(f"level {counts[0] / DATA_SETS:.4f}")
    assert stats.binomtest(counts[0], DATA_SETS, 0.05).pvalue > 1e-3
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("n", SIZES)
def test_gamma(n):
    def pvalue(source, **options):
        return rs.gamma_test(source.gamma(10 ** source.uniform(-1.3, 4), size=n), **options).pvalue

    assert_level(pvalue)


@pytest.mark.parametrize("n", SIZES)
def test_neyman(n):
    def pvalue(source, **options):
        u = source.uniform(size=40 * n)
        u = u[np.log(source.uniform(size=40 * n)) < -2 * u**4 - (u - 0.3) ** 2][:n]
        return rs.neyman_test(u, sweeps=None if n < 50 else 12, **options).pvalue

    assert_level(pvalue)


def normal(x, **options):
    cdf = lambda t: special.ndtr((t - x.mean()) / x.std())
    return rs.conditional_test(x, lambda t: [t, t**2], "anderson-darling", cdf=cdf, **options)


def beta(x, **options):
    return rs.conditional_test(x, lambda t: [np.log(t), np.log1p(-t)], np.ptp, **options)


def von_mises(x, **options):
    terms, support = lambda t: [np.cos(t), np.sin(t)], lambda t: np.pi - np.abs(t)
    return rs.conditional_test(x, terms, lambda x: -np.cos(2 * x).sum(), support=support, **options)


@pytest.mark.parametrize(
    ("test", "draw"),
    [
        (normal, lambda source: source.normal(3, 2, size=50)),
        (beta, lambda source: source.beta(0.8, 3, size=10)),
        (von_mises, lambda source: source.vonmises(0.5, 2, size=5)),
    ],
    ids=["normal, n = 50", "beta, n = 10", "von Mises, n = 5"],
)
@pytest.mark.filterwarnings("ignore::riemstat.errors.ConvergenceWarning")  # legs may be too short
def test_conditional(test, draw):
    assert_level(lambda source, **options: test(draw(source), sweeps=12, **options).pvalue)
