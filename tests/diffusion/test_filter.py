"""The filter, the smoother and the simulator, for given parameters."""

import numpy as np
import pytest
from monte_carlo import assert_mean
from observation_models import Counts, Fisher, NoisySum
from own_metrics import AffineOfOne
from reference_filters import OnCone, OnSphere, against_particles, grid_filter, kalman
from scipy import linalg, stats
from slow_path import in_python

import riemstat as rs

TIMES = np.cumsum(np.random.default_rng(0).exponential(size=700))
LINE, POLE = rs.Euclidean(1), np.array([0.0, 0.0, 1.0])
MEAN = np.array([[2.0, 0.6], [0.6, 1.0]])
MOVING = {"mean_theta": [0.05, 0.02], "mean_sigma2": [0.02, 0.01]}


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def volume_and_shape(matrices):
    """Orthonormal coordinates of the matrices' logarithms."""
    logs = np.array(
        [np.full((2, 2), np.nan) if np.isnan(m).any() else linalg.logm(m) for m in matrices]
    )
    a, b, c = logs[:, 0, 0], logs[:, 0, 1], logs[:, 1, 1]
    return np.column_stack([a + c, a - c, 2 * b]) / 2**0.5


@pytest.mark.parametrize("slow", [{}, MOVING], ids=["fixed", "moving"])
@pytest.mark.parametrize(
    ("space", "mean", "flatten"),
    [
        (rs.Product(LINE, rs.Euclidean(2)), np.array([1.0, -2.0, 3.0]), np.asarray),
        (rs.SPD(2, "log-euclidean"), MEAN, volume_and_shape),
    ],
    ids=["product", "log-euclidean"],
)
def test_in_flat_space_the_filter_and_the_smoother_are_statsmodels(space, mean, flatten, slow):
    numbers = {"theta": [0.5, 0.2], "sigma2": [0.3, 0.1], "tau2": [0.2, 0.05], **slow}
    model = rs.OrnsteinUhlenbeck(space, mean=mean, noise="normal", **numbers)
    points = model.simulate(mean, TIMES, rng=0)[0]
    points[[0, 5, 6, 300, -1]] = np.nan
    centred, origin = flatten(points) - flatten(mean[None]), flatten(mean[None])
    peers = [
        kalman(column, TIMES, **{name: each[factor] for name, each in numbers.items()})
        for column, factor in zip(centred.T, (0, 1, 1))
    ]
    assert_close(model.log_likelihood(points, TIMES), sum(peer.llf_obs.sum() for peer in peers))
    for kind in ("filtered", "smoothed"):
        states = model.states(points, TIMES, kind=kind, paths=2)
        for at, law in enumerate([states, states.moving_mean][: 1 + bool(slow)]):
            centres = [getattr(peer, f"{kind}_state")[at] for peer in peers]
            assert_close(flatten(law.center) - origin, np.transpose(centres))
            assert_close(
                law.variance.T, [getattr(peer, f"{kind}_state_cov")[at, at] for peer in peers]
            )


def test_bands_of_states_are_the_normal_quantiles():
    model = rs.OrnsteinUhlenbeck(LINE, theta=0.5, mean=0, sigma2=0.3, noise="normal", tau2=0.2)
    points = model.simulate(0, TIMES[:50], rng=0)[0]
    peer = kalman(points, TIMES[:50], theta=0.5, sigma2=0.3, tau2=0.2)
    for end, level in zip(model.states(points, TIMES[:50]).band(0.9), (0.05, 0.95)):
        reached = stats.norm.cdf(
            end[:, 0], peer.smoothed_state[0], peer.smoothed_state_cov[0, 0] ** 0.5
        )
        np.testing.assert_allclose(reached, level, atol=3 / 1000)  # of 1,000 evenly spread points


