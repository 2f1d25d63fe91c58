"""The example scripts' models, against figures worked out by other means."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.sandbox.regression.gmm import GMM

import riemstat as rs

pytestmark = pytest.mark.slow


def example(name):
    return runpy.run_path(Path(__file__).parents[2] / f"tutorials/examples/moments_{name}.py")


def correlation(draws, first, second):
    return np.corrcoef(draws[first].ravel(), draws[second].ravel())[0, 1]


@pytest.mark.parametrize(("measure", "mean"), [("area", 4.8840), ("coarea", 4.8780)])
def test_the_curved_posterior(data_dir, measure, mean):
    """The means come from eliminating the constraints, with no chain."""
    model = example("curved")["build"](pd.read_csv(data_dir / "curved_example.csv"), measure)
    with pytest.warns(rs.InputWarning, match="far narrower"):
        row = model.sample(draws=5000, rng=0).summary().loc["theta"]
    assert abs(row["mean"] - mean) < 3 * row["mcse"] < 0.004
    assert row["sd"] == pytest.approx(0.1538, rel=0.025)


def test_the_curved_example_on_fresh_data():
    script = example("curved")
    with pytest.warns(rs.InputWarning, match="far narrower.*takes `past` as given"):
        draws = script["build"](script["simulate"](1)).sample(rng=0)
    assert 0.12 < draws["theta"].std() < 0.20
    # The warning is deserved: the mode varies more than that from one data set to the next.
    modes = [script["build"](script["simulate"](seed)).start[-1] for seed in range(20)]
    assert np.std(modes) > 1.5 * draws["theta"].std()
    assert 0.008 < draws["rho.R[1,1]"].std() < 0.014
    assert 0.70 < correlation(draws, "rho.R[0,1]", "theta") < 0.88


def test_demand_has_a_redundant_moment_and_still_runs():
    script = example("demand")
    data = script["simulate"](1)
    multiple = f"{data['x'][:-1].mean():.4g}"
    with pytest.warns(rs.InputWarning, match=f"moment 2 equals {multiple} × moment 0"):
        model = script["build"](data)
    assert model.redundant == [2] and model.manifold.dim == 12
    draws = model.sample(draws=500, warmup=300, rng=0)
    assert 0.010 < draws["a1"].std() < 0.015 and 0.006 < draws["a2"].std() < 0.0092
    assert -0.965 < correlation(draws, "a1", "a2") < -0.925


def test_gmm_moves_with_its_weighting_matrix():
    script = example("crra")
    data = script["load"]().to_numpy()

    class Peer(GMM):
        def momcond(self, params):
            theta = dict(zip(["beta", "gamma"], params))
            return script["moments"](self.endog.T, self.exog.T[None], theta).T

    peer = Peer(data[1:], data[:-1], None, k_moms=3, k_params=2)
    options = {"xtol": 1e-8, "ftol": 1e-20, "maxfun": 5000, "maxiter": 5000, "disp": False}
    model = rs.MomentModel(data, script["moments"], script["GUESS"], density="empirical")
    gammas = []
    for weights in map(np.diag, ([1, 1, 0], [1, 0, 1], [1, 1, 1])):
        expected = peer.fitgmm([0.99, 2.0], weights, optim_method="nm", optim_args=options)
        assert model.gmm(weights).estimate == pytest.approx(expected, rel=1e-5)
        gammas.append(expected[1])
    assert abs(gammas[0] - gammas[1]) > 1
