"""Simulation-based calibration: parameters from the prior, and data from the noisy diffusion."""

import warnings

import numpy as np
import pandas as pd
from observation_models import Counts

import riemstat as rs

SPREAD = 0.4  # of the log of each positive parameter, and of the mean in each direction
SPLIT = {"theta": [0.5, 0.3], "sigma2": [0.3, 0.05], "tau2": 0.1}
# The space, the middle of the mean's prior, the noise, the rows, and the other priors' medians.
NOISES = {
    "normal": (
        rs.Sphere(2),
        [0, 0, 1],
        "normal",
        100,
        {"theta": 0.2, "sigma2": 0.03, "tau2": 0.05},
    ),
    "wishart": (rs.SPD(2), np.eye(2), "wishart", 100, SPLIT | {"nu": 10}),
    "returns": (rs.SPD(2), np.eye(2), "returns", 200, {"theta": 0.1, "sigma2": 0.08}),
    "own": (rs.Euclidean(1), [1], Counts(), 60, {"theta": 0.2, "sigma2": 0.1}),
    "moving": (
        rs.Euclidean(1),
        [0],
        "normal",
        150,
        {"theta": 0.7, "sigma2": 0.5, "tau2": 0.1, "mean_theta": 0.03, "mean_sigma2": 0.03},
    ),
}


def _log_normal(median):
    return lambda value: -(np.log(value / median) ** 2) / (2 * SPREAD**2) - np.log(value)


def coverage(name, count):
    """Tell for each data set whether each 90% interval holds the truth."""
    space, origin, noise, length, medians = NOISES[name]
    # A prior serves all factors.
    sizes = {key: np.shape(value) for key, value in medians.items()}
    medians = {key: np.prod(value) ** (1 / np.size(value)) for key, value in medians.items()}
    priors = {key: _log_normal(median) for key, median in medians.items()}
    priors["mean"] = rs.ou_priors(space, origin, log_mean=(0, SPREAD))["mean"]
    options = {"split": any(sizes.values()), "moving_mean": "mean_theta" in medians}
    rows = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        truth = {
            key: median * np.exp(rng.normal(0, SPREAD, sizes[key]))
            for key, median in medians.items()
        }
        step = space.from_frame_coords(rng.normal(0, SPREAD, space.dim), origin)
        truth["mean"] = space.exp(step, origin)
        model = rs.OrnsteinUhlenbeck(space, noise=noise, **truth)
        times = [-600, -1, *range(length), length + 4]  # the first gap forgets the start
        seen = model.simulate(truth["mean"], times, rng=rng)[0, 2:]
        with warnings.catch_warnings(action="ignore", category=rs.ConvergenceWarning):
            fit = rs.fit_ou(
                space,
                seen[:-1],
                noise=noise,
                priors=priors,
                **options,
                draws=320,
                warmup=16,
                chains=1,
                rng=rng,
            )
        forecast = fit.forecast([5], paths=400, rng=rng)
        drawn = {key: fit.draws[key][0] for key in truth}
        drawn["forecast"] = (forecast.points if forecast.returns is None else forecast.returns)[
            :, 0
        ]
        row = {}
        for key, value in (truth | {"forecast": seen[-1]}).items():
            # A uniform draw breaks the ties of counts.
            below, tied = np.mean(drawn[key] < value, axis=0), np.mean(drawn[key] == value, axis=0)
            ranks = np.atleast_1d(below + rng.random() * tied)
            ranks = ranks[np.triu_indices(len(ranks))] if ranks.ndim == 2 else ranks
            row |= {f"{key} {at}": abs(rank - 0.5) < 0.45 for at, rank in enumerate(ranks)}
        rows.append(row)
    return pd.DataFrame(rows)