@pytest.mark.slow
def test_a_noise_that_shows_part_of_the_point_gives_the_normal_conditional_law():
    space, times = rs.Product(LINE, LINE), TIMES[:40]
    theta, sigma2 = np.array([1.0, 0.1]), np.array([0.5, 0.05])
    model = rs.OrnsteinUhlenbeck(space, theta=theta, mean=[0, 0], sigma2=sigma2, noise=NoisySum())
    seen = model.simulate([0, 0], times, rng=0)[0]
    first, second = (
        s / (2 * t) * np.exp(-t * np.abs(times[:, None] - times)) for t, s in zip(theta, sigma2)
    )
    covariance = first + 4 * second + NoisySum.variance * np.eye(len(times))
    assert_close(
        model.log_likelihood(seen, times), stats.multivariate_normal(cov=covariance).logpdf(seen)
    )
    states = model.states(seen, times)
    assert_close(states.center[:, 1], 2 * second @ np.linalg.solve(covariance, seen))
    assert_close(states.variance[:, 0], np.diag(first - first @ np.linalg.solve(covariance, first)))


@pytest.mark.slow
def test_counts_agree_with_a_grid_filter_whether_traced_or_not():
    numbers = {"theta": 0.1, "mean": 1.0, "sigma2": 0.1}
    model = rs.OrnsteinUhlenbeck(LINE, **numbers, noise=Counts())
    counts = model.simulate(1, range(200), rng=0)[0]
    log_density = lambda x: stats.poisson.logpmf(counts[:, None, None], np.exp(x))
    (total,), centres = grid_filter(log_density, 0.1, 0.1, [1.0])
    assert model.log_likelihood(counts) == pytest.approx(total, abs=200 * 1e-3)
    states = model.states(counts, kind="filtered")
    assert np.mean((states.center - centres) ** 2 / states.variance) ** 0.5 < 0.1
    plain = rs.OrnsteinUhlenbeck(LINE, **numbers, noise=in_python(Counts().log_density))
    with pytest.warns(rs.PerformanceWarning):
        assert plain.log_likelihood(counts[:20]) == pytest.approx(
            model.log_likelihood(counts[:20]), abs=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["affine-invariant", "log-euclidean"])
def test_a_state_that_stands_still_gives_the_densities_of_scipy(metric):
    still = {"theta": 1.0, "mean": MEAN, "sigma2": 1e-10}
    model = rs.OrnsteinUhlenbeck(rs.SPD(2, metric), **still, noise="wishart", nu=4.5)
    matrices = stats.wishart(4.5, MEAN / 4.5).rvs(20, random_state=0)
    expected = stats.wishart(4.5, MEAN / 4.5).logpdf(matrices.T).sum()
    assert model.log_likelihood(matrices) == pytest.approx(expected, abs=1e-5)

    # The map from r to r r' is two to one, and stretches the plane by |r|² / 2 in Uhlig's measure.
    returns, gaps = (
        np.random.default_rng(0).standard_normal((20, 2)),
        np.diff(TIMES[:20], prepend=np.nan),
    )
    normal, gaps[0] = stats.multivariate_normal(cov=MEAN), gaps[1]
    expected = np.sum(normal.logpdf(returns) - np.log(np.sum(returns**2, axis=1)))
    assert model.log_likelihood(returns[:, :, None] * returns[:, None]) == pytest.approx(
        expected, abs=1e-5
    )
    model = rs.OrnsteinUhlenbeck(rs.SPD(2, metric), **still, noise="returns")
    expected = np.sum(normal.logpdf(returns / gaps[:, None] ** 0.5) - np.log(gaps))
    assert model.log_likelihood(returns, TIMES[:20]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "nu", "variance"), [(2, 5, 0.2), (6, 30, 0.04)])
