"""Geometries written as users would write them. Tests that share one share its compiled code."""

import numpy as np

import riemstat as rs


class Ellipsoid(rs.LevelSet):
    def __init__(self, axes):
        self.axes = np.asarray(axes, dtype=float)
        super().__init__(shape=len(axes))

    def constraint(self, x):
        return np.sum((x / self.axes) ** 2) - 1


class HalfPlane(rs.Manifold):
    def __init__(self):
        super().__init__(2)

    def inner_product(self, a, b, base_point):
        return a @ b / base_point[1] ** 2

    def belongs(self, point):
        return point[1] > 0


class FisherSimplex(rs.LevelSet):
    def __init__(self):
        super().__init__(shape=3)

    def constraint(self, x):
        return np.sum(x) - 1

    def support(self, x):
        return x

    def inner_product(self, a, b, base_point):
        return np.sum(a * b / base_point)


class BareSphere(rs.Manifold):
    """The sphere with no constraint: only its metric, its tangents and its projection."""

    def __init__(self):
        super().__init__(2, 3)

    def inner_product(self, a, b, base_point):
        return a @ b

    def to_tangent(self, vector, base_point):
        return vector - (vector @ base_point) * base_point / (base_point @ base_point)

    def projection(self, point):
        return point / np.linalg.norm(point)


class AffineFromInnerProduct(rs.SPDMetric):
    def inner_product(self, a, b, base_point):
        return np.trace(np.linalg.solve(base_point, a) @ np.linalg.solve(base_point, b))


def rotations():
    return rs.LevelSet(lambda r: r.T @ r - np.eye(3), shape=(3, 3), support=np.linalg.det)


def random_spd(rng, count, n, condition):
    """Matrices with exactly this condition number, in random orientations."""
    axes = np.linalg.qr(rng.standard_normal((count, n, n)))[0]
    values = condition ** rng.uniform(size=(count, 1, n))
    values[..., 0], values[..., -1] = 1, condition
    matrices = axes * values @ axes.mT
    return (matrices + matrices.mT) / 2
