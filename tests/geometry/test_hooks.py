"""Hooks and declared properties, written in NumPy by a user."""

import numpy as np
import pytest
from scipy import linalg, stats
from shapes import Ellipsoid, HalfPlane

import riemstat as rs
from riemstat.geometry.compiler import candidate_points

E1, E2, E3 = np.eye(3)
P, V = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[0.3, -1.0], [-1.0, 0.2]])


class Plane(rs.Manifold):
    has_infinite_volume = True

    def inner_product(self, a, b, base_point):
        return a @ b


class Disc(Plane):
    def belongs(self, point):
        return point @ point < 1


def test_a_flat_density_is_refused_on_an_infinite_volume():
    messages = []
    for plane in (Plane(2), rs.Euclidean(2)):
        with pytest.raises(rs.InputError, match="infinite") as refusal:
            rs.sample(plane, rng=0)
        messages.append(str(refusal.value).replace(repr(plane), ""))
    assert messages[0] == messages[1]
    assert not Disc(2).has_infinite_volume


def test_private_names_and_other_meanings_do_not_collide():
    class Busy(rs.Sphere):
        def __init__(self):
            super().__init__(2)
            self._layout = self._cache = self._dim = self._size = self._given = "mine"
            self.metric, self.parameters, self.is_flat = np.eye(3), [1, 2], "no"

        def _cometric(self):
            raise AssertionError

        _inside = _settle = _snapshot = _cometric

    sphere = Busy()
    np.testing.assert_allclose(sphere.dist([E1, E2], E2), [np.pi / 2, 0])
    assert sphere.scalar_curvature(E1) == 2
    assert (sphere.dim, sphere._dim, sphere.metric.shape) == (2, "mine", (3, 3))


def test_an_older_method_of_a_hooks_name_is_left_alone():
    with pytest.warns(rs.InputWarning, match="use the default") as caught:

        class Own(rs.Sphere):
            def retraction(self, x, v):
                return "mine"

            def moving_frame(self, t):
                return "mine"

            def draw_points(self, n):
                return "mine"

    sphere = Own(2)
    sphere.trial_points = np.eye(3)
    assert len(caught) == 3
    assert {sphere.retraction(E1, E2), sphere.moving_frame(0), sphere.draw_points(1)} == {"mine"}
    assert sphere.belongs(sphere.random_point(rng=0))


@pytest.mark.parametrize(
    ("kind", "arguments", "point"),
    [
        (rs.Sphere, [2], [0.6, 0, 0.8]),
        (rs.Rotations, [2], [[0.6, -0.8], [0.8, 0.6]]),
        (rs.Product, [rs.Euclidean(1), rs.Sphere(1)], [7, 0.6, 0.8]),
        (rs.KendallShapes, [3, 2], [[0.5**0.5, 0], [0, 0], [-(0.5**0.5), 0]]),
    ],
)
def test_a_subclasss_trial_points_are_where_the_searches_start(kind, arguments, point):
    class Own(kind):
        def trial_points(self, rng):
            yield np.reshape(point, (1, -1))

    first = next(candidate_points(Own(*arguments), np.random.default_rng(0)))
    np.testing.assert_allclose(first, [point], atol=1e-12)


def test_in_domain_only_narrows():
    class Capped(rs.LevelSet):
        def in_domain(self, point):
            return np.all(point < 0.9)

    class Small(rs.SPD):
        def in_domain(self, point):
            return np.trace(point) < 5

    simplex = Capped(lambda x: x.sum() - 1, shape=2, support=lambda x: x - 0.3)
    assert simplex.belongs([[0.5, 0.5], [0.2, 0.8], [0.05, 0.95]]).tolist() == [True, False, False]
    assert Small(2).belongs([P, -P, 9 * P]).tolist() == [True, False, False]


def test_a_property_that_a_parents_constructor_sets_falls_away():
    class Declaring(Plane):
        def __init__(self):
            super().__init__(2)
            self.is_flat = True

    class Curved(Declaring):
        inner_product = HalfPlane.inner_product.__func__

    assert Declaring().is_flat and not Curved().is_flat


