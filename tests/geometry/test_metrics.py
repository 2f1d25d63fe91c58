"""A metric is an object, which any manifold takes, and a user can subclass or wrap."""

import copy
import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import riemstat as rs

P, Q = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[1.0, -0.3], [-0.3, 3.0]])
AFFINE_DIST = np.linalg.norm(np.log(linalg.eigvalsh(Q, P)))
E1, E2, E3 = np.eye(3)


class Scaled(rs.Metric):
    """Wraps another metric. Geodesics are as they were."""

    def __init__(self, base, factor):
        self.base, self.factor = base, factor

    def inner_product(self, a, b, base_point):
        return self.factor**2 * self.base.inner_product(a, b, base_point)


class ScaledWithForms(Scaled):
    def exp(self, tangent_vec, base_point):
        return self.base.exp(tangent_vec, base_point)

    def log(self, point, base_point):
        return self.base.log(point, base_point)


class ScaledInJax(ScaledWithForms, jax=True):
    def parameters(self):
        return {"base": self.base, "factor": self.factor}

    def inner_product(self, a, b, base_point):
        return self.factor**2 * self.base.inner_product(a, b, base_point)

    def log(self, point, base_point):
        return self.base.log(point, base_point)


class Weighted(rs.Metric):
    is_flat = True

    def __init__(self, weights):
        self.weights = np.array(weights, float)

    def inner_product(self, a, b, base_point):
        return np.sum(self.weights * a * b)


def test_closed_forms_and_properties_of_the_old_metric_fall_away():
    sphere = rs.Sphere(2)
    large = sphere.with_metric(Scaled(sphere.metric, 3.0))
    assert large.norm(E2, E1) == pytest.approx(3)
    assert large.scalar_curvature(E1) == pytest.approx(2 / 9)
    assert large.area_density(E1) == pytest.approx(9)
    assert sphere.norm(E2, E1) == 1
    assert sphere.embeds_isometrically and not large.embeds_isometrically
    assert repr(large) == "Sphere(2).with_metric(Scaled())"

    plane = rs.Euclidean(2).with_metric(Weighted([1, 4]))
    assert plane.is_flat and not plane.has_unique_means
    np.testing.assert_allclose(plane.frame([0, 0]), np.diag([1, 0.5]))


@pytest.mark.parametrize("kind", [ScaledWithForms, ScaledInJax])
def test_a_wrapped_metric_with_new_parameters_compiles_nothing(kind, compilations):
    metric = kind(rs.metrics.AffineInvariant(), 2.0)
    space = rs.SPD(2, metric)
    assert space.metric is metric
    assert space.dist(P, Q) == pytest.approx(2 * AFFINE_DIST, rel=1e-12)
    compilations.reset()
    metric.factor = 5.0
    assert space.dist(P, Q) == pytest.approx(5 * AFFINE_DIST, rel=1e-12)
    other = rs.SPD(2).with_metric(kind(rs.metrics.AffineInvariant(), 0.5))
    assert other.dist(P, Q) == pytest.approx(0.5 * AFFINE_DIST, rel=1e-12)
    assert compilations.count == 0


def test_a_subclass_of_a_built_in_metric():
    class Same(rs.metrics.AffineInvariant):
        def log(self, point, base_point):
            return super().log(point, base_point)

    class Doubled(rs.metrics.AffineInvariant):
        def inner_product(self, a, b, base_point):
            return 4 * super().inner_product(a, b, base_point)

    same, doubled = rs.SPD(2, Same()), rs.SPD(2, Doubled())
    assert same.norm(same.log(Q, P), P) == pytest.approx(AFFINE_DIST, rel=1e-12)
    assert same.has_unique_means and not doubled.has_unique_means
    assert doubled.area_density(P) == pytest.approx(8 * rs.SPD(2).area_density(P))
    with pytest.raises(rs.InputError, match="does not hold for it"):
        Doubled().squared_dist(P, Q)


