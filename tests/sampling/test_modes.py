"""Several modes, and separate pieces."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from monte_carlo import assert_mean
from multimodal import CASES, ring, ring_handedness, von_mises_fisher_mixture
from scipy.special import logsumexp

import riemstat as rs
from riemstat.results.diagnostics import warn_if_badly_mixed
from riemstat.sampling.modes import basins, search, survey

EACH_CASE = pytest.mark.parametrize(
    "name",
    [name if name == "circles" else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)


@EACH_CASE
def test_each_mode_has_its_weight(name):
    manifold, log_density, is_in_heavier, weight, _ = CASES[name]
    draws = rs.sample(manifold, log_density, rng=0)
    assert_mean(1.0 * is_in_heavier(draws.points), weight, error_under=0.015)
    np.testing.assert_array_equal(draws.mode_labels == 0, is_in_heavier(draws.points))
    table = draws.modes
    assert table["weight"][0] == pytest.approx(weight, abs=4 * table["mcse"][0])
    assert is_in_heavier(np.stack(table["point"])).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_an_integral_counts_every_mode(name):
    manifold, log_density, _, _, integral = CASES[name]
    found = rs.normalizing_constant(manifold, log_density, rng=0)
    assert found.converged
    assert found.log_value == pytest.approx(np.log(integral), abs=4 * found.standard_error)


def far_normals(x):
    """N(-6, 1) and N(9, 0.1²) in the first coordinate, with the weights 0.4 and 0.6."""
    return (
        np.logaddexp(np.log(0.4) - (x[0] + 6) ** 2 / 2, np.log(6) - 50 * (x[0] - 9) ** 2)
        - x[1] ** 2 / 2
    )


@pytest.mark.parametrize("method", ["walk", pytest.param("hamiltonian", marks=pytest.mark.slow)])
def test_each_mode_keeps_its_own_shape(method):
    x = rs.sample(rs.Euclidean(2), far_normals, method=method, rng=0).points[..., 0]
    assert_mean(1.0 * (x > 5), 0.6, error_under=0.015)
    assert_mean(np.where(x > 5, 10 * (x - 9), x + 6) ** 2, 1.0, error_under=0.05)


@pytest.mark.slow
def test_a_spike_on_a_slab_has_its_mass_though_no_valley_parts_them():
    mixture = lambda x: np.logaddexp(-x @ x / 2, -x @ x / (2 * 0.03**2) - 5 * np.log(0.03))
    squares = np.sum(rs.sample(rs.Euclidean(5), mixture, rng=0).points ** 2, axis=2)
    assert_mean(1.0 * (squares < 0.03), 0.5, error_under=0.015)
    found = rs.normalizing_constant(rs.Euclidean(5), mixture, rng=0)
    assert found.value == pytest.approx(2 * (2 * np.pi) ** 2.5, rel=4 * found.standard_error)


@pytest.mark.slow
def test_poles_of_the_coarea_density_are_no_modes():
    """A closed polygon's Jacobian is singular wherever it lies along a line."""
    sides = lambda x: np.sum((x - np.roll(x, 1, axis=0)) ** 2, axis=1) - 1
    centred = lambda x: -np.sum(x.mean(axis=0) ** 2) / 2
    draws = rs.sample(rs.LevelSet(sides, shape=(8, 3)), centred, measure="coarea", rng=0)
    assert len(draws.modes) == 1
    assert_mean(draws.points.var(axis=2).sum(axis=2), 9 / 12, error_under=0.01)


@pytest.mark.slow
def test_a_moment_model_weighs_both_signs_of_a_parameter():
    counts = np.random.default_rng(0).poisson(20, size=400)
    moments = lambda y, _, t: [y[0] - t["a"] ** 2, (y[0] - t["a"] ** 2) ** 2 - t["a"] ** 2]
    model = rs.MomentModel(counts, moments, theta={"a": 4}, log_prior=lambda t: -(t["a"] ** 2) / 18)
    assert_mean(1.0 * (model.sample(rng=0)["a"] > 0), 0.5, error_under=0.02)


@pytest.fixture
def one_chart(monkeypatch):
    """One wide chart on each circle, over which the projection's Jacobian varies much."""
    monkeypatch.setattr("riemstat.sampling.mixtures.mixture_fit.MOST_CHARTS", 1)


@pytest.mark.slow
def test_jumps_are_exact_with_a_poor_fit(one_chart):
    density = lambda x: np.where(x[0] > 10, 10 * x[1] - 28, -1.0)
    masses = 3 * np.i0(30) * np.exp(-28), np.exp(-1)
    draws = rs.sample(CASES["circles"].manifold, density, draws=2000, rng=0)
    assert_mean(1.0 * (draws.points[..., 0] > 10), masses[0] / sum(masses), error_under=0.015)


