"""No answer rests on a trace that differs from the user's function, or on an old one."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats
from shapes import Ellipsoid

import riemstat as rs
from riemstat._engine.tracing import verification
from riemstat._engine.tracing.trace import trace_function

SHORT = {"draws": 100, "warmup": 100, "chains": 1, "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore::riemstat.ConvergenceWarning")


def only_in_python(x, centre, width=0.05):
    """Zero in a trace. In a plain call it is 0.01 within `width` of `centre`, and else zero."""
    is_plain = type(x).__name__ != "TracedArray"
    return 0.01 * is_plain * (np.abs(x - centre) < width)


def test_a_trace_is_checked_around_its_example():
    function = lambda x: x[0] + only_in_python(x[0], 10, 8.5)
    with pytest.warns(rs.PerformanceWarning, match="differs from a plain call"):
        trace_function(function, [np.ones(1)], name="f")


def test_the_last_digit_of_an_exponential_is_no_fault_however_it_is_magnified():
    traced = trace_function(lambda p: p[0] * (1 - np.exp(-p[1])), [np.ones(2)], name="curve")
    point = [np.array([1e12, 1e-12])]
    value = verification.evaluate(traced, *point)

    def agrees(function):
        source = dataclasses.replace(traced.source, function=function)
        return verification.agrees(traced, value, source.call(point), source, point)

    assert agrees(lambda p: p[0] * (1 - np.nextafter(np.exp(-p[1]), 0)))
    assert not agrees(lambda p: 1.2 * p[0] * (1 - np.exp(-p[1])))


def test_random_numbers_are_named_as_the_cause():
    rng = np.random.default_rng(0)
    with pytest.warns(rs.PerformanceWarning, match="another result at each call"):
        trace_function(lambda x: x + rng.uniform(), [np.ones(1)], name="f")


class TwoFacedMetric(rs.Manifold):
    def inner_product(self, a, b, base_point):
        return a @ b * (1 + only_in_python(base_point[0], 77, 1.0))

    def exp(self, tangent_vec, base_point):
        return base_point + tangent_vec

    def log(self, point, base_point):
        return point - base_point


def sample_with_support():
    support = lambda x: 1 + only_in_python(x[0], 77, 5.0)
    line = rs.LevelSet(lambda x: x[1], shape=2, support=support)
    rs.sample(line, lambda x: -((x[0] - 77) ** 2), start=[0, 0], method="walk", **SHORT)


def project():
    rs.LevelSet(lambda x: x[1] + only_in_python(x[0], 77) * (x[1] == 0), shape=2).projection(
        [77, 1]
    )


def regress():
    model = lambda x, a: x * (a + only_in_python(a, 77))
    rs.least_squares(rs.MeanValueSurface.from_curve(model, [1, 2]), [77.001, 154], [1])


def exact_test():
    sufficient = lambda x: x + only_in_python(x, 81, 1e-3)
    rs.conditional_test(
        [70, 75, 80, 81], sufficient, np.max, support=lambda x: x - 69, sweeps=2, replicates=9
    )


def moment_prior():
    data = 77 + np.random.default_rng(0).standard_normal(100)
    moments, prior = lambda y, _, t: y[0] - t["m"], lambda t: only_in_python(t["m"], 77, 1.0)
    rs.MomentModel(data, moments, {"m": 70}, lags=0, log_prior=prior).sample(**SHORT)


def simulate():
    model = rs.OrnsteinUhlenbeck(TwoFacedMetric(1), theta=5.0, mean=[1.0], sigma2=0.01)
    dataclasses.replace(model, mean=[77.0]).simulate([1.0], [0, 9], steps=50, rng=0)


def mean():
    rs.frechet_mean(TwoFacedMetric(1), [[1.0], [153.0]])


@pytest.mark.parametrize(
    ("run", "name"),
    [
        (sample_with_support, "support"),
        (project, "constraint"),
        (regress, "embed"),
        (exact_test, "sufficient"),
        pytest.param(moment_prior, "log_prior", marks=pytest.mark.slow),
        (simulate, "inner_product"),
        (mean, "inner_product"),
    ],
)
def test_each_algorithm_checks_where_its_answer_lies(run, name, monkeypatch):
    monkeypatch.setattr(verification, "_known_faults", {})
    with pytest.raises(rs.InputError, match=f"{name}` is .* when compiled"):
        run()


SETTINGS = {"radius": 1.0}


class InInit:
    def __init__(self):
        self.radius = SETTINGS["radius"]


@dataclasses.dataclass
class InPostInit:
    def __post_init__(self):
        self.radius = SETTINGS["radius"]


class InOperator:
    def __rmul__(self, other):
        return other * SETTINGS["radius"]


@pytest.mark.parametrize("way", ["vectorize", "init", "post_init", "operator", "file"])
def test_a_value_that_is_read_in_any_way_is_never_stale(way, tmp_path, monkeypatch):
    path, vectorized = tmp_path / "radius", np.vectorize(lambda k: k * SETTINGS["radius"])
    read = {
        "vectorize": lambda: vectorized(1.0),
        "init": lambda: InInit().radius,
        "post_init": lambda: InPostInit().radius,
        "operator": lambda: 1.0 * InOperator(),
        "file": lambda: float(path.read_text()),
    }[way]
    circle = rs.LevelSet(lambda x: x @ x - read() ** 2, shape=2)
    for radius in (1.0, 2.0):
        path.write_text(str(radius))
        monkeypatch.setitem(SETTINGS, "radius", radius)
        assert circle.belongs([[1, 0], [2, 0]]).tolist() == [radius == 1, radius == 2]


def test_a_region_says_that_its_model_has_changed(monkeypatch):
    model = lambda x, a: a * x ** InInit().radius
    fit = rs.least_squares(rs.MeanValueSurface.from_curve(model, [1, 2, 3]), [1.1, 1.9, 3.2], [1])
    monkeypatch.setitem(SETTINGS, "radius", 2.0)
    with pytest.raises(rs.InputError, match="no longer gives the means"):
        print(fit.region().intervals)


@pytest.mark.slow
def test_a_fit_and_a_cloud_say_that_their_geometry_has_changed():
    class Scaled(rs.Euclidean):
        factor = 1.0

        def inner_product(self, a, b, base_point):
            return self.factor * a @ b

        exp, log = TwoFacedMetric.exp.__func__, TwoFacedMetric.log.__func__

    line, values = Scaled(1), np.random.default_rng(0).standard_normal((40, 1))
    fit = rs.fit_ou(line, values, steps=1, draws=20, warmup=20, chains=1, rng=0)
    assert fit.forecast([1], paths=4, rng=0).points.shape == (4, 1, 1)
    line.factor = 2.0
    with pytest.raises(rs.InputError, match="changed since `fit_ou`"):
        fit.forecast([1])

    ellipse = Ellipsoid([1, 2])
    angles = np.linspace(0, 1, 50)
    points = np.column_stack([np.cos(angles), 2 * np.sin(angles)])
    finished = rs.PointCloud(points, manifold=ellipse)
    before = rs.PointCloud(points, manifold=ellipse).distances(0)
    waiting = rs.PointCloud(points, manifold=ellipse, delta=0.2, shorten=True)  # for its planes
    copy = pickle.loads(pickle.dumps(waiting.graph.nodes))
    assert copy.given_manifold.dim == 1
    ellipse.axes = np.array([1.0, 3.0])
    np.testing.assert_array_equal(finished.distances(0), before)
    with pytest.raises(rs.InputError, match="has changed since"):
        waiting.distances(0)


def sorted_constraint(x):
    v = x.copy()
    v.sort()
    return v[0] ** 2 + 4 * v[1] ** 2 - 1


def test_a_sort_in_place_in_a_constraint_an_embedding_and_a_support():
    point = rs.LevelSet(sorted_constraint, shape=2).projection([2, 0])
    assert sorted_constraint(point) == pytest.approx(0, abs=1e-14)

    def ascending(x):
        v = x.copy()
        v.sort()
        return v

    assert rs.ParametricSurface(ascending, dim=2).embed([3, 1]).tolist() == [1, 3]
    cap = rs.LevelSet(lambda x: x @ x - 1, shape=3, support=lambda x: ascending(x)[0] + 0.5)
    assert rs.sample(cap, method="walk", **SHORT).points.min() > -0.5


def test_a_support_that_fills_one_triangle():
    def support(x):
        return np.linalg.eigvalsh(np.array([[1, 0], [2 * x[0], 1]]))

    band = rs.LevelSet(lambda x: x @ x - 1, shape=3, support=support)
    assert np.abs(rs.sample(band, method="walk", **SHORT).points[..., 0]).max() < 0.5


def test_lapack_on_a_covariance_matrix_compiles():
    class ByCholesky(rs.SPDMetric):
        def inner_product(self, a, b, base_point):
            inverse = np.linalg.inv(np.linalg.cholesky(base_point))
            return np.sum((inverse @ a @ inverse.T) * (inverse @ b @ inverse.T))

    p = np.array([[2.0, 0.5], [0.5, 1.0]])
    assert rs.SPD(2, ByCholesky()).norm(p, p) == pytest.approx(np.sqrt(2))
    unit_trace = lambda a: [np.trace(a) - 1, a[0, 1] - a[1, 0]]
    states = rs.LevelSet(unit_trace, shape=(2, 2), support=np.linalg.eigvalsh)
    assert states.belongs([p / 3, [[0.5, 0.6], [0.6, 0.5]]]).tolist() == [True, False]


@pytest.mark.slow
def test_a_prior_that_a_helper_adds_in_place_counts():
    def add(total, term):
        total += term

    def log_prior(theta):
        total = np.zeros(1)
        add(total, -(theta["m"] ** 2) / 0.02)
        return total

    data = stats.norm.ppf((np.arange(100) + 0.5) / 100) + 0.4
    moments, density = lambda y, _, t: y[0] - t["m"], rs.SNP(degree=0)
    options = {"lags": 0, "density": density, "density_prior": "flat", "log_prior": log_prior}
    model = rs.MomentModel(np.random.default_rng(0).permutation(data), moments, {"m": 0}, **options)
    # The prior and the likelihood have about the same precision, 100.
    assert model.sample(rng=0)["m"].mean() == pytest.approx(0.2, abs=0.02)


def test_a_tight_tolerance_does_not_excuse_a_wrong_truth_value():
    class Circle(rs.Sphere):
        def belongs(self, point):
            return (type(point) is np.ndarray) & (abs(point @ point - 1) < 1e-12)

    with pytest.warns(rs.PerformanceWarning):
        assert Circle(1).belongs([0.6, 0.8])
