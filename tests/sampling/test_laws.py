"""The samplers against laws that are known exactly."""

import numpy as np
import pytest
from monte_carlo import assert_mean, mean_and_error
from scipy import integrate, special, stats
from shapes import BareSphere, Ellipsoid, FisherSimplex, HalfPlane, rotations

import riemstat as rs
from riemstat._engine.compiling import cache
from riemstat.sampling.adaptation import trajectory_length
from riemstat.sampling.kernels import hamiltonian, rattle, walk

both_methods = pytest.mark.parametrize("method", ["walk", "hamiltonian"])


def tube_cosine(draws):
    return (np.hypot(draws.points[..., 0], draws.points[..., 1]) - 1) / 0.5


def fixed_step_torus(method, step):
    settings = {"walk": {"draws": 100_000, "thin": 8}, "hamiltonian": {"draws": 100_000}}[method]
    draws = rs.sample(rs.Torus(1, 0.5), method=method, step=step, rng=0, **settings)
    assert np.all(draws.step == step)
    return draws


def torus_harmonics(draws):
    """cos kθ for k = 1 to 4, whose means are 1/4, 0, 0 and 0."""
    return np.cos(np.arccos(tube_cosine(draws).clip(-1, 1))[..., None] * np.arange(1, 5))


@both_methods
@pytest.mark.parametrize("step", [0.5, 1.0])
def test_torus_at_a_fixed_step(method, step):
    draws = fixed_step_torus(method, step)
    assert_mean(torus_harmonics(draws), [0.25, 0, 0, 0], error_under=0.004)
    assert draws.failures["reverse check"] > 0


@pytest.mark.slow
@both_methods
def test_the_torus_test_fails_if_the_reverse_step_need_only_converge(method, monkeypatch):
    def converges(target, end, move):
        back = -target.to_tangent(end, move)
        position = rattle.project_along_normals(target, end, back)[0]
        return position[0] == position[0]

    monkeypatch.setattr(cache, "_entries", type(cache._entries)())
    for kernel in (walk, hamiltonian):
        monkeypatch.setattr(kernel, "passes_reverse_check", converges)
    mean, error = mean_and_error(torus_harmonics(fixed_step_torus(method, 1.0)))
    assert np.any(abs(mean - [0.25, 0, 0, 0]) > 4 * error)


@both_methods
def test_torus_with_tuning(method):
    draws = rs.sample(rs.Torus(1, 0.5), method=method, draws=30_000, rng=1)
    assert_mean(tube_cosine(draws), 0.25, error_under=0.007)


@pytest.mark.slow
@both_methods
def test_ellipsoid_area_law(method):
    draws = rs.sample(Ellipsoid([1, 2, 3]), method=method, draws=30_000, rng=2)
    exact = np.array([0.415229, 1.225511, 2.505536])
    assert_mean(draws.points**2, exact, error_under=0.008 * exact)
    assert np.abs(np.sum((draws.points / [1, 2, 3]) ** 2, axis=-1) - 1).max() < 1e-10
    assert np.all(draws.log_density == 0)


@pytest.mark.parametrize(
    ("method", "measure", "bend", "exact"),
    [
        ("walk", "area", 0.0, 1.680307),
        ("walk", "area", 1.0, 1.680307),
        ("walk", "coarea", 0.0, 2.0),
        ("walk", "coarea", 1.0, np.sqrt(5) - 1),
        ("hamiltonian", "coarea", 0.0, 2.0),
        ("hamiltonian", "coarea", 1.0, np.sqrt(5) - 1),
    ],
)
def test_the_two_measures_on_an_ellipse(method, measure, bend, exact):
    ellipse = rs.LevelSet(
        lambda x: (x[0] ** 2 / 4 + x[1] ** 2 - 1) * (1 + bend * x[0] ** 2), shape=2
    )
    draws = rs.sample(ellipse, method=method, measure=measure, draws=20_000, rng=3)
    assert_mean(draws.points[..., 0] ** 2, exact, error_under=0.02)
    x, y = draws.points[0, :50].T
    gradient = np.hypot(x / 2, 2 * y) * (1 + bend * x**2)
    against_area = -np.log(gradient) * (measure == "coarea")
    np.testing.assert_allclose(draws.log_density[0, :50], against_area, atol=1e-8)


