"""Samples on surfaces whose geodesics are known in closed form."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation


def sphere(count, seed=0):
    """Uniform points, and the true distances from row i."""
    points = np.random.default_rng(seed).standard_normal((count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, lambda i: np.arccos(np.clip(points @ points[i], -1, 1))


def swiss_roll(count, seed=0):
    rng = np.random.default_rng(seed)
    angle, height = rng.uniform(1.5 * np.pi, 4.5 * np.pi, count), rng.uniform(0, 21, count)
    arc = (angle * np.hypot(1, angle) + np.arcsinh(angle)) / 2
    points = np.column_stack([angle * np.cos(angle), height, angle * np.sin(angle)])
    return points, lambda i: np.hypot(arc - arc[i], height - height[i])


def rotations(count, seed=0):
    """In the Frobenius metric, a turn through an angle has √2 times that length."""
    turns = Rotation.from_quat(np.random.default_rng(seed).standard_normal((count, 4)))
    return turns.as_matrix(), lambda i: np.sqrt(2) * (turns[i].inv() * turns).magnitude()


def half_sphere(count, seed=0):
    """Gallant's section 3.1, with the covariance that gives his Table 1."""
    root = np.array([[1.0, 0.5], [0.5, 1.0]]) / 4
    flat = np.random.default_rng(seed).standard_normal((count, 2)) @ root
    flat = flat[np.sum(flat**2, axis=1) < 1]
    return np.column_stack([flat, np.sqrt(1 - np.sum(flat**2, axis=1))])


_X = np.linspace(-8, 8, 160_001)
_ARC = cumulative_trapezoid(np.hypot(1, 3 * np.cos(3 * _X)), _X, initial=0)
_CLIMB = cumulative_trapezoid(np.abs(3 * np.cos(3 * _X)), _X, initial=0)


def fold(count, seed=0):
    """Points on z = sin 3x, whose arc length is N(0, 2.5²) and whose y is N(0, 0.5²)."""
    rng = np.random.default_rng(seed)
    x = np.interp(2.5 * rng.standard_normal(count) + _ARC[80_000], _ARC, _X)
    return np.column_stack([x, 0.5 * rng.standard_normal(count), np.sin(3 * x)])


def fold_sd(points, centre):
    """The true sd_ME about `centre`. The fold unrolls, so only z goes up and down on a geodesic."""
    travel = points - centre
    travel[:, 2] = np.interp(points[:, 0], _X, _CLIMB) - np.interp(centre[0], _X, _CLIMB)
    return np.sqrt(np.mean(travel**2, axis=0))


def curved_posterior(count, seed=0):
    """Points near the posterior of Gallant's section 4.3: four dimensions in six coordinates."""
    rng = np.random.default_rng(seed)
    mu_1, mu_2, r_12, r_22 = rng.normal([0, 0, 1.6, 3.8], [0.1, 0.17, 0.05, 0.06], (count, 4)).T
    theta = (r_22**2 + mu_1**2 + mu_2**2) / 3
    return np.column_stack([mu_1, mu_2, np.sqrt(theta - r_12**2), r_12, r_22, theta])


def assert_half_sphere_table(s, points):
    """Compare a `Scale` with the population values, by quadrature, to four standard errors."""
    offsets = points - [0, 0, 1]
    angles = np.arccos(points[:, 2:])
    logs = offsets * [1, 1, 0] * angles / np.sin(angles)
    table = {
        "ec": (0.073586, 0.057980, 0.012567, points - points.mean(axis=0)),
        "ic": (0.073586, 0.057980, 0.019513, offsets),
        "me": (0.073586, 0.057980, 0.019513, offsets),
        "mr": (0.087009, 0.070183, 0.0, logs),
    }
    # The mean is off the pole by its own error, which tilts the tangent plane by as much.
    tilt = 4 * np.sqrt(2 * 0.087 / len(points))
    assert np.linalg.norm(s.intrinsic_mean - [0, 0, 1]) < tilt
    assert abs(s.extrinsic_mean[2] - 0.916657) < 4 * np.sqrt(0.012567 / len(points))
    for name, (xx, xy, zz, vectors) in table.items():
        errors = 4 * (vectors[:, :, None] * vectors[:, None]).std(axis=0) / np.sqrt(len(points))
        if name == "mr":
            errors[2] = errors[:, 2] = (xx + xy) * np.array([tilt, tilt, tilt**2])
        expected = [[xx, xy, 0], [xy, xx, 0], [0, 0, zz]]
        assert np.all(np.abs(getattr(s, name) - expected) < errors), name