def test_the_gradient_does_not_trust_to_tangent_to_be_orthogonal():
    class Oblique(rs.LevelSet):
        def to_tangent(self, vector, base_point):
            return vector - base_point * vector.sum()

    found = Oblique(lambda x: x.sum() - 1, shape=3).riemannian_gradient(E1, [0.6, 0.3, 0.1])
    np.testing.assert_allclose(found, E1 - 1 / 3)


def test_what_an_algorithm_needs():
    space = rs.SPD(2)
    # log det has the gradient P⁻¹ by the entries, and so P under the affine-invariant metric.
    np.testing.assert_allclose(space.riemannian_gradient(np.linalg.inv(P), P), P)
    np.testing.assert_allclose(HalfPlane().riemannian_gradient([1, 2], [0, 3]), [9, 18])

    coords = space.to_frame_coords([V, 2 * V], P)
    assert coords.shape == (2, 3)
    assert coords[0] @ coords[1] == pytest.approx(2 * np.sum(linalg.eigvalsh(V, P) ** 2))
    np.testing.assert_allclose(space.from_frame_coords(coords, P), [V, 2 * V])

    assert space.belongs(space.retraction(-100 * V, P))
    for manifold, vector, point in [(space, V, P), (Ellipsoid([1, 2, 3]), E2, E1)]:
        moved = manifold.retraction(1e-4 * vector, point)
        assert manifold.belongs(moved)
        np.testing.assert_allclose((moved - point) / 1e-4, vector, atol=1e-3)
    with pytest.raises(rs.InputError, match="not tangent"):
        rs.Sphere(2).to_frame_coords(E1, E1)


class WithAcceleration(HalfPlane):
    factor = 1.0

    def geodesic_acceleration(self, tangent_vec, base_point):
        u, v = tangent_vec
        return self.factor * np.array([2 * u * v, v**2 - u**2]) / base_point[1]


def test_the_solvers_use_a_users_acceleration():
    plane = WithAcceleration()
    np.testing.assert_allclose(plane.exp([1, 0], [0, 1]), [np.tanh(1), 1 / np.cosh(1)])
    plane.factor = 0.0
    np.testing.assert_allclose(plane.exp([1, 0], [0, 1]), [1, 1])
    assert list(rs.check_manifold(plane, rng=0).broken) == [
        "geodesic_acceleration agrees with the metric"
    ]


class Logarithms(rs.SamplingCoordinates):
    def from_point(self, point):
        return np.log(point)

    def to_point(self, position):
        return np.exp(position)


class FlatInLogarithms(rs.FlatFrame):
    def to_flat(self, point):
        return np.log(point)

    def from_flat(self, coords):
        return np.exp(coords)


class Positive(rs.Manifold):
    """The positive numbers, with the metric that makes the logarithm an isometry."""

    is_flat = has_unique_means = has_no_cut_locus = has_infinite_volume = True

    def inner_product(self, a, b, base_point):
        return np.sum(a * b / base_point**2)

    def exp(self, tangent_vec, base_point):
        return base_point * np.exp(tangent_vec / base_point)

    def log(self, point, base_point):
        return base_point * np.log(point / base_point)

    def in_domain(self, point):
        return np.all(point > 0)

    def log_many(self, points, base_point):
        logs = np.log(points / base_point)
        squares = np.sum(logs**2, axis=1)
        return np.where(squares[:, None] < 4, base_point * logs, 0), np.where(
            squares < 4, squares, np.nan
        )

    def draw_points(self, rng, count):
        return rng.normal(1, 1, (count, self.dim))

    def sampling_coordinates(self):
        return Logarithms()

    def moving_frame(self):
        return FlatInLogarithms()


def test_hooks_of_points_and_logs():
    space = Positive(2)
    assert not space.belongs([1, -1])
    assert (space.random_point(200, rng=0) > 0).all()
    points = np.exp(np.random.default_rng(0).normal(size=(37, 2)))
    logs, squares = space.log_many(points, [1, 1])
    np.testing.assert_allclose(logs, np.log(points))
    assert squares.max() > 4  # which the hook has declined
    mean = rs.frechet_mean(space, points).point
    np.testing.assert_allclose(mean, stats.gmean(points), rtol=1e-9)
    with pytest.raises(rs.InputError, match="row 1 of `points` is not on"):
        space.log_many([[1, 1], [1, -1]], [1, 1])


