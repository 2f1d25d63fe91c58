"""A model with named parts, from its density to ArviZ and a file. Eight schools is the example."""

import numpy as np
import pytest
from monte_carlo import assert_mean
from scipy import stats

import riemstat as rs

# Rubin, "Estimation in parallel randomized experiments".
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
SPACE = rs.Product(mu=rs.Euclidean(1), tau=rs.Positive(), z=rs.Euclidean(8))
START = {"mu": 0, "tau": 1, "z": np.zeros(8)}


def theta(p):
    return p["mu"] + p["tau"] * p["z"]


def log_likelihood(p):
    return stats.norm.logpdf(EFFECTS, theta(p), ERRORS)


def log_density(p):
    prior = -(p["mu"] ** 2) / 50 - np.log1p((p["tau"] / 5) ** 2) - p["z"] @ p["z"] / 2
    return prior + log_likelihood(p).sum()


@pytest.fixture(scope="module")
def draws():
    derived = {"θ/$": theta}
    return rs.sample(SPACE, log_density, derived=derived, log_likelihood=log_likelihood, rng=0)


@pytest.fixture(scope="module")
def grid():
    """μ, τ, their log prior, and each log likelihood with the school's effect integrated out."""
    mu, tau = (x[..., None] for x in np.meshgrid(np.arange(-30, 40, 0.2), np.arange(0.05, 99, 0.1)))
    prior = stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, 0, 5)
    return mu, tau, prior, stats.norm.logpdf(EFFECTS, mu, np.hypot(ERRORS, tau))


def test_the_posterior_is_that_of_quadrature(draws, grid):
    mu, tau, prior, terms = grid
    weights = np.exp(prior + terms.sum(axis=2, keepdims=True))
    shrunk = mu + (EFFECTS - mu) * tau**2 / (tau**2 + ERRORS**2)
    for name, values in (("mu", mu), ("tau", tau), ("θ/$", shrunk)):
        assert_mean(draws[name], (weights * values).sum((0, 1)) / weights.sum(), error_under=0.15)
    table = draws.summary()
    assert table.r_hat.max() < 1.01 and table.ess_bulk.min() > 400
    assert list(table.index[[0, 1, 2, -1]]) == ["mu[0]", "tau[0]", "z[0]", "θ/$[7]"]
    assert np.array_equal(draws.apply(theta), draws["θ/$"])
    assert draws.modes.point[0]["z"].shape == (8,)
    assert len(draws.plot_trace().axes) == 2 * 8  # the derived values, since all would be too many


