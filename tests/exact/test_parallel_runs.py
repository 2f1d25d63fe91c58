"""A leg turns independent observations of a family into others, and is its own reverse."""

import numpy as np
import pytest
from scipy import stats

import riemstat as rs
from riemstat.exact.parallel_runs import NullLaw
from riemstat.manifolds.fibres.additive import block_geometry

SAMPLES, N = 100_000, 5
FIVE = [0.05, 0.2, 0.5, 0.7, 0.9]


@pytest.mark.parametrize(
    ("fibre", "law"),
    [
        (rs.GammaFibre.through(FIVE), stats.gamma(0.05)),
        (rs.GammaFibre.through(FIVE), stats.gamma(3)),
        (rs.PowerSumFibre.through(FIVE), stats.truncexpon(2, scale=0.5)),
        (rs.AdditiveFibre.through(FIVE, lambda x: [x, x**2]), stats.norm(3, 2)),
    ],
    ids=["shape 0.05", "shape 3", "order 4", "generic"],
)
def test_a_run_is_reversible_for_the_family(fibre, law):
    rng = np.random.default_rng(0)
    before = law.rvs((SAMPLES, N), random_state=rng)
    rng_states = rng.integers(2**64, size=SAMPLES, dtype=np.uint64)
    after = NullLaw(block_geometry(fibre), None).run(before, rng_states, 4)
    before, after = np.sort(law.cdf(before)), np.sort(law.cdf(after))
    for rank in range(N):
        assert stats.kstest(after[:, rank], stats.beta(rank + 1, N - rank).cdf).pvalue > 2e-4
    changes = (after - before)[:, 0]
    changes = changes[np.abs(changes) > 1e-12]
    assert len(changes) > SAMPLES / 2
    assert stats.binomtest(np.sum(changes > 0), len(changes)).pvalue > 1e-3
