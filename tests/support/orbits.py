"""Users' spaces in which a point has many coordinates, written in plain NumPy."""

import numpy as np
from scipy.stats import special_ortho_group

import riemstat as rs


def axes():
    return rs.Quotient(rs.Sphere(2), align=lambda point, base: np.sign(point @ base) * point)


class Latitudes(rs.Quotient):
    """The sphere less its turns about the z axis: an interval of length π."""

    def __init__(self):
        super().__init__(rs.Sphere(2))

    def align(self, y, x):
        return np.append(np.hypot(y[0], y[1]) * x[:2] / np.hypot(x[0], x[1]), y[2])

    def vertical(self, x):
        return np.array([[-x[1], x[0], 0]])


def torus_point(angles):
    radius = 1 + 0.5 * np.cos(angles[0])
    x, y = radius * np.cos(angles[1]), radius * np.sin(angles[1])
    return np.array([x, y, 0.5 * np.sin(angles[0])])


def rotated(shapes, rng):
    """Each configuration of landmarks, under a rotation of its own."""
    return shapes @ special_ortho_group.rvs(shapes.shape[-1], len(shapes), rng)


def with_turns(angles, rng):
    return angles + 2 * np.pi * rng.integers(-3, 4, angles.shape)


def with_signs(points, rng):
    return points * rng.choice([-1, 1], (len(points), 1))
