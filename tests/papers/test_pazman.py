"""The short form of `tutorials/papers/pazman.py`, against closed forms and reference values."""

import numpy as np
import pazman
import pytest
from scipy import stats
from short_runs import assert_page_shows, short_run

pytestmark = pytest.mark.slow
ERROR = np.sqrt(0.95 * 0.05 / 20_000)  # of a simulated coverage


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pazman")


@pytest.fixture(scope="module")
def tables(folder):
    return short_run(pazman, folder)


def test_the_page_has_each_table_and_figure(tables, folder):
    assert_page_shows(pazman, tables, folder)


def test_only_the_sphere_needs_the_correction(tables):
    table = tables["examples"]
    np.testing.assert_allclose(table["corrected"], table["exact"], rtol=2e-4)  # noise beyond 3
    expected = [3 / np.sqrt(2 * np.pi), 9 / (2 * np.pi), 9 / (2 * np.pi)]
    np.testing.assert_allclose(table["(9) as printed"], expected)


def test_theorem_1_holds_for_the_corrected_density(tables):
    table, bound = tables["equation_9"].astype(float), 2 * stats.chi2.sf(25, 3)
    np.testing.assert_allclose(table["corrected"][:3], table["exact"][:3], atol=bound, rtol=0)
    np.testing.assert_allclose(table["(9) as printed"][1:3], [0.958151, 0.955893], atol=1e-6)
    errors = np.sqrt(table["corrected"] * (1 - table["corrected"]) / 20_000)
    assert ((table["simulated"] - table["corrected"]).abs() < 4 * errors).iloc[[0, 3]].all()


def test_the_region_that_inverts_the_density_keeps_its_level(tables):
    table = tables["coverage"]
    np.testing.assert_allclose(table["inverting the corrected density"], 0.95, atol=4 * ERROR)
    assert np.isnan(table.loc["a sphere, r = 3", "inverting (9) as printed"])
    assert table.loc["a sphere, r = 5", "inverting (9) as printed"] > 0.95 + 4 * ERROR


def test_theorem_2_holds_on_flat_surfaces_only(tables):
    rates = tables["coverage"]["Theorem 2, projector at θ̂"]
    np.testing.assert_allclose(rates.filter(like="Example"), 0.95, atol=4 * ERROR)
    # On the sphere the statistic is 9 sin² of the angle, whose tangent is a Rayleigh over a normal.
    sine_squared = stats.chi2.ppf(0.95, 2) / 9
    slope = np.sqrt(sine_squared / (1 - sine_squared))
    exact = stats.norm(3).expect(lambda z: stats.rayleigh.cdf(slope * abs(z)))
    assert rates["a sphere, r = 3"] == pytest.approx(exact, abs=4 * ERROR)
    ours = tables["kinds"]["pazman"]
    np.testing.assert_allclose(ours, rates[ours.index], atol=1e-4)


def test_walds_region_has_the_area_of_its_ellipse(tables):
    covariance, areas = pazman.wave_fit().covariance, tables["region"].loc["area"]
    ellipse = np.pi * stats.chi2.ppf(0.95, 2) * np.sqrt(np.linalg.det(covariance))
    # About 30 of the cells, each of area 0.0009, straddle the edge.
    assert areas['kind="wald"'] == pytest.approx(ellipse, abs=0.005)
    assert areas["inverting the density"] > areas['kind="exact"']


def test_appendix_b(tables):
    density, radius, regularity = (tables[name] for name in ("density", "radius", "regularity"))
    for column in ("the paper's program", "corrected=False"):
        np.testing.assert_allclose(density[column], [59.00705254, 19.18282937, 1.559487802])
    np.testing.assert_allclose(density["corrected"], [58.96729633, 19.17482767, 1.538315446])
    np.testing.assert_allclose(radius["riemstat"][:2], [30.17331697, 8.41965517])
    np.testing.assert_allclose(radius["over all directions"], radius["riemstat"], rtol=1e-3)
    assert radius["as printed"].iloc[0] > 1.9 * radius["riemstat"].iloc[0]
    np.testing.assert_allclose(regularity["r"][:3], [0, 0, 2.499243], atol=1e-6)
    assert regularity["rank is lost at θ₂ ="].iloc[1] == pytest.approx(np.pi)