def test_a_chart_weighs_its_proposals_by_the_projections_jacobian(one_chart):
    """Without it the length would be that of the chords: 4, and not 2π."""
    found = rs.normalizing_constant(rs.Sphere(1), modes="local", tolerance=0.02, chains=4, rng=0)
    assert found.log_value == pytest.approx(np.log(2 * np.pi), abs=4 * found.standard_error)


@pytest.mark.slow
def test_a_ring_reports_its_chairs_beside_its_boats():
    with pytest.warns(rs.InputWarning, match="dimension 4, .* has zeros of dimension 3"):
        boats = rs.sample(ring(), rng=0)
    assert len(boats.modes) == 1


@pytest.mark.slow
def test_mirror_images_are_two_pieces_though_every_coordinate_agrees():
    chairs = rs.sample(ring(dim=3), rng=0)
    assert_mean(ring_handedness(chairs.points), 0.0, error_under=0.03)
    assert len(chairs.modes) == 2


def test_one_mode_keeps_the_draws_of_local_chains():
    run = lambda **options: rs.sample(rs.Sphere(2), lambda x: 5 * x[2], rng=0, **options)
    draws, local = run(), run(modes="local")
    np.testing.assert_array_equal(draws.points, local.points)
    assert draws.modes[["weight", "mcse"]].to_numpy().tolist() == [[1, 0]]
    assert local.modes is run(start=[0, 0, 1]).modes is run(step=0.3).modes is None


def test_modes_that_chains_cross_by_themselves_are_listed():
    draws = rs.sample(rs.Sphere(2), lambda x: 3 * x[2] ** 2 + 0.3 * x[2], rng=0)
    assert np.sign(np.stack(draws.modes["point"])[:, 2]).tolist() == [1, -1]
    assert draws.modes["weight"][0] == pytest.approx(np.mean(draws.points[..., 2] > 0), abs=0.02)


def test_too_many_modes_are_warned_of(monkeypatch):
    monkeypatch.setattr(survey, "MOST_MODES", 0)
    with pytest.warns(rs.ConvergenceWarning, match="more modes than"):
        rs.sample(rs.Euclidean(2), far_normals, method="walk", chains=1, rng=0)


def test_a_search_that_ends_with_too_few_starts_is_warned_of(monkeypatch):
    monkeypatch.setattr(search, "MOST_MODES", 1)
    for module in (search, basins):
        monkeypatch.setattr(module, "starts_needed", lambda modes: 1000)
    with pytest.warns(rs.ConvergenceWarning, match="ended at 2 modes, and was still finding more"):
        rs.sample(rs.Euclidean(2), far_normals, method="walk", chains=1, rng=0)


def test_an_interrupted_search_is_warned_of(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(survey, "find_basins", interrupt)
    with pytest.warns(rs.ConvergenceWarning) as caught:
        assert rs.sample(rs.Euclidean(2), far_normals, method="walk", chains=1, rng=0).interrupted
    assert "before the modes had been weighed" in str(caught[0].message)


def test_weights_that_few_jumps_have_set_are_warned_of():
    points = np.random.default_rng(0).normal(size=(4, 1000, 2))
    labels, level = np.arange(4)[:, None] + np.zeros((4, 1000)) > 0, np.zeros((4, 1000))
    stuck = rs.Draws(points, level, mode_labels=labels)
    assert stuck.modes["mcse"].isna().all()
    with pytest.warns(rs.ConvergenceWarning, match="weights of the modes cannot be trusted"):
        warn_if_badly_mixed(stuck, rs.sample)
    with pytest.warns(rs.ConvergenceWarning, match="R-hat is .* for the log density"):
        warn_if_badly_mixed(rs.Draws(points, points[..., 0] + 3 * labels), rs.sample)


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["auto", "tempered"])
def test_a_run_resumes_and_is_saved_with_its_modes(modes, tmp_path):
    run = lambda **options: rs.sample(
        rs.Sphere(1), lambda x: 20 * x[0] ** 2, method="walk", modes=modes, rng=0, **options
    )
    whole = run()
    with ThreadPoolExecutor(3) as pool:
        run(checkpoint=tmp_path / "run", executor=pool)
    run(checkpoint=tmp_path / "run").save(tmp_path / "draws.nc")
    loaded = rs.load(tmp_path / "draws.nc")
    for name in ("points", "mode_labels", "round_trips"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(whole, name))
    assert_mean(1.0 * (whole.points[..., 0] > 0), 0.5, error_under=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["auto", "tempered"])
def test_eight_unequal_laws_on_the_ten_sphere(modes):
    log_density, centres, weights = von_mises_fisher_mixture()
    draws = rs.sample(rs.Sphere(10), log_density, modes=modes, draws=2000, rng=0)
    nearest = np.argmax(draws.points @ centres.T, axis=2)
    for at, weight in enumerate(weights):
        assert_mean(1.0 * (nearest == at), weight, error_under=0.015)


