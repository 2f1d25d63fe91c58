"""The one list of geometries on which the laws are tried."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from shapes import Ellipsoid, FisherSimplex, HalfPlane

import riemstat as rs
from riemstat.manifolds.convex._off_log import OffLog
from riemstat.manifolds.convex.simplex import Aitchison, Fisher
from riemstat.manifolds.grassmann import Grassmann
from riemstat.manifolds.poincare import PoincareBall, PoincareHalfSpace
from riemstat.manifolds.rotations import Rotations
from riemstat.manifolds.spd.cholesky import LieCholesky
from riemstat.manifolds.stiefel import Stiefel


class Geometry(NamedTuple):
    """`build(kind, unit)` makes it from the class `kind`, or from a copy of that class.

    `place(manifold, unit, rng)` gives a point, and a length over which the manifold curves little
    there (None for the point's own size).
    """

    kind: type
    build: Callable
    place: Callable

    def make(self, unit=1.0):
        return self.build(self.kind, unit)


def scaled(manifold, unit, rng):
    return unit * manifold.random_point(rng=rng), None


def fixed(manifold, unit, rng):
    return manifold.random_point(rng=rng), min(unit, 1.0)


def resized(manifold, unit, rng):
    return manifold.random_point(rng=rng), unit


def near(point, length):
    """Around a point that is well inside the domain."""

    def place(manifold, unit, rng):
        step = manifold.from_frame_coords(rng.uniform(-length, length, manifold.dim), point)
        return manifold.exp(step, point), length * min(unit, 1.0)

    return place


def in_simplex(manifold, unit, rng):
    return rng.dirichlet([9, 9, 9]), min(unit, 1.0)


def called(*args):
    return lambda kind, unit: kind(*args)


def on_spd(kind, unit):
    return rs.SPD(2, kind())


def bowl(kind, unit):
    return kind(lambda p: unit * np.array([p[0], p[1], p @ p / 4]), dim=2)


def ellipsoid(kind, unit):
    return kind(lambda x: np.sum((x / (unit * np.array([1, 1.2, 1.5]))) ** 2) - 1, shape=3)


SAMPLE, SHARES = np.array([1.0, 2.0, 4.0]), np.array([0.3, 0.45, 0.7])

BUILT_IN = {
    "euclidean": Geometry(rs.Euclidean, called(2), scaled),
    "sphere": Geometry(rs.Sphere, called(2), fixed),
    "hyperbolic": Geometry(rs.Hyperbolic, called(2), fixed),
    "torus": Geometry(rs.Torus, lambda kind, unit: kind(3 * unit, unit), resized),
    "flat torus": Geometry(rs.FlatTorus, called(2), fixed),
    "shapes": Geometry(rs.KendallShapes, called(3, 2), fixed),
    "ball": Geometry(PoincareBall, called(2), near([0.2, -0.3], 1.0)),
    "half-space": Geometry(PoincareHalfSpace, called(2), scaled),
    "rotations": Geometry(Rotations, called(3), fixed),
    "stiefel": Geometry(Stiefel, called(3, 1), fixed),
    "grassmann": Geometry(Grassmann, called(2, 1), fixed),
    "spd": Geometry(rs.SPD, called(2), scaled),
    "affine": Geometry(rs.metrics.AffineInvariant, on_spd, scaled),
    "log-euclidean": Geometry(rs.metrics.LogEuclidean, on_spd, scaled),
    "frobenius": Geometry(rs.metrics.Frobenius, on_spd, scaled),
    "bures-wasserstein": Geometry(rs.metrics.BuresWasserstein, on_spd, scaled),
    "log-cholesky": Geometry(rs.metrics.LogCholesky, on_spd, near(np.eye(2), 1.0)),
    "power-euclidean": Geometry(
        rs.metrics.PowerEuclidean, lambda kind, _: rs.SPD(2, kind(0.5)), scaled
    ),
    "lie-cholesky": Geometry(LieCholesky, on_spd, scaled),
    "positive": Geometry(rs.Positive, called(1), scaled),
    "interval": Geometry(rs.Interval, called([0, -np.inf], [1, 2]), near([0.5, 1.0], 0.3)),
    "ordered": Geometry(rs.Ordered, called(2), near([-1.0, 1.0], 0.5)),
    "shares": Geometry(rs.Simplex, called(3), near(SHARES / SHARES.sum(), 0.05)),
    "fisher": Geometry(Fisher, lambda kind, _: rs.Simplex(3, kind()), in_simplex),
    "aitchison": Geometry(Aitchison, lambda kind, _: rs.Simplex(3, kind()), in_simplex),
    "correlation": Geometry(rs.Correlation, called(3), near(np.eye(3), 0.3)),
    "off-log": Geometry(OffLog, lambda kind, _: rs.Correlation(2, kind()), fixed),
    "product": Geometry(rs.Product, called(rs.Sphere(1), rs.Euclidean(1)), fixed),
    "level set": Geometry(rs.LevelSet, ellipsoid, resized),
    "parametric": Geometry(rs.ParametricSurface, bowl, resized),
    "mean value": Geometry(rs.MeanValueSurface, bowl, resized),
    "additive": Geometry(
        rs.AdditiveFibre, lambda kind, _: kind.through(SAMPLE, lambda x: [x, x**2]), fixed
    ),
    "gamma": Geometry(rs.GammaFibre, lambda kind, _: kind.through(SAMPLE), near(SAMPLE, 0.5)),
    "power sum": Geometry(
        rs.PowerSumFibre, lambda kind, _: kind.through(SHARES, 2), near(SHARES, 0.1)
    ),
}
GEOMETRIES = BUILT_IN | {
    "ellipsoid": Geometry(
        Ellipsoid, lambda kind, unit: kind(unit * np.array([1, 1.2, 1.5])), resized
    ),
    "half-plane": Geometry(HalfPlane, called(), scaled),
    "simplex": Geometry(FisherSimplex, called(), in_simplex),
}


def each_of(geometries, quick):
    """Run a test on each geometry, and mark all but the `quick` ones as slow."""
    assert set(quick) <= set(geometries)
    cases = [
        pytest.param(geometry, id=name, marks=() if name in quick else pytest.mark.slow)
        for name, geometry in geometries.items()
    ]
    return pytest.mark.parametrize("geometry", cases)
