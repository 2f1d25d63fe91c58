"""Densities of dX = θ Log_X(M) dt + σ dB on SPD(2) and the sphere, against volume.

Under the affine-invariant metric SPD(2) is the line of log det / √2 times a hyperbolic plane of
radius √2, and the process is a pair of independent ones. Below, the plane is scaled to curvature
−1: that halves σ², and doubles densities.
"""

import mpmath
import numpy as np
from numpy.polynomial import legendre
from scipy import integrate, linalg, stats

IDENTITY, MEAN = (1, 0, 1), (1, 0.9, 1)
# start, end, duration, σ², θ; a matrix is (p11, p12, p22)
CASES = {
    "i": ((2, 1, 2), (3, 1, 2), 0.1, 1, 0),
    "ii": ((2, 1.999, 2), (3, 2.435, 2), 0.1, 1, 0),
    "A": ((2, 1, 2), (3, 1, 2), 1, 1, 0),
    "B": (IDENTITY, MEAN, 1, 0.5, 0),
    "C": (IDENTITY, (8, 1, 0.25), 2, 1.5, 0),
    "D": (IDENTITY, (1.3, 0.5, 0.9), 0.2, 1, 0.5),
    "F": (IDENTITY, (2, -0.5, 0.5), 1, 1, 2),
}
# The log density, and the errors of Euler's scheme in 20 steps and the symmetric one in 5.
# Where the test only bounds an error, it has no literal.
LITERALS = {
    "i": ("-0.62139410", "1.5e-4", "-4e-6"),
    "ii": ("-96.23129696", "-0.031", None),
    "A": ("-2.97530847", "0.0042", "-3.5e-4"),
    "B": ("-7.64038591", "-0.0068", "-1.5e-4"),
    "C": ("-6.42569719", "-0.0030", "-3.5e-3"),
    "D": ("-1.156499", "-0.0022", None),
    "F": ("-17.89673185", "0.526", "0.019"),
}


def split(point, centre):
    """Return the place on the line, and polar coordinates in the plane, seen from `centre`."""
    point, centre = (np.array([[a, b], [b, c]], float) for a, b, c in (point, centre))
    whiten = np.linalg.inv(np.linalg.cholesky(centre))
    values, vectors = np.linalg.eigh(whiten @ point @ whiten.T)
    low, high = np.log(values)
    return (low + high) / np.sqrt(2), (high - low) / 2, 2 * np.arctan2(*vectors[::-1, 1])


def gauss(count, length):
    nodes, weights = legendre.leggauss(count)
    return length * (nodes + 1) / 2, length * weights / 2


def flat_moments(theta, sigma2, time):
    """Return the decay and the variance of the scalar process."""
    decay = np.exp(-theta * time)
    return decay, sigma2 * ((1 - decay**2) / (2 * theta) if theta else time)


def mckean(t, r):
    """Return the kernel of exp(tΔ) on the hyperbolic plane, as McKean gave it:

    √2 exp(−t/4) (4πt)^(−3/2) ∫_r^∞ s exp(−s²/4t) / √(cosh s − cosh r) ds.
    """

    def integrand(u):  # s = r + u², without the factor exp(−r²/4t)
        s, gap = r + u * u, 2 * np.sinh(r + u * u / 2) * np.sinh(u * u / 2)
        return 2 * u * s * np.exp((r * r - s * s) / (4 * t)) / np.sqrt(gap)

    integral = integrate.quad(integrand, 0, 6, epsabs=0, epsrel=1e-12)[0]
    return np.sqrt(2) * np.exp(-t / 4 - r * r / (4 * t)) / (4 * np.pi * t) ** 1.5 * integral


def galerkin(start, end, angle, time, sigma2, theta, size=100, radius=8.0, modes=80):
    """Solve the forward equation in the plane, between two radii that are `angle` apart.

    The generator ½σ²Δ − θr ∂/∂r is symmetric against w = exp(−θr²/σ²). On f(r) cos mφ, and with
    g = f √w, its Dirichlet form is ½σ² ∫ ((g' + θr g/σ²)² + m² g²/sinh² r) sinh r dr. With λ and g
    its eigenpairs, the density is √(w(y)/w(x)) Σ_m Σ_k exp(−λt) g(x) g(y) cos mφ / 2π, over all
    integers m. The basis is Legendre's over √cosh r, times r unless m = 0.
    """
    r, weights = gauss(3 * size, radius)
    weights, pull = weights * np.sinh(r), theta / sigma2

    def basis(r, power):
        r = np.asarray(r)[:, None]
        x = 2 * r[:, 0] / radius - 1
        values = legendre.legvander(x, size - 1)
        slopes = legendre.legvander(x, size - 2) @ legendre.legder(np.eye(size)) * 2 / radius
        factor = r**power / np.sqrt(np.cosh(r))
        return factor * values, factor * (slopes + (power / r - np.tanh(r) / 2) * values)

    total = 0.0
    for m in range(modes):
        g, slopes = basis(r, min(m, 1))
        # With the mass matrix R'R and the form A'A, the λ are squared singular values of A R⁻¹.
        root = np.sqrt(weights)[:, None]
        inverse = np.linalg.inv(np.linalg.qr(root * g, mode="r"))
        form = np.vstack(
            [root * (slopes + pull * r[:, None] * g), root * m * g / np.sinh(r)[:, None]]
        )
        _, singular, vectors = linalg.svd(form @ inverse, full_matrices=False)
        at_start, at_end = basis([start, end], min(m, 1))[0] @ inverse @ vectors.T
        kernel = np.sum(np.exp(-sigma2 / 2 * singular**2 * time) * at_start * at_end)
        total += (2 if m else 1) * np.cos(m * angle) * kernel
    return np.exp(pull * (start**2 - end**2) / 2) * total / (2 * np.pi)


