"""Areas, moments and a geodesic of surfaces, from their parametrizations."""

import mpmath
import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import integrate


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-12)[0]


def polar_grid(top):
    """Return polar angles up to `top`, longitudes, and the weights of their product rule."""
    nodes, weights = leggauss(400)
    polar, longitude = top * (nodes[:, None] + 1) / 2, np.arange(400) * np.pi / 200
    return polar, longitude, top / 2 * weights[:, None] * np.pi / 200


def unit_vectors(polar, longitude):
    parts = np.sin(polar) * np.cos(longitude), np.sin(polar) * np.sin(longitude), np.cos(polar)
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def ellipsoid(*axes):
    """Return the area, and the means of the squared coordinates under it.

    The map u → axes · u stretches the unit sphere's area by abc |u / axes|.
    """
    polar, longitude, weights = polar_grid(np.pi)
    u = unit_vectors(polar, longitude)
    area = weights * np.sin(polar) * np.prod(axes) * np.linalg.norm(u / axes, axis=-1)
    return area.sum(), np.tensordot(area, (u * axes) ** 2) / area.sum()


def rotations(function):
    """Integrate a function of the trace over SO(3) in R⁹, where a turn by t has length √2 t."""
    shell = lambda t: 2**1.5 * 4 * np.pi * (2 * np.sin(t / 2)) ** 2
    return quad(lambda t: function(1 + 2 * np.cos(t)) * shell(t), 0, np.pi)


def ellipse_moment():
    """Return the mean of x² under the arc length of x²/4 + y² = 1."""
    speed = lambda t: np.hypot(2 * np.sin(t), np.cos(t))
    return quad(lambda t: 4 * np.cos(t) ** 2 * speed(t), 0, np.pi) / quad(speed, 0, np.pi)


def ellipsoid_geodesic(axes, start, velocity):
    """Follow x'' = −(x'·D x') D x / |D x|², with D = diag(axes)⁻², for a unit of time."""
    d = 1 / np.square(axes)

    def slope(_, state):
        x, v = state.reshape(2, 3)
        return np.append(v, -(v @ (d * v)) * d * x / np.sum((d * x) ** 2))

    path = integrate.solve_ivp(slope, (0, 1), [*start, *velocity], "DOP853", rtol=1e-13, atol=1e-14)
    return path.y[:3, -1]


def half_sphere():
    """Yield the moments of `clouds.half_sphere`: a normal law on the disc, lifted."""
    polar, longitude, weights = polar_grid(np.pi / 2)
    u = unit_vectors(polar, longitude)
    x, y, z = np.moveaxis(u, -1, 0)
    white = u[..., :2] @ np.linalg.inv(np.array([[1, 0.5], [0.5, 1]]) / 4)
    mass = weights * np.sin(polar) * np.cos(polar) * np.exp(-np.sum(white**2, axis=-1) / 2)
    mean = lambda values: np.sum(mass * values) / mass.sum()
    stretch = (polar / np.sin(polar)) ** 2
    yield "x²", "0.073586", mean(x * x)
    yield "xy", "0.057980", mean(x * y)
    yield "z", "0.916657", mean(z)
    yield "(z − mean z)²", "0.012567", mean((z - mean(z)) ** 2)
    yield "(z − 1)²", "0.019513", mean((z - 1) ** 2)
    yield "x² of the logarithm", "0.087009", mean(stretch * x * x)
    yield "xy of the logarithm", "0.070183", mean(stretch * x * y)


@mpmath.workdps(50)
def distance_of_thin_matrices():
    """The eigenvalues of A⁻¹B are exp(±l), so their sum is 2 cosh l, and the distance √2 l."""
    thin, turn = mpmath.diag([1, "1e-10"]), mpmath.matrix([[3, -4], [4, 3]]) / 5
    ratio = thin**-1 * turn * thin * turn.T
    return mpmath.sqrt(2) * mpmath.acosh((ratio[0, 0] + ratio[1, 1]) / 2)


def references():
    area, squares = ellipsoid(1, 2, 3)
    torus = 2 * np.pi * quad(lambda t: 0.5 * (1 + 0.5 * np.cos(t)), 0, 2 * np.pi)
    for row in [
        ("torus", "19.739209", torus),
        ("ellipsoid", "48.882146", area),
        ("thin ellipsoid", "6.341193", ellipsoid(1, 1, 0.05)[0]),
        ("sphere, exp(5z)", "186.493009", 2 * np.pi * quad(lambda z: np.exp(5 * z), -1, 1)),
        ("SO(3)", "223.323654", rotations(np.ones_like)),
        ("SO(3), exp(tr R)", "418.230724", rotations(np.exp)),
    ]:
        yield "support/integrals.py", *row
    for name, literal, value in zip("xyz", ("0.415229", "1.225511", "2.505536"), squares):
        yield "sampling/test_laws.py", f"ellipsoid: mean {name}²", literal, value
    yield "sampling/test_laws.py", "ellipse: mean x²", "1.680307", ellipse_moment()
    end = ellipsoid_geodesic([1, 2, 3], [1, 0, 0], [0, 0.8, 1.1])
    for name, literal, value in zip("xyz", ("0.84369001", "0.78854825", "1.09298475"), end):
        yield "geometry/test_derived.py", f"ellipsoid: {name} of a geodesic's end", literal, value
    for name, literal, value in half_sphere():
        yield "support/clouds.py", f"half sphere: mean {name}", literal, value
    yield (
        "manifolds/test_built_in.py",
        "SPD(2): a distance",
        "31.93233",
        distance_of_thin_matrices(),
    )
