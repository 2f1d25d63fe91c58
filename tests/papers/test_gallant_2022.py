"""The short form of Gallant (2022), and its models, against figures worked out by other means."""

from itertools import combinations

import _gallant_examples as examples
import gallant_2022
import numpy as np
import pytest
from _gallant_delta import ESTIMATORS, printed_regressions, printed_scale
from short_runs import assert_page_shows, short_run

import riemstat as rs

pytestmark = pytest.mark.slow

DELTAS = {"demand": [0.9, 3, 11], "discount_factor": [2, 10, 31], "curved": [0.57, 3, 15]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("gallant_2022")


@pytest.fixture(scope="module")
def tables(folder):
    yield short_run(gallant_2022, folder)
    gallant_2022.chain_of.cache_clear()
    gallant_2022.model_of.cache_clear()


def correlation(draws, first, second):
    return np.corrcoef(draws[first].ravel(), draws[second].ravel())[0, 1]


def test_the_page_has_each_table_and_figure(tables, folder):
    assert_page_shows(gallant_2022, tables, folder)


@pytest.mark.parametrize("example", DELTAS)
def test_the_printed_regressions_follow_from_the_printed_standard_deviations(example):
    """This checks the transcription of both files, and the order of their rows."""
    for delta in DELTAS[example]:
        sd, printed = (
            printed_scale(example, delta).dropna(),
            printed_regressions(example, "sd", delta),
        )
        for x, y in combinations(ESTIMATORS, 2):
            line = printed.loc[(x, y), ["slope", "intercept"]].to_numpy()
            assert np.polyfit(sd[x], sd[y], 1) == pytest.approx(line, rel=2e-4, abs=3e-6)


def test_table_1(tables):
    """The values are by quadrature. With 20,000 points, xx has an error of 1%, and zz of 3%."""
    table = tables["table_1"]
    for row, (xx, zz) in {
        ("EC", "here"): (0.073586, 0.012567),
        ("IC", "here"): (0.073586, 0.019513),
        ("ME", "here"): (0.073586, 0.019513),
        ("MR", "here"): (0.087009, 0),
    }.items():
        assert table.loc[row, "xx"] == pytest.approx(xx, rel=0.04)
        assert table.loc[row, "zz"] == pytest.approx(zz, rel=0.1, abs=1e-5)
    ratio = table.loc[("ME", "by (17), with α for rα"), "zz"] / table.loc[("IC", "here"), "zz"]
    assert ratio == pytest.approx(0.022778 / 0.019536, rel=0.02)


@pytest.mark.parametrize("example", DELTAS)
def test_our_traces_keep_the_inequalities(tables, example):
    me, mr = (tables[f"{example}_traces"][f"tr {name} / tr IC"].to_numpy() for name in ("ME", "MR"))
    assert np.all((me >= 1 - 1e-12) & (me <= mr + 1e-12))
    assert [me[-1], mr[-1]] == pytest.approx([1, 1])


def test_the_curved_examples_walk_is_accepted_as_often_as_the_papers(tables):
    """A triangular root widens R12, which adds about 0.015. The error is 0.005."""
    rate = tables["curved_acceptance"].loc["acceptance rate", "here"]
    assert rate == pytest.approx(37_269 / 50_000 + 0.015, abs=0.02)


def test_the_manifold_is_flat_where_the_fit_of_figure_2_bends(tables):
    bends = tables["figure_2"]["range about a plane"]
    assert bends["the manifold"] < 0.01 * bends["the polynomial"]
    assert tables["figure_2"]["chart's axes"].iloc[0] == "7 and 8"  # as in the paper's caption


def test_the_symmetric_root_halves_the_sd_of_r12(tables):
    roots, forms = tables["roots"], tables["closed_forms"]
    for row in [("curved", "R12"), ("demand", "R13")]:
        assert roots.loc[row, "symmetric"] / roots.loc[row, "triangular"] == pytest.approx(
            0.5, 0.06
        )
    # By hand: Σ₁₁ has the variance (50 − 25²/350)/500 given Σ₂₂ − Σ₁₁, and θ moves by half of it.
    assert forms.loc["θ", "(42), symmetric"] == pytest.approx(np.sqrt((50 - 25**2 / 350) / 2000))
    np.testing.assert_allclose(forms["(42), symmetric"], forms["printed"], rtol=0.05)


def test_the_index_returns_leave_a2_to_its_prior(tables):
    sd = tables["other_causes"]["sd of a2"]
    assert sd["the paper's settings"] == pytest.approx(sd["GMM, times the prior"], rel=0.15)
    assert sd["prior sd of a2 10"] > 3 * sd["the paper's settings"]
    # A free walk of 8,000 moves of 2⁻⁹ has an sd of about 0.07, and cannot cross that posterior.
    assert tables["mixing"].loc["our walk", "sd of a2"] < 0.25 * sd["the paper's settings"]
    assert tables["discount_factor_warnings"]["says"].str.contains("mixed badly").any()


def test_demand_has_a_redundant_moment_and_still_runs(tables):
    data = examples.demand_data(0)
    multiple = f"{data['x'][:-1].mean():.4g}"
    with pytest.warns(rs.InputWarning, match=f"moment 2 equals {multiple} × moment 0"):
        model = examples.demand_model(data)
    assert model.redundant == [2] and model.manifold.dim == 12
    draws = gallant_2022.chain_of("demand", True)
    assert 0.010 < draws["a1"].std() < 0.015 and 0.006 < draws["a2"].std() < 0.0092
    assert -0.965 < correlation(draws, "a1", "a2") < -0.925


@pytest.mark.parametrize(("measure", "mean"), [("area", 4.8840), ("coarea", 4.8780)])
def test_the_curved_posterior(measure, mean):
    """The means come from eliminating the constraints, with no chain."""
    model = examples.curved_model(examples.curved_data(0), measure)
    with pytest.warns(rs.InputWarning, match="far narrower"):
        row = model.sample(draws=5000, rng=0).summary().loc["theta"]
    assert abs(row["mean"] - mean) < 3 * row["mcse"] < 0.004
    assert row["sd"] == pytest.approx(0.1538, rel=0.025)


def test_the_curved_example_on_fresh_data():
    with pytest.warns(rs.InputWarning, match="far narrower.*takes `past` as given"):
        draws = examples.curved_model(examples.curved_data(1)).sample(rng=0)
    assert 0.12 < draws["theta"].std() < 0.20
    # The warning is deserved: the mode varies more than that from one data set to the next.
    modes = [examples.curved_model(examples.curved_data(seed)).start[-1] for seed in range(20)]
    assert np.std(modes) > 1.5 * draws["theta"].std()
    assert 0.008 < draws["rho.R[1,1]"].std() < 0.014
    assert 0.70 < correlation(draws, "rho.R[0,1]", "theta") < 0.88
