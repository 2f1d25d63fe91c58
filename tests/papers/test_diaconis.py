"""The short form of `tutorials/papers/diaconis.py`, against closed forms and quadrature."""

import diaconis
import numpy as np
import pytest
from short_runs import assert_page_shows, short_run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("diaconis")


@pytest.fixture(scope="module")
def tables(folder):
    return short_run(diaconis, folder)


def test_the_page_has_each_table_and_figure(tables, folder):
    assert_page_shows(diaconis, tables, folder)


def test_the_box_in_the_text_draws_from_one_plus_cosine(tables):
    means = tables["torus"]["mean of cos θ"][1:]
    np.testing.assert_allclose(means, [0.45, 0.45, 0.5, 0], atol=4 * np.sqrt(0.5 / 40_000))


def test_given_x_the_angle_around_the_tube_is_uniform(tables):
    means, errors, shares = tables["conditioned"][1:].to_numpy(float).T
    assert np.all(np.abs(means - [0, 0, 0.45]) < 4 * errors) and errors.max() < 0.02
    np.testing.assert_allclose(shares, 0.5, atol=4 * np.sqrt(0.25 / 2500))  # effective sizes


def test_both_samplers_of_the_gamma_fibre(tables):
    means, errors, quadrature = tables["gamma"].to_numpy().T
    exact = np.repeat([4.07211150, 4.15057626], 2)
    np.testing.assert_allclose(quadrature, exact, atol=2e-4)
    assert np.all(np.abs(means - exact) < 4 * errors) and errors.max() < 0.015


def test_the_formulas(tables):
    printed, ours = tables["formulas"].to_numpy().T
    assert np.isclose(printed, ours, rtol=1e-7).tolist() == [True] * 4 + [False, True]
    assert ours[-1] == pytest.approx(0.0445026124)
    printed, corrected = tables["domain"].iloc[0]
    assert corrected == pytest.approx(68.81318756 / 2, rel=1e-4) and printed < corrected / 4


def test_local_draws_need_the_metropolis_test(tables):
    means, errors, laws = tables["local"].to_numpy().T
    assert np.all(np.abs(means - laws) < 4 * errors)
    assert laws[1] == pytest.approx(0.45) and means[0] < 0.45 - 4 * errors[0]


def test_only_the_printed_step_leaves_the_conditional_law(tables):
    table = tables["step"].astype(float)
    means, errors = table["mean of the largest value"], table["standard error"]
    assert means.iloc[0] == pytest.approx(0.88616837, abs=1e-5)
    for name in ("corrected, ε = 0.01", "riemstat"):
        assert abs(means[name] - 0.88616837) < 4 * errors[name]
    levels = table["level, below"] + table["level, above"]
    assert levels["as printed, ε = 0.01"] > 0.2 > levels["corrected, ε = 0.01"]


def test_neymans_test_on_data_and_in_simulation(tables):
    pvalues = tables["neyman"]["p-value"]
    assert pvalues.iloc[0] == pytest.approx(0.0442, abs=1e-4)
    # One value is 2e-17, which no law of the family makes plausible, so no replicate comes near.
    assert pvalues["the family (4.3)", "Anderson-Darling"] == 1 / 20
    rejected = tables["power"]["degree 5, the default"]
    assert rejected["in the family (4.3)"] <= 5 / 20  # 6 or more of 20 has the chance 0.0003
    assert rejected["with a term of degree 5"] >= 2 / 5
