"""The example scripts' models, against figures worked out by other means."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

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
    row = model.sample(draws=5000, rng=0).summary().loc["theta"]
    assert abs(row["mean"] - mean) < 3 * row["mcse"] < 0.004
    assert row["sd"] == pytest.approx(0.1538, rel=0.025)


def test_the_curved_example_on_fresh_data():
    script = example("curved")
    draws = script["build"](script["simulate"](1)).sample(rng=0)
    assert 0.12 < draws["theta"].std() < 0.20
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
    data = script["load"]()
    gammas = [script["gmm"](data, weights)[1] for weights in ([1, 1, 0], [1, 0, 1])]
    assert abs(gammas[0] - gammas[1]) > 1