def test_the_fast_wishart_update_agrees_with_importance_sampling(n, nu, variance):
    rng, dim = np.random.default_rng(0), n * (n + 1) // 2
    model = rs.OrnsteinUhlenbeck(
        rs.SPD(n), theta=0.5, mean=np.eye(n), sigma2=variance, noise="wishart", nu=nu
    )
    seen = stats.wishart(nu, np.eye(n) / nu).rvs(random_state=rng)
    states = model.states(seen[None])
    width = 1.1 * states.variance.max() ** 0.5
    noise = rng.standard_normal((100_000, n, n))
    noise = (noise + noise.mT) / 2
    values, vectors = np.linalg.eigh(linalg.logm(states.center[0]) + width * noise)
    half_gaps = (values[:, :, None] - values[:, None])[:, *np.triu_indices(n, 1)] / 2
    log_volume = lambda u: np.log(np.sinh(u) / u).sum(axis=1)
    traces = np.einsum("kij,kj,klj,li->k", vectors, np.exp(-values), vectors, seen, optimize=True)
    logs = stats.wishart(nu, np.eye(n) / nu).logpdf(seen) - nu / 2 * (
        values.sum(axis=1) + traces - np.trace(seen)
    )
    # The stationary density is exp(−θ dist² / σ²) against volume.
    logs += (
        log_volume(half_gaps)
        - np.sum(values**2, axis=1) / (2 * variance)
        + np.sum(noise**2, axis=(1, 2)) / 2
    )
    prior = np.linalg.eigvalsh(variance**0.5 * noise)
    mass = np.exp(log_volume((prior[:, :, None] - prior[:, None])[:, *np.triu_indices(n, 1)] / 2))
    weights = np.exp(logs + dim * np.log(width / variance**0.5) - model.log_likelihood(seen[None]))
    assert np.log(weights.mean() / mass.mean()) == pytest.approx(0, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "mean", "peer", "numbers", "log_density"),
    [
        (
            rs.Sphere(2),
            POLE,
            OnSphere,
            {"noise": "normal", "tau2": 0.15},
            lambda y, x: OnSphere.normal_noise(y, x, 0.15),
        ),
        (
            rs.Sphere(2),
            POLE,
            OnSphere,
            {"noise": Fisher()},
            lambda y, x: 20 * (x @ y - 1) + np.log(10 / np.pi),
        ),
        (
            rs.SPD(2),
            MEAN,
            OnCone,
            {"noise": "normal", "tau2": 0.3},
            lambda y, x: OnCone.normal_noise(y, x, 0.3),
        ),
        (
            rs.SPD(2),
            MEAN,
            OnCone,
            {"noise": "wishart", "nu": 5},
            lambda y, x: OnCone.wishart_noise(y, x, 5),
        ),
        (rs.SPD(2), MEAN, OnCone, {"noise": "returns"}, OnCone.returns),
    ],
    ids=["sphere", "own", "normal", "wishart", "returns"],
)
def test_on_curved_spaces_the_filter_is_near_a_particle_filter(
    space, mean, peer, numbers, log_density
):
    model = rs.OrnsteinUhlenbeck(space, theta=0.3, mean=mean, sigma2=0.15, **numbers)
    errors = against_particles(
        peer, model, model.simulate(mean, range(80), rng=0)[0], log_density, 4000
    )
    assert abs(errors.log_likelihood) < 0.005 + 3 * errors.standard_error
    assert errors.states < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "mean", "peer"),
    [(rs.Sphere(2), POLE, OnSphere), (rs.SPD(2), MEAN, OnCone)],
    ids=["sphere", "cone"],
)
def test_simulations_with_a_moving_mean_follow_a_fine_random_walk(space, mean, peer):
    model = rs.OrnsteinUhlenbeck(
        space, theta=1, mean=mean, sigma2=0.3, mean_theta=0.3, mean_sigma2=0.3
    )
    rng, count, h = np.random.default_rng(0), 4000, 0.02
    start = peer.step(mean[None], mean, 0, 1.0, rng)[0]
    x, m = np.repeat(start[None], count, axis=0), np.repeat(mean[None], count, axis=0)
    for _ in range(100):
        x, m = peer.step(x, m, h, 0.3 * h, rng), peer.step(m, mean, 0.3 * h, 0.3 * h, rng)
    ends = model.simulate(start, [0, 2], paths=count, rng=1)[:, 1]
    for base in (mean, start):
        ours, theirs = space.dist(ends, base) ** 2, space.dist(x, base) ** 2
        assert (
            abs(ours.mean() - theirs.mean()) < 4 * np.hypot(ours.std(), theirs.std()) / count**0.5
        )


