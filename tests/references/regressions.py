"""Estimates, curvatures and densities of two-parameter regressions, with mpmath's derivatives."""

import mpmath
import numpy as np
from regression_models import CONCENTRATION, DAYS, DEMAND, RATE
from scipy import integrate, linalg, optimize, stats

# A model is the list of its means, each a function of the two parameters.
PUROMYCIN = [lambda a, b, x=x: a * x / (b + x) for x in CONCENTRATION.tolist()]
OXYGEN = [lambda a, b, t=t: a * (1 - mpmath.exp(-b * t)) for t in DAYS.tolist()]
WAVE = [lambda a, b, i=i: mpmath.exp(i * a) * mpmath.sin(i * b) for i in range(1, 5)]
PLANE = [lambda a, b: a, lambda a, b: b]
SPHERE = [*PLANE, lambda a, b: mpmath.sqrt(25 - a * a - b * b)]
PARABOLOID = [*PLANE, lambda a, b: (a * a + b * b) / 10]


def derivative(model, theta, *orders):
    return np.array([float(mpmath.diff(mean, list(map(float, theta)), orders)) for mean in model])


def first_derivatives(model, theta):
    return np.column_stack([derivative(model, theta, 1, 0), derivative(model, theta, 0, 1)])


def expand(model, theta):
    """Return the mean, √det M, and a basis and the second derivatives in an orthonormal frame.

    The basis is of the whole space, and its first two columns are tangent.
    """
    basis, root = np.linalg.qr(first_derivatives(model, theta), mode="complete")
    second = [[derivative(model, theta, 2 - i - j, i + j) for j in (0, 1)] for i in (0, 1)]
    inverse = np.linalg.inv(root[:2])
    second = np.einsum("ijn,ia,jb,nk->kab", second, inverse, inverse, basis)
    return derivative(model, theta, 0, 0), abs(np.linalg.det(root[:2])), basis, second


def along(second, angles):
    """Return the length of the acceleration of the unit directions at these angles."""
    d = np.array([np.cos(angles), np.sin(angles)])
    return np.linalg.norm(np.einsum("kab,a...,b...->k...", second, d, d), axis=0)


def bates_and_watts(model, y, theta):
    """Return the estimate, and the root mean square curvatures times s √(2 F(2, n − 2; 0.95))."""
    for _ in range(100):  # Gauss and Newton's steps
        residuals = y - derivative(model, theta, 0, 0)
        theta = theta + linalg.lstsq(first_derivatives(model, theta), residuals)[0]
    df, second = len(y) - 2, expand(model, theta)[-1]
    scale = np.sqrt(2 * residuals @ residuals / df * stats.f.ppf(0.95, 2, df))
    angles = np.arange(16) * np.pi / 16
    return *theta, *(scale * np.mean(along(a, angles) ** 2) ** 0.5 for a in np.split(second, [2]))


def densities(model, estimate, truth):
    """Return Pázman's density (9), and the same with Gauss's curvature added to its determinant."""
    mean, volume, basis, second = expand(model, estimate)
    chord, normal = (mean - derivative(model, truth, 0, 0)) @ basis, second[2:]
    printed = np.linalg.det(np.eye(2) + np.tensordot(chord[2:], normal, 1))
    factor = volume * stats.norm.pdf(chord[:2]).prod()
    return factor * np.array([printed, printed + np.linalg.det(normal).sum()])


def disc_integrals(model, radius):
    """Integrate both densities of a surface of revolution, in the angle of r = radius · sin t."""

    def ring(t):
        r = radius * np.sin(t)
        return 2 * np.pi * r * radius * np.cos(t) * densities(model, (r, 0), (0, 0))

    return integrate.quad_vec(ring, 0, np.pi / 2, epsrel=1e-10)[0]


def radius_of_curvature(theta):
    normal, angles = expand(WAVE, theta)[-1][2:], np.linspace(0, np.pi, 721)
    best = angles[np.argmax(along(normal, angles))]
    peak = optimize.minimize_scalar(lambda t: -along(normal, t), (best - 0.01, best, best + 0.01))
    return -1 / peak.fun


def least_radius(box):
    """Search a grid, and then from its best point: this is not a certified minimum."""
    start = optimize.brute(radius_of_curvature, box, Ns=31, finish=None)
    options = {"xatol": 1e-7, "fatol": 1e-11}
    return optimize.minimize(
        radius_of_curvature, start, method="Nelder-Mead", bounds=box, options=options
    ).fun


def references():
    names = "first estimate", "second estimate", "parameter effects", "intrinsic curvature"
    for data, fit, literals in [
        (
            "puromycin",
            bates_and_watts(PUROMYCIN, RATE, (200, 0.1)),
            ("212.683743", "0.06412128", "0.212101", "0.092005"),
        ),
        (
            "oxygen",
            bates_and_watts(OXYGEN, DEMAND, (20, 0.5)),
            ("19.142575", "0.53109138", "3.499188", "0.485950"),
        ),
    ]:
        for name, literal, value in zip(names, literals, fit):
            yield "regression/test_least_squares.py", f"{data}: {name}", literal, value

    file = "regression/test_density.py"
    for estimate, truth, literals in [
        ((0.5, 1), (0.5, 1), ("59.00705254", "58.96729633")),
        ((0.55, 1.02), (0.5, 1), ("19.18282937", "19.17482767")),
        ((0.2, 1.8), (0.3, 2), ("1.559487802", "1.538315446")),
    ]:
        found = densities(WAVE, estimate, truth)
        for name, literal, value in zip(("printed", "corrected"), literals, found):
            yield file, f"wave: {name} density at {estimate}", literal, value
    yield file, "sphere: integral of the printed density", "0.958151", disc_integrals(SPHERE, 5)[0]
    printed, corrected = disc_integrals(PARABOLOID, 3)
    yield file, "paraboloid: integral of the printed density", "0.955893", printed
    yield file, "paraboloid: integral of the corrected one", "0.991443", corrected

    for theta, literal in [((0.5, 1), "30.17331697"), ((0.3, 2), "8.41965517")]:
        radius = radius_of_curvature(theta)
        yield "manifolds/test_mean_value.py", f"wave: radius at {theta}", literal, radius
    radius = least_radius([(0, 1), (0.5, 2.5)])
    yield "regression/test_regularity.py", "wave: least radius", "2.499243", radius
    yield "regression/test_regularity.py", "wave: p0", "0.181500", stats.chi2.sf(radius**2, 4)
