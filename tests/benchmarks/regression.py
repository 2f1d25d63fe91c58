"""Least squares beside `scipy.optimize.curve_fit`: accuracy on NIST's problems, and speed.

Times are process CPU time. NIST's files are read from the folder that RIEMSTAT_TEST_DATA names.
"""

import os
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from scipy.optimize import curve_fit

import riemstat as rs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
import nist_problems
from regression_models import CONCENTRATION, RATE, michaelis_menten


def cpu_time(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def accuracy(data_dir):
    def ours(model, problem, start):
        fit = rs.least_squares(rs.MeanValueSurface.from_curve(model, problem.x), problem.y, start)
        return fit.estimate, fit.standard_errors

    def theirs(model, problem, start):
        estimate, covariance = curve_fit(model, problem.x, problem.y, start)
        return estimate, np.sqrt(np.diag(covariance))

    print("Correct digits, estimates / standard errors")
    print(f"{'':12}{'riemstat':>14}{'curve_fit':>14}")
    passed = np.zeros(2, int)
    for name, model in nist_problems.MODELS.items():
        problem = nist_problems.read(data_dir, name)
        for number, start in enumerate(problem.starts, start=1):
            line = f"{name:10}{number:2}"
            for at, method in enumerate((ours, theirs)):
                try:
                    estimate, errors = method(model, problem, start)
                except (RuntimeError, ValueError):
                    line += f"{'error':>14}"
                    continue
                first = nist_problems.digits(estimate, problem.estimate)
                second = nist_problems.digits(errors, problem.standard_errors)
                passed[at] += first >= 6 and second >= 4
                line += f"{first:8.1f} /{second:4.1f}"
            print(line)
    print(f"{'6 and 4, of 54':14}{passed[0]:12}{passed[1]:14}")


def density(fit):
    axes = np.linspace(180, 250, 200), np.linspace(0.03, 0.11, 200)
    grid = np.stack(np.meshgrid(*axes), axis=-1)
    first, again = (
        cpu_time(lambda: rs.estimator_density(fit.surface, grid, fit.estimate))[0] for _ in range(2)
    )
    print(f"Density on a 200 x 200 grid: {again:.3f} s ({first:.2f} s with compilation)")


def coverage(fit, replicates=100_000, looped=10_000):
    first, again = (
        cpu_time(lambda: fit.coverage(replicates=replicates, rng=0))[0] for _ in range(2)
    )
    noise = np.random.default_rng(0).standard_normal((looped, len(RATE)))
    samples = fit.fitted + fit.sigma * noise
    loop, _ = cpu_time(
        lambda: [curve_fit(michaelis_menten, CONCENTRATION, y, fit.estimate) for y in samples]
    )
    loop *= replicates / looped
    print(
        f"Coverage from {replicates:,} Puromycin fits: {again:.2f} s ({first:.2f} s with "
        f"compilation). curve_fit, scaled up from {looped:,} fits: {loop:.1f} s, "
        f"{loop / again:.0f} times as long"
    )


def many_observations(count=100_000):
    x = np.linspace(0.02, 1.1, count)
    y = michaelis_menten(x, 212, 0.064) + np.random.default_rng(0).normal(0, 10, count)
    surface = rs.MeanValueSurface.from_curve(michaelis_menten, x, covariance=1 + x)
    first, again = (cpu_time(lambda: rs.least_squares(surface, y, [200, 0.1]))[0] for _ in range(2))
    peer, _ = cpu_time(lambda: curve_fit(michaelis_menten, x, y, [200, 0.1], sigma=np.sqrt(1 + x)))
    tracemalloc.start()
    fit = rs.least_squares(surface, y, [200, 0.1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    region, _ = cpu_time(lambda: fit.region().intervals())
    print(
        f"N = {count:,}: fit and curvatures {again:.2f} s ({first:.2f} s with compilation), "
        f"curve_fit {peer:.2f} s; exact intervals {region:.1f} s with compilation; the fit's NumPy "
        f"arrays peak at {peak / 1e6:.0f} MB, where N x N would take {8e-9 * count**2:.0f} GB"
    )


def main():
    warnings.simplefilter("ignore")
    surface = rs.MeanValueSurface.from_curve(michaelis_menten, CONCENTRATION)
    fit = rs.least_squares(surface, RATE, [200, 0.1])
    density(fit)
    coverage(fit)
    many_observations()
    if folder := os.environ.get("RIEMSTAT_TEST_DATA"):
        accuracy(Path(folder))


if __name__ == "__main__":
    main()