@pytest.mark.slow
def test_split_gives_volume_and_shape_their_own_laws():
    model = rs.OrnsteinUhlenbeck(rs.SPD(3), theta=[0.5, 2], mean=np.eye(3), sigma2=[1.0, 1e-8])
    ends = model.simulate(np.diag([4.0, 2, 1]), [0, 1], paths=2000, rng=0)[:, 1]
    volumes = np.linalg.slogdet(ends)[1] / 3**0.5
    law = stats.norm(np.exp(-0.5) * np.log(8) / 3**0.5, (1 - np.exp(-1)) ** 0.5)
    assert stats.kstest(volumes, law.cdf).pvalue > 0.001
    np.testing.assert_allclose(ends[:, 0, 0] / ends[:, 2, 2], 4 ** np.exp(-2), rtol=1e-3)


@pytest.mark.parametrize(("nu", "tau2"), [(4.5, None), (1, 0.3)])
def test_wishart_observations_average_to_their_state(nu, tau2):
    model = rs.OrnsteinUhlenbeck(
        rs.SPD(2), theta=1, mean=MEAN, sigma2=1, noise="wishart", nu=nu, tau2=tau2
    )
    seen, states = model.simulate(MEAN, [0], paths=40_000, rng=0, return_states=True)
    np.testing.assert_allclose(states[0, 0], MEAN)
    assert set(np.linalg.matrix_rank(seen[:100, 0], tol=1e-9)) == {min(nu, 2)}
    for at in ((0, 0), (0, 1)):
        assert_mean(seen[:, 0, *at].reshape(1, -1), MEAN[at], error_under=0.03)


def test_a_users_copy_of_the_metric_and_other_units_change_nothing():
    numbers = {"theta": [0.5, 0.2], "sigma2": [0.3, 0.1], "noise": "wishart", "nu": 6, "tau2": 0.1}
    model = rs.OrnsteinUhlenbeck(rs.SPD(2), mean=MEAN, **numbers)
    seen, units = model.simulate(MEAN, range(50), rng=0)[0], np.outer([1e-8, 1e4], [1e-8, 1e4])
    expected = model.log_likelihood(seen)
    assert model.with_metric(AffineOfOne()).log_likelihood(seen) == pytest.approx(expected)
    scaled = rs.OrnsteinUhlenbeck(rs.SPD(2), mean=units * MEAN, **numbers)
    assert scaled.log_likelihood(units * seen) + 50 * 3 * np.log(1e-4) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "mean", "cause"),
    [(rs.Sphere(2), POLE, "Ricci"), (rs.Sphere(1), [1.0, 0.0], "cut locus")],
)
def test_a_law_too_wide_for_the_geometry_is_warned_of(space, mean, cause):
    model = rs.OrnsteinUhlenbeck(space, theta=0.2, mean=mean, sigma2=1, noise="normal", tau2=1.5)
    with pytest.warns(rs.ConvergenceWarning, match=cause):
        model.log_likelihood(model.simulate(mean, range(20), rng=0)[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": "normal"}, "`tau2` is needed"),
        ({"tau2": 1}, "`tau2` is for noise="),
        ({"noise": "wishart", "nu": 0.5}, "over 1, or a whole number"),
        ({"mean_theta": 0.1}, "`mean_sigma2` is needed"),
        ({"mean_theta": 2, "mean_sigma2": 1}, "under `theta`"),
        ({"theta": [1, 2, 3]}, "3 factors"),
        ({"sigma2": [1, -1]}, "one for each factor"),
        ({"noise": "gaussian"}, "`noise` must be None"),
        ({"noise": Counts}, "an instance"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(rs.InputError, match=message):
        rs.OrnsteinUhlenbeck(
            rs.SPD(2), **{"theta": 1, "mean": MEAN, "sigma2": 1} | change
        ).simulate(MEAN, [0, 1])