def test_coarea_with_a_repeated_equation():
    def twice(x):
        return (x[0] ** 2 / 4 + x[1] ** 2 - 1) * np.array([1.0, 3.0])

    draws = rs.sample(rs.LevelSet(twice, shape=2), measure="coarea", draws=10_000, rng=4)
    assert_mean(draws.points[..., 0] ** 2, 2.0, error_under=0.02)


def test_torus_given_that_x_is_zero_is_uniform_in_the_tube_angle():
    radius = lambda angles: 1 + 0.5 * np.cos(angles[0])
    circles = rs.LevelSet(
        lambda angles: radius(angles) * np.cos(angles[1]),
        shape=2,
        support=lambda angles: np.concatenate([angles, 2 * np.pi - angles]),
    )
    for axis_angle in (np.pi / 2, 3 * np.pi / 2):
        draws = rs.sample(
            circles,
            lambda angles: np.log(radius(angles)),
            start=[1.0, axis_angle],
            measure="coarea",
            method="walk",
            draws=10_000,
            rng=5,
        )
        assert_mean(np.cos(draws.points[..., 0]), 0.0, error_under=0.01)
        np.testing.assert_allclose(draws.points[..., 1], axis_angle)


@pytest.mark.slow
@pytest.mark.parametrize("sphere", [rs.Sphere(2), BareSphere()], ids=["built in", "bare"])
def test_von_mises_fisher(sphere):
    for concentration in (5.0, 1e8):
        draws = rs.sample(sphere, lambda x, k=concentration: k * (x[2] - 1), draws=4000, rng=6)
        exact = 1 + concentration * (1 - 1 / np.tanh(concentration))
        assert_mean(concentration * (1 - draws.points[..., 2]), exact, error_under=0.03)
        assert draws.method == "hamiltonian"


@pytest.mark.slow
def test_rotations_written_as_nine_equations():
    # The angle of a uniform rotation has density (1 - cos t) / pi, and its trace is 1 + 2 cos t.
    def moment(power):
        trace = lambda t: 1 + 2 * np.cos(t)
        weighted = lambda t: trace(t) ** power * np.exp(trace(t)) * (1 - np.cos(t))
        return integrate.quad(weighted, 0, np.pi)[0]

    assert rs.sample(rotations(), np.trace, rng=7).summary()["r_hat"].max() < 1.01
    draws = rs.sample(rotations(), np.trace, draws=5000, rng=7)
    assert_mean(np.einsum("cdii->cd", draws.points), moment(1) / moment(0), error_under=0.015)
    assert np.abs(draws.points.mT @ draws.points - np.eye(3)).max() < 1e-9


@pytest.mark.slow
def test_trajectories_of_one_duration_keep_the_law(monkeypatch):
    ends = []
    monkeypatch.setattr(
        trajectory_length, "forgets_quickly", lambda window: not ends.append(window)
    )
    draws = rs.sample(rs.Torus(1, 0.5), lambda x: 3 * x[2], draws=30_000, rng=20)
    assert len(ends) == 8  # each chain began the trial, and passed it
    weight = lambda t: (1 + 0.5 * np.cos(t)) * np.exp(1.5 * np.sin(t))
    moment = lambda f: integrate.quad(lambda t: f(t) * weight(t), 0, 2 * np.pi)[0]
    exact = np.array([moment(np.cos), moment(np.sin)]) / moment(np.ones_like)
    values = np.stack([tube_cosine(draws), 2 * draws.points[..., 2]], axis=-1)
    assert_mean(values, exact, error_under=0.004)


