"""The short form of the script for Gallant's slides, whose sieve is a normal VAR."""

import re

import gallant_slides as script
import numpy as np
import pytest
from scipy import stats
from short_runs import assert_page_shows, short_run
from statsmodels.sandbox.regression.gmm import GMM
from statsmodels.tsa.api import VAR

pytestmark = pytest.mark.slow

PRIOR_OF_GAMMA = stats.truncnorm(-2, 48, loc=4, scale=2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("gallant_slides")


@pytest.fixture(scope="module")
def tables(folder):
    return short_run(script, folder)


@pytest.fixture(scope="module")
def var():
    return VAR(script.load().to_numpy()).fit(1)


def test_the_page_has_each_table_and_figure(tables, folder):
    assert_page_shows(script, tables, folder)


def test_gmm_moves_with_its_weighting_matrix(tables):
    data = script.load().to_numpy()

    class Peer(GMM):
        def momcond(self, params):
            theta = dict(zip(["beta", "gamma"], params))
            return script.moments(self.endog.T, self.exog.T[None], theta).T

    peer = Peer(data[1:], data[:-1], None, k_moms=3, k_params=2)
    options = {"xtol": 1e-8, "ftol": 1e-20, "maxfun": 5000, "maxiter": 5000, "disp": False}
    model, gammas = script.classical(data), []
    for name in ("e & e×lsr", "e & e×lcg", "e & e×lsr & e×lcg"):
        weights = np.diag(script.WEIGHTINGS[name][0])
        expected = peer.fitgmm([0.99, 2.0], weights, optim_method="nm", optim_args=options)
        assert model.gmm(weights).estimate == pytest.approx(expected, rel=1e-5)
        assert tables["moment_weighting"].loc[name, ("γ", "ours")] == f"{expected[1]:.2f}"
        gammas.append(expected[1])
    assert abs(gammas[0] - gammas[1]) > 1


def test_the_efficient_quasi_posterior_is_near_gmms_normal_law_times_the_prior(tables):
    fit = script.classical(script.load()).gmm(steps=2)
    information, prior = np.linalg.inv(fit.covariance), np.diag([0.001**-2, 2.0**-2])
    covariance = np.linalg.inv(information + prior)
    mode = covariance @ (information @ fit.estimate + prior @ [0.9975, 4])
    ours = tables["gmm_columns"].loc[("2SL2", "γ")].astype(float)
    # The grid's step is 0.025, and the moments are not quite linear in γ.
    assert ours["our mode"] == pytest.approx(mode[1], abs=0.05)
    assert ours["our sd"] == pytest.approx(np.sqrt(covariance[1, 1]), rel=0.03)


def test_the_draws_satisfy_the_conditions_in_their_lognormal_form(tables):
    model, draws, _ = script.posterior(True)
    centre, root = model.density_fit.whitening
    past = script.load().to_numpy()[:-1]
    for point in draws.points[:, -1]:
        b0, slopes, (r00, r01, r11), (beta, gamma) = np.split(point, [2, 6, 9])
        means = (
            centre
            + (b0 + np.linalg.solve(root, (past - centre).T).T @ slopes.reshape(2, 2).T) @ root.T
        )
        variance = np.sum(([1, -gamma] @ root @ [[r00, r01], [0, r11]]) ** 2)
        errors = 1 - beta * np.exp(means @ [1, -gamma] + variance / 2)
        instruments = np.column_stack([np.ones(len(past)), past / past.std(axis=0)])
        # The quadrature may err by 0.002 of a sampling error of 0.006.
        assert np.abs(errors @ instruments / len(past)).max() < 1.2e-5
    assert tables["np_bayes"].loc["γ", "our mean"] == f"{draws['gamma'].mean():.4f}"


def test_a_small_penalty_leaves_the_prior_of_gamma_and_a_large_one_does_not(tables):
    cells = tables["lambda_ours"].loc["γ"]
    small, large, exact = (np.array(re.findall(r"[\d.]+", cell), float) for cell in cells)
    error = 4 / np.sqrt(400)  # in standard deviations, for an ESS of 400
    assert abs(small[0] - PRIOR_OF_GAMMA.mean()) < error * PRIOR_OF_GAMMA.std()
    assert small[1] == pytest.approx(PRIOR_OF_GAMMA.std(), rel=error / np.sqrt(2))
    assert large[1] < 0.6 * small[1] and exact[1] < 0.6 * small[1]


def test_the_likelihood_is_climbed_to_that_of_least_squares(tables, var):
    printed, *maxima = tables["sieve_maxima"].iloc[-1].astype(float)
    assert maxima == pytest.approx([var.llf] * 2, abs=0.006) and printed < var.llf


def test_the_innovations_shape_in_closed_form():
    """With P = 1 + a u₂, E u₂ = 2a / (1 + a²) and E u₂² = (1 + 3a²) / (1 + a²)."""
    shape = script.innovation_shape(0.5 * np.eye(8)[:1])[..., 0]
    assert shape[:, 0] == pytest.approx([0, 1, 0, 3], abs=1e-12)
    assert shape[:2, 1] == pytest.approx([0.8, np.sqrt(1.4 - 0.64)])


def test_the_graph_inflates_the_spread_of_a_walk_on_a_flat_space(tables):
    assert tables["hi_over_lo"].loc["a random walk on a flat space", "median"] > 1.5


def test_the_formulas_as_printed_miss(tables):
    right, printed = tables["formulas"].to_numpy().T
    signed, absolute, one_sheet, nodes, exponent = printed / right
    assert absolute == pytest.approx(1, abs=0.007)  # four Monte Carlo errors
    assert one_sheet == pytest.approx(0.5, abs=0.02)
    assert abs(signed) < 0.5 and abs(nodes - 1) > 0.25 and exponent > 2