def exact(start, end, time, sigma2, theta, solver=None):
    """Return the log density: by McKean's kernel if θ = 0, or else by `galerkin`."""
    (x, r_x, angle_x), (y, r_y, angle_y) = split(start, MEAN), split(end, MEAN)
    decay, variance = flat_moments(theta, sigma2, time)
    if theta or solver:
        plane = (solver or galerkin)(r_x, r_y, angle_y - angle_x, time, sigma2 / 2, theta)
    else:
        plane = mckean(sigma2 * time / 4, split(end, start)[1])
    return stats.norm.logpdf(y, decay * x, np.sqrt(variance)) + np.log(plane / 2)


def in_steps(scheme, steps, start, end, time, sigma2, theta, radii=240, angles=1024):
    """Return the log density of a scheme, by Chapman and Kolmogorov's equation on a polar grid.

    Only the density of one step is the library's, since that defines the scheme.
    """
    h, centre = time / steps, MEAN if theta else start
    a, q = (1 - theta * h, sigma2 * h) if scheme == "euler" else flat_moments(theta, sigma2, h)
    (x, r_x, angle_x), (y, r_y, angle_y) = split(start, centre), split(end, centre)
    line = stats.norm.logpdf(y, a**steps * x, np.sqrt(q * np.sum(a ** (2.0 * np.arange(steps)))))
    q, angle = q / 2, 2 * np.pi * np.arange(angles) / angles

    def step(r, s, angle):
        """From the radius r to the radius s, against the plane's area."""
        haversine = np.sinh(r) * np.sinh(s) * np.sin(angle / 2) ** 2
        d = 2 * np.arcsinh(np.sqrt(np.sinh((r - s) / 2) ** 2 + haversine)) + 1e-100
        jacobian = np.sinh(d) / d
        if scheme == "euler":
            # The step's component towards the centre, by the law of cosines.
            inward = (
                np.sinh(r - s) + 2 * np.cosh(r) * np.sinh(s) * np.sin(angle / 2) ** 2
            ) / jacobian
            squared = d**2 - 2 * (1 - a) * r * inward + ((1 - a) * r) ** 2
            return np.exp(-squared / (2 * q)) / (2 * np.pi * q * jacobian)
        squared = a * d**2 + (1 - a) * (s**2 - a * r**2)
        excess = r / np.tanh(r) + s / np.tanh(s) - 2
        exponent = -squared / (2 * q) - h * sigma2 / 12 + h * theta * excess / 4
        return np.exp(exponent) / (2 * np.pi * q * np.sqrt(jacobian))

    # Rotations about the centre commute with a step, so each Fourier mode moves by itself.
    r_x, modes = max(r_x, 1e-100), 96 if theta else 1
    r, weights = gauss(radii, max(r_x, r_y) + 5 * np.sqrt(sigma2 * time / 2))
    weights = 2 * np.pi * weights * np.sinh(r)
    transform = lambda values: np.fft.rfft(values)[:, :modes].real.T / angles
    kernel = np.stack([transform(step(each, r[:, None], angle)) for each in r], axis=1)
    density = transform(step(r_x, r[:, None], angle))
    for _ in range(steps - 2):
        density = np.einsum("mi,mij->mj", density * weights, kernel)
    at_end = np.sum(density * weights * transform(step(r[:, None], r_y, angle)), axis=1)
    m = np.arange(modes)
    plane = np.sum(np.where(m, 2, 1) * np.cos(m * (angle_y - angle_x)) * at_end)
    return line + np.log(plane / 2)


def stationary(theta, sigma2):
    """Return log ∫ exp(−θ dist²/σ²) over SPD(2), and the mean of dist² under that law."""
    pull = theta / sigma2
    radial = lambda r, power: (2 * r * r) ** power * np.exp(-2 * pull * r * r) * np.sinh(r)
    mass, moment = (integrate.quad(radial, 0, 30, (power,), epsrel=1e-12)[0] for power in (0, 1))
    return np.log(np.sqrt(np.pi / pull) * 4 * np.pi * mass), 1 / (2 * pull) + moment / mass


@mpmath.workdps(30)
def on_sphere(distance, time):
    """Return log Σ (2n + 1) exp(−n (n + 1) t/2) P_n(cos distance) / 4π."""
    x, t = mpmath.cos(distance), mpmath.mpf(time)
    term = lambda n: (2 * n + 1) * mpmath.exp(-n * (n + 1) * t / 2) * mpmath.legendre(n, x)
    return mpmath.log(mpmath.fsum(map(term, range(60))) / (4 * mpmath.pi))


def references():
    file = "diffusion/test_transition.py"
    assert abs(exact(*CASES["A"], solver=galerkin) - exact(*CASES["A"])) < 1e-10
    for name, case in CASES.items():
        value, (literal, *errors) = exact(*case), LITERALS[name]
        yield (
            "support/diffusions.py",
            f"{name}: {'Galerkin' if case[-1] else 'McKean'}",
            literal,
            value,
        )
        for scheme, steps, error in zip(("euler", "symmetric"), (20, 5), errors):
            if error:
                found = in_steps(scheme, steps, *case) - value
                yield file, f"{name}: error of {scheme}, {steps} steps", error, found
    sphere = {"-1.97263575": (1, 0.5), "-3.24730189": (2, 1), "-8.38070418": (3, 0.5)}
    for literal, case in sphere.items():
        yield file, f"sphere: distance, time = {case}", literal, on_sphere(*case)
    log_mass, moment = stationary(0.5, 1)
    yield file, "stationary law: log normalizer", "2.92621492", log_mass
    yield "diffusion/test_paths.py", "stationary law: mean dist²", "3.34417174", moment
