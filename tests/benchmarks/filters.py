"""Diffusions with noise: speed, memory, the filter's error, and calibration."""

import functools
import sys
import tempfile
from pathlib import Path

import numpy as np
from startup import fresh
from timing import timed

import riemstat as rs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
from calibration import NOISES, coverage
from reference_filters import OnCone, OnSphere, against_particles, kalman

FIT = """
import numpy as np, riemstat as rs
from timing import peak_gigabytes, timed
rng, n, options = np.random.default_rng(0), {n}, dict(noise="wishart", split=True, moving_mean=True)
matrices = np.load({path!r})[:{count}]
fit, seconds = timed(lambda: rs.fit_ou(rs.SPD(n), matrices, **options, method={method!r}, rng=0))
print(seconds, fit.summary()["ess_bulk"].min())
print(timed(lambda: fit.rolling_forecast(matrices[:{rolled}]).mean)[1], peak_gigabytes())
"""


def simulated(n, count):
    """Daily realized covariances, with time scales of about 2 and 100 days."""
    model = rs.OrnsteinUhlenbeck(
        rs.SPD(n),
        theta=[0.45, 0.4],
        mean=1e-4 * (np.eye(n) + 1),
        sigma2=[0.5, 0.03],
        mean_theta=[0.01, 0.008],
        mean_sigma2=[0.04, 0.002],
        noise="wishart",
        nu=5 * n,
        tau2=0.2,
    )
    return model, model.simulate(model.mean, np.arange(count), rng=0)[0]


def speed(folder):
    for n, count, rolled, methods in (
        (6, 2500, 2500, ("mode", "sample")),
        (20, 2500, 100, ("mode",)),
    ):
        np.save(path := str(Path(folder, "matrices.npy")), simulated(n, count)[1])
        for method in methods:
            script = FIT.format(n=n, path=path, count=count, method=method, rolled=rolled)
            seconds, ess, rolling, memory = map(float, fresh(script)[0].split())
            mixing = f", ESS {ess:.0f}" * (method == "sample")
            print(
                f"{count:,} {n} x {n} matrices, {method!r}, with compilation: {seconds:.0f} s"
                f"{mixing}; {rolled:,} rolling forecasts {rolling:.1f} s; {memory:.2f} GB",
                flush=True,
            )


def growth():
    model, matrices = simulated(6, 2500)
    matrices = np.tile(matrices, (4, 1, 1))
    model.log_likelihood(matrices[:10])
    seconds = [
        timed(lambda n=n: model.log_likelihood(matrices[:n]))[1] for n in (2500, 5000, 10_000)
    ]
    print(f"The likelihood of 2,500, 5,000 and 10,000 of them: {np.round(seconds, 2)} s")

    numbers = {"theta": 0.1, "sigma2": 0.1, "tau2": 0.3}
    line = rs.OrnsteinUhlenbeck(rs.Euclidean(1), mean=0, noise="normal", **numbers)
    times = np.arange(10_000)
    points = line.simulate(0, times, rng=0)[0]
    line.states(points, paths=2)
    ours = timed(lambda: line.states(points, paths=2))[1]
    theirs = timed(lambda: kalman(points, times, **numbers))[1]
    print(
        f"Smoothing 10,000 numbers: {ours:.2f} s, and {theirs:.2f} s with statsmodels", flush=True
    )


def errors():
    sphere, cone = (rs.Sphere(2), [0, 0, 1], OnSphere), (rs.SPD(2), np.eye(2), OnCone)
    cases = [
        (
            sphere,
            0.03,
            functools.partial(OnSphere.normal_noise, tau2=0.03),
            {"noise": "normal", "tau2": 0.03},
        ),
        (
            sphere,
            0.2,
            functools.partial(OnSphere.normal_noise, tau2=0.2),
            {"noise": "normal", "tau2": 0.2},
        ),
        (
            cone,
            0.3,
            functools.partial(OnCone.normal_noise, tau2=0.3),
            {"noise": "normal", "tau2": 0.3},
        ),
        (cone, 0.1, functools.partial(OnCone.wishart_noise, nu=5), {"noise": "wishart", "nu": 5}),
        (cone, 0.6, functools.partial(OnCone.wishart_noise, nu=5), {"noise": "wishart", "nu": 5}),
        (cone, 0.1, OnCone.returns, {"noise": "returns"}),
        (cone, 0.4, OnCone.returns, {"noise": "returns"}),
    ]
    for (space, mean, peer), sigma2, log_density, noise in cases:
        model = rs.OrnsteinUhlenbeck(space, theta=0.25, mean=mean, sigma2=sigma2, **noise)
        seen = model.simulate(mean, range(120), rng=0)[0, 20:]
        found = against_particles(peer, model, seen, log_density, 8000)
        print(
            f"{model}\n    against particles: {found.log_likelihood:.4f} ± "
            f"{found.standard_error:.4f} a row in the log likelihood; {found.states:.2f} standard "
            "deviations in the states",
            flush=True,
        )


def calibration():
    for name in NOISES:
        covered = coverage(name, 200)
        shares = [
            covered.filter(regex=each).mean(axis=None) for each in ("^(?!forecast)", "forecast")
        ]
        print(f"{name}: parameters {shares[0]:.1%} covered, forecasts {shares[1]:.1%}", flush=True)


def main():
    with tempfile.TemporaryDirectory() as folder:
        speed(folder)
    growth()
    errors()
    calibration()


if __name__ == "__main__":
    main()