@pytest.mark.slow
def test_laws_in_a_users_coordinates_and_frame():
    space = Positive(1)
    assert rs.check_manifold(space, rng=0).passed
    # Against the volume dx / x, this is the Gamma density of shape 3.
    draws = rs.sample(space, lambda x: 3 * np.log(x[0]) - x[0], draws=4000, rng=0)
    assert stats.kstest(draws.points[:, ::10].ravel(), stats.gamma(3).cdf).pvalue > 1e-3

    model = rs.OrnsteinUhlenbeck(space, theta=1.0, mean=[np.e], sigma2=0.5)
    ends = np.log(model.simulate([1.0], [0, 0.7], paths=4000, rng=0)[:, -1, 0])
    law = stats.norm(1 - np.exp(-0.7), np.sqrt(0.25 * (1 - np.exp(-1.4))))
    assert stats.kstest(ends, law.cdf).pvalue > 1e-3


class Share(rs.BlockUpdate):
    power = 1.0

    def draw(self, values, uniforms):
        share = uniforms[0] ** self.power
        return values.sum() * np.array([share, 1 - share])


class Simplex(rs.LevelSet):
    def constraint(self, x):
        return x.sum() - 1

    def support(self, x):
        return x

    def block_update(self):
        return self.update


@pytest.mark.slow
def test_the_gibbs_sampler_uses_a_users_block_update():
    simplex = Simplex(shape=4)
    simplex.update = Share()

    def p_value():
        draws = rs.sample(simplex, lambda x: np.log(x[0]), method="gibbs", draws=2000, rng=0)
        return stats.kstest(draws.points[:, ::5, 0].ravel(), stats.beta(2, 3).cdf).pvalue

    assert p_value() > 1e-3
    simplex.update.power = 3.0  # which is the wrong law
    assert p_value() < 1e-6


class WrongVolume(Logarithms):
    def log_volume(self, position):
        return position.sum()


class WrongFrame(FlatInLogarithms):
    def to_flat(self, point):
        return 2 * np.log(point)

    def from_flat(self, coords):
        return np.exp(coords / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "member", "law"),
    [
        ("sampling_coordinates", WrongVolume, "sampling coordinates"),
        ("moving_frame", WrongFrame, "moving frame"),
        ("has_ambient_metric", True, "has_ambient_metric"),
        ("embeds_isometrically", True, "embeds_isometrically"),
        ("retraction", lambda v, base: base + 2 * v, "retraction"),
        ("riemannian_gradient", lambda g, base: g, "riemannian_gradient"),
        ("to_frame_coords", lambda v, base: v, "to_frame_coords"),
        ("shortest_geodesic", lambda y, base: (y - base, False), "shortest_geodesic"),
        ("log_many", lambda y, base: (y - base, np.sum((y - base) ** 2, axis=1)), "log_many"),
    ],
)
def test_a_wrong_hook_breaks_its_law(name, member, law):
    space = Positive(1)
    setattr(space, name, member)
    assert law in " ".join(rs.check_manifold(space, rng=0).broken)


@pytest.mark.slow
def test_a_curved_space_that_is_declared_flat_is_caught():
    class Mistaken(HalfPlane):
        is_flat = True

    assert "scalar_curvature agrees with the metric" in rs.check_manifold(Mistaken(), rng=0).broken


class Incomplete(rs.SamplingCoordinates):
    def from_point(self, point):
        return point


class InJaxOnly(Logarithms):
    def residual(self, position):
        return position


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda: None, "must return an instance of rs.SamplingCoordinates"),
        (Incomplete, "must define `to_point`"),
        (InJaxOnly, "only a class written in JAX"),
    ],
)
def test_a_hooks_object_is_checked(hook, message):
    space = Positive(1)
    space.sampling_coordinates = hook
    with pytest.raises(rs.InputError, match=message):
        space.norm([1], [1])