def test_a_wrapper_cannot_reach_a_closed_form_of_an_old_metric():
    class Straight(Weighted):
        def log(self, point, base_point):
            return point - base_point

    class Curved(Straight):
        def inner_product(self, a, b, base_point):
            return a @ b / base_point[1] ** 2

    assert not Curved([1, 1]).is_flat
    with pytest.raises(rs.InputError, match="parent's `log` does not hold"):
        rs.Euclidean(2).with_metric(ScaledWithForms(Curved([1, 1]), 1.0)).log([0, 3], [0, 1])


def test_what_replaces_a_member_of_a_class_in_jax_is_not_ignored():
    class InJax(rs.Metric, jax=True):
        scale = 1.0

        def unit(self):
            return self.scale

        def inner_product(self, a, b, base_point):
            return self.unit() ** 2 * jnp.sum(a * b)

    class OwnScale(InJax):
        scale = 2.0

    class OwnHelper(InJax):
        def unit(self):
            return 2.0

    norm = lambda metric: rs.Manifold(1, metric=metric).norm([1], [0])
    changed, assigned = InJax(), InJax()
    changed.scale, assigned.inner_product = 3.0, lambda a, b, base_point: 16 * a @ b
    assert [norm(each) for each in (InJax(), OwnScale(), changed, assigned)] == [1, 2, 3, 4]
    with pytest.raises(rs.InputError, match="an override of that must be"):
        norm(OwnHelper())


def test_a_metric_in_place_of_the_method():
    plane = rs.Manifold(2, metric=Weighted([1, 4]))
    assert plane.norm([0, 1], [0, 0]) == 2
    plane.metric = Weighted([1, 9])
    assert plane.norm([0, 1], [0, 0]) == 3


def test_a_named_metric_is_its_name_too():
    space = rs.SPD(2)
    assert space.metric == "affine-invariant"
    assert isinstance(space.metric, rs.metrics.AffineInvariant)
    assert json.dumps(space.metric) == '"affine-invariant"'
    assert space.metric.squared_dist(P, Q) == pytest.approx(AFFINE_DIST**2)
    assert rs.SPD(2, rs.metrics.Frobenius()).metric == "euclidean"
    assert pickle.loads(pickle.dumps(space.metric)) == copy.deepcopy(space).metric
    space.metric = "euclidean"
    assert space.dist(P, Q) == pytest.approx(np.linalg.norm(P - Q))


def test_a_model_on_any_manifold_takes_a_metric():
    model = rs.OrnsteinUhlenbeck(rs.Euclidean(2), theta=1.0, mean=[0, 0], sigma2=1.0)
    other = model.with_metric(Weighted([1, 4]))
    assert (other.manifold.norm([0, 1], [0, 0]), model.manifold.norm([0, 1], [0, 0])) == (2, 1)


def test_a_product_takes_a_metric_as_a_whole_or_in_a_factor():
    line = rs.Euclidean(1)
    whole = rs.Product(line, line).with_metric(Weighted([1, 4]))
    parts = rs.Product(line, line.with_metric(Weighted([4])))
    for space in (whole, parts):
        assert space.area_density([0, 0]) == pytest.approx(2)
        np.testing.assert_allclose(space.riemannian_gradient([1, 1], [0, 0]), [1, 0.25])


class Forgetful(rs.Metric, jax=True):
    def __init__(self):
        self.factor = 2.0

    def inner_product(self, a, b, base_point):
        return self.factor * jnp.sum(a * b)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rs.Sphere(2).with_metric("euclidean"), "subclass of rs.Metric"),
        (lambda: rs.Sphere(2).with_metric(Weighted), "instance of a subclass"),
        (lambda: rs.Sphere(2).with_metric(rs.Metric()), "must define `inner_product`"),
        (lambda: rs.Euclidean(4).with_metric(rs.metrics.Frobenius()), "positive definite"),
        (lambda: setattr(rs.Sphere(2), "metric", Weighted([1, 1, 1])), "Use `with_metric`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(rs.InputError, match=message):
        call()


def test_an_undeclared_parameter_is_named():
    with pytest.raises(AttributeError, match="`factor` is not among"):
        rs.Manifold(2, metric=Forgetful()).norm([1, 0], [0, 0])