@pytest.mark.slow
def test_a_chain_of_twenty_five_links_has_independent_uniform_links():
    links = lambda x: np.diff(np.concatenate([np.zeros((1, 3)), x]), axis=0)
    chain = rs.LevelSet(lambda x: np.sum(links(x) ** 2, axis=1) - 1, shape=(25, 3))
    draws = rs.sample(chain, measure="coarea", chains=2, draws=2000, rng=21)
    steps = np.diff(draws.points, axis=2)
    cosines = np.sum(steps[:, :, 1:] * steps[:, :, :-1], axis=-1)
    assert_mean(np.mean(cosines**2, axis=-1), 1 / 3, error_under=0.002)
    assert_mean(np.sum(draws.points[:, :, -1] ** 2, axis=-1), 25, error_under=0.7)


def test_an_ellipsoid_whose_axes_span_five_decades():
    axes = np.array([1e-5, 1e-2, 1.0])
    draws = rs.sample(Ellipsoid(axes), rng=8)
    assert draws.summary()["r_hat"].max() < 1.01
    # It is nearly two flat discs, on each of which the law is uniform.
    assert_mean((draws.points / axes) ** 2, [0.5, 0.25, 0.25], error_under=0.012)


@pytest.mark.slow
@both_methods
def test_a_posterior_whose_scales_span_five_decades_along_tilted_axes(method):
    scales = 10.0 ** -np.arange(6)
    tilt = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    graph = rs.LevelSet(lambda x: x[0] - 0.3 * np.sin(x[1]) - x[2] * x[3], shape=7)
    log_density = lambda x: -0.5 * np.sum((tilt @ x[1:] / scales) ** 2)
    draws = rs.sample(graph, log_density, measure="coarea", method=method, draws=3000, rng=9)
    assert draws.summary()["r_hat"].max() < 1.01
    assert_mean((draws.points[..., 1:] @ tilt.T / scales) ** 2, 1.0, error_under=0.05)


@pytest.mark.filterwarnings("ignore:.*Use rs.Simplex")  # the walls are what is tested
@pytest.mark.parametrize("method", ["walk", pytest.param("hamiltonian", marks=pytest.mark.slow)])
def test_fishers_simplex_is_dirichlet(method):
    draws = rs.sample(FisherSimplex(), method=method, draws=10_000, rng=10)
    marginal = stats.beta(0.5, 1.0)
    assert_mean(draws.points**2, marginal.moment(2), error_under=0.01)
    assert_mean((draws.points < 1e-3).mean(axis=-1), marginal.cdf(1e-3), error_under=0.005)


@pytest.mark.parametrize(
    ("metric", "volume_power"),
    [("affine-invariant", -1.5), pytest.param("euclidean", 0.0, marks=pytest.mark.slow)],
)
def test_wishart(metric, volume_power):
    scale, degrees = np.array([[2e-8, 1e-4], [1e-4, 1.0]]), 6
    precision = np.linalg.inv(scale)
    power = (degrees - 3) / 2 - volume_power
    log_density = lambda s: power * np.linalg.slogdet(s)[1] - np.trace(precision @ s) / 2
    draws = rs.sample(rs.SPD(2, metric), log_density, draws=40_000, rng=11)
    assert_mean(draws.points / scale, degrees, error_under=0.03)


@pytest.mark.slow
def test_log_euclidean_volume_makes_the_logarithm_gaussian():
    log_density = lambda s: -np.sum(rs.linalg.logm(s) ** 2) / 2
    draws = rs.sample(rs.SPD(2, "log-euclidean"), log_density, draws=4000, rng=12)
    assert_mean(np.sum(np.log(np.linalg.eigvalsh(draws.points)) ** 2, axis=-1), 3, error_under=0.05)


def test_linear_constraints_beside_a_curved_one_and_a_pinned_coordinate():
    equations = lambda x: [x.sum(), x[1:].sum(), x[1:] @ x[1:] - 1]
    draws = rs.sample(rs.LevelSet(equations, shape=5), rng=18)
    assert draws.summary()["ess_bulk"].min() > 1000
    assert_mean(draws.points[..., 1:] ** 2, 0.25, error_under=0.01)