@pytest.mark.slow
def test_tempering_switches_the_labels_of_a_mixture():
    data = np.random.default_rng(0).normal(np.repeat([-5, 0, 6], 10))
    posterior = lambda m: np.sum(logsumexp(-((data[:, None] - m) ** 2) / 2, axis=1)) - m @ m / 200
    draws = rs.sample(rs.Euclidean(3), posterior, modes="tempered", rng=0)
    assert draws.round_trips.min() > 50
    for order in itertools.permutations(range(3)):
        is_in_order = (np.argsort(draws.points) == order).all(axis=2)
        assert_mean(1.0 * is_in_order, 1 / 6, error_under=0.02)


@pytest.mark.slow
def test_tempering_says_that_it_cannot_join_pieces():
    with pytest.warns(rs.ConvergenceWarning, match="cannot be trusted"):
        rs.sample(CASES["circles"].manifold, modes="tempered", method="walk", rng=0)


def test_few_round_trips_are_warned_of_where_r_hat_is_unknown():
    draws = rs.Draws(np.arange(6.0).reshape(2, 3, 1), np.zeros((2, 3)), round_trips=[0, 1])
    with pytest.warns(rs.ConvergenceWarning, match="round trips"):
        warn_if_badly_mixed(draws, rs.sample)


@pytest.mark.slow
def test_modes_on_which_the_derived_values_agree_count_as_one():
    space, wells = rs.Euclidean(6), lambda x: -20 * np.sum((x**2 - 1) ** 2)
    draws = rs.sample(space, wells, derived={"size": np.abs}, rng=0)  # there are 64 copies
    assert len(draws.modes) == 1 and draws.summary().loc["x[0]", "r_hat"] > 1.5
    assert draws.summary().filter(like="size", axis=0).r_hat.max() < 1.01


@pytest.mark.slow
def test_the_search_goes_on_while_it_finds_modes(monkeypatch):
    """A Bingham law has a peak for each choice of its columns' signs, and saddles between them."""
    weights = 20 * np.outer(np.linspace(0, 7, 7), np.linspace(1, 2, 5))
    find_basins, found = survey.find_basins, []

    def search_twice(*arguments):
        found.append(find_basins(*arguments))
        monkeypatch.setattr(search, "_MOST_ROUNDS", 2)
        found.append(find_basins(*arguments))
        raise StopIteration  # weighing them would take a minute

    monkeypatch.setattr(survey, "find_basins", search_twice)
    with pytest.raises(StopIteration):
        rs.sample(rs.Stiefel(7, 5), lambda x: np.sum(weights * x**2), chains=1, rng=0)
    whole, cut_short = found
    signs = whole.tops.reshape(-1, 7, 5)[:, 2:].diagonal(axis1=1, axis2=2) > 0
    assert len(np.unique(signs, axis=0)) == len(signs) == 32
    assert not whole.may_lack_modes(32) and cut_short.may_lack_modes(32)


@pytest.mark.slow
def test_two_peaks_that_are_alike_by_chance_are_weighed():
    wells = lambda x: np.logaddexp(
        -((x[0] - 1) ** 2) / 2 - 50 * x[1] ** 2, -((x[0] + 19) ** 2) / 2 - x[1] ** 2 / 2
    )
    draws = rs.sample(rs.Euclidean(2), wells, derived={"second": lambda x: x[1]}, rng=0)
    assert_mean(draws["second"] ** 2, 10.01 / 11, error_under=0.04)
    assert draws.sample_stats["energy"].shape == draws.log_density.shape


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_modes_around_a_curved_surface_are_told_apart(seed):
    """One mode's draws are thin along its normal, which at the others is a tangent direction."""
    latitude = np.radians([61.9, 30.7, 42.7, 21.6, 18.5, 13.5])
    longitude = np.radians([-162.9, -95.0, -78.1, -158.2, -66.7, -144.8])
    centres = np.column_stack([np.cos(longitude), np.sin(longitude), np.tan(latitude)])
    centres *= np.cos(latitude)[:, None]
    weights = np.array([263, 209, 97, 16, 11, 10]) / 606
    globe = rs.LevelSet(lambda x: np.linalg.norm(x) - 6371, shape=3)
    draws = rs.sample(
        globe, lambda x: logsumexp(400 * (centres @ x / 6371 - 1), b=weights), rng=seed
    )
    table = draws.modes
    nearest = np.argmax(np.stack(table["point"]) @ centres.T, axis=1)
    assert sorted(nearest) == list(range(6))
    assert np.all(np.abs(table["weight"] - weights[nearest]) < 4 * table["mcse"])
