"""How often least squares' intervals cover, and how often its warnings fire, in simulations."""

import sys
import warnings
from pathlib import Path

import numpy as np

import riemstat as rs

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "support"))
import regression_models as models
from regression_models import HILL, hill

TIMES, DOSES = np.linspace(0, 10, 20), np.unique(models.DOSES)
# A model, its design, the truth, and a moderate noise.
CURVES = {
    "decay": (models.decay, TIMES, [5, 0.5, 1], 0.2),
    "logistic": (lambda x, a, m, k: a / (1 + np.exp(k * (m - x))), TIMES, [10, 5, 1], 0.4),
    "Gompertz": (models.gompertz, TIMES, [10, 5, 0.6], 0.3),
    "Hill": (hill, np.repeat(DOSES, 3), HILL, 0.5),
    "enzyme": (models.michaelis_menten, np.repeat(2.0 ** np.arange(-1, 5), 2), [10, 3], 0.5),
    "power": (lambda x, a, b: a * x**b, np.linspace(1, 10, 15), [2, 1.5], 2),
    "peak": (lambda x, a, m, s: a * np.exp(-(((x - m) / s) ** 2) / 2), TIMES, [5, 5, 1.2], 0.3),
    "rise": (models.rise, np.arange(1.0, 11), [20, 0.3], 0.8),
}


def fits(model, x, truth, noises, errors="classical"):
    """Yield each fit that converges, with the names of its warnings."""
    surface = rs.MeanValueSurface.from_curve(model, x)
    for noise in noises:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                fit = rs.least_squares(surface, model(x, *truth) + noise, truth, errors)
            except rs.RiemstatError:
                continue
        yield fit, {each.category.__name__ for each in caught}


def holds(lower, upper, truth):
    return (lower < truth) & (truth < upper)


def dose_response(replicates, rng):
    x = np.repeat(DOSES, replicates)
    noises = np.repeat(np.unique(models.SPREAD), replicates) * rng.standard_normal((1000, len(x)))
    ends, ed90 = DOSES[[0, -1]], lambda theta: theta[2] * 9 ** (1 / theta[3])
    for errors in ("classical", "robust"):
        rows, profiled = [], []
        for fit, warned in fits(hill, x, HILL, noises, errors):
            alarms = [name in warned for name in ("UnequalVarianceWarning", "CurvatureWarning")]
            inside = holds(*fit.summary().to_numpy()[:, 2:].T, HILL)
            rows.append([*inside, fit.region().contains(HILL), *alarms])
            if len(profiled) < 200:
                band = fit.predict(ends)
                inside = holds(band.lower, band.upper, hill(ends, *HILL))
                profiled.append([*inside, holds(*fit.interval(ed90), ed90(HILL))])
        print(f"N = {len(x)}, {errors}")
        print("  intervals, region, variance and curvature warnings:", np.mean(rows, 0).round(3))
        print("  band at the least and greatest dose, ED90:", np.mean(profiled, 0).round(3))


def curvature_warnings(rng):
    print("Wald's region, the worst interval, curvature over 0.3, warned")
    for name, (model, x, truth, spread) in CURVES.items():
        for sigma in spread * np.array([1, 2, 4]):
            found = list(fits(model, x, truth, sigma * rng.standard_normal((60, len(x)))))
            typical = min((fit for fit, _ in found), key=lambda fit: abs(fit.sigma - sigma))
            coverage = typical.coverage(truth=truth, noise="normal", rng=rng)
            rows = [[not f.curvature.is_small, "CurvatureWarning" in warned] for f, warned in found]
            rates = [coverage["wald"], min(coverage.intervals.values()), *np.mean(rows, 0)]
            print(f"  {name:9}{sigma:4g}", np.round(rates, 3))


def false_alarms(rng):
    print("Warnings of unequal variances for even noise: normal, t(4)")
    for name, (model, x, truth, spread) in CURVES.items():
        rates = []
        for noises in (rng.standard_normal((500, len(x))), rng.standard_t(4, (500, len(x)))):
            found = fits(model, x, truth, spread / 4 * noises)
            rates.append(np.mean(["UnequalVarianceWarning" in warned for _, warned in found]))
        print(f"  {name:9}", np.round(rates, 3))


def main():
    warnings.simplefilter("ignore")
    false_alarms(np.random.default_rng(0))
    curvature_warnings(np.random.default_rng(1))
    dose_response(3, np.random.default_rng(3))


if __name__ == "__main__":
    main()