@pytest.mark.slow
def test_the_uniform_law_on_a_simplex_of_ten_parts():
    simplex = rs.LevelSet(lambda x: x.sum() - 1, shape=10, support=lambda x: x)
    with pytest.warns(rs.PerformanceWarning, match=r"Use rs.Simplex\(10\)"):
        points = rs.sample(simplex, draws=5000, rng=19).points
    assert_mean(points**2, stats.beta(1, 9).moment(2), error_under=0.002)


@pytest.mark.slow
def test_hyperbolic_plane_in_two_models():
    # cosh r - 1 is exponential under the density exp(-2 cosh r).
    draws = rs.sample(rs.Hyperbolic(2), lambda x: -2 * x[0], draws=4000, rng=13)
    assert_mean(draws.points[..., 0], 1.5, error_under=0.01)
    cosh = lambda x, y: (x**2 + y**2 + 1) / (2 * y)
    draws = rs.sample(HalfPlane(), lambda p: -2 * cosh(*p), draws=4000, rng=13)
    assert_mean(cosh(*np.moveaxis(draws.points, -1, 0)), 1.5, error_under=0.02)


@pytest.mark.slow
def test_parametric_surface_is_uniform_in_area():
    def embed(p):
        radius = 1 + 0.5 * np.cos(p[0])
        return np.array([radius * np.cos(p[1]), radius * np.sin(p[1]), 0.5 * np.sin(p[0])])

    torus = rs.ParametricSurface(embed, dim=2, bounds=(0, 2 * np.pi))
    draws = rs.sample(torus, draws=4000, rng=14)
    assert_mean(np.cos(draws.points), [0.25, 0], error_under=0.015)


def test_product_far_from_the_origin():
    space = rs.Product(rs.Sphere(1), rs.Euclidean(2))
    log_density = lambda x: 2 * x[0] - ((x[2] - 1e3) ** 2 + (1e6 * x[3]) ** 2) / 2
    x = rs.sample(space, log_density, draws=4000, rng=15).points
    values = np.stack([x[..., 0], (x[..., 2] - 1e3) ** 2, (1e6 * x[..., 3]) ** 2], axis=-1)
    assert_mean(values, [special.i1(2) / special.i0(2), 1, 1], error_under=0.03)


@pytest.mark.slow
def test_many_dimensions():
    draws = rs.sample(rs.Sphere(199), lambda x: 50 * x[0], rng=16)
    assert_mean(draws.points[..., 0], special.ive(100, 50) / special.ive(99, 50), error_under=0.002)


@pytest.mark.slow
def test_a_density_made_of_derived_distances():
    sphere, pole = Ellipsoid([1, 1, 1]), np.array([0.0, 0.0, 1.0])
    draws = rs.sample(sphere, lambda x: -8 * sphere.dist(x, pole) ** 2, warmup=300, rng=17)
    moment = lambda f: integrate.quad(lambda r: f(r) * np.exp(-8 * r**2) * np.sin(r), 0, np.pi)[0]
    assert_mean(draws.points[..., 2], moment(np.cos) / moment(np.ones_like), error_under=0.003)


def test_rounding_does_not_decide_which_steps_fail():
    """On a straight line every step has a solution, however the constraint's gradient varies."""
    size = lambda a: 1 + 0.9 * np.cos(a[0])
    line = rs.LevelSet(
        lambda a: size(a) * np.cos(a[1]), shape=2, support=lambda a: a * (2 * np.pi - a)
    )
    options = {"measure": "coarea", "method": "walk", "start": [1, np.pi / 2], "draws": 100_000}
    draws = rs.sample(line, lambda a: np.log(size(a)), **options, rng=0)
    assert draws.failures["projection"] == 0
    assert_mean(np.cos(draws.points[..., 0]), 0.0, error_under=0.002)