def test_the_sample_statistics_add_up(draws):
    found = draws.sample_stats
    assert np.allclose(found["acceptance_rate"].mean(axis=1), draws.acceptance_rate)
    assert 0 < found["diverging"].sum() <= draws.failures["divergence"]
    assert found["n_steps"].min() >= 1
    assert np.allclose(np.exp(np.log(found["step_size"]).mean(axis=1)), draws.step, rtol=0.03)
    # The energy is the potential in the sampler's coordinates, and half a χ² of ten degrees.
    kinetic = found["energy"] + draws.log_density + np.log(draws["tau"][..., 0])
    assert_mean(kinetic, 5.0, error_under=0.1)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_reads_the_likelihood_and_the_energy(draws, grid):
    import arviz as az

    *_, prior, terms = grid
    joint = prior + terms.sum(axis=2, keepdims=True)
    exact = np.log(np.exp(joint).sum() / np.exp(joint - terms).sum(axis=(0, 1))).sum()
    data = draws.to_arviz()
    loo = az.loo(data)
    # Eight terms, each with a Monte Carlo error of about 0.02.
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.2)
    terms = draws.log_likelihood - 1
    worse = rs.Draws(draws.points, draws.log_density, manifold=SPACE, log_likelihood=terms)
    assert list(az.compare({"worse": worse.to_arviz(), "own": data}).index) == ["own", "worse"]
    bfmi = az.bfmi(data)
    assert np.min(bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"].values) > 0.5
    az.plot_energy(data)
    az.plot_trace(data, var_names=["mu", "z"])


@pytest.mark.parametrize("is_own", [False, True])
def test_a_file_keeps_it_all(draws, tmp_path, is_own):
    kind = type("Own", (rs.Positive,), {}) if is_own else rs.Positive
    space = rs.Product(mu=rs.Euclidean(1), tau=kind(), z=rs.Euclidean(8))
    kept = {name: getattr(draws, name) for name in ("derived", "log_likelihood", "sample_stats")}
    rs.Draws(draws.points, draws.log_density, manifold=space, **kept).save(tmp_path / "a.nc")
    again = rs.load(tmp_path / "a.nc")
    assert repr(again.manifold) == repr(None if is_own else SPACE)
    np.testing.assert_equal({name: getattr(again, name) for name in kept}, kept)
    assert again.sample_stats["diverging"].dtype == bool
    assert np.array_equal(again.apply(theta), draws["θ/$"])


def test_parts_have_parts_and_constants_have_no_row(tmp_path):
    inner = rs.Product(corr=rs.Correlation(2, "off-log"), w=rs.Simplex(2, "fisher"))
    space = rs.Product(self=inner, rho=rs.Interval([-1, 0], [1, np.inf]), cuts=rs.Ordered(2))
    points = space.random_point(20, rng=0)
    assert np.array_equal(space.pack(parts := space.unpack(points)), points)
    draws = rs.Draws(points[None], np.zeros((1, 20)), manifold=space)
    assert np.array_equal(draws["self.corr"][0], parts["self"]["corr"])
    assert list(draws.summary().index[:3]) == ["self.corr[0,1]", "self.corr[1,0]", "self.w[0]"]
    draws.save(tmp_path / "a.nc")
    assert repr(rs.load(tmp_path / "a.nc").manifold) == repr(space)


def test_objectives_starts_and_data_are_mappings():
    space = rs.Product(mean=rs.Euclidean(1), sd=rs.Positive())
    misfit = lambda p: -stats.norm.logpdf(EFFECTS, p["mean"], p["sd"]).sum()
    found = rs.minimize(space, misfit, {"mean": 0, "sd": 1}).point
    assert found == pytest.approx([EFFECTS.mean(), EFFECTS.std()])
    mean = rs.frechet_mean(space, {"mean": EFFECTS, "sd": ERRORS})
    assert mean.region().contains({"mean": EFFECTS.mean(), "sd": ERRORS.mean()})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_density": lambda p: p["sigma"]}, "no part 'sigma'; it has 'mu', 'tau', 'z'"),
        ({"derived": {"a": lambda p: p[0]}}, "no part 0; it has 'mu'"),
        ({"start": {**START, "z": np.zeros(7)}}, r"start\['z'\]` must have shape \(8,\)"),
        ({"start": {**START, "Tau": 1}}, "part 'Tau', but the parts are 'mu', 'tau', 'z'"),
        ({"start": {"mu": 0}}, "lacks 'tau', 'z'"),
        ({"start": [START] * 3 + [{**START, "tau": -1}]}, "row 3 .* 'tau', entry 0 is -1"),
        ({"derived": {"tau": theta}}, "no part of the point has, but one is 'tau'"),
        ({"derived": theta}, "must be a dict"),
        ({"log_likelihood": lambda p: log_likelihood(p).sum()}, "one value for each observation"),
    ],
)
def test_a_mistake_is_named_before_the_run(options, message):
    options = {"log_density": lambda p: -np.sum(p["z"] ** 2), **options, "draws": 10**5}
    with pytest.raises(rs.InputError, match=message):
        rs.sample(SPACE, **options, rng=0)


def test_a_derived_value_that_fails_loses_no_draws():
    derived = {"root": lambda p: np.sqrt(p["mu"]), "theta": theta}
    with pytest.warns(rs.InputWarning, match=r"derived\['root'\]` is not finite at chain"):
        draws = rs.sample(SPACE, log_density, derived=derived, start=START, rng=0)
    assert list(draws.derived) == ["theta"] and draws.points.shape == (4, 1000, 10)
